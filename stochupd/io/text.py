"""Bytes to text, whichever program saved them."""

from pathlib import Path

from stochupd.core.errors import InputError


def read_text(path: Path) -> str:
    """The file's text, with ``\\n`` as its only line end."""
    try:
        return path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
