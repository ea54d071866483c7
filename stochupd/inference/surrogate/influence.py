"""Which parameters matter: total Sobol indices of a surrogate, by Jansen's estimator."""

import numpy as np

from stochupd.core.arrays import Array, Indices
from stochupd.inference.surrogate.outputs import OutputSurrogate


def total_indices(surrogate: OutputSurrogate, draws: Array, sizes: Indices) -> Array:
    """Each parameter's share ``(d, channel)`` of each channel's variance over the ``draws``.

    A share includes the parameter's interactions, so shares may add up to more than 1. The draws
    ``(n, d)`` are in random order, and the channels have so many ``sizes`` values.
    """
    vectors = np.split(surrogate.basis.vectors, np.cumsum(sizes)[:-1], axis=1)
    roots = [np.transpose(np.linalg.qr(one.T, mode="r")) for one in vectors]
    starts = np.cumsum([0, *(root.shape[1] for root in roots[:-1])])

    def mean_squares(scores: Array) -> Array:
        return np.add.reduceat(np.square(scores @ np.hstack(roots)).mean(axis=0), starts)

    scores, shares = surrogate.fit(draws), []
    variances = mean_squares(scores - scores.mean(axis=0))
    for column in range(draws.shape[1]):
        changed = draws.copy()
        changed[:, column] = np.roll(draws[:, column], 1)
        shares.append(mean_squares(surrogate.fit(changed) - scores) / 2)
    varies = variances > np.square(
        1e-9 * np.maximum.reduceat(np.abs(surrogate.basis.origin), np.cumsum(sizes) - sizes)
    )
    return np.clip(np.array(shares) / np.where(varies, variances, np.inf), 0, 1)
