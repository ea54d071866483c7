"""Clayton's copula, C = (u^−θ + v^−θ − 1)^(−1/θ) with θ > 0: dependence in the lower tail."""

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array
from stochupd.distributions.copulas.archimedean import ArchimedeanCopula, floored_exp, softplus
from stochupd.distributions.copulas.family import COPULA_FAMILIES
from stochupd.distributions.tails import minus_log


@COPULA_FAMILIES.register("clayton")
@COPULA_FAMILIES.register("clayton_90")
@COPULA_FAMILIES.register("clayton_180")
@COPULA_FAMILIES.register("clayton_270")
class ClaytonCopula(ArchimedeanCopula):
    theta_prior = stats.gamma(2)

    def _log_density(self, theta: Array, u: Array, v: Array) -> Array:
        a, b = minus_log(u), minus_log(v)
        least, gap = np.minimum(a, b), -theta * np.abs(a - b)
        # ln(u^−θ + v^−θ − 1) is θ max(a, b) and this.
        rest = np.log1p(-floored_exp(gap) * np.expm1(-theta * least))
        return np.log1p(theta) + least + gap - (2 + 1 / theta) * rest

    def _conditional_quantile(self, theta: Array, u: Array, level: Array) -> Array:
        growth = np.log(np.expm1(theta / (1 + theta) * minus_log(level)))
        return softplus(theta * minus_log(u) + growth) / theta
