"""How sure the hyperparameters are: an approximation around the MAP, or TMCMC on Eq. 21."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
import xarray as xr
from scipy import stats

from stochupd.core.arrays import Array, Arrays, inside
from stochupd.core.compiled import kernel
from stochupd.distributions.correlations import Correlations
from stochupd.distributions.priors import Prior
from stochupd.methods.hierarchical.hyper import (
    Gaussian,
    SegmentEstimates,
    deviations_and_correlations,
)


def quantities(names: Sequence[str], hyper: Gaussian) -> Arrays:
    """``NAME_mean``, ``NAME_sd`` and ``rho_A_B``, of μ ``(..., d)`` and Σ ``(..., d, d)``."""
    deviations, correlations = deviations_and_correlations(hyper.covariance)
    found: Arrays = {}
    for index, name in enumerate(names):
        found |= {f"{name}_mean": hyper.mean[..., index], f"{name}_sd": deviations[..., index]}
    for one, other in combinations(range(len(names)), 2):
        found[f"rho_{names[one]}_{names[other]}"] = correlations[..., one, other]
    return found


def from_quantities(names: Sequence[str], posterior: xr.Dataset) -> Gaussian:
    """The inverse of ``quantities``, with a first axis of draws."""
    means, deviations = (
        np.column_stack([posterior[f"{name}_{kind}"].to_numpy().ravel() for name in names])
        for kind in ("mean", "sd")
    )
    correlations = np.tile(np.eye(len(names)), (len(means), 1, 1))
    for one, other in combinations(range(len(names)), 2):
        values = posterior[f"rho_{names[one]}_{names[other]}"].to_numpy().ravel()
        correlations[:, one, other] = correlations[:, other, one] = values
    return Gaussian(means, correlations * deviations[:, :, None] * deviations[:, None, :])


def approximate_draws(
    estimates: SegmentEstimates,
    best: Gaussian,
    prior: Prior,
    count: int,
    rng: np.random.Generator,
) -> Gaussian:
    """Draws of μ and Σ, as if all segments had one covariance Σ̂₀.

    The estimates are then a Gaussian sample with covariance T = Σ + Σ̂₀. T is drawn from the inverse
    Wishart distribution that gives each deviation its χ² interval and each mean its Student-t
    interval, with N − 1 degrees of freedom. Σ is the positive part of T − Σ̂₀.
    """
    segments, size = estimates.points.shape
    whitened, frame = estimates.whitened()
    inverse = np.linalg.inv(frame.root)
    covariance = inverse @ best.covariance @ inverse.T
    total_root = np.linalg.cholesky(segments * whitened.weighted_mean(covariance).covariance)
    inverse = np.linalg.inv(total_root)
    # From here on, the most probable T is the identity.
    own, root = np.eye(size) - inverse @ covariance @ inverse.T, frame.root @ total_root
    lower, upper = prior.box
    distribution = stats.invwishart(segments + size - 2, segments * np.eye(size))
    totals = distribution.rvs(count, random_state=rng).reshape(count, size, size)
    values, directions = np.linalg.eigh(totals - own)
    factors = root @ (directions * np.sqrt(np.maximum(values, 0.0))[:, None, :])
    # The mean scatters with the estimates' own errors even where Σ has been cut to zero.
    shifts = (factors @ rng.standard_normal((count, size, 1)))[..., 0]
    errors = rng.multivariate_normal(np.zeros(size), own, count, check_valid="ignore")
    means = best.mean + (shifts + errors @ root.T) / np.sqrt(segments)
    # With very few segments the tails have no moments, unless they end with the ranges.
    widths = (upper - lower)[:, None]
    factors *= widths / np.maximum(np.linalg.norm(factors, axis=2, keepdims=True), widths)
    return Gaussian(np.clip(means, lower, upper), factors @ factors.transpose(0, 2, 1))


@dataclass(frozen=True, eq=False)
class HyperLikelihood:
    """Eq. 21 for rows of means, deviations and partial correlations."""

    estimates: SegmentEstimates

    def gaussians(self, rows: Array) -> Gaussian:
        size = self.estimates.points.shape[1]
        correlations = Correlations(size)
        factors = correlations.factors(rows[:, 2 * size :])[:, np.argsort(correlations.order)]
        factors = factors * rows[:, size : 2 * size, None]
        return Gaussian(np.ascontiguousarray(rows[:, :size]), factors @ factors.transpose(0, 2, 1))

    def __call__(self, rows: Array) -> Array:
        points = np.ascontiguousarray(self.estimates.points.T)
        covariances = np.ascontiguousarray(np.moveaxis(self.estimates.covariances, 0, -1))
        return _log_likelihoods(*self.gaussians(rows), points, covariances)


@dataclass(frozen=True, eq=False)
class GuidedTarget:
    """The posterior under priors that are uniform in the means, the deviations and the correlation
    matrix, split for TMCMC into a ``guide`` to start from and the rest, which this evaluates.

    From the wide priors themselves, the particles would have to follow a funnel: the means narrow
    as the deviations do. The guide is Cauchy around the MAP, so its tails cover the posterior's.
    """

    likelihood: HyperLikelihood
    guide: Prior
    #: The bounds of the means, then of the deviations.
    lower: Array
    upper: Array

    @classmethod
    def around(cls, best: Gaussian, estimates: SegmentEstimates, prior: Prior) -> Self:
        names, (lower, upper) = prior.names, prior.box
        segments = len(estimates.points)
        own = np.median(np.diagonal(estimates.covariances, 0, 1, 2), axis=0)
        deviations, totals = np.sqrt(np.diag(best.covariance)), np.diag(best.covariance) + own
        guide = {}
        for name, mean, total in zip(names, best.mean, totals, strict=True):
            guide[f"{name}_mean"] = stats.cauchy(mean, np.sqrt(total / segments))
        for name, deviation, total in zip(names, deviations, totals, strict=True):
            # A deviation near zero is known only to the fourth root of the number of segments.
            scale = np.sqrt(total) / segments**0.25 / 2
            guide[f"{name}_sd"] = stats.foldcauchy(deviation / scale, scale=scale)
        correlations = Correlations(len(names))
        for (one, other), shape in zip(correlations.pairs, correlations.shapes, strict=True):
            guide[f"partial_rho_{names[one]}_{names[other]}"] = stats.beta(shape, shape, -1, 2)
        bounds = np.r_[lower, 0 * lower], np.r_[upper, upper - lower]
        return cls(HyperLikelihood(estimates), Prior(guide), *bounds)

    def __call__(self, rows: Array) -> Array:
        guided = rows[:, : len(self.lower)]
        log_guide = sum(self.guide.marginal_log_densities(rows)[: len(self.lower)])
        log_prior = -np.log(self.upper - self.lower).sum()
        within = inside((self.lower, self.upper), guided)
        return np.where(within, self.likelihood(rows) + log_prior - log_guide, -np.inf)


@kernel()
def _log_likelihoods(means: Array, covariances: Array, points: Array, own: Array) -> Array:
    """Σ_i ln N(μ | θ̂_i, Σ + Σ̂_i), by an LDLᵀ elimination of all segments side by side.

    The segments are the last axis of ``points`` and of their ``own`` covariances.
    """
    size, segments = points.shape
    results = np.empty(len(means))
    totals, offsets = np.empty_like(own), np.empty_like(points)
    ratios = np.empty(segments)
    for run in range(len(means)):
        for row in range(size):
            for i in range(segments):
                offsets[row, i] = points[row, i] - means[run, row]
            for column in range(row + 1):
                for i in range(segments):
                    totals[row, column, i] = own[row, column, i] + covariances[run, row, column]
        total = size * segments * np.log(2 * np.pi)
        for pivot in range(size):
            for i in range(segments):
                variance = totals[pivot, pivot, i]
                total += np.log(variance) + offsets[pivot, i] ** 2 / variance
            for row in range(pivot + 1, size):
                for i in range(segments):
                    ratios[i] = totals[row, pivot, i] / totals[pivot, pivot, i]
                    offsets[row, i] -= ratios[i] * offsets[pivot, i]
                for column in range(pivot + 1, row + 1):
                    for i in range(segments):
                        totals[row, column, i] -= ratios[i] * totals[column, pivot, i]
        results[run] = -total / 2 if np.isfinite(total) else -np.inf
    return results
