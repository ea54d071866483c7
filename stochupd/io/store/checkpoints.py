"""Named sets of arrays that survive a crash. They hold arrays and JSON, never pickles."""

import json
import zipfile
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from stochupd.core.arrays import Arrays
from stochupd.io.atomic import replacing

_NOTE = "__note__"


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def save(self, name: str, arrays: Arrays, note: Any) -> None:
        """Keep ``arrays``, and ``note`` as JSON."""
        self.folder.mkdir(parents=True, exist_ok=True)
        contents: dict[str, Any] = {_NOTE: np.frombuffer(json.dumps(note).encode(), np.uint8)}
        contents |= arrays
        with replacing(self._file(name)) as file:
            np.savez(file, **contents)

    def load(self, name: str) -> tuple[Arrays, Any] | None:
        """What was saved, or None. A damaged file counts as none, so its work is done again."""
        try:
            with np.load(self._file(name), allow_pickle=False) as saved:
                arrays = dict(saved)
        except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile):
            return None
        return arrays, json.loads(arrays.pop(_NOTE).tobytes())

    def _file(self, name: str) -> Path:
        return self.folder / f"{quote(name, safe='')}.npz"
