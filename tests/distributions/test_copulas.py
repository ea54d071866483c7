from decimal import Decimal, localcontext

import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import stats

from stochupd.core.arrays import sobol
from stochupd.core.errors import InputError
from stochupd.distributions.copulas.choice import copula_family, fit_copula
from stochupd.distributions.copulas.family import COPULA_FAMILIES

COPULAS = [name for name in COPULA_FAMILIES.entries if name != "independence"]
CASES = [
    ("gaussian", [0.7]),
    ("gaussian", [-0.95]),
    ("student", [0.6, 2.5]),
    ("student", [-0.3, 30]),
    ("frank", [-5.0]),
    ("frank", [12.0]),
    *[(name, [2.0]) for name in COPULAS if name.startswith(("clayton", "gumbel"))],
    ("clayton", [0.05]),
    ("gumbel", [1.02]),
    ("gumbel", [6.0]),
]
EXTREMES = {
    "gaussian": [[-1], [-1 + 1e-15], [0], [1]],
    "student": [[-1, 2], [0, 2], [1, 2], [1, 50]],
    "clayton": [[0], [1e-300], [1e-9], [500], [1e6]],
    "frank": [[-1e6], [-800], [0], [1e-300], [800], [1e6]],
    "gumbel": [[1], [1 + 1e-12], [500], [1e6]],
}
NEAR_ENDS = [1e-200, 1e-15, 1e-6, 0.3, 0.5, 1 - 1e-6, 1 - 1e-15]


def grid(values):
    return np.array([(u, v) for u in values for v in values])


def oracle(name, parameters):
    base, _, rotation = name.partition("_")
    return pv.Bicop(
        getattr(pv.BicopFamily, base), int(rotation or 0), np.array(parameters, float)[:, None]
    )


@pytest.mark.parametrize(("name", "parameters"), CASES)
def test_densities_and_draws_match_pyvinecopulib(name, parameters):
    family, expected = copula_family(name, 2), oracle(name, parameters)
    u = np.random.default_rng(1).uniform(0.001, 0.999, (300, 2))
    np.testing.assert_allclose(
        family.log_density(parameters, u)[0], np.log(expected.pdf(u)), 0, 1e-6
    )
    draws = family.transform(parameters, u)[0]
    np.testing.assert_allclose(draws[:, 0], u[:, 0], 0, 1e-7)
    np.testing.assert_allclose(expected.hfunc1(draws), u[:, 1], 0, 1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", COPULAS)
def test_nothing_overflows_at_extreme_parameters_or_in_the_corners(name):
    family, parameters = copula_family(name, 2), EXTREMES[name.partition("_")[0]]
    u = grid([0, 1e-320, *NEAR_ENDS, 1])
    assert np.isfinite(family.log_density(parameters, u)).all()
    draws = family.transform(parameters, u)
    assert ((draws > 0) & (draws < 1)).all()


def textbook(name, theta, u, v):
    """The density and ∂C/∂u as books print them, for arithmetic with hundreds of digits."""
    if name == "clayton":
        total = u**-theta + v**-theta - 1
        slope = u ** (-theta - 1) * total ** (-1 / theta - 1)
        return slope * (1 + theta) * v ** (-theta - 1) / total, slope
    if name == "frank":
        whole, x, y = (1 - (-theta * value).exp() for value in (1, u, v))
        return theta * whole * (1 - x) * (1 - y) / (whole - x * y) ** 2, (1 - x) * y / (
            whole - x * y
        )
    a, b = -u.ln(), -v.ln()
    norm = (a**theta + b**theta) ** (1 / theta)
    slope = (-norm).exp() / u * (a / norm) ** (theta - 1)
    return slope / v * (b / norm) ** (theta - 1) * (norm + theta - 1) / norm, slope


@pytest.mark.parametrize(
    ("name", "theta"),
    [
        *[("clayton", theta) for theta in (1e-9, 2, 300)],
        *[("frank", theta) for theta in (-200, 1e-9, 200)],
        *[("gumbel", theta) for theta in (1 + 1e-9, 1.03, 300)],
    ],
)
def test_extremes_match_arithmetic_with_many_digits(name, theta):
    family, u = copula_family(name, 2), grid(NEAR_ENDS)
    levels = np.column_stack([u[:, 0], np.clip(u[:, 1], 1e-6, 1 - 1e-6)])
    levels[:, 0] = np.minimum(levels[:, 0], 1 - 1e-6)
    with localcontext(prec=330 if name == "frank" else 60):
        exact = [textbook(name, *map(Decimal, (theta, *point)))[0].ln() for point in u]
        draws = family.transform([theta], levels)[0]
        reached = [textbook(name, *map(Decimal, (theta, *point)))[1] for point in draws]
    np.testing.assert_allclose(
        family.log_density([theta], u)[0], np.array(exact, float), 1e-11, 1e-11
    )
    np.testing.assert_allclose(np.array(reached, float), levels[:, 1], 1e-7)


def test_students_copula_in_four_dimensions_matches_scipy():
    family = copula_family("student", 4, [(1, 2)])
    matrix = np.array(
        [[1, 0.5, 0.4, -0.2], [0.5, 1, 0, 0.1], [0.4, 0, 1, 0.3], [-0.2, 0.1, 0.3, 1]]
    )
    given = {f"rho_{i}_{j}": matrix[i, j] for i in range(4) for j in range(4)}
    one = family.coordinates({**given, "nu": 4.5})
    u = family.transform(one, sobol(4096, 4, np.random.default_rng(1)))[0]
    t = stats.t.ppf(u, 4.5)
    expected = stats.multivariate_t(shape=matrix, df=4.5).logpdf(t) - stats.t.logpdf(t, 4.5).sum(1)
    np.testing.assert_allclose(family.log_density(one, u)[0], expected, 0, 1e-6)
    radii = np.einsum("mi,ij,mj->m", t, np.linalg.inv(matrix), t) / 4
    assert stats.kstest(radii, stats.f(4, 4.5).cdf).pvalue > 0.01


@pytest.mark.parametrize(("name", "parameters"), CASES[:8])
def test_the_fit_is_pyvinecopulibs_maximum(name, parameters):
    family, expected = copula_family(name, 2), oracle(name, parameters)
    u = family.transform(parameters, np.random.default_rng(2).random((400, 2)))[0]
    expected.fit(u, pv.FitControlsBicop(parametric_method="mle"))
    fitted = list(fit_copula(family, u).values())
    assert oracle(name, fitted).loglik(u) >= expected.loglik(u) - 1e-5
    assert fitted[0] == pytest.approx(expected.parameters[0, 0], rel=2e-3)


def test_the_fit_recovers_a_matrix_with_a_zero():
    family, truth = copula_family("gaussian", 3, [(1, 2)]), {"rho_0_1": 0.8, "rho_0_2": -0.5}
    u = family.transform(family.coordinates(truth), sobol(4096, 3, np.random.default_rng(3)))[0]
    assert fit_copula(family, u) == pytest.approx(truth, abs=0.01)


def test_independence_changes_nothing():
    family, u = copula_family("independence", 3), np.random.default_rng(4).random((5, 3))
    np.testing.assert_array_equal(family.transform(family.coordinates({}), u), [u])
    np.testing.assert_array_equal(family.log_density(np.empty((2, 0)), u), np.zeros((2, 5)))
    assert fit_copula(family, u) == {}


def test_priors_are_those_of_the_2023_paper():
    for name, moments in {"clayton": (2, 2), "frank": (0, 9), "gumbel_180": (3, 2)}.items():
        assert copula_family(name, 2).priors["theta"].stats() == pytest.approx(moments)
    (prior,) = copula_family("gaussian", 2, prior="truncated_normal").priors.values()
    assert prior.pdf([0.5, 1.1]) == pytest.approx([stats.norm.pdf(0.5) / 0.6826895, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("gausian", 2), "there is no copula 'gausian'. Did you mean 'gaussian'"),
        (("gaussian", 1), "joins 2 to"),
        (("clayton", 3), "two parameters, not 3"),
        (("frank", 2, [(0, 1)]), "Drop the group"),
        (("gaussian", 3, [(0, 3)]), "from 0 to 2"),
        (("gaussian", 3, [], "truncated_normal"), "for two parameters"),
        (("gaussian", 2, [], "flat"), "unknown prior"),
    ],
)
def test_bad_families_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        copula_family(*arguments)


@pytest.mark.parametrize(
    ("name", "dimension", "quantities", "message"),
    [
        ("gaussian", 3, {"rho_0_1": 0.9, "rho_0_2": 0.9, "rho_1_2": -0.9}, "positive definite"),
        ("student", 2, {"rho_0_1": 0.5, "nu": 1}, "between 2 and 50"),
        ("student", 2, {"rho_0_1": 0.5}, "no value for nu"),
        ("gumbel", 2, {"theta": 0.5}, "at least 1"),
        ("clayton_90", 2, {"theta": np.inf}, "must be finite"),
    ],
)
def test_impossible_quantities_are_refused(name, dimension, quantities, message):
    with pytest.raises(InputError, match=message):
        copula_family(name, dimension).coordinates(quantities)
