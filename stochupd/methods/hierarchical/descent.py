"""Minimising a segment's objective (Sedehi, Eq. 16), and escaping its local minima."""

from collections.abc import Iterable

import numpy as np

from stochupd.core.arrays import Array
from stochupd.inference.least_squares.levenberg_marquardt import Minimum, minimise
from stochupd.methods.hierarchical.objective import SegmentObjective
from stochupd.methods.hierarchical.segments import fewest_points

# L is a negative log-probability: a fall of 1e-4 is a move of 0.014 standard deviations.
_CONVERGED, _ROUGHLY = 1e-4, 0.5
_MAX_STEPS, _ROUGH_STEPS = 200, 15
_HEADS = (16, 4)
#: Another minimum is clearly better if L is lower by this much and the errors by this share.
#: The share matters for measured data, whose correlated errors inflate differences of L.
_CLEAR_FALL, _CLEAR_SHARE = 10.0, 0.02


def descend(objective: SegmentObjective, start: Array, *, rough: bool = False) -> Minimum:
    tolerance, steps = (_ROUGHLY, _ROUGH_STEPS) if rough else (_CONVERGED, _MAX_STEPS)
    return minimise(objective, start, tolerance=tolerance, iterations=steps, central=True)


def descend_from(objective: SegmentObjective, parameters: Array, *, rough: bool = False) -> Minimum:
    """The minimum that is nearest to ``parameters`` with their best initial state."""
    return descend(objective, objective.settled(parameters)[0], rough=rough)


def descend_gradually(objective: SegmentObjective, parameters: Array) -> Minimum:
    """Fit a sixteenth of the segment, then a quarter, then all of it.

    A wrong frequency has less time to drift out of phase in a short stretch, whose minimum
    therefore attracts from farther away.
    """
    size, segment = len(parameters), objective.segment
    needed = 2 * fewest_points(len(objective.unknowns.names), len(segment.outputs.channels))
    for share in _HEADS:
        points = segment.points // share
        if np.isfinite(segment.values[0, :, :points]).sum(axis=1).min() >= needed:
            parameters = descend_from(objective.head(points), parameters, rough=True).point[:size]
    return descend_from(objective, parameters)


def descend_both_ways(objective: SegmentObjective, parameters: Array) -> Minimum:
    """The minimum nearest to ``parameters``, unless the gradual way finds a clearly better one."""
    return first_unless_beaten(
        objective.segment.values.size,
        [descend_from(objective, parameters), descend_gradually(objective, parameters)],
    )


def explore(objective: SegmentObjective, candidates: Array) -> Minimum:
    """The minimum that is reached from the best of some rows of parameters."""
    values = [objective.settled(row)[1] for row in candidates]
    return descend_both_ways(objective, candidates[np.argmin(values)])


def clear_margin(values: int) -> float:
    """The fall of L that makes a minimum clearly better, in a segment of so many values."""
    return max(_CLEAR_FALL, _CLEAR_SHARE * values)


def first_unless_beaten(values: int, minima: Iterable[Minimum]) -> Minimum:
    """The first minimum, in order of preference, than which no other is clearly better."""
    minima = list(minima)
    limit = min(minimum.value for minimum in minima) + clear_margin(values)
    good = [minimum for minimum in minima if minimum.value <= limit]
    return next((minimum for minimum in good if minimum.converged), good[0])
