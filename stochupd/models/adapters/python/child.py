"""The process that a user's function runs in, so that a crash or a hang costs one run.

Requests and answers pass through a socket. Results go into a file that both processes map,
behind the number of the row under way and the time when it started. A run so costs no system
call, and what was finished before a crash is not lost.
"""

import math
import mmap
import os
import pickle
import sys
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.models.adapters.python.calls import Caller
from stochupd.models.adapters.python.source import (
    Function,
    FunctionInFile,
    Signature,
    describe_exception,
)
from stochupd.models.adapters.returned import Naming, Returned, RunFailed
from stochupd.models.simulator import Columns, Outputs, row_count

#: The places, in the buffer's header, of the row under way and of its starting time.
ROW, STARTED = 0, 1
_HEADER = 2


class SharedBuffer:
    """A memory-mapped file of floats that both processes share: a header, then the results."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._numbers: Array = np.empty(0)
        self.results((0,))

    def results(self, shape: tuple[int, ...]) -> Array:
        """The place for results of ``shape``. The file grows to hold them."""
        size = _HEADER + math.prod(shape)
        if size > len(self._numbers):
            if os.fstat(self.descriptor).st_size < 8 * size:
                os.ftruncate(self.descriptor, 8 * size)
            memory = mmap.mmap(self.descriptor, 8 * size)
            self._numbers = np.frombuffer(memory)
            self.header = memoryview(memory).cast("d")
        return self._numbers[_HEADER:size].reshape(shape)

    def starting(self, row: int) -> None:
        self.header[STARTED] = time.monotonic()
        self.header[ROW] = row


class _RequestHandler:
    """Each public method answers the request of its name."""

    def __init__(self, connection: Connection, buffer: SharedBuffer) -> None:
        self._connection = connection
        self._buffer = buffer

    def load(self, source: FunctionInFile | bytes) -> Signature:
        self._function = source.load() if isinstance(source, FunctionInFile) else _unpickle(source)
        return Signature.of(self._function)

    def prepare(self, vectorized: bool, fixed: dict[str, Any], outputs: Outputs) -> None:
        self._caller = Caller(self._function, vectorized, fixed)
        self._outputs = outputs

    def trial(self, values: dict[str, float], naming: Naming) -> tuple[Returned, float]:
        return self._caller.trial(values, naming)

    def fill(self, names: list[str], numbers: bytes) -> None:
        columns: Columns = dict(
            zip(names, np.frombuffer(numbers).reshape(len(names), -1), strict=True)
        )
        results = self._buffer.results((row_count(columns), *self._outputs.shape))
        self._caller.fill(results, columns, self._outputs, self._buffer.starting, self._failed)

    def _failed(self, row: int, reason: str) -> None:
        self._connection.send_bytes(pickle.dumps(("failed", (row, reason))))


def _unpickle(function: bytes) -> Function:
    try:
        return pickle.loads(function)
    except Exception as error:
        raise InputError(
            f"model.python: another process cannot load the function. {describe_exception(error)}. "
            'Put it in a file, and name it as "model.py:simulate".'
        ) from None


def serve(socket: int, buffer: int) -> None:
    """Answer requests until the other end closes."""
    for descriptor in (socket, buffer):
        os.set_inheritable(descriptor, False)
    del sys.argv[1:]
    # A cached module is trusted by its size and whole second, which a quick edit may keep.
    sys.dont_write_bytecode = True
    connection = Connection(socket)
    handler = _RequestHandler(connection, SharedBuffer(buffer))
    with suppress(EOFError, ConnectionError):
        while True:
            method, arguments = pickle.loads(connection.recv_bytes())
            answer: tuple[str, Any]
            try:
                answer = ("done", getattr(handler, method)(*arguments))
            except (InputError, RunFailed) as error:
                answer = ("raise", error)
            connection.send_bytes(pickle.dumps(answer))
