import os
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochupd.execution.settings import ClusterTable
from stochupd.execution.slurm.script import driver_name, driver_script, quote, worker_script
from stochupd.execution.slurm.worker_job import lifetime

AWKWARD = "a b 'c' \"d\" $(touch made) `touch made` 100%j\\\n#SBATCH --hold\n; touch made"


def directives(script):
    return [line.removeprefix("#SBATCH ") for line in script.splitlines() if line.startswith("#SB")]


@given(st.binary(max_size=30).filter(lambda word: 0 not in word))
def test_bash_reads_back_any_quoted_word(word):
    quoted = quote(os.fsdecode(word))
    assert len(quoted.splitlines()) == 1
    assert subprocess.check_output(["bash", "-c", f"printf %s {quoted}"]) == word


def test_awkward_paths_stay_data(tmp_path, monkeypatch):
    folder = tmp_path / AWKWARD
    folder.mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "executable", "/bin/echo")
    name = driver_name(folder / f"{AWKWARD}.zarr")
    script = driver_script(ClusterTable(), name, folder / "driver.log", ["run", AWKWARD])
    assert "--hold" not in directives(script)
    assert not any(" " in directive for directive in directives(script))
    subprocess.run(["bash"], input=script, text=True, check=True, cwd=tmp_path)
    assert (folder / "driver.log").read_text() == f"-P -m stochupd run {AWKWARD}\n"
    assert not list(tmp_path.rglob("made"))


def test_each_job_asks_for_its_own_resources(tmp_path):
    keys = {"partition": "short", "account": "x", "jobs": 3, "cores": 8, "memory": "16GB"}
    keys |= {"walltime": "02:00:00", "directives": ["--qos=low"], "setup": ["module load py"]}
    cluster = ClusterTable(**keys, driver={"partition": "long", "walltime": "8", "directives": []})
    log = tmp_path / "log"
    worker = worker_script(cluster, "w", tmp_path, tmp_path / "key")
    assert {"--partition=short", "--cpus-per-task=8", "--mem=16384M", "--time=02:00:00"} < set(
        directives(worker)
    )
    assert "--qos=low" in directives(worker)
    assert "\nmodule load py\nexec " in worker
    driver = set(directives(driver_script(cluster, "d", log, [])))
    assert {"--partition=long", "--account=x", "--cpus-per-task=1", "--signal=B:USR1@120"} < driver
    assert not any(directive.startswith(("--mem", "--qos")) for directive in driver)
    whole = set(directives(driver_script(ClusterTable(**keys, mode="allocation"), "d", log, [])))
    assert {"--ntasks=3", "--cpus-per-task=8", "--mem-per-cpu=2048M", "--qos=low"} < whole


@pytest.mark.parametrize("left", [60, 3600, 7 * 86_400])
def test_workers_retire_shortly_before_the_time_limit_and_not_together(left):
    lifetimes = {lifetime(left) for _ in range(20)}
    assert len(lifetimes) == 20
    assert all(max(0.9 * left, left - 300) <= one <= left - 3 for one in lifetimes)
