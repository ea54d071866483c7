"""Users' own models in whole campaigns."""

import shutil

import numpy as np
import pytest
from scipy.optimize import least_squares

import stochupd
from stochupd.campaign.file import validate
from stochupd.campaign.identity import describe
from stochupd.commands.campaign import tables_of
from stochupd.commands.check import check_campaign
from stochupd.commands.init import copy_example
from stochupd.runtime import journal
from tests.models.own_helpers import write
from validation.common import isolated_column, isolated_frame
from validation.measured_models import column
from validation.own_models import exact_line, fragile_campaign, specimen_statistics

LINE = """
    method = "parameters"
    [parameters]
    a = {{ uniform = [0, 2] }}
    [observations]
    values = [[1.0]]
    [likelihood]
    sd = 0.1
    [sampler]
    particles = 100
    [model]
    {}
"""


def line(folder, model):
    return write(folder, "campaign.toml", LINE.format(model))


@pytest.mark.parametrize("workers", [0, 2])
def test_failures_a_hang_and_a_crash_end_in_a_correct_and_flagged_result(tmp_path, workers):
    result = stochupd.run(fragile_campaign(tmp_path), tmp_path / "run.zarr", workers=workers)
    summary, failed = result.summary(), result.tree["failed_runs"]
    means, deviations, log_evidence = exact_line()
    assert summary["status"] == "complete"
    for name, mean, deviation in zip(("offset", "slope"), means, deviations, strict=True):
        # Four standard errors of 500 independent draws.
        assert summary["estimates"][name]["mean"] == pytest.approx(mean, abs=0.18 * deviation)
        assert summary["estimates"][name]["sd"] == pytest.approx(deviation, rel=0.13)
    error = summary["log_evidence"] - (log_evidence + np.log(0.95))
    assert abs(error) < 4 * summary["log_evidence_error"]
    reasons = failed["reason"].values.tolist()
    assert summary["failed_runs"] == len(reasons) == len(failed["inputs"])
    assert len(reasons) / summary["simulator_runs"] == pytest.approx(0.05, abs=0.01)
    assert sum("model.timeout" in one for one in reasons) == 1
    assert sum("SIGKILL" in one for one in reasons) == 1
    assert any("simulator runs failed" in warning for warning in summary["warnings"])


def test_too_many_failures_stop_the_campaign_and_it_resumes(tmp_path, command):
    source = """
        import os
        def f(a):
            if a > 1.1 and os.path.exists("outage"):
                raise OSError("no licence")
            return a
    """
    write(tmp_path, "model.py", source)
    campaign, outage = line(tmp_path, 'python = "model.py:f"'), write(tmp_path, "outage", "")
    stopped = command("run", campaign, "--workers", 0, status=1)
    assert "The first failure: a = " in stopped.stderr and "no licence" in stopped.stderr
    result = stochupd.open(tmp_path / "campaign.zarr")
    assert result.summary()["status"] == "stopped"
    assert (result.tree["failed_runs"]["inputs"] > 1.1).all()
    outage.unlink()
    summary = stochupd.run(campaign, workers=0).summary()
    assert (summary["status"], summary["failed_runs"]) == ("complete", 0)


def test_a_changed_module_is_noticed_and_other_files_are_not(tmp_path):
    write(tmp_path, "a/model.py", "from material import E\ndef f(a): return a * E")
    write(tmp_path, "a/material.py", "E = 1")
    first = stochupd.run(line(tmp_path / "a", 'python = "model.py:f"'), workers=0).summary()
    folder = shutil.move(tmp_path / "a", tmp_path / "b")
    write(folder, "plots.py", "")
    assert stochupd.run(folder / "campaign.toml", workers=0).summary() == first
    write(folder, "material.py", "E = 2")
    with pytest.raises(stochupd.InputError, match=r"material\.py has changed"):
        stochupd.run(folder / "campaign.toml", workers=0)


@pytest.mark.parametrize(
    ("model", "file"),
    [
        ('python = "model.py:f"', "model.py"),
        ('python = "model:f"\nfiles = ["deck.txt"]', "deck.txt"),
        ('command = ["./solve", "deck.txt"]\nresults = "r"', "solve"),
        ('command = ["@{python}", "model.py", "@{a}"]\nresults = "r"', "model.py"),
        ('command = ["cat", "deck.txt"]\ntemplates = ["deck.txt"]\nresults = "r"', "deck.txt"),
        ('table = "deck.txt"', "deck.txt"),
    ],
)
def test_the_stored_campaign_is_the_same_campaign_until_a_file_changes(tmp_path, model, file):
    for name in ("model.py", "deck.txt", "solve"):
        write(tmp_path, name, "")
    tables = tables_of(stochupd.Campaign.load(line(tmp_path, model)))
    identity, stored = describe(tables)
    again = validate(type(tables), stored["campaign"], tmp_path / "elsewhere", "store")
    assert describe(again) == (identity, stored)
    write(tmp_path, file, "# edited")
    assert describe(again)[0] != identity


@pytest.mark.parametrize("method", ["parameters", "distribution"])
def test_the_block_changes_no_number(tmp_path, method):
    observed = np.random.default_rng(1).normal([1, 2], 0.1, (20, 2))
    tables = {"parameters": {"a": {"uniform": [0, 2]}, "b": {"uniform": [0, 2]}}}
    if method == "distribution":
        tables = {
            "parameters": {name: {"staircase": [0.5, 1.5]} for name in "ab"},
            "simulation": {"pool_size": 1000},
        }
    summaries = []
    for batch in (1, 64):
        campaign = stochupd.Campaign(
            method=method,
            model={"python": lambda a, b: [a, a + b], "batch": batch},
            observations={"values": observed},
            sampler={"particles": 100, "moves": 2},
            **tables,
        )
        summaries.append(stochupd.run(campaign, tmp_path / f"{batch}.zarr", workers=0).summary())
    for key in ("estimates", "log_evidence", "simulator_runs"):
        assert summaries[0][key] == summaries[1][key]


def test_a_step_resumes_with_another_block(context, monkeypatch):
    monkeypatch.setattr(journal, "_WORTH_SAVING_SECONDS", 0.0)
    rows = np.arange(8.0)

    def interrupted(block):
        if block[0] == 4:
            raise KeyboardInterrupt
        return -block

    with pytest.raises(KeyboardInterrupt):
        context.step("a", lambda: {"y": context.map_rows(interrupted, rows, 1, "a")})
    resumed = context.step("a", lambda: {"y": context.map_rows(np.negative, rows, 4, "a")})
    np.testing.assert_array_equal(resumed["y"], -rows)


def test_a_table_s_error_and_range_reach_the_check_and_the_summary(tmp_path):
    inputs = np.linspace(0.5, 1.5, 12)
    np.savetxt(tmp_path / "runs.txt", np.c_[inputs, inputs**2], header="a y", comments="")
    campaign = line(tmp_path, 'table = "runs.txt"')
    check = check_campaign(stochupd.Campaign.load(campaign))
    summary = stochupd.run(campaign, workers=0).summary()
    assert summary["estimates"]["a"]["median"] == pytest.approx(1, abs=0.03)
    for notes, warnings in (
        (check.notes, check.cost.warnings),
        (summary["notes"], summary["warnings"]),
    ):
        assert any("cross-validated" in note for note in notes)
        assert any("outside the table's range" in warning for warning in warnings)


def test_the_python_workflow_finds_its_specimens(tmp_path, workflows):
    file = workflows / "own_python_model" / "own_python_model.toml"
    campaign = stochupd.Campaign.load(file, ["sampler.particles=200", "simulation.pool_size=4000"])
    estimates = stochupd.run(campaign, tmp_path / "run.zarr", workers=0).summary()["estimates"]
    for name, value in specimen_statistics().items():
        assert estimates[name]["q05"] < value < estimates[name]["q95"], name
    assert estimates["modulus_mean"]["sd"] < 0.25 and estimates["rho_modulus_density"]["sd"] < 0.1


def test_the_opensees_workflow_s_outputs_determine_its_parameters(workflows):
    """Sampling takes minutes, and is left to validation.own_models."""
    file = workflows / "opensees_frame" / "opensees_frame.toml"
    campaign = stochupd.Campaign.load(file, [isolated_frame()])
    model, truth = tables_of(campaign).study().model, np.array([310, 12, 0.02])
    # With a rigid beam and no gravity, two columns on springs would resist sway with this (kN/mm).
    rigidity, spring, height = 205e3 * 4.61e7, 12e9, 3000
    fixity = spring * height / rigidity
    rigid_beam = 24 * rigidity / height**3 * (1 + fixity) / (4 + fixity) / 1000
    shears = model(truth[None])[0]
    assert 0.6 * rigid_beam < shears[0] / 10 < rigid_beam and shears[-1] < 7.5 * shears[0]
    fit = least_squares(
        lambda x: model(x[None] * truth)[0] / shears - 1, [1.1, 0.8, 1.3], diff_step=1e-4, xtol=1e-3
    )
    np.testing.assert_allclose(fit.x, 1, atol=0.01)


def test_the_opensees_column_agrees_with_a_spring_written_by_hand(tmp_path):
    file = copy_example("opensees_column", tmp_path)[0]
    study = tables_of(stochupd.Campaign.load(file, [isolated_column()])).study()
    model = study.experiments[0].loading.applied_to(study.model)
    cycles = np.loadtxt(tmp_path / "synthetic_cycles.csv", delimiter=",", skiprows=2)
    # The data's truth, and corners of the prior: the last one softens.
    rows = np.array([[0.3, 280, 420], [0.05, 500, 600], [0.8, 100, 600], [0.8, 500, 100]])
    expected = [column(*row, cycles[:, 0])["force"] for row in rows]
    np.testing.assert_allclose(model(rows)[:, 0], expected, atol=1e-3)
    assert np.std(cycles[:, 1] - expected[0]) == pytest.approx(4, abs=12 / np.sqrt(2 * len(cycles)))
