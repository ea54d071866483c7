"""A segment's objective L(θ, ψ) = (n/2) Σ_j ln Σ_k ε_jk² (Sedehi, Eq. 14).

A point is the parameters θ followed by the initial state ψ. Each channel's error variance has been
integrated out.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.inference.least_squares.laplace import Laplace, pseudo_inverse
from stochupd.inference.least_squares.objective import Objective
from stochupd.likelihoods.errors import ErrorModel
from stochupd.likelihoods.experiment import Experiment
from stochupd.methods.hierarchical.unknowns import Unknowns
from stochupd.models.record import Record
from stochupd.models.simulator import Outputs, Simulator

# Errors below this share of the signal are rounding.
_ROUNDING = 1e-10
# Steps, as shares of an unknown's scale. They suit a solver that prints six digits.
_SLOPE_STEP, _CURVATURE_STEP = 1e-4, 1e-3
_EXACT_CURVATURE_STEP = 1e-6


class SegmentObjective(Objective):
    """L for any model, which is bound to the names of ``unknowns``."""

    def __init__(self, model: Simulator, unknowns: Unknowns, segment: Experiment) -> None:
        errors = ErrorModel.separate(len(segment.outputs.channels))
        super().__init__(model, [segment], errors, unknowns.box)
        self.model, self.unknowns, self.segment = self.models[0].unwrapped, unknowns, segment
        self.floor = _ROUNDING**2 * np.square(segment.values[0]).sum(axis=1)

    def head(self, points: int) -> Self:
        """The objective of the segment's first ``points`` alone."""
        # A user's model may run for a fixed time, so it keeps its whole excitation.
        head = replace(self.segment.part(0, points, ""), loading=self.segment.loading)
        return type(self)(self.model, self.unknowns, head)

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
        names = self.unknowns.prior.names
        model = self.model.bind(names, self.model.constants)
        return model.sensitivities(*np.split(point, [len(names)]))[1].reshape(-1, len(point))

    def curvature(self, point: Array, direction: Array, steps: Array) -> Array:
        """From differences of the exact sensitivities. The response is linear in the state."""
        steps = _EXACT_CURVATURE_STEP * self.unknowns.scales(point)
        second = np.zeros((len(point), len(point)))
        for one, offset in enumerate(np.diag(steps)[: len(self.unknowns.prior.names)]):
            ahead, behind = (self.jacobian(point + sign * offset, direction) for sign in (1, -1))
            second[one] = second[:, one] = direction @ (ahead - behind) / (2 * steps[one])
        return np.nan_to_num(second)


def objective_of(model: Simulator, unknowns: Unknowns, segment: Experiment) -> SegmentObjective:
    return (LinearObjective if model.initial_state else SegmentObjective)(model, unknowns, segment)


def require_grid(outputs: Outputs, excitation: Record) -> None:
    """Refuse a model whose response is not at the points of its excitation."""
    points, dt = len(excitation.values), excitation.dt
    if outputs.points != points or not np.isclose(outputs.dt or dt, dt, rtol=1e-6, atol=0):
        found = f"{outputs.points} points {outputs.dt:g} s apart" if outputs.points else "no signal"
        raise InputError(
            f"the model returned {found} for an excitation of {points} points {dt:g} s apart. "
            "It must return the response at every point of its excitation."
        )
