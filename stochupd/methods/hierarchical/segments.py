"""Cutting records into segments (Sedehi, Eq. 1), and judging which of them can be fitted."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_SEGMENTS
from stochupd.core.table import Table
from stochupd.io.observations.records import RecordReader
from stochupd.likelihoods.experiment import Experiment
from stochupd.models.record import Record

#: The Laplace approximation needs many more measured values than unknowns.
VALUES_PER_UNKNOWN = 5
# A channel is dead if it holds one value for this share of a segment, and this many points.
_STILL_SHARE, _STILL_POINTS = 0.5, 5


class SegmentsTable(Table):
    """Give duration or count. What remains at the end of a record is left out."""

    duration: PositiveFloat | None = None
    """The length of a segment in s."""
    count: int | None = Field(None, ge=1, le=MAX_SEGMENTS)
    """How many equal segments each record is cut into."""

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        self.one_of("duration", "count")
        return self

    def points(self, record: RecordReader, notes: list[str]) -> int:
        """The points in each segment of a record."""
        length, dt = len(record.excitation.values), record.excitation.dt
        if self.duration is None:
            points = max(1, length // (self.count or 1))
        elif self.duration / dt <= length + 0.5:
            points = int(np.clip(round(self.duration / dt), 1, length))
        else:
            raise InputError(
                f"the record '{record.name}' lasts {length * dt:g} s, less than "
                f"segments.duration = {self.duration:g} s. Shorten the segments, or check dt."
            )
        if (left := length % points) > points / 100:
            notes.append(f"The last {left:,} points of '{record.name}' fill no segment.")
        return points


def excitation_of(segment: Experiment) -> Record:
    assert segment.excitation is not None
    return segment.excitation


def defect(segment: Experiment) -> str:
    """Why the segment cannot be fitted, or nothing."""
    excitation = excitation_of(segment).values
    if not np.isfinite(excitation).all():
        return "gap: values of the excitation are missing"
    for name, signal in zip(segment.outputs.channels, segment.values[0], strict=True):
        if not np.isfinite(signal).all():
            return f"gap: values of {name} are missing"
        changes = np.flatnonzero(np.diff(signal))
        stills = np.diff(changes, prepend=-1, append=len(signal) - 1)
        first_still = excitation[: stills[0]]
        # Rest until the excitation begins is no fault of the sensor.
        if len(changes) and (first_still == first_still[0]).all():
            stills[0] = 0
        if stills.max() >= max(_STILL_SHARE * len(signal), _STILL_POINTS):
            return f"dead channel: {name} stands still"
    return ""


def fewest_points(unknowns: int, channels: int) -> int:
    """The shortest segment. No channel may have so few points that it can be fitted exactly."""
    return max(-(-VALUES_PER_UNKNOWN * unknowns // channels), 2 * unknowns)


def require_usable(segments: Sequence[Experiment], unknowns: int, *, planned: bool = False) -> None:
    """Refuse too few segments, too short ones, or records with too many gaps and dead stretches."""
    if len(segments) < 2:
        raise InputError(
            f"the observations give {'a single' if segments else 'no'} segment, and the variation "
            "between segments needs at least two (ten or more are better). Cut the record with "
            '[segments] count = 20, give more records, or use method = "parameters".'
        )
    needed = fewest_points(unknowns, len(segments[0].outputs.channels))
    for segment in segments:
        if segment.points < needed:
            raise InputError(
                f"segment '{segment.name}' is too short: it has {segment.points} points, and its "
                f"{unknowns} unknowns (parameters and initial state) need at least {needed}. "
                "Make the segments longer."
            )
    defects = [
        (segment.name, fault) for segment in segments if not planned and (fault := defect(segment))
    ]
    if len(segments) - len(defects) < 2:
        raise InputError(
            f"fewer than two segments are sound. In '{defects[0][0]}', for one, there is a "
            f"{defects[0][1]}. Check the columns, or take the channel out of the model's response."
        )
