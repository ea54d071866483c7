"""The folder ``STORE.slurm``: which jobs belong to a store, their scripts and their logs."""

import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from stochupd.core.errors import InputError
from stochupd.execution.slurm.commands import SlurmError, SlurmJob, call, own_job, queued_jobs
from stochupd.io.atomic import write_json

_TAIL_BYTES = 1500


class Jobs(NamedTuple):
    driver: SlurmJob | None
    workers: list[SlurmJob]


def job_folder(store: Path) -> Path:
    store = store.resolve()
    return store.with_name(f"{store.name}.slurm")


def driver_log(folder: Path) -> Path:
    return folder / "driver.log"


def log_tail(log: Path) -> str:
    """The last whole lines of a log, or nothing."""
    try:
        with log.open("rb") as file:
            start = file.seek(max(0, log.stat().st_size - _TAIL_BYTES))
            lines = file.read().decode(errors="replace").strip().splitlines()
    except OSError:
        return ""
    return "\n".join(f"  {line}" for line in lines[1 if start else 0 :])


@dataclass(frozen=True)
class JobRecord:
    folder: Path
    #: The numeric id of the jobs' owner.
    user: int | None = None
    #: The id and the name of the driver's job. SLURM uses ids again, so both must match.
    driver: str | None = None
    driver_name: str | None = None
    #: Whether ``stochupd submit`` made that job, which then has no other purpose.
    submitted: bool = False
    #: The name that this driver's worker jobs share, and no other job has.
    worker_name: str | None = None
    #: Requeues in a row that came before any new work was saved.
    idle_requeues: int = 0

    @classmethod
    def read(cls, folder: Path) -> Self:
        """The record in ``folder``, or an empty one."""
        try:
            return cls(folder, **json.loads((folder / "jobs.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return cls(folder)

    def updated(self, **changes: Any) -> Self:
        """Write the record with these changes."""
        record = replace(self, user=os.getuid(), **changes)
        self.folder.mkdir(parents=True, exist_ok=True)
        entries = {key: value for key, value in asdict(record).items() if key != "folder"}
        write_json(self.folder / "jobs.json", entries)
        return record

    def taken_over(self, worker_name: str | None) -> Self:
        """The record once this process is the driver. An earlier driver's workers are ended."""
        self.end_workers_if_possible()
        job = own_job()
        return self.updated(
            driver=job,
            driver_name=os.environ.get("SLURM_JOB_NAME"),
            submitted=self.submitted and job == self.driver,
            worker_name=worker_name,
        )

    @property
    def key_file(self) -> Path:
        """The file from which worker jobs read the scheduler's address and TLS key."""
        return self.folder / f"{self.worker_name}.key"

    def jobs(self) -> Jobs:
        """Those of the record's jobs that SLURM still lists."""
        listed = [] if self.user is None else queued_jobs(self.user)
        drivers = (job for job in listed if (job.id, job.name) == (self.driver, self.driver_name))
        return Jobs(next(drivers, None), [job for job in listed if job.name == self.worker_name])

    def end_workers(self) -> None:
        """Delete the key, and cancel the worker jobs, running or waiting."""
        if self.worker_name is not None:
            self.key_file.unlink(missing_ok=True)
            call("scancel", f"--user={self.user}", f"--name={self.worker_name}")

    def end_workers_if_possible(self) -> None:
        """Ignore a failure of scancel: workers also exit once their scheduler is gone."""
        with suppress(SlurmError):
            self.end_workers()


def require_no_job(store: Path) -> None:
    """Refuse a store that a submitted job, other than this process's own, is going to write."""
    record = JobRecord.read(job_folder(store))
    if not record.submitted or record.driver == own_job():
        return
    try:
        driver = record.jobs().driver
    except SlurmError:  # As for a store that was copied off its cluster. The lock still guards it.
        return
    if driver is not None and driver.state != "COMPLETING":
        raise InputError(
            f"{store} belongs to SLURM job {driver.id}, which is {driver.state.lower()}. Wait for "
            "it, end it with `stochupd cancel`, or give another --out."
        )
