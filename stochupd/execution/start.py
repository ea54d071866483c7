"""Starting and stopping the executor that a ``[cluster]`` table asks for."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from stochupd.core.errors import InputError
from stochupd.execution.executor import Executor, InProcess
from stochupd.execution.local import available_cores, local_executor
from stochupd.execution.settings import ClusterTable


def start_executor(
    cluster: ClusterTable, store: Path | None, *, workers: int | None = None, client: Any = None
) -> AbstractContextManager[Executor]:
    """The executor for a run. ``workers`` and ``client`` override the table."""
    if client is not None:
        if workers is not None:
            raise InputError("give workers or client, not both.")
        return _on_client(client)
    if workers is None:
        workers = available_cores() if cluster.workers is None else cluster.workers
    return local_executor(workers) if workers else nullcontext(InProcess())


@contextmanager
def _on_client(client: Any) -> Iterator[Executor]:
    from distributed import Client

    from stochupd.execution.dask_executor import DaskExecutor

    if not isinstance(client, Client) or client.asynchronous or client.status != "running":
        raise InputError("client: give an open, synchronous distributed.Client.")
    executor = DaskExecutor(client)
    try:
        yield executor
    finally:
        executor.release()
