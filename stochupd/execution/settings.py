"""The ``[cluster]`` table."""

from typing import Literal

from pydantic import Field

from stochupd.core.table import Table


class ClusterTable(Table):
    """Where the simulations run. It has no effect on the result."""

    kind: Literal["local"] = "local"
    workers: int | None = Field(None, ge=0)
    """Worker processes. Default: one for each core. 0 runs in the process, without Dask."""
