import numpy as np
import pytest
from scipy import stats

from stochupd.distributions.marginals import StaircaseFamily
from stochupd.distributions.staircase.moments import canonical_of, moments_of

SUPPORT = (2.5, 5.5)


def moment_constraints(moments, support):
    """``(n, 13)`` values of g1 to g13 in Kitahara (2022), Table 1: all ≤ 0 if feasible.

    The table misprints g7 (4 m2² for 4 m2³) and g12 (μ for u in its last bracket).
    """
    lower, upper = support
    mean, m2, skewness, kurtosis = moments.T
    m3, m4 = skewness * np.abs(m2) ** 1.5, kurtosis * m2**2
    below, above, width = mean - lower, upper - mean, upper - lower
    u, v = above - below, below * above
    return np.column_stack(
        [
            -below,
            -above,
            -m2,
            m2 - v,
            m2**2 - m2 * below**2 - m3 * below,
            m3 * above - m2 * above**2 + m2**2,
            4 * m2**3 + m3**2 - m2**2 * width**2,
            6 * np.sqrt(3) * m3 - width**3,
            -6 * np.sqrt(3) * m3 - width**3,
            -m4,
            12 * m4 - width**4,
            (m4 - v * m2 - u * m3) * (v - m2) + (m3 - u * m2) ** 2,
            m3**2 + m2**3 - m4 * m2,
        ]
    )


def random_discrete_moments(count, support, rng):
    """The moments of real distributions, each on five random points."""
    points, masses = rng.uniform(*support, (count, 5)), rng.dirichlet(np.ones(5), count)
    mean = (masses * points).sum(axis=1)
    m2, m3, m4 = ((masses * (points - mean[:, None]) ** k).sum(axis=1) for k in (2, 3, 4))
    return np.column_stack([mean, m2, m3 / m2**1.5, m4 / m2**2])


def box_moments(count, rng):
    """Uniform draws from the box of Eq. 15, on the support [0, 1]."""
    third = 1 / (6 * np.sqrt(3))
    mean, m2, m3, m4 = rng.uniform([0, 0, -third, 0], [1, 1 / 4, third, 1 / 12], (count, 4)).T
    return np.column_stack([mean, m2, m3 / m2**1.5, m4 / m2**2])


@pytest.mark.parametrize("support", [(0, 1), SUPPORT, (-40, 10)])
def test_every_real_distribution_meets_the_corrected_constraints(support):
    moments = random_discrete_moments(20_000, support, np.random.default_rng(1))
    assert (moment_constraints(moments, support) <= 0).all()


def test_the_printed_constraints_reject_real_distributions():
    mean, m2, skewness, kurtosis = random_discrete_moments(2000, (0, 1), np.random.default_rng(1)).T
    m3, m4, u, v = skewness * m2**1.5, kurtosis * m2**2, 1 - 2 * mean, mean * (1 - mean)
    g7 = 4 * m2**2 + m3**2 - m2**2
    g12 = (m4 - v * m2 - u * m3) * (v - m2) + (m3 - mean * m2) ** 2
    assert np.mean(g7 > 0) > 0.3
    assert np.mean(g12 > 0) > 0.3


def test_the_constraints_hold_exactly_inside_the_cube_of_canonical_moments():
    moments = box_moments(200_000, np.random.default_rng(2))
    canonical = canonical_of(moments, (0, 1))
    inside = ((canonical > 0) & (canonical < 1)).all(axis=1)
    assert inside.sum() > 1000
    np.testing.assert_array_equal((moment_constraints(moments, (0, 1)) <= 0).all(axis=1), inside)


@pytest.mark.parametrize(("a", "b"), [(1, 1), (2, 7), (0.3, 0.4), (4e6, 6e6)])
def test_canonical_moments_of_a_beta_distribution(a, b):
    canonical = [[a / (a + b), 1 / (a + b + 1), (a + 1) / (a + b + 2), 2 / (a + b + 3)]]
    expected = np.add(stats.beta(a, b, 2.5, 3).stats("mvsk"), [0, 0, 0, 3])
    np.testing.assert_allclose(moments_of(np.array(canonical), SUPPORT)[0], expected, 1e-8, 1e-12)
    np.testing.assert_allclose(canonical_of(expected[None], SUPPORT), canonical, 1e-8)


def test_the_default_prior_is_the_papers_rejection_sampler():
    rng = np.random.default_rng(3)
    proposed = box_moments(1_500_000, rng)
    accepted = proposed[(moment_constraints(proposed, (0, 1)) <= 0).all(axis=1)]
    canonical = canonical_of(accepted, (0, 1))
    for column, prior in zip(canonical.T, StaircaseFamily((0, 1)).priors.values(), strict=True):
        assert stats.kstest(column, prior.cdf).pvalue > 1e-3
    assert stats.kstest(canonical[:, 0], stats.beta(3, 3).cdf).pvalue < 1e-6
    correlations = np.corrcoef(canonical.T)[np.triu_indices(4, 1)]
    assert np.abs(correlations).max() < 4 / np.sqrt(len(accepted))


def test_the_default_prior_is_flat_in_the_central_moments():
    def central(canonical):
        mean, m2, skewness, kurtosis = moments_of(canonical, (0, 1)).T
        return np.column_stack([mean, m2, skewness * m2**1.5, kurtosis * m2**2])

    priors, steps = list(StaircaseFamily((0, 1)).priors.values()), 1e-5 * np.eye(4)
    for point in np.random.default_rng(4).uniform(0.1, 0.9, (10, 4)):
        jacobian = np.linalg.det((central(point + steps) - central(point - steps)) / 2e-5)
        density = np.prod([prior.pdf(p) for prior, p in zip(priors, point, strict=True)])
        # The feasible set has the volume B(1, 1) B(2, 2) B(3, 3) B(4, 4).
        assert density / jacobian == pytest.approx(6 * 30 * 140, rel=1e-5)
