"""Gaussian mixtures, and their fit to weighted points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stochupd.core.arrays import Array, Indices, Stored

_MOST_POINTS = 4000
_MOST_ITERATIONS = 15
#: EM stops when an iteration adds less than this to the mean log density.
_TOLERANCE = 3e-3
_CUTS_TO_TRY = 4
#: A component with fewer effective points than this has no covariance to speak of.
_FEWEST_POINTS = 2.5


def log_row_sums(logs: Array) -> Array:
    """ln Σ exp along the rows of finite ``logs``. Several times quicker than SciPy's."""
    largest = logs.max(axis=1)
    return largest + np.log(np.exp(logs - largest[:, None]).sum(axis=1))


@dataclass(frozen=True, eq=False)
class GaussianMixture(Stored):
    """``weights`` ``(k,)``, which sum to 1, ``means`` ``(k, d)``, ``covariances`` ``(k, d, d)``."""

    stored_as = ("weights", "means", "covariances")

    weights: Array
    means: Array
    covariances: Array

    @cached_property
    def _factors(self) -> Array:
        return np.linalg.cholesky(self.covariances)

    @cached_property
    def _whiteners(self) -> Array:
        return np.linalg.inv(self._factors)

    @cached_property
    def _log_peaks(self) -> Array:
        log_scales = np.log(np.sqrt(2 * np.pi) * self._factors.diagonal(axis1=1, axis2=2))
        return np.log(self.weights) - log_scales.sum(axis=1)

    def component_log_densities(self, points: Array) -> Array:
        """ln(weight × density) of each component at ``points`` ``(n, d)``, as ``(n, k)``."""
        whitened = self._whiteners @ (np.ascontiguousarray(points.T) - self.means[:, :, None])
        return (self._log_peaks[:, None] - np.einsum("kdn,kdn->kn", whitened, whitened) / 2).T

    def log_density(self, points: Array) -> Array:
        return log_row_sums(self.component_log_densities(points))

    def memberships(self, points: Array) -> Array:
        """The probability ``(n, k)`` that each point came from each component."""
        logs = self.component_log_densities(points)
        return np.exp(logs - log_row_sums(logs)[:, None])

    def deviations(self, components: Indices, rng: np.random.Generator) -> Array:
        """A draw ``(n, d)`` from each of ``components`` ``(n,)``, less that component's mean."""
        draws = rng.standard_normal((len(components), self.means.shape[1]))
        for component, factor in enumerate(self._factors):
            chosen = components == component
            draws[chosen] = draws[chosen] @ factor.T
        return draws

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        components = rng.choice(len(self.weights), count, p=self.weights)
        return self.means[components] + self.deviations(components, rng)


def _moments(points: Array, shares: Array) -> tuple[Array, Array, Array]:
    """The means, covariances and effective sizes under each row of ``shares`` ``(k, n)``."""
    shares = shares / shares.sum(axis=1, keepdims=True)
    means = shares @ points
    centred = np.ascontiguousarray(points.T) - means[:, :, None]
    covariances = (centred * shares[:, None]) @ centred.transpose(0, 2, 1)
    return means, covariances, 1 / np.square(shares).sum(axis=1)


def _regularised(means: Array, covariances: Array, sizes: Array) -> Array:
    """Positive definite estimates from the sample covariances of ``sizes`` points each.

    Sampling noise spreads the eigenvalues of a correlation matrix. Shrinking their logarithms by
    the James–Stein factor takes that out, and unlike a ridge it leaves thin directions thin.
    """
    dimension = means.shape[1]
    identity = np.eye(dimension)
    floor = np.where(means == 0, 1e-100, 1e-14 * np.abs(means))
    scales = np.maximum(np.sqrt(covariances.diagonal(axis1=1, axis2=2)), floor)
    outer = scales[:, :, None] * scales[:, None, :]
    values, vectors = np.linalg.eigh(covariances / outer * (1 - identity) + identity)
    # With about as few points as dimensions, a thin direction is an accident.
    ridge = np.clip(1 - sizes / (1.5 * dimension + 2), 1e-12, 1)[:, None]
    logs = np.log((1 - ridge) * np.maximum(values, 0) + ridge)
    logs -= logs.mean(axis=1, keepdims=True)
    noise = dimension * (dimension - 1) / sizes * (1 + dimension / sizes)
    kept = np.maximum(1 - noise / (np.square(logs).sum(axis=1) + 1e-12), 0)
    shrunk = (vectors * np.exp(kept[:, None] * logs)[:, None]) @ vectors.transpose(0, 2, 1)
    spread = np.sqrt(shrunk.diagonal(axis1=1, axis2=2))
    correlations = shrunk / (spread[:, :, None] * spread[:, None, :]) + 1e-13 * identity
    return correlations * outer * (1 + 2 / sizes)[:, None, None]


def mixture_of_shares(points: Array, shares: Array) -> GaussianMixture:
    """The mixture whose components own the ``shares`` ``(n, k)`` of ``points`` (EM's M-step).

    Components with next to no points are left out.
    """
    masses = shares.sum(axis=0)
    held = masses > 1e-9 * masses.sum()
    means, covariances, sizes = _moments(points, shares.T[held])
    kept = sizes >= min(_FEWEST_POINTS, sizes.max())
    weights = masses[held][kept]
    covariances = _regularised(means[kept], covariances[kept], sizes[kept])
    return GaussianMixture(weights / weights.sum(), means[kept], covariances)


def _improve(points: Array, weights: Array, shares: Array) -> tuple[GaussianMixture, Array, float]:
    """EM from ``shares``. Returns the mixture, its shares and its mean log density."""
    score = -np.inf
    for _ in range(_MOST_ITERATIONS):
        mixture = mixture_of_shares(points, shares)
        logs = mixture.component_log_densities(points)
        totals = log_row_sums(logs)
        shares = np.exp(logs - totals[:, None]) * weights[:, None]
        before, score = score, float(weights @ totals)
        if score - before < _TOLERANCE or len(mixture.weights) == 1:
            break
    return mixture, shares, score


def _best_cut(points: Array, share: Array) -> tuple[float, Array]:
    """The gain in log density from cutting a component in two, and who is on one side (0 or 1).

    It tries coordinate and principal axes, each cut where it parts the points best (Otsu).
    """
    mass, dimension = share.sum(), points.shape[1]
    inside = np.flatnonzero(share > 1e-3 * share.max())
    members, weights = points[inside], share[inside] / share[inside].sum()
    nothing = (-np.inf, np.zeros(len(points)))
    if 1 / np.square(weights).sum() < 2 * (dimension + 3):
        return nothing
    [mean], [covariance], _ = _moments(members, weights[None])
    scale = np.sqrt(covariance.diagonal()) + 1e-100
    principal = np.linalg.eigh(covariance / np.outer(scale, scale))[1]
    along = np.vstack([np.eye(dimension), principal.T]) @ ((points - mean) / scale).T
    order = along[:, inside].argsort(axis=1)
    ranked, masses = np.take_along_axis(along[:, inside], order, axis=1), weights[order]
    below = masses.cumsum(axis=1)
    parted = np.square((masses * ranked).cumsum(axis=1)) / (below * (1 - below) + 1e-9)
    parted[:, : dimension + 2] = parted[:, -dimension - 3 :] = 0
    separation = parted.max(axis=1) / ((masses * np.square(ranked)).sum(axis=1) + 1e-100)
    axes = np.argsort(-separation, kind="stable")[:_CUTS_TO_TRY]
    sides = (along[axes] > ranked[axes, parted[axes].argmax(axis=1)][:, None]).astype(float)
    sides = sides[np.ptp(sides[:, inside], axis=1) > 0]
    if not len(sides):
        return nothing
    pieces = np.vstack([sides[:, inside] * weights, (1 - sides[:, inside]) * weights, weights])
    volumes = np.linalg.slogdet(_regularised(*_moments(members, pieces)))[1] / 2
    fractions = pieces.sum(axis=1)
    scores = fractions * (np.log(fractions) - volumes)
    gains = scores[:-1].reshape(2, -1).sum(axis=0) - scores[-1]
    return float(mass * gains.max()), sides[gains.argmax()]


def merge_duplicates(points: Array, weights: Array) -> tuple[Indices, Array]:
    """The rows that hold the distinct points with any weight, and their normalised weights."""
    rows = np.flatnonzero(weights > 1e-12 * weights.max())
    whole_rows = np.ascontiguousarray(points[rows]).view(f"V{points.itemsize * points.shape[1]}")
    _, first, which = np.unique(whole_rows.ravel(), return_index=True, return_inverse=True)
    merged = np.bincount(first[which], weights[rows])
    first.sort()
    return rows[first], merged[first] / merged.sum()


def fit_mixture(
    points: Array, weights: Array, rng: np.random.Generator, max_components: int = 8
) -> GaussianMixture:
    """Fit ``points`` ``(n, d)`` by weighted EM, splitting components while BIC improves.

    The fit does not depend on the coordinates' units. ``rng`` thins a large set of points.
    """
    rows, weights = merge_duplicates(points, weights)
    points = all_points = points[rows]
    all_weights = weights
    if len(points) > _MOST_POINTS:
        # Heavy points are kept for sure, and the others with a chance that keeps the fit unbiased.
        chance = np.minimum(_MOST_POINTS * weights, 1)
        kept = rng.random(len(points)) < chance
        points, weights = points[kept], weights[kept] / chance[kept]
        weights /= weights.sum()
    size, dimension = 1 / np.square(weights).sum(), points.shape[1]
    penalty = (dimension + 1) * (dimension + 2) / 4 * np.log(size) / size
    best, shares, score = _improve(points, weights, weights[:, None])
    best_score = score - penalty
    for count in range(2, max_components + 1):
        cuts = [_best_cut(points, share) for share in shares.T]
        component = int(np.argmax([gain for gain, _ in cuts]))
        gain, side = cuts[component]
        if gain == -np.inf:
            break
        shares = np.column_stack([shares, shares[:, component] * side])
        shares[:, component] *= 1 - side
        mixture, shares, score = _improve(points, weights, shares)
        score -= penalty * len(mixture.weights)
        if score > best_score:
            best, best_score = mixture, score
        elif count > len(best.weights) + 1 or score < best_score - 0.8 * penalty:
            break  # A cut that nearly pays gets one more try: a ring gains little from the first.
    if len(points) == len(all_points):
        return best
    return mixture_of_shares(all_points, best.memberships(all_points) * all_weights[:, None])
