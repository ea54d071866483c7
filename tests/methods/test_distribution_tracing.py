"""The quadrature' quadrature of p(y | θ), against closed forms."""

import numpy as np
import pytest
from scipy import stats

from stochupd.distributions.mixture import GaussianMixture
from stochupd.likelihoods.errors import ErrorModel
from stochupd.methods.distribution.observing import white_noise_level, without_noise
from stochupd.methods.distribution.pool.importance import ImportanceDensity, Pool
from stochupd.methods.distribution.pool.inversion import Inversion
from stochupd.methods.distribution.pool.quadrature import QuadraturePoints
from stochupd.methods.distribution.problem import Problem
from stochupd.models.simulator import window_rms

BOX = np.array([[-8.0, -8.0], [8.0, 8.0]])
REGION = ImportanceDensity(BOX, GaussianMixture(np.ones(1), np.zeros((1, 2)), np.eye(2)[None]))
MATRIX = np.array([[1.0, 0.5], [-0.3, 1.0], [2.0, 1.0], [0.5, -1.0]])


def pool_of(model, rng):
    rounds = ((1024, ImportanceDensity(BOX)), (3072, REGION))
    points = np.concatenate([importance.draw(count, rng) for count, importance in rounds])
    return Pool(points, model(points)[..., None], rounds)


def traced(model, observed, noise, rng):
    problem = Problem(None, observed[..., None], noise, None)
    arrays = Inversion(problem, pool_of(model, rng), REGION).invert(rng)
    outside, misfit = arrays.pop("outside"), arrays.pop("misfit")
    return QuadraturePoints(**arrays), outside, misfit


def assert_densities_agree(found, exact):
    """The runs' neighbourhoods add up to one within some 20 % at a point, and without bias."""
    assert np.mean(found - exact) == pytest.approx(0, abs=0.06)
    assert np.std(found - exact) < 0.25


def test_a_pools_volumes_integrate_a_density():
    pool = pool_of(np.copy, np.random.default_rng(0))
    log_density = stats.multivariate_normal([1, 0], 0.5).logpdf(pool.inputs)
    assert np.exp(log_density + pool.log_weights).sum() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("outputs", "noise"), [(1, 0.0), (2, 0.0), (2, 0.4), (4, 0.3)])
def test_linear_models_with_fewer_or_more_outputs_than_parameters(outputs, noise):
    rng = np.random.default_rng(outputs)
    matrix = MATRIX[:outputs]
    observed = rng.normal(size=(150, 2)) @ matrix.T + noise * rng.normal(size=(150, outputs))
    quadrature, outside, _ = traced(
        lambda x: x @ matrix.T, observed, ErrorModel.common(np.full(outputs, noise)), rng
    )
    found, exact = [], []
    for mean, variance in (([0, 0], 1.0), ([0.3, -0.2], 1.3)):
        terms = (
            stats.multivariate_normal(mean, variance).logpdf(quadrature.points)
            + quadrature.log_weights
        )
        found.append(quadrature.log_sums(terms))
        covariance = variance * matrix @ matrix.T + noise**2 * np.eye(outputs)
        exact.append(stats.multivariate_normal(matrix @ mean, covariance).logpdf(observed))
    assert outside.size == 0
    assert_densities_agree(found[0], exact[0])
    # The posterior sees only ratios, in which the surrogate's own error cancels.
    assert np.sum(found[1] - found[0]) == pytest.approx(np.sum(exact[1] - exact[0]), abs=0.7)


def test_both_parameter_sets_that_give_an_observation_count():
    rng = np.random.default_rng(5)
    x = np.column_stack([rng.uniform(0.7, 2, 100), rng.normal(size=100)])

    def model(points):
        return np.column_stack([points[:, 0] ** 2, points[:, 1]])

    quadrature, _, _ = traced(model, model(x), ErrorModel.common(np.zeros(2)), rng)
    law = stats.multivariate_normal([0.2, 0])
    exact = np.log((law.pdf(x) + law.pdf(x * [-1, 1])) / (2 * x[:, 0]))
    assert_densities_agree(
        quadrature.log_sums(law.logpdf(quadrature.points) + quadrature.log_weights), exact
    )


@pytest.mark.parametrize("outputs", [2, 4])
def test_one_quadrature_serves_every_level_of_an_inferred_noise(outputs):
    rng = np.random.default_rng(6)
    matrix = MATRIX[:outputs]
    observed = rng.normal(size=(150, 2)) @ matrix.T + 0.3 * rng.normal(size=(150, outputs))
    quadrature, _, _ = traced(
        lambda x: x @ matrix.T,
        observed,
        ErrorModel.common(np.ones(outputs), stats.loguniform(0.05, 1)),
        rng,
    )
    terms = (
        stats.multivariate_normal(np.zeros(2)).logpdf(quadrature.points) + quadrature.log_weights
    )
    for level in (0.26, 0.36):
        found = quadrature.log_sums(
            terms + quadrature.log_noise_terms(np.array([level]), outputs)[0]
        )
        law = stats.multivariate_normal(cov=matrix @ matrix.T + level**2 * np.eye(outputs))
        assert_densities_agree(found, law.logpdf(observed))


def test_noise_that_nobody_declared_is_found_and_so_are_observations_out_of_bounds():
    rng = np.random.default_rng(7)
    x = rng.normal(size=(120, 2))
    clean = x @ MATRIX.T
    observed = clean + 0.2 * clean.std(axis=0) * rng.normal(size=clean.shape)
    _, _, misfit = traced(lambda x: x @ MATRIX.T, observed, ErrorModel.common(np.zeros(4)), rng)
    assert misfit == pytest.approx(0.2, rel=0.2)  # 120 degrees of freedom: 6.5 % a deviation
    x[:3, 0] = 9
    quadrature, outside, _ = traced(np.copy, x, ErrorModel.common(np.zeros(2)), rng)
    assert outside.size == 3
    assert quadrature.points.max() == pytest.approx(8)


def test_white_noise_on_signals_is_measured_and_taken_out_of_their_rms():
    rng = np.random.default_rng(8)
    clean = np.tile(np.sin(np.arange(4000) * 0.05), (400, 1, 1))
    noisy = clean + 0.5 * rng.normal(size=clean.shape)
    assert white_noise_level(noisy) == pytest.approx([0.5], rel=0.01)
    rms, noise = without_noise(window_rms(noisy, 4), np.array([0.5]), 1000)
    assert rms.mean(axis=0) == pytest.approx(window_rms(clean, 4)[0], abs=0.004)
    assert rms.std(axis=0).ravel() == pytest.approx(noise.known, rel=0.15)
