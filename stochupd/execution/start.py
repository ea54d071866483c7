"""Starting and stopping the executor that a ``[cluster]`` table asks for."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stochupd.execution.executor import Executor, InProcess
from stochupd.execution.settings import ClusterTable


@contextmanager
def start_executor(
    cluster: ClusterTable, store: Path | None, *, workers: int | None = None, client: Any = None
) -> Iterator[Executor]:
    """The executor for a run. ``workers`` and ``client`` override the table."""
    yield InProcess()
