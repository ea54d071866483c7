"""The compiled solver of the staircase problem (Kitahara 2022, Eq. 8; 2023, Eq. 3).

A staircase variable is a bin's centre plus a uniform offset, so matching its moments is matching
corrected moments of masses p on the centres. With the five multipliers as the coefficients of a
quartic g, the optimal masses are exp(g) for maximum entropy and max(g, 0) for least squares.
Damped Newton steps on the dual find g, in coordinates standardised by the mean and deviation.
"""

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.compiled import kernel

_FAST = {"contract", "reassoc"}


@kernel(fastmath=_FAST)
def _has_staircase(z, target):
    bins = z.size
    step = z[1] - z[0]
    for i in range(bins - 1):
        s, t = z[i] + z[i + 1], z[i] * z[i + 1]
        m0 = target[2] + t
        m1 = target[3] - s * target[2]
        m2 = target[4] - s * target[3] + t * target[2]
        if not m0 > 0:
            return False
        j = int(min(max((m1 / m0 - z[0]) / step, 0.0), bins - 2.0))
        if not m2 - (z[j] + z[j + 1]) * m1 + z[j] * z[j + 1] * m0 > 0:
            return False
        if not m2 - (z[0] + z[-1]) * m1 + z[0] * z[-1] * m0 < 0:
            return False
    return True


@kernel(fastmath=_FAST)
def _direction(z, target, masses, weights, direction, work, small):
    q, previous = work[0], work[1]
    c, b = small[0], small[1]
    for j in range(z.size):
        q[j], previous[j], direction[j] = 1.0, 0.0, 0.0
    for r in range(5):
        c[r], b[r] = target[r], 0.0
    last = 1.0
    decrement = 0.0
    for k in range(5):
        norm = first = have = 0.0
        for j in range(z.size):
            w = weights[j] * q[j] * q[j]
            norm += w
            first += w * z[j]
            have += masses[j] * q[j]
        gap = c[0] - have
        a = gap / norm
        decrement += a * gap
        alpha, beta = first / norm, norm / last
        last = norm
        for j in range(z.size):
            direction[j] += a * q[j]
            previous[j] = (z[j] - alpha) * q[j] - beta * previous[j]
        for r in range(4 - k):
            b[r] = c[r + 1] - alpha * c[r] - beta * b[r]
        q, previous = previous, q
        c, b = b, c
    return decrement


@kernel(fastmath=_FAST)
def solve_dual(moments: Array, bins: int, entropy: bool) -> Array:
    out = np.full((len(moments), bins), np.nan)
    z, g, p, w, d, trial = (
        np.empty(bins),
        np.empty(bins),
        np.empty(bins),
        np.empty(bins),
        np.empty(bins),
        np.empty(bins),
    )
    work, small, target = np.empty((2, bins)), np.empty((2, 5)), np.empty(5)
    for i in range(len(moments)):
        step = 1 / np.sqrt(moments[i, 1])
        for j in range(bins):
            z[j] = (j + 0.5 - moments[i, 0]) * step
        v = 1 - step * step / 12
        target[0], target[1], target[2], target[3] = 1.0, 0.0, v, moments[i, 2]
        target[4] = moments[i, 3] - v * step * step / 2 - step**4 / 80
        if not _has_staircase(z, target):
            continue
        for j in range(bins):
            g[j] = (
                np.log(0.3 * step) - 0.25 * z[j] ** 2
                if entropy
                else 0.3 * step * (1 - z[j] ** 2 / 16)
            )
            p[j] = np.exp(g[j]) if entropy else max(g[j], 0.0)
        for _ in range(2000):
            for j in range(bins):
                w[j] = p[j] if entropy else (1.0 if g[j] > 0 else 1e-8 / (1 + z[j] ** 8))
            decrement = _direction(z, target, p, w, d, work, small)
            if decrement < 1e-18:
                for j in range(bins):
                    out[i, j] = g[j] if entropy else np.log(p[j])
                break
            t = 1.0
            for _ in range(200):
                rise = 0.0
                for j in range(bins):
                    moved = g[j] + t * d[j]
                    if entropy:
                        trial[j] = np.exp(min(moved, 50.0))
                        rise += trial[j] - p[j] - t * p[j] * d[j]
                    else:
                        trial[j] = max(moved, 0.0)
                        rise += 0.5 * (trial[j] - p[j]) ** 2 - p[j] * min(moved, 0.0)
                if rise <= 0.8 * t * decrement + 1e-15:
                    break
                t *= 0.5
            for j in range(bins):
                g[j] += t * d[j]
                p[j] = trial[j]
    return out
