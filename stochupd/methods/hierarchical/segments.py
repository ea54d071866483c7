"""Reading records, cutting them into segments (Sedehi, Eq. 1), and judging which can be fitted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from stochupd.campaign.experiments import ExperimentReader, UnreadTest
from stochupd.campaign.observations import ExperimentTable
from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_SEGMENTS
from stochupd.core.table import Table
from stochupd.io.observations.records import RecordReader
from stochupd.likelihoods.experiment import Experiment, Loading
from stochupd.models.adapters.returned import TIME
from stochupd.models.record import Record
from stochupd.models.simulator import Simulator

#: The Laplace approximation needs many more measured values than unknowns.
VALUES_PER_UNKNOWN = 5
# A channel is dead if it holds one value for this share of a segment, and this many points.
_STILL_SHARE, _STILL_POINTS = 0.5, 5
NEEDS_HISTORIES = (
    "the hierarchical method needs a model that gives time histories, or outputs along its "
    "inputs. For shear_building or matrices, add a [model.response] table. For single numbers "
    'from each test, use method = "distribution".'
)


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

    def points(self, name: str, length: int, dt: float | None) -> int:
        """The points in each segment of a record that has ``length``, on average ``dt`` apart."""
        if self.duration is None:
            return max(1, length // (self.count or 1))
        if dt is None:
            raise InputError(f"segments.duration: '{name}' has no times. Give segments.count.")
        if self.duration / dt > length + 0.5:
            raise InputError(
                f"the record '{name}' lasts {length * dt:g} s, less than "
                f"segments.duration = {self.duration:g} s. Shorten the segments, or check dt."
            )
        return int(np.clip(round(self.duration / dt), 1, length))

    def points_of(self, record: Experiment) -> int:
        """The same for an experiment, whose loading must be cut along with it."""
        outputs, inputs = record.outputs, record.loading.inputs
        along = set(map(len, inputs.values())) == {record.points}
        if not (record.excitation or (along and (outputs.times is None or TIME in inputs))):
            raise InputError(
                f"segments: '{record.name}' cannot be cut, because the model would not know where "
                "a segment begins. Give it an excitation or inputs at the measured points, or "
                "remove [segments] to make each test one segment."
            )
        mean_step = float(np.diff(outputs.time).mean()) if outputs.times else None
        return self.points(record.name, record.points, outputs.dt or mean_step)

    def cut(self, records: Sequence[Experiment], shift: float = 0.0) -> list[Experiment]:
        """The segments, with the cuts later by the share ``shift`` of one."""
        cuts = [(one, self.points_of(one)) for one in records]
        if (count := sum(one.points // points for one, points in cuts)) > MAX_SEGMENTS:
            raise InputError(f"there are {count:,} segments; the limit is {MAX_SEGMENTS:,}.")
        return [part for one, points in cuts for part in one.cut(points, round(shift * points))]


@dataclass(eq=False)
class SegmentReader(ExperimentReader):
    """Tries the model under a record's first segment only, as it may run for no longer."""

    rule: SegmentsTable | None = None

    def records(self, tables: Sequence[ExperimentTable]) -> tuple[Simulator, list[Experiment]]:
        """The model, and an experiment for each test."""
        model, experiments = self.read(tables)
        if not all(one.outputs.are_signals for one in experiments):
            raise InputError(NEEDS_HISTORIES)
        records = [
            replace(one, name=one.name + f" {number}" * (len(one.values) > 1), values=test[None])
            for one in experiments
            for number, test in enumerate(one.values, 1)
        ]
        for one in records:
            points = self.rule.points_of(one) if self.rule else one.points
            if (left := one.points % points) > points / 100:
                note = f"The last {left:,} points of '{one.name}' fill no segment."
                self.findings.notes.append(note)
        return model, records

    def bound(self, loading: Loading, trials: int | None = None) -> Simulator:
        if (whole := loading.excitation) is None:
            return super().bound(loading, trials)
        points = self.rule and self.rule.points(whole.description, len(whole.values), whole.dt)
        name = whole.description + " #1" * bool(self.rule)
        values = np.nan_to_num(whole.values[:points])
        first = Record(values, whole.dt, f"the excitation of segment '{name}'")
        model = super().bound(replace(loading, excitation=first), trials)
        _require_grid(model, first)
        if model.states_times and (model.outputs.dt, model.outputs.points) != (
            first.dt,
            len(values),
        ):
            self.findings.corrections.append("the times of the model's results are now used")
        return model

    def _tests(self, table: ExperimentTable) -> Iterator[UnreadTest]:
        is_record = table.excitation is not None or table.free_vibration
        if not is_record and (table.inputs or not takes_excitation(self.unbound)):
            yield from super()._tests(table)
            return
        for record in table.readers(self.unbound, self.findings.notes):
            excitation = replace(record.excitation, description=record.name)
            loading = Loading(excitation, conditions=dict(table.conditions or {}))
            yield UnreadTest(table, loading, partial(self._record, table, record))

    def _read(self, model: Simulator, tests: list[UnreadTest]) -> list[Experiment]:
        return [
            replace(self._described(one, test.table), loading=test.loading)
            for test in tests
            for one in test.read(replace(test.loading, excitation=None).applied_to(model))
        ]

    def _described(self, experiment: Experiment, table: ExperimentTable) -> Experiment:
        return replace(super()._described(experiment, table), drop_missing=table.drop_missing)

    def _record(
        self, table: ExperimentTable, record: RecordReader, model: Simulator
    ) -> list[Experiment]:
        return [self._whole_record(table, record, model)]


def takes_excitation(model: Simulator) -> bool:
    if model.excitation_kind != "any":
        return model.excitation_kind is not None
    try:
        model.excited_by(Record(np.zeros(2), 1.0))
    except InputError:
        return False
    return True


def _require_grid(model: Simulator, excitation: Record) -> None:
    """Refuse a model whose response cannot be had at the points of its excitation."""
    outputs, points, dt = model.outputs, len(excitation.values), excitation.dt
    same_step = np.isclose(outputs.dt or dt, dt, rtol=1e-6, atol=0)
    if outputs.has_times and (model.states_times or not same_step):
        first, last = outputs.time[[0, -1]]
        # An end far beyond the excitation's shows a wrong model.dt.
        suits = model.states_times or last < points * dt + (outputs.dt or 0)
        suits = suits and outputs.covers(dt * np.arange(points)).all()
        found = f"{outputs.points} points from {first:g} to {last:g} s"
    else:
        suits, found = outputs.points == points, f"{outputs.points or 'no'} points"
    if not suits:
        raise InputError(
            f"the model returned {found} for an excitation of {points} points from 0 to "
            f"{(points - 1) * dt:g} s. It must return the response at every point of its "
            "excitation, or at times of its own that span them."
        )


def defect(segment: Experiment, unknowns: int) -> str:
    """Why the segment cannot be fitted, or nothing."""
    excitation, channels = segment.excitation, segment.outputs.channels
    if excitation and not np.isfinite(excitation.values).all():
        return "gap: values of the excitation are missing"
    needed = segment.points if segment.drop_missing else fewest_points(unknowns, len(channels))
    for name, signal in zip(channels, segment.values[0], strict=True):
        present = np.isfinite(signal)
        if present.sum() < needed:
            return f"gap: values of {name} are missing"
        changes = np.flatnonzero(np.diff(signal[present]))
        stills = np.diff(changes, prepend=-1, append=present.sum() - 1)
        if excitation is None:  # Other inputs may well hold an output still, as on a plateau.
            stills *= not len(changes)
        # Rest until the excitation begins is no fault of the sensor.
        elif len(changes) and (excitation.values[: stills[0]] == excitation.values[0]).all():
            stills[0] = 0
        if stills.max() >= max(_STILL_SHARE * present.sum(), _STILL_POINTS):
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
    for segment in segments:
        if segment.points < (needed := fewest_points(unknowns, len(segment.outputs.channels))):
            raise InputError(
                f"segment '{segment.name}' is too short: it has {segment.points} points, and its "
                f"{unknowns} unknowns (parameters and initial state) need at least {needed}. "
                "Make the segments longer."
            )
    defects = [
        (segment.name, fault)
        for segment in segments
        if not planned and (fault := defect(segment, unknowns))
    ]
    if len(segments) - len(defects) < 2:
        raise InputError(
            f"fewer than two segments are sound. In '{defects[0][0]}', for one, there is a "
            f"{defects[0][1]}. Check the columns, or take the channel out of the model's response."
        )
