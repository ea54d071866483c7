"""From a campaign's tables and ``--set`` options to validated tables, or to one clear message."""

import re
import tomllib
from collections.abc import Iterable, Sequence
from copy import deepcopy
from itertools import pairwise, product
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from stochupd.campaign.ranges import names_in, with_ranges_expanded
from stochupd.core.errors import InputError
from stochupd.core.table import Table, explain

SomeTable = TypeVar("SomeTable", bound=Table)

_SINGLE_DOT = re.compile(r"(?<!\.)\.(?!\.)")


def apply_overrides(tables: dict[str, Any], overrides: Iterable[str]) -> None:
    """Apply each ``key.path=value``. The value is TOML, or else plain text.

    A number in the path picks an entry of a list, counting from 0. Ranges of parameters are
    written out first, so a path may name a range or any parameter within one.
    """
    for override in overrides:
        path, equals, text = override.partition("=")
        if not equals or not path.strip():
            raise InputError(f"--set {override}: write key.path=value, as in --set seed=2.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text.strip()
        tables.update(with_ranges_expanded(tables))
        keys = [key.strip("\"'") for key in _SINGLE_DOT.split(path.strip())]
        choices = [
            names_in(key, f"--set {path}") if before == "parameters" else [key]
            for before, key in pairwise(["", *keys])
        ]
        if sum(len(names) > 1 for names in choices) > 1:
            raise InputError(f"--set {path}: give one range at most.")
        for chosen in product(*choices):
            _set(tables, chosen, deepcopy(value), path)


def _set(holder: Any, keys: Sequence[str], value: Any, path: str) -> None:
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
    try:
        tables = with_ranges_expanded(tables)
        if "method" in schema.model_fields:
            _require_prior_keys_in_place(schema, tables)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    # A model that takes its inputs by position needs the order in which they were written.
    parameters = tables.get("parameters") if isinstance(tables, dict) else None
    order = list(parameters) if isinstance(parameters, dict) else []
    try:
        return schema.model_validate(tables, context={"folder": folder, "parameters": order})
    except ValidationError as error:
        raise InputError(f"{source}: {explain(error)}") from None


def _require_prior_keys_in_place(schema: type[Table], tables: dict[str, Any]) -> None:
    for key in ("constraints", "dependence"):
        if key in tables and key not in schema.model_fields:
            raise InputError(
                f'{key}: method "{tables.get("method")}" infers how the parameters vary, so it '
                f'cannot impose {key} on them. Methods "parameters" and "manifold" can. Here, '
                "remove the key, or make a difference or a ratio the parameter."
            )
    for name, table in tables.items():
        if isinstance(table, dict) and isinstance(table.get("constraints"), list):
            raise InputError(
                f"{name}.constraints: a list of constraints belongs at the top of the file, before "
                "the first table."
            )
