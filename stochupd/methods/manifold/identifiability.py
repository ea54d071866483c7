"""The Hessian of g at an optimum, and identifiability of order R (Eq. 6)."""

from dataclasses import dataclass, replace

import numpy as np

from stochupd.core.arrays import Array, Arrays
from stochupd.inference.least_squares.levenberg_marquardt import minimise
from stochupd.methods.manifold.fit import MeasureOfFit
from stochupd.methods.manifold.point import Point

#: The default R lies between these: a deviation of a tenth and of about 2 % of the prior's.
ORDERS = (100.0, 2000.0)
#: In between, a direction is open if it is this much softer than the stiffest one.
_SOFTER = 1000.0


@dataclass(frozen=True, eq=False)
class Optimum:
    point: Point
    #: A_N, with the second derivatives of the model that ``point.root`` leaves out.
    hessian: Array

    @property
    def eigenvalues(self) -> Array:
        return np.linalg.eigvalsh(self.hessian)

    def default_order(self) -> float:
        return float(np.clip(self.eigenvalues[-1] / _SOFTER, *ORDERS))

    def dimension(self, fit: MeasureOfFit, order: float) -> int:
        """How many eigenvalues are at most R.

        Those of the Gauss–Newton part are counted too. They are the more precise where the true
        value is zero, and they reveal a parameter that acts only in the second order.
        """
        spectra = (self.eigenvalues, self.point.eigenvalues(fit))
        return max(int(np.sum(eigenvalues <= order)) for eigenvalues in spectra)

    def first_point(self, fit: MeasureOfFit, dimension: int) -> Point:
        """a¹. An isolated optimum takes the whole Hessian, as in Eq. 4."""
        if dimension > 0:
            return self.point.with_dimension(dimension)
        eigenvalues, axes = np.linalg.eigh(self.hessian * fit.variance(self.point.squares))
        return replace(self.point, root=(axes * np.sqrt(eigenvalues)).T)


def examine(fit: MeasureOfFit, start: Array) -> Arrays:
    """The arrays of the ``Point`` at the optimum next to ``start``, and its ``hessian``."""
    found = minimise(fit, start, radius=0.1, tolerance=1e-3, iterations=20)
    position, residual = found.point, found.residual
    jacobian = fit.jacobian(position, residual)
    if not np.isfinite(jacobian).all():
        failed = Point.failed(position)
        return {**failed.to_arrays(), "hessian": failed.root}
    point = Point.with_jacobian(fit, position, residual, jacobian)
    # At the exact optimum, no part of the residual can be removed by a step in a stiff direction.
    # What the minimiser left of it would make a thin curved manifold look stiff along itself.
    stiff = jacobian @ point.axes[:, point.eigenvalues(fit) > ORDERS[0]]
    remainder = residual - stiff @ np.linalg.lstsq(stiff, residual)[0]
    hessian = point.root.T @ point.root + fit.curvature(
        position, remainder, fit.increments(position)
    )
    return {**point.to_arrays(), "hessian": hessian / fit.variance(point.squares)}
