"""The tangential-projection algorithm (§3.4), a frontier at a time.

The paper expands one point after the other. Which children a generation will have can be told
before any is minimised, so all of them are minimised at once, and numbered as in the paper.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stochupd.core.arrays import Array, Arrays, stacked, unstacked
from stochupd.inference.least_squares.levenberg_marquardt import TikhonovTerm, minimise
from stochupd.methods.manifold.branch import NEIGHBOURLY, Branch, slot_moves, steps_apart
from stochupd.methods.manifold.fit import MeasureOfFit
from stochupd.methods.manifold.point import Point
from stochupd.runtime.context import Context

#: A Tikhonov term keeps a child in its normal space: one step along the manifold costs this many
#: deviations of g. It is that soft so that a child beyond a bound slides back to the bound.
_HOLD = 10.0
#: A child that ends within this many steps of another point is dropped.
_CROWDED = 0.35
#: Children that gain less log density than this on their parent are not climbing.
_CLIMB = 1e-3


class TooManyPoints(Exception):
    """A branch has outgrown the number of points that it was allowed."""


class _Start(NamedTuple):
    """An element of the set B (Eq. 11)."""

    parent: int
    slot: int
    position: Array
    tangents: Array
    steps: Array


@dataclass(frozen=True, eq=False)
class _Projection:
    fit: MeasureOfFit

    def __call__(self, start: _Start) -> Arrays:
        held = TikhonovTerm(start.position, _HOLD * (start.tangents / start.steps).T)
        longest = float(start.steps.max())
        found = minimise(
            self.fit, start.position, radius=longest, tolerance=0.1, iterations=12, tikhonov=held
        )
        position, residual = found.point, found.residual
        moved = position - start.position
        if np.linalg.norm(moved - start.tangents @ (moved @ start.tangents)) > 2 * longest:
            # The valley ended, and the minimiser fell into another, which has its own branch.
            point = Point.failed(np.clip(start.position, *self.fit.box))
        else:
            point = Point.at(self.fit, position, residual)
        return point.oriented_like(start.tangents).to_arrays()


class BranchTracer:
    """Grows branches out to where the density is ``threshold`` times the highest."""

    def __init__(self, context: Context, fit: MeasureOfFit, threshold: float) -> None:
        self._context, self._fit = context, fit
        self._cut = -np.log(threshold)
        self._projection = _Projection(fit)

    def trace(
        self, name: str, first: Point, steps: Array, others: Sequence[Branch], room: int
    ) -> Branch:
        """The branch through ``first``, of at most ``room`` points, clear of the ``others``."""
        branch = Branch(steps)
        highest = max((max(other.log_densities) for other in others), default=-np.inf)
        newest, origins = [first], [(-1, -1)]
        frontier = 0
        while newest:
            highest = self._adopt(branch, newest, origins, highest)
            starts = self._starts(branch, len(newest))
            if len(branch.points) + len(starts) > room:
                raise TooManyPoints
            if not starts:
                break
            frontier += 1
            self._context.report(f"tracing branch {len(others) + 1}", stage=frontier)
            saved = self._context.step(
                f"{name}: frontier {frontier}", partial(self._project, starts)
            )
            found = list(map(Point.from_arrays, unstacked(saved)))
            places = np.array([child.position for child in found])
            kept = [
                index
                for index in _apart(branch, places, [child.tangents for child in found], _CROWDED)
                if not any(other.covers(self._fit, places[index]) for other in others)
            ]
            newest = [found[index] for index in kept]
            origins = [(starts[index].parent, starts[index].slot) for index in kept]
        return branch

    def _project(self, starts: list[_Start]) -> Arrays:
        return stacked(self._context.map(self._projection, starts, "project"))

    def _adopt(
        self, branch: Branch, points: list[Point], origins: list[tuple[int, int]], highest: float
    ) -> float:
        """Add ``points`` to the branch, and return the highest log density so far."""
        priors = self._fit.space.capped_log_prior(np.array([point.position for point in points]))
        densities = priors - self._fit.misfit(np.array([point.squares for point in points]))
        highest = max(highest, densities.max())
        for point, (parent, slot), density in zip(points, origins, densities, strict=True):
            # A branch that was entered in the prior's tail is followed uphill to its probable part.
            climbing = parent < 0 or density > branch.log_densities[parent] + _CLIMB
            branch.points.append(point)
            branch.parents.append(parent)
            branch.slots.append(slot)
            branch.log_densities.append(float(density))
            branch.interior.append(bool(climbing or density > highest - self._cut))
        return highest

    def _starts(self, branch: Branch, newest: int) -> list[_Start]:
        """The empty slots of the ``newest`` points that are interior (§3.2.2).

        A slot is taken when any point lies there, related or not, which closes a closed manifold.
        """
        starts = [
            _Start(index, slot, point.position + move, point.tangents, branch.steps)
            for index, point in enumerate(branch.points[-newest:], len(branch.points) - newest)
            if branch.interior[index]
            for slot, move in enumerate(slot_moves(point.tangents, branch.steps))
        ]
        if not starts:
            return []
        places = np.clip([start.position for start in starts], *self._fit.box)
        free = _apart(branch, places, [start.tangents for start in starts], NEIGHBOURLY)
        return [starts[index] for index in free]


def _apart(branch: Branch, places: Array, tangents: list[Array], steps: float) -> list[int]:
    """The ``places`` that are ``steps`` from the branch's points and from earlier such ones."""
    known = len(branch.points)
    everything = np.vstack([branch.positions, places])
    taken = np.arange(len(everything)) < known
    nearby = KDTree(everything).query_ball_point(places, steps * branch.steps.max())
    for index, (place, near) in enumerate(zip(places, nearby, strict=True)):
        offsets = everything[near][taken[near]] - place
        taken[known + index] = np.all(steps_apart(offsets, tangents[index], branch.steps) >= steps)
    return np.flatnonzero(taken[known:]).tolist()
