import numpy as np
import pytest
from scipy.io import savemat

from stochupd.core.errors import InputError
from stochupd.io.runs import read_runs

K, M = np.linspace(1, 2, 6), np.array([3.0, 1, 4, 1.5, 9, 2])
TIME = np.arange(5) / 10
U = K[:, None] * TIME + M[:, None]


def saved(folder, suffix=".npz", **arrays):
    path = folder / f"runs{suffix}"
    savemat(path, arrays) if suffix == ".mat" else np.savez(path, **arrays)
    return path


def long_form(folder, rows=slice(None), first=0):
    columns = np.broadcast_arrays(np.arange(6)[:, None], TIME, K[:, None], M[:, None], U)
    values = np.column_stack([one.T.ravel() for one in columns])[rows, first:]
    header = ",".join(["sample", "time", "k", "m", "u [mm]"][first:])
    np.savetxt(folder / "runs.csv", values, delimiter=",", header=header, comments="")
    return folder / "runs.csv"


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize("inputs", [{"k": K, "m": M}, {"X": np.c_[M, K]}])
@pytest.mark.parametrize("clock", [{"dt": 0.1}, {"time": TIME}])
def test_histories_in_arrays(tmp_path, suffix, inputs, clock):
    found = read_runs(saved(tmp_path, suffix, **inputs, **clock, u=U), ["m", "k"])
    np.testing.assert_array_equal(found.runs.inputs, np.c_[M, K])
    np.testing.assert_array_equal(found.runs.values, U[:, None])
    assert (found.outputs.channels, found.outputs.dt) == (("u",), 0.1)
    assert ("taken as m, k" in "".join(found.notes)) == ("X" in inputs)


@pytest.mark.parametrize("time", [TIME + 2, TIME**2])
def test_times_that_start_late_or_are_uneven_are_kept(tmp_path, time):
    found = read_runs(saved(tmp_path, k=K, u=U, t=time), ["k"])
    np.testing.assert_allclose(found.outputs.time, time)


def test_a_matrix_of_numbers_is_named_by_the_outputs(tmp_path):
    found = read_runs(saved(tmp_path, k=K, Y=U[:, :2]), ["k"], outputs=["f1", "f2"])
    np.testing.assert_array_equal(found.runs.values, U[:, :2])


def test_the_long_form_in_any_order(tmp_path):
    found = read_runs(long_form(tmp_path, slice(None, None, -1)), ["k", "m"])
    np.testing.assert_array_equal(found.runs.inputs, np.c_[K, M])
    np.testing.assert_array_equal(found.runs.values, U[:, None])
    assert (found.outputs.units, found.outputs.dt) == (("mm",), 0.1)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"k": K, "u": U}, "may be a history or several outputs"),
        ({"k": K, "u": U.T, "dt": 0.1}, "Transpose it"),
        ({"k": K, "u": U, "f": M, "dt": 0.1}, "differ in shape"),
        ({"k": K, "u": U, "time": TIME[:4]}, "4 times for histories of 5"),
        ({"stiffness": K, "f": M}, "no vector for k"),
        ({"X": np.c_[K, M], "f": M}, "a column for each of k"),
    ],
)
def test_ambiguous_arrays_are_refused(tmp_path, arrays, message):
    with pytest.raises(InputError, match=message):
        read_runs(saved(tmp_path, **arrays), ["k"])


def test_a_broken_long_form_is_refused(tmp_path):
    with pytest.raises(InputError, match="same times"):
        read_runs(long_form(tmp_path, slice(-1)), ["k", "m"])
    with pytest.raises(InputError, match="column sample"):
        read_runs(long_form(tmp_path, first=1), ["k", "m"])
    with pytest.raises(InputError, match="several values in one run"):
        read_runs(long_form(tmp_path), ["k", "u"])
