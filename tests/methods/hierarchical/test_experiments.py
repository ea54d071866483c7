"""Tests with inputs, conditions, outputs and times of their own."""

import numpy as np
import pytest

import stochupd
from tests.methods.hierarchical.records import DT, in_columns, record, write
from tests.methods.hierarchical.test_study import estimates, own_oscillator, run

STIFFNESSES = np.array([2.0, 2.3, 1.8, 2.1])
SPRING = {"parameters": {"k": {"uniform": [0.5, 5]}}}


def spring(k, stretch, area):
    return {"force": k * area * stretch, "energy": k * area * stretch**2 / 2}


def spring_by_row(k, stretch, area):
    return spring(k, float(stretch), area)


@pytest.mark.parametrize("model", [spring, spring_by_row])
def test_experiments_have_their_own_inputs_conditions_outputs_and_gaps(model, tmp_path):
    rng, experiments, expected = np.random.default_rng(0), [], []
    for index, k in enumerate(STIFFNESSES):
        stretch, name = rng.uniform(-1, 1, 30 + index), ("force", "energy")[index % 2]
        slope = spring(1.0, stretch, 1.0 + index)[name]
        measured = k * slope + 0.01 * rng.standard_normal(len(slope))
        measured[7] = slope[7] = np.nan
        file = write(tmp_path / f"{index}.csv", np.c_[stretch, measured], f"stretch,{name}")
        experiments.append({"file": file, "conditions": {"area": 1.0 + index}})
        expected.append(np.nansum(slope * measured) / np.nansum(slope**2))
    result = run(tmp_path, None, model={"python": model}, experiments=experiments, **SPRING)
    np.testing.assert_allclose(estimates(result), expected, rtol=1e-5)
    assert np.isfinite(result.tree["segments"]["error_sd"]).values.tolist() == 2 * [
        [True, False],
        [False, True],
    ]
    assert result.tree["best_fit"]["input"].values.tolist() == ["stretch"]
    predicted = result.predict({"stretch": np.linspace(0, 1, 5)}, samples=64, workers=0)
    assert predicted["mean"][0, -1] == pytest.approx(STIFFNESSES.mean(), rel=0.02)
    assert result.report().is_file()


@pytest.mark.parametrize("uneven", [0.0, 0.008])
def test_a_history_is_cut_along_with_its_times(uneven, tmp_path):
    rng = np.random.default_rng(1)
    time = 0.02 * np.arange(200) + uneven * rng.uniform(-1, 1, 200) * (np.arange(200) > 0)
    load = rng.uniform(1, 2, 200)
    creep = np.repeat(STIFFNESSES, 50) * load * (1 + time) + 1e-3 * rng.standard_normal(200)
    result = run(
        tmp_path,
        {"file": write(tmp_path / "a.csv", np.c_[time, load, creep], "time,load,creep")},
        model={"python": lambda k, load, time: {"creep": k * load * (1 + time + 0 * time[-1])}},
        segments={"duration": 1},
        **SPRING,
    )
    np.testing.assert_allclose(estimates(result), STIFFNESSES, atol=1e-3)
    np.testing.assert_allclose(result.tree["segments"]["start"], time[::50])


def test_a_linear_model_takes_conditions_gaps_and_fewer_sensors(tmp_path):
    experiments = []
    for index, frequency in enumerate(STIFFNESSES):
        values = record(frequency, seed=index, damping=0.02 * (1 + index))
        values[50:53, 1] = np.nan
        keys = {"columns": {"displacement": 2}, "conditions": {"damping": 0.02 * (1 + index)}}
        experiments.append(in_columns(values, **keys))
    model = {"builtin": "oscillator", "response": {"quantity": ["velocity", "displacement"]}}
    result = run(tmp_path, None, model=model, experiments=experiments)
    np.testing.assert_allclose(estimates(result), STIFFNESSES, atol=0.003)
    assert result.tree["segments"]["error_share"].max() < 0.025


def test_a_column_that_belies_a_constant_is_refused(tmp_path):
    values = np.c_[record(2.0), np.full(300, 0.1)]
    file = write(tmp_path / "a.csv", values, "base,displacement,damping")
    with pytest.raises(stochupd.InputError, match=r"damping is the constant 0\.04"):
        run(tmp_path, {"file": file, "excitation": "base", "dt": DT}, segments={"count": 2})


@pytest.mark.parametrize(
    ("observations", "message"),
    [({"inputs": {"stretch": 1}}, "has no times"), ({"dt": 1}, "cannot be cut")],
)
def test_cuts_that_make_no_sense_are_refused(observations, message, tmp_path):
    def model(k, stretch=None):
        return {"force": k * np.cumsum(np.ones(300) if stretch is None else stretch)}

    observations = {"values": record(2.0), "columns": 2, **observations}
    table = {"python": model, "dt": observations.get("dt")}
    with pytest.raises(stochupd.InputError, match=message):
        run(tmp_path, observations, model=table, segments={"duration": 50}, **SPRING)


def recorder(step, first):
    def model(frequency, u0, v0, excitation, dt):
        time = step * dt * np.arange(first, (len(excitation) - 1) / step + 1)
        own = own_oscillator(frequency, u0, v0, excitation, dt)["displacement"]
        return {"time": time, "x": np.interp(time, dt * np.arange(len(own)), own)}

    return {
        "model": {"python": model},
        "parameters": {"frequency": {"uniform": [1, 4], "start": 2}},
        "initial_state": {"u0": {"uniform": [-0.1, 0.1]}, "v0": {"uniform": [-0.1, 0.1]}},
        "experiments": [in_columns(record(2.0, points, seed=points)) for points in (200, 240)],
    }


def test_a_model_with_times_of_its_own_is_compared_at_the_measured_ones(tmp_path):
    plain, fine = (run(tmp_path, None, f"{step}", **recorder(step, 0)) for step in (1, 0.25))
    for key in ("estimate", "sd", "points"):
        np.testing.assert_allclose(fine.tree["segments"][key], plain.tree["segments"][key], 1e-3)
    with pytest.raises(stochupd.InputError, match=r"from 0\.02 to 3\.98 s for an excitation"):
        run(tmp_path, None, **recorder(1, 1))
