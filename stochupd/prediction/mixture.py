"""Quantiles of an ensemble whose members each carry a prediction error (Sedehi, Eqs. 32-35)."""

from functools import lru_cache

import numpy as np
from scipy import special

from stochupd.core.arrays import Array
from stochupd.core.compiled import kernel
from stochupd.likelihoods.errors import ErrorModel

_TABLE = 8192
# A quantile is found when its probability is right to this share of its tail.
_TOLERANCE = 1e-3
_MAX_STEPS = 100


def quantiles_with_error(
    errors: ErrorModel, channel: int, values: Array, weights: Array, levels: Array
) -> Array:
    """``(level, time)`` of the mixture that is centred on a channel's ``(time, sample)``."""
    assert errors.tails is not None
    scale = float(errors.known[channel])
    freedom = float(errors.tails.value[channel])
    alone, table = special.stdtrit(freedom, levels), _distribution_table(freedom)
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
