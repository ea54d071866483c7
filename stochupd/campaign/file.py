"""From a campaign's tables and ``--set`` options to validated tables, or to one clear message."""

import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from stochupd.core.errors import InputError
from stochupd.core.table import Table, explain

SomeTable = TypeVar("SomeTable", bound=Table)


def apply_overrides(tables: dict[str, Any], overrides: Iterable[str]) -> None:
    """Apply each ``key.path=value``. The value is TOML, or else plain text.

    A number in the path picks an entry of a list, counting from 0.
    """
    for override in overrides:
        path, equals, text = override.partition("=")
        if not equals or not path.strip():
            raise InputError(f"--set {override}: write key.path=value, as in --set seed=2.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text.strip()
        keys = path.strip().split(".")
        holder: Any = tables
        for depth, key in enumerate(keys):
            place: str | int = key
            if isinstance(holder, list) and key.isdecimal() and int(key) < len(holder):
                place = int(key)
            elif not isinstance(holder, dict):
                advice = " Entries of a list count from 0." if isinstance(holder, list) else ""
                raise InputError(f"--set {path}: {'.'.join(keys[:depth])} has no '{key}'.{advice}")
            if depth == len(keys) - 1:
                holder[place] = value
            else:
                holder = holder[place] if isinstance(place, int) else holder.setdefault(place, {})


def validate(schema: type[SomeTable], tables: Any, folder: Path, source: str) -> SomeTable:
    """``tables`` as a ``schema``, with paths starting from ``folder``."""
    # A model that takes its inputs by position needs the order in which they were written.
    parameters = tables.get("parameters") if isinstance(tables, dict) else None
    order = list(parameters) if isinstance(parameters, dict) else []
    try:
        return schema.model_validate(tables, context={"folder": folder, "parameters": order})
    except ValidationError as error:
        raise InputError(f"{source}: {explain(error)}") from None
