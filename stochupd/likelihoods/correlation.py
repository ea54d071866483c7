"""Errors that are correlated along a history, by a Kalman filter of linear cost.

The errors are white noise plus the response of a damped oscillator to other white noise. That one
family holds first-order autoregression (strong damping), smooth errors (critical damping, which is
Matérn's 3/2) and errors that ring at a resonance (light damping). The steps may be uneven.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from stochupd.core.arrays import Array
from stochupd.core.compiled import inlined, kernel

DAMPING = (0.02, 20.0)
WHITE_SHARE = (1e-6, 1.0)
#: The filter's gain is reused once its variance changes by less than this share in a step.
_STEADY = 1e-10


class Correlation(NamedTuple):
    #: 1/ω, or the slower decay time of an overdamped oscillator, in the units of the times.
    length: float
    damping: float
    #: The white noise's share of the variance.
    white_share: float


def length_range(times: Array) -> tuple[float, float]:
    """The correlation lengths that a history at ``times`` can tell apart."""
    return float(np.median(np.diff(times))) / 2, float(times[-1] - times[0])


@inlined
def _transition(step: float, length: float, damping: float) -> tuple[float, float, float]:
    """A11, A12 = −A21 and A22 for the state (x, ẋ/ω), whose stationary covariance is I."""
    root = max(math.sqrt(abs(damping * damping - 1)), 1e-9)
    if damping < 1:
        angle = step / length
        decay = math.exp(-damping * angle)
        even, odd = decay * math.cos(root * angle), decay * math.sin(root * angle) / root
    else:
        slow = math.exp(-step / length)
        gap = -slow * math.expm1(-2 * root * (damping + root) * step / length)
        even, odd = slow - gap / 2, gap / (2 * root)
    return even + damping * odd, odd, even - damping * odd


@kernel()
def _filter(errors: Array, steps: Array, shape: Array, found: Array) -> float:
    """Put the scaled innovations of ``errors`` ``(point,)`` in ``found``; Σ ln of their sd."""
    length, damping, white = shape
    smooth = 1 - white
    # d11, d12 and d22 are the state's covariance less the stationary one.
    x = v = d11 = d12 = d22 = a11 = a12 = a22 = gain_x = gain_v = total = log_sd = 0.0
    step, variance, scale, steady = -1.0, -1.0, 1.0, False
    for point in range(len(errors)):
        if abs(steps[point] - step) > 1e-9 * step:
            step, steady = steps[point], False
            a11, a12, a22 = _transition(step, length, damping)
        x, v = a11 * x + a12 * v, a22 * v - a12 * x
        missing = math.isnan(errors[point])
        if missing or not steady:
            b11, b12 = a11 * d11 + a12 * d12, a11 * d12 + a12 * d22
            b21, b22 = a22 * d12 - a12 * d11, a22 * d22 - a12 * d12
            d11, d12, d22 = a11 * b11 + a12 * b12, a22 * b12 - a12 * b11, a22 * b22 - a12 * b21
            if missing:
                found[point], steady = np.nan, False
                continue
            before, variance = variance, max(1 + d11, white)
            steady = abs(variance - before) < _STEADY * variance
            gain_x, gain_v = (smooth + d11) / variance, d12 / variance
            d11, d12, d22 = d11 - gain_x**2 * variance, d12 - gain_x * d12, d22 - gain_v * d12
            scale, log_sd = 1 / math.sqrt(variance), math.log(variance) / 2
        innovation = errors[point] - x
        x, v = x + gain_x * innovation, v + gain_v * innovation
        found[point], total = innovation * scale, total + log_sd
    return total


@kernel()
def _filter_all(errors: Array, steps: Array, shapes: Array, found: Array, log_sds: Array) -> None:
    for run in range(errors.shape[0]):
        for test in range(errors.shape[1]):
            log_sds[run] += _filter(errors[run, test], steps, shapes[run], found[run, test])


def innovations(errors: Array, times: Array, shapes: Array) -> tuple[Array, Array]:
    """Independent errors of the same variance from correlated ones, ``(n, test, point)`` each.

    ``shapes`` ``(n, 3)`` are a ``Correlation`` for each run. Missing values are NaN and stay so.
    Also returns half the log determinant ``(n,)`` of the correlation matrices.
    """
    errors = np.ascontiguousarray(errors)
    found, log_sds = np.empty_like(errors), np.zeros(len(errors))
    steps = np.diff(times, prepend=2 * times[0] - times[1])
    _filter_all(errors, steps, np.ascontiguousarray(shapes, float), found, log_sds)
    return found, log_sds


def fit_correlation(errors: Array, times: Array) -> Correlation:
    """The correlation of greatest likelihood for ``errors`` ``(test, point)`` of unknown size."""
    bounds, count = np.log([length_range(times), DAMPING, WHITE_SHARE]), np.isfinite(errors).sum()

    def cost(logs: Array) -> Array:
        shapes = np.exp(np.atleast_2d(logs))
        found, log_sds = innovations(
            np.broadcast_to(errors, (len(shapes), *errors.shape)), times, shapes
        )
        return np.log(np.nansum(np.square(found), axis=(1, 2)) + 1e-300) / 2 + log_sds / count

    lengths = np.linspace(bounds[0, 0], bounds[0, 1], 12)
    axes = (lengths, np.log([0.1, 1.0, 10.0]), np.log([1e-3, 0.1, 0.6]))
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    start = min(grid, key=lambda logs: cost(logs)[0])
    best = minimize(lambda logs: cost(logs)[0], start, method="L-BFGS-B", bounds=bounds)
    return Correlation(*np.exp(best.x).tolist())
