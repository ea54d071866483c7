"""The Farlie-Gumbel-Morgenstern copula, C = uv (1 + θ (1 − u)(1 − v)): weak dependence."""

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array
from stochupd.distributions.copulas.family import COPULA_FAMILIES, BivariateCopula
from stochupd.distributions.tails import probability


@COPULA_FAMILIES.register("fgm")
class FarlieGumbelMorgensternCopula(BivariateCopula):
    theta_prior = stats.uniform(loc=-1, scale=2)  # Its support, [−1, 1], is the range of θ.

    def log_density_at(self, theta: Array, margins: list[Array]) -> Array:
        """``(n, m)`` log densities, for ``(n, 1)`` θ and two ``(n, m)`` marginal probabilities."""
        # They come as signed tails, which keep their precision near 1.
        u, v = map(probability, margins)
        return np.log1p(theta * (1 - 2 * u) * (1 - 2 * v))

    def couple(self, theta: Array, uniforms: list[Array]) -> list[Array]:
        """Two dependent ``(n, m)`` uniforms, from two independent ones."""
        u, level = uniforms
        # Given u, v has the distribution function ∂C/∂u = v + a v (1 − v). Solve it for v.
        a = theta * (1 - 2 * u)
        v = 2 * level / (1 + a + np.sqrt((1 + a) ** 2 - 4 * a * level))
        return [np.broadcast_to(u, v.shape), v]
