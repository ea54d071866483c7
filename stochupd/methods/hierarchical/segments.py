"""Records of excitation and response, and cutting them into segments (Eq. 1)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.models.record import Record

#: The Laplace approximation needs many more measured values than unknowns.
VALUES_PER_UNKNOWN = 5
# A channel is dead if it holds one value for this share of a segment, and this many points.
_STILL_SHARE, _STILL_POINTS = 0.5, 5


@dataclass(frozen=True, eq=False)
class Segment:
    """One data set: ``response`` ``(channel, time)`` at the points of ``excitation``."""

    name: str
    excitation: Record
    response: Array
    #: When it begins in its record, in s.
    start: float = 0.0

    @property
    def points(self) -> int:
        return self.response.shape[1]

    def part(self, first: int, points: int, name: str) -> "Segment":
        dt, stretch = self.excitation.dt, slice(first, first + points)
        excitation = Record(self.excitation.values[stretch], dt, name)
        return Segment(name, excitation, self.response[:, stretch], self.start + first * dt)

    def cut(self, points: int) -> list["Segment"]:
        """Consecutive segments of ``points`` each. What remains at the end is left out."""
        return [
            self.part(index * points, points, f"{self.name} #{index + 1}")
            for index in range(self.points // points)
        ]

    def defect(self, channels: Sequence[str]) -> str:
        """Why the segment cannot be fitted, or nothing."""
        if not np.isfinite(self.excitation.values).all():
            return "gap: values of the excitation are missing"
        for name, signal in zip(channels, self.response, strict=True):
            if not np.isfinite(signal).all():
                return f"gap: values of {name} are missing"
            changes = np.flatnonzero(np.diff(signal))
            stills = np.diff(changes, prepend=-1, append=len(signal) - 1)
            first_still = self.excitation.values[: stills[0]]
            # Rest until the excitation begins is no fault of the sensor.
            if len(changes) and (first_still == first_still[0]).all():
                stills[0] = 0
            if stills.max() >= max(_STILL_SHARE * len(signal), _STILL_POINTS):
                return f"dead channel: {name} stands still"
        return ""


def fewest_points(unknowns: int, channels: int) -> int:
    """The shortest segment. No channel may have so few points that it can be fitted exactly."""
    return max(-(-VALUES_PER_UNKNOWN * unknowns // channels), 2 * unknowns)


def require_enough(lengths: Sequence[tuple[str, int]], unknowns: int, channels: int) -> None:
    """Refuse too few segments, or too short ones, given each one's name and points."""
    if len(lengths) < 2:
        raise InputError(
            f"the observations give {'a single' if lengths else 'no'} segment, and the variation "
            "between segments needs at least two (ten or more are better). Cut the record with "
            '[segments] count = 20, give more records, or use method = "parameters".'
        )
    needed = fewest_points(unknowns, channels)
    for name, points in lengths:
        if points < needed:
            raise InputError(
                f"segment '{name}' is too short: it has {points} points, and its {unknowns} "
                f"unknowns (parameters and initial state) need at least {needed}. "
                "Make the segments longer."
            )


def require_sound(segments: Sequence[Segment], channels: Sequence[str]) -> None:
    """Refuse records with so many gaps or dead stretches that fewer than two segments remain."""
    defects = [(segment.name, segment.defect(channels)) for segment in segments]
    if sum(not defect for _, defect in defects) < 2:
        name, defect = next(pair for pair in defects if pair[1])
        raise InputError(
            f"fewer than two segments are sound. In '{name}', for one, there is a {defect}. "
            "Check the columns, or take the channel out of the model's response."
        )
