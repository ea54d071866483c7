"""Levenberg–Marquardt steps in a trust region and within bounds.

SciPy's least squares wanders along the flat directions of a singular problem, and spends a
Jacobian on the point that it stops at. Here every model run counts, and singular is the rule.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from stochupd.core.arrays import Array
from stochupd.inference.least_squares.objective import Objective

_SHORTEST_STEP = 1e-9
#: A search gives up when a step promises less than this share of the way to its rival.
_HOPELESS = 0.01
#: The least damping, where the columns of the Jacobian are scaled to unit length.
_LEAST_DAMPING = 1e-6


@dataclass(frozen=True, eq=False)
class TikhonovTerm:
    """Adds ½ |``matrix`` (x − ``anchor``)|² to g."""

    anchor: Array
    matrix: Array

    def residual(self, point: Array) -> Array:
        return self.matrix @ (point - self.anchor)


class Minimum(NamedTuple):
    point: Array
    #: g, which is infinite where the model fails.
    value: float
    converged: bool
    residual: Array = np.empty(0)
    #: R of the last weighted Jacobian's QR decomposition ``(d, d)``, which may be a step old.
    root: Array = np.empty(0)


def triangular_root(matrix: Array) -> Array:
    """The square, upper triangular R with RᵀR = ``matrix``ᵀ ``matrix``, also for few rows."""
    size = matrix.shape[1]
    return np.asarray(np.linalg.qr(np.vstack([matrix, np.zeros((size, size))]), mode="r"))


def minimise(
    objective: Objective,
    start: Array,
    *,
    tolerance: float,
    iterations: int,
    radius: float | None = None,
    central: bool = False,
    tikhonov: TikhonovTerm | None = None,
    rival: Array | float = np.inf,
) -> Minimum:
    """The minimum of g that is nearest to ``start``. ``tolerance`` is a negligible change of g.

    ``radius`` bounds the first step, for coordinates that share a scale. Without it, each is scaled
    by its column of the Jacobian (Moré 1978). Differences are one-sided unless ``central``. The
    search gives up when, at its pace, it will not get down to the sums of squares ``rival``.
    """
    size, equal_scales = len(start), radius is not None
    radius, tikhonov = radius or np.inf, tikhonov or TikhonovTerm(start, np.empty((0, size)))
    point, residual = _working_start(objective, start)
    sums = objective.sums(residual)
    system: Array = np.zeros((size + 1, size + 1))

    def minimum(converged: bool) -> Minimum:
        value = float(objective.value(sums))
        return Minimum(point, value, converged, residual, system[:size, :size])

    def fall(to: Array, its_sums: Array, variances: Array) -> float:
        """Twice the fall of g from ``point``, with the deviations held at √``variances``."""
        held = np.square(tikhonov.residual(point)) - np.square(tikhonov.residual(to))
        return float(np.sum((sums - its_sums) / variances) + held.sum())

    for _ in range(iterations if np.isfinite(sums).all() else 0):
        jacobian = (objective.jacobian if central else objective.differences)(point, residual)
        if not np.isfinite(jacobian).all():
            break
        variances, unit = objective.variances(sums), _unit(objective, sums)
        rows = np.column_stack([jacobian, residual]) * objective.weights(sums)[:, None]
        held = np.column_stack([tikhonov.matrix, tikhonov.residual(point)])
        system = triangular_root(np.vstack([rows, held]))
        # The least damping keeps the point still along directions that the data say nothing about.
        scales, least = np.ones(size), 0.2 * np.sqrt(unit / objective.counts.sum())
        if not equal_scales:
            scales, least = np.linalg.norm(system[:, :-1], axis=0), _LEAST_DAMPING
            scales[scales == 0] = 1.0
        while True:
            moved, restrained = _trusted_step(system, scales, least, point, objective.box, radius)
            length = float(np.linalg.norm((moved - point) * scales))
            foreseen = objective.sums(residual + jacobian @ (moved - point))
            promised = fall(moved, foreseen, variances)
            if promised < 0.01 * tolerance * unit or radius < _SHORTEST_STEP:
                return minimum(converged=True)
            trial = objective.residuals(moved[None])[0]
            reached = objective.sums(trial)
            gained = fall(moved, reached, variances)
            if gained > 0.75 * promised:
                radius = max(radius, 2 * length)
            elif gained < 0.25 * promised:
                radius = length / 3
            if gained > 0:
                break
        variances, negligible = objective.variances(reached), tolerance * _unit(objective, reached)
        gained, promised = fall(moved, reached, variances), fall(moved, foreseen, variances)
        point, residual, sums = moved, trial, reached
        # With one deviation the weights stay in proportion, so a step as promised was the last.
        as_promised = len(sums) == 1 and not restrained and abs(gained - promised) < negligible
        if as_promised or gained < 0.1 * negligible:
            return minimum(converged=True)
        if promised < _HOPELESS * np.sum((sums - rival) / variances):
            break
    return minimum(converged=False)


def _unit(objective: Objective, sums: Array) -> float:
    """The change in χ² that is 1 in g; more for a fit far above the known noise."""
    return 2 * max(1.0, float(np.sum(sums / objective.variances(sums)) / objective.counts.sum()))


def _working_start(objective: Objective, start: Array) -> tuple[Array, Array]:
    """``start``, or a point right beside it, so that one stray failure ends no search."""
    for nudge in (0, 3, -3):
        point = np.clip(start + nudge * objective.increments(start), *objective.box)
        residual = objective.residuals(point[None])[0]
        if np.isfinite(residual).all():
            break
    return point, residual


def _trusted_step(
    system: Array, scales: Array, least: float, point: Array, box: Array, radius: float
) -> tuple[Array, bool]:
    """Where the least damped step within ``radius`` and ``box`` ends, and if the radius held it."""
    lower, upper = (box - point) * scales
    target, damping = np.concatenate([-system[:, -1], np.zeros(len(point))]), least
    while True:
        matrix = np.vstack([system[:, :-1] / scales, damping * np.eye(len(point))])
        step = np.linalg.lstsq(matrix, target)[0]
        if np.any((step < lower) | (step > upper)):
            size = np.linalg.norm(target)
            step = lsq_linear(matrix / size, target / size, (lower, upper), "bvls", 1e-14).x
        if (length := np.linalg.norm(step)) <= radius:
            # A step to a bound ends exactly on it, whatever the rounding.
            moved = np.select([step <= lower, step >= upper], box, point + step / scales)
            return np.clip(moved, *box), damping > least
        damping *= max(2.0, np.sqrt(length / radius))
