import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import loadmat

from stochupd.commands.export import export
from stochupd.core.errors import InputError
from stochupd.io.export import write_csv
from stochupd.io.store.datasets import draws_dataset, outputs_dataset
from stochupd.io.tables import read_table
from stochupd.models.simulator import Outputs

DRAWS = dict(zip(("k", "θ", "E"), np.random.default_rng(0).normal(size=(3, 2, 5)), strict=True))
SIGNALS = np.arange(24.0).reshape(2, 3, 4)
ESTIMATES = {"k": {"mean": 1.5, "sd": 0.25}, "E": {"mean": -2.0, "sd": None}}


@pytest.fixture
def store(context):
    writer = context.store
    writer.write_group("posterior", draws_dataset(DRAWS, {"k": "N/m"}))
    outputs = Outputs(("top", "=1+1", "base"), ("m",) * 3, 4, 0.5)
    writer.write_group("observed_data", outputs_dataset(SIGNALS, outputs).assign(odd=("n", [1.0])))
    writer.update(status="complete", summary={"estimates": ESTIMATES, "log_evidence": -3.5})
    return writer.path


def test_samples_keep_their_digits_in_every_format(store, tmp_path):
    for name in ("a.csv", "a.nc", "a.mat"):
        assert export(store, tmp_path / name, "posterior") == []
    frame = pd.read_csv(tmp_path / "a.csv", dtype={"θ": str})
    assert list(frame) == ["chain", "draw", "k", "θ", "E"]
    assert list(map(float, frame["θ"])) == DRAWS["θ"].ravel().tolist()
    assert frame["chain"].tolist() == [0] * 5 + [1] * 5
    dataset = xr.load_dataset(tmp_path / "a.nc")
    assert np.array_equal(dataset["θ"], DRAWS["θ"])
    mat = loadmat(tmp_path / "a.mat", simplify_cells=True)
    assert np.array_equal(mat["E"], DRAWS["E"])
    assert dataset["k"].units == mat["variable_units"]["k"] == "N/m"


def test_the_summary_in_every_format(store, tmp_path):
    for name in ("a.csv", "a.nc", "a.mat"):
        export(store, tmp_path / name, "summary")
    assert (tmp_path / "a.csv").read_text().splitlines() == [
        "quantity,mean,sd,log_evidence",
        "k,1.5,0.25,-3.5",
        "E,-2.0,NaN,-3.5",
    ]
    assert xr.load_dataset(tmp_path / "a.nc")["mean"].sel(quantity="E") == -2
    assert loadmat(tmp_path / "a.mat", simplify_cells=True)["quantity"].tolist() == ["k", "E"]


def test_netcdf_without_the_hdf5_extra(store, tmp_path, monkeypatch):
    monkeypatch.setattr("stochupd.io.export.find_spec", lambda name: None)
    for group, name, values in (
        ("posterior", "θ", DRAWS["θ"]),
        ("observed_data", "signals", SIGNALS),
    ):
        export(store, tmp_path / "a.nc", group, overwrite=True)
        assert (tmp_path / "a.nc").read_bytes().startswith(b"CDF")
        dataset = xr.load_dataset(tmp_path / "a.nc", engine="scipy")
        assert np.array_equal(dataset[name.encode().decode("latin-1")], values)


def test_channels_become_columns_and_what_does_not_fit_is_named(store, tmp_path):
    (remark,) = export(store, tmp_path / "a.csv", "observed_data")
    assert remark.startswith("odd ")
    assert (tmp_path / "a.csv").read_text().startswith("sample,time,top,'=1+1,base\n0,0.0,0.0,4.0")
    assert (
        read_table(tmp_path / "a.csv").select(["=1+1"]).ravel().tolist()
        == SIGNALS[:, 1].ravel().tolist()
    )


@pytest.mark.parametrize(
    "text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =A1", "\t=A1", "a;=A1", "a\r=A1"]
)
@pytest.mark.parametrize("separator", ",;")
def test_text_never_becomes_a_formula(tmp_path, text, separator):
    write_csv(tmp_path / "a.csv", [text], [[text]])
    with (tmp_path / "a.csv").open(newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert all(cell.strip()[0] in "'a" for cell in cells)
    assert len(cells) >= 2


def test_refusals(store, tmp_path):
    kept = tmp_path / "kept.csv"
    kept.write_text("mine")
    for out, group, message in (
        (kept, "posterior", "exists already"),
        (tmp_path / "a.xls", "posterior", "must end in"),
        (tmp_path / "a.csv", "posterio", "Did you mean 'posterior'"),
        (kept / "a.csv", "posterior", "cannot write there"),
    ):
        with pytest.raises(InputError, match=message):
            export(store, out, group)
    assert kept.read_text() == "mine"
