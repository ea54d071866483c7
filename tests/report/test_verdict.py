"""The verdict, and warnings that are said once."""

import re
from pathlib import Path

import numpy as np
import pytest

import stochupd
from stochupd.core.wording import said_once
from stochupd.report.verdict import verdict_on
from stochupd.report.warnings import KINDS


def line(tmp_path, **tables):
    campaign = {
        "method": "parameters",
        "model": {"python": lambda a, b: (a, b, a + b, a - b), "vectorized": True},
        "parameters": {"a": {"uniform": [0, 3]}, "b": {"uniform": [0, 3]}},
        "observations": {"values": [[1.0, 2.01, 2.99, -1.0]]},
        "likelihood": {"sd": 0.02},
        "sampler": {"particles": 200},
    }
    return stochupd.run(stochupd.Campaign(**campaign | tables), tmp_path / "a.zarr", workers=0)


@pytest.mark.parametrize(
    ("tables", "grade", "words"),
    [
        ({}, "passed", "passed the run&#39;s checks"),
        ({"observations": {"values": [[3.02, 3.02, 6.04, 0]]}}, "doubtful", "Widen the range"),
        ({"observations": {"values": [[1.0, 2.0, 2.0, 0.0]]}}, "failed", "errors are larger"),
    ],
)
def test_the_report_leads_with_a_verdict(tmp_path, tables, grade, words):
    result = line(tmp_path, **tables)
    page = result.report().read_text(encoding="utf-8")
    assert verdict_on(result.summary()).grade == grade
    assert page.index('id="verdict"') < page.index(words) < page.index("<h2>Answer")
    if grade == "doubtful":
        (warning,) = result.summary()["warnings"]
        assert "of a presses against the upper" in warning and "b (upper, 3)" in warning


@pytest.mark.parametrize("likelihood", [{}, {"noise": 0.03}])
def test_the_verdict_names_noise_that_the_data_cannot_show(tmp_path, likelihood):
    campaign = stochupd.Campaign(
        model={"python": lambda a: 2 * a, "vectorized": True},
        parameters={"a": {"normal": {"mean": [0.5, 1.5], "variance": [1e-4, 0.1]}}},
        observations={"values": np.random.default_rng(1).normal(2, 0.2, (50, 1))},
        likelihood=likelihood,
        sampler={"particles": 200},
    )
    verdict = verdict_on(stochupd.run(campaign, tmp_path / "a.zarr", workers=0).summary())
    assert verdict.grade == "passed"
    assert ("give `likelihood.noise`" in "".join(verdict.steps)) == (not likelihood)


def test_what_is_not_understood_never_passes():
    summary = {"status": "complete", "warnings": []}
    assert verdict_on(summary | {"warnings": ["Something new."]}).grade == "doubtful"
    assert verdict_on(summary | {"converged": False}).grade == "failed"
    assert verdict_on(summary | {"status": "stopped"}).grade == "failed"


def test_each_kind_of_warning_quotes_the_code():
    root = Path(stochupd.__file__).parent
    files = (file for file in root.rglob("*.py") if file.parent.name != "report")
    source = re.sub(r'"\s*\n\s*f?"', "", "".join(file.read_text("utf-8") for file in files))
    made_of_parts = {"the observations lie outside", "the observations lie far"}
    quoted = {words for kind in KINDS for words in kind.words.split("|")} - made_of_parts
    assert [words for words in quoted if words.lower() not in source.lower()] == []


def test_warnings_that_differ_in_figures_or_candidates_are_one():
    said = said_once(
        ["a: Poor mixing: 2 of 9.", "b: Poor mixing: 3 of 10.", "x1 is open.", "x2 is open."],
        {"a", "b"},
    )
    assert said == [
        "a, b: Poor mixing: 2 of 9. This recurs with other figures.",
        "x1 is open.",
        "x2 is open.",
    ]
