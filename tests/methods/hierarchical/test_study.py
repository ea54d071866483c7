import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

import stochupd
from stochupd.io.tables import read_table
from stochupd.methods.hierarchical import fitting
from tests.methods.hierarchical.records import (
    DT,
    campaign_tables,
    in_columns,
    long_record,
    record,
    write,
)

FREQUENCIES = 2 + 0.05 * np.random.default_rng(5).standard_normal(8)


def run(tmp_path, observations, name="run", workers=0, **changes):
    campaign = stochupd.Campaign(**campaign_tables(observations, **changes))
    return stochupd.run(campaign, tmp_path / f"{name}.zarr", workers=workers)


def estimates(result):
    return result.tree["segments"]["estimate"].to_numpy()[:, 0]


def test_the_oscillator_workflow_recovers_its_hidden_draws(workflows, tmp_path):
    campaign = stochupd.Campaign.load(workflows / "hierarchical_oscillator.toml")
    result = stochupd.run(campaign, tmp_path / "run.zarr", workers=0)
    summary = result.summary()
    hidden = result.tree["segments"]["hidden"].to_numpy()[:, 0]
    assert summary["hidden_draws"]["frequency_sd"] == pytest.approx(hidden.std(ddof=1))
    for figure in ("mpv", "mean"):
        mean, sd = (summary["estimates"][f"frequency_{kind}"][figure] for kind in ("mean", "sd"))
        assert mean == pytest.approx(hidden.mean(), rel=0.002)
        assert sd == pytest.approx(hidden.std(ddof=1), rel=0.1)
    assert not summary["warnings"]
    with warnings.catch_warnings(action="error"):
        tree = xr.open_datatree(result.path)
    assert tree["posterior"]["frequency_sd"].attrs["units"] == "Hz"
    # The state carries over: the response has no jump where the frequency changes.
    response = tree["observed_data"]["response"].to_numpy()[:, 0]
    assert np.abs(np.diff(response))[9999::10000].max() < 0.1 * response.std()


def test_the_frame_is_recovered_from_its_top_floor_and_predicts_its_first(workflows, tmp_path):
    smaller = ["observations.synthetic.segments=16", "observations.synthetic.duration=4"]
    campaign = stochupd.Campaign.load(
        workflows / "hierarchical_frame.toml", [*smaller, "searches=1"]
    )
    result = stochupd.run(campaign, tmp_path / "run.zarr", workers=0)
    summary = result.summary()
    for name, hidden in summary["hidden_draws"].items():
        if "c" not in name and not name.endswith("sd"):
            tolerance = 0.1 if name.startswith("rho") else 0.01 * hidden
            assert summary["estimates"][name]["mpv"] == pytest.approx(hidden, abs=tolerance)
    prediction = result.predict(overrides=["model.response.dofs=[1, 3]"], samples=64, workers=0)
    assert prediction["channel"].to_numpy().tolist() == ["acceleration_1", "acceleration_3"]
    assert (prediction["error_sd"] > 0).to_numpy().tolist() == [False, True]


def test_separate_records_may_differ_in_length_step_and_units(tmp_path):
    folder = tmp_path / "tests"
    folder.mkdir()
    for index, frequency in enumerate(FREQUENCIES[:3]):
        dt = DT / (1 + index)
        values = record(frequency, 250 + 100 * index, dt, seed=index) / [9.80665, 1]
        timed = np.column_stack([dt * np.arange(len(values)), values])
        write(folder / f"shake{index}.csv", timed, "time [s],base [g],displacement [m]")
    apart = record(FREQUENCIES[3])
    base = {"file": write(tmp_path / "base.csv", 100 * apart[:, 0], "a [gal]"), "dt": DT}
    last = {"file": write(tmp_path / "top.csv", 1e3 * apart[:, 1], "x"), "units": "mm"}
    records = [{"file": folder}, {**last, "excitation": base, "name": "last"}]
    result = run(tmp_path, {"excitation": "base", "records": records})
    names = result.tree["segments"]["segment"].to_numpy().tolist()
    assert names == ["shake0.csv", "shake1.csv", "shake2.csv", "last"]
    np.testing.assert_allclose(estimates(result), FREQUENCIES[:4], atol=0.003)
    assert result.tree["segments"]["error_share"].max() < 0.025
    assert "only 4 segments" in result.summary()["warnings"][0]
    assert stochupd.open(result.path).predict(samples=8, workers=0).sizes["time"] == 250


def test_faulty_segments_are_named_and_left_out(tmp_path):
    values = long_record([*FREQUENCIES, 2.0, 2.0, 2.0, 2.0])
    values[2400:2700, 1] = 0.001
    values[2800, 0] = np.nan
    values[3000:3300, 1] = 0.01 * np.random.default_rng(9).standard_normal(300)
    values[3300:3600, 0] = 0.0
    observations = in_columns(values, drop_missing=True)
    summary = run(tmp_path, observations, segments={"count": 12}, searches=2).summary()
    faults = {name: fault.split(":")[0] for name, fault in summary["segments_left_out"].items()}
    kinds = ["dead channel", "gap", "failed", "dead channel"]
    assert faults == {f"record #{9 + index}": kind for index, kind in enumerate(kinds)}
    assert all(f"'{name}'" in summary["warnings"][0] for name in faults)
    figures = summary["estimates"]
    assert figures["frequency_mean"]["mpv"] == pytest.approx(FREQUENCIES.mean(), abs=1e-3)
    assert figures["frequency_sd"]["mpv"] == pytest.approx(FREQUENCIES.std(), rel=0.02)


def test_the_search_finds_a_segment_that_lies_far_from_the_others(tmp_path):
    frequencies = [7.0, 1.0, 1.02, 0.99, 1.01, 0.98]
    observations = in_columns(long_record(frequencies, damping=0.005))
    parameters = {"frequency": {"uniform": [0.2, 10], "start": 1}, "damping": 0.005}
    keys = {"parameters": parameters, "segments": {"count": 6}}
    assert abs(estimates(run(tmp_path, observations, "trusting", **keys))[0] - 7) > 0.5
    searched = run(tmp_path, observations, searches=4, **keys)
    np.testing.assert_allclose(estimates(searched), frequencies, atol=0.005)


def test_an_unidentifiable_model_stops_with_the_cause(tmp_path):
    parameters = {"mass": {"uniform": [0.5, 2]}, "stiffness": {"uniform": [100, 220]}}
    with pytest.raises(stochupd.InputError, match="do not determine mass and stiffness"):
        run(tmp_path, in_columns(long_record([2, 2])), parameters=parameters, segments={"count": 2})


def test_no_real_variation_gives_a_deviation_near_zero_and_says_so(tmp_path):
    result = run(tmp_path, in_columns(long_record([2.0] * 12)), segments={"count": 12})
    segments, summary = result.tree["segments"], result.summary()
    assert summary["estimates"]["frequency_sd"]["mpv"] < float(segments["sd"].mean())
    assert np.isfinite(list(summary["estimates"]["frequency_sd"].values())).all()
    assert segments["shrunken"].std() < segments["estimate"].std() / 2


def own_oscillator(frequency, u0, v0, excitation, dt):
    """As a solver would give it: to six digits."""
    circular = 2 * np.pi * frequency
    rates = (np.array([[0, 1], [-(circular**2), -0.08 * circular]]), np.array([[0.0], [-1]]))
    a, b, c, d, _ = signal.cont2discrete((*rates, np.array([[1.0, 0]]), 0), dt, "foh")
    forced = signal.lfilter(*(np.ravel(one) for one in signal.ss2tf(a, b, c, d)), excitation)
    time, damped = dt * np.arange(len(excitation)), circular * np.sqrt(1 - 0.04**2)
    free = np.exp(-0.04 * circular * time) * (
        u0 * np.cos(damped * time) + v0 * np.sin(damped * time)
    )
    return {"displacement": np.round(forced + free, 8)}


def test_an_own_model_gives_what_the_built_in_one_does(tmp_path):
    observations, cut = in_columns(long_record(FREQUENCIES[:4])), {"count": 4}
    built_in = run(tmp_path, observations, "built_in", segments=cut).tree["segments"]
    own = run(
        tmp_path,
        observations,
        model={"python": own_oscillator},
        parameters={"frequency": {"uniform": [1, 4], "start": 2}},
        initial_state={"u0": {"uniform": [-0.1, 0.1]}, "v0": {"uniform": [-0.1, 0.1]}},
        segments=cut,
    )
    segments = own.tree["segments"]
    assert (abs(segments["estimate"] - built_in["estimate"]) < 0.05 * built_in["sd"]).all()
    np.testing.assert_allclose(segments["sd"], built_in["sd"], rtol=0.01)
    prediction = own.predict({"values": np.ones(50), "dt": 0.01}, samples=8, workers=0)
    assert prediction.sizes["time"] == 50
    with pytest.raises(stochupd.InputError, match="'python' from Python"):
        stochupd.open(own.path).predict()


def test_the_full_posterior_agrees_with_quadrature(tmp_path):
    result = run(
        tmp_path,
        in_columns(long_record(FREQUENCIES, noise=1.0)),
        segments={"count": 8},
        hyperparameters={"full_posterior": True},
    )
    segments, figures = result.tree["segments"], result.summary()["estimates"]
    means, deviations = np.meshgrid(np.linspace(1.7, 2.3, 301), np.linspace(0, 0.5, 251)[1:] - 1e-3)
    scales = np.hypot(deviations[..., None], segments["sd"].to_numpy()[:, 0])
    density = stats.norm(means[..., None], scales).pdf(estimates(result)).prod(axis=-1)
    for name, grid in (("frequency_mean", means), ("frequency_sd", deviations)):
        mean = np.average(grid, weights=density)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=density))
        # Four standard errors, for 500 effective draws.
        assert figures[name]["mean"] == pytest.approx(mean, abs=4 * sd / np.sqrt(500))
    drawn = result.predict(samples=2000, levels=[0.5], workers=0)["inputs"].to_numpy()
    spread = np.average(deviations**2 + (means - 2) ** 2, weights=density)
    assert np.mean((drawn - 2) ** 2) == pytest.approx(spread, rel=0.25)


def test_a_resumed_run_on_workers_equals_one_in_the_process(tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "_SEGMENTS_PER_STEP", 3)
    keys = {"observations": in_columns(long_record(FREQUENCIES)), "segments": {"count": 8}}
    whole = run(tmp_path, name="whole", **keys)
    fit, fitted = fitting.SegmentFitter.fit, []

    def interrupted(self, segment):
        fitted.append(segment.name)
        if len(fitted) == 5:
            raise KeyboardInterrupt
        return fit(self, segment)

    with monkeypatch.context() as patch:
        patch.setattr(fitting.SegmentFitter, "fit", interrupted)
        for _ in range(2):
            try:
                resumed = run(tmp_path, **keys)
            except KeyboardInterrupt:
                assert len(fitted) == 5
    assert fitted.count("record #1") == 1
    assert resumed.summary() == whole.summary()
    assert run(tmp_path, name="dask", workers=1, **keys).summary() == whole.summary()


def test_the_silverbox_is_calibrated_on_one_part_and_predicts_another(data, tmp_path):
    values = read_table(data / "measured" / "silverbox.csv").select(["V1", "V2"])
    values -= values.mean(axis=0)
    dt = 0.0016384
    result = run(
        tmp_path,
        in_columns(values[41_000:61_000], dt=dt),
        model={"builtin": "oscillator", "response": {"quantity": "displacement", "forces": 1}},
        parameters={
            "frequency": {"uniform": [10, 200]},
            "damping": {"uniform": [0.001, 0.5]},
            "mass": {"uniform": [1e-7, 1e-4]},
        },
        segments={"count": 20},
        searches=1,
    )
    new = values[100_000:105_000]
    frequencies, power = signal.welch(values[41_000:, 1], 1 / dt, nperseg=512)
    found = result.summary()["estimates"]["frequency_mean"]["mpv"]
    assert found == pytest.approx(frequencies[power.argmax()], abs=1.2)
    given = {"values": new[:, 0], "dt": dt}
    bands = result.predict(given, samples=128, levels=[0.005, 0.995], workers=0)
    lower, upper = bands["quantiles"].to_numpy()[:, 0]
    assert np.mean((lower <= new[:, 1]) & (new[:, 1] <= upper)) > 0.97
    assert np.mean(upper - lower) < new[:, 1].std()
