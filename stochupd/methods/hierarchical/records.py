"""The hierarchical method's ``[observations]`` and ``[segments]`` tables."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
    model_validator,
)

from stochupd.campaign.data_file import DataFileTable
from stochupd.campaign.excitation import ColumnList, ExcitationTable, is_force
from stochupd.campaign.observations import Numbers
from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_SEGMENTS
from stochupd.core.table import InputPath, Table
from stochupd.io.kinds import Kind, kind_of
from stochupd.io.motions.reader import read_source
from stochupd.io.observations.sources import as_table, files_of_tests
from stochupd.io.tables import NumericTable
from stochupd.io.vibration import VibrationFile
from stochupd.methods.hierarchical.segments import Segment
from stochupd.methods.hierarchical.synthetic import SyntheticRecord
from stochupd.methods.hierarchical.synthetic_table import SyntheticVibration
from stochupd.models.record import Record
from stochupd.models.simulator import Simulator

_NOTES = 12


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

    def points(self, name: str, record: Record) -> int:
        """The points in each segment of a record."""
        if self.duration is None:
            return max(1, len(record.values) // (self.count or 1))
        if self.duration / record.dt > len(record.values) + 0.5:
            raise InputError(
                f"the record '{name}' lasts {len(record.values) * record.dt:g} s, less than "
                f"segments.duration = {self.duration:g} s. Shorten the segments, or check dt."
            )
        return int(np.clip(round(self.duration / record.dt), 1, len(record.values)))


def _table_or_columns(given: Any, info: ValidationInfo) -> Any:
    if isinstance(given, dict):
        return ExcitationTable.model_validate(given, context=info.context)
    return given


class VibrationRecord(DataFileTable):
    """An excitation, and the response that was measured at the same times."""

    file: InputPath | None = None
    """A table with a row for each time, or a folder with such a file for each record."""
    values: Numbers | None = None
    """The table itself, instead of a file. Its columns go by number."""
    name: str | None = None
    """What messages and the store call the record. Default: its file's name."""
    excitation: (
        Annotated[ExcitationTable | ColumnList, BeforeValidator(_table_or_columns)] | None
    ) = None
    """The column of the excitation (a list for several forces), or a record of its own as in
    { file = "base.AT2" }. Default: the model's own ground_motion or force."""
    excitation_units: str | None = None
    """The units of that column, where the file does not state them. Default: SI."""
    free_vibration: bool | None = None
    """There is no excitation: the structure rings down from its initial state."""
    columns: ColumnList | dict[str, PositiveInt | str] | None = None
    """The column of each of the model's channels, by name or by number counting from 1: a list in
    the model's order, or a table { channel = column }. Left out, names are matched."""
    units: str | list[str] | None = None
    """The units of the response, one for all or one for each channel, to have it converted."""
    dt: PositiveFloat | None = None
    """The time step in s, where the file does not state it."""
    start: float | None = Field(None, ge=0)
    """Leave out what comes before this time, in s from the first value."""
    end: PositiveFloat | None = None
    """Leave out what comes after this time, in s from the first value."""
    remove_mean: bool | None = None
    """Subtract from each signal its mean between start and end."""
    drop_missing: bool | None = None
    """Leave out the segments that have a gap, instead of refusing the record."""

    def opened(self, model: Simulator, notes: list[str]) -> list[tuple[str, VibrationFile]]:
        """Each of its files, by name, with the excitation read."""
        if self.free_vibration and self.excitation is not None:
            raise InputError("observations: give excitation or free_vibration, not both.")
        if self.file is None:
            if self.values is None or self.values.ndim > 2:
                raise InputError("observations: a record needs file, or values with two axes.")
            values = self.values.reshape(len(self.values), -1)
            place = Path(self.name or "observations.values")
            table = NumericTable.nameless(place, np.where(np.isinf(values), np.nan, values))
            return [(self.name or "record", self._of_table(table, model, notes))]
        is_folder = kind_of(self.file) is Kind.FOLDER
        opened = []
        for file in files_of_tests(self.file, notes) if is_folder else [self.file]:
            table = as_table(file, read_source(file, self.table_options))
            name = f"{self.name} {file.name}" if self.name and is_folder else self.name or file.name
            opened.append((name, self._of_table(table, model, notes)))
        return opened

    def _of_table(self, table: NumericTable, model: Simulator, notes: list[str]) -> VibrationFile:
        notes.extend(table.notes)
        excitation: Record | list[str | int] | int
        if isinstance(self.excitation, ExcitationTable):
            excitation = self.excitation.record_as(is_force(model))
        elif self.free_vibration:
            excitation = model.input_count
        elif (given := self.excitation or model.excitation) is not None:
            excitation = given
        else:
            raise InputError(
                f"{table.path}: say which column is the excitation, as in observations.excitation "
                '= "base", or give its own file, as in { file = "base.AT2" }. If there is none, '
                "set free_vibration = true."
            )
        return VibrationFile(
            table,
            excitation,
            is_force(model),
            notes,
            **{key: getattr(self, key) for key in _READING},
        )


_READING = (
    "excitation_units",
    "columns",
    "units",
    "dt",
    "start",
    "end",
    "remove_mean",
    "drop_missing",
)


@dataclass(frozen=True, eq=False)
class Source:
    """Observations whose responses can be read once the model's channels are known."""

    #: The first segment's excitation, to try the model with.
    first: Record
    #: Each segment's name and points.
    lengths: list[tuple[str, int]]
    read: Callable[[Simulator], list[Segment] | SyntheticRecord]
    remarks: list[str]

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(self.remarks))[:_NOTES]


class VibrationObservations(VibrationRecord):
    """Give one of file, values and records, or a synthetic table."""

    records: list[VibrationRecord] | None = Field(None, min_length=1, max_length=MAX_SEGMENTS)
    """Records that differ in their keys, as [[observations.records]]. A key that a record leaves
    out is taken from [observations]."""
    synthetic: SyntheticVibration | None = None
    """A record that the model makes itself, to try the method on a known answer. It is used
    where no measurement is given."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.stand_in is None:
            self.one_of("file", "values", "records")
        elif keys := list(_given_keys(self)):
            raise ValueError(f"{keys[0]} is for measured records. Give their file, or remove it.")
        for record in self.records or ():
            record.one_of("file", "values")
        return self

    @property
    def stand_in(self) -> SyntheticVibration | None:
        """The synthetic table, unless something was measured."""
        measured = any(one is not None for one in (self.file, self.values, self.records))
        return None if measured else self.synthetic

    def source(self, model: Simulator, rule: SegmentsTable | None, seed: int) -> Source:
        if (made := self.stand_in) is not None:
            lengths = [("synthetic #1", made.points)] * made.segments
            return Source(made.first_excitation(model, seed), lengths, made.recipe, [])
        notes: list[str] = []
        records = [self.model_copy(update=_given_keys(one)) for one in self.records or ()] or [self]
        opened = [pair for record in records for pair in record.opened(model, notes)]
        names, files = _distinct([name for name, _ in opened]), [file for _, file in opened]
        lengths, cuts = [], []
        for name, file in zip(names, files, strict=True):
            points = len(file.excitation.values)
            cuts.append(points if rule is None else rule.points(name, file.excitation))
            lengths += [(name if rule is None else f"{name} #1", cuts[-1])] * (points // cuts[-1])
            if (left := points % cuts[-1]) > cuts[-1] / 100:
                notes.append(f"The last {left:,} points of '{name}' fill no segment.")
        if len(lengths) > MAX_SEGMENTS:
            raise InputError(f"there are {len(lengths):,} segments; the limit is {MAX_SEGMENTS:,}.")

        def read(model: Simulator) -> list[Segment]:
            segments = []
            for name, file, points in zip(names, files, cuts, strict=True):
                whole = Segment(name, file.excitation, file.response(model.outputs), file.begins)
                segments += [whole] if rule is None else whole.cut(points)
            return segments

        values = np.nan_to_num(files[0].excitation.values[: cuts[0]])
        description = f"the excitation of segment '{lengths[0][0]}'"
        first = replace(files[0].excitation, values=values, description=description)
        return Source(first, lengths, read, notes)


def _given_keys(record: VibrationRecord) -> dict[str, Any]:
    values = {key: getattr(record, key) for key in VibrationRecord.model_fields}
    if not record.skip_lines:
        del values["skip_lines"]
    return {key: value for key, value in values.items() if value is not None}


def _distinct(names: list[str]) -> list[str]:
    repeats = Counter(names)
    return [
        name if repeats[name] == 1 else f"{name} ({number})" for number, name in enumerate(names, 1)
    ]
