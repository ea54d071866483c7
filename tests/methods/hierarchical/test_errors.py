"""Correlated errors, outliers, bounds, and errors that all segments share."""

import numpy as np
import pytest
from scipy import linalg, signal

from stochupd.likelihoods.correlation import Correlation
from stochupd.methods.hierarchical.descent import descend_from
from stochupd.methods.hierarchical.estimate import approximate_unbounded
from stochupd.methods.hierarchical.hyper import SegmentEstimates
from tests.methods.hierarchical.records import DT, displacement, in_columns, long_record, record
from tests.methods.hierarchical.test_segment_fit import misfit
from tests.methods.hierarchical.test_study import run
from validation.hierarchical import sliding_mass


def autoregressive(points, rng, memory=0.9):
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(points))


def drifting_record(points=2400):
    rng = np.random.default_rng(3)
    base = rng.standard_normal(points)
    exact = displacement(base, DT, 2.0)
    return np.column_stack([base, exact + 0.04 * exact.std() * autoregressive(points, rng)])


def test_the_covariance_is_that_of_dense_generalised_least_squares():
    values = drifting_record(300)
    values[[40, 41, 200], 1] = np.nan
    white, present = misfit(values), np.isfinite(values[:, 1])
    # Strong damping makes the correlation exponential, but for 1 part in 4 × 20².
    problem = type(white)(white.model, white.unknowns, white.segment, [Correlation(0.2, 20, 0.1)])
    fit = approximate_unbounded(problem, descend_from(problem, np.array([2.0, 0.04])))

    def response(point):
        return displacement(values[:, 0], DT, *point)[present]

    matrix = 0.9 * linalg.toeplitz(np.exp(-DT * np.arange(300) / 0.2)) + 0.1 * np.eye(300)
    precision, point = np.linalg.inv(matrix[present][:, present]), fit["point"]
    slopes = np.array([response(point + h) - response(point - h) for h in 1e-6 * np.eye(4)]) / 2e-6
    errors, inverse = (
        values[present, 1] - response(point),
        np.linalg.inv(slopes @ precision @ slopes.T),
    )
    expected = inverse * (errors @ precision @ errors) / len(errors)
    np.testing.assert_allclose(fit["covariance"].diagonal(), expected.diagonal()[:2], rtol=0.02)
    assert (np.abs(inverse @ slopes @ precision @ errors) < 0.05 * expected.diagonal() ** 0.5).all()


def test_correlated_errors_are_found_and_not_taken_for_variation(tmp_path):
    keys = {"observations": in_columns(drifting_record()), "segments": {"count": 12}}
    found = run(tmp_path, **keys)
    denied = run(tmp_path, name="none", likelihood={"correlation": "none"}, **keys)
    scores = [
        float(np.square((one["estimate"] - 2.0) / one["sd"]).mean())
        for one in (found.tree["segments"], denied.tree["segments"])
    ]
    # The mean of 12 squared normal scores lies between 0.2 and 2.75 in 998 of 1,000 cases.
    assert 0.2 < scores[0] < 2.75 < scores[1]
    assert found.summary()["errors"] == {"correlation": "inferred", "tails": "normal"}
    assert not found.summary()["warnings"]
    assert denied.summary()["errors"]["correlation"] == "none"
    assert "200 points count as about" in denied.summary()["warnings"][0]
    best = found.tree["best_fit"]
    start = found.tree["segments"]["first_point"].sel(segment=best.attrs["experiment"]).item()
    measured = keys["observations"]["values"][start : start + 200, 1]
    np.testing.assert_allclose(best["fitted"][0] + best["residual"][0, 0], measured)


def test_an_experiment_has_its_own_say_and_outliers_are_named(tmp_path):
    records = [in_columns(record(2.0, seed=seed), name=f"test {seed}") for seed in range(4)]
    records[1]["likelihood"] = {"correlation": "inferred"}
    records[2]["values"][100, 1] += 0.5 * records[2]["values"][:, 1].std()
    result = run(tmp_path, None, experiments=records)
    assert result.tree["segments"]["correlated"].values.tolist() == [False, True, False, False]
    assert "Outliers: displacement in 'test 2' at 2 s" in result.summary()["warnings"][0]


def test_segments_at_a_bound_are_kept_and_bias_nothing(tmp_path):
    rng, shape = np.random.default_rng(2), (60, 40)
    true = 0.05 * np.maximum(rng.standard_normal(60), 0)  # Half of them have no damping.
    rate = rng.standard_normal(shape)
    force = np.cumsum(rate, axis=1) + true[:, None] * rate + 0.4 * rng.standard_normal(shape)
    result = run(
        tmp_path,
        {"values": np.c_[rate.ravel(), force.ravel()], "inputs": {"rate": 1}, "columns": 2},
        model={"python": lambda c, rate: {"force": np.cumsum(rate) + c * rate}},
        parameters={"c": {"uniform": [0, 2]}},
        segments={"count": 60},
    )
    summary, segments = result.summary(), result.tree["segments"]
    unbounded = ((force - np.cumsum(rate, axis=1)) * rate).sum(axis=1) / (rate**2).sum(axis=1)
    np.testing.assert_allclose(segments["estimate"][:, 0], unbounded, atol=1e-3)
    assert segments["at_bound"].values.tolist() == (unbounded < 0).tolist()
    assert (
        not summary["segments_left_out"] and "bound of their range: c = 0" in summary["warnings"][0]
    )
    error = 3 * 0.4 / np.sqrt(rate.size)
    assert summary["estimates"]["c_mean"]["mpv"] == pytest.approx(true.mean(), abs=error)
    assert unbounded[unbounded > 0].mean() > true.mean() + error  # What leaving them out gives.


def test_a_mean_beyond_its_range_is_moved_along_with_those_that_depend_on_it():
    covariance = np.array([[1.0, 0.8], [0.8, 1.0]])
    points = np.array([[-1.01, 5.0], [-0.99, 5.0], [-1.0, 5.01], [-1.0, 4.99]])
    estimates = SegmentEstimates(points, np.tile(covariance, (4, 1, 1)))
    best = estimates.most_probable_within(np.array([[0.0, 0.0], [9.0, 9.0]]))
    np.testing.assert_allclose(best.mean, [0.0, 5.8], atol=1e-6)


def test_an_error_that_all_cycles_share_shows_when_the_cuts_move(tmp_path):
    base = 1.8 * np.sin(2 * np.pi * np.arange(600) / 50)
    # The model lacks the play in the spring's mounting.
    slack = base - np.clip(base, -0.05, 0.05)
    x = sliding_mass(1250.0, 1.0, 0.7, 0.0, 0.0, 0.0, slack, DT)["x"]
    summaries = [
        run(
            tmp_path,
            in_columns(np.c_[base, x + np.random.default_rng(0).normal(0, 2e-3, 600)], start=start),
            f"from {start}",
            model={"python": sliding_mass},
            parameters={
                "k": {"uniform": [800, 1800]},
                "force": {"uniform": [0.4, 1]},
                "c": 1.0,
                "offset": 0.0,
            },
            initial_state={"x0": {"uniform": [-3, 3]}, "v0": {"uniform": [-50, 50]}},
            segments={"duration": 1},
        ).summary()
        for start in (1, 1.25)
    ]
    first, second = (one["estimates"]["force_mean"] for one in summaries)
    assert all("with the cuts moved" in one["warnings"][0] for one in summaries)
    assert abs(first["mean"] - second["mean"]) < 3 * min(first["sd"], second["sd"])


def test_cuts_at_real_changes_raise_no_alarm(tmp_path):
    rng = np.random.default_rng(4)
    values = long_record(rng.normal(2, 0.02, 10), noise=0.0)
    values[:, 1] += 0.03 * values[:, 1].std() * autoregressive(3000, rng)
    parameters = {"frequency": {"uniform": [1, 4], "start": 2}, "damping": {"uniform": [0, 0.2]}}
    result = run(tmp_path, in_columns(values), parameters=parameters, segments={"count": 10})
    assert not result.summary()["warnings"]


def test_large_systematic_errors_come_first_among_the_warnings(tmp_path):
    values = long_record([2.0, 2.02, 1.98])
    values[:, 1] += 0.3 * values[:, 1] ** 2 / values[:, 1].std()
    records = [in_columns(part) for part in np.split(values, 3)]
    warnings = run(tmp_path, None, experiments=records).summary()["warnings"]
    assert warnings[0].startswith("The model may be too poor") and len(warnings) > 1


def test_a_model_that_is_wrong_in_the_fine_details_keeps_its_plain_fits(tmp_path):
    time, rng = np.arange(3000), np.random.default_rng(0)
    slow, fast = np.sin(time / 15), 0.1 * rng.standard_normal(3000)
    measured = 2 * slow + fast + 0.2 * autoregressive(3000, rng, 0.99)  # The gain falls when fast.
    result = run(
        tmp_path,
        {"values": np.c_[slow + fast, measured], "inputs": {"load": 1}, "columns": 2},
        model={"python": lambda gain, load: {"x": gain * (load + 0 * load[0])}},
        parameters={"gain": {"uniform": [0.5, 4]}},
        segments={"count": 10},
    )
    # The errors move a plain fit by about 0.02, and the fine details alone say 1.
    assert result.summary()["estimates"]["gain_mean"]["mpv"] == pytest.approx(2, abs=0.1)
    warnings = result.summary()["warnings"]
    assert "too poor" in warnings[0] and "plain fits were kept" in " ".join(warnings)
