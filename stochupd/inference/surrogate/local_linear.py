"""A pool of runs as overlapping linear patches, from which observations can be traced back.

Run m stands for a Gaussian patch of parameters N(z_m, s_m² I) with the volume 1/intensity_m, so
that the patches add up to one. Within a patch the features are y_m + J_m (z − z_m), give or take
the fit's residual. An observation then meets each patch as in one step of a Kalman filter, and
no kernel blurs the data. Parameters z are whitened, and features are standardised.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from stochupd.core.arrays import Array, Indices

# No feature is taken to be known better than this share of the observations' deviation.
_FINEST = 1e-4
_RUNS_AT_ONCE = 1024


def neighbours_needed(dimension: int) -> int:
    return 4 * (dimension + 1)


@dataclass(frozen=True, eq=False)
class Patches:
    #: ``(run, parameter)``, and each patch's variance and the logarithm of its volume.
    centres: Array
    variances: Array
    log_volumes: Array
    #: ``(run, feature)``, ``(run, feature, parameter)`` and ``(run, feature)``.
    values: Array
    slopes: Array
    residual_variances: Array

    @classmethod
    def fit(cls, points: Array, features: Array, log_volumes: Array) -> Self:
        """Least squares over each run's nearest neighbours."""
        count, dimension = points.shape
        size = min(neighbours_needed(dimension), count)
        distances, nearest = KDTree(points).query(points, size)
        variances = np.square(distances).mean(axis=1) / dimension
        coefficients = np.empty((count, dimension + 1, features.shape[1]))
        residual_variances = np.empty_like(features)
        for start in range(0, count, _RUNS_AT_ONCE):
            part = slice(start, start + _RUNS_AT_ONCE)
            radius = np.sqrt(variances[part])[:, None, None]
            offsets = (points[nearest[part]] - points[part, None]) / radius
            design = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=-1)
            around = features[nearest[part]]
            normal = design.mT @ design + 1e-10 * np.eye(dimension + 1)
            coefficients[part] = np.linalg.solve(normal, design.mT @ around)
            misfit = np.square(around - design @ coefficients[part]).sum(axis=1)
            residual_variances[part] = misfit / (size - dimension - 1) + _FINEST**2
            coefficients[part, 1:] /= radius
        slopes = np.ascontiguousarray(coefficients[:, 1:].mT)
        return cls(points, variances, log_volumes, coefficients[:, 0], slopes, residual_variances)

    def predict(self, patches: Indices, points: Array) -> Array:
        """The features ``(..., feature)`` that ``patches`` ``(...)`` give at their ``points``."""
        offsets = points - self.centres[patches]
        return self.values[patches] + np.einsum("...fp,...p->...f", self.slopes[patches], offsets)

    def emulate(self, points: Array) -> Array:
        """The features at ``points``, each from its nearest patch."""
        return self.predict(KDTree(self.centres).query(points)[1], points)


class Tracer:
    """Patches with an error variance for each feature: ``(feature,)`` or ``(run, feature)``."""

    def __init__(self, patches: Patches, error_variances: Array) -> None:
        self._patches = patches
        count, _, dimension = patches.slopes.shape
        self._precisions = 1 / np.broadcast_to(error_variances, patches.values.shape)
        weighted = patches.slopes * self._precisions[..., None]
        information = weighted.mT @ patches.slopes
        information += np.eye(dimension) / patches.variances[:, None, None]
        # The covariance of z within a patch, once an observation is known, is roots @ roots.T.
        self._roots = np.linalg.inv(np.linalg.cholesky(information)).mT
        self._gains = weighted @ self._roots
        self._gain_matrix = self._gains.transpose(1, 2, 0).reshape(-1, dimension * count)
        self._gain_offsets = np.einsum("mfp,mf->pm", self._gains, patches.values)
        self._weighted_values = patches.values * self._precisions
        self._constants = (
            patches.log_volumes
            + np.log(np.einsum("mpp->mp", self._roots)).sum(axis=1)
            - dimension / 2 * np.log(patches.variances)
            + np.log(self._precisions / (2 * math.pi)).sum(axis=1) / 2
            - (patches.values * self._weighted_values).sum(axis=1) / 2
        )

    def log_shares(self, observed: Array) -> Array:
        """``(observation, run)``: the log of ∫ p(observation | z) dz over each patch."""
        explained = (observed @ self._gain_matrix).reshape(len(observed), *self._gain_offsets.shape)
        explained -= self._gain_offsets
        shares = np.einsum("opm,opm->om", explained, explained) / 2
        shares += np.hstack([observed, -np.square(observed) / 2]) @ np.vstack(
            [self._weighted_values.T, self._precisions.T]
        )
        return shares + self._constants

    def draw(self, observed: Array, patches: Indices, normals: Array) -> Array:
        """Points ``(observation, draw, parameter)`` in ``patches`` that explain ``observed``."""
        innovations = observed[:, None] - self._patches.values[patches]
        shifts = np.einsum("odf,odfp->odp", innovations, self._gains[patches]) + normals
        steps = np.einsum("odpq,odq->odp", self._roots[patches], shifts)
        return self._patches.centres[patches] + steps
