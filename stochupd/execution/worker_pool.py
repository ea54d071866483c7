"""Supervisors (``node.py``) that the driver starts itself: here, or through srun on other nodes.

Each holds the other end of a pipe from the driver, and so ends with it however the driver ends.
"""

import json
import subprocess
import sys
import time
from collections.abc import Container, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import NamedTuple

from stochupd.core.errors import RunError
from stochupd.execution.connection import LOOPBACK, Connection, modules_for_workers
from stochupd.execution.executor import Executor

NEVER_CONNECTED_ADVICE = (
    "Check that cluster.setup works, that the nodes see this Python and the store's folder, and "
    "that cluster.interface names a network between them. cluster.connect_timeout allows more time."
)
# The driver's search path comes first: it is how the package, or the user's module, was found.
_PROGRAM = (
    "import json, sys; sys.path[:], *arguments = json.loads(sys.argv[1]); "
    "from stochupd.execution.node import serve_driver; serve_driver(*arguments)"
)
_STARTS_IN_VAIN = 3
_STOP_SECONDS = 5


def say(news: str) -> None:
    """A line in the driver's log."""
    with suppress(OSError):
        print(f"{time.strftime('%H:%M:%S')} {news}", file=sys.stderr, flush=True)


class Post(NamedTuple):
    """Where a supervisor runs, how many workers it keeps, and the command that takes it there."""

    node: str
    workers: int
    launcher: tuple[str, ...] = ()


class _Supervisor:
    def __init__(self, post: Post, number: int = 0, starts_in_vain: int = 0) -> None:
        self.post, self.number, self.starts_in_vain = post, number, starts_in_vain
        self.label = f"{post.node}/{number}"
        self.started = time.monotonic()
        arguments = [list(map(str, sys.path)), post.workers, self.label, modules_for_workers()]
        self.process = subprocess.Popen(
            [*post.launcher, sys.executable, "-P", "-c", _PROGRAM, json.dumps(arguments)],
            stdin=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,  # Ctrl-C is for the driver alone.
        )
        assert self.process.stdin is not None
        self.lifeline = self.process.stdin

    def tell(self, line: bytes) -> None:
        with suppress(BrokenPipeError):  # One that has died is replaced soon enough.
            self.lifeline.write(line)


class SupervisedCrew:
    def __init__(self, posts: Sequence[Post], connect_timeout: float | None) -> None:
        self.expected_here = sum(post.workers for post in posts if not post.launcher)
        self._connect_timeout = connect_timeout
        self._line = b""
        self._address = ""
        self._joined: Container[str] = ()
        self._supervisors = [_Supervisor(post) for post in posts]

    def connect(self, connection: Connection, joined: Container[str]) -> None:
        """``joined`` holds the label of each supervisor that has had a worker connect."""
        self._line, self._address, self._joined = connection.to_line(), connection.address, joined
        for supervisor in self._supervisors:
            supervisor.tell(self._line)

    def tend(self, connected: int) -> None:
        for old in [one for one in self._supervisors if one.process.poll() is not None]:
            old.lifeline.close()
            self._supervisors.remove(old)
            in_vain = 0 if old.label in self._joined else old.starts_in_vain + 1
            if in_vain < _STARTS_IN_VAIN:
                self._supervisors.append(new := _Supervisor(old.post, old.number + 1, in_vain))
                new.tell(self._line)
            else:
                say(f"The workers on {old.post.node} do not start, and are given up.")
        if not self._supervisors:
            raise self._diagnosis("the workers end without connecting")
        limit = self._connect_timeout
        if limit is not None and all(
            one.label not in self._joined and time.monotonic() - one.started > limit
            for one in self._supervisors
        ):
            raise self._diagnosis(f"the workers have run for {limit:g} s without connecting")

    def _diagnosis(self, finding: str) -> RunError:
        advice = "--workers 0 runs without them." if self.expected_here else NEVER_CONNECTED_ADVICE
        return RunError(
            f"{finding} to the scheduler at {self._address}. Their messages, if any, are above. "
            f"{advice}"
        )

    def close(self) -> None:
        for supervisor in self._supervisors:
            supervisor.lifeline.close()
        deadline = time.monotonic() + _STOP_SECONDS
        for supervisor in self._supervisors:
            try:
                supervisor.process.wait(max(0.0, deadline - time.monotonic()))
            except subprocess.TimeoutExpired:
                supervisor.process.kill()
                supervisor.process.wait()


@contextmanager
def supervised_executor(
    posts: Sequence[Post],
    *,
    host: str = LOOPBACK,
    interface: str | None = None,
    connect_timeout: float | None = None,
) -> Iterator[Executor]:
    """An executor whose scheduler listens on ``host``, with workers at ``posts``."""
    with closing(SupervisedCrew(posts, connect_timeout)) as crew:
        # Imported only now, while the supervisors do the same on other cores.
        from stochupd.execution.dask_executor import DaskExecutor
        from stochupd.execution.scheduler import bare_cluster, serving

        # The workers go before the scheduler, which would otherwise wait for their tasks.
        with serving(partial(bare_cluster, host)) as served, closing(crew):
            local = crew.expected_here > 0
            connection = served.connection(interface=interface, on_loopback=local)
            crew.connect(connection, served.roll.joined)
            try:
                yield DaskExecutor(served.client, crew)
            finally:
                if not local:
                    say(served.roll.describe())
