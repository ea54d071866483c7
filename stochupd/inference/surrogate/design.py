"""Where to run next: among draws of a posterior, those that lie far from the runs made so far."""

from collections.abc import Callable

import numpy as np

from stochupd.core.arrays import Array, Indices
from stochupd.inference.surrogate.radial import squared_distances


def far_apart(
    draws: Array, made: Array, count: int, metric: Callable[[Array], Array], choices: int
) -> Indices:
    """Up to ``count`` of the ``draws``, which are in random order.

    Each is the farthest, from the runs ``made`` and from the others, of so many ``choices``. With
    all to choose from, and many parameters, every one would lie in the tails.
    """
    points, chosen = metric(draws), []
    gaps = squared_distances(points, metric(made)).min(axis=1)
    for turn in range(count):
        among = (turn * choices + np.arange(choices)) % len(points)
        best = among[gaps[among].argmax()]
        best = best if gaps[best] > 1e-10 else gaps.argmax()
        if gaps[best] > 1e-10:
            chosen.append(best)
            gaps = np.minimum(gaps, np.square(points - points[best]).sum(axis=1))
    return np.array(chosen, int)
