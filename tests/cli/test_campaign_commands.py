"""init, check, run and summary as a newcomer meets them, with the mistakes that one makes."""

import json
import subprocess
import sys

import pytest

import stochupd
from stochupd.commands.init import copy_example, list_examples
from stochupd.commands.run import build_study

SMALL = """
[model]
builtin = "spring_mass"
[parameters]
k1 = { normal = { mean = [3, 5], variance = [0, 0.3] } }
[observations.synthetic]
count = 30
parameters.k1 = { normal = { mean = 4, sd = 0.3 } }
[sampler]
particles = 100
"""


@pytest.fixture
def campaign(tmp_path):
    (tmp_path / "small.toml").write_text(SMALL)
    return tmp_path / "small.toml"


def test_check_run_and_summary(command, campaign):
    assert "simulator runs" in command("check", campaign).stdout
    store = campaign.with_suffix(".zarr")
    assert not store.exists()
    ran = command("run", campaign, "--workers", 0)
    assert "synthetic truth" in ran.stdout
    assert "| stage 1 | β " in ran.stderr
    assert "\x1b" not in ran.stdout + ran.stderr
    summary = json.loads(command("summary", store, "--json").stdout)
    assert (summary["status"], summary["method"]) == ("complete", "distribution")
    assert set(summary["estimates"]["k1_mean"]) == {"mean", "median", "sd", "mpv", "q05", "q95"}
    before = (store / "zarr.json").read_bytes()
    refused = command("run", campaign, "--set", "seed=2", status=2)
    assert "belongs to another campaign: seed was 1 and is now 2" in refused.stderr
    command("run", campaign)
    assert (store / "zarr.json").read_bytes() == before


def test_a_folder_that_is_not_a_store_is_left_alone(campaign, tmp_path):
    with pytest.raises(stochupd.InputError, match="is not a stochupd store"):
        stochupd.run(campaign, tmp_path, workers=0)
    assert [entry.name for entry in tmp_path.iterdir()] == ["small.toml"]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sampler.particels=5", "sampler: unknown key 'particels'. Did you mean 'particles'?"),
        ("likelyhood.kind=density", "Did you mean 'likelihood'?"),
        ("method=distributions", "Did you mean 'distribution'?"),
        ("model.builtin=springmass", "Did you mean 'spring_mass'?"),
        ("parameters.k1={staircase=[5.5, 2.5]}", "k1.staircase: the interval is reversed"),
        ("parameters.k1={uniform=[2, 5]}", 'is a prior, for method = "parameters"'),
        ("parameters.k7={staircase=[1, 2]}", "the model has no parameter 'k7'"),
        ("parameters.k1=4", "no parameter is uncertain"),
        ("parameters.k1={normal={mean=4, variance=0.1}}", "nothing is left to infer"),
        ('dependence=[{between=["k1", "k9"]}]', "'k9' is not an uncertain parameter"),
        ('dependence=[{between=["k1", "k2"], copula="gumble"}]', "Did you mean 'gumbel'?"),
        ("likelihood.noise=[0.1, 0.1]", "Give one for each of f1, f2, f3"),
        ("observations={values=[[1, 2], [3, 4]]}", "f1"),
        ("observations={values=[[1, 2, 3], [3, 4, 5]]}", "too few to show a distribution"),
        ('observations={file="absent.csv"}', "no such file"),
        ("staircase.bins=1000000", "staircase.bins: should be less than"),
        ("seed", "write key.path=value"),
    ],
)
def test_a_mistake_gets_one_message_before_any_work(campaign, tmp_path, override, message):
    with pytest.raises(stochupd.InputError) as raised:
        stochupd.run(stochupd.Campaign.load(campaign, [override]), tmp_path / "out.zarr")
    assert message in str(raised.value)
    assert not (tmp_path / "out.zarr").exists()


def test_a_record_without_units_is_refused_with_status_2(command, workflows, tmp_path):
    (tmp_path / "motion.txt").write_text("0 0.1\n0.01 0.3\n0.02 -0.2\n")
    motion = f"model.ground_motion={{file='{tmp_path / 'motion.txt'}'}}"
    refused = command("check", workflows / "bridge_pier.toml", "--set", motion, status=2)
    assert "units" in refused.stderr


def test_init_lists_and_copies_without_overwriting(command, tmp_path):
    assert "bridge_pier " in command("init").stdout
    command("init", "bridge_pier", tmp_path / "mine")
    (tmp_path / "mine" / "bridge_pier.toml").write_text("my work")
    assert "exists already" in command("init", "bridge_pier", tmp_path / "mine", status=2).stderr
    assert (tmp_path / "mine" / "bridge_pier.toml").read_text() == "my work"


@pytest.mark.parametrize("example", list_examples())
def test_every_example_is_whole_once_copied(example, tmp_path):
    study = build_study(stochupd.Campaign.load(copy_example(example, tmp_path)[0]))
    assert study.model.parameters


def test_help_and_import_load_nothing_heavy():
    script = "import sys, stochupd, stochupd.cli.main; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not {"numba", "dask", "cvxpy", "numpy", "pydantic"} & set(done.stdout.split())
