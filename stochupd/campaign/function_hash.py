"""A hash of a function given from Python, so that a changed model is noticed on resume."""

import dis
import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Number
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from stochupd.models.adapters.python.source import is_library

_MUTATORS = frozenset({"add", "append", "extend", "pop", "setdefault", "update"})


def hash_function(function: Callable[..., Any]) -> str:
    """Covers its code, and the numbers, arrays and user's functions that it refers to."""
    digest = hashlib.sha256()
    waiting: list[Any] = [function]
    seen: dict[int, Any] = {}
    while waiting:
        value = waiting.pop()
        if isinstance(value, np.ndarray) and value.dtype != object:
            digest.update(repr(value.shape).encode() + value.tobytes())
        elif value is None or isinstance(value, Number | str | bytes):
            digest.update(f"{value!r},".encode(errors="replace"))
        elif isinstance(value, tuple):
            waiting += value
        elif id(value) not in seen:
            seen[id(value)] = value
            waiting += _parts(value)
    return digest.hexdigest()


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list):
        return value
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        if is_library(value.__code__.co_filename):
            return [value.__qualname__, getattr(value, "__wrapped__", None)]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, _read_by(value)]
    # Compiled and cached functions wrap the user's own.
    if (wrapped := inspect.getattr_static(value, "__wrapped__", None)) is not None:
        return [wrapped]
    kind = value if isinstance(value, type) else type(value)
    methods = [
        method
        for method in vars(kind).values()
        if isinstance(method, FunctionType) and not is_library(method.__code__.co_filename)
    ]
    if value is kind or not methods:
        return [kind.__qualname__, *methods]
    changed = {
        name for one in methods if one.__name__ != "__init__" for name in _changed_by(one.__code__)
    }
    state = getattr(value, "__dict__", {})
    return [*methods, {name: item for name, item in state.items() if name not in changed}]


def _read_by(function: FunctionType) -> dict[str, Any]:
    """Its globals and enclosed variables, except those that it changes, such as counters."""
    code = function.__code__
    names = {one.argval for one in _instructions(code) if one.opname == "LOAD_GLOBAL"}
    found = {name: function.__globals__.get(name) for name in names}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The cell is still empty.
            found[name] = cell.cell_contents
    return {name: found[name] for name in sorted(found.keys() - set(_changed_by(code)))}


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _changed_by(code: CodeType) -> Iterator[str]:
    """The names in ``name = …``, ``name.append(…)``, ``name[key] = …`` and ``name[key] += …``."""
    steps = list(_instructions(code))
    for one, second, third in zip(steps, steps[1:], steps[2:], strict=False):
        if one.opname in {"STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR"}:
            yield one.argval
        elif one.opname in {"LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR"}:
            is_called_on = second.opname in {"LOAD_ATTR", "LOAD_METHOD"}
            if third.opname in {"STORE_SUBSCR", "COPY"} or (
                is_called_on and second.argval in _MUTATORS
            ):
                yield one.argval
