"""The transition rules, resampling, the bridge estimator, R-hat and p-boxes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from stochupd.distributions.priors import Prior
from stochupd.inference.tmcmc.diagnostics import chain_warnings
from stochupd.inference.tmcmc.evidence import bridge
from stochupd.inference.tmcmc.posterior import pooled_evidence, sample
from stochupd.inference.tmcmc.repeats import p_box_area, r_hat
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.inference.tmcmc.weights import next_beta, resample


@pytest.mark.parametrize("scale", [10.0, 1e6, 1e290])
def test_the_rules_meet_their_equations_and_nearly_agree(scale):
    logs = -scale * np.random.default_rng(1).chisquare(3, 1000)
    by_size, by_variation = (next_beta(logs, 0.0, rule) for rule in ("ess", "cov"))
    weights = np.exp(by_size * logs)
    assert weights.sum() ** 2 / np.square(weights).sum() == pytest.approx(500)
    assert stats.variation(np.exp(by_variation * logs), ddof=1) == pytest.approx(1)
    assert by_variation / by_size == pytest.approx(1, abs=2e-3)


def test_a_flat_likelihood_goes_straight_to_the_end():
    assert next_beta(np.zeros(50), 0.3, "ess") == 1


def test_systematic_resampling_rounds_each_share():
    rng = np.random.default_rng(2)
    weights = rng.dirichlet(np.full(40, 0.3))
    counts = np.bincount(resample(weights, 500, rng), minlength=40)
    assert np.abs(counts - 500 * weights).max() < 1


def test_the_bridge_is_unbiased_and_its_error_honest_where_importance_weights_are_not():
    # q is so narrow that plain importance sampling has infinite variance.
    rng, q = np.random.default_rng(3), stats.norm(0.5, 0.6)

    def log_ratios(x):
        return -7 + stats.norm.logpdf(x) - q.logpdf(x)

    runs = [
        bridge(log_ratios(rng.normal(size=300)), log_ratios(rng.normal(0.5, 0.6, 900)), 300)
        for _ in range(200)
    ]
    logs, variances = np.transpose(runs)
    assert logs.mean() == pytest.approx(-7, abs=4 * stats.sem(logs))
    assert np.sqrt(variances.mean()) == pytest.approx(logs.std(), rel=0.2)


def test_a_bridge_without_overlap_gives_no_estimate():
    assert bridge(np.zeros(10), np.full(10, -np.inf), 10)[1] == np.inf
    assert bridge(np.zeros(10), np.full(10, -1e4), 10)[1] == np.inf


def test_chains_that_scatter_widen_the_error():
    log_evidence, error = pooled_evidence(np.log([1.0, 3.0]), np.full(2, 1e-4))
    assert log_evidence == pytest.approx(np.log(2))
    assert error == pytest.approx(np.log(3) / 2)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_r_hat_is_that_of_arviz():
    import arviz

    draws = np.random.default_rng(4).gamma(2, size=(4, 301))
    for changed in (draws, draws + np.c_[[0, 0, 0, 1]], (draws - 1.7) * np.c_[[1, 1, 1, 3]]):
        assert r_hat(changed) == pytest.approx(arviz.rhat(changed))


def test_the_area_is_the_integral_between_the_extreme_distribution_functions():
    draws = np.random.default_rng(5).normal([[0], [0.3], [0]], [[1], [1], [2]], size=(3, 200))
    grid = np.linspace(-10, 10, 40_001)
    functions = np.array([stats.ecdf(chain).cdf.evaluate(grid) for chain in draws])
    assert p_box_area(draws) == pytest.approx(np.trapezoid(np.ptp(functions, axis=0), grid), 1e-3)


def test_a_last_pass_that_finds_less_than_the_stages_is_reported():
    def peak(x):
        return -50 * x[:, 0] ** 2

    settings = SamplerSettings(particles=100)
    [chain] = sample(Prior({"x": stats.norm()}), peak, settings, 1).chains
    assert not list(chain_warnings([chain], settings))
    chain.state = replace(chain.state, log_normaliser=chain.state.log_normaliser - 3)
    assert "A mode may have been lost" in next(chain_warnings([chain], settings))
