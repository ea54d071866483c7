"""Likelihoods that need no simulator runs: a particle only changes the weights of fixed points."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from stochupd.core.arrays import Array
from stochupd.distributions.joint import DensityAtPoints, JointFamily
from stochupd.likelihoods.bhattacharyya import Bhattacharyya, Grid
from stochupd.methods.distribution.pool.importance import Pool
from stochupd.methods.distribution.pool.quadrature import QuadraturePoints

_PAIRS_A_BLOCK = 1 << 18
#: Stands for the log of a density of zero. It leaves no weight at β = 1, but can be tempered.
_MISSED = -1e6


def _block(points: int) -> int:
    return int(np.clip(_PAIRS_A_BLOCK // points, 8, 250))


@dataclass(frozen=True, eq=False)
class QuadratureLikelihood:
    """Eq. 17 of Kitahara 2022, over each observation's quadrature points."""

    density: DensityAtPoints
    quadrature: QuadraturePoints
    #: How many features share an inferred noise, which is then a particle's last coordinate.
    noisy_features: int
    #: Whether densities may be zero in places. Nearly all of the prior then misses an observation,
    #: and the sampler has to be told how many, to find the distributions that miss none.
    gaps: bool

    @property
    def block(self) -> int:
        return _block(len(self.quadrature.owners))

    def __call__(self, particles: Array) -> Array:
        terms = self.density.log_density(particles[:, :-1] if self.noisy_features else particles)
        if self.gaps:
            # Moments that no staircase has are zero at every point, and stay so.
            possible = np.isfinite(terms).any(axis=1, keepdims=True)
            np.maximum(terms, _MISSED, out=terms, where=possible)
        if self.noisy_features:
            terms += self.quadrature.log_noise_terms(particles[:, -1], self.noisy_features)
        terms += self.quadrature.log_weights
        return self.quadrature.log_sums(terms).sum(axis=1)


@dataclass(frozen=True, eq=False)
class BinnedLikelihood:
    """Eq. 18 of Kitahara 2022, with the cells' masses summed from the reweighted pool."""

    density: DensityAtPoints
    log_weights: Array
    membership: sparse.csr_array
    grid: Grid
    form: Bhattacharyya

    @classmethod
    def of(cls, family: JointFamily, pool: Pool, form: Bhattacharyya) -> Self:
        grid = form.grid or Grid.fixed(form.observed, form.bins)
        density = family.at_points(pool.inputs)
        return cls(density, pool.log_weights, grid.membership(pool.values), grid, form)

    @property
    def block(self) -> int:
        return _block(len(self.log_weights))

    def __call__(self, particles: Array) -> Array:
        weights = self.density.log_density(particles) + self.log_weights
        weights = np.exp(weights - np.maximum(weights.max(axis=1, keepdims=True), -1e300))
        masses = (self.membership @ weights.T) / np.maximum(weights.sum(axis=1), 1e-300)
        return self.form.of_distances(self.grid.distances_of_masses(masses.T))
