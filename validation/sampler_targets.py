"""Posteriors whose evidence is known, in closed form or by quadrature."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

from stochupd.core.arrays import Array


class Problem(NamedTuple):
    log_likelihood: Callable[[Array], Array]
    priors: dict[str, Any]
    log_evidence: float


def box(dimension: int, lower: float, upper: float) -> dict[str, Any]:
    return {f"x{i + 1}": stats.uniform(lower, upper - lower) for i in range(dimension)}


def normal_log_density(mean: Any, covariance: Array) -> Callable[[Array], Array]:
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    peak = np.log(whitener.diagonal() / np.sqrt(2 * np.pi)).sum()
    return lambda x: peak - np.square((x - mean) @ whitener.T).sum(axis=1) / 2


def beck_au_misfit(x1: Any, x2: Any) -> Any:
    """The log-likelihood of Beck and Au's two storeys. It also takes symbolic arguments."""
    k1, k2, m1, m2 = 29.7e6 * x1, 29.7e6 * x2, 16.5e3, 16.1e3
    half_trace = ((k1 + k2) / m1 + k2 / m2) / 2
    root = (half_trace**2 - k1 * k2 / (m1 * m2)) ** 0.5
    first = (half_trace - root) / (2 * np.pi * 3.13) ** 2
    second = (half_trace + root) / (2 * np.pi * 9.83) ** 2
    return -((first - 1) ** 2 + (second - 1) ** 2) / (2 / 16**2)


def beck_au() -> Problem:
    """Two stiffness pairs give the same frequencies. Lognormal priors: modes 1.3, 0.8; sd 1."""
    from stochupd.campaign.priors import LognormalPrior

    priors = {
        name: LognormalPrior(mode=mode, sd=1).distribution()
        for name, mode in (("x1", 1.3), ("x2", 0.8))
    }
    grid = np.linspace(0.05, 4, 800)
    logs = beck_au_misfit(grid[:, None], grid) + priors["x1"].logpdf(grid)[:, None]
    log_evidence = logsumexp(logs + priors["x2"].logpdf(grid)) + 2 * np.log(grid[1] - grid[0])
    return Problem(lambda x: beck_au_misfit(*x.T), priors, log_evidence)


def gaussian_covariance(dimension: int) -> Array:
    index = np.arange(dimension)
    return 0.01 * 0.9 ** np.abs(index[:, None] - index)


def gaussian(dimension: int = 15) -> Problem:
    """N(1, 0.01 × 0.9^|i − j|) under U(−5, 5)."""
    log_likelihood = normal_log_density(1.0, gaussian_covariance(dimension))
    return Problem(log_likelihood, box(dimension, -5, 5), -dimension * np.log(10))


def skewed(dimension: int = 6) -> Problem:
    """Log-gamma densities, each with one exponential and one doubly exponential tail."""

    def log_likelihood(x: Array) -> Array:
        z = 5 * x
        return (1.5 * z - np.exp(z) - gammaln(1.5) + np.log(5)).sum(axis=1)

    return Problem(log_likelihood, box(dimension, -5, 5), -dimension * np.log(10))


def curved(pairs: int = 2) -> Problem:
    """Thin parabolic ridges: x1 ~ N(0, 1) and x2 ~ N(x1², 0.1²), and so on for each pair."""

    def log_likelihood(x: Array) -> Array:
        along, across = x[:, ::2], (x[:, 1::2] - x[:, ::2] ** 2) / 0.1
        return (-(along**2 + across**2) / 2 - np.log(0.2 * np.pi)).sum(axis=1)

    return Problem(log_likelihood, box(2 * pairs, -20, 20), -2 * pairs * np.log(40))


def two_modes(dimension: int = 6) -> Problem:
    """A tenth of the mass at −2 with deviation 0.1, and the rest at +2 with deviation 0.15."""
    small = normal_log_density(-2.0, 0.1**2 * np.eye(dimension))
    large = normal_log_density(2.0, 0.15**2 * np.eye(dimension))
    return Problem(
        lambda x: np.logaddexp(np.log(0.1) + small(x), np.log(0.9) + large(x)),
        box(dimension, -5, 5),
        -dimension * np.log(10),
    )


def mostly_infeasible(dimension: int = 5) -> Problem:
    """A round normal density where x1 < x2 < …, which is 1/120 of the prior; elsewhere zero."""
    normal = normal_log_density(0.0, 0.3**2 * np.eye(dimension))
    return Problem(
        lambda x: np.where((np.diff(x) > 0).all(axis=1), normal(x), -np.inf),
        box(dimension, -5, 5),
        -dimension * np.log(10) - gammaln(dimension + 1),
    )


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "Beck and Au": beck_au,
    "15-D Gaussian": gaussian,
    "skewed, 6-D": skewed,
    "curved, 4-D": curved,
    "two modes 1:9, 6-D": two_modes,
    "mostly infeasible, 5-D": mostly_infeasible,
}


class Mixture(NamedTuple):
    """Normal densities under U(−5, 5), with ``weights`` ``(k,)`` and ``means`` ``(k, d)``."""

    weights: Array
    means: Array
    covariances: Array

    def parts(self, x: Array) -> Array:
        """ln(weight × density) of each mode, ``(k, n)``."""
        modes = zip(*self, strict=True)
        return np.array([np.log(w) + normal_log_density(*normal)(x) for w, *normal in modes])

    def shares(self, x: Array) -> Array:
        """Each mode's share of the draws ``x``."""
        return softmax(self.parts(x), axis=0).mean(axis=1)

    def problem(self) -> Problem:
        dimension = self.means.shape[1]
        return Problem(
            lambda x: np.logaddexp.reduce(self.parts(x)),
            box(dimension, -5, 5),
            -dimension * np.log(10),
        )


def narrow_modes(
    dimension: int,
    weights: tuple[float, ...] = (0.8, 0.2),
    ratio: float = 2,
    *,
    at: float | None = None,
    stretch: float = 1,
    seed: int = 0,
) -> Mixture:
    """A mode with the deviation 0.3, and others that are ``ratio`` times narrower.

    Two lie ``at`` plus and minus that number in every coordinate; otherwise ``seed`` scatters them
    over (−3, 3). Each has random axes of its own, the longest ``stretch`` times the shortest.
    """
    rng = np.random.default_rng([seed, dimension])
    means = rng.uniform(-3, 3, (len(weights), dimension))
    if at is not None:
        means = np.outer([at, -at], np.ones(dimension))
    variances = 0.3**2 * np.geomspace(1 / stretch, stretch, dimension)
    rotations = [stats.ortho_group.rvs(dimension, random_state=rng) for _ in weights]
    covariances = np.array([axes * variances @ axes.T for axes in rotations])
    covariances[1:] /= ratio**2
    return Mixture(np.array(weights), means, covariances)


#: Each family's target for a dimension and a seed.
NARROW_MODES: dict[str, Callable[..., Mixture]] = {
    "8:2 at ±2": partial(narrow_modes, at=2),
    "8:2 at ±1": partial(narrow_modes, at=1),
    "9:1, scattered": partial(narrow_modes, weights=(0.9, 0.1)),
    "5:5, scattered, axes 1:5": partial(narrow_modes, weights=(0.5, 0.5), stretch=5),
    "5:3:2, scattered": partial(narrow_modes, weights=(0.5, 0.3, 0.2)),
    "8:2 at ±2, ratio 3": partial(narrow_modes, at=2, ratio=3),
    "8:2, scattered, ratio 3": partial(narrow_modes, ratio=3),
    "8:2 at ±2, ratio 4": partial(narrow_modes, at=2, ratio=4),
    "8:2, scattered, ratio 4": partial(narrow_modes, ratio=4),
}
