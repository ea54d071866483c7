"""From one transitional distribution to the next: the step in β, the weights, resampling."""

import numpy as np
from scipy.optimize import brentq

from stochupd.core.arrays import Array, Indices
from stochupd.inference.tmcmc.settings import Rule


def reweight(log_likelihood: Array, step: float) -> tuple[Array, float]:
    """The normalised weights L^step (Lye, Eq. 4), and the logarithm of their mean before that."""
    highest = log_likelihood.max()
    weights = np.exp(step * (log_likelihood - highest))
    return weights / weights.sum(), float(step * highest + np.log(weights.mean()))


def effective_size(weights: Array) -> float:
    """Of normalised weights (Lye, Eq. 7)."""
    return float(1 / (weights @ weights))


def next_beta(log_likelihood: Array, beta: float, rule: Rule) -> float:
    """The next β, at most 1, for particles whose ``log_likelihood`` is finite.

    The weights then have an effective size of half their number (``"ess"``, Lye Eq. 9) or a
    coefficient of variation of 1 (``"cov"``, Eq. 6).
    """

    def excess(log_step: float) -> float:
        weights, _ = reweight(log_likelihood, np.exp(log_step))
        if rule == "cov":
            return float(weights.std(ddof=1) / weights.mean() - 1)
        return len(weights) / 2 - effective_size(weights)

    whole_way = np.log1p(-beta)
    if len(log_likelihood) < 2 or excess(whole_way) <= 0:
        return 1.0
    # Steps span hundreds of decades. At the lower end, no two weights differ by more than 10 %.
    shortest = np.log(0.05) - np.log(np.ptp(log_likelihood / 2))
    return min(beta + float(np.exp(brentq(excess, shortest, whole_way, xtol=1e-12))), 1.0)


def resample(weights: Array, count: int, rng: np.random.Generator) -> Indices:
    """``count`` ancestors in ascending order, by systematic resampling."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (np.arange(count) + rng.random()) / count * cumulative[-1])
