"""Calling a user's function, in whichever process holds it."""

import copy
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochupd.core.arrays import Array
from stochupd.models.adapters.black_box import each_row
from stochupd.models.adapters.python.source import Function, describe_exception
from stochupd.models.adapters.returned import (
    Naming,
    Returned,
    RunFailed,
    as_numbers,
    by_name,
    conform,
    in_order,
    is_plain,
    time_key,
)
from stochupd.models.simulator import Columns, Outputs


@dataclass(frozen=True)
class Caller:
    """Calls the function with copies of all arrays, so that it may modify them."""

    function: Function
    vectorized: bool
    #: The arguments that are the same in every call: the excitation and other inputs.
    fixed: Mapping[str, Any]

    def trial(self, values: dict[str, float], naming: Naming) -> tuple[Returned, float]:
        """The result of one run, whatever its shape, and the seconds that it took."""
        started = time.perf_counter()
        value = self._call(
            {name: np.array([one]) if self.vectorized else one for name, one in values.items()}
        )
        seconds = time.perf_counter() - started
        if self.vectorized and by_name(value) is None:
            value = _rows_first(value, 1)[0]
        return naming.select(value), seconds

    def fill(
        self,
        results: Array,
        columns: Columns,
        outputs: Outputs,
        starting: Callable[[int], object],
        failed: Callable[[int, str], object],
    ) -> None:
        """Put each row's outputs in ``results`` ``(n, *outputs.shape)``.

        ``starting(row)`` precedes each call, and ``failed(row, reason)`` reports each failure. A
        vectorised function is called once, as row 0.
        """
        if self.vectorized:
            starting(0)
            try:
                value = self._call({name: column.copy() for name, column in columns.items()})
                results[:] = _conform_all(value, outputs, len(results))
            except RunFailed as failure:
                failed(0, str(failure))
            return
        shape = outputs.shape
        for row, values in enumerate(each_row(columns)):
            starting(row)
            try:
                value = self._call(values)
                usual = type(value) is np.ndarray and value.shape == shape and value.dtype == float
                results[row] = value if usual else conform(value, outputs)
            except RunFailed as failure:
                failed(row, str(failure))

    def _call(self, arguments: dict[str, Any]) -> Any:
        arguments |= {name: copy.copy(value) for name, value in self.fixed.items()}
        try:
            return self.function(**arguments)
        except (Exception, SystemExit) as error:
            raise RunFailed(describe_exception(error)) from None


def _rows_first(value: Any, rows: int) -> Array:
    """A vectorised result as ``(rows, ...)``. The items of a tuple are channels."""
    if isinstance(value, tuple):
        channels = [_rows_first(channel, rows) for channel in value]
        return (
            as_numbers(channels, allow_complex=True).swapaxes(0, 1)
            if channels
            else np.empty((rows, 0))
        )
    array = as_numbers(value, allow_complex=True)
    if array.shape[:1] == (rows,):
        return array
    if rows == 1 and array.shape[-1:] != (1,):
        return array[None]  # The function squeezed the one row away.
    raise RunFailed(
        f"the vectorized model returned the shape {array.shape} for n = {rows}, not (n, ...). "
        "Join outputs with numpy.stack(..., axis=1), or return a tuple or dictionary of them"
    )


def _conform_all(value: Any, outputs: Outputs, rows: int) -> Array:
    if not is_plain(value, outputs):
        if (named := by_name(value)) is None:
            return np.array([conform(one, outputs) for one in _rows_first(value, rows)])
        key = time_key(named, outputs.channels)
        shared = {key: named[key]} if key and np.ndim(named[key]) == 1 else {}
        items = {name: _rows_first(named[name], rows) for name in named.keys() - shared.keys()}
        each = (shared | {name: one[row] for name, one in items.items()} for row in range(rows))
        return np.array([conform(one, outputs) for one in each])
    array = _rows_first(in_order(value, outputs), rows)
    conform(array[0], outputs)
    return as_numbers(array).reshape(rows, *outputs.shape)
