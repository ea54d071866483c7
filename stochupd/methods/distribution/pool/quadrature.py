"""Eq. 17 of Kitahara 2022 as a quadrature: p(y_i | θ) = Σ_j w_ij f(x_ij | θ).

The points x_ij are parameters that could have produced observation i. They do not depend on θ, so
a particle costs one density evaluation at each point, and no simulator run.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stochupd.core.arrays import Array, Indices, Mask, Stored, stacked
from stochupd.likelihoods.errors import normal_log_likelihood


@dataclass(frozen=True, eq=False)
class QuadraturePoints(Stored):
    stored_as = ("owners", "points", "log_weights", "misfits")

    #: ``(point,)``, ascending, with at least one point for each observation.
    owners: Indices
    #: ``(point, parameter)`` and ``(point,)``.
    points: Array
    log_weights: Array
    #: ``(point,)`` sums of squared residuals, for a noise that is inferred. Otherwise zeros.
    misfits: Array

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """The points of all parts, by observation."""
        whole = cls.from_arrays(stacked([part.to_arrays() for part in parts], np.concatenate))
        return whole.only(np.argsort(whole.owners, kind="stable"))

    def only(self, chosen: Indices | Mask) -> Self:
        return self.from_arrays({key: array[chosen] for key, array in self.to_arrays().items()})

    @property
    def starts(self) -> Indices:
        """Each observation's first point."""
        return np.flatnonzero(np.diff(self.owners, prepend=-1))

    def log_sums(self, log_terms: Array) -> Array:
        """log Σ_j exp(``log_terms``) for each observation: ``(..., point)`` to ``(..., obs)``."""
        starts = self.starts
        if len(starts) == len(self.owners):
            return log_terms
        peaks = np.maximum(np.maximum.reduceat(log_terms, starts, axis=-1), -1e300)
        terms = np.exp(log_terms - np.repeat(peaks, np.diff([*starts, len(self.owners)]), axis=-1))
        with np.errstate(divide="ignore"):
            return peaks + np.log(np.add.reduceat(terms, starts, axis=-1))

    def shares(self, log_density: Array) -> Array:
        """Each point's probability within its observation, under a density of the parameters."""
        terms = self.log_weights + log_density
        sums = np.maximum(self.log_sums(terms), -1e300)
        return np.exp(terms - np.repeat(sums, np.diff([*self.starts, len(self.owners)]), axis=-1))

    def log_noise_terms(self, noise: Array, features: int) -> Array:
        """``(particle, point)`` log densities of the residuals, for deviations ``(particle,)``."""
        return normal_log_likelihood(self.misfits, features, noise[:, None])

    def merged(self, cells: Indices) -> Self:
        """One point, at their centre of mass, for an observation's points with equal ``cells``."""
        _, first, group = np.unique(
            np.column_stack([self.owners, cells]), axis=0, return_index=True, return_inverse=True
        )
        peaks = np.full(len(first), -np.inf)
        np.maximum.at(peaks, group, self.log_weights)
        weights = np.exp(self.log_weights - peaks[group])
        totals = np.bincount(group, weights)
        centres = np.column_stack([np.bincount(group, weights * x) for x in self.points.T])
        log_weights = peaks + np.log(totals)
        return type(self)(
            self.owners[first], centres / totals[:, None], log_weights, self.misfits[first]
        )

    def thinned(self, log_density: Array, most: int, rng: np.random.Generator) -> Self:
        """At most ``most`` points for each observation, with the same sums in expectation.

        Points are resampled systematically, by their shares under ``log_density``.
        """
        counts = np.diff([*self.starts, len(self.owners)])
        crowded = np.repeat(counts > most, counts)
        expected = most * self.shares(log_density)
        running = np.cumsum(expected) + np.repeat(rng.random(len(counts)), counts)
        copies = np.floor(running) - np.floor(running - expected)
        kept = ~crowded | (copies > 0)
        factor = np.where(crowded, copies, 1.0)[kept] / np.where(crowded, expected, 1.0)[kept]
        return replace(self.only(kept), log_weights=self.log_weights[kept] + np.log(factor))
