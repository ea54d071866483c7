"""Gumbel's copula, C = exp(−A), A = (a^θ + b^θ)^(1/θ) with θ ≥ 1: dependence in the upper tail."""

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array
from stochupd.distributions.copulas.archimedean import ArchimedeanCopula, floored_exp
from stochupd.distributions.copulas.family import COPULA_FAMILIES
from stochupd.distributions.tails import minus_log


@COPULA_FAMILIES.register("gumbel")
@COPULA_FAMILIES.register("gumbel_90")
@COPULA_FAMILIES.register("gumbel_180")
@COPULA_FAMILIES.register("gumbel_270")
class GumbelCopula(ArchimedeanCopula):
    theta_prior = stats.gamma(2, loc=1)

    def _log_density(self, theta: Array, u: Array, v: Array) -> Array:
        a, b = minus_log(u), minus_log(v)
        most = np.maximum(a, b)
        log_ratio = np.log(np.minimum(a, b) / most)
        excess = np.log1p(floored_exp(theta * log_ratio)) / theta
        norm = most * np.exp(excess)
        return a + b - norm + (theta - 1) * (log_ratio - 2 * excess) + np.log1p((theta - 1) / norm)

    def _conditional_quantile(self, theta: Array, u: Array, level: Array) -> Array:
        # s = ln(A/a) solves a (e^s − 1) + (θ − 1) s = −ln(level). The left side is convex, and
        # either term alone bounds s from above, so Newton's steps fall straight to the root.
        a, target = minus_log(u), minus_log(level)
        s = np.minimum(np.log1p(target / a), target / np.maximum(theta - 1, 1e-300))
        for _ in range(8):
            grown = a * np.expm1(s)
            s = s - (grown + (theta - 1) * s - target) / (grown + a + (theta - 1))
        return a * np.exp(s + np.log(-np.expm1(-theta * s)) / theta)
