"""Finding the numbers among the titles, headers and footers of a text file or a worksheet."""

import math
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.io.tables.cells import Cell, is_grouped, is_number, is_text, parse
from stochupd.io.tables.header import Header, read_header
from stochupd.io.tables.table import NumericTable, listing
from stochupd.io.text import check_size

_SAMPLE_ROWS = 60
_BLOCK_ROWS = 20_000
_DAMAGED_NUMBER = re.compile(r"[-+(]?\d*[.,]\d(?!\d?\.\d)")
_SUMMARY = re.compile(
    r"(mean|average|avg|median|total|sum|sd|std|st(d|andard)?\.? ?dev\w*|variance|cov)[.:]?",
    re.IGNORECASE,
)


class NoNumbers(InputError):
    """The file or sheet has no table in it."""


class Rows(ABC):
    """The rows of a file that are neither blank nor comments."""

    path: Path
    #: Each row's number as the user sees it.
    lines: Sequence[int]
    word: str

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


def spread(count: int) -> list[int]:
    """A sample of row positions, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(count, _SAMPLE_ROWS), dtype=int)).tolist()


def build_table(rows: Rows, mark: str, format: str) -> NumericTable:
    """The table in ``rows``. Whatever is left out on the way is named in its notes."""
    width, numeric = _shape(rows)
    body = _body(rows, width, numeric)
    header, in_doubt = _header(rows, body.start, width, numeric)
    _refuse_summary_row(rows, body)
    check_size(rows.path, 8 * len(body) * len(header.names), " as numbers")
    values, texts, lacking = _values(rows, body, mark, len(header.names), numeric[-1] + 1)
    titles = range(body.start - (0 if in_doubt else header.height))
    notes = [
        f"Left out {rows.word} {listing([rows.lines[row] for row in skipped])} as {what}."
        for what, skipped in (("a title", titles), ("a footer", range(body.stop, len(rows.lines))))
        if skipped
    ]
    if gaps := rows.lines[body[-1]] - rows.lines[body[0]] + 1 - len(body):
        notes.append(f"Left out {gaps:,} blank or comment {rows.word}(s) among the numbers.")
    used = np.flatnonzero(~np.isnan(values).all(axis=0)).tolist()
    named = [position for position, name in enumerate(header.headings) if name]
    kept = 1 + max([0, *used, *texts, *named])
    return NumericTable(
        rows.path,
        header.names[:kept],
        header.units[:kept],
        values[:, :kept],
        format=format,
        headings=header.headings[:kept],
        lines=np.array(rows.lines[body.start : body.stop]),
        row_word=rows.word,
        texts=texts,
        lacking=lacking,
        preamble=tuple(rows.text(row) for row in titles[:_SAMPLE_ROWS]),
        names_in_doubt=in_doubt,
        notes=tuple(notes),
    )


def _filled_width(cells: Sequence[Cell]) -> int:
    return next((len(cells) - back for back, cell in enumerate(reversed(cells)) if cell != ""), 0)


def _looks_numeric(cell: Cell) -> bool:
    return is_number(cell) or is_grouped(str(cell)) or bool(_DAMAGED_NUMBER.match(str(cell)))


def _shape(rows: Rows) -> tuple[int, list[int]]:
    """The usual number of cells in a row of numbers, and the columns that hold the numbers."""
    sample = [rows.cells(row) for row in spread(len(rows.lines))]
    sample = [cells for cells in sample if any(map(_looks_numeric, cells))]
    if not sample:
        start = f" It starts with '{rows.text(0)[:60]}'." if rows.lines else ""
        raise NoNumbers(f"{rows.path} has no rows of numbers.{start}")
    # A row counts for as much as it holds numbers, so that titles with a date count for little.
    votes: Counter[int] = Counter()
    for cells in sample:
        numbers = sum(map(_looks_numeric, cells))
        votes[len(cells)] += 100 * numbers // (numbers + sum(map(is_text, cells)))
    width = max(votes, key=lambda width: (votes[width], width))
    sample = [cells for cells in sample if len(cells) == width]
    counts = [
        (
            sum(map(_looks_numeric, column)),
            sum(is_text(c) and not _looks_numeric(c) for c in column),
        )
        for column in zip(*sample, strict=True)
    ]
    numeric = [position for position, (some, texts) in enumerate(counts) if some >= max(texts, 1)]
    return width, numeric or [position for position, (some, _) in enumerate(counts) if some]


def _body(rows: Rows, width: int, numeric: list[int]) -> range:
    """The rows of data. A doubtful row is kept, so that it is refused instead of lost."""

    def counts(row: int) -> tuple[int, int]:
        cells = rows.cells(row)
        inside = [cells[position] for position in numeric if position < len(cells)]
        numbers = sum(map(_looks_numeric, inside))
        words = sum(is_text(cell) and not _looks_numeric(cell) for cell in inside)
        return numbers, words + sum(map(is_text, cells[width:]))

    def is_data(row: int) -> bool:
        numbers, words = counts(row)
        cells = rows.cells(row)
        if numbers:
            return words == 0 or (numbers >= words and len(cells) == width)
        return words == 0 and len(cells) == width and bool(set(cells) - {"", "-"} or row > first)

    everything = range(len(rows.lines))
    fullest = max(spread(len(everything)), key=lambda row: counts(row)[0] - counts(row)[1])
    most, fewest = counts(fullest)
    first = next(row for row in everything if counts(row)[0] >= most and counts(row)[1] <= fewest)
    start, stop = first, len(everything)
    while start > 0 and is_data(start - 1):
        start -= 1
    while stop > first + 1 and not is_data(stop - 1) and _is_remark(rows.cells(stop - 1), width):
        stop -= 1
    # Rows such as "dt, 0.01" or "time, 101, 102" are data only if a header stands above them.
    if not (start and _is_header(rows.headings(start - 1, width), width, numeric)):
        while start < first and counts(start)[1] and _is_word(rows.cells(start)[0]):
            start += 1
        if start + 1 < stop and _numbers_the_columns(rows.cells(start), rows.cells(start + 1)):
            start += 1
    return range(start, stop)


def _is_word(cell: Cell) -> bool:
    return is_text(cell) and not re.search(r"\d", str(cell))


def _is_remark(cells: Sequence[Cell], width: int) -> bool:
    filled = [cell for cell in cells if cell != ""]
    if width == 1 or len(filled) != width:
        return not filled or not _looks_numeric(filled[0])
    return not any(map(_looks_numeric, filled))


def _is_whole(cell: Cell) -> bool:
    return cell.isdecimal() if isinstance(cell, str) else cell.is_integer()


def _numbers_the_columns(cells: Sequence[Cell], below: Sequence[Cell]) -> bool:
    """Whether the row is the header 0, 1, 2, ... that pandas gives to nameless columns."""
    labels = cells[1:] if cells[0] == "" else cells
    if len(labels) < 3 and cells[0] != "":  # "0, 1" may well be a time and a value.
        return False
    counting = all(_is_whole(cell) and parse(cell) == n for n, cell in enumerate(labels))
    return counting and not all(map(_is_whole, below))


def _is_header(cells: Sequence[Cell], width: int, numeric: list[int]) -> bool:
    inside = [cells[position] for position in numeric if position < len(cells)]
    if len(inside) < len(numeric) or not inside:
        return False
    if any(is_number(cell) and not _is_whole(cell) for cell in inside):
        return False
    if (
        all(re.fullmatch(r"[-=_*]{3,}|.*[:=]|", str(cell)[-200:]) for cell in inside[:1])
        and inside[0]
    ):
        return False  # A rule, or the key of a "key: value" line.
    return inside[-1] != "" or 2 * sum(cell != "" for cell in inside) > len(inside)


def _header(rows: Rows, start: int, width: int, numeric: list[int]) -> tuple[Header, bool]:
    """The header above the row ``start``, and whether it was found in a comment."""
    above = [rows.headings(row, width) for row in range(max(0, start - 2), start)]
    for in_doubt, candidates in enumerate((above, rows.commented_headings(start, width))):
        if len(candidates) == 2 and not _is_header(candidates[0], width, numeric):
            candidates = candidates[1:]
        header = read_header([cells[: _filled_width(cells)] for cells in candidates], width)
        if header.height == 2 or (candidates and _is_header(candidates[-1], width, numeric)):
            # Names that count from 0 would clash with the columns' numbers.
            if header.headings[0] in {"", "0"} and "".join(header.headings).isdecimal():
                return replace(Header.absent(len(header.names)), height=header.height), False
            return header, bool(in_doubt)
    return Header.absent(width), False


def _refuse_summary_row(rows: Rows, body: range) -> None:
    for row in body[2:][-6:]:
        label = next((cell for cell in rows.cells(row) if cell != ""), "")
        if _SUMMARY.fullmatch(str(label)):
            raise InputError(
                f"{rows.path}, {rows.word} {rows.lines[row]}: '{label}' looks like a summary of "
                "the rows above, not like one of them. Delete it, put # before it, or relabel it."
            )


def _values(
    rows: Rows, body: range, mark: str, width: int, needed: int
) -> tuple[Array, dict[int, tuple[int, str]], int]:
    """The numbers, the first text of each column, and how many cells the last row lacks."""
    values = np.full((len(body), width), math.nan)
    texts: dict[int, tuple[int, str]] = {}
    lacking = 0
    for offset in range(0, len(body), _BLOCK_ROWS):
        block = body[offset : offset + _BLOCK_ROWS]
        quick = rows.quick_values(block)
        if quick is not None and needed <= quick.shape[1] <= width:
            quick[np.isinf(quick)] = math.nan
            values[offset : offset + len(block), : quick.shape[1]] = quick
            continue
        for position, row in enumerate(block, offset):
            cells = rows.cells(row)
            if len(cells) < needed and row == body[-1]:
                lacking = needed - len(cells)
            elif len(cells) < needed or _filled_width(cells) > width:
                raise InputError(
                    f"{rows.path}, {rows.word} {rows.lines[row]}: '{rows.text(row)[:60]}' has "
                    f"{len(cells)} cell(s), where the table has {width}. Correct it (NaN marks a "
                    "missing value), or leave out lines at the top with skip_lines (--skip-lines)."
                )
            numbers = [parse(cell, mark) for cell in cells[:width]]
            if None in numbers:
                for column in (column for column, one in enumerate(numbers) if one is None):
                    texts.setdefault(column, (position, str(cells[column])))
            values[position, : len(numbers)] = numbers  # NumPy stores None as NaN.
    return values, texts, lacking
