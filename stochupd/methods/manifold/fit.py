"""The measure of fit J (Eq. 2), the misfit g = N_J ln J (Eq. 1), and the model's derivatives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stochupd.core.arrays import Array
from stochupd.methods.manifold.space import Space
from stochupd.models.simulator import Simulator

#: Finite-difference increments, in prior deviations. Rounded outputs need the larger ones.
INCREMENTS = (1e-5, 1e-4, 1e-3, 1e-2, 3e-2)
#: The multiples of an increment that are tried, one after the other, while the runs fail.
_RETRIES = (1, -1, 2, -2)
#: Forward and backward differences that disagree by less than this share are good.
_SMOOTH = 0.01


@dataclass(frozen=True, eq=False)
class Fit:
    """How well the model reproduces ``observed`` ``(sample, channel[, time])``.

    All else works with the sum of squares, N N_o J, and with points in the ``space``.
    """

    model: Simulator
    space: Space
    observed: Array
    #: What each channel's errors are divided by.
    scales: Array
    #: The variance of the divided errors where it is known. Otherwise it is J itself.
    known_variance: float | None = None
    #: Added to every sum of squares, so that a perfect fit has a logarithm.
    floor: float = 0.0
    increments: Array | float = INCREMENTS[0]

    @property
    def count(self) -> int:
        """N N_o, the number of observed values."""
        return self.observed.size

    @property
    def exponent(self) -> float:
        """N_J. A single value is treated like two, so that it still has a best fit."""
        return max(self.count - 1, 1) / 2

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The prior's bounds, less the room that finite differences need."""
        margin = 2.5 * self.increments
        return self.space.lower + margin, self.space.upper - margin

    @cached_property
    def _divisors(self) -> Array:
        return self.scales[:, None] if self.observed.ndim == 3 else self.scales

    @cached_property
    def _mean(self) -> Array:
        return self.observed.mean(axis=0)

    @cached_property
    def _scatter(self) -> float:
        return float(np.square((self.observed - self._mean) / self._divisors).sum())

    @property
    def observed_squares(self) -> float:
        return float(np.square(self.observed / self._divisors).sum())

    def residuals(self, points: Array) -> Array:
        """``(n, value)``, with repeated tests reduced to their mean. A failed run gives NaN."""
        rows = self.space.parameters(points)
        errors = (self.model.in_blocks(rows) - self._mean) / self._divisors
        return errors.reshape(len(rows), -1) * np.sqrt(len(self.observed))

    def squares(self, residuals: Array) -> Array:
        """The sum of squares along the last axis: infinite for a failed run."""
        with np.errstate(over="ignore"):
            total = np.square(residuals).sum(axis=-1) + self._scatter + self.floor
        return np.where(np.isnan(total), np.inf, total)

    def __call__(self, points: Array) -> Array:
        """The sums of squares ``(n,)`` of ``points`` ``(n, d)``."""
        return self.squares(self.residuals(points))

    def misfit(self, squares: Array | float) -> Array:
        """g: the negative logarithm of the likelihood, but for a constant."""
        if self.known_variance is not None:
            return np.asarray(squares) / (2 * self.known_variance)
        return self.exponent * np.log(np.asarray(squares) / self.count)

    def variance(self, squares: float) -> float:
        """The variance σ² for which g changes by the change in ``squares`` over 2σ²."""
        return self.known_variance or squares / (2 * self.exponent)

    def differences(self, point: Array, residual: Array, sign: int = 1) -> Array:
        """The residual's one-sided derivatives ``(value, d)``: NaN where every try failed."""
        increments = np.broadcast_to(sign * self.increments, point.shape)
        slopes = np.full((len(point), len(residual)), np.nan)
        for multiple in _RETRIES:
            missing = np.isnan(slopes[:, 0])
            if missing.any():
                moved = self.residuals(point + multiple * np.diag(increments)[missing])
                slopes[missing] = (moved - residual) / (multiple * increments[missing, None])
        return slopes.T

    def jacobian(self, point: Array, residual: Array) -> Array:
        """Central differences. One-sided ones would tilt the tangents of a thin manifold."""
        return (self.differences(point, residual) + self.differences(point, residual, -1)) / 2

    def bending(self, point: Array, direction: Array) -> Array:
        """``direction`` times the residual's second derivatives, ``(d, d)``; 0 where runs fail."""
        increments = np.broadcast_to(self.increments, point.shape)
        moves = np.diag(increments)
        centre = self.residuals(point[None])
        once = (self.residuals(point + moves) - centre) @ direction
        second = np.zeros_like(moves)
        for row, move in enumerate(moves):
            twice = (self.residuals(point + move + moves[row:]) - centre) @ direction
            second[row, row:] = second[row:, row] = twice - once[row] - once[row:]
        return np.nan_to_num(second / np.outer(increments, increments))

    def smooth_increments(self, point: Array) -> Array:
        """For each parameter, the increment at which the outputs look smoothest near ``point``."""
        point = np.clip(point, self.space.lower + 0.1, self.space.upper - 0.1)
        centre = self.residuals(point[None])
        chosen = np.full(len(point), INCREMENTS[0])
        least = np.full(len(point), np.inf)
        for increment in INCREMENTS:
            rough = np.flatnonzero(least > _SMOOTH)
            if len(rough) == 0:
                break
            moves = increment * np.eye(len(point))[rough]
            ahead, behind = self.residuals(point + moves), self.residuals(point - moves)
            rise = np.linalg.norm(ahead - behind, axis=1)
            # Rounding can make a few steps of the last digit look like a straight line.
            uneven = self.residuals(point + 0.61 * moves) - centre - 0.305 * (ahead - behind)
            bend = np.linalg.norm(ahead + behind - 2 * centre, axis=1)
            with np.errstate(divide="ignore", invalid="ignore"):
                roughness = (bend + np.linalg.norm(uneven, axis=1)) / rise
            better = roughness < least[rough]
            chosen[rough[better]], least[rough[better]] = increment, roughness[better]
        return chosen
