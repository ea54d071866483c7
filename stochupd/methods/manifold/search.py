"""The global search for optima, which stands in for the paper's search for equivalent models.

Local searches start from the promising points of a sample of the prior. With vibration data few
of them reach the best fit, because each mode has to be matched within its bandwidth. So others
start at the ends of walks, which leave a known optimum along a valley, keep what is matched
already, and stop once they are over a ridge.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from stochupd.core.arrays import Array, Arrays, stacked, stream
from stochupd.core.errors import RunError
from stochupd.inference.least_squares.levenberg_marquardt import TikhonovTerm, minimise
from stochupd.methods.manifold.fit import MeasureOfFit
from stochupd.methods.manifold.point import Point
from stochupd.runtime.context import Context

#: Errors this small a share of the observations are a perfect fit.
_PERFECT = 1e-6
#: The noise that is assumed then, as a share of the same.
PERFECT_NOISE = 1e-4
_SCREENED_PER_START = 16
_RIVALS = 6
#: Walks leave from optima that are at least this far apart, in prior deviations.
_DISTINCT = 0.1
#: The strides of a walk, which together cross a uniform prior.
_STRIDES = 0.06 * 1.3 ** np.arange(11)
_WALKED_DIRECTIONS = 8


@dataclass(frozen=True, eq=False)
class _Descent:
    fit: MeasureOfFit

    def __call__(self, item: tuple[Array, float]) -> Arrays:
        start, rival = item
        found = minimise(self.fit, start, radius=0.3, tolerance=0.02, iterations=40, rival=rival)
        squares = self.fit.squares(found.residual)
        return {"position": found.point, "squares": squares, "root": found.root}


@dataclass(frozen=True, eq=False)
class _Walk:
    fit: MeasureOfFit
    #: What a stride off course costs: the χ² of a poor fit, at the noise of the best one.
    penalty: float

    def __call__(self, item: tuple[Array, Array]) -> Array:
        """The first point beyond a ridge, or NaN. The last row of ``axes`` is the heading.

        The walk keeps its place along the other rows, and the best fit across all of them.
        """
        position, axes = item
        fit, heading, before = self.fit, axes[-1], 0.0
        for stride in _STRIDES:
            target = position + stride * heading
            held = TikhonovTerm(
                target, np.vstack([axes[:-1], heading]) * self.penalty**0.5 / stride
            )
            found = minimise(fit, target, radius=stride, tolerance=1, iterations=2, tikhonov=held)
            squares, moved = float(fit.squares(found.residual)), found.point - position
            if squares < before - 2 * fit.variance(squares):
                return found.point
            if not np.isfinite(squares) or moved @ heading < stride / 4:
                break
            position, heading, before = found.point, moved / np.linalg.norm(moved), squares
        return np.full(len(position), np.nan)


class Search:
    """Rounds of ``starts`` local searches. ``fit`` is adapted to what they meet."""

    def __init__(self, context: Context, fit: MeasureOfFit, starts: int) -> None:
        size = fit.space.size
        self.fit = fit
        self.rounds = 0
        self.positions = np.empty((0, size))
        self.squares = np.empty(0)
        #: Whether J = 0 was reached, so that ``fit`` has a nominal noise.
        self.perfect = False
        self._context, self._starts = context, starts
        self._roots = np.empty((0, size, size))
        self._size = 0.0
        self._walked: list[Array] = []
        self._descent = _Descent(fit)

    @property
    def best_misfit(self) -> float:
        return float(self.fit.misfit(self.squares.min()))

    def extend(self, known: Sequence[Point]) -> None:
        """Add a round's optima. Walks leave first of all from the ``known`` ones."""
        context, name = self._context, f"search {self.rounds}"
        context.report("searching for optima", stage=self.rounds + 1)
        trials, squares = self._screen(name)
        if self.rounds == 0:
            self._calibrate(trials, squares)
            items = [(start, np.inf) for start in _promising(trials, squares, self._starts)]
        else:
            starts = [*_promising(trials, squares, self._starts // 2), *self._walk(name, known)]
            items = [(start, float(self.squares.min())) for start in starts]
        self.rounds += 1
        if not items:
            return
        found = context.step(
            f"{name}: descend", lambda: stacked(context.map(self._descent, items, "descend"))
        )
        self.positions = np.vstack([self.positions, found["position"]])
        self.squares = np.append(self.squares, found["squares"])
        self._roots = np.vstack([self._roots, found["root"]])
        if not self.fit.noise_is_known and self.squares.min() < _PERFECT**2 * self._size:
            deviation = PERFECT_NOISE * math.sqrt(self._size / self.fit.count)
            self.fit, self.perfect = self.fit.with_deviation(deviation), True
            self._descent = _Descent(self.fit)

    def good_optima(self, margin: float) -> Array:
        """Those within ``margin`` of the best log likelihood or log posterior, the best first."""
        likelihood = -self.fit.misfit(self.squares)
        posterior = likelihood + self.fit.space.capped_log_prior(self.positions)
        good = (likelihood > likelihood.max() - margin) | (posterior > posterior.max() - margin)
        return self.positions[good][np.argsort(-posterior[good], kind="stable")]

    def _screen(self, name: str) -> tuple[Array, Array]:
        """A sample of the prior, less the points where the model fails, and its sums of squares."""
        context, fit = self._context, self.fit
        trials = fit.space.spread(_SCREENED_PER_START * self._starts, stream(context.seed, name))
        squares = context.step(
            f"{name}: screen",
            lambda: {"squares": context.map_rows(fit, trials, fit.model.block, "screen")},
        )["squares"]
        return trials[np.isfinite(squares)], squares[np.isfinite(squares)]

    def _walk(self, name: str, known: Sequence[Point]) -> Array:
        """Walk both ways along each eigenvector of an optimum that no walk has left from yet."""
        order = np.argsort(self.squares, kind="stable")
        candidates = [(point.position, point.root) for point in known]
        candidates += zip(self.positions[order], self._roots[order], strict=True)
        unused = (
            (position, root)
            for position, root in candidates
            if all(np.linalg.norm(position - other) > _DISTINCT for other in self._walked)
        )
        origin, root = next(unused, (None, None))
        if origin is None or root is None:
            return self.positions[:0]
        self._walked.append(origin)
        axes = np.linalg.svd(root)[2][::-1][:_WALKED_DIRECTIONS]
        items = [(origin, sign * axes[: last + 1]) for last in range(len(axes)) for sign in (1, -1)]
        walk = _Walk(self.fit, self._size / self.fit.variance(self.squares.min()))
        ends = self._context.step(
            f"{name}: walk", lambda: {"ends": np.array(self._context.map(walk, items, "walk"))}
        )["ends"]
        return ends[np.isfinite(ends[:, 0])]

    def _calibrate(self, trials: Array, squares: Array) -> None:
        """Find out how large errors can be, and how finely the model can be differentiated."""
        if len(trials) == 0:
            failures = self._context.runs_so_far.failures
            raise RunError(
                "the model gave no output anywhere in the prior. Check the parameters' ranges."
                + (f" The first failure: {failures[0]}" if failures else "")
            )
        sizes = (float(self.fit.observed_sums[0]), float(np.median(squares)))
        self._size = min((size for size in sizes if size > 0), default=1.0)

        def increments() -> Arrays:
            best = list(trials[np.argsort(squares, kind="stable")[:3]])
            found = self._context.map(self.fit.smooth_increments, best, "differentiate")
            return {"increments": np.sort(found, axis=0)[len(found) // 2]}

        chosen = self._context.step("search: increments", increments)["increments"]
        self.fit = self.fit.calibrated((0.1 * _PERFECT) ** 2 * self._size, chosen)
        self._descent = _Descent(self.fit)


def _promising(trials: Array, squares: Array, count: int) -> Array:
    """The trials that the fewest of their nearest rivals beat, so that each valley gets some."""
    if len(trials) == 0:
        return trials
    rivals = KDTree(trials).query(trials, range(1, min(_RIVALS + 1, len(trials)) + 1))[1]
    beaten = np.sum(squares[rivals] < squares[:, None], axis=1)
    return trials[np.lexsort((squares, beaten))[:count]]
