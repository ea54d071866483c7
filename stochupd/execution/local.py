"""Workers on this machine."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from stochupd.core.errors import RunError
from stochupd.execution.connection import LOOPBACK, Connection, modules_for_workers
from stochupd.execution.executor import Executor

# The driver's search path comes first: it is how the package, or the user's module, was found.
_PROGRAM = (
    "import json, sys; sys.path[:], *arguments = json.loads(sys.argv[1]); "
    "from stochupd.execution.node import serve_driver; serve_driver(*arguments)"
)
_STARTS_IN_VAIN = 3
_STOP_SECONDS = 5


def available_cores() -> int:
    """The cores that affinity, a container's quota and a SLURM allocation leave this process."""
    from dask.system import cpu_count

    cores = cpu_count()
    for variable in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        if (granted := os.environ.get(variable, "")).isdecimal():
            return max(1, min(cores, int(granted)))
    return cores


class LocalCrew:
    """The supervisor of ``node.py``, which ends with the driver however the driver ends."""

    def __init__(self, workers: int) -> None:
        self.expected_here = workers
        self._connection = b""
        self._starts_in_vain = 0
        self._supervisor = self._start()

    def _start(self) -> "subprocess.Popen[bytes]":
        arguments = [list(map(str, sys.path)), self.expected_here, modules_for_workers()]
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, json.dumps(arguments)],
            stdin=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,  # Ctrl-C is for the driver alone.
        )

    def connect(self, connection: Connection) -> None:
        self._connection = connection.to_line()
        self._tell()

    def _tell(self) -> None:
        assert self._supervisor.stdin is not None
        with suppress(BrokenPipeError):  # ``tend`` deals with a supervisor that has died.
            self._supervisor.stdin.write(self._connection)

    def tend(self, connected: int) -> None:
        if self._supervisor.poll() is None:
            if connected:
                self._starts_in_vain = 0
            return
        self._starts_in_vain += 1
        if self._starts_in_vain >= _STARTS_IN_VAIN:
            raise RunError(
                f"the local workers do not start (exit status {self._supervisor.returncode}; any "
                "message of theirs is above). --workers 0 runs the campaign without them."
            )
        self.close()
        self._supervisor = self._start()
        self._tell()

    def close(self) -> None:
        assert self._supervisor.stdin is not None
        self._supervisor.stdin.close()
        try:
            self._supervisor.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self._supervisor.kill()
            self._supervisor.wait()


@contextmanager
def local_executor(workers: int) -> Iterator[Executor]:
    with closing(LocalCrew(workers)) as crew:
        # Imported only now, while the supervisor does the same on another core.
        from stochupd.execution.dask_executor import DaskExecutor
        from stochupd.execution.scheduler import bare_cluster, connection_to, serving

        # The workers go before the scheduler, which would otherwise wait for their tasks.
        with serving(bare_cluster) as (cluster, client), closing(crew):
            crew.connect(connection_to(cluster, worker_host=LOOPBACK))
            yield DaskExecutor(client, crew)
