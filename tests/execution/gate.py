"""Holds a campaign in mid-run, so that a fault can be made to hit it there.

Dask preloads this file in the driver and in each worker. Once the campaign has finished a stage, a
worker does one more item and then hangs in the next, until the gate is opened.
"""

import os
import time
from pathlib import Path

from tests.waiting import wait_until


class Gate:
    def __init__(self, store, monkeypatch):
        self.folder = store.with_name("gate")
        self.folder.mkdir()
        self._known = set()
        monkeypatch.setenv("GATED_STORE", str(store))
        monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
        for role in ("SCHEDULER", "WORKER"):
            monkeypatch.setenv(f"DASK_DISTRIBUTED__{role}__PRELOAD", repr([__name__]))

    def wait_for_new_workers(self, count):
        """The node of each of ``count`` more workers that hang at the gate, by process id."""

        def newcomers():
            return set(self.folder.glob("*@*")) - self._known

        wait_until(lambda: len(newcomers()) >= count, f"{count} new workers are at work")
        found = newcomers()
        self._known |= found
        return {int(pid): node for pid, node in (file.name.split("@") for file in found)}

    def open(self):
        (self.folder / "open").touch()


def dask_setup(_):
    from stochupd.execution import dask_executor, executor, tasks

    store = Path(os.environ["GATED_STORE"])
    folder, passed = store.with_name("gate"), []

    def run_item(function, item):
        if not (store / "stages").exists() or (folder / "open").exists():
            return executor.run_item(function, item)
        if passed:
            (folder / f"{os.getpid()}@{os.environ.get('SLURMD_NODENAME')}").touch()
            while not (folder / "open").exists():
                time.sleep(0.2)
        passed.append(item)
        return executor.run_item(function, item)._replace(seconds=60.0)

    tasks.run_item = run_item
    # As for a slow model: everything is sent, an item to a task.
    dask_executor.DaskExecutor._runs_in_driver = lambda *_: False
    dask_executor.BatchSizer.batch = dask_executor.BatchSizer.parts = lambda *_: 1
