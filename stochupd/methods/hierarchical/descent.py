"""Minimising a segment's misfit (Eq. 16), and escaping its local minima."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stochupd.core.arrays import Array
from stochupd.methods.hierarchical.misfit import Misfit, equilibrate
from stochupd.methods.hierarchical.segments import fewest_points

# L is a negative log-probability: a fall of 1e-4 is a move of 0.014 standard deviations.
_CONVERGED, _ROUGHLY = 1e-4, 0.5
_MAX_STEPS, _ROUGH_STEPS = 200, 15
_LEAST_DAMPING, _MOST_DAMPING = 1e-12, 1e4
_HEADS = (16, 4)
#: Another minimum is clearly better if L is lower by this much and the errors by this share.
#: The share matters for measured data, whose correlated errors inflate differences of L.
_CLEAR_FALL, _CLEAR_SHARE = 10.0, 0.02


class Minimum(NamedTuple):
    point: Array
    value: float
    converged: bool


def descend(misfit: Misfit, point: Array, *, rough: bool = False) -> Minimum:
    """Levenberg-Marquardt steps within the bounds, from ``point`` to the nearest minimum."""
    lower, upper = misfit.unknowns.lower, misfit.unknowns.upper
    tolerance, steps = (_ROUGHLY, _ROUGH_STEPS) if rough else (_CONVERGED, _MAX_STEPS)
    damping, value = 1e-4, np.inf
    for _ in range(steps):
        value, gradient, normal = misfit.slope(point)
        if not np.isfinite(value + normal.sum()):
            return Minimum(point, value, False)
        free = ~(((point <= lower) & (gradient > 0)) | ((point >= upper) & (gradient < 0)))
        scaled, scales = equilibrate(normal[np.ix_(free, free)])
        stiffnesses, directions = np.linalg.eigh(scaled)
        stiffnesses = np.maximum(stiffnesses, 0.0)
        forces = directions.T @ (gradient[free] / scales)
        if np.sum(forces**2 / (stiffnesses + _LEAST_DAMPING)) / 2 < tolerance:
            return Minimum(point, value, True)
        while True:
            trial = point.copy()
            trial[free] -= directions @ (forces / (stiffnesses + damping)) / scales
            trial = np.clip(trial, lower, upper)
            if (reached := misfit.value(trial)) < value:
                break
            if (damping := 10 * damping) > _MOST_DAMPING:
                # No step helps: this is the minimum, as far as the model's own accuracy can tell.
                return Minimum(point, value, True)
        if value - reached < tolerance / 10:
            return Minimum(trial, reached, True)
        point, value, damping = trial, reached, max(damping / 10, _LEAST_DAMPING)
    return Minimum(point, value, False)


def descend_from(misfit: Misfit, parameters: Array) -> Minimum:
    return descend(misfit, misfit.settled(parameters)[0])


def descend_gradually(misfit: Misfit, parameters: Array) -> Minimum:
    """Fit a sixteenth of the segment, then a quarter, then all of it.

    A wrong frequency has less time to drift out of phase in a short stretch, whose minimum
    therefore attracts from farther away.
    """
    first = len(parameters)
    needed = 2 * fewest_points(len(misfit.unknowns.names), len(misfit.observed))
    for share in _HEADS:
        if (points := misfit.points // share) >= needed:
            head = misfit.head(points)
            parameters = descend(head, head.settled(parameters)[0], rough=True).point[:first]
    return descend_from(misfit, parameters)


def descend_both_ways(misfit: Misfit, parameters: Array) -> Minimum:
    """The minimum nearest to ``parameters``, unless the gradual way finds a clearly better one."""
    return first_unless_beaten(
        misfit.observed.size,
        [descend_from(misfit, parameters), descend_gradually(misfit, parameters)],
    )


def explore(misfit: Misfit, candidates: Array) -> Minimum:
    """The minimum that is reached from the best of some rows of parameters."""
    values = [misfit.settled(row)[1] for row in candidates]
    return descend_both_ways(misfit, candidates[np.argmin(values)])


def clear_margin(values: int) -> float:
    """The fall of L that makes a minimum clearly better, in a segment of so many values."""
    return max(_CLEAR_FALL, _CLEAR_SHARE * values)


def first_unless_beaten(values: int, minima: Iterable[Minimum]) -> Minimum:
    """The first minimum, in order of preference, than which no other is clearly better."""
    minima = list(minima)
    limit = min(minimum.value for minimum in minima) + clear_margin(values)
    good = [minimum for minimum in minima if minimum.value <= limit]
    return next((minimum for minimum in good if minimum.converged), good[0])
