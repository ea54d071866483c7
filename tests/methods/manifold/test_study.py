import numpy as np
import pytest

import stochupd
from stochupd.commands.check import check_campaign
from stochupd.core.errors import InputError
from stochupd.runtime.context import Context
from tests.execution.campaigns import assert_same_result
from tests.methods.manifold.problems import SQUARE, campaign, noisy, said
from validation.manifold import bridge_campaign, means_and_deviations, sample_same_posterior


def ratio(a, b):
    return a / b


def mean_on_a_ray(low, high):
    """Of a along a = 1.2 b, where the thickness, and so the density, grows in step with a."""
    return 2 / 3 * (high**3 - low**3) / (high**2 - low**2)


EXACT = noisy(0.0, 0.05) - noisy(0.0, 0.05).mean() + 1.2


def test_a_perfect_fit_is_explained_and_still_traced(solve):
    summary = solve(campaign(ratio, [[1.2]])).summary()
    assert said(summary, "perfectly (J = 0)") and summary["manifold_dimension"] == 1
    assert summary["estimates"]["a"]["mean"] == pytest.approx(mean_on_a_ray(1.2, 3), rel=0.005)


def test_a_parameter_without_effect_is_named_and_keeps_its_prior(solve):
    summary = solve(campaign(lambda a, b: a, noisy(2.0, 0.1))).summary()
    assert [warning.split(" on ")[0] for warning in summary["warnings"]] == ["b has no effect"]
    assert summary["estimates"]["b"]["sd"] == pytest.approx(3**-0.5, rel=0.01)


@pytest.mark.parametrize(
    ("model", "highest"),
    [
        (lambda a, b: np.round(a / b, 4), 3.0),
        (lambda a, b: np.where((1e9 * a + 3e9 * b) % 20 < 1, np.nan, a / b), 3.0),
        (lambda a, b: np.where(a > 2.6, np.nan, a / b), 2.6),
    ],
    ids=["rounded outputs", "stray failures", "a region that fails"],
)
def test_imperfect_models_give_the_same_line(solve, model, highest):
    summary = solve(campaign(model, EXACT, model={"max_failed": 0.5})).summary()
    assert (summary["manifold_dimension"], summary["branches"]) == (1, 1)
    assert summary["estimates"]["a"]["mean"] == pytest.approx(mean_on_a_ray(1.2, highest), rel=0.02)


def test_a_users_signals_on_synthetic_data(solve):
    def vibration(a, b):
        return np.sin(10 * np.sqrt(a / b) * np.arange(300) * 0.01)

    observations = {"synthetic": {"parameters": {"a": 2.4, "b": 2.0}, "noise": 0.1}}
    summary = solve(
        campaign(vibration, observations, model={"vectorized": False, "dt": 0.01})
    ).summary()
    assert summary["truth"] == {"a": 2.4, "b": 2.0}
    assert summary["estimates"]["a"]["mean"] == pytest.approx(mean_on_a_ray(1.2, 3), rel=0.01)


def test_outputs_in_other_units_are_weighed_by_their_own_size(solve):
    def outputs(a, b):
        return np.column_stack([1e6 * a, 1e-6 * b])

    model = {"outputs": ["force", "strain"], "units": ["N", "1"]}
    summary = solve(campaign(outputs, noisy([2.0, 2.0], 0.1) * [1e6, 1e-6], model=model)).summary()
    assert summary["identifiable"] and said(summary, "units differ")
    assert means_and_deviations(summary)[1] == pytest.approx([0.01, 0.01], rel=0.1)


@pytest.mark.parametrize("settings", [{"step": 1e-5}, {"max_points": 10}])
def test_too_many_points_stop_the_run_early_with_advice(tmp_path, settings):
    with pytest.raises(InputError, match=r"1 dimension.*manifold\.step"):
        stochupd.run(campaign(ratio, EXACT, manifold=settings), tmp_path / "run.zarr", workers=0)
    summary = stochupd.open(tmp_path / "run.zarr").summary()
    assert summary["simulator_runs"] < 2000 and said(summary, "Left open")


def test_a_step_too_long_for_the_curvature_is_reported(solve):
    problem = campaign(
        lambda a, b: np.hypot(a - 2, b - 2), noisy(0.5, 0.05), manifold={"step": 0.5}
    )
    assert said(solve(problem).summary(), "the step is too long")


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"observed": {}}, "give file, values or a synthetic table"),
        ({"parameters": {"a": 1.0, "b": 2.0}}, "all are constants"),
        ({"observed": {"synthetic": {"parameters": {"a": 2}, "noise": 0}}}, "true value of b"),
        ({"likelihood": {"sd": {"nothing": 1.0}}}, "there is no output 'nothing'"),
        ({"manifold": {"threshold": 1.0}}, r"manifold\.threshold"),
    ],
)
def test_bad_input_is_named(problem, message):
    with pytest.raises(InputError, match=message):
        check_campaign(campaign(ratio, **{"observed": EXACT, "parameters": SQUARE, **problem}))


def test_check_warns_of_observations_out_of_reach():
    assert check_campaign(campaign(ratio, EXACT)).cost.warnings == []
    assert "outside all" in check_campaign(campaign(ratio, 1000 * EXACT)).cost.warnings[0]


def test_workers_and_interruptions_change_nothing(tmp_path, solve, monkeypatch):
    def circle(a, b):
        return (a - 2) ** 2 + (b - 2) ** 2

    problem, store = campaign(circle, noisy(0.5, 0.05)), tmp_path / "resumed.zarr"
    reference, step, computed = solve(problem), Context.step, []

    def interrupted(self, name, compute):
        if name.endswith("frontier 5") and not computed:
            computed.append(name)
            raise KeyboardInterrupt
        arrays = step(self, name, compute)
        computed.extend([name] if computed and not self.replaying else [])
        return arrays

    monkeypatch.setattr(Context, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        stochupd.run(problem, store, workers=0)
    resumed = stochupd.run(problem, store, workers=2)
    assert computed[1].endswith("frontier 5")
    assert_same_result(resumed.path, reference.path)


def test_m1_under_el_centro_agrees_with_tmcmc_for_a_fifth_of_its_runs(solve, data):
    problem = bridge_campaign("M1", data / "records" / "elcentro_chopra.csv")
    summary, sampled = solve(problem).summary(), sample_same_posterior(problem, chains=1)
    assert summary["manifold_dimension"] == 1 and summary["warnings"] == []
    assert summary["branch_weights"] == pytest.approx([0.5, 0.5], abs=0.01)
    means, deviations = means_and_deviations(summary)
    assert means == pytest.approx(sampled.samples.mean(axis=0), rel=0.02)
    variation = sampled.samples.std(axis=0) / sampled.samples.mean(axis=0)
    assert deviations / means == pytest.approx(variation, rel=0.15)
    assert summary["simulator_runs"] < sampled.evaluations / 5


def test_m2_from_the_command_line_to_the_peaks_of_table_iv(command, workflows, tmp_path):
    store = tmp_path / "m2.zarr"
    command("run", workflows / "manifold_m2.toml", "--out", store, "--workers", 0)
    result = stochupd.open(store)
    summary = result.summary()
    assert (summary["manifold_dimension"], summary["branches"]) == (2, 2)
    assert summary["branch_weights"] == pytest.approx([0.5, 0.5], abs=0.01)
    outputs = 'model.outputs=["moment_A", "moment_E", "displacement_C"]'
    peaks = result.predict(overrides=[outputs], workers=0)
    mean, variation = peaks["peak_mean"].values, (peaks["peak_sd"] / peaks["peak_mean"]).values
    # Nothing tells the ends apart. Their moments are as open as their springs, but midspan is not.
    assert mean[0] == pytest.approx(mean[1], rel=0.06)
    spring = summary["estimates"]["theta2"]
    assert variation[0] == pytest.approx(spring["sd"] / spring["mean"], rel=0.1)
    assert 0 < variation[2] < 0.02
