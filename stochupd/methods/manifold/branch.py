"""A connected part of the manifold: its points, their parents and their neighbours (§3.1, §3.2)."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from stochupd.core.arrays import Array, Indices
from stochupd.methods.manifold.fit import MeasureOfFit
from stochupd.methods.manifold.point import Point

#: A point within this many steps of where a neighbour should be is that neighbour.
NEIGHBOURLY = 0.7
#: How far a point's cell can extend along each tangent, in steps.
CELL_RADIUS = 1.0
#: How steeply the manifold may bend away from a tangent space within a cell.
_BEND = 0.3
#: Optima that are closer than this many deviations are one.
_SAME_OPTIMUM = 2.0


def slot_moves(tangents: Array, steps: Array) -> Array:
    """``(2k, d)``: a step back and a step forward along each tangent in turn (Eq. 11)."""
    return np.repeat((tangents * steps).T, 2, axis=0) * np.tile([-1, 1], len(steps))[:, None]


def steps_apart(offsets: Array, tangents: Array, steps: Array) -> Array:
    """The lengths of ``offsets`` ``(..., d)`` in steps. The longest step counts across."""
    along = offsets @ tangents
    across = np.square(offsets - along @ tangents.T).sum(axis=-1)
    return np.sqrt(np.square(along / steps).sum(axis=-1) + across / steps.max() ** 2)


@dataclass(frozen=True, eq=False)
class Branch:
    """Points in the order of their making. The first is an optimum, and its parent is −1."""

    #: Δr along each tangent, in prior deviations.
    steps: Array
    points: list[Point] = field(default_factory=list)
    parents: list[int] = field(default_factory=list)
    #: Which of its parent's slots each point was made for.
    slots: list[int] = field(default_factory=list)
    #: ln(J^−N_J π) of each point.
    log_densities: list[float] = field(default_factory=list)
    #: Whether each point was above the threshold, and so could have children.
    interior: list[bool] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return len(self.steps)

    @property
    def positions(self) -> Array:
        return np.array([point.position for point in self.points])

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.positions)

    def near(self, position: Array, steps: float) -> Indices:
        """The points of a finished branch within ``steps`` of its longest step."""
        radius = steps * self.steps.max()
        return np.array(self._tree.query_ball_point(position, radius, return_sorted=True), int)

    def covers(self, fit: MeasureOfFit, position: Array) -> bool:
        """Whether ``position`` lies in the cell of one of the points, and within its thickness."""
        radius = CELL_RADIUS * np.sqrt(self.dimension) + 1
        for index in self.near(position, radius) if self.dimension else [0]:
            point = self.points[index]
            offset = position - point.position
            along = offset @ point.tangents
            if not point.works or np.any(np.abs(along) > CELL_RADIUS * self.steps):
                continue
            across = offset @ point.normals
            # Curvature explains a part of the offset, first of all in the thinnest directions.
            slack = _BEND * np.linalg.norm(along)
            excess = np.maximum(np.abs(across) - slack, 0.0)
            if np.square(excess) @ point.eigenvalues(fit)[self.dimension :] < _SAME_OPTIMUM**2:
                return True
        return False

    def neighbours(self) -> Indices:
        """The sets C: for each point, its neighbour in each slot, or −1. Links are mutual.

        Parents and children are linked first. The paper's rules for the other links hold on a flat
        manifold only, so these are found by position, which gives the same there.
        """
        links = np.full((len(self.points), 2 * self.dimension), -1)
        for child, (parent, slot) in enumerate(zip(self.parents, self.slots, strict=True)):
            if parent >= 0 and links[parent, slot] < 0:
                links[parent, slot], links[child, slot ^ 1] = child, parent
        positions = self.positions
        for index, point in enumerate(self.points):
            moves = slot_moves(point.tangents, self.steps)
            for slot in np.flatnonzero(links[index] < 0).tolist():
                target = point.position + moves[slot]
                near = self.near(target, NEIGHBOURLY)
                distances = steps_apart(positions[near] - target, point.tangents, self.steps)
                if not np.any(distances < NEIGHBOURLY):
                    continue
                other = near[distances.argmin()]
                # Around a closed surface the tangents come back turned, so the slot is looked for.
                back = (point.position - positions[other]) @ self.points[other].tangents
                facing = np.argmax(np.outer(back / self.steps, [-1, 1]))
                if links[other, facing] < 0 and other not in links[index]:
                    links[index, slot], links[other, facing] = other, index
        return links

    def shares(self, fit: MeasureOfFit) -> Array:
        """Eq. 8 with equal spacing: enough to tell which points matter."""
        thickness = [point.log_thickness(fit) for point in self.points]
        log_weights = np.add(self.log_densities, thickness)
        weights = np.exp(log_weights - log_weights.max())
        return weights / weights.sum()

    def roughness(self, fit: MeasureOfFit) -> Array:
        """``(k, 2)``: how well parents foresaw their children along each tangent.

        The first figure is the angle that the tangent space turned by, in radians, and the second
        the relative error of the likelihood. Both are averages over the probability.
        """
        shares = self.shares(fit)
        totals, weights = np.zeros((self.dimension, 2)), np.full((self.dimension, 1), 1e-300)
        for index, child in enumerate(self.points[1:], 1):
            parent, tangent = self.points[self.parents[index]], self.slots[index] // 2
            cosine = np.linalg.svd(child.tangents.T @ parent.tangents, compute_uv=False)[-1]
            along = parent.tangents @ ((child.position - parent.position) @ parent.tangents)
            foreseen = max(float(parent.squares_near(along)), fit.floor)
            misfits = fit.misfit(np.array([parent.squares, foreseen, child.squares]))
            _, expected, found = np.exp(misfits.min() - misfits)
            weight = max(shares[index], shares[self.parents[index]])
            totals[tangent] += weight * np.array([np.arccos(min(cosine, 1)), abs(expected - found)])
            weights[tangent] += weight
        return totals / weights
