"""A file of finished runs: each one's parameters, and its numbers or histories."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.core.wording import listing
from stochupd.inference.surrogate.runs import Runs
from stochupd.io.arrays.variables import Variable, open_variables
from stochupd.io.kinds import ARRAY_KINDS, DATASET_KINDS, kind_of
from stochupd.io.observations.matching import TEST_LABELS, value_columns
from stochupd.io.tables import NumericTable, read_table
from stochupd.io.tables.clock import is_time_name, read_clock
from stochupd.io.tables.gridded import SAMPLE_AXES, field_name, stated_step
from stochupd.io.tables.table import fold
from stochupd.models.simulator import Outputs

#: What a matrix ``(run, parameter)`` without labels may be called.
_MATRICES = ("inputs", "parameters", "x")


class RunFile(NamedTuple):
    #: The values are ``(run, *outputs.shape)``. Whatever is missing is NaN.
    runs: Runs
    outputs: Outputs
    #: A sentence on the missing values, if there are any.
    missing: str | None
    #: The file's other named columns, ``(run,)`` or ``(run, time)``.
    others: dict[str, Array]
    notes: tuple[str, ...]


class _Contents(NamedTuple):
    #: A row for each run. A history's column is 0, or NaN where it lacks a value.
    table: NumericTable
    #: ``(run, time)``, by the position of that column.
    histories: dict[int, Array]
    #: The histories' column of times or their step, if the file has either.
    clock: NumericTable


def read_runs(
    path: Path,
    parameters: Sequence[str],
    constants: Sequence[str] = (),
    outputs: Sequence[str] | None = None,
    dt: float | None = None,
) -> RunFile:
    """The runs, whose inputs are the ``parameters`` and then the ``constants``.

    The ``outputs`` are by default all else that has a name, but for the runs' numbers.
    """
    names = [*parameters, *constants]
    if (path / "pool_2").is_dir():
        raise InputError(
            f"{path} holds the runs of several loadings or candidates. Name one of its groups, "
            f"such as {path / 'pool'}."
        )
    path = path / "pool" if (path / "pool").is_dir() else path
    if kind_of(path) in ARRAY_KINDS | DATASET_KINDS:
        table, histories, clock = _of_arrays(path, parameters, constants, outputs or (), dt)
    else:
        table, histories, clock = _of_rows(read_table(path), names, outputs or ())
    inputs = [table.index(name) for name in names]
    found = {*value_columns(table, timed=False), *histories} - set(inputs)
    named = [index for index in sorted(found) if table.names[index]]
    columns = named if outputs is None else [table.index(name) for name in outputs]
    if not columns or set(columns) & set(inputs):
        raise InputError(f"{path} needs columns of outputs besides the parameters.")
    if varying := [table.names[index] for index in inputs if index in histories]:
        raise InputError(f"{path}: the parameter {varying[0]} has several values in one run.")
    given, values = np.hsplit(table.take(inputs + columns), [len(inputs)])
    channels = tuple(outputs or (table.names[index] for index in columns))
    described = Outputs(channels, tuple(table.units[index] for index in columns))
    if shapes := {histories[index].shape for index in columns if index in histories}:
        if len(shapes) > 1 or not set(columns) <= histories.keys():
            kinds = [f"{table.names[i]} {histories.get(i, given[:, 0]).shape}" for i in columns]
            raise InputError(
                f"{path}: the outputs differ in shape: {listing(kinds)}. Choose numbers, or "
                "histories of one length, with model.outputs."
            )
        values = np.stack([histories[index] for index in columns], axis=1)
        described = _timed(replace(described, points=values.shape[2]), clock, dt)
    others = {
        table.names[i]: histories.get(i, table.values[:, i]) for i in named if i not in columns
    }
    missing = table.missing(inputs + columns)
    return RunFile(Runs(given, values), described, missing, others, clock.notes)


def _timed(outputs: Outputs, table: NumericTable, dt: float | None) -> Outputs:
    if table.names and len(table.values) != outputs.points:
        raise InputError(
            f"{table.path} has {len(table.values)} times for histories of {outputs.points} points."
        )
    clock = read_clock(table, dt, uneven=True)
    if clock.times is not None:
        return replace(outputs, times=tuple(clock.times.tolist()))
    outputs = replace(outputs, dt=clock.dt)
    return outputs.at(clock.start + outputs.time) if clock.dt and clock.start else outputs


def _no_clock(path: Path) -> NumericTable:
    return NumericTable.nameless(path, np.empty((0, 0)))


def _marks(history: Array) -> Array:
    return np.where(np.isfinite(history).all(axis=1), 0.0, np.nan)


def _of_rows(table: NumericTable, inputs: Sequence[str], outputs: Sequence[str]) -> _Contents:
    """A row for each run or, under a repeated ``sample`` and a ``time``, for each of its points."""
    path, given = table.path, [table.index(name) for name in inputs]
    taken = {*given, *map(table.find, outputs)}
    free = {index: name for index, name in enumerate(table.names) if index not in taken}
    time = next((index for index, name in free.items() if is_time_name(name)), None)
    labels = [index for index, name in free.items() if fold(name) in TEST_LABELS]
    plain = _Contents(table, {}, _no_clock(path))
    if time is None or any(index in table.texts for index in labels[:1]):
        return plain
    keys = table.values[:, labels[:1] or given]
    _, run, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    if sizes.max() == 1 or (not labels and (sizes.min() == 1 or fold(free[time]) != "time")):
        return plain
    if not labels:
        raise InputError(
            f"{path} repeats its parameters beside a column of times. If these are histories, "
            "number the runs in a column sample. If not, remove the times."
        )
    times = table.select([time + 1])[:, 0]
    order = np.lexsort((times, run.ravel()))
    if np.ptp(sizes) or np.ptp(times[order].reshape(len(sizes), -1), axis=0).any():
        raise InputError(f"{path}: every {free[labels[0]]} needs a row for each of the same times.")
    order = order.reshape(len(sizes), -1)
    values, histories = table.values[order[:, 0]], {}
    values[:, time] = np.nan
    for index in set(table.numeric_columns) - {time, *labels}:
        history = table.take([index])[order, 0]
        if index not in given or (np.ptp(history, axis=1) > 0).any():
            histories[index], values[:, index] = history, _marks(history)
    clock = NumericTable(path, ("time",), (table.units[time],), times[order[0], None])
    runs = replace(table, values=values, lines=None, lacking=0, row_word="run")
    return _Contents(runs, histories, clock)


def _named_arrays(variables: dict[str, Variable]) -> Iterator[tuple[str, Array, str]]:
    """Names, values and units. A labelled axis, such as ``channel``, is taken apart."""
    for name, one in variables.items():
        axes = [fold(axis) for axis in one.dimensions]
        first = next((at for at, axis in enumerate(axes) if axis in SAMPLE_AXES), None)
        labelled = [axis for axis in one.labels if axis != first]
        values = one.load() if first is None else np.moveaxis(one.load(), first, 0)
        if not labelled:
            yield field_name(name), values if axes else values.squeeze(), one.units
            continue
        axis, labels = labelled[-1], one.labels[labelled[-1]]
        units = one.label_units.get(axis, (one.units,) * len(labels))
        parts = np.moveaxis(values, axis + (axis < (first or 0)), 0)
        yield from zip(labels, parts, units, strict=True)


def _of_arrays(
    path: Path,
    parameters: Sequence[str],
    constants: Sequence[str],
    outputs: Sequence[str],
    dt: float | None,
) -> _Contents:
    wanted = set(map(fold, (*parameters, *constants, *outputs)))
    with open_variables(path) as variables:
        clock = replace(_no_clock(path), dt=stated_step(path, variables))
        arrays = list(_named_arrays(variables))
        named_axes = any(one.dimensions for one in variables.values())
    notes = []

    def take_apart(matrix: tuple[str, Array, str], names: Sequence[str]) -> None:
        name, values, units = matrix
        if values.reshape(len(values), -1).shape[1] != len(names):
            raise InputError(
                f"{path}: '{name}' has the shape {values.shape}, but needs a row for each run and "
                f"a column for each of {listing(names)}."
            )
        arrays[:] = [one for one in arrays if one is not matrix]
        columns = values.reshape(len(values), -1).T
        arrays.extend((one, column, units) for one, column in zip(names, columns, strict=True))
        notes.append(f"The columns of '{name}' are taken as {listing(names)}, in this order.")

    present = {fold(name) for name, _, _ in arrays}
    spare = [one for one in arrays if fold(one[0]) not in wanted and one[1].ndim]
    matrices = [one for one in spare if fold(one[0]) in _MATRICES]
    if absent := [name for name in parameters if fold(name) not in present]:
        if len(matrices) != 1:
            raise InputError(
                f"{path} has no vector for {listing(absent)}, nor one matrix of parameters called "
                f"inputs, parameters or X. It holds {listing([one[0] for one in arrays])}."
            )
        take_apart(matrices[0], absent)
    spare = [one for one in arrays if fold(one[0]) not in wanted and one[1].ndim == 2]
    if len(outputs) > 1 and len(spare) == 1 and present.isdisjoint(map(fold, outputs)):
        take_apart(spare[0], outputs)
    inputs = set(map(fold, (*parameters, *constants)))
    count = max(len(np.atleast_1d(one)) for name, one, _ in arrays if fold(name) in inputs)
    if any(values.ndim > 1 for _, values, _ in arrays):
        for one in [one for one in arrays if is_time_name(one[0]) and fold(one[0]) not in wanted]:
            if clock.names or one[1].ndim != 1:
                raise InputError(f"{path} needs one vector of times for all runs, or dt.")
            clock = replace(clock, names=("time",), units=(one[2],), values=one[1][:, None])
            arrays = [other for other in arrays if other is not one]
    timed, histories = clock.names or clock.dt or dt or named_axes, {}
    columns: list[tuple[str, str, Array]] = []
    for name, values, units in arrays:
        fits = values.ndim < 3 and values.shape[:1] in ((), (count,))
        if fold(name) not in wanted and not (fits if outputs else values.ndim):
            continue
        if not fits:
            raise InputError(
                f"{path}: '{name}' has the shape {values.shape}, but {count} runs need ({count},) "
                f"or ({count}, time). Transpose it, or choose others with model.outputs."
            )
        if values.ndim == 2:
            if not (timed or outputs):
                raise InputError(
                    f"{path}: '{name}' {values.shape} may be a history or several outputs. Add dt "
                    "or a vector time for a history, or name its columns with model.outputs."
                )
            if values.shape[1] == count and not named_axes:
                notes.append(f"'{name}' is square, and is taken to have a row for each run.")
            histories[len(columns)] = values
        columns.append((name, units, _marks(values) if values.ndim == 2 else values))
    names, all_units, vectors = zip(*columns, strict=True)
    table = NumericTable(path, names, all_units, np.column_stack(np.broadcast_arrays(*vectors)))
    return _Contents(replace(table, row_word="run"), histories, replace(clock, notes=tuple(notes)))
