import pickle

import numpy as np
import pytest
from scipy import stats

import stochupd
from stochupd.core.arrays import sobol
from stochupd.core.errors import InputError
from stochupd.distributions.copulas.choice import copula_family
from stochupd.distributions.joint import JointFamily
from stochupd.distributions.marginals import KnownFamily, StaircaseFamily, UnknownConstant
from stochupd.distributions.predictive import JointDistribution

STAIRCASE = StaircaseFamily((0.7, 1.3), 25)
CONSTANT = UnknownConstant((0.5, 0.9))


def mixed_family(elliptical="student", archimedean="clayton_90"):
    marginals = {
        "a": STAIRCASE,
        "b": KnownFamily("lognormal", (1, 2), 0.1),
        "c": StaircaseFamily((2, 5), 40, "least_squares"),
        "d": KnownFamily("normal", (3, 7), (0, 0.25)),
        "e": STAIRCASE,
        "f": KnownFamily("gamma", 2, 0.5),
    }
    groups = [
        (("e", "a", "b"), copula_family(elliptical, 3, [(1, 2)])),
        (("c", "d"), copula_family(archimedean, 2)),
    ]
    return JointFamily(marginals, groups)


def prior_draws(family, count):
    rng = np.random.default_rng(1)
    return np.column_stack([prior.rvs(count, random_state=rng) for prior in family.priors.values()])


def normal_pair(means, rho):
    """A mixture of bivariate normal distributions, and SciPy's version of each member."""
    marginals = {"x": KnownFamily("normal", (-5, 5), 1), "y": KnownFamily("normal", 2, 4)}
    family = JointFamily(marginals, [(("x", "y"), copula_family("gaussian", 2))])
    members = [stats.multivariate_normal([m, 2], [[1, 2 * rho], [2 * rho, 4]]) for m in means]
    return JointDistribution.of(
        family, family.coordinates({"x_mean": means, "rho_x_y": rho})
    ), members


def test_quantities_have_the_public_names_and_give_the_coordinates_back():
    family = mixed_family()
    coordinates = prior_draws(family, 50)
    quantities = family.quantities(coordinates)
    assert list(quantities)[:5] == ["a_mean", "a_variance", "a_skewness", "a_kurtosis", "b_mean"]
    assert list(quantities)[-4:] == ["rho_e_a", "rho_e_b", "nu_e_a_b", "theta_c_d"]
    np.testing.assert_allclose(family.coordinates(quantities), coordinates, 1e-9)


def test_the_density_is_sklars_product():
    family = mixed_family()
    coordinates = prior_draws(family, 30)
    one = coordinates[family.feasible(coordinates)][:1]
    points = family.transform(one, np.random.default_rng(2).random((200, 6)))[0]
    own = np.split(one, [4, 5, 9, 11, 15, 15, 18], axis=1)
    expected, u = 0, {}
    for at, (name, marginal) in enumerate(family.marginals.items()):
        expected += np.log(marginal.pdf(own[at], points[:, at]))
        u[name] = marginal.cdf(own[at], points[:, at])[0]
    for (names, copula), given in zip(family.groups, own[6:], strict=True):
        expected += copula.log_density(given, np.column_stack([u[name] for name in names]))
    np.testing.assert_allclose(family.at_points(points).log_density(one), expected, 1e-9, 1e-9)


@pytest.mark.parametrize("name", ["gaussian", "student", "clayton_270", "frank", "gumbel"])
def test_a_reweighted_pool_agrees_with_direct_draws(name):
    family = JointFamily(dict.fromkeys("xy", STAIRCASE), [("yx", copula_family(name, 2))])
    moments = {
        "mean": (0.95, 1),
        "variance": (0.008, 0.02),
        "skewness": (0.5, 0),
        "kurtosis": (3, 1.5),
    }
    given = {f"{x}_{key}": pair[at] for key, pair in moments.items() for at, x in enumerate("xy")}
    one = family.coordinates({**given, "rho_y_x": -0.6, "theta_y_x": 1.5, "nu_y_x": 5})
    uniforms = sobol(2**16, 2, np.random.default_rng(3))
    pool, direct = 0.7 + 0.6 * uniforms, family.transform(one, uniforms)[0]
    weights = np.exp(family.at_points(pool).log_density(one)[0]) * 0.36 / len(pool)
    # The bound is the error of as many independent draws; Sobol points do much better.
    for corner in [(1.3, 1.3), (0.9, 0.9), (0.9, 1.15), (1.1, 0.85)]:
        share = (direct <= corner).all(axis=1).mean()
        assert weights[(pool <= corner).all(axis=1)].sum() == pytest.approx(share, abs=0.004)
    assert direct.mean(axis=0) == pytest.approx(moments["mean"], abs=1e-4)
    assert stats.kurtosis(direct, fisher=False) == pytest.approx(moments["kurtosis"], abs=0.01)


@pytest.mark.parametrize("copulas", [("gaussian", "gumbel"), ("student", "frank")])
@pytest.mark.parametrize("count", [1, 333, 17_000])
def test_a_particle_does_not_depend_on_its_batch_or_on_pickling(copulas, count):
    family = mixed_family(*copulas)
    coordinates, uniforms = prior_draws(family, 12), np.random.default_rng(4).random((count, 6))
    points = family.transform(coordinates[family.feasible(coordinates)][0], uniforms)[0]
    density = family.at_points(points)
    copy, density_copy = pickle.loads(pickle.dumps((family, density)))
    np.testing.assert_array_equal(
        density.log_density(coordinates), [density_copy.log_density(row)[0] for row in coordinates]
    )
    np.testing.assert_array_equal(
        family.transform(coordinates, uniforms),
        [copy.transform(row, uniforms)[0] for row in coordinates],
    )


@pytest.mark.filterwarnings("error")
def test_missing_staircases_and_far_points_give_minus_infinity_and_never_nan():
    family, rng = mixed_family(), np.random.default_rng(5)
    coordinates = prior_draws(family, 200)
    feasible = family.feasible(coordinates)
    assert 10 < feasible.sum() < 190
    lower, upper = np.transpose([marginal.support for marginal in family.marginals.values()])
    outside = [lower - 1, upper + 1, np.full(6, np.inf), np.full(6, -np.inf)]
    points = np.vstack([*outside, lower, upper, rng.uniform(lower, upper, (300, 6))])
    density = family.at_points(points).log_density(coordinates)
    assert (density < np.inf).all()
    assert np.isneginf(density[:, :4]).all()
    np.testing.assert_array_equal(np.isfinite(density).any(axis=1), feasible)
    draws = family.transform(coordinates, rng.random((10, 6)))
    assert np.isnan(draws[~feasible]).all()
    assert np.isfinite(draws[feasible]).all()
    with pytest.raises(InputError, match="add bins"):
        JointDistribution.of(family, coordinates)


def test_an_empty_batch_gives_empty_arrays():
    family = mixed_family()
    none, points = prior_draws(family, 0), np.full((3, 6), 0.5)
    assert family.at_points(points).log_density(none).shape == (0, 3)
    assert family.transform(none, points).shape == (0, 3, 6)


def test_an_unknown_constant_goes_by_its_own_name_and_has_no_density():
    family = JointFamily({"E": CONSTANT, "k": KnownFamily("uniform", 1, 0.1)})
    assert family.keys == ("E",)
    distribution = JointDistribution.of(family, [[0.6], [0.8]])
    assert sorted(distribution.sample(4, seed=1)[:, 0]) == [0.6, 0.6, 0.8, 0.8]
    assert distribution.marginal("E").ppf([0.25, 0.75]) == pytest.approx([0.6, 0.8])
    with pytest.raises(InputError, match="'E' is an unknown constant"):
        distribution.pdf([0.6, 1])


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([("x1", "x4")], "'x4' is not an uncertain parameter"),
        ([("x1", "x2"), ("x2", "x3")], "'x2' is listed twice"),
        ([("x1", "E")], "unknown constant"),
        ([("x1", "x2", "x3")], "cannot join"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    marginals = {**dict.fromkeys(["x1", "x2", "x3"], STAIRCASE), "E": CONSTANT}
    with pytest.raises(InputError, match=message):
        JointFamily(marginals, [(names, copula_family("frank", 2)) for names in groups])


def test_names_that_collide_are_refused():
    with pytest.raises(InputError, match="'x_mean' would name two"):
        JointFamily({"x": STAIRCASE, "x_mean": CONSTANT})


def test_a_distribution_is_the_equal_mixture_of_its_members():
    distribution, members = normal_pair([-2, 0, 3], 0.8)
    assert isinstance(distribution, stochupd.JointDistribution)
    assert distribution.names == ("x", "y")
    points = np.random.default_rng(6).normal(0, 3, (4, 5, 2))
    expected = np.mean([member.pdf(points) for member in members], axis=0)
    np.testing.assert_allclose(distribution.pdf(points), expected, 1e-10)
    assert distribution.logpdf(points[0, 0]) == pytest.approx(np.log(expected[0, 0]))
    x, reference = distribution.marginal("x"), stats.norm(np.array([[-2], [0], [3]]))
    values = np.linspace(-5, 6, 12)
    np.testing.assert_allclose(x.pdf(values), reference.pdf(values).mean(axis=0), 1e-10)
    np.testing.assert_allclose(x.cdf(values), reference.cdf(values).mean(axis=0), 1e-10)
    np.testing.assert_allclose(x.ppf(x.cdf(values)), values, 0, 1e-9)
    np.testing.assert_array_equal(x.ppf([-0.1, 0, 1, np.nan]), [np.nan, -np.inf, np.inf, np.nan])


def test_a_mixture_of_staircases_averages_them():
    family = JointFamily({"x": STAIRCASE})
    coordinates = prior_draws(family, 40)
    coordinates = coordinates[family.feasible(coordinates)]
    marginal, x = (
        JointDistribution.of(family, coordinates).marginal("x"),
        np.linspace(0.71, 1.29, 33),
    )
    np.testing.assert_allclose(marginal.pdf(x), STAIRCASE.pdf(coordinates, x).mean(axis=0), 1e-12)
    np.testing.assert_allclose(marginal.ppf(STAIRCASE.cdf(coordinates, x).mean(axis=0)), x, 1e-12)


@pytest.mark.parametrize("size", [1, 2, 64, 5000])
def test_samples_follow_the_mixture_whatever_its_size(size):
    means = np.linspace(-3, 3, size)
    distribution, _ = normal_pair(means, -0.5)
    draws = distribution.sample(3000, seed=1)
    assert stats.kstest(draws[:, 0], distribution.marginal("x").cdf).pvalue > 0.01
    assert stats.kstest(draws[:, 1], stats.norm(2, 2).cdf).pvalue > 0.01
    error = np.sqrt((4 * (1 + means.var()) + 1) / len(draws))
    assert np.cov(draws.T)[0, 1] == pytest.approx(-1, abs=4 * error)


def test_samples_repeat_only_with_a_seed():
    distribution, _ = normal_pair([0, 1], 0.3)
    np.testing.assert_array_equal(distribution.sample(7, seed=3), distribution.sample(7, seed=3))
    assert not np.array_equal(distribution.sample(7), distribution.sample(7))


def test_a_distribution_explains_wrong_use():
    distribution, _ = normal_pair([0], 0.3)
    with pytest.raises(InputError, match="a column for each of x, y"):
        distribution.pdf([1, 2, 3])
    with pytest.raises(InputError, match="Did you mean 'x'"):
        distribution.marginal("X")
    with pytest.raises(InputError, match="whole number"):
        distribution.sample(0)


@pytest.mark.parametrize("count", [512, 750, 1001])
def test_samples_are_unbiased_when_the_members_cannot_share_them_equally(count):
    family = JointFamily({name: KnownFamily("normal", (-1.0, 1.0), 1.0) for name in "wxyz"})
    draws = JointDistribution.of(family, np.zeros((500, 4))).sample(count, seed=1)
    # Independent draws would have a standard error of up to 0.044.
    assert draws.mean(axis=0) == pytest.approx(0, abs=0.05)
    assert draws.std(axis=0) == pytest.approx(1, abs=0.05)
