"""Mode "jobs": the driver submits worker jobs through dask-jobqueue, and replaces lost ones."""

import json
import os
import signal
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from distributed import Security
from distributed.deploy.spec import ProcessInterface

from stochupd.core.errors import RunError
from stochupd.execution.connection import Connection, modules_for_workers, own_host
from stochupd.execution.dask_executor import DaskExecutor
from stochupd.execution.executor import Executor
from stochupd.execution.scheduler import DASHBOARD_ADDRESS, WorkerTracker, start_cluster
from stochupd.execution.settings import ClusterTable
from stochupd.execution.slurm.commands import SlurmError, SlurmJob, call, rejection
from stochupd.execution.slurm.record import JobRecord, log_tail
from stochupd.execution.slurm.script import worker_log, worker_script
from stochupd.execution.worker_pool import NEVER_CONNECTED_ADVICE, log_line

# On import dask-jobqueue makes Ctrl-C exit the process, and outside the main thread that fails.
with patch.object(signal, "signal"):
    from dask_jobqueue.slurm import SLURMCluster, SLURMJob

_FAILURES_TO_GIVE_UP = 3
# SLURM is asked soon after a change, and then less and less often.
_SHORTEST_PAUSE_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 30.0
_RETRY_SECONDS = 120.0


class _WorkerJob(SLURMJob):
    """A job with our script: dask-jobqueue's own quotes no path, and serves HTTP to the network."""

    job_id_regexp = r"(?m)^(?P<job_id>\d+)(;|$)"

    def __init__(self, *arguments: Any, script: str, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # Jobs are found by their name, so no directive or variable of the user's may change it.
        self.submit_command = f"sbatch --parsable --job-name={self.job_name}"
        self._script = script
        #: SLURM's reason, if it did not take the job.
        self.refusal: str | None = None
        self.running_since: float | None = None

    def job_script(self) -> str:
        return self._script

    async def start(self) -> None:
        try:
            await super().start()
        except (RuntimeError, OSError, ValueError) as error:
            self.refusal = str(error).rpartition("stderr:\n")[2].strip()
            await ProcessInterface.start(self)

    async def close(self) -> None:
        """The worker pool cancels all jobs in one call, by their name."""
        await ProcessInterface.close(self)


class _JobCluster(SLURMCluster):
    job_cls: Any = _WorkerJob

    def _new_worker_name(self, worker_number: int) -> str:
        """Dask would give a replacement the name of the job that ended, and so not start it."""
        return uuid.uuid4().hex

    def _get_worker_security(self, security: Security) -> None:
        """The key goes to the workers in ``JobRecord.key_file``, and into no other file."""


def _jobqueue_cluster(
    settings: ClusterTable, name: str, script: str, security: Security
) -> SLURMCluster:
    return _JobCluster(
        job_name=name,
        script=script,
        cores=settings.cores,
        processes=1,
        memory="1GB",  # Required, but the script says what is asked for.
        silence_logs=False,
        scheduler_options={
            "host": own_host(settings.interface),
            "dashboard_address": DASHBOARD_ADDRESS,
        },
        security=security,
    )


class JobWorkerPool:
    """Workers in SLURM jobs of their own. A job that ends is replaced."""

    local_workers = 0

    def __init__(
        self,
        cluster: SLURMCluster,
        settings: ClusterTable,
        record: JobRecord,
        tracker: WorkerTracker,
    ) -> None:
        self._cluster = cluster
        self._settings = settings
        self._record = record
        self._tracker = tracker
        self._connected = self._announced = 0
        #: Jobs in a row that were refused, or that ran without connecting.
        self._failures = 0
        self._joined = 0
        self._pause = _SHORTEST_PAUSE_SECONDS
        self._polled_at = self._submitted_at = time.monotonic()
        log_line(f"Submitting {settings.jobs} worker jobs of {settings.cores} workers each.")
        cluster.scale(jobs=settings.jobs)

    def maintain(self, connected: int) -> None:
        if connected < self._connected:
            self._pause = _SHORTEST_PAUSE_SECONDS
        self._connected = connected
        if time.monotonic() - self._polled_at < self._pause:
            return
        self._pause = min(1.3 * self._pause, _LONGEST_PAUSE_SECONDS)
        wanted = self._settings.jobs * self._settings.cores
        if connected != self._announced:
            self._announced = connected
            log_line(f"{connected} of {wanted} workers are connected.")
        if connected < wanted:
            with suppress(SlurmError):  # The workers go on while SLURM's controller restarts.
                self._replace_lost_jobs()
        self._polled_at = time.monotonic()

    def _replace_lost_jobs(self) -> None:
        # Taken before the listing, in which a job that is submitted meanwhile would be missing.
        submitted = dict(self._cluster.workers)
        listed = {job.id: job for job in self._record.jobs().workers if job.state != "COMPLETING"}
        joined = {label.rpartition("/")[2] for label in self._tracker.joined.copy()}
        if len(joined) > self._joined:
            self._joined, self._failures = len(joined), 0
        for name, job in submitted.items():
            if name not in self._cluster.worker_spec:
                continue
            if job.refusal is not None:
                self._note_refusal(job.refusal, fatal=not listed and not joined)
            elif job.job_id not in listed:
                self._note_end(job.job_id, job.job_id in joined)
            elif (blocked_by := listed[job.job_id].blocked_by) and not joined:
                raise rejection("the worker jobs", blocked_by)
            elif job.job_id in joined or not self._is_overdue(job, listed[job.job_id]):
                continue
            del self._cluster.worker_spec[name]
        now = time.monotonic()
        backing_off = (
            self._failures >= _FAILURES_TO_GIVE_UP and now - self._submitted_at < _RETRY_SECONDS
        )
        if len(self._cluster.worker_spec) < self._settings.jobs and not backing_off:
            self._cluster.scale(jobs=self._settings.jobs)
            self._submitted_at, self._pause = now, _SHORTEST_PAUSE_SECONDS

    def _note_refusal(self, reason: str, *, fatal: bool) -> None:
        if fatal:
            raise rejection("the worker jobs", reason)
        self._failures += 1
        log_line(f"SLURM did not take a worker job, which will be tried again: {reason}")

    def _note_end(self, job: str, had_joined: bool) -> None:
        log = worker_log(self._record.folder, job)
        if not had_joined and log.exists():  # Without a log it was cancelled in the queue.
            self._failures += 1
            if self._failures >= _FAILURES_TO_GIVE_UP and not self._connected:
                raise self._diagnosis(f"{self._failures} worker jobs ended without connecting", log)
        log_line(f"Worker job {job} has ended, and will be replaced.")

    def _is_overdue(self, job: _WorkerJob, listed: SlurmJob) -> bool:
        """Whether a job has run for ``connect_timeout`` without connecting. If so, cancel it."""
        if not listed.is_running:
            job.running_since = None
            return False
        job.running_since = job.running_since or time.monotonic()
        limit = self._settings.connect_timeout
        if time.monotonic() - job.running_since < limit:
            return False
        finding = (
            f"worker job {listed.id} has run on {listed.nodes} for {limit:g} s without connecting"
        )
        if not self._connected:
            raise self._diagnosis(finding, worker_log(self._record.folder, listed.id))
        call("scancel", listed.id)
        self._failures += 1
        log_line(f"The {finding}, and will be replaced.")
        return True

    def _diagnosis(self, finding: str, log: Path) -> RunError:
        tail = log_tail(log)
        evidence = f"The end of {log}:\n{tail}" if tail else f"Nothing is in {log}."
        return RunError(
            f"{finding} to the scheduler at {self._cluster.scheduler_address}.\n{evidence}\n"
            f"{NEVER_CONNECTED_ADVICE}"
        )


def _write_key_file(key_file: Path, connection: Connection, processes: int) -> None:
    setup = {
        "connection": asdict(connection),
        "processes": processes,
        "path": list(map(str, sys.path)),
        "modules": modules_for_workers(),
    }
    with open(key_file, "x", opener=partial(os.open, mode=0o600)) as file:
        json.dump(setup, file)


@contextmanager
def jobs_executor(settings: ClusterTable, folder: Path) -> Iterator[Executor]:
    name = f"stochupd-worker-{uuid.uuid4().hex[:12]}"
    record = JobRecord.read(folder).taken_over(name)
    script = worker_script(settings, name, folder, record.key_file)
    (folder / "worker.sbatch").write_text(script, encoding="utf-8")
    try:
        with start_cluster(partial(_jobqueue_cluster, settings, name, script)) as running:
            connection = running.connection(interface=settings.interface)
            _write_key_file(record.key_file, connection, settings.cores)
            try:
                worker_pool = JobWorkerPool(running.cluster, settings, record, running.tracker)
                yield DaskExecutor(running.client, worker_pool)
            finally:
                log_line(running.tracker.describe())
    finally:
        record.end_workers_if_possible()
