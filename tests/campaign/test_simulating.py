import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from stochupd.commands.simulate import simulate_table
from stochupd.core.errors import InputError, RunError
from stochupd.models.simulator import Outputs
from tests.io.files import read_observations, save

MODEL = """
import numpy as np

def numbers(a, b, c):
    if a < 0:
        raise ValueError("negative")
    return {"total": a + b + c, "product": a * b * c}

def signals(a, b, c):
    time = np.arange(50) / 300
    return {"x": a * time + c, "y": np.sqrt(a) * b * time**2}
"""
CAMPAIGN = """
method = "distribution"
[model]
python = "model.py:numbers"
[parameters]
a = { staircase = [0.7, 1.3] }
b = { uniform = [0, 9] }
c = 10
[observations]
file = "not_yet.zarr"
"""
INPUTS = "id;B;A\n1;2,5;1\n2;3;2\n3;4;3\n"
A, B = np.array([1, 2, 3]), np.array([2.5, 3, 4])
AS_SIGNALS = ["model.python=model.py:signals", f"model.dt={1 / 300!r}"]


@pytest.fixture
def simulate(tmp_path):
    save(tmp_path, MODEL, "model.py")

    def run(out, inputs=INPUTS, overrides=(), **options):
        campaign, table = save(tmp_path, CAMPAIGN, "c.toml"), save(tmp_path, inputs, "in.csv")
        return simulate_table(campaign, overrides, table, tmp_path / out, 0, **options)

    return run


@pytest.mark.parametrize("out", ["out.csv", "new/out.zarr"])
def test_numbers_read_back_as_observations(simulate, tmp_path, out):
    remarks = []
    assert simulate(out, remark=remarks.append).runs == 3
    observed = read_observations(Outputs(("product", "total"), ("", "")), file=tmp_path / out)
    assert observed.values.T.tolist() == [(10 * A * B).tolist(), (A + B + 10).tolist()]
    assert "Not parameters, and not used: id." in remarks
    assert not list(tmp_path.rglob(".out*"))


@pytest.mark.parametrize("out", ["out.csv", "out.zarr"])
@pytest.mark.filterwarnings("ignore:invalid value")
def test_signals_read_back_and_a_failed_run_is_missing(simulate, tmp_path, out):
    tally = simulate(out, INPUTS + "4;1;-1\n", AS_SIGNALS)
    assert (tally.runs, len(tally.failures)) == (4, 1)
    outputs = Outputs(("x", "y"), ("", ""), 50, 1 / 300)
    with pytest.raises(InputError, match="test 4"):
        read_observations(outputs, file=tmp_path / out)
    observed = read_observations(outputs, file=tmp_path / out, drop_missing=True)
    assert observed.values[:, 0] == pytest.approx(A[:, None] * outputs.time + 10, rel=1e-15)
    assert len(observed.notes) == 2  # The drop, and no resampling.


def test_plain_pandas_and_xarray_open_the_results(simulate, tmp_path):
    simulate("out.csv")
    assert list(pd.read_csv(tmp_path / "out.csv")) == ["total", "product"]
    simulate("out.zarr", overrides=AS_SIGNALS)
    with warnings.catch_warnings(action="error"):
        for dataset in (
            xr.open_zarr(tmp_path / "out.zarr"),
            xr.open_dataset(tmp_path / "out.zarr"),
        ):
            assert dataset["signals"].dims == ("sample", "channel", "time")
            assert dataset["inputs"].sel(parameter="b").values.tolist() == B.tolist()


def test_a_column_replaces_a_constant_and_says_so(simulate, tmp_path):
    remarks = []
    simulate("out.csv", "a,b,c\n1.5,2,4\n", remark=remarks.append)
    assert (tmp_path / "out.csv").read_text() == "total,product\n7.5,12.0\n"
    assert "The table's values replace the constants c." in remarks


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("out.txt",), "must end in .csv or .zarr"),
        (("in.csv",), "exists already"),
        (("out.csv", "a,x\n1.5,2\n"), "no column for b. Its columns are a, x"),
        (("out.csv", "1.5,2\n"), "It has no header"),
        (("out.csv", "a,b\n1.5,2\n1,\n"), r"line 3 \(column b\)"),
        (("out.csv", INPUTS, ["modle.dt=1"]), "Did you mean 'model'"),
        (("out.csv", INPUTS, ["parameters.c=ten"]), r"parameters\.c"),
    ],
)
def test_refusals(simulate, tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(*arguments)
    assert not list(tmp_path.glob("*out*"))


def test_too_many_failures_leave_no_file(simulate, tmp_path):
    with pytest.raises(RunError, match=r"(?s)negative.*max_failed=1"):
        simulate("out.zarr", "a,b\n1.5,1\n" + "-1,1\n" * 40)
    assert not list(tmp_path.glob("*out*"))
