import json

import numpy as np
import pytest
from typer.testing import CliRunner

from stochupd.cli.main import app
from stochupd.core.errors import InputError
from stochupd.io.store.datasets import outputs_dataset, write_dataset
from stochupd.models.simulator import Outputs
from tests.io.files import G, peer, save, shaking, wrapped

FRAME = """
method = "parameters"
[model]
builtin = "shear_building"
masses = [0.1122, 0.1122, 0.1122, 0.1122]
stiffnesses = [9106, 9106, 9106, 9106]
[parameters]
x1 = {{ uniform = [0.5, 1.5] }}
[observations]
file = '{file}'
columns = [2, 3, 4, 5]
[sampler]
particles = 200
"""


def stochupd(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def test_inspect_a_record(tmp_path, command):
    path = save(tmp_path, peer(shaking(100) / 2, 0.02))
    found = json.loads(stochupd("inspect", path, "--json"))
    assert (found["dt"], found["points"], found["peak"]) == (0.02, 100, pytest.approx(G / 2))
    assert "PEER, component 090" in stochupd("inspect", path)
    assert "time step of 0.02 s" in command("inspect", path, "--dt", 0.01, status=2).stderr


def test_inspect_asks_for_what_a_plain_record_lacks(tmp_path):
    path = save(tmp_path, wrapped(300 * shaking(2000), "%10.3f", 8))
    with pytest.raises(InputError, match=r"--dt.*--units.*--table"):
        stochupd("inspect", path)
    assert "250 rows" in stochupd("inspect", path, "--table")
    assert "Are the units right?" in stochupd("inspect", path, "--units", "g", "--dt", 0.01)
    with pytest.raises(InputError, match="positive number"):
        stochupd("inspect", path, "--units", "g", "--dt", "nan")


def test_inspect_a_table(tmp_path):
    path = save(tmp_path, "Title\nt (ms);[b]x;y\n0;1,5;2\n20;;x\n40;2,5;4\n")
    found = json.loads(stochupd("inspect", path, "--json"))
    assert (found["rows"], found["dt"]) == (3, 0.02)
    assert [found["columns"][1][key] for key in ("name", "mean", "missing")] == ["[b]x", 2, 1]
    shown = stochupd("inspect", path)
    for part in (
        "semicolons, with decimal commas",
        "[b]x",
        "line 1 as a title",
        "line 4, column y",
    ):
        assert part in shown


def test_inspect_arrays_and_folders(tmp_path):
    outputs = Outputs(("top", "base"), ("m", "m"), 4, 0.5)
    write_dataset(outputs_dataset(np.ones((3, 2, 4)), outputs), tmp_path / "a.zarr")
    shown = stochupd("inspect", tmp_path / "a.zarr")
    assert "3 sample x 2 channel x 4 time" in shown
    assert "channel: top, base" in shown
    save(tmp_path, "time,top\n0,1.5\n0.5,2\n", "one.csv")
    assert "one.csv: 2 rows, 0.5 s apart; columns time, top" in stochupd("inspect", tmp_path)


def test_the_real_frame_with_gaps_runs_once_they_are_dropped(data, tmp_path):
    campaign = save(tmp_path, FRAME.format(file=data / "measured/frame4_b.txt"), "frame.toml")
    checked = " ".join(stochupd("check", campaign).split())
    assert "line 17 (column 5), line 73" in checked and "All other values are used" in checked
    shown = stochupd("run", campaign, "--workers", 0, "--set", "observations.drop_missing=true")
    assert "complete" in shown
    assert "4 of 100 rows" in shown
    stochupd("export", tmp_path / "frame.zarr", "--out", tmp_path / "draws.csv")
    stochupd("export", tmp_path / "frame.zarr", "--out", tmp_path / "summary.csv", "--summary")
    draws = np.genfromtxt(tmp_path / "draws.csv", delimiter=",", names=True)
    row = next(line for line in (tmp_path / "summary.csv").read_text().split() if line[:3] == "x1,")
    assert float(row.split(",")[1]) == pytest.approx(draws["x1"].mean())
