"""CSMIP's corrected accelerograms (V2)."""

import re
from functools import partial

from stochupd.core.errors import InputError
from stochupd.io.formats import FORMATS, Component, RecordFile
from stochupd.io.formats.parsing import NUMBER, RecordHeader, read_series


@FORMATS.register("csmip")
def read(file: RecordFile) -> list[Component]:
    """For each channel: text, integers and reals, then acceleration, velocity and displacement."""
    header = RecordHeader(file)
    announcement = r"points of accel\w* data equally spaced at"
    if not (header.find(announcement) or header.find(r"^corrected accelerogram")):
        if header.find(r"^uncorrected accelerogram"):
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
            one_line = RecordHeader(file, position, count=1)
            points = int(one_line.positive(r"^(\d+) +points", "number of points"))
            width = int(one_line.text(r"\(\d+[fe]([1-9]\d?)\.\d+\)") or 10)
            components.append(
                Component(
                    "CSMIP V2",
                    name,
                    partial(read_series, file, position + 1, points, width=width),
                    one_line.positive(rf"spaced at +{NUMBER}", "time step"),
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
