import csv

import numpy as np
import pytest

from stochupd.campaign.motion import MotionTable
from stochupd.core.errors import InputError
from tests.io.files import G, csmip, esm, jma, knet, peer, save, shaking, wrapped

SHAKING = shaking(403)
THREE = np.column_stack([shaking(403, seed) for seed in range(3)])


def record(folder, content, encoding="utf-8", **keys):
    return MotionTable(file=save(folder, content, encoding=encoding), **keys).record()


def test_every_real_record_is_read_to_its_step_length_and_peak(data):
    rows = list(csv.DictReader((data / "records.csv").read_text().splitlines()))
    assert len(rows) >= 13
    for row in rows:
        words = row["options"].replace("--", "").split()
        keys = dict(zip(words[::2], words[1::2], strict=True))
        found = MotionTable(file=data / "records" / row["file"], **keys).record()
        assert (found.dt, len(found.values)) == (float(row["dt_s"]), int(row["points"]))
        assert found.peak == pytest.approx(float(row["peak_m_s2"]), rel=3e-6)


def test_the_real_velocity_file_and_a_truncated_at2_are_refused(data, tmp_path):
    with pytest.raises(InputError, match="holds velocity in CM/S, not acceleration"):
        MotionTable(file=data / "records/RSN1633_MANJIL_ABBAR--L.VT2", units="gal").record()
    whole = (data / "records/NIS090.AT2").read_bytes().rstrip()
    for length in (len(whole) // 2, len(whole) - 1, len(whole) - 4):
        with pytest.raises(InputError, match="truncated: its header announces 4,096 values"):
            record(tmp_path, whole[:length])


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("form", ["%15.7E", "%14.7E"], ids=["apart", "run together"])
def test_peer(tmp_path, old, form):
    found = record(tmp_path, peer(SHAKING, 0.005, old=old, form=form).replace("\n", "\r\r\n"))
    assert found.dt == 0.005
    assert found.values == pytest.approx(SHAKING * G, abs=1e-6)


def test_peer_with_its_last_line_filled_up(tmp_path):
    assert len(record(tmp_path, peer(SHAKING, 0.01).rstrip() + "  0.0  0.0\n").values) == 403
    with pytest.raises(InputError, match="404 values, but its header announces 403"):
        record(tmp_path, peer(SHAKING, 0.01) + "0.5\n")


@pytest.mark.parametrize(("direction", "name"), [("E-W", "EW"), ("4", "NS2")])
def test_knet_and_kiknet_are_scaled_and_lose_their_offset(tmp_path, direction, name):
    counts = np.round(SHAKING[:400] * 8e6).astype(int) - 4000
    found = record(tmp_path, knet(counts, 200, direction), column=name)
    assert found.dt == 0.005
    assert found.values == pytest.approx((counts - counts.mean()) * 78.45 / 8223790)


@pytest.mark.parametrize("padding", ["", ",,"])
def test_jma(tmp_path, padding):
    text = jma(THREE * 800, 50, padding)
    for column in ("ew", 2):
        found = record(tmp_path, text, "cp932", column=column)
        assert found.dt == 0.02
        assert found.values == pytest.approx(THREE[:, 1] * 8, abs=1e-5)
    with pytest.raises(InputError, match=r"1 \(NS\), 2 \(EW\), 3 \(UD\)"):
        record(tmp_path, text, "cp932")


@pytest.mark.parametrize("old", [False, True])
def test_csmip_channels_whose_numbers_run_together(tmp_path, old):
    strong = 2000 + 999 * THREE[:, 1]  # All ten characters of a field are digits.
    text = csmip(
        {(1, "90 Deg"): 999 * THREE[:, 0], (3, "Up"): strong, (4, "Up"): strong[:9]}, 0.02, old=old
    )
    for column, values in (("90 deg", 999 * THREE[:, 0]), (2, strong), ("chan 3", strong)):
        found = record(tmp_path, text, column=column)
        assert found.dt == 0.02
        assert found.values == pytest.approx(values / 100, abs=1e-7)
    for column, message in ((3, "not the station's channel 3"), ("up", "several components 'up'")):
        with pytest.raises(InputError, match=message):
            record(tmp_path, text, column=column)


def test_esm(tmp_path):
    found = record(tmp_path, esm(SHAKING * 50, 0.004))
    assert found.dt == 0.004
    assert found.values == pytest.approx(SHAKING / 2, abs=1e-8)


def columns(*series, separator=" ", header=""):
    return header + "".join(
        separator.join(f"{value:.6f}" for value in row) + "\n" for row in zip(*series, strict=True)
    )


TIME = np.arange(403) * 0.02
PLAIN = {
    "one": (wrapped(SHAKING, "%.6f", 1), {"dt": 0.02, "units": "g"}),
    "one line": (",".join(map(str, SHAKING)), {"dt": 0.02, "units": "g"}),
    "eight": (wrapped(SHAKING, "%9.6f", 8), {"dt": 0.02, "units": "g"}),
    "three": (wrapped(SHAKING, "%10.6f", 3), {"dt": 0.02, "units": "g", "column": "all"}),
    "titled": ("El Centro 1940 NS\n" + wrapped(SHAKING, "%10.6f", 4), {"dt": 0.02, "units": "g"}),
    "times": (columns(TIME + 5, SHAKING), {"units": "g"}),
    "times and dt": (columns(TIME, SHAKING), {"units": "g", "dt": 0.02}),
    "counter": (columns(range(403), SHAKING), {"units": "g", "dt": 0.02}),
    "counter and times": (columns(range(403), TIME, SHAKING), {"units": "g"}),
    "pairs": (wrapped(np.column_stack([TIME, SHAKING]).ravel(), "%10.6f", 6), {"units": "g"}),
    "components": (columns(TIME, *THREE.T[::-1]), {"units": "g", "column": 4}),
    "header": (
        columns(SHAKING * G * 100, TIME * 1e3, separator=",", header="a (gal),t (ms)\n"),
        {},
    ),
    "with velocity": (columns(TIME, TIME**2, SHAKING, header="t v(m/s) a(g)\n"), {}),
    "remarks": ("# NPTS = 403, DT = 0.02 s\n# Units: g\n" + wrapped(SHAKING, "%.6f", 1), {}),
    "decimal commas": (columns(TIME, SHAKING, separator=";").replace(".", ","), {"units": "g"}),
}


@pytest.mark.parametrize(("text", "keys"), PLAIN.values(), ids=PLAIN)
def test_plain_text(tmp_path, text, keys):
    found = record(tmp_path, text, **keys)
    assert found.dt == pytest.approx(0.02, rel=1e-12)
    assert found.values == pytest.approx(SHAKING * G, abs=1e-5)


def test_arrays_are_records_too(tmp_path):
    np.savez(tmp_path / "a.npz", acceleration=SHAKING, fs=50)
    np.savez(tmp_path / "b.npz", ns=SHAKING, ew=-SHAKING, time=TIME)
    for name, column in (("a.npz", None), ("b.npz", "NS")):
        found = MotionTable(file=tmp_path / name, units="m/s2", column=column).record()
        assert (found.dt, found.values.tolist()) == (0.02, SHAKING.tolist())


SIX = [shaking(403, seed) for seed in range(6)]
GIVEN = {"units": "g", "dt": 0.02}
REFUSED = [
    (columns(TIME, SHAKING), {}, "Give its units"),
    (columns(SHAKING), {"units": "g"}, "Give its time step"),
    (columns(TIME * 1000, SHAKING), {"units": "g"}, "Give its time step"),
    (columns(TIME, SHAKING), {"units": "furlong"}, "'furlong' is not a unit of acceleration"),
    (columns(TIME, SHAKING), {"units": "g", "dt": 0.01}, "time step of 0.02 s, but dt is given"),
    (columns(TIME, SHAKING), {"units": "g", "column": 1}, "holds the times"),
    (columns(np.delete(TIME, 7), SHAKING[1:]), GIVEN, "line 8: .* not equally spaced"),
    (columns(*THREE.T[:2]), GIVEN, "two possible readings"),
    (columns(*THREE.T), GIVEN, "two possible readings"),
    (columns(*SIX), GIVEN, "two possible readings"),
    (columns(TIME, *THREE.T), GIVEN, "several columns of values: 2, 3, 4"),
    (wrapped(SHAKING, "%10.6f", 5), GIVEN | {"column": 1}, "cut short"),
    ("403\n" + columns(SHAKING), GIVEN, "may be a value, or the number"),
    ("time,acc\n0,\n0.02,\n", GIVEN, "no column of values"),
    ("0.00,1.5g\n0.02,1.6g\n", GIVEN, "'1.5g' is not a number"),
    ("0.00 1.5\n0.02 NaN\n0.04 1\n", GIVEN, r"line 2 \(column 2\)"),
    (columns(TIME, SHAKING, header="time velocity\n"), GIVEN, "holds velocity"),
    (peer(SHAKING, 0.01), {"units": "gal"}, "states its units as G"),
    (peer(SHAKING, 0.01), {"dt": 0.02}, "time step of 0.01 s"),
    (peer(SHAKING, 0.0), {}, "no valid DT"),
    (peer(SHAKING, 0.01, what="DISPLACEMENT", units="CM"), {}, "holds displacement"),
    (peer(SHAKING, 0.01).replace("E-01", "E-O1", 1), {}, r"line \d+: .* not a line of numbers"),
    (knet(np.arange(400), 100)[:-73], {}, "truncated"),
    (knet(np.arange(400), 100)[:-3], {}, "truncated"),
    (knet(np.arange(400), 100, scale="7845(gal)/0"), {}, "no valid scale factor"),
    (csmip({(1, "Up"): SHAKING}, 0.01)[:4000], {}, "truncated"),
    ("Uncorrected Accelerogram Data\n1 2 3\n", {}, "V1"),
    (esm(SHAKING, 0.01, "VELOCITY", "cm/s"), {}, "holds velocity"),
    (esm(SHAKING, 0.01, "ACCELERATION RESPONSE SPECTRUM"), {}, "response spectrum"),
    (esm(SHAKING, 0.01)[:-3], {}, "truncated"),
]


@pytest.mark.parametrize(("text", "keys", "message"), REFUSED, ids=[one[2] for one in REFUSED])
def test_refusals_give_the_cause(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=message):
        record(tmp_path, text, **keys)
