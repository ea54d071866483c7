"""Input files and arguments with ``@{name}`` or ``@{name:format}`` in them.

No Tcl, Python, APDL or Abaqus input has a use for ``@{``, so nothing in a deck needs escaping.
"""

import re
from collections.abc import Mapping

from stochupd.core.errors import InputError

_PLACEHOLDER = re.compile(r"@\{ *([^\W\d]\w*) *(?::([^{}\n]*))?\}")
_FORMAT = re.compile(r"[<>]?[-+ ]?#?\d{0,2}(\.\d{1,2})?[eEfFgG]?")
# Whatever the file's code page, its other bytes come back as they were.
_CODEC = ("utf-8", "surrogateescape")


class Template:
    def __init__(self, text: str, place: str) -> None:
        self._text = text
        self.names = {match[1] for match in _PLACEHOLDER.finditer(text)}
        for match in _PLACEHOLDER.finditer(text):
            if not _FORMAT.fullmatch(match[2] or ""):
                line = text.count("\n", 0, match.start()) + 1
                raise InputError(
                    f"{place}, line {line}: {match[0]} has no valid format. Write, for example, "
                    f"@{{{match[1]}:12.5e}}, or @{{{match[1]}:.0f}} for a whole number."
                )

    @classmethod
    def from_bytes(cls, content: bytes, place: str) -> "Template":
        return cls(content.decode(*_CODEC), place)

    def text(self, values: Mapping[str, float | str]) -> str:
        """Without a format, a number has the shortest digits that read back to the same value."""

        def filled(match: re.Match[str]) -> str:
            value = values[match[1]]
            return value if isinstance(value, str) else format(value, match[2] or "")

        return _PLACEHOLDER.sub(filled, self._text)

    def content(self, values: Mapping[str, float | str]) -> bytes:
        return self.text(values).encode(*_CODEC)
