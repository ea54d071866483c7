"""Eq. 17 of Kitahara 2022 from one simulated sample, by a Gaussian kernel density estimate."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from stochupd.core.arrays import Array

# Principal components with less than this share of the first one's variance are left out.
_NEGLIGIBLE = 1e-6
# The kernel's least variance, as a share of the observations' own along each component.
_FLOOR = 1e-4
_PAIRS_AT_ONCE = 1 << 20


@dataclass(frozen=True, eq=False)
class KernelDensity:
    """The density of the observations' leading principal components.

    The simulated points are drawn toward their mean by just what the kernel adds, so the estimate
    has the sample's own covariance, plus the noise, whatever the bandwidth.
    """

    centre: Array
    #: ``(feature, component)``: features to whitened components.
    projection: Array
    #: ``(observation, component)``.
    observed: Array

    @classmethod
    def of(cls, observed: Array, components: int) -> Self:
        """From features ``(observation, ...)``, keeping at most ``components``."""
        flat = observed.reshape(len(observed), -1)
        centre, deviation = flat.mean(axis=0), flat.std(axis=0)
        varies = deviation > 1e-9 * np.abs(centre)
        scale = np.divide(1.0, deviation, out=np.zeros_like(deviation), where=varies)
        _, singular, directions = np.linalg.svd((flat - centre) * scale, full_matrices=False)
        kept = min(components, int(np.sum(singular**2 > _NEGLIGIBLE * singular[0] ** 2)))
        projection = scale[:, None] * directions[:kept].T / singular[:kept] * math.sqrt(len(flat))
        return cls(centre, projection, (flat - centre) @ projection)

    def __call__(self, simulated: Array, noise: Array) -> float:
        """The log-likelihood, given features ``(sample, ...)`` and their noise's deviation."""
        flat = simulated.reshape(len(simulated), -1)
        points = (flat[np.isfinite(flat).all(axis=1)] - self.centre) @ self.projection
        count, size = points.shape
        if count <= size:
            return -math.inf
        mean = points.mean(axis=0)
        points -= mean
        # Silverman's rule for the squared bandwidth, as a share of the covariance.
        share = (4 / ((size + 2) * count)) ** (2 / (size + 4))
        scaled = self.projection * np.reshape(noise, (-1, 1))
        kernel = share * points.T @ points / count + scaled.T @ scaled + _FLOOR * np.eye(size)
        factor = np.linalg.cholesky(kernel)
        centres = solve_triangular(factor, points.T * math.sqrt(1 - share), lower=True)
        targets = solve_triangular(factor, (self.observed - mean).T, lower=True).T
        half_norms = np.square(centres).sum(axis=0) / 2
        total = -np.square(targets).sum() / 2
        for part in np.array_split(targets, math.ceil(len(targets) * count / _PAIRS_AT_ONCE)):
            exponents = part @ centres - half_norms
            peak = exponents.max(axis=1, keepdims=True)
            exponents -= peak
            total += peak.sum() + np.log(np.exp(exponents, out=exponents).sum(axis=1)).sum()
        # Failed runs stay in the count: the mass that they stand for explains no observation.
        each = np.log(np.diag(factor)).sum() + size / 2 * math.log(2 * math.pi)
        return float(total - len(targets) * (each + math.log(len(flat))))
