import numpy as np
import pytest
from scipy import stats

from stochupd.core.errors import InputError
from stochupd.distributions.marginals import KINDS, KnownFamily, UnknownConstant

SCIPY = {
    "normal": stats.norm(5, 0.3),
    "lognormal": stats.lognorm(0.4, scale=2),
    "gamma": stats.gamma(3.5, scale=0.7),
    "uniform": stats.uniform(1, 3),
    "gumbel": stats.gumbel_r(4, 0.5),
}


@pytest.mark.parametrize("kind", KINDS)
def test_known_families_match_scipy(kind):
    reference, family = SCIPY[kind], KnownFamily(kind, (1, 7), (0, 2))
    one = family.coordinates({"mean": reference.mean(), "variance": reference.var()})
    x, u = np.linspace(-1.05, 12, 100), np.linspace(0.001, 0.999, 50)
    np.testing.assert_allclose(family.pdf(one, x)[0], reference.pdf(x), 1e-9, 1e-300)
    np.testing.assert_allclose(family.cdf(one, x)[0], reference.cdf(x), 1e-9, 1e-240)
    np.testing.assert_allclose(family.ppf(one, u)[0], reference.ppf(u), 1e-10)
    np.testing.assert_array_equal(family.pdf(one, [-np.inf, np.inf]), 0)
    np.testing.assert_array_equal(family.cdf(one, [-np.inf, np.inf]), [[0, 1]])


@pytest.mark.parametrize("kind", ["normal", "lognormal", "gamma", "gumbel"])
def test_normal_scores_keep_their_precision_in_the_upper_tail(kind):
    reference = SCIPY[kind]
    family = KnownFamily(kind, reference.mean(), reference.var())
    score = family.score(family.parameters(np.empty((1, 0))), reference.isf(np.array([1e-30])))
    assert score[0, 0] == pytest.approx(stats.norm.isf(1e-30), rel=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_the_support_holds_the_prior_predictive(kind):
    rng, family = np.random.default_rng(1), KnownFamily(kind, (3, 7), (0, 0.25))
    draws = np.column_stack([prior.rvs(500, random_state=rng) for prior in family.priors.values()])
    below, up_to_end = family.cdf(draws, family.support).T
    assert below.max() <= 1e-6
    assert up_to_end.min() >= 1 - 1e-6
    assert -1 < family.support[0] < family.support[1] < 13


def test_only_intervals_are_inferred():
    family = KnownFamily("normal", 5, [0.1, 0.25])
    assert {key: prior.support() for key, prior in family.priors.items()} == {
        "variance": (0.1, 0.25)
    }
    np.testing.assert_allclose(family.ppf([[0.16], [0.25]], [stats.norm.cdf(1)]), [[5.4], [5.5]])


def test_an_unknown_constant_is_one_value():
    family = UnknownConstant((0.5, 0.9))
    assert family.priors[""].support() == (0.5, 0.9)
    np.testing.assert_array_equal(family.ppf([[0.6], [0.8]], [0.1, 0.9]), [[0.6] * 2, [0.8] * 2])
    np.testing.assert_array_equal(family.cdf([0.6], [0.59, 0.6]), [[0, 1]])
    with pytest.raises(InputError, match="no density"):
        family.pdf([0.6], [0.6])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("normall", 1, 1), "Did you mean 'normal'"),
        (("normal", (2, 1), 1), "lower one first"),
        (("normal", np.nan, 1), "finite"),
        (("normal", 1, 0), "give a constant"),
        (("normal", 1, (-1, 1)), "positive"),
        (("lognormal", (-1, 1), 1), "above zero"),
    ],
)
def test_bad_families_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        KnownFamily(*arguments)
