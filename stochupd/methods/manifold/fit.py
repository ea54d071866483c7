"""The measure of fit J and the misfit g = N_J ln J (Katafygiotis and Lam, Eqs. 2 and 1)."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from stochupd.core.arrays import Array
from stochupd.distributions.transform import StandardisedPrior
from stochupd.inference.least_squares.objective import Objective
from stochupd.likelihoods.errors import ErrorModel, Quantity
from stochupd.likelihoods.experiment import Experiment
from stochupd.models.simulator import Simulator

#: Finite-difference increments, in prior deviations. Rounded outputs need the larger ones.
_INCREMENTS = (1e-5, 1e-4, 1e-3, 1e-2, 3e-2)
#: Forward and backward differences that disagree by less than this share are good.
_SMOOTH = 0.01


class MeasureOfFit(Objective):
    """The objective for errors of one group, at points in the coordinates of ``space``.

    So there is a single sum of squares, N N_o J, which the rest of the method works with.
    """

    def __init__(
        self,
        model: Simulator,
        experiments: Sequence[Experiment],
        errors: ErrorModel,
        space: StandardisedPrior,
        covariances: Sequence[Array | None],
    ) -> None:
        super().__init__(
            model, experiments, errors, np.array([space.lower, space.upper]), covariances
        )
        self.model, self.space = model, space
        #: N N_o, the number of observed values.
        self.count = int(self.counts[0])
        # 2 N_J. A single value is treated like two, so that it still has a best fit.
        self.freedom = np.maximum(self.counts - 1, 1)
        self._take(np.full(space.size, _INCREMENTS[0]))

    def calibrated(self, floor: float, increments: Array) -> Self:
        """A copy with this ``floor`` under the sum of squares, and these ``increments``."""
        fit = copy.copy(self)
        fit.floor = floor
        fit._take(increments)
        return fit

    def with_deviation(self, deviation: float) -> Self:
        """A copy for which the errors' common deviation is known."""
        fit = copy.copy(self)
        fit.errors = replace(self.errors, deviations=[Quantity(deviation)])
        return fit

    def _take(self, increments: Array) -> None:
        # Searches leave the room that finite differences need.
        self._increments, self.box = increments, self.limits + np.outer([2.5, -2.5], increments)

    @property
    def noise_is_known(self) -> bool:
        return not self.errors.integrated[0]

    def parameters(self, points: Array) -> Array:
        return self.space.parameters(points)

    def residuals(self, points: Array) -> Array:
        """Where a constraint is broken they are NaN, as for a failed run, but no run is made."""
        if not self.space.prior.constraints:
            return super().residuals(points)
        residuals = np.full((len(points), len(self._multipliers)), np.nan)
        if (admitted := self.space.admits(points)).any():
            residuals[admitted] = super().residuals(points[admitted])
        return residuals

    def increments(self, point: Array) -> Array:
        return self._increments

    def squares(self, residuals: Array) -> Array:
        """The sum of squares along the last axis: infinite for a failed run."""
        return self.sums(residuals)[..., 0]

    def __call__(self, points: Array) -> Array:
        """The sums of squares ``(n,)`` of ``points`` ``(n, d)``."""
        return self.squares(self.residuals(points))

    def misfit(self, squares: Array | float) -> Array:
        """g at each of ``squares``."""
        return self.value(np.asarray(squares)[..., None])

    def variance(self, squares: float) -> float:
        """The variance σ² for which g changes by the change in ``squares`` over 2σ²."""
        return float(self.variances(np.array([squares]))[0])

    def smooth_increments(self, point: Array) -> Array:
        """For each parameter, the increment at which the outputs look smoothest near ``point``."""
        point = np.clip(point, self.space.lower + 0.1, self.space.upper - 0.1)
        centre = self.residuals(point[None])
        chosen = np.full(len(point), _INCREMENTS[0])
        least = np.full(len(point), np.inf)
        for increment in _INCREMENTS:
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
