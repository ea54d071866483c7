from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from stochupd.distributions.copulas.choice import copula_family

CHORDAL = [
    (2, []),
    (3, []),
    (5, []),
    (3, [(0, 1)]),
    (3, [(1, 2)]),
    (3, [(0, 2), (2, 1)]),
    (4, [(1, 2), (1, 3), (2, 3)]),
    (6, [(0, 3), (0, 4), (1, 4), (0, 5), (1, 5), (2, 5)]),
    (6, [(5, 1), (2, 4), (2, 1)]),
]
RING = (4, [(0, 2), (1, 3)])


def prior_draws(family, count):
    rng = np.random.default_rng(1)
    return np.column_stack([law.rvs(count, random_state=rng) for law in family.priors.values()])


def correlations(family, coordinates):
    return np.column_stack(list(family.quantities(coordinates).values()))


def matrices(family, values):
    found = np.tile(np.eye(family.dimension), (len(values), 1, 1))
    for key, column in zip(family.keys, values.T, strict=True):
        i, j = map(int, key.split("_")[1:])
        found[:, i, j] = found[:, j, i] = column
    return found


def log_densities_of_correlations(family):
    """The prior's density at five random matrices, through a numerical Jacobian."""
    found, steps = [], 1e-6 * np.eye(len(family.keys))
    for point in 0.9 * prior_draws(family, 5):
        change = correlations(family, point + steps) - correlations(family, point - steps)
        log_prior = sum(law.logpdf(p) for law, p in zip(family.priors.values(), point, strict=True))
        found.append(log_prior - np.linalg.slogdet(change / 2e-6)[1])
    return found


@pytest.mark.parametrize(("dimension", "independent"), CHORDAL)
def test_the_prior_is_flat_in_the_free_correlations(dimension, independent):
    family = copula_family("gaussian", dimension, independent)
    assert np.ptp(log_densities_of_correlations(family)) < 1e-6


def test_a_ring_without_a_chord_is_the_documented_exception():
    assert np.ptp(log_densities_of_correlations(copula_family("gaussian", *RING))) > 1e-2


@pytest.mark.parametrize(("dimension", "independent"), [(3, []), (4, []), (4, [(1, 3), (3, 2)])])
def test_the_prior_is_the_papers_rejection_sampler(dimension, independent):
    family = copula_family("gaussian", dimension, independent)
    proposed = np.random.default_rng(2).uniform(-1, 1, (20_000, len(family.keys)))
    accepted = proposed[np.linalg.eigvalsh(matrices(family, proposed))[:, 0] > 0]
    exact = correlations(family, prior_draws(family, 5000))
    assert stats.ks_2samp(accepted, exact).pvalue.min() > 1e-3


@pytest.mark.parametrize(("dimension", "independent"), [*CHORDAL, RING])
def test_all_coordinates_give_a_matrix_with_its_zeros(dimension, independent):
    family = copula_family("gaussian", dimension, independent)
    coordinates = prior_draws(family, 200)
    assert len(family.keys) == len(list(combinations(range(dimension), 2))) - len(independent)
    np.testing.assert_allclose(
        family.coordinates(family.quantities(coordinates)), coordinates, 0, 1e-8
    )
    # The matrix with exact zeros must be the one that the density uses.
    matrix = matrices(family, correlations(family, coordinates[:1]))[0]
    u = np.random.default_rng(3).random((20, dimension))
    z = stats.norm.ppf(u)
    expected = stats.multivariate_normal(cov=matrix).logpdf(z) - stats.norm.logpdf(z).sum(axis=1)
    np.testing.assert_allclose(family.log_density(coordinates[0], u)[0], expected, 1e-9, 1e-9)
