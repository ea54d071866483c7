"""What a Dask task does on its worker.

A mapped function, with its constants, is pickled once and left with the scheduler. A worker
fetches it on first use. Unlike scattered data it therefore outlives every worker, and it does not
tie the tasks to the workers that happen to hold it.
"""

import pickle
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import cloudpickle
from distributed import get_worker
from distributed.utils import sync
from threadpoolctl import threadpool_limits

from stochupd.execution.executor import run_item

#: The scheduler's metadata under this key holds the pickled functions, by token.
FUNCTIONS = "stochupd-functions"
#: The scheduler and the workers keep this many functions, the most recently used.
KEPT_FUNCTIONS = 4


@lru_cache(KEPT_FUNCTIONS)
def _function(token: str) -> Callable[[Any], Any]:
    worker = get_worker()
    function = pickle.loads(
        sync(worker.loop, worker.scheduler.get_metadata, keys=[FUNCTIONS, token])
    )
    # Also on the workers of a user's own cluster, where threads would change how sums round.
    threadpool_limits(1)
    return function


def run_batch(items: bytes, token: str) -> bytes:
    """The ``Done`` of each item. Both travel pickled, so that Dask does not search through them."""
    function = _function(token)
    return cloudpickle.dumps([run_item(function, item) for item in pickle.loads(items)])
