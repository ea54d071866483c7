"""Recovering the time step from rounded time stamps, and resampling signals."""

import math
from collections.abc import Iterator

import numpy as np

from stochupd.core.arrays import Array

#: Stamps from a software clock may stray from equal steps by this share of a step.
_JITTER = 0.1
#: Times that were summed step by step stray by less than this share. A lost row shows far more.
_ARITHMETIC = 0.01
_ATTENUATION_DB = 80.0
#: The share of the new Nyquist frequency that the anti-aliasing filter leaves untouched.
_PASS_BAND = 0.8


class UnevenTimes(ValueError):
    """The stamp at ``position`` breaks the equal steps."""

    def __init__(self, position: int) -> None:
        super().__init__(position)
        self.position = position


def time_step(times: Array) -> float:
    """The step with the fewest digits that fits ``times`` ``(n ≥ 2,)`` within their rounding."""
    elapsed, counts = times - times[0], np.arange(len(times))
    steps = np.diff(times)
    centred = counts - counts.mean()
    # Only the departure from the mean step is fitted: a sum over all times would lose digits.
    fitted = float(elapsed[-1] / counts[-1])
    fitted += float(centred @ (elapsed - fitted * counts) / (centred @ centred))
    deviations = np.abs(steps - np.median(steps))
    uneven = UnevenTimes(int(np.argmax(deviations)) + 1)
    if not 1e-100 < fitted < 1e100:
        raise uneven
    noise = 8 * float(np.spacing(np.abs(times).max()))
    scatter = float(np.ptp(elapsed - fitted * counts))
    rounding = last_digit(times) if scatter > noise else 0.0
    # Stamps as coarse as the step could hide a lost row, unless their steps differ all along.
    coarse = rounding > 0.45 * fitted and scatter > _ARITHMETIC * fitted
    odd_steps = np.count_nonzero(deviations > rounding / 2)
    if coarse and odd_steps < max(5, len(steps) / 50):
        raise uneven
    for step in _simple_steps(fitted):
        if np.ptp(elapsed - step * counts) <= max(rounding, min(scatter, fitted) * 1.01) + noise:
            break
    if np.ptp(elapsed - step * counts) > max(rounding + noise, 2 * _JITTER * fitted):
        raise uneven
    return step


def last_digit(times: Array) -> float:
    """The place value of the last digit of the latest stamps, which are rounded the most."""
    latest = times[-1 - min(len(times) // 2, 200) :]
    for decimals in range(10):
        scaled = latest * 10**decimals
        if np.abs(scaled - np.round(scaled)).max() < 1e-3:
            return 10.0**-decimals
    return 0.0


def _simple_steps(step: float) -> Iterator[float]:
    """Steps near ``step``, by rising number of digits in themselves or in their rates."""
    for digits in range(1, 13):
        near = [float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")]
        if digits == 2:  # Analysers sample at powers of two.
            near.append(2.0 ** round(math.log2(step)))
        yield from (simple for simple in near if abs(simple - step) < 0.02 * step)
    yield step


def same_step(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-7)


def resample(values: Array, dt: float, times: Array, new_dt: float, *, smooth: bool) -> Array:
    """Interpolate ``values`` ``(..., time)``, sampled every ``dt`` s from zero, at ``times``.

    ``new_dt`` is the step of ``times``. If it is longer, a zero-phase anti-aliasing filter comes
    first. If it is shorter, the interpolation is linear, or a quintic spline if ``smooth``.
    """
    from scipy.interpolate import make_interp_spline

    points = values.shape[-1]
    if new_dt > dt and not same_step(dt, new_dt):
        values, smooth = _low_pass(values, dt / new_dt), True
    degree = min(5 if smooth else 1, points - 1)
    spline = make_interp_spline(np.arange(points), values, k=degree, axis=values.ndim - 1)
    return spline(np.clip(times / dt, 0, points - 1))


def _low_pass(values: Array, limit: float) -> Array:
    """``values`` without frequencies above ``limit`` times their Nyquist frequency."""
    from scipy.signal import firwin, kaiserord, oaconvolve

    taps, beta = kaiserord(_ATTENUATION_DB, (1 - _PASS_BAND) * limit)
    half = taps // 2
    kernel = firwin(2 * half + 1, (1 + _PASS_BAND) / 2 * limit, window=("kaiser", beta))
    # Odd reflection carries value and slope across the ends, so that they do not ring.
    margins = [(0, 0)] * (values.ndim - 1) + [(half, half)]
    padded = np.pad(values, margins, mode="reflect", reflect_type="odd")
    return oaconvolve(padded, kernel.reshape(*[1] * (values.ndim - 1), -1), "valid", axes=-1)
