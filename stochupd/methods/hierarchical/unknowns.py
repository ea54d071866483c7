"""What is estimated in each segment: the model's parameters θ, then the initial state ψ."""

from dataclasses import dataclass

import numpy as np

from stochupd.core.arrays import Array, Mask

# A positive range that spans more than this factor is searched evenly in the logarithm.
_WIDE = 10.0
# Where such a range starts at zero, the search starts at this share of its upper end.
_LOWEST_SHARE = 1e-3


def middle(lower: float, upper: float) -> float:
    """The middle of a range: in the logarithm, if it is positive and wide."""
    return float(np.sqrt(lower * upper)) if upper > _WIDE * lower > 0 else (lower + upper) / 2


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Names, ranges and starting values. A linear model's initial state has no bounds."""

    parameters: tuple[str, ...]
    states: tuple[str, ...]
    lower: Array
    upper: Array
    start: Array

    @property
    def names(self) -> tuple[str, ...]:
        return self.parameters + self.states

    @property
    def ranges(self) -> tuple[Array, Array]:
        """The bounds of the parameters alone."""
        return self.lower[: len(self.parameters)], self.upper[: len(self.parameters)]

    def holds(self, rows: Array) -> Mask:
        """Which rows of parameters ``(n, d)`` lie within the ranges."""
        lower, upper = self.ranges
        return np.asarray(((rows >= lower) & (rows <= upper)).all(axis=1))

    def scales(self, point: Array) -> Array:
        """A typical size of each unknown near ``point``, for the steps of finite differences."""
        width = self.upper - self.lower
        floor = np.where(self.lower > 0, 0.0, np.where(self.lower < 0, 0.05, 0.01) * width)
        return np.where(np.isfinite(width), np.clip(np.abs(point), floor, width), 1.0)

    def spread(self, unit: Array) -> Array:
        """Rows of parameters that fill the ranges as the points ``unit`` fill the unit cube."""
        lower, upper = self.ranges
        rows = lower + unit * (upper - lower)
        for column in np.flatnonzero((lower >= 0) & (upper > _WIDE * lower)):
            lowest = lower[column] or _LOWEST_SHARE * upper[column]
            rows[:, column] = lowest * (upper[column] / lowest) ** unit[:, column]
        return rows

    def describe(self, point: Array) -> str:
        pairs = zip(self.parameters, point, strict=False)
        return ", ".join(f"{name} = {value:.5g}" for name, value in pairs)
