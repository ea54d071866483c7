"""Chebyshev series for smooth functions of a normal score's size, |z|.

They stand in for SciPy's special functions on the hot paths. A series has no branches, so the
compiler evaluates it for several values at once.
"""

import numpy as np
from numpy.polynomial import chebyshev

from stochupd.core.arrays import Array
from stochupd.core.compiled import kernel

#: The largest size that a series holds for.
LARGEST_SIZE = 35.0
_TERMS = 32
# Sizes are mapped onto (−1, 1) by a Möbius map with its pole at −_POLE, which gives the small
# ones most of the resolution.
_POLE = 4.0
_STRETCH = 2 * (LARGEST_SIZE + _POLE) / LARGEST_SIZE


def sample_sizes() -> Array:
    """Sizes at which to evaluate a function for `fit_series`."""
    shares = (chebyshev.chebpts1(4 * _TERMS) + 1) / _STRETCH
    return _POLE * shares / (1 - shares)


def fit_series(sizes: Array, values: Array) -> Array:
    """The coefficients that fit ``values`` at ``sizes``, by least squares."""
    return chebyshev.chebfit(_STRETCH * sizes / (sizes + _POLE) - 1, values, _TERMS - 1)


def evaluate_series(series: Array, values: Array) -> Array:
    """``(n, m)``: each of n series at the sizes of ``(n, m)`` or ``(1, m)`` values."""
    found = np.empty((len(series), values.shape[1]))
    np.abs(values, out=found)
    _clenshaw(series, found)
    return found


@kernel(fastmath={"contract"})
def _clenshaw(series: Array, sizes: Array) -> None:
    for i in range(len(sizes)):
        row, coefficients = sizes[i], series[i]
        for j in range(row.size):
            x = _STRETCH * row[j] / (row[j] + _POLE) - 1
            last = before = 0.0
            for k in range(_TERMS - 1):
                last, before = 2 * x * last + (coefficients[_TERMS - 1 - k] - before), last
            row[j] = x * last + (coefficients[0] - before)
