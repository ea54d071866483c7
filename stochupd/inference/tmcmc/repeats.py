"""What independent chains say of each other: R-hat, p-boxes and their area."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from stochupd.core.arrays import Array


def r_hat(draws: Array) -> float:
    """The rank-normalised split R-hat of ``(chain, draw)`` (Vehtari et al. 2021), as in ArviZ."""
    half = draws.shape[1] // 2
    split = np.vstack([draws[:, :half], draws[:, -half:]])

    def of(values: Array) -> float:
        scores = ndtri((rankdata(values).reshape(values.shape) - 3 / 8) / (values.size + 1 / 4))
        within, between = scores.var(axis=1, ddof=1).mean(), scores.mean(axis=1).var(ddof=1)
        return float(np.sqrt((half - 1) / half + between / (within + 1e-30)))

    return max(of(split), of(np.abs(split - np.median(split))))


def p_box(draws: Array) -> tuple[Array, Array]:
    """The left and right edges ``(draw,)`` of the band that holds every chain's empirical CDF.

    Entry i of an edge is where its CDF steps up to (i + 1) / draws.
    """
    ordered = np.sort(draws, axis=1)
    return ordered.min(axis=0), ordered.max(axis=0)


def p_box_area(draws: Array) -> float:
    """The area metric of the p-box of ``(chain, draw)``, in the draws' units (Lye, Eq. 25)."""
    left, right = p_box(draws)
    return float(np.mean(right - left))
