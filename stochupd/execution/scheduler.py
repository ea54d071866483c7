"""A scheduler inside the driver's process: encrypted, quiet, with its dashboard on loopback."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

import dask
from distributed import Client, LocalCluster, Security, SpecCluster

from stochupd.execution.connection import DASK_CONFIG, LOOPBACK, Connection
from stochupd.execution.dashboard import add_campaign_page, link_campaign_page

SomeCluster = TypeVar("SomeCluster", bound=SpecCluster)

#: Dask takes any free port if this one is in use.
DASHBOARD_ADDRESS = f"{LOOPBACK}:8787"
_CLOSE_SECONDS = 10


@contextmanager
def _silenced(*names: str) -> Iterator[None]:
    """Lost workers are routine here, and real trouble reaches the driver as an exception."""
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _close(server: Client | SpecCluster) -> None:
    with suppress(OSError):  # A slow goodbye must not undo a finished campaign.
        server.close(timeout=_CLOSE_SECONDS)


@contextmanager
def serving(build: Callable[[Security], SomeCluster]) -> Iterator[tuple[SomeCluster, Client]]:
    """The cluster that ``build`` makes with new keys, and a client of it."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(DASK_CONFIG))
        stack.enter_context(_silenced("distributed", "bokeh", "tornado", "asyncio"))
        add_campaign_page()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Port .* is already in use")
            cluster = build(Security.temporary())
        stack.callback(_close, cluster)
        link_campaign_page(cluster.scheduler)
        client = Client(cluster, set_as_default=False, direct_to_workers=True)
        stack.callback(_close, client)
        yield cluster, client


def bare_cluster(security: Security, host: str = LOOPBACK) -> LocalCluster:
    """A scheduler on ``host`` that waits for workers."""
    return LocalCluster(
        n_workers=0,
        host=host,
        security=security,
        dashboard_address=DASHBOARD_ADDRESS,
        silence_logs=False,
    )


def connection_to(cluster: SpecCluster, **placement: Any) -> Connection:
    security = cluster.security
    return Connection(
        cluster.scheduler_address, security.tls_ca_file, security.tls_worker_key, **placement
    )
