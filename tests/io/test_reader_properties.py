"""Whatever the file, a reader gives the right values or our own error."""

from contextlib import suppress

import numpy as np
import openpyxl
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from stochupd.campaign.motion import MotionTable
from stochupd.commands.inspect import inspect_file
from stochupd.core.errors import InputError
from stochupd.io.tables import TableOptions, read_table
from stochupd.io.toml import read_toml
from stochupd.models.simulator import Outputs
from tests.io.files import G, csmip, esm, jma, knet, peer, read_observations, save, shaking

MANY = settings(max_examples=200)
NAMES = ("f1", "drift", "k_2", "Mode 4")
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r\r\n", "\r"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@st.composite
def spelled_tables(draw):
    """A file's bytes, the names of its columns, and the values in it."""
    shape = draw(st.tuples(st.integers(1, 6), st.integers(1, 4)))
    form = draw(st.sampled_from(["%r", "%.3f", "%.6E", "%+.2f", "%.0f", "%g"]))
    values = draw(arrays(float, shape, elements=st.floats(-1e6, 1e6)))
    cells = [[form % value for value in row] for row in values.tolist()]
    names = NAMES[: shape[1]]
    order = draw(st.permutations(range(shape[1])))
    separator = draw(st.sampled_from([",", ", ", ";", "\t", "  "]))
    mark = draw(st.sampled_from("." if "," in separator else ".,"))
    exponent, case = draw(st.sampled_from("ED")), draw(st.sampled_from([str, str.upper]))
    rows = [[case(names[column]) for column in order]]
    rows += [["(m/s²)"] * shape[1]] * draw(st.booleans())
    rows += [[row[one].replace(".", mark).replace("E", exponent) for one in order] for row in cells]
    if draw(st.booleans()):
        labels = ["No", "-"][: len(rows) - shape[0]] + [str(n + 1) for n in range(shape[0])]
        rows = [[label, *row] for label, row in zip(labels, rows, strict=True)]
    ending = draw(st.sampled_from(["", separator.strip(" ")]))
    lines = [separator.join(row) + ending for row in rows]
    for extra in draw(st.lists(st.sampled_from(["", " ", "# checked 1.5, 2"]), max_size=2)):
        lines.insert(draw(st.integers(0, len(lines))), extra)
    title = draw(st.sampled_from([[], ["Prüfung"], ["Tests of 12 May 2020, frame 3", ""]]))
    content = draw(LINE_ENDS).join(title + lines).encode(draw(ENCODINGS))
    return content, names, np.array(cells, dtype=float), mark


@MANY
@given(spelled_tables())
def test_a_table_reads_the_same_however_it_is_spelled(folder, spelled):
    content, names, values, mark = spelled
    path = save(folder, content)
    try:
        table = read_table(path)
    except InputError as error:
        assert "two possible readings" in str(error)
        table = read_table(path, TableOptions(decimal=mark))
    assert table.select(names).tolist() == values.tolist()


@MANY
@given(
    arrays(float, (5, 3), elements=st.floats(-99, 99)),
    st.tuples(st.integers(0, 4), st.integers(0, 2)),
    st.sampled_from(["", "x", "1.2.3", "1.5x", "NaN", "~2.5", "1.5 2.5", "ca. 2.5", "#REF!"]),
    st.sampled_from([",", ";", "\t", " "]),
)
@example(values=np.zeros((5, 3)), place=(4, 0), junk="ca. 2.5", separator=" ")
def test_one_spoilt_cell_is_never_passed_over(folder, values, place, junk, separator):
    cells = [[f"{value:.2f}" for value in row] for row in values]
    cells[place[0]][place[1]] = junk
    text = "\n".join(separator.join(row) for row in [["a", "b", "c"], *cells])
    with pytest.raises(InputError):
        read_observations(Outputs(("a", "b", "c"), ("",) * 3), file=save(folder, text))


def records(values):
    """Each format that announces its length: the file, and the accelerations in it."""
    counts = np.round(values * 1e5).astype(int)
    return [
        (peer(values, 0.01), values * G),
        (peer(values, 0.01, old=True, form="%14.7E"), values * G),
        (knet(counts, len(counts), scale="1(gal)/1000"), (counts - counts.mean()) / 1e5),
        (csmip({(1, "Up"): values * 900}, 0.01), values * 9),
        (esm(values * 100, 0.01), values),
    ]


@MANY
@given(st.integers(40, 90), st.integers(0, 4), st.floats(0, 1) | st.integers(0, 30), LINE_ENDS)
def test_a_record_cut_anywhere_is_whole_or_refused(folder, points, format, cut, line_end):
    text, values = records(shaking(points, points))[format]
    kept = len(text) - cut if isinstance(cut, int) else round(cut * len(text))
    try:
        found = MotionTable(file=save(folder, text[:kept].replace("\n", line_end))).record()
    except InputError:
        assert kept < len(text.rstrip())
    else:
        assert found.values == pytest.approx(values, abs=1e-6)


@pytest.fixture(scope="module")
def sound_files(folder):
    values = shaking(48).reshape(-1, 3)
    book = openpyxl.Workbook()
    for row in values.tolist():
        book.active.append(row)
    book.save(folder / "a.xlsx")
    np.save(folder / "a.npy", values)
    np.savez_compressed(folder / "a.npz", values)
    xr.Dataset({"x": (("a", "b"), values)}).to_netcdf(folder / "a.nc", engine="scipy")
    texts = [text for text, _ in records(values.ravel())] + [jma(values, 100)]
    texts += ["t (s);a (g)\n0;1,5\n0,5;2\n1;3\n", 'seed = 1\n[model]\nfile = "a.csv"\n']
    return [text.encode() for text in texts] + [
        one.read_bytes() for one in sorted(folder.glob("a.*"))
    ]


def read_in_every_way(path):
    """Any other exception than ours fails the test."""
    signal = Outputs(("a",), ("m/s2",), 3, 0.5)
    for read in (
        lambda: inspect_file(path, TableOptions()),
        lambda: inspect_file(path, TableOptions(), table=True),
        lambda: MotionTable(file=path, units="g", dt=0.5).record().values,
        lambda: read_observations(Outputs(("a", "b"), ("", "")), file=path).values,
        lambda: read_observations(signal, file=path, drop_missing=True).values,
        lambda: read_toml(path),
    ):
        with suppress(InputError):
            found = read()
            assert isinstance(found, dict) or (found.size and np.isfinite(found).all())


@MANY
@given(st.data())
def test_damaged_files_give_values_or_our_own_error(folder, sound_files, data):
    content = bytearray(data.draw(st.sampled_from(sound_files)))
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(content)))
        content[start : start + data.draw(st.integers(0, 40))] = data.draw(st.binary(max_size=4))
    read_in_every_way(save(folder, bytes(content)))


PIECES = [
    *'\n\n\n,,;\t  "#-.a0',
    "1.5",
    "2",
    "1e308",
    "NaN",
    "t",
    "time",
    "(g)",
    "sample",
    "²",
    "٣",
]


@MANY
@given(st.lists(st.sampled_from(PIECES), max_size=25).map("".join) | st.binary(max_size=60))
def test_arbitrary_content_gives_values_or_our_own_error(folder, content):
    read_in_every_way(save(folder, content))
