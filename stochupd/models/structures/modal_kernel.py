"""Eigenvalues of K φ = λ M φ in closed form, for two and three degrees of freedom.

A symmetric matrix is held as its lower triangle, row by row, with the samples along the last axis.
The loops have no branches and call no trigonometric function, so they are vectorised. A mass
matrix that is not positive definite gives NaN.
"""

from math import copysign, sqrt

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.compiled import inlined, kernel

#: Samples worked on at a time, few enough to stay in the first-level cache.
CHUNK = 64
_TINY = 1e-300


@inlined
def _symmetric_2(a00: float, a10: float, a11: float) -> tuple[float, float]:
    centre = 0.5 * (a00 + a11)
    radius = sqrt(0.25 * (a00 - a11) * (a00 - a11) + a10 * a10)
    return centre - radius, centre + radius


@inlined
def _outer_root(skew: float) -> float:
    """The root in [√3, 2] of x³ − 3x = skew, for skew in [0, 2]. It is never a double root."""
    root = 1.73205 + skew * (0.1604 - 0.0133 * skew)  # Within 1.3e-3, so three steps suffice.
    root = (2 * root * root * root + skew) / (3 * root * root - 3)
    root = (2 * root * root * root + skew) / (3 * root * root - 3)
    return (2 * root * root * root + skew) / (3 * root * root - 3)


@inlined
def _symmetric_3(
    a00: float, a10: float, a11: float, a20: float, a21: float, a22: float
) -> tuple[float, float, float]:
    """Ascending eigenvalues, to rounding error even where two or three coincide.

    The cubic's usual solution loses half the digits of a close pair. Here only the eigenvalue that
    lies apart comes from the cubic. The gap within the pair comes from the discriminant, written
    as a sum of squares: for B with trace 0 and |B|² = 6, it is 18 |B² − 2I − det(B) B / 2|².
    """
    centre = (a00 + a11 + a22) * (1 / 3)
    # From differences, so that the trace is zero however near the matrix is to a multiple of I.
    b00, b11 = ((a00 - a11) + (a00 - a22)) * (1 / 3), ((a11 - a00) + (a11 - a22)) * (1 / 3)
    b22 = -b00 - b11
    squares = b00 * b00 + b11 * b11 + b22 * b22 + 2 * (a10 * a10 + a20 * a20 + a21 * a21)
    spread = sqrt(squares * (1 / 6))
    scale = 1 / (spread + _TINY)
    b00, b11, b22 = b00 * scale, b11 * scale, b22 * scale
    b10, b20, b21 = a10 * scale, a20 * scale, a21 * scale

    determinant = (
        b00 * (b11 * b22 - b21 * b21)
        - b10 * (b10 * b22 - b21 * b20)
        + b20 * (b10 * b21 - b11 * b20)
    )
    apart = copysign(_outer_root(abs(determinant)), determinant)

    half = 0.5 * determinant
    r00 = b00 * (b00 - half) + b10 * b10 + b20 * b20 - 2
    r11 = b11 * (b11 - half) + b10 * b10 + b21 * b21 - 2
    r22 = b22 * (b22 - half) + b20 * b20 + b21 * b21 - 2
    r10 = b20 * b21 - b10 * (b22 + half)
    r20 = b10 * b21 - b20 * (b11 + half)
    r21 = b10 * b20 - b21 * (b00 + half)
    residual = r00 * r00 + r11 * r11 + r22 * r22 + 2 * (r10 * r10 + r20 * r20 + r21 * r21)
    half_gap = sqrt(0.5 * residual) / (apart * apart - 1)

    lower, upper = -0.5 * apart - half_gap, -0.5 * apart + half_gap
    return (
        centre + spread * (lower if apart > 0 else apart),
        centre + spread * (upper if apart > 0 else lower),
        centre + spread * (apart if apart > 0 else upper),
    )


@inlined
def _assemble(terms: Array, values: Array, start: int, count: int, work: Array) -> None:
    """Put the entries of K and then of M, for ``count`` samples, into the rows of ``work``."""
    for entry in range(terms.shape[1]):
        row = work[entry * CHUNK : (entry + 1) * CHUNK]
        fixed = terms[0, entry]
        for sample in range(CHUNK):
            row[sample] = fixed
        for parameter in range(len(values)):
            term = terms[parameter + 1, entry]
            if term != 0:
                factors = values[parameter][start:]
                for sample in range(count):
                    row[sample] += term * factors[sample]


@inlined
def _triangle(work: Array, first: int, sample: int) -> tuple[float, float, float]:
    at = first * CHUNK + sample
    return work[at], work[at + CHUNK], work[at + 2 * CHUNK]


@kernel()
def eigenvalues_2(terms: Array, values: Array, results: Array) -> None:
    """Fill ``results`` ``(n, 2)`` for the parameters' ``values`` ``(parameter, n)``.

    ``terms`` is ``(1 + parameter, 6)``: the fixed part, then each parameter's, of K and of M.
    """
    work = np.empty(6 * CHUNK)
    for start in range(0, len(results), CHUNK):
        count = min(CHUNK, len(results) - start)
        _assemble(terms, values, start, count, work)
        for sample in range(CHUNK):
            k00, k10, k11 = _triangle(work, 0, sample)
            m00, m10, m11 = _triangle(work, 3, sample)
            # Eliminating M's off-diagonal entry, in K too, leaves the eigenvalues as they are.
            l10 = m10 / m00
            k11 -= l10 * (2 * k10 - l10 * k00)
            k10 -= l10 * k00
            s0, s1 = 1 / sqrt(m00), 1 / sqrt(m11 - l10 * m10)
            work[sample], work[CHUNK + sample] = _symmetric_2(
                k00 * s0 * s0, k10 * s1 * s0, k11 * s1 * s1
            )
        for sample in range(count):
            for mode in range(2):
                results[start + sample, mode] = work[mode * CHUNK + sample]


@kernel()
def eigenvalues_3(terms: Array, values: Array, results: Array) -> None:
    """As ``eigenvalues_2``, with ``terms`` ``(1 + parameter, 12)`` and ``results`` ``(n, 3)``."""
    work = np.empty(12 * CHUNK)
    for start in range(0, len(results), CHUNK):
        count = min(CHUNK, len(results) - start)
        _assemble(terms, values, start, count, work)
        for sample in range(CHUNK):
            k00, k10, k11 = _triangle(work, 0, sample)
            k20, k21, k22 = _triangle(work, 3, sample)
            m00, m10, m11 = _triangle(work, 6, sample)
            m20, m21, m22 = _triangle(work, 9, sample)
            # M = L D Lᵀ, and K becomes L⁻¹ K L⁻ᵀ, one column of L at a time.
            s0 = 1 / sqrt(m00)
            l10, l20 = m10 * s0 * s0, m20 * s0 * s0
            m11, m21, m22 = m11 - l10 * m10, m21 - l20 * m10, m22 - l20 * m20
            k11 -= l10 * (2 * k10 - l10 * k00)
            k22 -= l20 * (2 * k20 - l20 * k00)
            k21 -= l10 * k20 + l20 * (k10 - l10 * k00)
            k10, k20 = k10 - l10 * k00, k20 - l20 * k00
            s1 = 1 / sqrt(m11)
            l21 = m21 * s1 * s1
            k22 -= l21 * (2 * k21 - l21 * k11)
            k20, k21 = k20 - l21 * k10, k21 - l21 * k11
            s2 = 1 / sqrt(m22 - l21 * m21)
            work[sample], work[CHUNK + sample], work[2 * CHUNK + sample] = _symmetric_3(
                k00 * s0 * s0,
                k10 * s1 * s0,
                k11 * s1 * s1,
                k20 * s2 * s0,
                k21 * s2 * s1,
                k22 * s2 * s2,
            )
        for sample in range(count):
            for mode in range(3):
                results[start + sample, mode] = work[mode * CHUNK + sample]
