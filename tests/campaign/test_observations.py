import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import savemat

from stochupd.core.errors import InputError
from stochupd.io.store.datasets import outputs_dataset, write_dataset
from stochupd.models.simulator import Outputs
from tests.io.files import G, peer, read_observations, save

MODES = Outputs(("f1", "f2"), ("Hz", "Hz"))
FREQUENCIES = np.array([[1.5, 4.5], [1.25, 4.75], [1.75, 4.25]])
SIGNALS = Outputs(("top", "base"), ("m/s²", "m/s²"), 201, 0.01)
SIGNAL = Outputs(("top",), ("m/s²",), 201, 0.01)


def signals(time, tests=3):
    """``(test, channel, time)``, each with a frequency of its own."""
    rates = 3.0 + np.arange(2 * tests).reshape(tests, 2, 1)
    return np.sin(rates * time)


MEASURED = signals(SIGNALS.time)


def read(path, outputs=MODES, **keys):
    return read_observations(outputs, file=path, **keys)


def table(folder, name="a.csv", **columns):
    pd.DataFrame(columns).to_csv(folder / name, index=False)
    return folder / name


def test_scalars_from_every_format(tmp_path):
    f1, f2 = FREQUENCIES.T
    frame = pd.DataFrame({"F2": f2, "label": list("abc"), "f1": f1})
    frame.to_csv(tmp_path / "a.csv")
    frame.to_csv(tmp_path / "a.tsv", sep="\t", decimal=",", encoding="utf-16")
    frame.to_excel(tmp_path / "a.xlsx")
    frame.to_xarray().to_netcdf(tmp_path / "named.nc", engine="h5netcdf")
    np.savetxt(tmp_path / "a.txt", np.column_stack([[1, 2, 3], FREQUENCIES]))
    np.save(tmp_path / "a.npy", FREQUENCIES)
    np.savez(tmp_path / "a.npz", f2=f2, f1=f1, other=np.eye(3))
    savemat(tmp_path / "lying.mat", {"measured": FREQUENCIES.T})
    savemat(tmp_path / "struct.mat", {"data": {"f2": f2, "f1": f1}})
    backwards = outputs_dataset(FREQUENCIES, MODES).isel(channel=[1, 0])
    backwards.transpose().to_netcdf(tmp_path / "a.nc", engine="scipy")
    write_dataset(backwards, tmp_path / "a.zarr")
    for path in tmp_path.iterdir():
        assert read(path).values.tolist() == FREQUENCIES.tolist(), path.name


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("b,a", ["a", "b"]),
        ("b,a", [2, 1]),
        ("b,a", {"F2": "b", "f1": 2}),
        ("f2,f1", ["f2", "f1"]),
        ("f1,f2", {"f1": "f2", "f2": "f1"}),
    ],
)
def test_columns_can_be_chosen(tmp_path, header, columns):
    path = save(tmp_path, f"{header}\n4.5,1.5\n")
    assert read(path, columns=columns).values.tolist() == [[1.5, 4.5]]


def test_order_decides_only_where_names_cannot_and_says_so(tmp_path):
    path = save(tmp_path, "a,b\n1.5,4.5\n")
    unnamed = read(path, Outputs(("y1", "y2"), ("", "")))
    assert unnamed.notes == ["Observations: took the columns in order: a as y1, b as y2."]
    with pytest.raises(InputError, match=r'no column for f1, f2.*columns = \["a", "b"\]'):
        read(path)


def test_a_lone_column_can_be_one_test(tmp_path):
    observed = read(save(tmp_path, "1.5\n4.5\n"))
    assert observed.values.tolist() == [[1.5, 4.5]]
    assert "one column as one test" in observed.notes[0]


def test_inline_values():
    assert read_observations(MODES, values=[1.5, 4.5]).values.tolist() == [[1.5, 4.5]]
    assert (
        read_observations(MODES, values=FREQUENCIES[:2]).values.tolist() == FREQUENCIES[:2].tolist()
    )
    assert np.array_equal(read_observations(SIGNALS, values=MEASURED).values, MEASURED)
    assert np.array_equal(read_observations(SIGNALS, values=MEASURED[0]).values, MEASURED[:1])
    with pytest.raises(InputError, match=r"3 column.* 2 output"):
        read_observations(MODES, values=[[1.5, 2.5, 3.5]])


def test_the_real_frame_with_gaps_is_refused_until_they_are_dropped(data):
    path, outputs = data / "measured/frame4_b.txt", Outputs(("f1", "f2", "f3", "f4"), ("Hz",) * 4)
    with pytest.raises(InputError, match=r"4 of 100 rows .* line 17 \(column 5\).*drop_missing"):
        read(path, outputs, columns=[2, 3, 4, 5])
    observed = read(path, outputs, columns=[2, 3, 4, 5], drop_missing=True)
    frequencies = np.loadtxt(path)[:, 1:5]
    assert np.array_equal(observed.values, frequencies[~np.isnan(frequencies).any(axis=1)])
    assert "4 of 100 rows" in observed.notes[0]


def test_units_are_converted_only_on_request(tmp_path):
    path = save(tmp_path, "f1 (rad/s),f2 (Hz)\n6.283185307179586,4.5\n")
    with pytest.raises(InputError, match="column f1 is in rad/s, but the model's f1 is in Hz"):
        read(path)
    observed = read(path, units=["rad/s", "Hz"])
    assert observed.values[0] == pytest.approx([1, 4.5])
    assert "from rad/s to Hz" in observed.notes[0]
    with pytest.raises(InputError, match=r"is in Hz, but observations\.units says rad/s"):
        read(path, units="rad/s")


def test_signals_from_every_format(tmp_path):
    time = SIGNALS.time
    dataset = outputs_dataset(MEASURED, SIGNALS)
    write_dataset(dataset, tmp_path / "a.zarr")
    dataset.isel(channel=[1, 0]).transpose("time", "channel", "sample").to_netcdf(tmp_path / "a.nc")
    dataset["signals"].drop_vars("units").to_dataset("channel").to_netcdf(tmp_path / "named.nc")
    np.save(tmp_path / "a.npy", MEASURED)
    np.savez(tmp_path / "a.npz", base=MEASURED[:, 1], top=MEASURED[:, 0], dt=0.01)
    savemat(tmp_path / "a.mat", {"y": MEASURED.T, "t": time})
    top, base = MEASURED.swapaxes(0, 1).reshape(2, -1)
    table(tmp_path, test=np.repeat(list("abc"), 201), base=base, top=top, time=np.tile(time, 3))
    folder = tmp_path / "tests"
    folder.mkdir()
    for number, (top, base) in zip((1, 2, 10), MEASURED, strict=True):
        table(folder, f"test{number}.csv", t=time, Base=base, Top=top)
    for name in ("README.txt", ".DS_Store", "Thumbs.db"):
        save(folder, "not data", name)
    for path in tmp_path.iterdir():
        assert read(path, SIGNALS).values == pytest.approx(MEASURED, abs=1e-12), path.name


def test_one_signal_for_each_row_column_or_record(tmp_path):
    top = MEASURED[:, 0]
    np.savetxt(tmp_path / "rows.txt", top)
    np.save(tmp_path / "rows.npy", top)
    np.save(tmp_path / "columns.npy", top.T)
    for path in tmp_path.iterdir():
        assert read(path, SIGNAL).values[:, 0] == pytest.approx(top), path.name
    wide = table(tmp_path, time=SIGNAL.time, a=top[0], b=top[1], c=top[2])
    assert read(wide, SIGNAL, columns="all").values[:, 0] == pytest.approx(top)
    in_g = read(save(tmp_path, peer(top[0], 0.01)), SIGNAL, units="g")
    assert in_g.values[0, 0] == pytest.approx(top[0] * G, abs=1e-6)


@pytest.mark.parametrize("rate", [256, 50])
def test_signals_at_another_rate_keep_their_own_points(tmp_path, rate):
    time = np.arange(3 * rate) / rate
    top, base = signals(time)[0]
    observed = read(table(tmp_path, time=time.round(4), top=top, base=base), SIGNALS)
    assert observed.values == pytest.approx(signals(time[time <= 2])[:1], abs=1e-9)
    assert observed.outputs.time == pytest.approx(time[time <= 2], abs=1e-5)
    assert "follows the model's 2 s" in observed.notes[0]
    assert f"at the {2 * rate + 1} measured points" in observed.notes[1]


@pytest.mark.parametrize("first", [-0.5, -0.503])
def test_start_aligns_the_clocks(tmp_path, first):
    time = first + np.arange(300) * 0.01
    path = table(tmp_path, time=time, top=signals(time)[0, 0] + 7)
    within = time[np.abs(time - 1) < 1 + 1e-9]
    expected, found = signals(within)[0, 0], read(path, SIGNAL, start=0, remove_mean=True)
    assert found.values[0, 0] == pytest.approx(expected - expected.mean(), abs=1e-6)
    assert found.outputs.time == pytest.approx(within, abs=1e-9)
    assert "do not start at 0" in read(path, SIGNAL).notes[0]


def test_a_signal_with_a_gap_is_dropped_whole_and_only_on_request(tmp_path):
    spoilt = MEASURED.copy()
    spoilt[1, 1, 50] = np.nan
    write_dataset(outputs_dataset(spoilt, SIGNALS), tmp_path / "a.zarr")
    with pytest.raises(InputError, match=r"test 2: .* row 51 \(column base\)"):
        read(tmp_path / "a.zarr", SIGNALS)
    observed = read(tmp_path / "a.zarr", SIGNALS, drop_missing=True)
    assert np.array_equal(observed.values, MEASURED[[0, 2]])
    assert "kept 2 of 3 tests" in observed.notes[0]


@pytest.mark.parametrize(
    ("text", "outputs", "keys", "message"),
    [
        ("f1\n1.5\n", MODES, {}, "no column for f2"),
        ("1.5 2.5 3.5\n", MODES, {}, r"3 column\(s\) of values without names.*\[1, 2\]"),
        ("f2 f1 x\n4.5 1.5\n", MODES, {}, "does not fit the 2 column"),
        ("a,b\n1.5,2\n", MODES, {"columns": ["a"]}, "To use fewer, name them"),
        ("a,b\n1.5,2\n", MODES, {"columns": {"f1": "a", "f22": "b"}}, "Did you mean 'f2'"),
        ("a,b\n1.5,2\n", MODES, {"columns": ["a", 1]}, "asked for twice"),
        ("a,b\n1.5,2\n", MODES, {"columns": [1, 3]}, "count from 1 to 2"),
        ("f1,f2\n1.5,NaN\n", MODES, {"drop_missing": True}, "every test has missing"),
        ("f1,f2\n1.5,2\n", MODES, {"dt": 0.1}, "dt is for signals"),
        ("f1,f2\n1.5,2\n", MODES, {"columns": "all"}, "only a model with one signal"),
        ("f1,f2\n1.5,2\n", MODES, {"units": "g"}, "g cannot be converted"),
        ("top\n1.5\n2.5\n", SIGNAL, {}, "2 points, and the model gives 201"),
        ("t,top\n0,1.5\n0.5,2.5\n", SIGNAL, {"start": 3}, "covers 0 to 0.5 s.* cover 3 to 5 s"),
        ("t,top\n0,1.5\n0.5,2.5\n", SIGNAL, {"dt": 0.1}, "but dt is given"),
        ("t,top (g)\n0,1.5\n0.5,2.5\n", SIGNAL, {}, "is in g, but"),
    ],
)
def test_a_mismatch_with_the_model_gives_one_message(tmp_path, text, outputs, keys, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, text), outputs, **keys)


def test_axes_that_could_be_either_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", MEASURED[:2].T)
    with pytest.raises(InputError, match="two possible readings"):
        read(tmp_path / "a.npy", SIGNALS)
    xr.Dataset({"x": (tuple("abcd"), np.ones((2, 2, 2, 2)))}).to_netcdf(tmp_path / "a.nc")
    for outputs in (SIGNALS, MODES):
        with pytest.raises(InputError, match=r"shape \(2, 2, 2, 2\)"):
            read(tmp_path / "a.nc", outputs)
