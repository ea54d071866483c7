"""An excitation sampled at equal steps."""

from dataclasses import dataclass

import numpy as np

from stochupd.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Record:
    """``values`` ``(time,)`` from time zero, every ``dt`` seconds.

    Ground accelerations are in m/s². Several forces at once have the shape ``(time, input)``.
    """

    values: Array
    dt: float
    description: str = ""

    @property
    def duration(self) -> float:
        return (len(self.values) - 1) * self.dt

    @property
    def peak(self) -> float:
        return float(np.abs(self.values).max())
