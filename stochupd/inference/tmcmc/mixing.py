"""How far a population has moved from where a stage put it."""

import numpy as np
from scipy.stats import rankdata

from stochupd.core.arrays import Array
from stochupd.inference.tmcmc.target import Particles


def _standardised(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    return centred / (centred.std(axis=0) + 1e-300)


def distinct_count(points: Array) -> int:
    """Copies agree in every coordinate and moves change them all, so one of them tells."""
    return len(np.unique(points[:, 0]))


class Autocorrelation:
    """The correlation of moved particles with their starting points."""

    def __init__(self, start: Particles) -> None:
        self._start = start
        self._centre = start.points.mean(axis=0)
        scale = start.points.std(axis=0) + 1e-100
        standard = (start.points - self._centre) / scale
        variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
        # The symmetric root, since the principal axes of a round population are arbitrary.
        root = (axes / np.sqrt(np.maximum(variances, 1e-14))) @ axes.T
        self._whitener = root / scale[:, None]
        self._features = self._features_of(start)

    def _features_of(self, particles: Particles) -> Array:
        whitened = np.clip((particles.points - self._centre) @ self._whitener, -4, 4)
        return _standardised(np.column_stack([whitened, rankdata(particles.log_likelihood)]))

    def __call__(self, particles: Particles) -> float:
        """The largest correlation of a whitened coordinate or of the likelihood's rank.

        Its sampling noise is taken off, but it is no less than the share of unmoved particles.
        """
        correlations = (self._features * self._features_of(particles)).mean(axis=0)
        slowest = correlations.max()
        noise = np.sqrt(2 * np.log(len(correlations)) / len(particles.points)) * (1 - slowest**2)
        unmoved = (particles.points == self._start.points).all(axis=1).mean()
        return float(max(slowest - noise, correlations.mean(), unmoved))
