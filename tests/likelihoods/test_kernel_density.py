import numpy as np
import pytest
from scipy import special, stats

from stochupd.core.arrays import sobol
from stochupd.likelihoods.kernel_density import KernelDensity


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_likelihood_ratios_agree_with_the_gaussian_closed_form(noise):
    rng = np.random.default_rng(0)
    factor = np.array([[1.0, 0.0], [2.0, 0.4]])
    observed = rng.normal(size=(100, 2)) @ factor.T + noise * rng.normal(size=(100, 2))
    normals = special.ndtri(sobol(8192, 2, rng))
    density = KernelDensity.of(observed, 2)
    found, exact = [], []
    for scale in (1.1, 1.5):
        found.append(density(scale * normals @ factor.T, np.full(2, noise)))
        covariance = scale**2 * factor @ factor.T + noise**2 * np.eye(2)
        exact.append(stats.multivariate_normal(cov=covariance).logpdf(observed).sum())
    assert abs(exact[1] - exact[0]) > 10
    # Each observation's density is estimated to about 3 %, and there are 100 of them.
    assert found[1] - found[0] == pytest.approx(exact[1] - exact[0], abs=0.6)


@pytest.mark.parametrize("outputs", [2, 12])
def test_a_shift_is_seen_along_a_direction_in_which_the_observations_do_not_scatter(outputs):
    observed = np.random.default_rng(1).normal(size=(50, 1)) * np.ones(outputs)
    shift = np.zeros(outputs)
    shift[-2:] = 0.05, -0.05
    density, noise = KernelDensity.of(observed, 1), np.zeros(outputs)
    assert density(observed + shift, noise) < density(observed, noise) - 100


def test_failed_runs_lower_the_density():
    x = np.random.default_rng(2).normal(size=(50, 1))
    density = KernelDensity.of(x, 1)
    halved = density(np.vstack([x, x * np.nan]), np.zeros(1))
    assert halved - density(x, np.zeros(1)) == pytest.approx(-50 * np.log(2))
    assert density(x * np.nan, np.zeros(1)) == -np.inf
