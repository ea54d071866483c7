"""Tables of numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError, suggest
from stochupd.io.text import read_text


@dataclass(frozen=True, eq=False)
class NumericTable:
    """``values`` ``(row, column)``, NaN where missing. Without a header, every name is empty."""

    path: Path
    names: tuple[str, ...]
    units: tuple[str, ...]
    values: Array

    def index(self, column: str | int) -> int:
        """The position of a column that is given by name, or by number counting from 1."""
        if isinstance(column, int):
            return column - 1
        folded = [name.casefold() for name in self.names]
        if column.casefold() not in folded:
            raise InputError(f"{self.path} has no column '{column}'. {suggest(column, self.names)}")
        return folded.index(column.casefold())

    def select(self, columns: Sequence[str | int], drop_missing: bool = False) -> Array:
        """``(row, len(columns))``. A missing value is refused, unless its row is to be dropped."""
        values = self.values[:, [self.index(column) for column in columns]]
        complete = np.isfinite(values).all(axis=1)
        if not drop_missing and not complete.all():
            raise InputError(f"{self.path} has missing values.")
        return values[complete]


def read_table(path: Path) -> NumericTable:
    rows = [line.replace(",", " ").split() for line in read_text(path).split("\n") if line.strip()]
    try:
        values, names = np.array(rows, dtype=float), [""] * len(rows[0])
    except ValueError:
        values, names = np.array(rows[1:], dtype=float), [name.strip('"') for name in rows[0]]
    return NumericTable(path, tuple(names), ("",) * len(names), values)
