"""Finished slow tasks of a step that is itself not finished yet."""

import shutil
import time
from itertools import count
from pathlib import Path

import numpy as np

from stochupd.core.arrays import Arrays
from stochupd.execution.executor import Done
from stochupd.io.store.checkpoints import Checkpoints
from stochupd.models.tally import Tally

#: Quicker items are cheaper to repeat than to save.
_WORTH_SAVING_SECONDS = 0.05
_SAVE_EVERY_SECONDS = 5.0
_BARE = ""


class Journal:
    """Results by ``(fan-out, item)``. A resumed step asks for the same items in the same order."""

    def __init__(self, folder: Path) -> None:
        self._pages = Checkpoints(folder)
        self._unsaved: dict[tuple[str, int], Done] = {}
        self._saved_at = time.monotonic()
        self.earlier: dict[tuple[str, int], Done] = {}
        for self._page in count():
            if (page := self._pages.load(str(self._page))) is None:
                break
            arrays, entries = page
            for fan_out, item, keys, tally in entries:
                result = {key: arrays[f"{fan_out}/{item}/{key}"] for key in keys}
                done = Done(result.get(_BARE, result), Tally.from_json(tally), 0.0)
                self.earlier[fan_out, item] = done

    def add(self, fan_out: str, item: int, done: Done, *, at_once: bool = False) -> None:
        if at_once or done.seconds >= _WORTH_SAVING_SECONDS:
            self._unsaved[fan_out, item] = done
        if at_once:
            self.save()

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved_at >= _SAVE_EVERY_SECONDS:
            self.save()

    def save(self) -> None:
        if self._unsaved:
            arrays: Arrays = {}
            entries = []
            for (fan_out, item), (result, tally, _) in self._unsaved.items():
                named = {_BARE: result} if isinstance(result, np.ndarray) else result
                arrays |= {f"{fan_out}/{item}/{key}": value for key, value in named.items()}
                entries.append([fan_out, item, list(named), tally.to_json()])
            self._pages.save(str(self._page), arrays, entries)
            self._page += 1
            self._unsaved = {}
        self._saved_at = time.monotonic()

    def discard(self) -> None:
        self._unsaved = {}
        shutil.rmtree(self._pages.folder, ignore_errors=True)
