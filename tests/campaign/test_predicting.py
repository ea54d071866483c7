import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import stochupd
from stochupd.io.tables import read_table
from tests.methods.hierarchical.records import DT, displacement, long_record, write

HIERARCHICAL = """
method = "hierarchical"
searches = 0
model = { builtin = "oscillator", response = { quantity = "displacement" } }
parameters = { frequency = { uniform = [1, 4], start = 2 }, damping = 0.04 }
observations = { file = "rig.csv", excitation = "base", dt = 0.02 }
segments = { count = 4 }
"""
PARAMETERS = """
method = "parameters"
model = { python = "model.py:spring", vectorized = true }
parameters = { k = { normal = { mean = 0, sd = 10 } }, load = 2 }
observations = { values = [[5.8], [6.2], [6.1], [5.9]] }
likelihood = { sd = 0.4 }
"""
MODEL = """
import numpy as np
def spring(k, load):
    return {"force": k * load}
def brittle(k, load):
    return {"double": np.where(k > 3.1, np.nan, 2 * k), "load": load}
"""


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    write(folder / "rig.csv", long_record([1.95, 2.0, 2.02, 2.07], 200))
    (folder / "rig.toml").write_text(HIERARCHICAL)
    return stochupd.run(folder / "rig.toml", workers=0).path


@pytest.fixture
def result(calibrated, tmp_path):
    return stochupd.open(shutil.copytree(calibrated, tmp_path / "copy.zarr"))


def test_a_new_record_through_the_command_line(result, tmp_path, command):
    shake = np.random.default_rng(3).standard_normal(120)
    file = write(tmp_path / "shake.txt", 100 * shake, "")
    options = ["--input", file, "--units", "gal", "--dt", DT, "--samples", 16, "--workers", 0]
    done = command("predict", result.path, *options, "--keep", "--set", "parameters.u0_1=0.01")
    assert "displacement" in done.stdout and "copy.zarr/prediction" in done.stdout
    with warnings.catch_warnings(action="error"):
        kept = xr.open_datatree(result.path)["prediction"]
    expected = [displacement(shake, DT, f, u0=0.01) for f in kept["inputs"].to_numpy()[:, 0]]
    np.testing.assert_allclose(kept["signals"][:, 0], expected, atol=1e-12)
    np.testing.assert_allclose(kept["mean"][0], np.mean(expected, axis=0), atol=1e-12)
    np.testing.assert_allclose(kept["peak"][:, 0], np.abs(expected).max(axis=1))
    assert kept["sd"][0, 0] == pytest.approx(float(kept["error_sd"][0]))
    assert [entry for entry in (result.path / ".run").iterdir() if entry.is_dir()] == []


def test_a_repeated_prediction_neither_replaces_nor_replays_an_earlier_one(result):
    options = {"samples": 8, "workers": 0}
    first = result.predict(**options)["mean"].to_numpy()
    result.predict(overrides=["parameters.damping=0.2"], **options)
    np.testing.assert_array_equal(result.tree["prediction"]["mean"], first)
    assert result.tree["prediction_2"]["mean"].std() < 0.7 * first.std()
    result.predict(name="storm", **options)
    with pytest.raises(stochupd.InputError, match="prediction_storm already"):
        result.predict(name="storm", **options)


def test_a_prediction_goes_to_zarr_or_csv_and_leaves_the_store_alone(result, tmp_path):
    before = (result.path / "zarr.json").read_bytes()
    options = {"samples": 8, "workers": 0, "overrides": "prediction_error.beta=0"}
    result.predict(out=tmp_path / "bands.zarr", keep=True, **options)
    result.predict(out=tmp_path / "bands.csv", **options)
    with warnings.catch_warnings(action="error"):
        bands = xr.open_zarr(tmp_path / "bands.zarr").load()
    np.testing.assert_allclose(bands["sd"], bands["signals"].std("sample"), atol=1e-15)
    table = read_table(tmp_path / "bands.csv").select(["time", "displacement_q99.5"])
    np.testing.assert_allclose(table.T, [bands["time"], bands["quantiles"][-1, 0]])
    assert (result.path / "zarr.json").read_bytes() == before
    assert len(list(tmp_path.iterdir())) == 3
    with pytest.raises(stochupd.InputError, match="exists already"):
        result.predict(out=tmp_path / "bands.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"overrides": ["segments.count=3"]}, "needs a new run"),
        ({"overrides": ["parameters.dampin=0.1"]}, "Did you mean 'damping'"),
        ({"overrides": ["parameters.frequency=2"]}, "every calibrated parameter"),
        ({"overrides": ["prediction_error.beta={strain=1}"]}, "no channel 'strain'"),
        ({"input": {"values": [1.0, 2.0]}}, "time step"),
        ({"input": "absent.AT2"}, "absent.AT2"),
        ({"overrides": ["model.response.forces=1"]}, "another kind of excitation"),
        ({"samples": 0}, "samples"),
        ({"levels": [99]}, "probability"),
        ({"name": "../up"}, "letters"),
        ({"out": "bands.xlsx"}, ".zarr or .csv"),
    ],
)
def test_a_wrong_request_is_refused(result, options, message):
    with pytest.raises(stochupd.InputError, match=message):
        result.predict(workers=0, **options)
    assert "prediction" not in result.tree.children


def test_scalar_outputs_another_model_moved_files_and_changed_code(tmp_path, monkeypatch):
    folder = tmp_path / "first"
    folder.mkdir()
    (folder / "model.py").write_text(MODEL)
    (folder / "spring.toml").write_text(PARAMETERS)
    stochupd.run(folder / "spring.toml", workers=0)
    force = stochupd.open(folder / "spring.zarr").predict(workers=0)
    # The posterior of k is N(3, 0.1²), and 1,000 draws have at least 400 effective ones.
    reached = stats.norm(6, 0.2).cdf(force["distribution"][:, 0])
    np.testing.assert_allclose(reached, force["probability"], atol=1.95 / np.sqrt(400))

    monkeypatch.chdir(folder.rename(tmp_path / "moved"))
    result = stochupd.open("spring.zarr")
    with pytest.raises(stochupd.InputError, match="--campaign"):
        result.predict(workers=0)
    with open("model.py", "a") as file:  # noqa: PTH123
        file.write("# edited\n")
    options = {"campaign": "spring.toml", "workers": 0}
    with pytest.raises(stochupd.InputError, match="another campaign: seed"):
        result.predict(campaign=stochupd.Campaign.load("spring.toml", ["seed=5"]))
    changes = ["model.python=model.py:brittle", "parameters.load=7"]
    other = result.predict(overrides=changes, **options)
    drawn = other["inputs"].to_numpy()[:, 0]
    assert other.attrs["failed_runs"] == (drawn > 3.1).sum() > 0
    np.testing.assert_allclose(other["mean"], [2 * drawn[drawn <= 3.1].mean(), 7])
    changed, failed = other.attrs["warnings"]
    assert "has changed since" in changed and "gave no result" in failed
    with pytest.raises(stochupd.RunError, match="max_failed"):
        result.predict(overrides=[*changes, "model.max_failed=0.01"], **options)


def test_a_manifold_pins_what_depends_on_the_frequency_but_not_what_needs_the_mass(tmp_path):
    shake = {"generated": "white_noise", "duration": 4, "dt": DT}
    campaign = stochupd.Campaign(
        method="manifold",
        model={"builtin": "oscillator", "ground_motion": shake},
        parameters={"mass": {"uniform": [1, 2]}, "stiffness": {"uniform": [50, 400]}},
        observations={"synthetic": {"parameters": {"mass": 1.5, "stiffness": 200}, "noise": 0.02}},
        manifold={"searches": 4},
    )
    result = stochupd.open(stochupd.run(campaign, tmp_path / "run.zarr", workers=0).path)
    options = {"samples": 200, "workers": 0}
    shaken = result.predict({**shake, "seed": 2}, **options)
    assert shaken["peak_sd"][0] < 0.01 * shaken["peak_mean"][0]
    pushed = ["model={builtin='oscillator', response={forces=1}}"]
    step = result.predict({"values": np.ones(20), "dt": DT}, overrides=pushed, **options)
    # At the first instant, a unit force gives the acceleration 1/m.
    assert step["mean"][0, 0] == pytest.approx(np.mean(1 / step["inputs"].sel(parameter="mass")))
    assert step["sd"][0, 0] > 0.1 * step["mean"][0, 0]


def test_a_calibrated_distribution_is_pushed_through_its_model_under_another_load(tmp_path):
    observed = stats.norm(5, 0.5).ppf((np.arange(200) + 0.5) / 200)
    (tmp_path / "model.py").write_text(MODEL)
    campaign = stochupd.Campaign(
        method="distribution",
        model={"python": f"{tmp_path}/model.py:spring", "vectorized": True},
        parameters={"k": {"normal": {"mean": [3, 7], "variance": 0.25}}, "load": 1},
        observations={"values": observed[:, None]},
        sampler={"particles": 100},
    )
    result = stochupd.open(stochupd.run(campaign, tmp_path / "run.zarr", workers=0).path)
    force = result.predict(overrides=["parameters.load=3"], workers=0)
    # The mean of 200 observations is known to 0.035, and so the force's to 0.1.
    assert force["mean"][0] == pytest.approx(15, abs=0.2)
    assert force["sd"][0] == pytest.approx(1.5, rel=0.1)
