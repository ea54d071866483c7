from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from stochupd.core.errors import InputError
from stochupd.distributions.marginals import StaircaseFamily
from stochupd.distributions.staircase.moments import MOMENTS, canonical_of

costs = pytest.mark.parametrize("cost", ["entropy", "least_squares"])


def prior_draws(family, count, seed=1):
    rng = np.random.default_rng(seed)
    return np.column_stack([prior.rvs(count, random_state=rng) for prior in family.priors.values()])


def moments_of_heights(heights, edges):
    """By Gauss quadrature in each bin, which is exact for these polynomials."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    x = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    masses = (heights[:, :, None] * np.diff(edges)[:, None] * weights / 2).reshape(len(heights), -1)
    mean = masses @ x
    m2, m3, m4 = ((masses * (x - mean[:, None]) ** k).sum(axis=1) for k in (2, 3, 4))
    return np.column_stack([mean, m2, m3 / m2**1.5, m4 / m2**2])


def at(family, *moments):
    return family.coordinates(dict(zip(MOMENTS, moments, strict=True)))


def assert_recovers(family, masses):
    """Moments that come from a staircase have one, so the solver has no excuse."""
    heights = masses / masses.sum(axis=1, keepdims=True) / family.bin_width
    moments = moments_of_heights(heights, family.edges)
    found = np.exp(family.log_heights(canonical_of(moments, family.support)))
    np.testing.assert_allclose(moments_of_heights(found, family.edges), moments, 1e-7, 1e-7)


def assert_agrees_with_cvxpy(family, coordinates):
    ours = np.exp(family.log_heights(coordinates))
    theirs = np.exp(replace(family, solver="cvxpy").log_heights(coordinates))
    assert 0.1 < np.isnan(ours).mean() < 0.9
    np.testing.assert_array_equal(np.isnan(ours), np.isnan(theirs))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-4, equal_nan=True)


@costs
@pytest.mark.parametrize("bins", [25, 50])
def test_agrees_with_cvxpy_over_the_prior(cost, bins):
    family = StaircaseFamily((2.5, 3.5), bins, cost)
    assert_agrees_with_cvxpy(family, prior_draws(family, 150))


@costs
def test_agrees_with_cvxpy_on_narrow_distributions(cost):
    family = StaircaseFamily((0, 1), 50, cost)
    draws = np.random.default_rng(2).uniform([0.2, 0.3, -0.7, 1.8], [0.8, 1.5, 0.7, 5], (100, 4))
    draws[:, 1] = (draws[:, 1] * family.bin_width) ** 2
    assert_agrees_with_cvxpy(family, at(family, *draws.T))


@costs
def test_has_the_moments_asked_for(cost):
    family = StaircaseFamily((2e9, 5e9), 50, cost)
    coordinates = prior_draws(family, 3000)
    heights = np.exp(family.log_heights(coordinates))
    exists = np.isfinite(heights[:, 0])
    asked = np.column_stack(list(family.quantities(coordinates).values()))
    found = moments_of_heights(heights[exists], family.edges)
    np.testing.assert_allclose(found, asked[exists], 1e-8, 1e-8)


@costs
@pytest.mark.parametrize("bins", [5, 50, 400])
def test_solves_distributions_narrower_than_a_bin(cost, bins):
    rng, family = np.random.default_rng(3), StaircaseFamily((0, 1), bins, cost)
    centre, scale = rng.uniform(0, bins, (200, 1)), rng.uniform(0.15, 1.5, (200, 1))
    assert_recovers(family, np.exp(-np.abs(np.arange(bins) + 0.5 - centre) / scale))


@costs
@pytest.mark.parametrize("bins", [25, 200])
def test_solves_up_to_the_edge_of_feasibility(cost, bins):
    # Mass on two pairs of neighbouring bins lies on the edge; a trace elsewhere, just inside.
    rng = np.random.default_rng(4)
    masses = np.tile(10 ** rng.uniform(-10, -3, (300, 1)), bins)
    for first in rng.integers(bins - 1, size=(2, 300)):
        masses[np.arange(300), [first, first + 1]] += rng.random((2, 300))
    assert_recovers(StaircaseFamily((0, 1), bins, cost), masses)


@costs
@given(st.lists(st.floats(0, 1), min_size=4, max_size=4))
def test_any_coordinates_give_a_density_or_none(cost, coordinates):
    family = StaircaseFamily((0, 1), cost=cost)
    mass = family.pdf(coordinates, (np.arange(50) + 0.5) / 50).mean()
    assert mass == 0 or mass == pytest.approx(1)


@pytest.mark.parametrize(("bins", "share"), [(25, 0.64), (50, 0.81)])
def test_the_share_of_the_prior_that_has_a_staircase(bins, share):
    family = StaircaseFamily((0, 1), bins)
    exists = np.isfinite(family.log_heights(prior_draws(family, 20_000))[:, 0])
    # The manual's rounding, and three standard errors.
    assert exists.mean() == pytest.approx(share, abs=0.005 + 0.01)


def test_moments_without_a_staircase_are_no_error():
    family = StaircaseFamily((0, 1), bins=10)
    too_narrow = at(family, 0.5, 0.01**2, 0, 3)
    assert (family.pdf(too_narrow, [0.2, 0.5]) == 0).all()
    assert np.isnan(family.ppf(too_narrow, [0.2, 0.5])).all()
    assert np.isnan(family.cdf(too_narrow, [0.2, 0.5])).all()


@costs
def test_the_uniform_distribution_is_its_own_staircase(cost):
    family = StaircaseFamily((1, 5), 20, cost)
    np.testing.assert_allclose(np.exp(family.log_heights(at(family, 3, 4 / 3, 0, 1.8))), 0.25)


def test_maximum_entropy_finds_the_normal_distribution():
    family, x = StaircaseFamily((-6, 6), 200), np.linspace(-4, 4, 41)
    np.testing.assert_allclose(family.cdf(at(family, 0, 1, 0, 3), x)[0], stats.norm.cdf(x), 0, 2e-4)


def test_maximum_entropy_tails_do_not_underflow():
    family = StaircaseFamily((0, 1))
    log_heights = family.log_heights(at(family, 0.5, 0.02**2, 0, 2.4))
    assert np.isfinite(log_heights).all()
    assert log_heights.min() < -5000


@costs
def test_pdf_cdf_and_ppf_match_scipys_histogram(cost):
    rng, family = np.random.default_rng(5), StaircaseFamily((0.7, 1.3), 30, cost)
    x, u = rng.uniform(0.6, 1.4, 200), rng.random(200)
    for moments in [(1, 0.005, 0.5, 3), (1, 0.02, 0, 1.2)]:
        one = at(family, *moments)
        reference = stats.rv_histogram(
            (np.exp(family.log_heights(one)[0]), family.edges), density=True
        )
        np.testing.assert_allclose(family.pdf(one, x)[0], reference.pdf(x), 1e-10)
        np.testing.assert_allclose(family.cdf(one, x)[0], reference.cdf(x), 1e-10)
        np.testing.assert_allclose(family.ppf(one, u)[0], reference.ppf(u), 1e-10)


def test_the_ends_of_the_support_belong_to_it():
    family = StaircaseFamily((0.7, 1.3))
    flat = at(family, 1, 0.03, 0, 1.8)
    x = [-np.inf, 0.7 - 1e-12, 0.7, 1.3, 1.3 + 1e-12, np.inf]
    np.testing.assert_allclose(family.pdf(flat, x)[0] * 0.6, [0, 0, 1, 1, 0, 0], 1e-8)
    np.testing.assert_allclose(family.cdf(flat, x)[0], [0, 0, 0, 1, 1, 1], 1e-12)
    np.testing.assert_array_equal(family.ppf(flat, [0, 1, 1.5])[0], [0.7, 1.3, np.nan])


def test_cvxpy_takes_another_cost_and_shape_constraints():
    plain = StaircaseFamily((0, 1), 30, "least_squares", "cvxpy")
    moments = (0.5, 0.015, 0, 4)
    smooth = replace(plain, cost=lambda masses: cp.sum_squares(cp.diff(masses)))
    one_hump = replace(plain, constraints=lambda p: [cp.diff(p[:15]) >= 0, cp.diff(p[15:]) <= 0])
    heights = np.vstack([np.exp(f.log_heights(at(f, *moments))) for f in (plain, smooth, one_hump)])
    np.testing.assert_allclose(moments_of_heights(heights, plain.edges), [moments] * 3, atol=1e-6)
    roughness = (np.diff(heights) ** 2).sum(axis=1)
    assert roughness[1] < 0.99 * roughness[0]
    assert np.diff(heights[0, :15]).min() < -1e-3 < np.diff(heights[2, :15]).min()


def test_a_concave_cost_is_refused():
    family = StaircaseFamily((0, 1), cost=lambda masses: -cp.sum_squares(masses), solver="cvxpy")
    with pytest.raises(InputError, match="not convex"):
        family.log_heights([0.5] * 4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"support": (1.3, 0.7)}, "lower one first"),
        ({"support": (0, np.inf)}, "finite"),
        ({"bins": 4}, "5 to 2000 bins"),
        ({"cost": "entrophy"}, "Did you mean 'entropy'"),
        ({"solver": "cvx"}, "Did you mean 'cvxpy'"),
        ({"cost": cp.sum_squares}, "solver='cvxpy'"),
        ({"shapes": ((1, 1),) * 3}, "four pairs"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        StaircaseFamily(**{"support": (0, 1), **settings})


def test_impossible_moments_are_refused():
    with pytest.raises(InputError, match="kurtosis is at least"):
        at(StaircaseFamily((0, 1)), 0.5, 0.01, 0, 0)
