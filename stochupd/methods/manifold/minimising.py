"""Minimising J within the prior's bounds, freely or in the normal space of the manifold.

SciPy's least squares wanders along the flat directions of a singular problem, and spends a
Jacobian on the point that it stops at. Here every model run counts, and singular is the rule.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from stochupd.core.arrays import Array
from stochupd.methods.manifold.fit import Fit
from stochupd.methods.manifold.point import square_root

_SHORTEST_STEP = 1e-9
#: A search gives up when a step promises less than this share of the way to its rival.
_HOPELESS = 0.01


@dataclass(frozen=True, eq=False)
class Tether:
    """Adds |``stiffness`` (x − ``anchor``)|² to the sum of squares."""

    anchor: Array
    stiffness: Array

    def pull(self, point: Array) -> Array:
        return self.stiffness @ (point - self.anchor)


class Minimum(NamedTuple):
    position: Array
    residual: Array
    #: R of the last Jacobian's QR decomposition ``(d, d)``, which may be from a step earlier.
    root: Array


def minimise(
    fit: Fit,
    start: Array,
    *,
    radius: float,
    tolerance: float,
    iterations: int,
    tether: Tether | None = None,
    rival: float = np.inf,
) -> Minimum:
    """Where Gauss–Newton steps in a trust region lead.

    ``radius`` bounds the first step, and ``tolerance`` is the change of g that does not matter. A
    search gives up when, at its pace, it will not get down to the sum of squares ``rival``.
    """
    size = len(start)
    tether = tether or Tether(start, np.empty((0, size)))
    point, residual = _working_start(fit, start)
    system: Array = np.zeros((size + 1, size + 1))

    def merit(at: Array, its_residual: Array) -> float:
        return float(fit.squares(its_residual) + np.square(tether.pull(at)).sum())

    for _ in range(iterations if np.isfinite(fit.squares(residual)) else 0):
        jacobian = fit.differences(point, residual)
        if not np.isfinite(jacobian).all():
            break
        rows = [[jacobian, residual[:, None]], [tether.stiffness, tether.pull(point)[:, None]]]
        system = square_root(np.block(rows))
        before, squares = merit(point, residual), float(fit.squares(residual))
        while True:
            step, restrained = _trusted_step(fit, system, point, radius, squares)
            moved = np.clip(point + step, *fit.box)
            promised = before - merit(moved, residual + jacobian @ step)
            if promised < 0.01 * tolerance * _unit(fit, squares) or radius < _SHORTEST_STEP:
                return Minimum(point, residual, system[:size, :size])
            trial = fit.residuals(moved[None])[0]
            gained = before - merit(moved, trial)
            if gained > 0.75 * promised:
                radius = max(radius, 2 * float(np.linalg.norm(step)))
            elif gained < 0.25 * promised:
                radius = float(np.linalg.norm(step)) / 3
            if gained > 0:
                break
        point, residual, squares = moved, trial, float(fit.squares(trial))
        negligible = tolerance * _unit(fit, squares)
        if gained < 0.1 * negligible or promised < _HOPELESS * (squares - rival):
            break
        if not restrained and abs(gained - promised) < negligible:  # It did as promised.
            break
    return Minimum(point, residual, system[:size, :size])


def _unit(fit: Fit, squares: float) -> float:
    """The change in the sum of squares that is 1 in g; more for a fit far above the noise."""
    return 2 * max(fit.variance(squares), squares / fit.count)


def _working_start(fit: Fit, start: Array) -> tuple[Array, Array]:
    """``start``, or a point right beside it, so that one stray failure ends no search."""
    for nudge in (0, 3, -3):
        point = np.clip(start + nudge * fit.increments, *fit.box)
        residual = fit.residuals(point[None])[0]
        if np.isfinite(residual).all():
            break
    return point, residual


def _trusted_step(
    fit: Fit, system: Array, point: Array, radius: float, squares: float
) -> tuple[Array, bool]:
    """The least damped step within ``radius`` and the bounds, and whether the radius held it."""
    lower, upper = (bound - point for bound in fit.box)
    target = np.concatenate([-system[:, -1], np.zeros(len(point))])
    # The least damping keeps the point still along directions that the data say nothing about.
    damping = least = 0.2 * np.sqrt(_unit(fit, squares) / fit.count)
    while True:
        matrix = np.vstack([system[:, :-1], damping * np.eye(len(point))])
        step = np.linalg.lstsq(matrix, target)[0]
        if np.any((step < lower) | (step > upper)):
            size = np.linalg.norm(target)
            step = lsq_linear(matrix / size, target / size, (lower, upper), "bvls", 1e-14).x
        if (length := np.linalg.norm(step)) <= radius:
            return step, damping > least
        damping *= max(2.0, np.sqrt(length / radius))
