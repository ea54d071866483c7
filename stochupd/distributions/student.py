"""Student's t quantiles and probabilities, fast enough for a new ν with every particle.

With w² = ν ln(1 + t²/ν), the ratio of w to the normal score z of the same probability is smooth
and near 1 for all t and ν. So it is tabulated once from SciPy's distribution function, as a
Chebyshev series in its size and in ln ν.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from stochupd.core.arrays import Array
from stochupd.distributions.series import REACH, evaluate_series, fit_series, sample_sizes

#: The tables hold for ν from 2 to 256, which leaves room for conditional distributions.
_LOG_LOWEST, _LOG_RANGE = np.log(2), np.log(128)
_TERMS = 24


def student_from_normal(scores: Array, freedom: Array) -> tuple[Array, Array]:
    """The t with the same probability as ``(n, m)`` normal scores, and ln(1 + t²/ν).

    ``freedom`` is ``(n, 1)``.
    """
    log_kernel = np.square(scores * _ratio(scores, freedom, _tables()[0])) / freedom
    return np.copysign(np.sqrt(freedom * np.expm1(log_kernel)), scores), log_kernel


def normal_from_student(values: Array, freedom: Array) -> Array:
    """The inverse of `student_from_normal`."""
    sizes = np.minimum(np.sqrt(freedom * np.log1p(values**2 / freedom)), REACH)
    return np.copysign(sizes * _ratio(sizes, freedom, _tables()[1]), values)


def _ratio(values: Array, freedom: Array, table: Array) -> Array:
    angle = np.arccos(np.clip(2 * (np.log(freedom) - _LOG_LOWEST) / _LOG_RANGE - 1, -1, 1))
    # Not a matrix product, whose rounding depends on the number of rows.
    series = (np.cos(angle * np.arange(_TERMS))[:, :, None] * table).sum(axis=1)
    return evaluate_series(np.ascontiguousarray(series), values)


@cache
def _tables() -> tuple[Array, Array]:
    """The coefficients of w/z as a function of z, and of z/w as a function of w."""
    nodes, w = chebyshev.chebpts1(_TERMS), sample_sizes()
    forward, backward = [], []
    for freedom in np.exp(_LOG_LOWEST + _LOG_RANGE * (nodes + 1) / 2):
        z = -special.ndtri(special.stdtr(freedom, -np.sqrt(freedom * np.expm1(w**2 / freedom))))
        forward.append(fit_series(z, w / z))
        backward.append(fit_series(w, z / w))
    return (
        chebyshev.chebfit(nodes, forward, _TERMS - 1),
        chebyshev.chebfit(nodes, backward, _TERMS - 1),
    )
