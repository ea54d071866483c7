"""File formats of recorded signals: a module for each, recognised by the file's content.

A module registers a reader with ``@FORMATS.register(name)``. The reader takes a ``RecordFile`` and
returns its components, or an empty list if the file has another format. Readers are tried in the
alphabetical order of their names, so each must accept only its own files.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.core.registry import Registry
from stochupd.io.text import read_bytes, read_lines

_HEAD_BYTES = 4096


@dataclass(frozen=True)
class Component:
    """One direction or channel of a record, in the file's units."""

    format: str
    name: str
    #: Reads the values ``(time,)``.
    load: Callable[[], Array]
    #: The time step in s.
    dt: float
    units: str
    #: Acceleration, velocity or displacement, if the header states which.
    quantity: str = ""
    #: The channel's number at its station.
    channel: int | None = None


class RecordFile:
    """A file of text or binary content. ``head`` is its first 4096 bytes."""

    #: Why the file is not readable as text. It is set when ``lines`` is first used.
    text_error: InputError | None = None

    def __init__(self, path: Path) -> None:
        self.path = path
        self.head = read_bytes(path, _HEAD_BYTES)

    @cached_property
    def lines(self) -> list[str]:
        """The decoded lines. A binary file has none, so that text formats pass over it."""
        try:
            return read_lines(self.path)
        except InputError as error:
            self.text_error = error
            return []


FORMATS: Registry[Callable[[RecordFile], list[Component]]] = Registry(__name__)


def read_components(file: RecordFile) -> list[Component]:
    """The components of a file in a registered format. The list is empty for any other file."""
    for read in FORMATS.entries.values():
        if components := read(file):
            return components
    return []
