"""Numbered ranges of parameters: ``"x1..x18"`` stands for x1, x2, …, x18."""

import re
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_PARAMETERS

_RANGE = re.compile(r"([^.]*[^.0-9])([0-9]{1,9})\.\.\1([0-9]{1,9})")
#: The tables and lists that may hold ranges. A star is any entry.
_PLACES = (
    "parameters",
    "dependence.*.between",
    "candidates.*.parameters",
    "candidates.*.dependence.*.between",
    "observations.synthetic.parameters",
    "observations.synthetic.dependence.*.between",
)


def names_in(key: Any, place: str) -> list[Any]:
    """The names of the range ``key``, in order. Any other key stands for itself."""
    if not isinstance(key, str) or ".." not in key:
        return [key]
    if found := _RANGE.fullmatch(key):
        stem, first, last = found.groups()
        numbers = range(int(first), int(last) + 1)
        if len(numbers) > MAX_PARAMETERS:
            raise InputError(
                f"{place}: '{key}' names {len(numbers):,} parameters, and the limit is "
                f"{MAX_PARAMETERS}."
            )
        names = [f"{stem}{number:0{len(first)}}" for number in numbers]
        if names and names[-1] == stem + last:
            return names
    raise InputError(
        f"{place}: '{key[:60]}' is not a range. Write one name with a lower and a higher number, "
        'as in "x1..x18" or "x01..x18".'
    )


def with_ranges_expanded(tables: Any) -> Any:
    """A campaign's ``tables`` with each range written out. The given ones stay as they are."""
    for place in _PLACES:
        tables = _expanded_at(tables, place.split("."), ())
    return tables


def _expanded_at(node: Any, path: Sequence[str], passed: tuple[Any, ...]) -> Any:
    if not isinstance(node, dict | list | tuple):
        return node
    if not path:
        return _expanded(node, ".".join(map(str, passed)))
    entries = {
        key: _expanded_at(item, path[1:], (*passed, key)) if path[0] in ("*", key) else item
        for key, item in (node.items() if isinstance(node, dict) else enumerate(node))
    }
    return entries if isinstance(node, dict) else list(entries.values())


def _expanded(entries: Any, place: str) -> Any:
    if not all(isinstance(key, str) for key in entries) or ".." not in " ".join(entries):
        return entries
    keys: dict[str, str] = {}
    for key in entries:
        for name in names_in(key, place):
            if name in keys:
                raise InputError(f"{place}: both '{keys[name]}' and '{key}' name {name}.")
            keys[name] = key
        if len(keys) > MAX_PARAMETERS:
            raise InputError(
                f"{place}: there are more than {MAX_PARAMETERS} parameters, the limit."
            )
    if isinstance(entries, dict):
        return {name: deepcopy(entries[key]) for name, key in keys.items()}
    return list(keys)
