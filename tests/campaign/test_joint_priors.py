"""Dependence, constraints, earlier posteriors and ranges, from campaigns to summaries."""

import json
import tomllib
from itertools import count
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from scipy import stats

import stochupd
from stochupd import Campaign, InputError, RunError, figures
from stochupd.campaign.identity import describe
from stochupd.commands.campaign import tables_of
from stochupd.commands.check import check_campaign

NORMAL, UNIT = {"normal": {"mean": 1, "sd": 0.5}}, {"uniform": [0, 1]}
JOINED = [{"between": ["a", "b"], "rho": 0.8}]
BROKEN = []


def total(a, b):
    return (a + b)[:, None]


def ordered_total(a, b):
    BROKEN.extend(a[a >= b])
    return np.where(a < b, a + b, np.nan)[:, None]


def square(a, b):
    return np.column_stack([a * a, b])


def tables(function=total, observed=((1.0,),), sd=0.05, **changes):
    return {
        "method": "parameters",
        "model": {"python": function, "vectorized": True},
        "parameters": {"a": UNIT, "b": UNIT},
        "observations": {"values": observed},
        "likelihood": {"sd": sd},
    } | changes


@pytest.fixture
def run(tmp_path):
    numbers = count()
    return lambda given: stochupd.run(
        Campaign(**given), tmp_path / f"{next(numbers)}.zarr", workers=0
    )


def assert_evidence(found, exact):
    assert abs(found["log_evidence"] - exact) < 4 * found["log_evidence_error"] < 0.1


def assert_estimate(found, mean, sd):
    assert found["mean"] == pytest.approx(mean, abs=4 * sd / 1000**0.5)
    assert found["sd"] == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("method", ["parameters", "manifold"])
@pytest.mark.parametrize("source", ["dependence", "samples"])
def test_a_correlated_prior_gives_the_closed_form(run, tmp_path, method, source):
    prior = {"parameters": {"a": NORMAL, "b": NORMAL}, "dependence": JOINED}
    if source == "samples":
        draws = np.random.default_rng(0).multivariate_normal(
            [1, 1], [[0.25, 0.2], [0.2, 0.25]], 9000
        )
        np.savetxt(tmp_path / "draws.csv", draws, delimiter=",", header="b,a", comments="")
        prior = {"parameters": {name: {"samples": tmp_path / "draws.csv"} for name in "ab"}}
    summary = run(tables(observed=[[3.0]], sd=0.02, method=method, **prior)).summary()
    variance = 0.9 + 0.02**2
    assert_estimate(
        summary["estimates"]["a"], 1 + 0.45 / variance, (0.25 - 0.45**2 / variance) ** 0.5
    )
    assert not summary["warnings"]
    if method == "parameters":
        assert_evidence(summary, stats.norm.logpdf(3, 2, variance**0.5))


@pytest.mark.parametrize("method", ["parameters", "manifold"])
def test_a_constraint_cuts_the_posterior_and_no_run_breaks_it(run, method):
    BROKEN.clear()
    given = tables(ordered_total, [[0.8]], 0.005, method=method, constraints=["a < b"])
    check_campaign(Campaign(**given))
    summary = run(given).summary()
    assert not BROKEN
    assert_estimate(summary["estimates"]["a"], 0.2, 0.4 / 12**0.5)
    assert not any("constraint" in warning for warning in summary["warnings"])
    if method == "parameters":
        assert_evidence(summary, np.log(0.8))


@pytest.mark.parametrize("method", ["parameters", "manifold"])
def test_data_that_break_a_constraint_are_called_out(run, method):
    given = tables(square, [[0.49, 0.67]], 0.02, method=method, constraints=["a < b"])
    assert any("constraint" in warning for warning in run(given).summary()["warnings"])


def test_manifold_stops_where_the_data_lie_far_beyond_a_constraint(run):
    with pytest.raises(RunError, match="lies on a constraint"):
        run(tables(square, [[0.49, 0.4]], 0.02, method="manifold", constraints=["a < b"]))


@pytest.mark.parametrize("method", ["parameters", "manifold"])
def test_a_model_that_fails_in_half_the_prior_stops_with_advice(run, method):
    with pytest.raises(RunError, match="constraints ="):
        run(tables(ordered_total, method=method))


def test_failed_runs_alone_select_no_candidate(run):
    failing = {"python": ordered_total, "vectorized": True}
    given = tables(observed=[[0.8]], candidates={"failing": {"model": failing}, "sound": {}})
    given["model"]["max_failed"] = 1.0
    summary = run(given).summary()
    assert (summary["best"], summary["selected"]) == ("sound", "undecided")
    [warning] = [one for one in summary["warnings"] if "lowers ln Z by 0.69" in one]
    assert "failing: The model fails in 50% of the prior" in warning and "constraints =" in warning
    given["candidates"]["failing"]["parameters"] = {name: {"uniform": [0, 4]} for name in "ab"}
    assert run(given).summary()["selected"] == "sound"


def test_candidates_inherit_what_applies_to_them(run):
    candidates = {
        "inherits": {"model": {"python": ordered_total, "vectorized": True}},
        "lifts": {"constraints": []},
        "lacks": {
            "model": {"python": lambda c: c[:, None], "vectorized": True},
            "parameters": {"c": {"uniform": [0, 2]}},
        },
    }
    BROKEN.clear()
    given = tables(observed=[[0.3]], constraints=["a < b < 0.5"], candidates=candidates)
    result = run(given)
    for name, density in {"inherits": 1.2, "lifts": 0.3, "lacks": 0.5}.items():
        assert_evidence(result.summary()["candidates"][name], np.log(density))
    result.predict(workers=0)
    assert not BROKEN


def test_updating_twice_is_updating_once_with_two_humps(run):
    parameters = {"a": {"uniform": [-2, 3]}, "b": {"loguniform": [0.01, 10]}}
    rows = [[1.0, 0.15], [1.2, 0.05]]
    first = run(tables(square, rows[:1], 0.15, parameters=parameters))
    later = {name: {"samples": first.path} for name in "ab"}
    given = tables(square, rows[1:], 0.15, parameters=later)
    second = run(given).summary()
    exact = 0.0
    for column, (name, prior) in enumerate(
        {"a": stats.uniform(-2, 5), "b": stats.loguniform(0.01, 10)}.items()
    ):
        x = prior.ppf((np.arange(20_000) + 0.5) / 20_000)
        weights = stats.norm.pdf(square(x, x)[:, [column]], np.array(rows)[:, column], 0.15).prod(1)
        exact += np.log(weights.mean())
        mean, sd = np.average(x, weights=weights), np.cov(x, aweights=weights) ** 0.5
        assert second["estimates"][name]["mean"] == pytest.approx(mean, abs=4 * sd / 400**0.5)
        assert second["estimates"][name]["sd"] == pytest.approx(sd, rel=0.15)
    error = np.hypot(first.summary()["log_evidence_error"], second["log_evidence_error"])
    assert abs(first.summary()["log_evidence"] + second["log_evidence"] - exact) < 4 * error < 0.2

    identity = describe(tables_of(Campaign(**given)))[0]
    first.predict(workers=0)
    assert describe(tables_of(Campaign(**given)))[0] == identity
    far = run(tables(square, [[3.0, 0.1]], 0.15, parameters=later)).summary()
    assert any("edge of the earlier draws" in warning for warning in far["warnings"])


def test_samples_that_cannot_serve_are_refused(run, tmp_path):
    def refused(path, words):
        with pytest.raises(InputError, match=words):
            run(tables(parameters={"a": {"samples": path}, "b": {"samples": path}}))

    refused(run(tables(sampler={"max_evaluations": 1500})).path, "is not complete")
    refused(run(tables(sampler={"particles": 50})).path, "too few")
    other = tables(lambda a: a[:, None], parameters={"a": UNIT}, sampler={"particles": 200})
    refused(run(other).path, "'b' is not in its posterior")
    for header, words in (("a,c", "'b'"), ("a,b", "fixed by the others")):
        draws = np.outer(np.arange(200), [1, 2])
        np.savetxt(tmp_path / "draws.csv", draws, delimiter=",", header=header, comments="")
        refused(tmp_path / "draws.csv", words)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"constraints": ["a > b + 1"]}, "0 of [0-9,]+ draws from the prior satisfy"),
        ({"constraints": ["a > c"]}, r"'c' is not in \[parameters\]"),
        ({"constraints": ["a > c"], "candidates": {"x": {}, "y": {}}}, "'c' is not in"),
        ({"constraints": ["b > 2"], "parameters": {"a": UNIT, "b": 1}}, "constants do not"),
        ({"constraints": ["a > b"], "method": "distribution"}, "cannot impose constraints"),
        ({"dependence": JOINED, "method": "hierarchical"}, "cannot impose dependence"),
        ({"parameters": {"a": UNIT, "constraints": ["a > 0"]}}, "top of the file"),
        ({"dependence": JOINED * 2}, "in two groups"),
        ({"dependence": JOINED, "parameters": {"a": UNIT, "b": 1}}, "'b' is not a parameter with"),
        ({"dependence": [{"between": ["a", "b"]}]}, "needs one rho"),
        ({"dependence": [{"between": ["a", "b"], "rho": 1}]}, "positive definite"),
        ({"dependence": [{"between": ["a", "b"], "rho": 0, "theta": 2}]}, "has no theta"),
        ({"parameters": {"x1..x999999999": UNIT}}, "the limit is 200"),
        ({"parameters": {"x1..x150": UNIT, "y1..y150": UNIT}}, "more than 200"),
        ({"parameters": {"x1..x3": UNIT, "x2": 1}}, "both 'x1..x3' and 'x2'"),
        *(({"parameters": {key: UNIT}}, "not a range") for key in ("x3..x1", "x1..y3", "x01..x9")),
    ],
)
def test_bad_priors_are_refused(run, changes, words):
    with pytest.raises(InputError, match=words):
        run(tables(**changes))


def test_ranges_expand_in_order_and_can_be_set(tmp_path):
    text = """
        method = "parameters"
        model = { python = "model.py:f" }
        parameters = { z = 1, "x08..x11" = { uniform = [0, 1] }, a = 2 }
        dependence = [{ between = ["x09..x11"], rho = 0.3 }]
        observations.synthetic = { noise = 0.1, parameters = { "x08..x11" = 0.5 } }
    """
    (tmp_path / "c.toml").write_text(text)
    changes = ['parameters."x08..x10".uniform=[0, 2]', "parameters.x09.uniform.1=3"]
    found = tables_of(Campaign.load(tmp_path / "c.toml", changes))
    names = ["x08", "x09", "x10", "x11"]
    assert list(found.parameters) == ["z", *names, "a"]
    assert [found.parameters[name].uniform[1] for name in names] == [2, 3, 2, 1]
    assert found.dependence[0].between == names[1:]
    assert list(found.observations.synthetic.parameters) == names
    schema = Path(__file__).parents[2] / "docs" / "campaign.schema.json"
    jsonschema.validate(tomllib.loads(text), json.loads(schema.read_text(encoding="utf-8")))


@pytest.mark.parametrize("method", ["parameters", "manifold"])
def test_the_summary_and_the_figure_say_where_the_data_taught_nothing(run, method):
    result = run(tables(lambda a, b: a[:, None], [[0.5]], 0.01, method=method))
    assert any("next to nothing about b taken" in note for note in result.summary()["notes"])
    a, b = figures.marginals(result).axes
    assert [[text.get_text() for text in one.texts] for one in (a, b)] == [
        [],
        ["data taught nothing"],
    ]
    [prior] = [patch for patch in b.patches if patch.get_label() == "prior"]
    assert prior.get_data().values == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("mean", "variance", "pressed"),
    [([0, 3], [0, 1], []), ([1.2, 3], [0, 1], ["a_mean"]), ([0, 3], [0, 0.02], ["a_variance"])],
)
def test_distribution_reports_moments_against_their_bounds(run, mean, variance, pressed):
    given = {
        "model": {"python": lambda a: a[:, None], "vectorized": True},
        "parameters": {"a": {"normal": {"mean": mean, "variance": variance}}},
        "observations": {"values": stats.norm(1, 0.2).ppf((np.arange(40) + 0.5) / 40)[:, None]},
        "sampler": {"particles": 300},
    }
    warnings = run(given).summary()["warnings"]
    assert [one.split()[3] for one in warnings if "presses against" in one] == pressed
