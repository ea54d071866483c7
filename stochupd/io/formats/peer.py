"""PEER's strong-motion records (.AT2)."""

from functools import partial

from stochupd.core.errors import InputError
from stochupd.io.formats import FORMATS, Component, RecordFile
from stochupd.io.formats.parsing import NUMBER, RecordHeader, read_series
from stochupd.io.tables.cells import split_numbers
from stochupd.io.units import quantity_in


@FORMATS.register("peer")
def read(file: RecordFile) -> list[Component]:
    """Three lines of titles, then ``NPTS= 4000, DT= .01 SEC`` or ``4000 0.01 NPTS, DT``."""
    header = RecordHeader(file)
    sizes = header.find(r"^(?![#%]).*\bNPTS\b.*\bDT\b")
    stated = header.find(r"^(?![#%])(.*) IN UNITS OF +(\S+?)[.,]?(?:\s|$)")
    if sizes is None:
        if stated is not None and header.find(r"^(PEER|PACIFIC ENGINEERING)\b"):
            raise InputError(
                f"{file.path} starts like a PEER record, but has no line with NPTS and DT. It may "
                "be cut short, or hold a spectrum. Download the .AT2 file again."
            )
        return []
    position = sizes[0]
    if stated is None and len(split_numbers("".join(file.lines[position + 1 : position + 2]))) < 3:
        return []  # A table with a remark above it.
    from_sizes = RecordHeader(file, position)
    if from_sizes.find(r"NPTS *="):
        points, dt = rf"NPTS *= *{NUMBER}", rf"DT *= *{NUMBER}"
    else:
        points, dt = rf"^{NUMBER}.*NPTS", rf"^\d+[\s,]+{NUMBER}.*NPTS"
    count = int(from_sizes.positive(points, "NPTS"))
    title = file.lines[stated[0] - 1] if stated and stated[0] else ""
    return [
        Component(
            "PEER",
            title.rpartition(",")[2].strip(),
            partial(read_series, file, position + 1, count),
            from_sizes.positive(dt, "DT"),
            stated[1][2] if stated else "",
            quantity_in(stated[1][1]) if stated else "",
        )
    ]
