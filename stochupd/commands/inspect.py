"""``stochupd inspect``: how a data file is understood."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_FILE_BYTES
from stochupd.io.arrays.variables import Variable, open_variables
from stochupd.io.kinds import ARRAY_KINDS, DATASET_KINDS, Kind, kind_of
from stochupd.io.motions.plain import is_acceleration
from stochupd.io.motions.reader import read_motion, read_source
from stochupd.io.observations.sources import as_table, files_of_tests
from stochupd.io.tables import NumericTable, TableOptions
from stochupd.io.tables.clock import is_time_name, read_clock, time_column

#: Fewer numbers than this do not look like a record unless they come with their times.
_SHORTEST_RECORD = 200
_FIGURES = ("min", "mean", "max")


def inspect_file(
    path: Path,
    options: TableOptions,
    *,
    units: str | None = None,
    dt: float | None = None,
    column: str | None = None,
    table: bool = False,
) -> dict[str, Any]:
    """A description whose ``kind`` is record, table, arrays or folder."""
    if dt is not None and not 0 < dt < math.inf:
        raise InputError(f"--dt {dt:g}: the time step is a positive number of seconds.")
    kind = kind_of(path)
    if kind is Kind.FOLDER:
        notes: list[str] = []
        files = [
            {"file": file.name, **inspect_file(file, options, dt=dt, table=True)}
            for file in files_of_tests(path, notes)
        ]
        return {"kind": "folder", "files": files, "notes": notes}
    as_record = not table and (units, dt, column) != (None, None, None)
    if kind in ARRAY_KINDS | DATASET_KINDS and not as_record:
        return _arrays(path, kind, options)
    source = read_source(path, options)
    if table or (
        isinstance(source, NumericTable) and not (as_record or _looks_like_record(source))
    ):
        return _table(as_table(path, source), dt)
    try:
        motion = read_motion(path, source, units=units, dt=dt, column=column)
    except InputError as error:
        if not isinstance(source, NumericTable):
            raise
        raise InputError(f"{error} If it is not a ground motion, add --table.") from None
    peak = int(np.abs(motion.values).argmax())
    return {
        "kind": "record",
        "format": motion.format,
        "component": motion.component,
        "file_units": motion.units,
        "dt": motion.dt,
        "points": len(motion.values),
        "duration": (len(motion.values) - 1) * motion.dt,
        "peak": abs(motion.values[peak]),
        "peak_time": peak * motion.dt,
        "notes": motion.notes,
    }


def _looks_like_record(table: NumericTable) -> bool:
    times = time_column(table)
    others = [one for one in table.numeric_columns if one != times]
    if times is not None and table.is_counter(times):
        times = None
    if any(table.names[one] for one in others):
        return len(others) == 1 and times is not None and is_acceleration(table, others[0])
    if times is not None:
        return len(others) == 1
    values = table.values[:, others]
    values = values[~np.isnan(values)]
    return len(values) >= _SHORTEST_RECORD and abs(values.mean()) < 0.2 * values.std()


def _figures(values: Any) -> dict[str, Any]:
    present = values[~np.isnan(values)]
    with np.errstate(all="ignore"):
        found = {name: getattr(present, name)() if present.size else None for name in _FIGURES}
    return {"missing": values.size - present.size, **found}


def _table(table: NumericTable, dt: float | None) -> dict[str, Any]:
    notes, numeric = list(table.notes), table.numeric_columns
    for position in numeric:
        try:
            table.take([position])
        except InputError as error:
            notes.append(str(error).replace(f"{table.path}, ", "In ", 1))
    if missing := table.missing([one for one in numeric if one not in table.texts]):
        notes.append(f"{missing}.")
    step = None
    if dt or table.dt or any(map(is_time_name, table.names)):
        clock = read_clock(table, dt, uneven=True)
        if (step := clock.dt) is None and clock.times is not None:
            notes.append(
                f"The times are not equally spaced, from {clock.times[0]:g} to {clock.times[-1]:g} "
                "s. As observations, the rows are compared with the model at these times."
            )
    elif not any(table.names):
        with suppress(InputError):  # Sorted measurements rise too, and need not be times.
            step = read_clock(table, None).dt
    columns = [
        {
            "number": position + 1,
            "name": name,
            "units": table.units[position],
            "text": position in table.texts,
            **_figures(table.values[:, position]),
        }
        for position, name in enumerate(table.names)
    ]
    return {
        "kind": "table",
        "format": table.format,
        "rows": len(table.values),
        "dt": step,
        "columns": columns,
        "notes": notes,
    }


def _arrays(path: Path, kind: Kind, options: TableOptions) -> dict[str, Any]:
    with open_variables(path, options.variable) as variables:
        described = [
            {
                "name": name,
                "shape": one.shape,
                "dimensions": one.dimensions,
                "units": one.units,
                "labels": {one.dimensions[axis]: names for axis, names in one.labels.items()},
                **_figures_if_readable(one),
            }
            for name, one in sorted(variables.items())
        ]
    notes = []
    if options.variable is None and (count := len(list(path.glob("observed_data*")))) > 1:
        notes.append(
            f"This is the first of the store's {count:,} experiments. The next is in the group "
            "observed_data_2, as in --variable observed_data_2/signals."
        )
    return {"kind": "arrays", "format": kind.value, "variables": described, "notes": notes}


def _figures_if_readable(variable: Variable) -> dict[str, Any]:
    """A variable that is complex, or too large to load, can still be listed."""
    if variable.is_complex or 8 * math.prod(variable.shape) > MAX_FILE_BYTES:
        return dict.fromkeys(("missing", *_FIGURES))
    return _figures(variable.load())
