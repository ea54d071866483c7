"""The trial runs of a campaign: counted against its budget, and made only once."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stochupd.core.errors import InputError
from stochupd.models.adapters.returned import ComplexResult, Returned, RunFailed

_BARE = ""


def _rounded(values: dict[str, float]) -> list[str]:
    """The same on any processor."""
    return [f"{value:.10g}" for value in values.values()]


@dataclass
class TrialLog:
    """A campaign asks for the same trials in the same order whenever it is built."""

    #: Each trial's parameters, its seconds, and its result or why it failed, as JSON.
    entries: list[dict[str, Any]] = field(default_factory=list)
    limit: float = np.inf
    _asked: int = 0

    @property
    def runs(self) -> int:
        return sum(entry["runs"] for entry in self.entries)

    def result(
        self, values: dict[str, float], run: Callable[[], Returned], runs: int
    ) -> tuple[Returned, float]:
        self._asked += 1
        entry = self.entries[self._asked - 1] if self._asked <= len(self.entries) else None
        if entry is None or entry["values"] != _rounded(values):
            return self._made(values, run, runs), self.entries[-1]["seconds"]
        if "failure" in entry:
            raise (ComplexResult if entry["complex"] else RunFailed)(entry["failure"])
        parts = {key: np.array(real) for key, (real, *_) in entry["result"].items()}
        for key, (_, *imaginary) in entry["result"].items():
            parts[key] = parts[key] + 1j * np.array(imaginary[0]) if imaginary else parts[key]
        return parts.get(_BARE, parts), entry["seconds"]

    def _made(self, values: dict[str, float], run: Callable[[], Returned], runs: int) -> Returned:
        if self.runs + runs > self.limit:
            raise InputError(f"simulation.max_runs was used up by {self.runs} trial runs.")
        entry: dict[str, Any] = {"values": _rounded(values), "runs": runs}
        self.entries.append(entry)
        started = time.perf_counter()
        try:
            returned = run()
            parts = returned if isinstance(returned, dict) else {_BARE: returned}
            if not all(np.isfinite(part).all() for part in parts.values()):
                raise RunFailed("the output is not finite")
        except InputError:
            self.entries.pop()
            raise
        except RunFailed as failure:
            entry |= {"failure": str(failure), "complex": isinstance(failure, ComplexResult)}
            raise
        finally:
            entry["seconds"] = time.perf_counter() - started
        entry["result"] = {
            key: [part.real.tolist(), *[part.imag.tolist()] * np.iscomplexobj(part)]
            for key, part in parts.items()
        }
        return returned


_open_log: ContextVar[TrialLog | None] = ContextVar("trials", default=None)


@contextmanager
def recording(log: TrialLog | None) -> Iterator[None]:
    token = _open_log.set(log)
    try:
        yield
    finally:
        _open_log.reset(token)


def trial_runs() -> int:
    """Those of the campaign that is being built, if they count."""
    log = _open_log.get()
    return 0 if log is None else log.runs


def is_budgeted() -> bool:
    """Whether a campaign is being built whose every run counts."""
    return _open_log.get() is not None


def trial(
    values: dict[str, float], run: Callable[[], Returned], runs: int = 1
) -> tuple[Returned, float]:
    """The result of ``run``, which takes so many ``runs`` of the model, and its seconds."""
    if (log := _open_log.get()) is not None:
        return log.result(values, run, runs)
    started = time.perf_counter()
    return run(), time.perf_counter() - started
