"""Which parameters near each run of a pool could have given an observation.

Run m stands for the neighbourhood N(z_m, s_m² I), with its importance weight, so that all of them
add up to a density of 1. The surrogate is linear there, so no kernel has to blur the data.
"""

import math

import numpy as np

from stochupd.core.arrays import Array, Indices
from stochupd.inference.surrogate.local_linear import LocalLinearSurrogate


class LocalUpdates:
    """The Gaussian update of each run's neighbourhood by an observation, as in a Kalman filter.

    ``error_variances`` are ``(feature,)`` or ``(run, feature)``.
    """

    def __init__(
        self, surrogate: LocalLinearSurrogate, log_weights: Array, error_variances: Array
    ) -> None:
        self._surrogate = surrogate
        count, _, dimension = surrogate.slopes.shape
        self._precisions = 1 / np.broadcast_to(error_variances, surrogate.values.shape)
        weighted = surrogate.slopes * self._precisions[..., None]
        information = weighted.mT @ surrogate.slopes
        information += np.eye(dimension) / surrogate.variances[:, None, None]
        # The covariance of z near a run, once an observation is known, is roots @ roots.T.
        self._roots = np.linalg.inv(np.linalg.cholesky(information)).mT
        self._gains = weighted @ self._roots
        self._gain_matrix = self._gains.transpose(1, 2, 0).reshape(-1, dimension * count)
        self._gain_offsets = np.einsum("mfp,mf->pm", self._gains, surrogate.values)
        self._weighted_values = surrogate.values * self._precisions
        self._constants = (
            log_weights
            + np.log(np.einsum("mpp->mp", self._roots)).sum(axis=1)
            - dimension / 2 * np.log(surrogate.variances)
            + np.log(self._precisions / (2 * math.pi)).sum(axis=1) / 2
            - (surrogate.values * self._weighted_values).sum(axis=1) / 2
        )

    def log_shares(self, observed: Array) -> Array:
        """``(observation, run)``: the log of ∫ p(observation | z) dz near each run."""
        explained = (observed @ self._gain_matrix).reshape(len(observed), *self._gain_offsets.shape)
        explained -= self._gain_offsets
        shares = np.einsum("opm,opm->om", explained, explained) / 2
        shares += np.hstack([observed, -np.square(observed) / 2]) @ np.vstack(
            [self._weighted_values.T, self._precisions.T]
        )
        return shares + self._constants

    def draw(self, observed: Array, runs: Indices, normals: Array) -> Array:
        """Points ``(observation, draw, parameter)`` near ``runs`` that explain ``observed``."""
        innovations = observed[:, None] - self._surrogate.values[runs]
        shifts = np.einsum("odf,odfp->odp", innovations, self._gains[runs]) + normals
        steps = np.einsum("odpq,odq->odp", self._roots[runs], shifts)
        return self._surrogate.centres[runs] + steps
