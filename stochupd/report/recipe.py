"""A store's resolved campaign, written as a campaign file again."""

import json
import re
from collections.abc import Mapping
from typing import Any

_LINE = 100
_FROM_PYTHON = re.compile(r'"<(function|array) ')


def campaign_file(campaign: Mapping[str, Any]) -> str:
    """TOML with every default spelt out. ``[cluster]`` is left out: it changes no number."""
    tables = {key: value for key, value in campaign.items() if key != "cluster" and value != {}}
    return "\n".join(_lines(tables, ())) + "\n"


def needs_python(campaign: Mapping[str, Any]) -> bool:
    """Whether the campaign held a function or a large array, of which a store has only a hash."""
    return bool(_FROM_PYTHON.search(json.dumps(campaign)))


def _lines(table: Mapping[str, Any], path: tuple[str, ...]) -> list[str]:
    """A table's own keys, and then its tables: the top ones, and those too long for a line."""
    inner = {key: value for key, value in table.items() if isinstance(value, Mapping)}
    # All or none, because the order of parameters matters.
    if path and max(map(len, _assignments(inner)), default=0) <= _LINE:
        inner = {}
    lines = _assignments({key: value for key, value in table.items() if key not in inner})
    for key, value in inner.items():
        place = (*path, _key(key))
        lines += ["", f"[{'.'.join(place)}]", *_lines(value, place)]
    return lines


def _assignments(table: Mapping[str, Any]) -> list[str]:
    return [f"{_key(key)} = {_value(value)}" for key, value in table.items()]


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_assignments(value))} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    # JSON's strings, numbers and booleans are TOML's too. Its null stands for a missing value.
    return "nan" if value is None else json.dumps(value, ensure_ascii=False)
