"""What is minimised: the negative log-likelihood g of a model's residuals, and its derivatives.

The error model's unknown deviations are integrated out, so a group of N errors with the sum of
squares S adds (N/2) ln S to g. A group with the known deviation σ adds S/(2σ²).
"""

from collections.abc import Sequence
from itertools import islice, zip_longest

import numpy as np

from stochupd.core.arrays import Array, inside
from stochupd.likelihoods.errors import ErrorModel
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.kinds.gaussian import GaussianMisfit
from stochupd.models.simulator import Simulator

#: The multiples of an increment that are tried, one after the other, while the runs fail.
_RETRIES = (1, -1, 2, -2)


class Objective:
    """g at points ``(d,)`` within the bounds ``limits`` ``(2, d)``.

    The residuals of all experiments are one vector, term after term, each divided by its factor in
    the error model and with its known correlation, or its experiment's covariance, taken out. A
    failed run gives NaN.
    """

    #: Added to each group's sum of squares, so that a perfect fit has a logarithm.
    floor: Array | float = 0.0

    def __init__(
        self,
        model: Simulator,
        experiments: Sequence[Experiment],
        errors: ErrorModel,
        limits: Array,
        covariances: Sequence[Array | None] = (),
    ) -> None:
        self.errors, self.limits = errors, limits
        #: The bounds that a search keeps to.
        self.box = limits
        self.models = [experiment.as_measured(model) for experiment in experiments]
        self.misfits = [GaussianMisfit(one, one.outputs) for one in experiments]
        correlations = iter(errors.correlations_at(np.empty(0)))
        self._shapes = [list(islice(correlations, len(misfit.terms))) for misfit in self.misfits]
        terms = []
        for misfit, shapes, covariance in zip_longest(self.misfits, self._shapes, covariances):
            if covariance is not None:
                misfit.use_covariance(covariance)
            zero = misfit.residuals(np.zeros((1, *misfit.experiment.outputs.shape)), shapes)[0]
            scatter = misfit.scatter_of(shapes)
            sizes = np.square(zero).sum(axis=1) + scatter
            terms.append(np.broadcast_arrays(zero.shape[1], misfit.counts, scatter, sizes))
        lengths, counts, scatter, sizes = np.concatenate(terms, axis=1)
        self._lengths = lengths.astype(int)
        self._starts = np.cumsum(self._lengths) - self._lengths
        self._multipliers = np.repeat(1 / errors.factors, self._lengths)
        self._scatter = errors.pooled(scatter / np.square(errors.factors))
        #: Each group's sum of squares for a model that gives zeros.
        self.observed_sums = errors.pooled(sizes / np.square(errors.factors))
        #: The number of measured values in each group, and the N that its deviation is fitted to.
        self.counts = self.freedom = errors.pooled(counts)

    def parameters(self, points: Array) -> Array:
        """The model's parameters at ``points`` ``(n, d)``."""
        return points

    def increments(self, point: Array) -> Array:
        """The steps ``(d,)`` of finite differences at ``point``."""
        raise NotImplementedError

    def residuals(self, points: Array) -> Array:
        """``(n, value)`` at ``points`` ``(n, d)``."""
        rows = self.parameters(points)
        parts = [
            misfit.residuals(model.in_blocks(rows), shapes).reshape(len(rows), -1)
            for model, misfit, shapes in zip(self.models, self.misfits, self._shapes, strict=True)
        ]
        return np.hstack(parts) * self._multipliers

    def by_group(self, values: Array) -> Array:
        """``(..., value)`` summed within each group of the error model, ``(..., group)``."""
        return self.errors.pooled(np.add.reduceat(values, self._starts, axis=-1))

    def sums(self, residuals: Array) -> Array:
        """The sums of squares ``(..., group)``: infinite for a failed run."""
        with np.errstate(over="ignore", invalid="ignore"):
            sums = self.by_group(np.square(residuals)) + self._scatter + self.floor
        return np.where(np.isnan(sums), np.inf, sums)

    def value(self, sums: Array) -> Array:
        """g ``(...)``, but for a constant."""
        return self.errors.marginal_misfit(sums, self.freedom)

    def variances(self, sums: Array) -> Array:
        """The σ² of each group for which g changes by the change in its sum over 2σ²."""
        return self.errors.fitted_variances(sums, self.freedom)

    def weights(self, sums: Array) -> Array:
        """1/σ for each residual, ``(value,)``."""
        return np.repeat(self.variances(sums)[self.errors.groups] ** -0.5, self._lengths)

    def differences(self, point: Array, residual: Array, sign: int = 1) -> Array:
        """The residual's one-sided derivatives ``(value, d)``: NaN where every try failed."""
        slopes = np.full((len(point), len(residual)), np.nan)
        for multiple in _RETRIES:
            steps = sign * multiple * self.increments(point)
            moved = point + np.diag(steps)
            if (open_ := np.isnan(slopes[:, 0]) & inside(self.limits, moved)).any():
                slopes[open_] = (self.residuals(moved[open_]) - residual) / steps[open_, None]
        return slopes.T

    def jacobian(self, point: Array, residual: Array) -> Array:
        """The residual's derivatives ``(value, d)`` by central differences."""
        return (self.differences(point, residual) + self.differences(point, residual, -1)) / 2

    def curvature(self, point: Array, direction: Array, steps: Array) -> Array:
        """``direction`` ``(value,)`` times the residual's second derivatives, ``(d, d)``.

        It is a small correction to the Gauss–Newton Hessian, so an entry whose runs failed is 0.
        """
        centre = self.residuals(point[None])

        def both_ways(offsets: Array) -> Array:
            changes = self.residuals(np.vstack([point + offsets, point - offsets])) - centre
            return (changes @ direction).reshape(2, -1).sum(axis=0)

        along = np.diag(steps)
        alone = both_ways(along)
        second = np.diag(alone)
        for one in range(1, len(point)):
            together = both_ways(along[one] + along[:one])
            second[one, :one] = second[:one, one] = (together - alone[one] - alone[:one]) / 2
        return np.nan_to_num(second / np.outer(steps, steps))
