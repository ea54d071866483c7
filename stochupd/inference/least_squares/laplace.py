"""The Laplace approximation: a Gaussian at a minimum of g, from the Hessian there."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from stochupd.core.arrays import Array, Mask
from stochupd.inference.least_squares.objective import Objective

# A direction with less than this share of the parameters' separate curvatures is flat.
_FLAT = 1e-10


@dataclass(frozen=True, eq=False)
class Laplace:
    """The gradient ``(d,)`` of g, its Hessian ``(d, d)``, and the Gauss–Newton part of that."""

    gradient: Array
    hessian: Array
    gauss_newton: Array

    @classmethod
    def at(cls, objective: Objective, point: Array, steps: Array) -> Self:
        """``steps`` ``(d,)`` are those of the second differences."""
        residual = objective.residuals(point[None])[0]
        weights = objective.weights(objective.sums(residual))
        jacobian, direction = objective.jacobian(point, residual), residual * np.square(weights)
        weighted = jacobian * weights[:, None]
        gradients = objective.by_group(jacobian.T * direction)
        # A deviation that is integrated out grows with the errors, which flattens g.
        flattening = gradients * (2 * objective.errors.integrated / objective.freedom) @ gradients.T
        gauss_newton = weighted.T @ weighted
        hessian = gauss_newton - flattening + objective.curvature(point, direction, steps)
        return cls(gradients.sum(axis=1), hessian, gauss_newton)

    def covariance(self, size: int) -> tuple[Array, Mask]:
        """That of the first ``size`` unknowns, the others integrated out, and which are open.

        It is NaN if the data leave any open.
        """
        scales = _diagonal_scales(self.gauss_newton)[:size]
        # Along a line of equally good fits the full Hessian is zero only at the exact minimum,
        # whereas its Gauss–Newton part is singular all along it. So that is tested too.
        for matrix in (self.gauss_newton, self.hessian):
            scaled = marginal_precision(matrix, size) / np.outer(scales, scales)
            curvatures, directions = np.linalg.eigh(scaled)
            if curvatures[0] < _FLAT:
                involved = np.abs(directions[:, curvatures < _FLAT]).max(axis=1) > 0.1
                return np.full((size, size), np.nan), involved
        covariance = (directions / curvatures) @ directions.T / np.outer(scales, scales)
        return covariance, np.zeros(size, bool)


def marginal_precision(hessian: Array, size: int) -> Array:
    """The Schur complement for the first ``size`` unknowns. Open ones among the rest do no harm."""
    across, precision = hessian[:size, size:], hessian[:size, :size]
    if across.size:
        precision = precision - across @ pseudo_inverse(hessian[size:, size:]) @ across.T
    return (precision + precision.T) / 2


def pseudo_inverse(matrix: Array) -> Array:
    """The inverse in the directions that the data determine, whatever the unknowns' units."""
    scales = _diagonal_scales(matrix)
    square = np.outer(scales, scales)
    return np.linalg.pinv(matrix / square, rcond=1e-12, hermitian=True) / square


def _diagonal_scales(matrix: Array) -> Array:
    """What scales a symmetric matrix to a unit diagonal."""
    scales = np.sqrt(np.abs(np.diag(matrix)))
    return np.where(scales == 0, 1.0, scales)
