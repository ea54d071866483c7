"""The worker processes of one machine, under a supervisor that replaces those that die.

Dask's own nannies start workers in a way that runs the user's script again, and have each of them
import everything anew. This supervisor is a program of its own, imports once, and forks.
"""

import asyncio
import json
import logging
import multiprocessing
import os
import sys
import threading
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from queue import SimpleQueue
from typing import NoReturn

import psutil

from stochupd.execution.connection import DASK_CONFIG, Connection, own_host

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
#: The exit status of a worker that found no scheduler, or whose scheduler has gone.
_NO_SCHEDULER = 75
_CONNECT_SECONDS = 60


def prepare(modules: list[str]) -> None:
    """Limit the threads, then import what the workers will need."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    for module in ("stochupd.execution.tasks", *modules):
        import_module(module)


def end_process_tree(status: int) -> NoReturn:
    """Exit at once, along with whatever this process has started, such as a model's solver."""
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    os._exit(status)


def supervise(connection: Connection, processes: int, label: str, *, quiet: bool) -> NoReturn:
    """Keep ``processes`` workers going, for as long as there is a scheduler."""
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    running: list[BaseProcess] = []
    started = 0
    while True:
        while len(running) < processes:
            name = f"{label}-{started}"
            process = context.Process(target=_work, args=(connection, name, quiet))  # type: ignore[attr-defined]
            process.start()
            running.append(process)
            started += 1
        # With a time limit, since a worker's own children can hold its sentinel open.
        wait([process.sentinel for process in running], timeout=1.0)
        for process in [process for process in running if not process.is_alive()]:
            running.remove(process)
            if process.exitcode == _NO_SCHEDULER:
                processes -= 1
        if processes == 0:
            end_process_tree(_NO_SCHEDULER)


def _work(connection: Connection, name: str, quiet: bool) -> None:
    import dask

    dask.config.set(DASK_CONFIG)
    for logger in ("distributed", "tornado"):
        logging.getLogger(logger).setLevel(logging.CRITICAL + 1 if quiet else logging.WARNING)
    threading.Thread(target=_follow_supervisor, daemon=True).start()
    asyncio.run(_serve(connection, name))


def _follow_supervisor() -> None:
    if (supervisor := multiprocessing.parent_process()) is not None:
        supervisor.join()
        end_process_tree(1)


async def _serve(connection: Connection, name: str) -> NoReturn:
    from distributed import Worker

    try:
        worker = await Worker(
            connection.address,
            name=name,
            nthreads=1,
            host=connection.worker_host or own_host(connection.interface),
            security=connection.security(),
            dashboard=False,
            dashboard_address="127.0.0.1:0",
            memory_limit=0,  # Nothing is held that could be spilled, and pausing would only hang.
            death_timeout=_CONNECT_SECONDS,
        )
    except Exception as error:
        cause = error.__cause__ or error
        print(f"{name} could not join {connection.address}: {cause}", file=sys.stderr, flush=True)
        end_process_tree(_NO_SCHEDULER)
    await worker.finished()
    end_process_tree(0)


def serve_driver(processes: int, modules: list[str]) -> NoReturn:
    """Work for the driver that started this process, until its end of standard input closes.

    The connection comes as the one line of that input, so its key is in no file or argument.
    """
    lines: SimpleQueue[bytes] = SimpleQueue()
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def listen() -> None:
        received = b""
        while chunk := os.read(lifeline, 1 << 16):
            received += chunk
            if received.endswith(b"\n"):
                lines.put(received)
        end_process_tree(0)

    threading.Thread(target=listen, daemon=True).start()
    prepare(modules)
    supervise(Connection(**json.loads(lines.get())), processes, "local", quiet=True)
