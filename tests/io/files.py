"""Writers of the file formats, made from their definitions and not from the readers."""

from types import SimpleNamespace

import numpy as np

from stochupd.campaign.experiments import ExperimentReader
from stochupd.campaign.observations import ObservationsTable
from stochupd.models.simulator import Simulator

G = 9.80665


def wrapped(values, form, per_line):
    rows = [values[start : start + per_line] for start in range(0, len(values), per_line)]
    return "".join("".join(form % value for value in row) + "\n" for row in rows)


def peer(values, dt, *, old=False, what="ACCELERATION", units="G", form="%15.7E"):
    """``values`` in g."""
    sizes = f"NPTS={len(values):7d}, DT= {dt:.4f} SEC"
    if old:
        sizes = f"{len(values)}    {dt:.4f}    NPTS, DT"
    return (
        "PEER NGA STRONG MOTION DATABASE RECORD\nSomewhere, 1/2/2003, Station 4, 090\n"
        f"{what} TIME SERIES IN UNITS OF {units}\n{sizes}\n{wrapped(values, form, 5)}"
    )


def knet(counts, rate, direction="N-S", scale="7845(gal)/8223790"):
    header = {
        "Origin Time": "2003/01/02 03:04:00",
        "Lat.": "38.1",
        "Long.": "142.9",
        "Depth. (km)": "24",
        "Mag.": "6.0",
        "Station Code": "ABC001",
        "Station Lat.": "38.7",
        "Station Long.": "141.0",
        "Station Height(m)": "40",
        "Record Time": "2003/01/02 03:04:15",
        "Sampling Freq(Hz)": f"{rate}Hz",
        "Duration Time(s)": len(counts) // rate,
        "Dir.": direction,
        "Scale Factor": scale,
        "Max. Acc. (gal)": "1.000",
        "Last Correction": "2003/01/02 03:04:00",
        "Memo.": "",
    }
    return "".join(f"{key:18}{value}\n" for key, value in header.items()) + wrapped(
        counts, "%8d ", 8
    )


def jma(components, rate, padding=""):
    """``components`` ``(time, 3)`` in gal."""
    header = ["SITE CODE= 123神戸中央区,34.7,135.2", " LAT.= 34.7", " LON.= 135.2"]
    header += [f" SAMPLING RATE= {rate}Hz", " UNIT  = gal(cm/s/s)", "INITIAL TIME = 2003 01 02"]
    rows = [",".join(f"{value:.3f}" for value in row) for row in components]
    return "\n".join([*(line + padding for line in header), " NS,EW,UD", *rows, ""])


def csmip(channels, dt, *, old=False):
    """``channels`` maps (number, direction) to values in cm/s². Old files are in capitals."""
    text = ""
    for (number, direction), values in channels.items():
        text += (
            f"Corrected accelerogram   12345-S0001-03002.01       Chan {number:2}: {direction}"
            "     from\nUncorrected Accelerogram Data             Processed: 01/02/03, CGS\n"
            f"Chan {number:2}: {direction}\n{len(values):6} points of instrument- and "
            "baseline-corrected accel, veloc and displ data\n"
            f"{wrapped([1, -999, 15000] * 33, '%5d', 16)}{wrapped([-999.0] * 100, '%10.5f', 8)}"
        )
        for name, units in (("accel", "cm/sec2"), ("veloc", "cm/sec"), ("displ", "cm")):
            ending = (
                f".  (units: {units.replace('2', '/sec')})" if old else f", in {units}. (8f10.5)"
            )
            text += (
                f"{len(values):6} points of {name} data equally spaced at {dt:.3f} sec{ending}\n"
            )
            text += wrapped(values if name == "accel" else np.ones(len(values)), "%10.5f", 8)
        text += f"/&  ----------  End of data for channel {number:2}  ----------\n"
    return text.upper() if old else text


def esm(values, dt, what="ACCELERATION", units="cm/s^2"):
    return (
        "EVENT_NAME: SOMEWHERE\nEVENT_ID: XX-2003-0001\nMAGNITUDE_W: \nSTATION_CODE: ABC\n"
        f"SAMPLING_INTERVAL_S: {dt:.6f}\nNDATA: {len(values)}\nSTREAM: HNE\nUNITS: {units}\n"
        f"DATABASE_VERSION: HEADER_FORMAT: DYNA 1.2\nDATA_TYPE: {what}\nUSER5: \n"
        + wrapped(values, "%.6f", 1)
    )


def shaking(points, seed=0):
    """A smooth signal with a peak of 1."""
    noise = np.random.default_rng(seed).normal(size=points + 19)
    smooth = np.convolve(noise, np.hanning(20), "valid")
    return smooth / np.abs(smooth).max()


def save(folder, content, name="data.txt", encoding="utf-8"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return path


class Constant(Simulator):
    def __init__(self, outputs):
        self.outputs = outputs

    def simulate(self, columns, reasons):
        raise NotImplementedError


def read_observations(outputs, allow_missing=False, **keys):
    """The ``values`` and ``notes`` that a table [observations] with these keys gives."""
    reader = ExperimentReader(Constant(outputs), {}, np.empty((1, 0)), allow_missing=allow_missing)
    _, experiments = reader.read([ObservationsTable(**keys)])
    return SimpleNamespace(
        experiments=experiments,
        outputs=experiments[0].outputs,
        values=experiments[0].values,
        notes=reader.notes,
    )
