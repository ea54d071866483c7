"""From a campaign file and ``--set`` options to validated tables, or to one clear message."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_CAMPAIGN_BYTES
from stochupd.core.table import Table
from stochupd.io.text import encoding_of, read_bytes, read_text

SomeTable = TypeVar("SomeTable", bound=Table)

#: Code pages that a few words cannot tell apart.
_LOOK_ALIKE = {"gbk", "cp949", "cp950"}
_QUOTED_OR_COMMENT = re.compile(r"""'[^']*'|"((?:[^"\\]|\\.)*)"|#.*""")


def read_toml(path: Path) -> dict[str, Any]:
    """A campaign file in any encoding and with any line ends, as editors on Windows save it."""
    text = read_text(path, limit=MAX_CAMPAIGN_BYTES)
    try:
        try:
            tables = tomllib.loads(text)
        except tomllib.TOMLDecodeError:  # No-break spaces come with text copied from the web.
            tables = tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_advice(text, error)}") from None
    # "data\test.csv" is valid TOML, but with a tab in it.
    for number, line in enumerate(text.split("\n"), 1):
        if "\\" in line and (found := _windows_path(line)):
            raise InputError(f"{path}, line {number}: {_backslash_advice(found)}")
    # Comments may be misread, but names and paths may not.
    if not (values := str(tables)).isascii() and (
        "\N{REPLACEMENT CHARACTER}" in values or encoding_of(read_bytes(path)) in _LOOK_ALIKE
    ):
        raise InputError(
            f"{path} is not UTF-8, and its letters can be read in several ways. Save it as UTF-8 "
            "(in Notepad: Save As, Encoding)."
        )
    return tables


def _windows_path(line: str) -> str | None:
    """The first text in double quotes that is a path with single backslashes."""
    for match in _QUOTED_OR_COMMENT.finditer(line[:2000]):
        text = match[1] or ""
        single = re.search(r"\\(?!u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|\")", text.replace("\\\\", ""))
        is_path = re.search(r"\b(file|files|table) *=[ \[]*$", line[: match.start()])
        if single and (is_path or re.search(r"^[A-Za-z]:\\|\\[\w .-]+\.[A-Za-z]\w*(:\w+)?$", text)):
            return text
    return None


def _backslash_advice(text: str) -> str:
    with_slashes = text.replace("\\", "/")
    return (
        "a backslash between double quotes starts an escape, such as \\t for a tab. "
        f"Write \"{with_slashes}\", or use single quotes: '{text}'."
    )


def _advice(text: str, error: Exception) -> str:
    """What to do about the usual slips, going by the line that the parser stopped at."""
    lines = text.rstrip().split("\n")
    at = re.search(r"at line (\d+)", str(error))
    line = lines[min(int(at[1]), len(lines)) - 1 if at else -1].strip()[:200]
    if quote := re.search("[“”„‘’‚«»＂]", line):
        return f' The line has a typographic quote, {quote[0]}. Replace it with a straight one, ".'
    if path := re.search(r'"([^"]*\\[^"]*)"', line):
        return f" In TOML, {_backslash_advice(path[1])}"
    if line.startswith("```"):
        return " Delete the lines with ```, which came along when the text was copied."
    if re.search(r"= *\d+,\d+$", line):
        return " Numbers need a decimal point, not a comma."
    return f" The line is: {line}"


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
        raise InputError(f"{source}: {_explain(error)}") from None


def _explain(error: ValidationError) -> str:
    problems = error.errors()
    # Of the complaints of a union's members, one in our own words says the most.
    first = problems[0]
    siblings = [one for one in problems if one["loc"][:2] == first["loc"][:2]]
    problem = next((one for one in siblings if one["type"] == "value_error"), first)
    # Pydantic also puts the members of unions in the path; those are not keys of the file.
    keys = [
        str(key)
        for key in problem["loc"]
        if key not in {"float", "int", "str", "bool"} and "[" not in str(key)
        if not str(key).startswith("constrained-")
    ]
    place = f"{'.'.join(keys)}: " if keys else ""
    if problem["type"] == "value_error":
        return place + problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "missing":
        return f"{place}this is required, but missing."
    expectation = problem["msg"].replace("Input should", "should", 1)
    if problem["type"] in {"model_type", "dict_type"}:
        expectation = "should be a table, such as { key = value }"
    return f"{place}{expectation}; found {repr(problem['input'])[:80]}."
