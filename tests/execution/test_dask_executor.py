import os
import signal
import threading
import time
from contextlib import suppress
from urllib.request import ProxyHandler, build_opener

import numpy as np
import psutil
import pytest
from distributed import Client, get_worker
from threadpoolctl import threadpool_info

from stochupd.core.errors import InputError, RunError
from stochupd.execution.settings import ClusterTable
from stochupd.execution.start import start_executor
from stochupd.models.tally import Tally, count
from tests.execution.guards import assert_needs_the_key, listening_hosts
from tests.waiting import wait_until


@pytest.fixture(scope="module")
def started():
    with pytest.MonkeyPatch.context() as environment:
        environment.setenv("OPENBLAS_NUM_THREADS", "2")  # Which the workers must overrule.
        with start_executor(ClusterTable(), None, workers=2) as executor:
            yield executor


@pytest.fixture
def executor(started):
    wait_until(lambda: started.workers == 2, "both workers are there")
    return started


def results(executor, function, items, name):
    finished = sorted(executor.map(function, items, name))
    assert [index for index, _ in finished] == list(range(len(items)))
    return [done.result for _, done in finished]


def slowly(function, seconds=0.05):
    def slow(item):
        time.sleep(seconds)
        return function(item)

    return slow


def worker_pids(executor):
    return set(results(executor, slowly(lambda _: os.getpid()), range(12), "pids"))


class Constants:
    """Leaves a line in a file each time that it is unpickled."""

    def __init__(self, file):
        self.file = file

    def __setstate__(self, state):
        self.file = state["file"]
        with self.file.open("a") as file:
            file.write(f"{os.getpid()}\n")


def test_results_and_runs_come_back_and_constants_go_once(executor, tmp_path):
    constants = Constants(tmp_path / "arrivals")

    def square(item):
        time.sleep(0.005)
        count(Tally(runs=3))
        return constants and item**2

    for _ in range(3):
        finished = dict(executor.map(square, range(60), "squares"))
        assert [finished[i].result for i in range(60)] == [i**2 for i in range(60)]
        assert sum(done.tally.runs for done in finished.values()) == 180
    arrivals = constants.file.read_text().split()
    assert len(arrivals) == len(set(arrivals)) == 2


def test_cheap_items_share_named_tasks(executor):
    task = slowly(lambda _: get_worker().get_current_task(), 0.003)
    keys = set(results(executor, task, range(300), "Bhattacharyya distance"))
    assert len(keys) < 100
    assert all(group.startswith("Bhattacharyya distance-") for group, _ in keys)


def test_work_too_small_to_send_stays_here(executor):
    def pid(_):
        return os.getpid()

    results(executor, pid, range(10), "small")
    assert set(results(executor, pid, range(10), "small")) == {os.getpid()}


def test_few_tasks_run_ahead_of_their_reader(executor, tmp_path):
    large = slowly(lambda item: (tmp_path / str(item)).touch() or np.zeros(1 << 20), 0.02)
    unread = executor.map(large, range(100), "large")
    next(unread)
    time.sleep(0.5)
    unread.close()
    assert len(list(tmp_path.iterdir())) <= 4


def test_workers_have_one_thread(executor):
    def threads(_):
        import numba

        return {numba.config.NUMBA_NUM_THREADS, *(one["num_threads"] for one in threadpool_info())}

    assert results(executor, threads, [0], "threads") == [{1}]


@pytest.mark.parametrize("error", [InputError("x1 is wrong"), OSError(28, "full"), KeyError("k")])
def test_errors_come_through_as_themselves(executor, error):
    def fail(_):
        raise error

    with pytest.raises(type(error)) as raised:
        results(executor, fail, range(3), "failing")
    assert raised.value.args == error.args


def test_a_model_that_cannot_be_sent(executor):
    lock = threading.Lock()
    with pytest.raises(InputError, match=r"cannot be sent.*workers=0"):
        results(executor, lambda _: lock, range(3), "locked")


@pytest.mark.parametrize("victims", ["one", "all", "the supervisor too"])
def test_killed_workers_are_replaced_and_their_tasks_redone(executor, victims):
    pids = sorted(worker_pids(executor))
    doomed = {"one": pids[:1], "all": pids}.get(victims, [psutil.Process(pids[0]).ppid(), *pids])
    finished = {}
    for index, done in executor.map(slowly(lambda item: -item), range(30), "survivors"):
        finished[index] = done.result
        while doomed:
            with suppress(ProcessLookupError):
                os.kill(doomed.pop(0), signal.SIGKILL)
    assert finished == {index: -index for index in range(30)}


def test_a_task_that_kills_every_worker_ends_the_run(executor):
    with pytest.raises(RunError, match="died on the same task of 'crashing'"):
        results(executor, lambda _: os._exit(1), [0], "crashing")


def test_the_caller_is_called_while_slow_tasks_run(executor, monkeypatch):
    calls = []
    monkeypatch.setattr(executor, "while_waiting", lambda: calls.append(None))
    results(executor, time.sleep, [0.7, 0.7], "slow")
    assert calls


def test_everything_listens_on_loopback_and_needs_the_key(executor):
    assert listening_hosts(os.getpid(), *worker_pids(executor)) == {"127.0.0.1"}
    assert executor.dashboard.startswith("http://127.0.0.1:")
    page = executor.dashboard.replace("status", "campaign")
    with build_opener(ProxyHandler({})).open(page, timeout=60) as answer:
        assert b">Campaign<" in answer.read()
    [address] = results(executor, lambda _: get_worker().scheduler.address, [0], "address")
    assert_needs_the_key(address)


def test_a_running_scheduler_is_used_and_left_running(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    options |= {"worker_dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(processes=False, n_workers=1, threads_per_worker=3, **options) as client:
        client.write_scheduler_file(str(tmp_path / "scheduler.json"))
        by_file = ClusterTable(kind="scheduler", scheduler_file=tmp_path / "scheduler.json")
        by_address = ClusterTable(kind="scheduler", address=client.scheduler.address)
        for table, given in ((ClusterTable(), client), (by_file, None), (by_address, None)):
            with start_executor(table, None, client=given) as executor:
                assert executor.workers == 3
                where = slowly(lambda item: (item, get_worker().name))
                assert results(executor, where, range(4), "own") == [(i, 0) for i in range(4)]
        assert set(client.get_metadata("stochupd-functions").values()) == {None}
    with (
        pytest.raises(InputError, match="give an open"),
        start_executor(table, None, client=client),
    ):
        pass
