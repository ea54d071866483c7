"""Counting simulator runs and failures, wherever in a task they happen."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from stochupd.core.wording import values_text


class Failure(NamedTuple):
    parameters: dict[str, float]
    reason: str

    def __str__(self) -> str:
        return f"{values_text(self.parameters, self.parameters.values())}: {self.reason}"


@dataclass
class Tally:
    runs: int = 0
    failures: list[Failure] = field(default_factory=list)

    def add(self, other: "Tally") -> None:
        self.runs += other.runs
        self.failures += other.failures

    def to_json(self) -> list[Any]:
        return [self.runs, self.failures]

    @classmethod
    def from_json(cls, saved: list[Any]) -> Self:
        return cls(saved[0], [Failure(*failure) for failure in saved[1]])


_open_tally: ContextVar[Tally | None] = ContextVar("tally", default=None)


@contextmanager
def counting() -> Iterator[Tally]:
    """Collect the runs made inside the block. An outer tally does not see them."""
    tally = Tally()
    token = _open_tally.set(tally)
    try:
        yield tally
    finally:
        _open_tally.reset(token)


def count(runs: Tally) -> None:
    """Add to the innermost open tally, if there is one."""
    if (tally := _open_tally.get()) is not None:
        tally.add(runs)
