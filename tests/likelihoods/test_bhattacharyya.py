import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochupd.likelihoods.bhattacharyya import Bhattacharyya, Grid


def dense_distance(observed, simulated, bins):
    """Eq. 4 on a full histogram over the pooled range."""
    both = np.concatenate([observed, simulated])
    ranges = list(zip(both.min(axis=0), both.max(axis=0), strict=True))
    p, q = (np.histogramdd(x, bins, ranges)[0] / len(x) for x in (observed, simulated))
    with np.errstate(divide="ignore"):
        return -np.log(np.sqrt(p * q).sum())


@given(st.integers(0, 1000), st.integers(1, 4), st.integers(1, 3), st.integers(2, 7))
def test_pooled_bins_agree_with_a_full_histogram(seed, channels, windows, bins):
    rng = np.random.default_rng(seed)
    observed = rng.normal(size=(40, channels, windows))
    simulated = rng.normal(0.3, 1.2, size=(90, channels, windows))
    expected = [dense_distance(observed[..., w], simulated[..., w], bins) for w in range(windows)]
    found = Grid.pooled(observed, simulated, bins).distances(simulated)
    assert found == pytest.approx(expected, abs=1e-12)


def test_fixed_bins_approach_the_closed_form_for_correlated_gaussians():
    rng = np.random.default_rng(0)
    covariance, shift = np.array([[1.0, 0.99], [0.99, 1.0]]), np.array([0.1, -0.1])
    observed, simulated = (
        rng.multivariate_normal(mean, covariance, 200_000)[..., None] for mean in (0 * shift, shift)
    )
    exact = shift @ np.linalg.solve(covariance, shift) / 8
    # Bins of 0.23 deviations hide 0.5 % of it, and the samples' noise is about 0.002.
    assert Grid.fixed(observed, 40).distances(simulated) == pytest.approx([exact], abs=0.01)


def test_one_far_sample_does_not_coarsen_fixed_bins_as_it_does_pooled_ones():
    rng = np.random.default_rng(1)
    observed, simulated = rng.normal(size=(500, 1, 1)), rng.normal(2, 1, size=(500, 1, 1))
    simulated[0] = 1e4
    assert Grid.pooled(observed, simulated, 10).distances(simulated) < 0.01
    assert Grid.fixed(observed, 10).distances(simulated) > 0.3


def test_failed_and_distant_runs_are_lost_mass():
    observed = np.random.default_rng(2).normal(size=(50, 2, 3))
    simulated = np.concatenate([observed, observed * np.nan, observed + 100, observed - 100])
    assert Grid.fixed(observed, 5).distances(simulated) == pytest.approx([np.log(4) / 2] * 3)


def test_memory_follows_the_occupied_cells():
    observed = np.random.default_rng(3).normal(size=(200, 60, 1))
    grid = Grid.fixed(observed, 10)
    assert sum(branch.size for branch in grid.branches) < 60 * 202 * 10
    assert grid.distances(observed[:50]) == pytest.approx([np.log(4) / 2])


def test_a_window_before_the_motion_starts_adds_no_distance():
    rng = np.random.default_rng(4)
    observed, simulated = rng.random((2, 60, 2, 2))
    observed[..., 0] = simulated[..., 0] = 0
    for grid in (Grid.fixed(observed, 4), Grid.pooled(observed, simulated, 4)):
        first, second = grid.distances(simulated)
        assert first == pytest.approx(0, abs=1e-12)
        assert second > 0.01


def test_weights_count_as_repeated_samples():
    rng = np.random.default_rng(5)
    observed, pool = rng.normal(size=(80, 2, 3)), rng.normal(size=(300, 2, 3))
    copies = rng.integers(0, 4, len(pool))
    grid = Grid.fixed(observed, 4)
    weighted = grid.distances_of_masses(grid.membership(pool) @ (copies / copies.sum()))
    assert weighted == pytest.approx(grid.distances(np.repeat(pool, copies, axis=0)))


def test_the_likelihood_takes_the_rms_of_the_windows():
    form = Bhattacharyya(np.empty(0), 5, 0.1, None)
    assert form.of_distances(np.array([0.3, 0.4])) == pytest.approx(-12.5)
