"""What a worker job runs: ``python -m stochupd.execution.slurm.worker_job TICKET``."""

import json
import os
import random
import sys
import time
from contextlib import suppress
from pathlib import Path

from stochupd.execution.connection import Connection
from stochupd.execution.node import end_process_tree, prepare, supervise
from stochupd.execution.settings import seconds_of
from stochupd.execution.slurm.commands import SlurmError, own_job
from stochupd.execution.slurm.record import JobRecord

_LONGEST_MARGIN_SECONDS = 300


def lifetime(seconds_left: float) -> float:
    """Shortly before the time limit, and staggered, so that the jobs do not all end together."""
    margin = min(seconds_left / 10, _LONGEST_MARGIN_SECONDS)
    return seconds_left - random.uniform(margin / 2, margin)


def _retirement(record: JobRecord) -> float | None:
    with suppress(SlurmError):
        for job in record.jobs().workers:
            # SLURM's own figure also covers a limit that the site has set.
            if job.id == own_job() and (left := seconds_of(job.time_left)) is not None:
                return time.time() + lifetime(left)
    return None


def main(ticket: Path) -> None:
    try:
        orders = json.loads(ticket.read_bytes())
    except OSError as error:
        sys.exit(
            f"{ticket}: {error.strerror}. The run has ended, or this node cannot see the file."
        )
    record = JobRecord.read(ticket.parent)
    sys.path[:] = orders["path"]
    prepare(orders["modules"])
    label = f"{os.environ['SLURMD_NODENAME']}/{own_job()}"
    connection = Connection(**orders["connection"])
    ending = supervise(connection, orders["processes"], label, retire_at=_retirement(record))
    if ending == "retired":
        return
    with suppress(SlurmError):
        # A driver that was killed could not cancel the jobs that still wait, nor delete the key.
        driver = record.jobs().driver
        driver_ended = record.driver is not None and not (driver and driver.is_running)
        if record.ticket == ticket and (ending == "scheduler gone" or driver_ended):
            record.end_workers()
    end_process_tree(1)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
