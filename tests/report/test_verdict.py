"""The verdict, and warnings that are said once."""

import re
from pathlib import Path

import numpy as np
import pytest

import stochupd
from stochupd.core.wording import said_once
from stochupd.report.verdict import verdict_on
from stochupd.report.warnings import KINDS
from tests.methods.populations import SMALL_SAMPLER, normal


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


#: Two outputs that say nearly the same, so that a little noise moves the parameters far.
NEARLY_ALIKE = np.array([[1, 1], [1, 1.2]])
SPECIMENS = np.random.default_rng(1).normal(1, [0.2, 0.1], (80, 2))
DIRECT = {"strategy": "direct", "samples": 64}


def population(tmp_path, noise, **tables):
    errors = np.random.default_rng(2).normal(0, noise, SPECIMENS.shape)
    campaign = stochupd.Campaign(
        model={"python": lambda a, b: np.column_stack([a, b]) @ NEARLY_ALIKE.T, "vectorized": True},
        parameters={"a": normal([0, 2], [1e-4, 0.3]), "b": normal([0, 2], [1e-4, 0.3])},
        dependence=[{"between": ["a", "b"]}],
        observations={"values": SPECIMENS @ NEARLY_ALIKE.T + errors},
        sampler=SMALL_SAMPLER,
        **tables,
    )
    return stochupd.run(campaign, tmp_path / "a.zarr", workers=0).summary()


@pytest.mark.parametrize("simulation", [{}, DIRECT], ids=["pool", "direct"])
def test_noise_that_the_data_cannot_show_never_passes(tmp_path, simulation):
    summary = population(tmp_path, 0.02, simulation=simulation)
    assert summary["estimates"]["b_variance"]["q05"] > 2 * SPECIMENS[:, 1].var()
    assert summary["assumes_no_noise"] and "so none was assumed" in "".join(summary["notes"])
    verdict = verdict_on(summary | {"warnings": []})
    assert verdict.grade == "doubtful" and "Give `likelihood.noise`" in verdict.steps[0]


@pytest.mark.parametrize("noise", [0, 0.02])
def test_stating_the_noise_lifts_that_doubt(tmp_path, noise):
    summary = population(tmp_path, noise, likelihood={"noise": noise})
    found = summary["estimates"]["b_variance"]
    assert found["q05"] < SPECIMENS[:, 1].var() < found["q95"]
    assert verdict_on(summary).grade == "passed" and not summary["assumes_no_noise"]


def test_a_note_gives_the_noise_from_which_it_matters(tmp_path):
    notes = "".join(population(tmp_path, 0)["notes"])
    stated = re.search(r"Noise of (\S+) in \w+, (\S+) in \w+ would .* variance of b ", notes)
    added = np.linalg.inv(NEARLY_ALIKE) ** 2 @ np.array(stated.groups(), float) ** 2
    standard_error = SPECIMENS[:, 1].var() * np.sqrt(2 / (len(SPECIMENS) - 1))
    # The note has two digits, and they are squared.
    assert added[1] == pytest.approx(standard_error, rel=0.1)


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
