"""The rows of a text file or a worksheet, before anything is known about them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stochupd.core.arrays import Array
from stochupd.io.tables.cells import Cell

_SAMPLE_ROWS = (5, 60)
_SAMPLE_CELLS = 5_000


class Rows(ABC):
    """The rows of a file that are neither blank nor comments."""

    path: Path
    #: Each row's number as the user sees it.
    lines: Sequence[int]
    word: str
    #: The rows by which the layout is judged.
    sample: Sequence[int]

    @abstractmethod
    def cells(self, row: int) -> list[Cell]: ...

    def headings(self, row: int, width: int) -> list[Cell]:
        """The row, split as a header of ``width`` columns would be."""
        return self.cells(row)

    def commented_headings(self, row: int, width: int) -> list[list[Cell]]:
        """The comments just above the row, split in the same way."""
        return []

    def quick_values(self, rows: range) -> Array | None:
        """These rows, if a compiled parser finds nothing but numbers in them."""
        return None

    def text(self, row: int) -> str:
        return " ".join(str(cell) for cell in self.cells(row) if cell != "")


def spread(count: int, width: int = 1) -> list[int]:
    """A sample of ``count`` rows, from the first to the last: fewer where they are wide."""
    size = int(np.clip(_SAMPLE_CELLS // max(width, 1), *_SAMPLE_ROWS))
    return np.unique(np.linspace(0, count - 1, min(count, size), dtype=int)).tolist()
