"""``stochupd.tmcmc``, on targets whose answers are known."""

import numpy as np
import pytest
from scipy import stats

from stochupd import InputError, tmcmc
from validation import sampler_targets as targets

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SQUARE = targets.box(2, -5, 5)


def round_normal(x):
    return stats.norm.logpdf(x, 1, 0.1).sum(axis=1)


def fit_of(problem, **options):
    return tmcmc(problem.log_likelihood, problem.priors, **options)


def doubtful(match, *arguments, **options):
    with pytest.warns(RuntimeWarning) as issued:
        fit = tmcmc(*arguments, **options)
    assert [str(one.message) for one in issued] == fit.warnings
    assert any(match in warning for warning in fit.warnings), fit.warnings
    return fit


def test_beck_and_au_is_accurate_cheap_and_honest_about_its_error():
    problem = targets.beck_au()
    assert problem.log_evidence == pytest.approx(-6.496, abs=1e-3)
    fits = [fit_of(problem, seed=seed) for seed in range(20)]
    real = np.sqrt(np.mean([(fit.log_evidence - problem.log_evidence) ** 2 for fit in fits]))
    assert real < 0.02
    assert 0.5 < np.mean([fit.log_evidence_error for fit in fits]) / real < 2
    assert max(fit.evaluations for fit in fits) <= 30_000
    x1 = np.concatenate([fit.samples[:, 0] for fit in fits])
    assert (x1.mean(), x1.std()) == pytest.approx((1.117, 0.662), abs=0.02)


@pytest.mark.parametrize("name", list(targets.PROBLEMS)[1:])
def test_the_evidence_lies_within_its_stated_error(name):
    problem = targets.PROBLEMS[name]()
    fit = fit_of(problem)
    assert abs(fit.log_evidence - problem.log_evidence) < 4 * fit.log_evidence_error < 0.15
    if name.startswith("15-D"):
        assert fit.evaluations <= 100_000
        np.testing.assert_allclose(
            np.cov(fit.samples.T), targets.gaussian_covariance(15), atol=2e-3
        )
    if name.startswith("two modes"):
        assert np.mean(fit.samples[:, 0] < 0) == pytest.approx(0.1, abs=4 * 0.3 / 1000**0.5)


def test_a_hundred_particles_manage_fifteen_narrow_parameters():
    centres, scales = np.linspace(0.2, 0.7, 15), np.geomspace(1e-3, 2e-2, 15)
    covariance = 100 * targets.gaussian_covariance(15) * np.outer(scales, scales)
    priors = {f"p{i}": stats.beta(4 - i % 4, 4 - i % 4) for i in range(15)}
    fit = tmcmc(targets.normal_log_density(centres, covariance), priors, particles=100)
    exact = sum(prior.logpdf(x) for prior, x in zip(priors.values(), centres, strict=True))
    assert fit.log_evidence == pytest.approx(exact, abs=0.3)
    assert np.abs((fit.samples.mean(axis=0) - centres) / scales).max() < 0.5


def test_without_bridge_sampling_the_stages_error_is_honest():
    options = {"particles": 200, "refine_evidence": False}
    fits = [tmcmc(round_normal, SQUARE, seed=seed, **options) for seed in range(30)]
    real = np.sqrt(np.mean([(fit.log_evidence + np.log(100)) ** 2 for fit in fits]))
    assert 0.5 < np.mean([fit.log_evidence_error for fit in fits]) / real < 2


def test_a_shift_of_the_likelihood_shifts_the_evidence_and_nothing_else():
    plain = tmcmc(round_normal, SQUARE)
    shifted = tmcmc(lambda x: round_normal(x) - 1e6, SQUARE)
    assert shifted.log_evidence + 1e6 == pytest.approx(plain.log_evidence, abs=1e-6)
    np.testing.assert_allclose(shifted.samples, plain.samples, atol=1e-6)


def test_a_flat_likelihood_returns_priors_of_every_kind_and_scale():
    priors = {
        "heavy": stats.cauchy(1e9, 1e3),
        "negative": stats.weibull_max(1.5, scale=1e-12),
        "decades": stats.loguniform(1e-6, 1e6),
        "peaks": stats.beta(0.5, 0.5),
        "newer": stats.Normal(mu=2, sigma=3),
    }
    fit = tmcmc(lambda x: np.zeros(len(x), int), priors)
    assert (fit.log_evidence, fit.log_evidence_error) == (0, 0)
    for draws, prior in zip(fit.samples.T, priors.values(), strict=True):
        assert stats.kstest(draws, prior.cdf).pvalue > 1e-4


def test_a_huge_negative_number_serves_as_zero_likelihood():
    fit = tmcmc(lambda x: np.where(x[:, 0] > 0, round_normal(x), -1e300), targets.box(2, -20, 5))
    assert fit.log_evidence == pytest.approx(-np.log(625), abs=0.03)


def test_chains_are_independent_and_agree():
    fit = tmcmc(round_normal, SQUARE, particles=300, chains=3)
    assert fit.samples.shape == (900, 2)
    assert len({chain[0] for chain in fit.posterior["x2"]}) == 3
    np.testing.assert_array_equal(fit.posterior["x2"].ravel(), fit.samples[:, 1])
    assert max(fit.r_hat.values()) < 1.02
    assert 0 < fit.p_box_area["x1"] < 0.03
    np.testing.assert_allclose(fit.log_likelihood, round_normal(fit.samples))


def test_the_published_sampler_costs_a_move_a_stage_and_is_called_out():
    problem = targets.gaussian()
    options = {"preset": "ching_chen", "particles": 300, "chains": 2}
    fit = doubtful("Poor mixing", problem.log_likelihood, problem.priors, **options)
    assert 0.8 < fit.evaluations / (300 * sum(map(len, fit.betas))) <= 1
    assert any("chains disagree" in warning for warning in fit.warnings)


def test_nan_is_zero_likelihood_and_is_counted():
    seen = []

    def half(x):
        seen.append(np.where(x[:, 0] < x[:, 1], np.nan, round_normal(x)))
        return seen[-1]

    fit = doubtful("NaN", half, SQUARE)
    seen = np.concatenate(seen)
    assert f"NaN in {np.isnan(seen).sum():,} of {len(seen):,} evaluations" in fit.warnings[0]
    assert fit.evaluations == len(seen)
    assert fit.log_evidence == pytest.approx(-np.log(200), abs=0.04)


def test_a_posterior_against_a_bound_is_reported():
    priors = {"k": stats.uniform(0, 1), "free": stats.uniform(0, 1)}
    fit = doubtful("k presses against the upper", lambda x: round_normal(x[:, :1]), priors)
    assert len(fit.warnings) == 1


def test_a_handful_of_feasible_particles_is_enough_but_reported():
    def tiny(x):
        return np.where((np.abs(x - 1) < 0.1).all(axis=1), 0.0, -np.inf)

    fit = doubtful("had a likelihood above zero", tiny, SQUARE, particles=200)
    assert fit.log_evidence == pytest.approx(np.log(0.04 / 100), abs=0.15)


def test_too_few_particles_for_the_parameters_are_reported():
    doubtful("Use at least 30", lambda x: np.zeros(len(x)), targets.box(6, 0, 1), particles=20)


def test_a_random_likelihood_leaves_few_distinct_particles():
    rng = np.random.default_rng(1)
    options = {"particles": 100, "moves": 1, "refine_evidence": False}
    doubtful("are distinct", lambda x: rng.normal(0, 5, len(x)), SQUARE, **options)


def test_a_likelihood_without_a_posterior_stalls():
    def unbounded(x):
        return 5 * x[:, 0] ** 2

    fit = doubtful("stalled", unbounded, {"x": stats.norm()}, particles=100)
    assert (fit.status, fit.log_evidence) == ("stalled", None)


@pytest.mark.parametrize("budget", [{"max_evaluations": 4500}, {"max_seconds": 1e-9}])
def test_a_spent_budget_gives_no_evidence(budget):
    fit = doubtful("was used up", round_normal, SQUARE, **budget)
    assert (fit.status, fit.log_evidence, fit.log_evidence_error) == ("budget_spent", None, None)
    assert fit.evaluations <= 4500
    assert fit.betas[0][-1] < 1


@pytest.mark.parametrize(
    ("log_likelihood", "message"),
    [
        (lambda x: 1.0, r"shape \(\) for .* x1 = "),
        (lambda x: x[:, :1], r"shape \(1000, 1\)"),
        (lambda x: None, "returned None"),
        (lambda x: x[:, 0] * 1j, "complex"),
        (lambda x: np.where(x[:, 0] > 4.9, np.inf, 0), r"\+inf at x1 = 4\.9"),
        (lambda x: np.full(len(x), np.nan), "the sampler cannot start"),
        (3, "should be a function"),
    ],
)
def test_a_bad_likelihood_is_refused(log_likelihood, message):
    with pytest.raises(InputError, match=message):
        tmcmc(log_likelihood, SQUARE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {}}, "dictionary"),
        ({"priors": [stats.norm()]}, "dictionary"),
        ({"priors": {"a": (0, 1)}}, "'a' is not a continuous"),
        ({"priors": {"a": stats.poisson(3)}}, "'a' is not a continuous"),
        ({"priors": {"a": stats.Binomial(n=9, p=0.5)}}, "'a' is not a continuous"),
        ({"priors": {"a": stats.norm([0, 1])}}, "several values"),
        ({"priors": {"a": stats.uniform(1, -1)}}, "invalid"),
        ({"particles": 3}, "particles should be"),
        ({"moves": 2.5}, "moves should be"),
        ({"moves": 2, "max_moves": 3}, "not both"),
        ({"rule": "ESS"}, "Did you mean 'ess'"),
        ({"seed": -1}, "seed"),
        ({"max_evaluations": 10}, "first stage"),
        ({"max_seconds": 0}, "max_seconds"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        tmcmc(round_normal, **{"priors": SQUARE, **options})


@pytest.mark.filterwarnings("default")
def test_a_dask_client_gives_the_same_numbers():
    from distributed import Client

    alone = tmcmc(round_normal, SQUARE, particles=100)
    options = {"processes": False, "n_workers": 2, "threads_per_worker": 1}
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(**options, **loopback) as client:
        shared = tmcmc(round_normal, SQUARE, particles=100, client=client)
    np.testing.assert_array_equal(shared.samples, alone.samples)
    assert shared.log_evidence == alone.log_evidence
