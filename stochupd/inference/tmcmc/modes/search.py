"""Where to climb from: the posterior's peaks, found from all that the stages have evaluated."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from stochupd.core.arrays import Array, Indices
from stochupd.distributions.mixture import fit_mixture
from stochupd.distributions.transform import ParameterTransform
from stochupd.inference.tmcmc.modes.climbing import Peak, climb, climb_together, step_cost
from stochupd.inference.tmcmc.target import Particles, Target

#: The steps that fresh points must leave to the climbs.
_RESERVED_STEPS = 20
#: The most populations of fresh points: for each parameter, and in all.
_FRESH_A_PARAMETER, _MOST_FRESH = 0.7, 8
_MOST_ROUNDS, _MOST_STARTS = 5, 8
_MOST_CLUSTERED = 1000


class Landscape:
    """The log posterior in coordinates in which the prior's spread is about 1, and its cost."""

    def __init__(self, target: Target) -> None:
        self.target, prior = target, target.prior
        below, above = prior.medians - prior.lower, prior.upper - prior.medians
        # Only a lopsided prior, which may span decades, is freed: that bends a Gaussian mode.
        lopsided = np.maximum(below, above) > 2 * np.minimum(below, above)
        self.transform = ParameterTransform.unbounding(prior, lopsided)
        self.cost: Indices = np.zeros(2, int)

    def evaluate(self, points: Array) -> Particles:
        particles, cost = self.target.evaluate(points)
        self.cost += cost
        return particles

    def locate(self, particles: Particles) -> tuple[Array, Array]:
        """The coordinates ``(n, d)`` of ``particles``, and the log density ``(n,)`` in them."""
        coordinates, log_slopes = self.transform.forward(particles.points)
        return coordinates, particles.log_density(1) - log_slopes.sum(axis=1)

    def __call__(self, coordinates: Array) -> Array:
        return self.locate(self.evaluate(self.transform.backward(coordinates)))[1]


def _unexplained(points: Array, heights: Array, peaks: Sequence[Peak], count: int) -> list[int]:
    """Rows, well apart, that lie highest above the Gaussians of ``peaks`` for their distance."""
    expected = np.logaddexp.reduce([peak.log_density(points) for peak in peaks])
    excess = heights - expected - 1
    scores = excess / (max(heights.max(), expected.max()) - expected + 1)
    rows: list[int] = []
    while len(rows) < count and scores[row := int(scores.argmax())] > 0:
        rows.append(row)
        radius = min(np.linalg.norm(points[row] - peak.centre) for peak in peaks) / 2
        scores[np.linalg.norm(points - points[row], axis=1) <= radius] = 0
    return rows


def _isolated(points: Array, heights: Array) -> list[int]:
    """Rows in order of their distance from any higher point (nearest-better clustering)."""
    best = np.argsort(-heights, kind="stable")[: min(len(points) // 2, _MOST_CLUSTERED)]
    distances = cdist(points[best], points[best])
    distances[np.triu_indices(len(best))] = np.inf
    return best[np.argsort(-distances.min(axis=1, initial=np.inf), kind="stable")].tolist()


def find_peaks(
    landscape: Landscape,
    final: Particles,
    visited: Sequence[Array],
    budget: float,
    rng: np.random.Generator,
) -> list[Peak]:
    """The peaks, known or not, that ``budget`` evaluations find beside the ``final`` particles.

    ``visited`` has each stage's rows of a point and its log-likelihood, the prior's first. Rounds
    of climbs go on while they find any.
    """
    count, dimension = final.points.shape
    most = count * min(_FRESH_A_PARAMETER * dimension, _MOST_FRESH)
    spare = int(np.clip(budget - _RESERVED_STEPS * step_cost(dimension), 1, most))
    prior = landscape.target.prior
    draws = prior.draw(spare, rng)
    # With many parameters, nearly every draw is at some edge of the prior. Midpoints lie inside.
    draws[1::2] = (draws[1::2] + draws[:-1:2]) / 2
    fresh = landscape.evaluate(draws)
    fresh = fresh.take(fresh.log_likelihood > -np.inf)
    seen = np.vstack(visited)
    earlier = Particles(seen[:, :-1], prior.log_density(seen[:, :-1]), seen[:, -1])
    points, heights = landscape.locate(Particles.joined([fresh, earlier, final]))
    from_prior = len(fresh.points) + len(visited[0])
    isolated = _isolated(points[:from_prior], heights[:from_prior])
    # A model may fail far out in the prior's tails, so climbs stay where particles have been.
    box = np.array([points.min(axis=0), points.max(axis=0) + 1e-12])
    fitted = fit_mixture(points[-count:], np.ones(count), rng)
    root = np.linalg.cholesky(fitted.covariances[fitted.weights.argmax()]).T
    peaks: list[Peak] = []
    rows, tried = [int(heights.argmax())], np.zeros(len(points), bool)
    for _ in range(_MOST_ROUNDS):
        known, tried[rows] = len(peaks), True
        guesses = [Peak.of_root(points[row], heights[row], root) for row in rows]
        climbs = [climb(guess, box, peaks) for guess in guesses]
        climb_together(climbs, landscape, peaks, budget - landscape.cost[0])
        peaks = peaks or guesses  # The highest point may lie too near to zero likelihood to climb.
        if len(peaks) == known:
            break
        steps = (budget - landscape.cost[0]) / step_cost(dimension)
        starts = int(np.clip(steps / 8, 1, _MOST_STARTS))
        rows = _unexplained(points, np.where(tried, -np.inf, heights), peaks, starts)
        rows, isolated = rows + isolated[:starts], isolated[starts:]
    return peaks
