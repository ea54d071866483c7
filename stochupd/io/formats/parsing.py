"""What the text formats share: fields in a header, and the series of numbers after it."""

import math
import re

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.io.formats import RecordFile
from stochupd.io.tables.cells import parse, split_numbers

#: A pattern that captures a number.
NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?)"


class RecordHeader:
    """``count`` lines of a file from position ``start``, searched without regard to case."""

    def __init__(self, file: RecordFile, start: int = 0, count: int = 150) -> None:
        self._path, self._start = file.path, start
        self.lines = file.lines[start : start + count]

    def find(self, pattern: str) -> tuple[int, re.Match[str]] | None:
        """The first match of ``pattern``, and the position of its line in the file."""
        for position, line in enumerate(self.lines, self._start):
            if match := re.search(pattern, line[:300].strip(), re.IGNORECASE):
                return position, match
        return None

    def text(self, pattern: str) -> str:
        """What ``pattern`` captures in its first match, or an empty string."""
        found = self.find(pattern)
        return "" if found is None else found[1][1].strip()

    def positive(self, pattern: str, what: str) -> float:
        """The positive number that ``pattern`` captures. ``what`` names it in the error."""
        value = parse(self.text(pattern))
        if value is None or not value > 0:
            raise InputError(
                f"{self._path}: the header has no valid {what}. Download the record again."
            )
        return value


def read_series(
    file: RecordFile, start: int, points: int, *, width: int | None = None, surplus: float = 0
) -> Array:
    """``points`` numbers from line position ``start`` on, in fields of ``width`` or between spaces.

    Up to ``surplus`` further numbers are kept. Zeros that fill the last line are dropped.
    """
    path, lines = file.path, file.lines
    values: list[float] = []
    for position in range(start, len(lines)):
        numbers = _numbers(lines[position], width)
        if all(number is not None and not math.isnan(number) for number in numbers):
            values += [number or 0.0 for number in numbers]
        elif len(values) >= points:
            break
        elif any(line.strip() for line in lines[position + 1 :]):
            raise InputError(
                f"{path}, line {position + 1}: '{lines[position].strip()[:80]}' is not a line of "
                f"numbers, and only {len(values):,} of the {points:,} values that the header "
                "announces come before it. Correct the line, or download the record again."
            )
    else:
        if len(values) == points and _last_number_is_cut(lines):
            values.pop()
    if len(values) < points:
        raise InputError(
            f"{path} is truncated: its header announces {points:,} values, but it has "
            f"{len(values):,}. Download or copy it again."
        )
    if len(values) <= points + surplus:
        return np.array(values)
    if any(values[points:]):
        raise InputError(
            f"{path} has {len(values):,} values, but its header announces {points:,}. Correct the "
            "header if the record was edited, or download it again."
        )
    return np.array(values[:points])


def _numbers(line: str, width: int | None) -> list[float | None]:
    if width is not None:
        line = line.rstrip()
        fields = [parse(line[at : at + width].strip()) for at in range(0, len(line), width)]
        if len(line) % width == 0 and None not in fields:
            return fields
    return [parse(word) for word in split_numbers(line)]


def _last_number_is_cut(lines: list[str]) -> bool:
    """Whether the file stops inside its last number, going by the fixed format of the others."""
    if not lines[-1][-1:].strip():
        return False
    *others, last = [word for line in lines[-30:] for word in re.finditer(r"\S+", line)][-25:]
    decimals = {len(word[0].rpartition(".")[2]) if "." in word[0] else 0 for word in others}
    if len(others) < 24 or len(decimals) > 1:
        return False
    if decimals != {0}:
        return len(last[0].partition(".")[2]) < min(decimals)
    ends = {word.end() for word in others}  # Whole numbers are aligned on the right.
    return len(ends) <= 8 and last.end() not in ends
