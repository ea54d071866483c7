"""Joint priors: their densities against closed forms, and their draws against their densities."""

import numpy as np
import pytest
from scipy import stats

import stochupd
from stochupd import InputError
from stochupd.distributions.constraints import parse_constraint
from stochupd.distributions.copulas.choice import copula_family
from stochupd.distributions.fitted_prior import FittedBlock
from stochupd.distributions.prior_blocks import CopulaBlock, constrained
from stochupd.distributions.priors import Prior
from stochupd.inference.tmcmc.diagnostics import bound_warnings

UNIT = stats.uniform(0, 1)


def rng(seed=0):
    return np.random.default_rng(seed)


def restricted(prior, *texts):
    return constrained(prior, [one for text in texts for one in parse_constraint(text)])


def test_a_constrained_and_correlated_prior_keeps_both_when_extended():
    marginals = {"a": stats.norm(1, 2), "free": UNIT, "b": stats.norm(0, 1)}
    family = copula_family("gaussian", 2)
    joined = {name: marginals[name] for name in "ba"}
    block = CopulaBlock(joined, family, family.coordinates({"rho_0_1": 0.8}))
    prior = restricted(Prior(marginals, [block]), "a > b").extended({"sd": stats.uniform(0, 4)})
    difference = stats.norm(1, 1.8**0.5)
    points = np.array([[2, 0.5, 1, 1], [19, 0.5, 9, 1], [1, 0.5, 2, 1]])
    normal = stats.multivariate_normal([1, 0], [[4, 1.6], [1.6, 1]])
    exact = normal.logpdf(points[:2, [0, 2]]) - np.log(4 * difference.sf(0))
    assert prior.log_density(points) == pytest.approx([*exact, -np.inf], abs=4e-3)
    a, _, b, _ = prior.draw(4000, rng()).T
    assert stats.kstest(difference.sf(a - b) / difference.sf(0), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("texts", "share"),
    [
        (["a < b <= c"], 1 / 6),
        (["a * b > 0.5"], 0.5 + 0.5 * np.log(0.5)),
        (["-(a + b) / 2 > -5e-1", "c > a / a - .25"], 1 / 8),
        (["a < 0.002", "lambda < 0.002"], 4e-6),
        (["(a - 0.5) * (a - 0.5) > 0.16"], 0.2),
    ],
)
def test_constraints_renormalise_and_the_medians_meet_them(texts, share):
    prior = restricted(Prior(dict.fromkeys(["a", "b", "c", "lambda"], UNIT)), *texts)
    points = np.vstack([prior.medians, prior.draw(50, rng())])
    assert prior.log_density(points) == pytest.approx(-np.log(share), abs=5e-3)


@pytest.mark.parametrize(
    "text",
    [
        *("a", "a == b", "a > ", "1 < 2", "a ** 2 > b", "abs(a) > b", "a.real > b", "a > 'b'"),
        *("a > b and b > c", "a > 1j", "a > b # c", "a >> b", "a // 2 > b", "a > " + "9" * 400),
        *("a > (b < c)", "a > " + "(" * 240 + "b" + ")" * 240, "a > ..."),
    ],
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(InputError, match="is not a constraint"):
        parse_constraint(text)


SHAPES = {
    "skewed": (stats.make_distribution(stats.gamma)(a=1.5), (0, np.inf)),
    "negative": (-stats.exp(stats.Normal()), (-np.inf, 0)),
    "at a bound": (stats.truncate(stats.Normal(), 0, 3), (0, 3)),
    "flat": (stats.Uniform(a=2, b=5), (2, 5)),
    "two humps": (
        stats.Mixture([stats.Normal(mu=1, sigma=0.1), stats.Normal(mu=3, sigma=0.3)]),
        (0, np.inf),
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_fitted_prior_is_normalised_and_close_to_what_made_the_draws(shape):
    truth, bounds = SHAPES[shape]
    block = FittedBlock(["x"], truth.sample((2000, 1), rng=rng()), np.array([bounds], float).T)
    prior = Prior(block.marginals, [block])
    grid = np.linspace(*np.clip(bounds, -150, 150), 300_001)
    density = np.exp(prior.log_density(grid[:, None]))
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=5e-3)
    fresh = truth.sample(20_000, rng=rng(1))
    assert np.mean(truth.logpdf(fresh) - prior.log_density(fresh[:, None])) < 0.02
    below = np.interp(prior.draw(4000, rng())[:, 0], grid, density.cumsum() / density.sum())
    assert stats.kstest(below, "uniform").pvalue > 1e-3
    quartiles = prior.quantiles(np.array([[0.25], [0.75]]))[:, 0]
    assert truth.cdf(quartiles) == pytest.approx([0.25, 0.75], abs=0.04)


@pytest.mark.parametrize("alone", [True, False])
def test_tmcmc_takes_a_joint_prior(alone):
    joint = stats.multivariate_normal([1, 2], [[1, 0.8], [0.8, 1]])
    fit = stochupd.tmcmc(
        lambda x: stats.norm.logpdf(x[:, -2] + x[:, -1], 5, 0.5),
        joint if alone else {"c": UNIT, ("a", "b"): joint},
    )
    assert fit.names == (("x1", "x2") if alone else ("c", "a", "b"))
    exact = stats.norm.logpdf(5, 3, 3.85**0.5)
    assert abs(fit.log_evidence - exact) < 4 * fit.log_evidence_error < 0.05
    assert np.std(fit.samples[:, -2] - fit.samples[:, -1]) == pytest.approx(0.4**0.5, rel=0.1)


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({("a", "b", "c"): stats.multivariate_normal([0, 0])}, "has 2 variables"),
        ({"a": UNIT, ("a", "b"): stats.multivariate_normal([0, 0])}, "'a' has two priors"),
        ({("a", "b"): [0, 1]}, "needs rvs"),
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True), "no density"),
    ],
)
def test_a_joint_prior_that_cannot_serve_is_refused(priors, words):
    with pytest.raises(InputError, match=words):
        stochupd.tmcmc(lambda x: x[:, 0], priors)


LEVELS = (np.arange(1000) + 0.5) / 1000
SCORES = stats.norm.ppf(LEVELS)
DECADES = stats.loguniform(1e-6, 1)


@pytest.mark.parametrize(
    ("marginal", "draws", "side"),
    [
        (DECADES, 10 ** (-2 * LEVELS), "upper"),
        (UNIT, np.append(0.2 + 0.01 * SCORES, 1 - 0.01 * np.abs(SCORES[::8])), "upper"),
        (stats.uniform(1, 1), 1 + 1e-7 * stats.gamma(4).ppf(LEVELS), "lower"),
        (UNIT, 1e-7 * stats.gamma(4).ppf(LEVELS), "lower"),
        (UNIT, 1e-3 * stats.gamma(9).ppf(LEVELS), None),
        (DECADES, 10 ** (-3 + 0.7 * SCORES), None),
        (DECADES, DECADES.ppf(LEVELS), None),
        (stats.uniform(0, 1e9), 100 + SCORES, None),
        (stats.truncnorm(-8, 8), 3 + SCORES, None),
        (stats.beta(0.5, 0.5), stats.beta(0.5, 0.5).ppf(LEVELS), None),
    ],
)
def test_only_a_posterior_against_a_bound_is_reported(marginal, draws, side):
    found = list(bound_warnings(Prior({"x": marginal}), draws[:, None]))
    assert [f"the {side} bound" in one for one in found] == [True] * (side is not None)


def test_a_constraint_is_a_bound_too_but_its_own_shape_raises_no_alarm():
    prior = restricted(Prior(dict.fromkeys("abc", UNIT)), "a < b < c")
    draws = np.sort(rng().random((20_000, 3)), axis=1)
    assert not list(bound_warnings(prior, draws))
    close = (draws[:, 1] - draws[:, 0] < 0.02) & (np.abs(draws[:, 0] - 0.4) < 0.2)
    [warning] = bound_warnings(prior, draws[close & (draws[:, 2] < 0.9)])
    assert "constraint 'a < b'" in warning
