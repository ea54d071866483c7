"""The first four moments of a variable on an interval, and their canonical form.

The k-th canonical moment says where the k-th moment lies, from 0 to 1, in the range that the
lower moments leave to it. They map the feasible set of Kitahara (2022), Table 1, onto the unit
cube, and its uniform distribution onto four independent Beta(5 − k, 5 − k) variables.
"""

import numpy as np

from stochupd.core.arrays import Array

MOMENTS = ("mean", "variance", "skewness", "kurtosis")


def moments_of(canonical: Array, support: tuple[float, float]) -> Array:
    """``(n, 4)`` mean, variance, skewness and kurtosis from ``(n, 4)`` canonical moments."""
    lower, upper = support
    p1, p2, p3, p4 = canonical.T
    # Central moments straight from the ζ: going through raw moments would cancel the kurtosis
    # of a narrow distribution away.
    zeta2, zeta3, zeta4 = (1 - p1) * p2, (1 - p2) * p3, (1 - p3) * p4
    variance = p1 * zeta2
    with np.errstate(all="ignore"):
        skewness = (zeta2 + zeta3 - p1) / np.sqrt(variance)
        kurtosis = 1 + skewness**2 + zeta3 * zeta4 / variance
    width = upper - lower
    return np.column_stack([lower + width * p1, width**2 * variance, skewness, kurtosis])


def canonical_of(moments: Array, support: tuple[float, float]) -> Array:
    """The inverse of `moments_of`. Infeasible moments give values outside [0, 1], or NaN."""
    lower, upper = support
    mean, variance, skewness, kurtosis = moments.T
    p1, variance = (mean - lower) / (upper - lower), variance / (upper - lower) ** 2
    with np.errstate(all="ignore"):
        zeta2 = variance / p1
        zeta3 = skewness * np.sqrt(variance) + p1 - zeta2
        zeta4 = (kurtosis - 1 - skewness**2) * variance / zeta3
        p2 = zeta2 / (1 - p1)
        p3 = zeta3 / (1 - p2)
        return np.column_stack([p1, p2, p3, zeta4 / (1 - p3)])
