"""Stops a campaign at its writes, one after another, and resumes it each time.

    python -m tests.execution.faults CAMPAIGN FOLDER TRIALS [KEY=VALUE]...

Each fault happens in a fork of this process, which has imported and compiled everything already.
With TRIALS as large as the number of writes, every one of them is tried.
"""

import errno
import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np

import stochupd
from stochupd.runtime import journal, tempering
from tests.execution.campaigns import assert_same_result, read_whole

CHANGES = {"os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link"}
NEEDING_SPACE = {"open", "os.mkdir", "os.link"}
DISK_FULL = 28


class Saboteur:
    """Counts the changes to files, and from number ``fail_at`` on commits ``fault``."""

    def __init__(self):
        self.changes, self.fail_at, self.fault = 0, None, None

    def __call__(self, event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if not (writes or event in CHANGES) or "__pycache__" in str(arguments[0]):
            return
        # What a crash leaves depends on the last file that was moved into place. Of the many
        # files of a draft, its signals stand for all.
        if event == "os.rename":
            self.changes += "/drafts/" not in str(arguments[1]) or "/signals/" in str(arguments[1])
        if self.fail_at is not None and self.changes >= self.fail_at:
            if self.fault == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            if event in NEEDING_SPACE:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def run_with_fault(campaign, store, saboteur, fault, fail_at):
    """Whether the fault came before the campaign's end."""
    if (child := os.fork()) == 0:
        saboteur.changes, saboteur.fail_at, saboteur.fault = 0, fail_at, fault
        status = 1
        try:
            stochupd.run(campaign, store, workers=0)
            status = 0
        except (OSError, stochupd.InputError, stochupd.RunError) as error:
            status = DISK_FULL if os.strerror(errno.ENOSPC) in str(error) else 1
        finally:
            os._exit(status)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, {"kill": -signal.SIGKILL, "full disk": DISK_FULL}[fault]), status
    return status != 0


def main(file, folder, trials, *overrides):
    # Writes that depend on the clock happen every time, so that they too are hit.
    journal._WORTH_SAVING_SECONDS = tempering._WRITE_EVERY_SECONDS = 0.0
    journal._SAVE_EVERY_SECONDS = 0.02
    campaign = stochupd.Campaign.load(file, overrides)
    reference, store = Path(folder, "reference.zarr"), Path(folder, "faulty.zarr")
    sys.addaudithook(saboteur := Saboteur())
    stochupd.run(campaign, reference, workers=0)
    writes, stopped = saboteur.changes, 0
    for trial, fail_at in enumerate(np.unique(np.linspace(1, writes, int(trials)).astype(int))):
        fault = "full disk" if trial % 3 == 1 else "kill"
        print(f"{fault} at write {fail_at} of {writes}", file=sys.stderr)
        stopped += run_with_fault(campaign, store, saboteur, fault, fail_at)
        if store.exists():
            read_whole(store)
        stochupd.run(campaign, store, workers=0)
        assert_same_result(store, reference)
        shutil.rmtree(store)
    print(stopped)


if __name__ == "__main__":
    main(*sys.argv[1:])
