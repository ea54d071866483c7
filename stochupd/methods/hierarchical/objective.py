"""A segment's objective L(θ, ψ) = (n/2) Σ_j ln Σ_k ε_jk² (Sedehi, Eq. 14).

A point is the parameters θ followed by the initial state ψ. Each channel's error variance has been
integrated out. With a correlation for each channel, ε are the errors' innovations.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from stochupd.core.arrays import Array
from stochupd.inference.least_squares.laplace import Laplace, pseudo_inverse
from stochupd.inference.least_squares.objective import Objective
from stochupd.likelihoods.correlation import Correlation, innovations
from stochupd.likelihoods.errors import ErrorModel, Quantity
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.residuals import Residuals
from stochupd.methods.hierarchical.unknowns import Unknowns
from stochupd.models.simulator import Simulator

# Errors below this share of the signal are rounding.
_ROUNDING = 1e-10
# Steps, as shares of an unknown's scale. They suit a solver that prints six digits.
_SLOPE_STEP, _CURVATURE_STEP = 1e-4, 1e-3
_EXACT_CURVATURE_STEP = 1e-6


class SegmentObjective(Objective):
    """L for any model, which is bound to the names of ``unknowns``."""

    def __init__(
        self,
        model: Simulator,
        unknowns: Unknowns,
        segment: Experiment,
        correlations: Sequence[Correlation] = (),
    ) -> None:
        shapes = [tuple(map(Quantity, one)) for one in correlations]
        errors = replace(ErrorModel.separate(len(segment.outputs.channels)), correlations=shapes)
        super().__init__(model, [segment], errors, unknowns.box)
        self.model, self.unknowns, self.segment = model, unknowns, segment
        self.floor = _ROUNDING**2 * np.nansum(np.square(segment.values[0]), axis=1)

    def head(self, points: int) -> Self:
        """The objective of the segment's first ``points`` alone."""
        # A user's model may run for a fixed time, so it keeps its whole excitation.
        head = replace(self.segment.part(0, points, ""), loading=self.segment.loading)
        return type(self)(self.model, self.unknowns, head)

    def residuals_at(self, point: Array) -> list[Residuals]:
        return residuals_of(self.segment, self.models[0](point[None])[0])

    def increments(self, point: Array) -> Array:
        return _SLOPE_STEP * self.unknowns.scales(point)

    def laplace(self, point: Array) -> Laplace:
        """The Hessian of Sedehi's Eq. 17, at a point off the bounds."""
        room = np.abs(self.limits - point).min(axis=0)
        steps = np.minimum(_CURVATURE_STEP * self.unknowns.scales(point), room)
        return Laplace.at(self, point, steps)

    def settled(self, parameters: Array) -> tuple[Array, float]:
        """``parameters`` with the initial state that suits them best, and L there.

        The response is taken to be linear in the state, so for a nonlinear model both are guesses.
        """
        unknowns, first = self.unknowns, len(parameters)
        point = np.r_[parameters, unknowns.start[first:]]
        steps = unknowns.scales(point) * np.where(point < self.box[1], 1.0, -1.0)
        steps = np.clip(point + steps, *self.box) - point
        residual, *moved = self.residuals(np.vstack([point, point + np.diag(steps)[first:]]))
        if moved and np.isfinite(self.sums(residual).sum() + np.sum(moved)):
            slopes = (moved - residual).T / steps[first:]
            weighted = slopes.T * np.square(self.weights(self.sums(residual)))
            change = -pseudo_inverse(weighted @ slopes) @ weighted @ residual
            point[first:] += change
            residual = residual + slopes @ change
        return np.clip(point, *self.box), float(self.value(self.sums(residual)))


class LinearObjective(SegmentObjective):
    """L for a linear structure, with exact sensitivities."""

    def head(self, points: int) -> Self:
        return type(self)(self.model, self.unknowns, self.segment.part(0, points, ""))

    def jacobian(self, point: Array, residual: Array) -> Array:
        names, model = self.unknowns.prior.names, self.models[0].unwrapped
        model, outputs = model.bind(names, model.constants), self.segment.outputs
        slopes = model.sensitivities(*np.split(point, [len(names)]))[1]
        if outputs.channels != model.outputs.channels:
            slopes = slopes[[model.outputs.channels.index(name) for name in outputs.channels]]
        missing = np.isnan(self.segment.values[0])
        for channel, shape in enumerate(self.errors.correlations_at(np.empty(0))):
            present = np.where(missing[channel], np.nan, slopes[channel].T)
            slopes[channel] = innovations(present[None], outputs.time, np.array([shape]))[0][0].T
        slopes[missing] = 0.0
        return slopes.reshape(-1, len(point))

    def curvature(self, point: Array, direction: Array, steps: Array) -> Array:
        """From differences of the exact sensitivities. The response is linear in the state."""
        steps = _EXACT_CURVATURE_STEP * self.unknowns.scales(point)
        second = np.zeros((len(point), len(point)))
        for one, offset in enumerate(np.diag(steps)[: len(self.unknowns.prior.names)]):
            ahead, behind = (self.jacobian(point + sign * offset, direction) for sign in (1, -1))
            second[one] = second[:, one] = direction @ (ahead - behind) / (2 * steps[one])
        return np.nan_to_num(second)


def residuals_of(segment: Experiment, fitted: Array) -> list[Residuals]:
    """Those of each channel, for the response ``fitted`` ``(channel, point)``."""
    errors = (segment.values - fitted).swapaxes(0, 1)
    return [Residuals(segment, channel, own) for channel, own in enumerate(errors)]


def objective_of(
    model: Simulator,
    unknowns: Unknowns,
    segment: Experiment,
    correlations: Sequence[Correlation] = (),
) -> SegmentObjective:
    kind = LinearObjective if model.initial_state else SegmentObjective
    return kind(model, unknowns, segment, correlations)
