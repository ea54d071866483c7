"""Whole campaigns on one machine: on any number of workers, and stopped in every way."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import psutil
import pytest

import stochupd
from stochupd.commands.status import cancel_run, read_status
from stochupd.execution.stopping import stopping_on_signals
from stochupd.io.store.writer import create_store, writing
from stochupd.runtime import journal
from stochupd.runtime.context import Context
from tests.conftest import ROOT
from tests.execution.campaigns import (
    assert_same_result,
    read_whole,
)
from tests.waiting import PATIENCE_SECONDS, has_ended, wait_until

SCRIPT_WITHOUT_A_GUARD = """
import os, pathlib, time
import stochupd

def simulate(a):
    if os.getpid() != DRIVER:
        pathlib.Path("a worker ran").touch()
    elif not pathlib.Path("a worker ran").exists():
        time.sleep(0.6)
    return [a, SCALE * a]

SCALE, DRIVER = 2.0, os.getpid()
print("the script runs")
campaign = stochupd.Campaign(
    method="parameters",
    model={"python": simulate, "batch": 1},
    parameters={"a": {"uniform": [0, 2]}},
    observations={"values": [[1.0, 2.0]]},
    likelihood={"sd": 0.3},
    sampler={"particles": 64, "moves": 2},
)
print(stochupd.run(campaign, workers=1).summary()["status"])
"""


@contextmanager
def running(*arguments):
    """`stochupd run`, in a process group of its own as in a terminal."""
    command = [sys.executable, "-m", "stochupd", "run", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def test_one_worker_gives_what_none_gives(bridge, tmp_path):
    campaign, reference = bridge
    assert_same_result(stochupd.run(campaign, tmp_path / "one.zarr", workers=1).path, reference)


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "study.py").write_text(SCRIPT_WITHOUT_A_GUARD)
    done = subprocess.run(
        [sys.executable, "study.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("the script runs\ncomplete\n", "")
    assert (tmp_path / "a worker ran").exists()


def test_killed_then_interrupted_then_resumed_on_two_workers(bridge, gate, store, command):
    campaign, reference = bridge
    arguments = (campaign, "--out", store, "--workers", 2)

    with running(*arguments) as first:
        gate.wait_for_new_workers(2)
        wait_until(lambda: read_status(store)["progress"]["workers"] == 2, "status counts them")
        status = command("status", store).stdout
        assert "running" in status
        assert "ssh -N -L" in status
        assert "observed_data" in read_whole(store).children
        with pytest.raises(stochupd.InputError, match="being written by another run"):
            stochupd.run(campaign, store, workers=0)
        helpers = [one.pid for one in psutil.Process(first.pid).children(recursive=True)]
        assert len(helpers) >= 3
        first.kill()
    wait_until(lambda: all(map(has_ended, helpers)), "no orphan is left")
    assert json.loads(command("status", store, "--json").stdout)["status"] == "interrupted"

    with running(*arguments) as second:
        gate.wait_for_new_workers(2)
        helpers = [one.pid for one in psutil.Process(second.pid).children(recursive=True)]
        os.killpg(second.pid, signal.SIGINT)
        _, errors = second.communicate(timeout=PATIENCE_SECONDS)
    assert second.returncode == 1
    assert errors.startswith("Dashboard: http://127.0.0.1:")
    assert errors.splitlines()[-1].startswith("Stopped. Finished steps are saved. To resume: stoch")
    assert "Traceback" not in errors
    assert "distributed" not in errors
    assert all(map(has_ended, helpers))

    gate.open()
    command("run", *arguments)
    assert_same_result(store, reference)


def test_cancel_stops_a_local_run(springs, store):
    endless = ("--set=sampler.particles=50000", "--set=sampler.moves=500")
    with running(springs, "--out", store, "--workers", 0, *endless) as run:
        wait_until(lambda: store.exists() and read_status(store)["host"], "it is under way")
        assert cancel_run(store) == [f"process {run.pid}"]
        assert "To resume" in run.communicate(timeout=PATIENCE_SECONDS)[1]
    assert cancel_run(store) == []


def test_a_kill_or_a_full_disk_at_a_write_leaves_a_store_that_resumes(springs, tmp_path):
    faults = [sys.executable, "-m", "tests.execution.faults", springs, tmp_path]
    done = subprocess.run([*faults, "6"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) >= 5


def test_a_signal_that_lands_in_a_finaliser_still_stops_the_run(tmp_path):
    class Unlucky:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(KeyboardInterrupt), stopping_on_signals(tmp_path):
        Unlucky()
        for _ in range(1000):
            time.sleep(0.05)


def test_finished_runs_are_saved_while_a_slow_one_is_awaited(tmp_path, context, monkeypatch):
    store, crashed = context.store.path, tmp_path / "crashed.zarr"
    run_here = context.executor.map

    def first_result_then_a_long_wait(function, items, name):
        yield next(run_here(function, items, name))
        monkeypatch.setattr(journal, "_SAVE_EVERY_SECONDS", 0.0)
        context.executor.while_waiting()
        create_store(crashed, {})
        shutil.copytree(store / ".run", crashed / ".run")  # As SIGKILL would leave it.
        raise KeyboardInterrupt

    def slow(item):
        calls.append(item)
        time.sleep(0.06)
        return np.array([item])

    def pool(context):
        return context.step("pool", lambda: {"runs": np.array(context.map(slow, [7, 8], "runs"))})

    calls = []
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(context.executor, "map", first_result_then_a_long_wait)
        pool(context)
    with writing(crashed) as writer:
        assert pool(Context(writer, context.executor, 1))["runs"].tolist() == [[7], [8]]
    assert calls == [7, 8]
