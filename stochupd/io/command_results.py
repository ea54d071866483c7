"""The file in which a command model leaves its outputs."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_FILE_BYTES
from stochupd.io.tables import NumericTable, read_table
from stochupd.io.text import read_text

_TIME_NAMES = frozenset({"t", "time"})


def _plain_numbers(file: Path) -> NumericTable | None:
    """The table of a file that holds only numbers and NaN, or None for any other file."""
    if not 0 < file.stat().st_size <= MAX_FILE_BYTES:
        return None
    try:
        values = np.loadtxt(file, ndmin=2, comments=None)
    except ValueError:
        return None
    return NumericTable.nameless(file, values)


def read_results(file: Path, columns: list[int | str] | None, renamed: bool) -> Any:
    """A results file as a model's function would return it. A table's columns are channels.

    They go by the names in its header, unless the campaign has ``renamed`` them.
    """
    if file.suffix.lower() == ".json":
        try:
            return json.loads(read_text(file))
        except json.JSONDecodeError as error:
            raise InputError(f"{file} is not valid JSON: {error}.") from None
    table = _plain_numbers(file) or read_table(file)
    is_signal = len(table.values) > 1
    chosen = [table.index(column) for column in columns or ()] or [
        index
        for index, name in enumerate(table.names)
        if not (is_signal and name.casefold() in _TIME_NAMES)
        if index in table.numeric_columns or index not in table.texts
    ]
    names, channels = [table.names[index] for index in chosen], table.take(chosen).T
    if renamed or not all(names) or len(set(names)) < len(names):
        return channels
    return dict(zip(names, channels, strict=True))
