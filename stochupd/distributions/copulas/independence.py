"""The independence copula, which has no parameters: the baseline of a class selection."""

import numpy as np

from stochupd.core.arrays import Array
from stochupd.distributions.copulas.family import COPULA_FAMILIES, CopulaFamily
from stochupd.distributions.family import Priors


@COPULA_FAMILIES.register("independence")
class IndependenceCopula(CopulaFamily):
    keys = ()

    @property
    def priors(self) -> Priors:
        return {}

    def couple(self, parameters: Array, uniforms: list[Array]) -> list[Array]:
        return [np.broadcast_to(u, (len(parameters), u.shape[1])) for u in uniforms]

    def log_density_at(self, parameters: Array, margins: list[Array]) -> Array:
        return np.zeros_like(margins[0])
