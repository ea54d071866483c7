"""Frank's copula: no tail dependence. A negative θ reflects u, so it needs no rotations."""

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array
from stochupd.distributions.copulas.archimedean import ArchimedeanCopula, floored_exp, softplus
from stochupd.distributions.copulas.family import COPULA_FAMILIES
from stochupd.distributions.tails import minus_log, probability


@COPULA_FAMILIES.register("frank")
class FrankCopula(ArchimedeanCopula):
    theta_prior = stats.norm(0, 3)

    def _log_density(self, theta: Array, u: Array, v: Array) -> Array:
        u, v, theta = probability(np.sign(theta) * u), probability(v), np.abs(theta)
        most, gap = np.maximum(u, v), -theta * np.abs(u - v)
        denominator = -np.expm1(-theta * most) - floored_exp(gap) * np.expm1(theta * (most - 1))
        return np.log(-theta * np.expm1(-theta)) + gap - 2 * np.log(denominator)

    def _conditional_quantile(self, theta: Array, u: Array, level: Array) -> Array:
        u, theta = probability(np.sign(theta) * u), np.abs(theta)
        log_odds_against = minus_log(level) - minus_log(-level)
        exponent = theta - softplus(log_odds_against + theta * (1 - u))
        return -np.log(softplus(np.log(-np.expm1(-theta)) + exponent) / theta)
