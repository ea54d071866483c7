"""The error of a prediction, and quantiles of an ensemble with it (Sedehi, Eqs. 32-35)."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import special

from stochupd.core.arrays import Array
from stochupd.core.compiled import kernel

# Beyond this shape the Student-t distribution is Gaussian for every purpose.
_LARGEST_ALPHA = 500.0
_TABLE = 8192
# A quantile is found when its probability is right to this share of its tail.
_TOLERANCE = 1e-3
_MAX_STEPS = 100


@dataclass(frozen=True, eq=False)
class PredictionError:
    """Each channel's error is Gaussian, with an inverse-gamma variance; ``(channel,)`` each.

    That makes it Student-t, with 2α degrees of freedom and the scale √(β/α). β = 0 is no error.
    """

    alpha: Array
    beta: Array

    @classmethod
    def matching(cls, variances: Array) -> Self:
        """With the mean and scatter of the error ``variances`` ``(segment, channel)``."""
        mean = variances.mean(axis=0)
        scatter = np.var(variances / mean, axis=0, ddof=1)
        alpha = 2 + 1 / np.maximum(scatter, 1 / _LARGEST_ALPHA)
        return cls(alpha, mean * (alpha - 1))

    @property
    def variance(self) -> Array:
        return self.beta / (self.alpha - 1)

    def quantiles(self, channel: int, values: Array, weights: Array, levels: Array) -> Array:
        """``(level, time)`` of Eq. 35's mixture, centred on a channel's ``(time, sample)``."""
        alpha = float(self.alpha[channel])
        scale = float(np.sqrt(self.beta[channel] / alpha))
        alone = special.stdtrit(2 * alpha, levels)
        table = _distribution_table(2 * alpha)
        return _mixture_quantiles(values / scale, weights, levels, alone, table) * scale


@lru_cache(maxsize=64)
def _distribution_table(freedom: float) -> Array:
    """Student's distribution function, evenly in u = t / (1 + |t|), with one entry to spare."""
    u = np.linspace(-1, 1, _TABLE + 1)[1:-1]
    return np.r_[0.0, special.stdtr(freedom, u / (1 - np.abs(u))), 1.0, 1.0]


@kernel(fastmath={"reassoc", "contract"})
def _mixture(at: float, centres: Array, weights: Array, table: Array) -> tuple[float, float]:
    """The mixture's distribution function and density. The table is 50 times SciPy's speed."""
    probability = density = 0.0
    for sample in range(len(centres)):
        t = at - centres[sample]
        shrink = 1 / (1 + abs(t))
        place = (t * shrink + 1) * (_TABLE / 2)
        cell = np.uint32(place)
        rise = table[cell + 1] - table[cell]
        probability += weights[sample] * (table[cell] + (place - cell) * rise)
        density += weights[sample] * rise * shrink * shrink
    return probability, density * (_TABLE / 2)


@kernel()
def _mixture_quantiles(
    values: Array, weights: Array, levels: Array, alone: Array, table: Array
) -> Array:
    """Newton's method, kept inside a bracket. ``alone`` are the quantiles of one component."""
    found = np.empty((len(levels), len(values)))
    for time in range(len(values)):
        centres = values[time]
        least, most = centres.min(), centres.max()
        mean = np.sum(weights * centres)
        spread = np.sqrt(1 + np.sum(weights * (centres - mean) ** 2))
        for index in range(len(levels)):
            level = levels[index]
            below, above = least + alone[index], most + alone[index]
            at = min(max(mean + spread * alone[index], below), above)
            for _ in range(_MAX_STEPS):
                probability, density = _mixture(at, centres, weights, table)
                if abs(probability - level) <= _TOLERANCE * min(level, 1 - level):
                    break
                if probability < level:
                    below = at
                else:
                    above = at
                at -= (probability - level) / density
                if not below < at < above:
                    at = (below + above) / 2
                    if not below < at < above:
                        break
            found[index, time] = at
    return found
