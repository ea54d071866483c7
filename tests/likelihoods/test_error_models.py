"""Correlation, covariance and tails: against dense algebra, and as the residuals choose."""

import numpy as np
import pytest
from scipy import linalg, signal, stats

import stochupd
from stochupd import Campaign, InputError
from stochupd.commands.run import build_study
from stochupd.likelihoods.correlation import fit_correlation, innovations
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.likelihood import Likelihood
from stochupd.likelihoods.residuals import Diagnosis, Residuals
from stochupd.models.simulator import Outputs
from validation.measured_models import column

TIMES = 0.05 * np.arange(300)
SLOPES = 1 + np.sin(0.7 * TIMES)


def dense_correlation(times, length, damping, white):
    """From the matrix exponential of the oscillator."""
    omega = 1 / length if damping <= 1 else 1 / (length * (damping - np.sqrt(damping**2 - 1)))
    system, lags = np.array([[0, 1], [-(omega**2), -2 * damping * omega]]), times[:, None] - times
    smooth = linalg.expm(np.abs(lags)[..., None, None] * system)[..., 0, 0]
    return (1 - white) * smooth + white * np.eye(len(times))


@pytest.mark.parametrize("shape", [(0.3, 0.05, 0.1), (0.5, 1.0, 1e-3), (1.0, 12.0, 1e-6)])
@pytest.mark.parametrize("even", [True, False])
def test_the_filter_whitens_as_a_cholesky_factor_does(shape, even):
    rng = np.random.default_rng(0)
    times = TIMES[:80] if even else np.cumsum(rng.uniform(0.01, 0.2, 80))
    errors = np.where(np.isin(np.arange(80), [0, 50, 51]), np.nan, rng.normal(size=80))
    present = np.isfinite(errors)
    root = np.linalg.cholesky(dense_correlation(times[present], *shape))
    found, log_determinant = innovations(errors[None, None], times, np.array([shape]))
    expected = linalg.solve_triangular(root, errors[present], lower=True)
    np.testing.assert_allclose(found[0, 0, present], expected, rtol=1e-5, atol=1e-6)
    assert np.isnan(found[0, 0, ~present]).all()
    assert log_determinant[0] == pytest.approx(np.log(root.diagonal()).sum(), rel=1e-6)


def autoregressive(rho, points, seed):
    shocks = np.random.default_rng(seed).normal(size=points + 500)
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[500:]


def test_the_length_of_autoregressive_errors_is_recovered():
    found = fit_correlation(autoregressive(0.9, 20_000, 1)[None], np.arange(20_000.0))
    assert found.length == pytest.approx(-1 / np.log(0.9), rel=0.12)  # Three standard errors.


def diagnosis(errors):
    experiment = Experiment(
        "test", Outputs(("u",), ("",), len(errors), 1.0), 1 + errors[None, None]
    )
    return Diagnosis([Residuals(experiment, 0, errors[None])])


def test_white_errors_are_seldom_doubted_and_others_always():
    rng = np.random.default_rng(2)
    white = [diagnosis(rng.normal(size=200)) for _ in range(300)]
    assert sum(bool(one.correlated) or one.heavy_tailed for one in white) <= 10
    assert all(diagnosis(autoregressive(0.5, 200, seed)).correlated for seed in range(20))
    assert all(diagnosis(rng.standard_t(2, 300)).heavy_tailed for _ in range(20))
    [long] = diagnosis(autoregressive(0.8, 50_000, 3)).correlated
    assert long.effective_count == pytest.approx(50_000 / 9, rel=0.25)


def campaign(values, model=None, method="parameters", **likelihood):
    signal = {"python": lambda k: {"u": k[:, None] * SLOPES}, "vectorized": True, "dt": 0.05}
    return Campaign(
        method=method,
        model=model or signal,
        parameters={"k": {"uniform": [0, 4]}},
        observations={"values": values},
        likelihood=likelihood,
    )


@pytest.fixture
def run(tmp_path):
    return lambda one: stochupd.run(one, tmp_path / "run.zarr", workers=0).summary()


CORRELATED = SLOPES + 0.03 * autoregressive(0.9, 300, 4)


@pytest.mark.parametrize("method", ["parameters", "manifold"])
@pytest.mark.parametrize("stated", [{}, {"correlation": "inferred"}])
def test_correlated_errors_give_the_generalised_least_squares_interval(run, method, stated):
    weights = np.linalg.solve(0.03**2 * linalg.toeplitz(0.9 ** np.arange(300)), SLOPES)
    mean, sd = weights @ CORRELATED / (weights @ SLOPES), (weights @ SLOPES) ** -0.5
    summary = run(campaign(CORRELATED[:, None], method=method, **stated))
    assert summary["estimates"]["k"]["mean"] == pytest.approx(mean, abs=0.4 * sd)
    # The correlation is estimated from 16 effective points. White errors would give 0.23.
    assert 0.6 < summary["estimates"]["k"]["sd"] / sd < 1.8
    assert summary["errors"] == {"correlation": "inferred", "tails": "normal"}
    assert stated or "correlation was inferred" in " ".join(summary["notes"])


@pytest.mark.parametrize("method", ["parameters", "manifold"])
def test_stated_independence_that_the_residuals_belie_gets_their_effective_number(run, method):
    summary = run(campaign(CORRELATED[:, None], method=method, correlation="none"))
    [warning] = [text for text in summary["warnings"] if "independent ones" in text]
    assert 8 < int(warning.split("count as about ")[1].split()[0]) < 40  # 300 × 0.1 / 1.9 is 16.


def test_white_errors_stay_white(run):
    summary = run(campaign((SLOPES + 0.03 * np.random.default_rng(5).normal(size=300))[:, None]))
    assert summary["errors"] == {"correlation": "none", "tails": "normal"}
    assert not summary["warnings"]


def test_the_first_warning_says_that_a_wrong_model_is_poor(run):
    summary = run(campaign((SLOPES + 0.5 * (SLOPES - 1) ** 3 * TIMES / 10)[:, None]))
    assert "too poor" in summary["warnings"][0]


def test_a_model_that_is_wrong_in_its_details_keeps_its_plain_fit(run):
    """It lacks a ripple's true size, to which alone a fit of whitened errors would look."""
    trend, ripple = 1 + TIMES / 10, 0.05 * np.sin(12 * TIMES)
    model = {"python": lambda k: {"u": k[:, None] * (trend + ripple)}, "vectorized": True}
    measured = trend + 2 * ripple + 1e-4 * np.random.default_rng(7).normal(size=300)
    summary = run(campaign(measured[:, None], model | {"dt": 0.05}))
    assert summary["errors"]["correlation"] == "discounted"
    assert "too poor" in summary["warnings"][0]
    plain = (trend + ripple) @ measured / np.square(trend + ripple).sum()
    estimate, white_sd = summary["estimates"]["k"], ripple.std() / np.linalg.norm(trend)
    assert estimate["mean"] == pytest.approx(plain, abs=0.3 * estimate["sd"])
    assert estimate["sd"] > 5 * white_sd


@pytest.mark.parametrize("method", ["parameters", "manifold"])
def test_the_measured_column_keeps_the_published_fit_with_wider_intervals(run, data, method):
    ranges = {"crack": [0.05, 0.8], "Mp": [100, 500], "Mc": [100, 600]}
    summary = run(
        Campaign(
            method=method,
            model={"python": column},
            parameters={name: {"uniform": bounds} for name, bounds in ranges.items()},
            observations={
                "file": data / "measured/column",
                "inputs": {"displacement": "experimentDisp.csv"},
                "columns": {"force": "experimentForce.csv"},
            },
            **({"sampler": {"particles": 200}} if method == "parameters" else {}),
        )
    )
    assert "too poor" in summary["warnings"][0]
    for name, mean, white_sd in ("crack", 0.2487, 0.0041), ("Mp", 294.6, 3.8):
        estimate = summary["estimates"][name]
        assert estimate["mean"] == pytest.approx(mean, abs=0.5 * estimate["sd"])
        assert estimate["sd"] > 3 * white_sd


ONE = {"python": lambda k: {"a": k}, "vectorized": True}


@pytest.mark.parametrize("tails", [None, "student", "normal"])
def test_an_outlier_is_named_and_pulls_only_normal_errors(run, tails):
    good = 1 + 0.02 * np.random.default_rng(6).normal(size=19)
    summary = run(campaign(np.insert(good, 4, 10.2)[:, None], ONE, tails=tails))
    assert any("a in test 5 (10.2)" in warning for warning in summary["warnings"])
    estimate = summary["estimates"]["k"]
    if tails == "normal":
        assert estimate["mean"] > 1.3
    else:
        assert estimate["mean"] == pytest.approx(good.mean(), abs=stats.sem(good))
        assert 0.6 < estimate["sd"] / stats.sem(good) < 1.5


TWO = {"python": lambda k: {"a": k, "b": 2 * k}}
COVARIANCE = np.array([[0.01, 0.009], [0.009, 0.02]])


def log_likelihood(one, rows):
    study = build_study(one)
    return Likelihood(study.model, study.experiments, study.errors)(np.array(rows))


def test_a_given_covariance_is_that_of_a_multivariate_normal(tmp_path):
    np.savetxt(tmp_path / "covariance.txt", COVARIANCE)
    values = np.array([[1.1, 1.9], [0.8, 2.2], [np.nan, 2.3]])
    expected = stats.multivariate_normal([1, 2], COVARIANCE).logpdf(values[:2]).sum()
    expected += stats.norm.logpdf(2.3, 2, np.sqrt(0.02))
    for given in COVARIANCE, tmp_path / "covariance.txt":
        found = log_likelihood(campaign(values, TWO, covariance=given), [[1.0]])
        assert found[0] == pytest.approx(expected)
    whole = 0.03**2 * linalg.toeplitz(0.9 ** np.arange(300))
    found = log_likelihood(campaign(CORRELATED[:, None], covariance=whole), [[1.0]])
    assert found[0] == pytest.approx(stats.multivariate_normal(SLOPES, whole).logpdf(CORRELATED))


def test_students_likelihood_is_scipys():
    found = log_likelihood(campaign([[1.1, 3.0]], TWO, sd=0.1, tails="student"), [[1.0, 4.0]])
    assert found[0] == pytest.approx(stats.t.logpdf([1.1, 3.0], 4, [1, 2], 0.1).sum())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"covariance": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"covariance": [[1, 0.5], [0.1, 1]]}, "not symmetric"),
        ({"covariance": np.eye(3)}, "has 3 rows. It needs 2"),
        ({"covariance": [1, 2]}, "square matrix"),
        ({"covariance": np.eye(2), "sd": 1}, "takes the place of sd"),
    ],
)
def test_a_bad_covariance_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        build_study(campaign([[1, 2]], TWO, **keys))
