"""Student's t quantiles and probabilities, fast enough for a new ν with every particle.

With w² = ν ln(1 + t²/ν), the ratio of w to the normal score z of the same probability is smooth
and near 1 for all t and ν. So it is tabulated once, as a Chebyshev series in each, from SciPy's
distribution function. SciPy's own quantile takes a hundred times as long.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from stochupd.core.arrays import Array
from stochupd.core.compiled import kernel

#: The tables hold for ν in this range, which leaves room for conditional distributions.
_FREEDOM = (2.0, 256.0)
_REACH = 35.0
_FREEDOM_TERMS, _SIZE_TERMS = 24, 32
#: Sizes up to `_REACH` are mapped to (−1, 1) by a Möbius map with its pole at minus this.
_POLE = 4.0
_STRETCH = 2 * (_REACH + _POLE) / _REACH


def student_from_normal(scores: Array, freedom: Array) -> tuple[Array, Array]:
    """The t with the same probability as ``(n, m)`` normal scores, and ln(1 + t²/ν).

    ``freedom`` is ``(n, 1)``.
    """
    log_kernel = np.square(_rescaled(scores, freedom, _tables()[0])) / freedom
    return np.copysign(np.sqrt(freedom * np.expm1(log_kernel)), scores), log_kernel


def normal_from_student(values: Array, freedom: Array) -> Array:
    """The inverse of `student_from_normal`."""
    sizes = np.minimum(np.sqrt(freedom * np.log1p(values**2 / freedom)), _REACH)
    return _rescaled(np.copysign(sizes, values), freedom, _tables()[1])


def _rescaled(values: Array, freedom: Array, table: Array) -> Array:
    lower, upper = np.log(_FREEDOM)
    angle = np.arccos(np.clip(2 * (np.log(freedom) - lower) / (upper - lower) - 1, -1, 1))
    # Not a matrix product, whose rounding depends on the number of rows.
    series = (np.cos(angle * np.arange(_FREEDOM_TERMS))[:, :, None] * table).sum(axis=1)
    found = np.array(np.broadcast_to(values, (len(freedom), values.shape[1])), order="C")
    _multiply_by_series(series, found)
    return found


@cache
def _tables() -> tuple[Array, Array]:
    """The coefficients of w/z as a function of z, and of z/w as a function of w."""
    nodes = chebyshev.chebpts1(_FREEDOM_TERMS)
    lower, upper = np.log(_FREEDOM)
    shares = (chebyshev.chebpts1(4 * _SIZE_TERMS) + 1) / _STRETCH
    w = _POLE * shares / (1 - shares)
    forward, backward = [], []
    for freedom in np.exp(lower + (upper - lower) * (nodes + 1) / 2):
        z = -special.ndtri(special.stdtr(freedom, -np.sqrt(freedom * np.expm1(w**2 / freedom))))
        forward.append(chebyshev.chebfit(_STRETCH * z / (z + _POLE) - 1, w / z, _SIZE_TERMS - 1))
        backward.append(chebyshev.chebfit(_STRETCH * shares - 1, z / w, _SIZE_TERMS - 1))
    return (
        chebyshev.chebfit(nodes, forward, _FREEDOM_TERMS - 1),
        chebyshev.chebfit(nodes, backward, _FREEDOM_TERMS - 1),
    )


@kernel(fastmath={"contract"})
def _multiply_by_series(series: Array, values: Array) -> None:
    """Multiply each value by its row's Chebyshev series at its size (Clenshaw's recurrence)."""
    for i in range(len(values)):
        for j in range(values.shape[1]):
            size = abs(values[i, j])
            x = _STRETCH * size / (size + _POLE) - 1
            last = before = 0.0
            for k in range(_SIZE_TERMS - 1, 0, -1):
                last, before = 2 * x * last + (series[i, k] - before), last
            values[i, j] *= x * last + (series[i, 0] - before)
