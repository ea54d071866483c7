"""The worker processes of one machine, under a supervisor that replaces those that die.

Dask's own nannies start workers in a way that runs the user's script again, and have each of them
import everything anew. This supervisor is a program of its own, imports once, and forks.
"""

import asyncio
import faulthandler
import gc
import json
import logging
import math
import multiprocessing
import os
import socket
import sys
import threading
import time
from contextlib import suppress
from importlib import import_module
from itertools import count
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from queue import SimpleQueue
from typing import Any, Literal, NoReturn
from urllib.parse import urlsplit

import psutil

from stochupd.execution.connection import DASK_CONFIG, LOOPBACK, Connection, own_host

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
#: The exit status of a worker that could not connect to the scheduler.
_CANNOT_JOIN = 75
_CONNECT_SECONDS = 60


def prepare(modules: list[str]) -> None:
    """Limit the threads, then import what the workers will need."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    # Freezing keeps later collections off the libraries' objects, whose pages the workers share.
    gc.disable()
    for module in ("stochupd.execution.tasks", *modules):
        import_module(module)
    gc.freeze()
    gc.enable()


def end_process_tree(status: int) -> NoReturn:
    """Exit at once, along with whatever this process has started, such as a model's solver."""
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    os._exit(status)


def supervise(
    connection: Connection, processes: int, label: str, *, retire_at: float | None = None
) -> Literal["retired", "scheduler gone", "no scheduler"]:
    """Keep ``processes`` workers going, until the time ``retire_at`` or the scheduler's end."""
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    running: list[BaseProcess] = []
    numbers = count()
    reached = False
    deadline = math.inf if retire_at is None else retire_at
    while running or time.time() < deadline:
        if len(running) < processes and time.time() < deadline:
            if (error := _connection_error(connection)) is not None:
                if reached and isinstance(error, ConnectionRefusedError):
                    return "scheduler gone"
                _log_cannot_join(label, connection, error)
                return "no scheduler"
            reached = True
            for _ in range(processes - len(running)):
                arguments = (connection, f"{label}/{next(numbers)}", retire_at)
                running.append(context.Process(target=_work, args=arguments))
                running[-1].start()
        # With a time limit, since a worker's own children can hold its sentinel open.
        wait([process.sentinel for process in running], timeout=1.0)
        for process in [process for process in running if not process.is_alive()]:
            running.remove(process)
            if process.exitcode == _CANNOT_JOIN:
                return "no scheduler"
    return "retired"


def _connection_error(connection: Connection) -> OSError | None:
    """Why the scheduler's port cannot be reached. Dask would keep trying, and not say."""
    place = urlsplit(connection.address)
    try:
        socket.create_connection((place.hostname, place.port or 0), _CONNECT_SECONDS).close()
    except OSError as error:
        return error
    return None


def _log_cannot_join(name: str, connection: Connection, cause: BaseException) -> None:
    print(f"{name} cannot join {connection.address}: {cause}", file=sys.stderr, flush=True)


def _work(connection: Connection, name: str, retire_at: float | None) -> None:
    import dask

    dask.config.set(DASK_CONFIG)
    # A task's error reaches the driver, and the scheduler's end is the normal way to stop.
    for logger in ("distributed", "tornado", "asyncio"):
        logging.getLogger(logger).setLevel(logging.CRITICAL + 1)
    faulthandler.enable()  # Shows where a model crashed its process.
    threading.Thread(target=_follow_supervisor, daemon=True).start()
    asyncio.run(_serve(connection, name, retire_at))


def _follow_supervisor() -> None:
    if (supervisor := multiprocessing.parent_process()) is not None:
        supervisor.join()
        end_process_tree(1)


async def _serve(connection: Connection, name: str, retire_at: float | None) -> NoReturn:
    from distributed import Status, Worker

    try:
        worker = await Worker(
            connection.address,
            name=name,
            nthreads=1,
            host=LOOPBACK if connection.on_loopback else own_host(connection.interface),
            security=connection.security(),
            dashboard=False,
            dashboard_address=f"{LOOPBACK}:0",
            memory_limit=0,  # Nothing is held that could be spilled, and pausing would only hang.
            death_timeout=_CONNECT_SECONDS,
            lifetime=None if retire_at is None else max(retire_at - time.time(), 1.0),
        )
    except Exception as error:
        _log_cannot_join(name, connection, error.__cause__ or error)
        end_process_tree(_CANNOT_JOIN)
    # Closing in full would wait for the running task, whose result nobody can take any more.
    while worker.status not in (Status.closing, Status.closed, Status.failed):
        await asyncio.sleep(0.25)
    end_process_tree(0)


def serve_driver(processes: int, label: str, modules: list[str]) -> NoReturn:
    """Work for the driver that started this process, until its end of standard input closes.

    The connection comes as the one line of that input, so its key is in no file or argument.
    """
    lines: SimpleQueue[bytes] = SimpleQueue()
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def listen() -> None:
        received = b""
        while chunk := os.read(pipe, 1 << 16):
            received += chunk
            if received.endswith(b"\n"):
                lines.put(received)
        end_process_tree(0)

    threading.Thread(target=listen, daemon=True).start()
    prepare(modules)
    supervise(Connection(**json.loads(lines.get())), processes, label)
    end_process_tree(1)
