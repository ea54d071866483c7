"""Reading TOML in any encoding, with advice on common mistakes."""

import re
import tomllib
from pathlib import Path
from typing import Any

from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_CAMPAIGN_BYTES
from stochupd.io.text import encoding_of, read_bytes, read_text

#: Code pages that cannot be distinguished from a short text.
_LOOK_ALIKE = {"gbk", "cp949", "cp950"}
_QUOTED_OR_COMMENT = re.compile(r"""'[^']*'|"((?:[^"\\]|\\.)*)"|#.*""")


def read_toml(path: Path) -> dict[str, Any]:
    """A file in any encoding and with any line ends, as editors on Windows save it."""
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
    """Advice on a common mistake in the line at which the parser stopped."""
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
