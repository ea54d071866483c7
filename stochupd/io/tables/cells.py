"""What a cell holds: a number, a missing value or text."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

from stochupd.core.errors import InputError

#: Text without surrounding spaces, or a number from a workbook.
Cell = str | float

_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_NUMBERS = {
    # Fortran drops the letter from an exponent of three digits: 0.1234-105.
    ".": re.compile(rf"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+){_EXPONENT}|\d?\.\d+[-+]\d{{3}})", re.ASCII),
    ",": re.compile(rf"[-+]?(?:\d+(?:,\d+)?|,\d+){_EXPONENT}", re.ASCII),
}
#: Whole numbers that would be grouped in thousands by this mark.
_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in ".,"}
_GROUPED_WITH_DECIMALS = {
    ".": re.compile(rf"{_GROUPED[',']}\.\d+"),
    ",": re.compile(rf"{_GROUPED['.']},\d+"),
}
SPREADSHEET_ERROR = r"#(?:DIV/0!|N/A|NV|NAME\?|NULL!|NUM!|REF!|VALUE!|WERT!|ZAHL!)"
_MISSING = re.compile(
    rf"|[-+]?(?:nan(?:\(\w*\))?|inf(?:inity)?|∞|1\.#(?:INF|IND|QNAN)\d*)|n/?a|n\.a\.|<na>|null|none"
    rf"|missing|[-–—?]+|\*+|{SPREADSHEET_ERROR}",
    re.IGNORECASE,
)
_STARTS_AS_NUMBER = re.compile(r"[-+(]?\d*[.,]\d(?!\d?\.\d)")
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[-+])")
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=-\d*\.\d)")
_TO_PYTHON = str.maketrans(",dD", ".ee")


def parse(cell: Cell, mark: str = ".") -> float | None:
    """The cell's number, NaN if it is missing or infinite, or None if it is text."""
    if isinstance(cell, str):
        if not _NUMBERS[mark].fullmatch(cell):
            return math.nan if _MISSING.fullmatch(cell) else None
        try:
            cell = float(cell)
        except ValueError:
            cell = float(_BARE_EXPONENT.sub("e", str(cell).translate(_TO_PYTHON)))
    return cell if math.isfinite(cell) else math.nan


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return not isinstance(cell, str) or any(form.fullmatch(cell) for form in _NUMBERS.values())


def is_grouped(cell: str) -> bool:
    """Whether the cell is a number with thousands separators, such as 1.234,5 or 1 234."""
    return re.fullmatch(r"[-+]?\d{1,3}(?:[., ']\d{3})+(?:[.,]\d+)?", cell) is not None


def looks_numeric(cell: Cell) -> bool:
    """Whether the cell is a number or is meant as one, such as ``1.5 Hz``, unlike a date."""
    return is_number(cell) or is_grouped(str(cell)) or bool(_STARTS_AS_NUMBER.match(str(cell)))


def is_text(cell: Cell) -> bool:
    return isinstance(cell, str) and not is_number(cell) and not _MISSING.fullmatch(cell)


def split_numbers(line: str) -> list[str]:
    """The line's words, with fixed-width numbers parted where a minus sign joins them."""
    words = line.split()
    if not _RUN_TOGETHER.search(line):
        return words
    parted = [_RUN_TOGETHER.split(word) for word in words]
    return [
        cell
        for word, parts in zip(words, parted, strict=True)
        for cell in (parts if all(map(is_number, parts)) else [word])
    ]


def decimal_mark(path: Path, cells: Iterable[Cell], *, after_semicolons: bool) -> str | None:
    """The decimal mark that ``cells`` show, or None if they are all whole numbers."""
    certain = {".": 0, ",": 0}
    doubtful: dict[str, str] = {}
    for cell in (cell for cell in cells if isinstance(cell, str)):
        for mark in (mark for mark in certain if mark in cell):
            if re.fullmatch(_GROUPED[mark], cell):
                doubtful.setdefault(mark, cell)
            elif _NUMBERS[mark].fullmatch(cell) or _GROUPED_WITH_DECIMALS[mark].fullmatch(cell):
                certain[mark] += 1
    if any(certain.values()):
        return max(certain, key=certain.__getitem__)
    if "," not in doubtful:
        return "." if doubtful else None
    if after_semicolons and "." not in doubtful:
        return ","
    raise InputError(
        f"{path} has two possible readings: the comma in '{doubtful[',']}' may be a decimal mark "
        'or a thousands separator. If it is a decimal mark, set decimal = "," (--decimal ,); '
        "otherwise save the file without thousands separators."
    )
