"""SLURM's command-line tools."""

import os
import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from stochupd.core.errors import InputError, RunError

if TYPE_CHECKING:
    from stochupd.execution.settings import ClusterTable

_ANSWER_SECONDS = 120
_SIGNS_OF_AN_OUTAGE = ("contact slurm controller", "timed out")
#: By default SLURM takes a job that exceeds a limit, and lets it wait for ever with such a reason.
_PERMANENT_REASONS = re.compile(
    r"Partition(Config|NodeLimit|TimeLimit)|BadConstraints|Invalid(Account|QOS)|\w+Max\w+PerJob\w*"
)


class SlurmError(RunError):
    """A SLURM command failed. The message is SLURM's own."""


class SlurmJob(NamedTuple):
    """A row of ``squeue``."""

    id: str
    state: str
    #: As SLURM writes it.
    time_left: str
    nodes: str
    #: Why a pending job waits.
    reason: str
    name: str

    @property
    def is_running(self) -> bool:
        return self.state == "RUNNING"

    @property
    def blocked_by(self) -> str | None:
        """Why the job can never start, if that is so."""
        if self.state == "PENDING" and _PERMANENT_REASONS.fullmatch(self.reason):
            return f"{self.reason}: it would wait for ever. Check walltime, cores and the account."
        return None


def require_slurm(cluster: "ClusterTable") -> None:
    require_profile(cluster)
    if shutil.which("sbatch") is None:
        raise InputError(
            "SLURM's sbatch is not on this machine's PATH. Work on the cluster's login node, or "
            "run here with `stochupd run --workers N`."
        )


def require_profile(cluster: "ClusterTable") -> None:
    if cluster.profile and not Path(cluster.profile).is_file():
        raise InputError(
            f"cluster.profile: there is no {cluster.profile}. Put the site's [cluster] table there."
        )


def own_job() -> str | None:
    """The id of the job that this process runs in."""
    return os.environ.get("SLURM_JOB_ID")


def call(*command: str, script: str = "") -> str:
    try:
        done = subprocess.run(
            command,
            input=script,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_ANSWER_SECONDS,
            # These variables of a user's would filter the jobs that are listed or cancelled.
            env={k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))},
        )
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{command[0]} timed out after {_ANSWER_SECONDS} s.") from None
    except OSError as error:
        raise SlurmError(f"{command[0]}: {error.strerror}.") from None
    if done.returncode != 0:
        raise SlurmError(done.stderr.strip() or f"{command[0]} ended with {done.returncode}.")
    return done.stdout


def sbatch(script: str, what: str, *options: str) -> str:
    """Submit ``script``, and return the job's id."""
    try:
        answer = call("sbatch", "--parsable", *options, script=script)
    except SlurmError as error:
        raise rejection(what, str(error)) from None
    submitted = answer.strip().splitlines()[-1].partition(";")[0]
    with suppress(SlurmError):
        for job in queued_jobs(os.getuid()):
            if job.id == submitted and job.blocked_by:
                call("scancel", job.id)
                raise rejection(what, job.blocked_by)
    return submitted


def rejection(what: str, reason: str) -> InputError | RunError:
    if any(sign in reason for sign in _SIGNS_OF_AN_OUTAGE):
        return RunError(f"SLURM did not take {what}:\n{reason}\nTry again later.")
    return InputError(f"SLURM rejected {what}:\n{reason}\nCorrect [cluster] or the site's profile.")


def queued_jobs(user: int) -> list[SlurmJob]:
    """The jobs of ``user`` that have not ended, or whose processes are still being stopped."""
    listing = call("squeue", "--noheader", "--all", f"--user={user}", "--format=%A|%T|%L|%N|%r|%j")
    rows = (line.split("|", len(SlurmJob._fields) - 1) for line in listing.splitlines())
    return [SlurmJob(*row) for row in rows if len(row) == len(SlurmJob._fields)]
