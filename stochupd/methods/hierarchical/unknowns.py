"""What is estimated in each segment: the model's parameters θ, then the initial state ψ."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array
from stochupd.distributions.priors import Prior

# A positive range that spans more than this factor is searched evenly in the logarithm.
_WIDE = 10.0
# Where such a range starts at zero, the search starts at this share of its upper end.
_LOWEST_SHARE = 1e-3


def middle(lower: float, upper: float) -> float:
    """The middle of a range: in the logarithm, if it is positive and wide."""
    return float(np.sqrt(lower * upper)) if upper > _WIDE * lower > 0 else (lower + upper) / 2


@dataclass(frozen=True, eq=False)
class Unknowns:
    #: Of the parameters: uniform over their ranges.
    prior: Prior
    states: tuple[str, ...]
    #: The bounds ``(2, unknown)`` and the starting values of all. A linear model's state has none.
    box: Array
    start: Array

    @property
    def names(self) -> tuple[str, ...]:
        return self.prior.names + self.states

    @property
    def search_density(self) -> Prior:
        """What a search draws its starting parameters from."""
        marginals = dict(zip(self.prior.names, self.prior.marginals, strict=True))
        for name, (lower, upper) in zip(self.prior.names, self.prior.box.T, strict=True):
            if upper > _WIDE * lower >= 0:
                marginals[name] = stats.loguniform(lower or _LOWEST_SHARE * upper, upper)
        return Prior(marginals)

    def scales(self, point: Array) -> Array:
        """A typical size of each unknown near ``point``, for the steps of finite differences."""
        lower, width = self.box[0], self.box[1] - self.box[0]
        floor = np.where(lower > 0, 0.0, np.where(lower < 0, 0.05, 0.01) * width)
        return np.where(np.isfinite(width), np.clip(np.abs(point), floor, width), 1.0)
