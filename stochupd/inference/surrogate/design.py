"""Where to run next: among draws of a posterior, those that lie far from the runs made so far."""

from collections.abc import Callable

import numpy as np

from stochupd.core.arrays import Array, Indices
from stochupd.inference.surrogate.radial import squared_distances
from stochupd.inference.surrogate.runs import Runs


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


def nearest_runs(runs: Runs, focus: Array, metric: Callable[[Array], Array]) -> Indices:
    """The third or so of the runs that worked and lie nearest to the draws ``focus``, in order."""
    worked = np.flatnonzero(runs.worked)
    gaps = squared_distances(metric(runs.inputs[worked]), metric(focus[:256])).min(axis=1)
    count = int(np.clip(len(worked) // 3, focus.shape[1] + 5, 100))
    return worked[np.argsort(gaps, kind="stable")[:count]]
