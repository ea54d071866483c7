import numpy as np
import pytest
from scipy import stats

from stochupd.likelihoods.errors import ErrorModel
from stochupd.methods.hierarchical.groups import inverse_gamma_of
from stochupd.models.simulator import Outputs, Simulator
from stochupd.prediction import statistics as prediction

LEVELS = np.array(prediction.LEVELS)


class Waves(Simulator):
    """Two signals that are linear in a, and that fail where a exceeds 10."""

    outputs = Outputs(("sine", "ramp"), ("m", "m"), 70, 0.1)
    block = 16
    shapes = np.stack([np.sin(outputs.time), -outputs.time])

    def simulate(self, columns, reasons):
        return np.where(columns["a"] > 10, np.nan, columns["a"])[:, None, None] * self.shapes


@pytest.mark.parametrize("scale", [1e-6, 0.3, 30.0])
def test_bands_are_the_quantiles_of_the_student_mixture(scale):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((200, 1, 5)) + 8 * rng.integers(2, size=(200, 1, 1))
    weights = rng.dirichlet(np.ones(200))
    error = ErrorModel.student(np.array([scale]), np.array([4.0]))
    found = prediction.reduce_samples(values, weights, LEVELS, error)["quantiles"]
    reached = np.tensordot(stats.t(4, values, scale).cdf(found[:, None]), weights, (1, 0))
    tails = np.minimum(LEVELS, 1 - LEVELS)[:, None, None]
    assert (np.abs(reached - LEVELS[:, None, None]) < 2e-3 * tails).all()


def test_the_error_variance_is_added_to_the_covariance():
    rng = np.random.default_rng(1)
    values, weights = 1e6 + rng.standard_normal((50, 2, 3)), rng.dirichlet(np.ones(50))
    error = ErrorModel.student(np.sqrt([0.8 / 3, 0.0]), np.array([6.0, 4.0]))
    found = prediction.reduce_samples(values, weights, LEVELS, error)
    expected = np.cov(values[:, :, 1].T, aweights=weights, ddof=0)
    expected[0, 0] += stats.t(6, scale=np.sqrt(0.8 / 3)).var()
    np.testing.assert_allclose(found["covariance"][:, :, 1], expected, rtol=1e-7)
    np.testing.assert_allclose(found["sd"][:, 1] ** 2, np.diag(expected), rtol=1e-7)


def test_the_matched_error_has_the_variances_own_mean_and_scatter():
    variances = np.random.default_rng(2).lognormal(size=(30, 1))
    alpha, beta = inverse_gamma_of(variances)
    law = stats.invgamma(alpha[0], scale=beta[0])
    assert (law.mean(), law.var()) == pytest.approx((variances.mean(), variances.var(ddof=1)))


def test_stretches_of_a_weighted_ensemble_with_failures_give_the_closed_form(context, monkeypatch):
    monkeypatch.setattr(prediction, "_STRETCH_POINTS", 16)
    grid = np.linspace(-3, 7, 401)
    rows, weights = np.r_[grid, 11, 12][:, None], np.r_[stats.norm(2).pdf(grid), 5, 5]
    model = Waves().bind(["a"])
    found, kept = prediction.predict_draft(context, model, rows, weights, LEVELS, None, keep=False)
    shapes, scores = Waves.shapes, stats.norm.ppf(LEVELS)[:, None, None]
    np.testing.assert_allclose(found["mean"], 2 * shapes, atol=1e-5)
    np.testing.assert_allclose(found["covariance"][0, 1], shapes.prod(axis=0), atol=1e-3)
    np.testing.assert_allclose(found["quantiles"], 2 * shapes + scores * abs(shapes), atol=0.01)
    peaks = stats.foldnorm(2, scale=6.9)
    assert found["peak_mean"][1] == pytest.approx(peaks.mean(), rel=1e-3)
    reached = peaks.cdf(found["peak_distribution"].sel(channel="ramp"))
    np.testing.assert_allclose(reached, found["probability"], atol=0.005)
    assert found["peak"].isnull().sum() == 4 and kept is None
