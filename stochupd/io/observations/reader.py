"""Measurements as the model would give them: in its order, its units and on its time grid."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_SAMPLES
from stochupd.core.wording import listing
from stochupd.io.observations.matching import (
    TEST_LABELS,
    Columns,
    in_model_order,
    match_columns,
    unit_factors,
    value_columns,
)
from stochupd.io.observations.sources import tables_in, tables_of_block
from stochupd.io.tables import NumericTable, TableOptions
from stochupd.io.tables.clock import Clock, read_clock, time_column
from stochupd.io.tables.gridded import Block
from stochupd.io.tables.table import fold
from stochupd.io.text import check_size
from stochupd.io.timing import resample, same_step
from stochupd.models.simulator import Outputs

_NOTES = 12


class ReadingOptions(NamedTuple):
    """The keys of ``[observations]`` that say how to read its tables."""

    columns: Columns | Literal["all"] | None
    units: str | Sequence[str] | None
    drop_missing: bool
    dt: float | None
    start: float | None
    end: float | None
    remove_mean: bool
    excitation_units: str | None

    @property
    def chosen(self) -> Columns | None:
        """The columns that the user has named."""
        return None if isinstance(self.columns, str) else self.columns


@dataclass(frozen=True)
class ObservationReader:
    """Reads one source for a model's ``outputs``. ``notes`` then say what was done to it."""

    outputs: Outputs
    options: ReadingOptions
    _notes: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        notes = list(dict.fromkeys(self._notes))
        more = [f"And {len(notes) - _NOTES:,} more such notes."] if len(notes) > _NOTES else []
        return [f"Observations: {note[0].lower()}{note[1:]}" for note in notes[:_NOTES] + more]

    def from_path(self, path: Path, options: TableOptions) -> Array:
        """``(sample, channel)`` or ``(sample, channel, time)``."""
        names = self.options.chosen and in_model_order(self.options.chosen, self.outputs.channels)
        return self._gather(
            path, tables_in(path, options, self.outputs, names or None, self._notes)
        )

    def from_values(self, values: Array) -> Array:
        """The same, for numbers that the campaign holds itself."""
        place = Path("observations.values")
        block = Block(place, "values", "", np.where(np.isinf(values), np.nan, values))
        if values.shape[1:] == self.outputs.shape:
            time_axis = 2 if self.outputs.are_signals else None
            block = replace(block, names=self.outputs.channels, column_axis=1, time_axis=time_axis)
        chosen = self.options.chosen is not None
        return self._gather(place, tables_of_block(block, self.outputs, chosen, self._notes))

    def _gather(self, path: Path, tables: Iterable[NumericTable]) -> Array:
        parts: list[Array] = []
        dropped: list[str] = []
        size = 0
        for table in tables:
            self._notes.extend(table.notes)
            if self.outputs.are_signals:
                tests = self._signals(table, len(parts) + len(dropped), dropped)
            else:
                tests = iter([self._scalars(table, dropped)])
            for part in tests:
                parts.append(part)
                size += part.nbytes
                check_size(path, size, " in the shape of the model's outputs")
        if dropped:
            self._notes.insert(0, f"Dropped as drop_missing asks: {'; '.join(dropped[:_NOTES])}.")
            if self.outputs.are_signals:
                self._notes.insert(0, f"Kept {len(parts)} of {len(parts) + len(dropped)} tests.")
        samples = sum(map(len, parts))
        if not samples:
            raise InputError(f"{path}: every test has missing values. First: {dropped[0]}.")
        if samples > MAX_SAMPLES:
            raise InputError(f"{path} has {samples:,} tests, and the limit is {MAX_SAMPLES:,}.")
        return np.concatenate(parts)

    def _take(self, table: NumericTable, positions: list[int]) -> Array:
        values = table.take(positions)
        return values * unit_factors(
            table, positions, self.outputs, self.options.units, self._notes
        )

    def _judge_missing(self, place: str, missing: str | None, dropped: list[str]) -> None:
        if missing is not None and not self.options.drop_missing:
            raise InputError(
                f"{place}: {missing}. Fill them in, or set observations.drop_missing = true to "
                f"leave {'such tests' if self.outputs.are_signals else 'these rows'} out."
            )
        if missing is not None:
            dropped.append(f"in {Path(place).name}, {missing}")

    def _scalars(self, table: NumericTable, dropped: list[str]) -> Array:
        positions = match_columns(table, self.outputs, self.options.chosen, self._notes)
        values = self._take(table, positions)
        self._judge_missing(str(table.path), table.missing(positions), dropped)
        return values[~np.isnan(values).any(axis=1)]

    def _signals(self, whole: NumericTable, before: int, dropped: list[str]) -> Iterator[Array]:
        """Each complete test in the table, ``(1, channel, time)``."""
        if self.options.columns == "all":
            tests = [(whole, [one]) for one in value_columns(whole, timed=True)]
        else:
            # The outputs of a failed run are all missing, which is no reason to doubt the columns.
            blank = np.isnan(whole.values).all(axis=0) & (whole.lines is None)
            shape = (
                replace(whole, values=np.where(blank, 0.0, whole.values)) if blank.any() else whole
            )
            positions = match_columns(shape, self.outputs, self.options.chosen, self._notes)
            tests = [(table, positions) for table in _stacked_tests(whole, positions)]
        for number, (table, positions) in enumerate(tests, before + 1):
            values = self._take(table, positions).T
            clock = read_clock(table, self.options.dt, taken=positions)
            used = self._used_rows(table, clock)
            table = _rows(table, used)
            missing = table.missing(positions)
            self._judge_missing(f"{table.path}, test {number}", missing, dropped)
            if missing is None:
                yield self._on_model_grid(values[:, used], clock, used.start)[None]

    def _offset(self, clock: Clock) -> float:
        """The time in s from the first measured value to the model's time zero."""
        return 0.0 if self.options.start is None else self.options.start - clock.start

    def _used_rows(self, table: NumericTable, clock: Clock) -> slice:
        """The rows that cover the model's time. Too short a signal is refused."""
        rows, points, dt = len(table.values), self.outputs.points or 0, self.outputs.dt
        if clock.dt is None or dt is None:
            if rows != points or self.options.start:
                remedy = "Give their time step as observations.dt" if dt else "Give the model's dt"
                raise InputError(
                    f"{table.path} has signals of {rows:,} points, and the model gives {points:,}. "
                    f"{remedy}, in s, so that the times can be matched."
                )
            if dt is not None:
                self._notes.append(f"No time step is stated; took the model's, {dt:g} s.")
            return slice(0, rows)
        first = self._offset(clock) / clock.dt
        last = first + (points - 1) * dt / clock.dt
        # A signal of N values lasts N steps, so the model may end within one step of its last.
        if first < -1e-6 or last > rows + 1e-6 or rows < 2:
            zero = clock.start + self._offset(clock)
            raise InputError(
                f"{table.path} covers {clock.start:g} to {clock.start + (rows - 1) * clock.dt:g} s "
                f"({rows:,} points, {clock.dt:g} s apart), but the model's outputs cover {zero:g} "
                f"to {zero + (points - 1) * dt:g} s ({points:,} points, {dt:g} s apart). Shorten "
                "the model's excitation with its key end, or check dt and start."
            )
        used = slice(int(first + 1e-6), min(rows, int(np.ceil(last - 1e-6)) + 1))
        if self.options.start is None and clock.start:
            self._notes.append("The times do not start at 0; took the first as the model's zero.")
        if last > rows - 1 + 1e-6:
            self._notes.append("Held the last value for up to one step, to the model's end.")
        if used.stop < rows:
            self._notes.append(f"Left out what follows the model's {(points - 1) * dt:g} s.")
        return used

    def _on_model_grid(self, values: Array, clock: Clock, first_row: int) -> Array:
        dt = self.outputs.dt
        if clock.dt is not None and dt is not None:
            times = self.outputs.time + (self._offset(clock) - first_row * clock.dt)
            aligned = same_step(clock.dt, dt) and abs(times[0]) < 1e-6 * dt
            if aligned:
                values = values[:, np.minimum(np.arange(len(times)), values.shape[1] - 1)]
            else:
                values = resample(values, clock.dt, times, dt, smooth=True)
                self._notes.append(_resampling_note(clock.dt, dt))
        return values - values.mean(axis=1, keepdims=True) if self.options.remove_mean else values


def _resampling_note(measured: float, dt: float) -> str:
    if same_step(measured, dt):
        return "Interpolated the signals, since start falls between two of their samples."
    effect = f"They hold nothing above {0.5 / measured:g} Hz, though the model may."
    if dt > measured:
        effect = f"What lay above {0.4 / dt:g} Hz was filtered out first."
    return f"Resampled the signals from a step of {measured:g} s to the model's {dt:g} s. {effect}"


def _rows(table: NumericTable, rows: slice) -> NumericTable:
    lines = np.arange(1, len(table.values) + 1) if table.lines is None else table.lines
    lacking = table.lacking if rows.stop == len(table.values) else 0
    return replace(table, values=table.values[rows], lines=lines[rows], lacking=lacking, texts={})


def _stacked_tests(table: NumericTable, positions: list[int]) -> list[NumericTable]:
    """The tests that follow each other in a table with a column such as ``sample``."""
    times = time_column(table, positions)
    if times is None or not TEST_LABELS & set(map(fold, table.names)):
        return [table]
    table.take([*positions, times])  # Refuses text while its rows are still known.
    stamps = table.values[:, times]
    starts = (np.flatnonzero(np.diff(stamps) < 0) + 1).tolist()
    if wrong := [table.place(row) for row in starts if stamps[row] != stamps[0]]:
        raise InputError(
            f"{table.path}, {listing(wrong)}: the time goes back, but not to {stamps[0]:g}, where "
            "each test starts. Sort the rows by test, and then by time."
        )
    return [_rows(table, slice(*bounds)) for bounds in pairwise([0, *starts, len(stamps)])]
