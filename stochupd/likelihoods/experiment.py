"""What every method is given: tests, each with its own input and its measurements."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stochupd.core.arrays import Array
from stochupd.models.record import Record
from stochupd.models.simulator import Outputs, Simulator


@dataclass(frozen=True, eq=False)
class Experiment:
    """One test, or several under the same input: ``values`` ``(test, channel[, time])``."""

    name: str
    #: What was measured: the channels of ``values``, and their points in time.
    outputs: Outputs
    values: Array
    #: None leaves the model its own.
    excitation: Record | None = None
    #: When it begins in the record that it was cut from, in s.
    start: float = 0.0

    @classmethod
    def planned(
        cls, name: str, outputs: Outputs, tests: int, excitation: Record | None = None
    ) -> Self:
        """Synthetic tests that have not been made yet. Ones stand in for their values."""
        return cls(name, outputs, np.broadcast_to(1.0, (tests, *outputs.shape)), excitation)

    @property
    def points(self) -> int:
        return self.outputs.points or 1

    def applied_to(self, model: Simulator) -> Simulator:
        """``model`` under this experiment's input."""
        return model if self.excitation is None else model.excited_by(self.excitation)

    def part(self, first: int, points: int, name: str) -> Self:
        """``points`` of a history and of its excitation, from the point ``first`` on."""
        assert self.excitation is not None
        dt, stretch = self.excitation.dt, slice(first, first + points)
        excitation = Record(self.excitation.values[stretch], dt, name)
        outputs = replace(self.outputs, points=points)
        start = self.start + first * dt
        return type(self)(name, outputs, self.values[..., stretch], excitation, start)

    def cut(self, points: int) -> list[Self]:
        """Consecutive segments of ``points`` each. What remains at the end is left out."""
        return [
            self.part(index * points, points, f"{self.name} #{index + 1}")
            for index in range(self.points // points)
        ]
