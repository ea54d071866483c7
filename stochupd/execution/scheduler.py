"""A scheduler inside the driver's process: encrypted, quiet, with its dashboard on loopback."""

import logging
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import dask
from distributed import Client, LocalCluster, Scheduler, SchedulerPlugin, Security, SpecCluster

from stochupd.execution.connection import DASK_CONFIG, LOOPBACK, Connection
from stochupd.execution.dashboard import add_campaign_page, link_campaign_page

#: Dask takes any free port if this one is in use.
DASHBOARD_ADDRESS = f"{LOOPBACK}:8787"
_CLOSE_SECONDS = 10
#: Dask's BatchedSend delays messages by up to 10 ms, which is half a round trip.
_BATCHED_SEND_SECONDS = 0.001


class WorkerTracker(SchedulerPlugin):
    """Records the workers that connect, named NODE/GROUP/N, and the tasks done on each node."""

    def __init__(self) -> None:
        #: NODE/GROUP of each worker that has ever connected.
        self.joined: set[str] = set()
        self._nodes: dict[str, str] = {}
        self._tasks: Counter[str] = Counter()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        name = str(scheduler.workers[worker].name)
        self.joined.add(name.rpartition("/")[0])
        self._nodes[worker] = name.partition("/")[0]
        scheduler.stream_comms[worker].interval = _BATCHED_SEND_SECONDS

    def transition(self, key: Any, start: str, finish: str, *_: Any, **details: Any) -> None:
        if finish == "memory" and (node := self._nodes.get(details.get("worker", ""))):
            self._tasks[node] += 1

    def describe(self) -> str:
        counts = ", ".join(f"{node} {count}" for node, count in sorted(dict(self._tasks).items()))
        return f"Tasks done on each node: {counts or 'none'}."


@dataclass(frozen=True)
class RunningCluster:
    cluster: Any
    client: Client
    tracker: WorkerTracker

    def connection(self, *, interface: str | None, on_loopback: bool = False) -> Connection:
        keys = self.cluster.security.tls_ca_file, self.cluster.security.tls_worker_key
        return Connection(self.cluster.scheduler_address, *keys, interface, on_loopback)


@contextmanager
def _silenced(*names: str) -> Iterator[None]:
    """Turn these loggers off: lost workers are routine, and errors reach the driver anyway."""
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _close(server: Client | SpecCluster) -> None:
    with suppress(OSError):  # A timeout on closing must not fail a finished campaign.
        server.close(timeout=_CLOSE_SECONDS)


@contextmanager
def start_cluster(build: Callable[[Security], SpecCluster]) -> Iterator[RunningCluster]:
    """The cluster that ``build`` makes with new keys, and a client of it."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(DASK_CONFIG))
        stack.enter_context(
            _silenced("distributed", "distributed.client", "bokeh", "tornado", "asyncio")
        )
        add_campaign_page()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Port .* is already in use")
            cluster: Any = build(Security.temporary())
        stack.callback(_close, cluster)
        link_campaign_page(cluster.scheduler)
        cluster.scheduler.add_plugin(tracker := WorkerTracker(), name="stochupd-tracker")
        client = Client(cluster, set_as_default=False, direct_to_workers=True)
        stack.callback(_close, client)
        assert client.scheduler_comm is not None
        client.scheduler_comm.interval = _BATCHED_SEND_SECONDS
        yield RunningCluster(cluster, client, tracker)


def cluster_without_workers(host: str, security: Security) -> LocalCluster:
    """A scheduler on ``host`` that waits for workers."""
    return LocalCluster(
        n_workers=0,
        host=host,
        security=security,
        dashboard_address=DASHBOARD_ADDRESS,
        silence_logs=False,
    )
