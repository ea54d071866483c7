"""A segment's objective L(θ, ψ) = (n/2) Σ_j ln Σ_k ε_jk² (Eq. 14), and its derivatives.

A point is θ followed by ψ. Each channel's error variance has been integrated out.
"""

import copy
from typing import NamedTuple, Self

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.methods.hierarchical.segments import Segment
from stochupd.methods.hierarchical.unknowns import Unknowns
from stochupd.models.record import Record
from stochupd.models.simulator import Outputs, Simulator
from stochupd.models.structures.time_history import TimeHistory

# Errors below this share of the signal are rounding. The floor keeps the logarithm finite.
_ROUNDING = 1e-10
# Steps, as shares of an unknown's scale. They suit a solver that prints six digits.
_SLOPE_STEP, _CURVATURE_STEP = 1e-4, 1e-3
_EXACT_CURVATURE_STEP = 1e-6


class Slope(NamedTuple):
    """L at a point, its gradient, and the Gauss-Newton part of its Hessian."""

    value: float
    gradient: Array
    normal: Array


class Misfit:
    """L for any model, with derivatives by finite differences that are run as one batch."""

    def __init__(self, model: Simulator, unknowns: Unknowns, segment: Segment) -> None:
        """``model`` is bound to the names of ``unknowns``."""
        self.unknowns, self.segment = unknowns, segment
        self.model = model.excited_by(segment.excitation).probed(unknowns.start[None])
        require_grid(self.model.outputs, segment.excitation)
        self.observed = segment.response
        self._floor = _ROUNDING**2 * np.square(segment.response).sum(axis=1)

    def head(self, points: int) -> Self:
        """The misfit of the segment's first ``points`` alone."""
        shorter = copy.copy(self)
        shorter.observed = self.observed[:, :points]
        return shorter

    @property
    def points(self) -> int:
        return self.observed.shape[1]

    def signals(self, rows: Array) -> Array:
        """The responses ``(n, channel, time)`` at ``n`` points."""
        return self.model.in_blocks(rows)[..., : self.points]

    def squares(self, errors: Array) -> Array:
        """Σ_k ε_jk² of each channel."""
        return np.einsum("jk,jk->j", errors, errors) + self._floor

    def value(self, point: Array) -> float:
        """L, which is infinite where the model fails."""
        return self._value(self.observed - self.signals(point[None])[0])

    def slope(self, point: Array) -> Slope:
        signals, derivatives = self._linearise(point)
        return self._slope(self.observed - signals, derivatives)

    def hessian(self, point: Array) -> Array:
        """The full Hessian of L (Eq. 17)."""
        signals, derivatives = self._linearise(point)
        errors = self.observed - signals
        pulls = errors * (self.points / self.squares(errors))[:, None]
        by_channel = np.einsum("jk,jka->ja", pulls, derivatives)
        return (
            self._slope(errors, derivatives).normal
            - 2 / self.points * by_channel.T @ by_channel
            - self._curvature(point, pulls)
        )

    def settled(self, parameters: Array) -> tuple[Array, float]:
        """``parameters`` with the initial state that suits them best, and L there.

        The response is taken to be linear in the state, so for a nonlinear model both are guesses.
        """
        unknowns, first = self.unknowns, len(parameters)
        point = np.r_[parameters, unknowns.start[first:]]
        steps = unknowns.scales(point) * np.where(point < unknowns.upper, 1.0, -1.0)
        steps = np.clip(point + steps, unknowns.lower, unknowns.upper) - point
        signals = self.signals(np.vstack([point, point + np.diag(steps)[first:]]))
        errors = self.observed - signals[0]
        if len(signals) == 1 or not np.isfinite(self._value(errors) + signals.sum()):
            return point, self._value(errors)
        derivatives = np.moveaxis(signals[1:] - signals[0], 0, -1) / steps[first:]
        slope = self._slope(errors, derivatives)
        change = -pseudo_inverse(slope.normal) @ slope.gradient
        point[first:] += change
        return np.clip(point, unknowns.lower, unknowns.upper), self._value(
            errors - derivatives @ change
        )

    def _value(self, errors: Array) -> float:
        value = self.points / 2 * float(np.log(self.squares(errors)).sum())
        return value if np.isfinite(value) else np.inf

    def _slope(self, errors: Array, derivatives: Array) -> Slope:
        precisions = self.points / self.squares(errors)
        channels = list(zip(precisions, errors, derivatives, strict=True))
        gradient = -np.sum([weight * (error @ by) for weight, error, by in channels], axis=0)
        normal = np.sum([weight * (by.T @ by) for weight, _, by in channels], axis=0)
        return Slope(self._value(errors), gradient, normal)

    def _linearise(self, point: Array) -> tuple[Array, Array]:
        """The response ``(channel, time)`` and its derivatives ``(channel, time, unknown)``."""
        unknowns, size = self.unknowns, len(point)
        steps = _SLOPE_STEP * unknowns.scales(point)
        offsets = np.stack(
            [np.minimum(steps, unknowns.upper - point), np.maximum(-steps, unknowns.lower - point)]
        )
        signals = self.signals(point + np.vstack([0 * point, *map(np.diag, offsets)]))
        sides = signals[1:].reshape(2, size, *signals.shape[1:])
        # Where the run on one side failed, the difference is taken on the other side alone.
        failed = np.isnan(sides[:, :, 0, 0])
        sides[failed], offsets[failed] = signals[0], 0.0
        return signals[0], np.moveaxis(sides[0] - sides[1], 0, -1) / (offsets[0] - offsets[1])

    def _curvature(self, point: Array, pulls: Array) -> Array:
        """Σ_jk ``pulls`` × the response's second derivatives: what Gauss-Newton leaves out."""
        unknowns, size = self.unknowns, len(point)
        room = np.minimum(point - unknowns.lower, unknowns.upper - point)
        steps = np.minimum(_CURVATURE_STEP * unknowns.scales(point), room)
        along = np.diag(steps)

        def both_ways(offsets: Array) -> Array:
            signals = self.signals(np.vstack([point + offsets, point - offsets]))
            return np.einsum("njk,jk->n", signals - centre, pulls).reshape(2, -1).sum(axis=0)

        centre = self.signals(point[None])[0]
        alone = both_ways(along)
        curvature = np.diag(alone)
        for one in range(1, size):
            together = both_ways(along[one] + along[:one])
            curvature[one, :one] = curvature[:one, one] = (together - alone[one] - alone[:one]) / 2
        # The term is a small correction, so an entry whose runs failed is left out.
        return np.nan_to_num(curvature / np.outer(steps, steps))


class LinearMisfit(Misfit):
    """L for a linear structure, with exact sensitivities."""

    model: TimeHistory

    def __init__(self, model: TimeHistory, unknowns: Unknowns, segment: Segment) -> None:
        super().__init__(model, unknowns, segment)
        self._by_parameters = self.model.bind(unknowns.parameters, model.constants)

    def head(self, points: int) -> Self:
        return type(self)(self.model, self.unknowns, self.segment.part(0, points, ""))

    def _linearise(self, point: Array) -> tuple[Array, Array]:
        first = len(self.unknowns.parameters)
        return self._by_parameters.sensitivities(point[:first], point[first:])

    def _curvature(self, point: Array, pulls: Array) -> Array:
        """From differences of the exact sensitivities. The response is linear in the state."""
        first = len(self.unknowns.parameters)
        steps = _EXACT_CURVATURE_STEP * self.unknowns.scales(point)
        curvature = np.zeros((len(point), len(point)))
        for one, offset in enumerate(np.diag(steps)[:first]):
            change = self._linearise(point + offset)[1] - self._linearise(point - offset)[1]
            curvature[one] = curvature[:, one] = np.tensordot(pulls, change) / (2 * steps[one])
        return np.nan_to_num(curvature)


def require_grid(outputs: Outputs, excitation: Record) -> None:
    """Refuse a model whose response is not at the points of its excitation."""
    points, dt = len(excitation.values), excitation.dt
    if outputs.points != points or not np.isclose(outputs.dt or dt, dt, rtol=1e-6, atol=0):
        found = f"{outputs.points} points {outputs.dt:g} s apart" if outputs.points else "no signal"
        raise InputError(
            f"the model returned {found} for an excitation of {points} points {dt:g} s apart. "
            "It must return the response at every point of its excitation."
        )


def misfit_of(model: Simulator, unknowns: Unknowns, segment: Segment) -> Misfit:
    if isinstance(model, TimeHistory):
        return LinearMisfit(model, unknowns, segment)
    return Misfit(model, unknowns, segment)


def equilibrate(matrix: Array) -> tuple[Array, Array]:
    """A symmetric matrix scaled to a unit diagonal, and the scales that it was divided by."""
    scales = np.sqrt(np.abs(np.diag(matrix)))
    scales[scales == 0] = 1.0
    return matrix / np.outer(scales, scales), scales


def pseudo_inverse(matrix: Array) -> Array:
    """The inverse in the directions that the data determine, whatever the unknowns' units."""
    if not np.isfinite(matrix).all():
        return np.zeros_like(matrix)
    scaled, scales = equilibrate(matrix)
    return np.linalg.pinv(scaled, rcond=1e-12, hermitian=True) / np.outer(scales, scales)
