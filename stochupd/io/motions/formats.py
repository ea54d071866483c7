"""The formats of the strong-motion networks, each recognised by its header."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.io.motions.series import read_series
from stochupd.io.tables.cells import is_number, parse, split_numbers
from stochupd.io.tables.delimited import text_table
from stochupd.io.tables.table import TableOptions

_HEADER_LINES = 150
_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?)"
_QUANTITIES = {"acc": "acceleration", "vel": "velocity", "disp": "displacement"}
#: KiK-net numbers its directions: the borehole's first, then those at the surface.
_KIK_NET = dict(zip("123456", ("NS1", "EW1", "UD1", "NS2", "EW2", "UD2"), strict=True))


@dataclass(frozen=True)
class Component:
    """One direction or channel of a record, in the file's units. ``load`` reads the values."""

    format: str
    name: str
    load: Callable[[], Array]
    dt: float
    units: str
    #: What the header says the values are, if it does.
    quantity: str = ""
    #: The channel's number at its station.
    channel: int | None = None


@dataclass(frozen=True)
class _File:
    path: Path
    lines: Sequence[str]

    def find(self, pattern: str, start: int = 0) -> tuple[int, re.Match[str]] | None:
        """The first line of a header that has ``pattern`` in it, by position."""
        for position, line in enumerate(self.lines[start : start + _HEADER_LINES], start):
            if match := re.search(pattern, line[:300].strip(), re.IGNORECASE):
                return position, match
        return None

    def text(self, pattern: str, start: int = 0) -> str:
        found = self.find(pattern, start)
        return "" if found is None else found[1][1].strip()

    def positive(self, pattern: str, what: str, start: int = 0) -> float:
        value = parse(self.text(pattern, start))
        if value is None or not value > 0:
            raise InputError(
                f"{self.path}: the header has no valid {what}. Download the record again."
            )
        return value


def quantity_in(heading: str) -> str:
    """Acceleration, velocity or displacement, whichever ``heading`` names first, or nothing."""
    found = re.search(r"(?<![a-z])(acc|vel|disp)", heading.lower())
    return _QUANTITIES[found[1]] if found else ""


def read_components(path: Path, lines: Sequence[str]) -> list[Component]:
    """The components of a record in one of these formats. None in any other file."""
    file = _File(path, lines)
    return next(filter(None, (read(file) for read in (_knet, _esm, _jma, _csmip, _peer))), [])


def _peer(file: _File) -> list[Component]:
    """Three lines of titles, then ``NPTS= 4000, DT= .01 SEC`` or ``4000 0.01 NPTS, DT``."""
    sizes = file.find(r"^(?![#%]).*\bNPTS\b.*\bDT\b")
    stated = file.find(r"^(?![#%])(.*) IN UNITS OF +(\S+?)[.,]?(?:\s|$)")
    if sizes is None:
        if stated is not None and file.find(r"^(PEER|PACIFIC ENGINEERING)\b"):
            raise InputError(
                f"{file.path} starts like a PEER record, but has no line with NPTS and DT. It may "
                "be cut short, or hold a spectrum. Download the .AT2 file again."
            )
        return []
    position = sizes[0]
    if stated is None and len(split_numbers("".join(file.lines[position + 1 : position + 2]))) < 3:
        return []  # A table with a remark above it.
    if file.find(r"NPTS *=", position):
        points, dt = rf"NPTS *= *{_NUMBER}", rf"DT *= *{_NUMBER}"
    else:
        points, dt = rf"^{_NUMBER}.*NPTS", rf"^\d+[\s,]+{_NUMBER}.*NPTS"
    count = int(file.positive(points, "NPTS", position))
    title = file.lines[stated[0] - 1] if stated and stated[0] else ""
    return [
        Component(
            "PEER",
            title.rpartition(",")[2].strip(),
            partial(read_series, file.path, file.lines, position + 1, count),
            file.positive(dt, "DT", position),
            stated[1][2] if stated else "",
            quantity_in(stated[1][1]) if stated else "",
        )
    ]


def _knet(file: _File) -> list[Component]:
    """Seventeen lines of header, then counts, which carry the recorder's offset."""
    if not (file.find(r"^Origin Time\b") and file.find(r"^Station Code\b")):
        return []
    rate = file.positive(rf"^Sampling Freq\S*\s+{_NUMBER}", "sampling frequency")
    duration = file.positive(rf"^Duration Time\S*\s+{_NUMBER}", "duration")
    full_scale = file.positive(rf"^Scale Factor\s+{_NUMBER} *\(", "scale factor")
    full_count = file.positive(rf"^Scale Factor.*\) */ *{_NUMBER}", "scale factor")
    last = file.find(r"^Memo\.") or file.find(r"^Last Correction")
    if last is None:
        raise InputError(f"{file.path}: the header is cut short. Download the record again.")

    def load() -> Array:
        points = round(min(rate * duration, 1e18))
        counts = read_series(file.path, file.lines, last[0] + 1, points, surplus=rate)
        return (counts - counts.mean()) * (full_scale / full_count)

    direction = file.text(r"^Dir\.\s+(\S+)")
    name = _KIK_NET.get(direction, direction.replace("-", ""))
    units = file.text(r"^Scale Factor[^(]*\((.*?)\)")
    return [Component("KiK-net" if direction in _KIK_NET else "K-NET", name, load, 1 / rate, units)]


def _jma(file: _File) -> list[Component]:
    """Lines of ``KEY= value``, then a table with the columns NS, EW and UD."""
    if not (file.find(r'^"?SITE CODE *=') and file.find(r'^"?SAMPLING RATE *=')):
        return []
    rate = file.positive(rf"SAMPLING RATE *=[ ,]*{_NUMBER}", "sampling rate")
    units = file.text(r'^"?UNIT *=[ ,]*([^(,;"]*)')
    heading = file.find(r"^\W*(NS|EW|UD)\W+(NS|EW|UD)\b")
    if heading is None:
        raise InputError(f"{file.path}: the header has no line NS,EW,UD. Download it again.")
    table = text_table(file.path, file.lines, TableOptions(skip_lines=heading[0]))

    def load(name: str) -> Array:
        return table.select([name])[:, 0]

    return [
        Component("JMA CSV", name, partial(load, name), 1 / rate, units)
        for name in filter(None, table.names)
    ]


def _csmip(file: _File) -> list[Component]:
    """For each channel: text, integers and reals, then acceleration, velocity and displacement."""
    announcement = r"points of accel\w* data equally spaced at"
    if not (file.find(announcement) or file.find(r"^corrected accelerogram")):
        if file.find(r"^uncorrected accelerogram"):
            raise InputError(f"{file.path} is an uncorrected CSMIP record (V1). Use its V2 file.")
        return []
    components, channel, name = [], None, ""
    for position, line in enumerate(file.lines):
        if "n" not in line and "N" not in line:  # Most lines are numbers.
            continue
        line = line[:300]
        if match := re.match(r"\s*chan(?:nel)? +(\d{1,4}) *: *(.*?)(?: {3,}|\s*$)", line, re.I):
            channel, name = int(match[1]), " ".join(match[2].split())
        elif re.search(announcement, line, re.IGNORECASE):
            one_line = _File(file.path, [line])
            points = int(one_line.positive(r"^(\d+) +points", "number of points"))
            width = int(one_line.text(r"\(\d+[fe]([1-9]\d?)\.\d+\)") or 10)
            components.append(
                Component(
                    "CSMIP V2",
                    name,
                    partial(read_series, file.path, file.lines, position + 1, points, width=width),
                    one_line.positive(rf"spaced at +{_NUMBER}", "time step"),
                    one_line.text(r"(?:\bin|units *:) +([\w/^*]+)"),
                    channel=channel,
                )
            )
    if not components:
        raise InputError(
            f"{file.path} starts like a CSMIP V2 record, but has no block of accelerations. "
            "Download it again."
        )
    return components


def _esm(file: _File) -> list[Component]:
    """Lines of ``KEY: value`` (the DYNA header of ESM and ITACA), then a value on each line."""
    if not (file.find(r"^EVENT_(NAME|ID):") and file.find(r"^(STATION_CODE|NDATA):")):
        return []
    data_type = file.text(r"^DATA_TYPE:(.*)")
    if "spectrum" in data_type.lower():
        raise InputError(f"{file.path} holds a response spectrum. Use the record's ACC file.")
    points = int(file.positive(rf"^NDATA:\s*{_NUMBER}", "NDATA"))
    head = enumerate(islice(file.lines, _HEADER_LINES))
    start = next((position for position, line in head if is_number(line.strip())), len(file.lines))
    return [
        Component(
            "ESM",
            file.text(r"^STREAM:(.*)"),
            partial(read_series, file.path, file.lines, start, points),
            file.positive(rf"^SAMPLING_INTERVAL_S:\s*{_NUMBER}", "SAMPLING_INTERVAL_S"),
            file.text(r"^UNITS:(.*)"),
            quantity_in(data_type),
        )
    ]
