"""The Gaussian that the segments' parameters are drawn from: its MAP (Eqs. 21-27), and draws."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear, minimize
from scipy.special import ndtri

from stochupd.core.arrays import Array, inside, sobol
from stochupd.core.errors import InputError

# Keeps Σ + Σ_i invertible in double precision when the records are free of noise.
_JITTER = 1e-12
_ROUNDS = 1000


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class SegmentEstimates:
    """θ̂_i ``(segment, d)`` and their covariances Σ̂_i ``(segment, d, d)``, from Eq. 18."""

    points: Array
    covariances: Array

    def objective(self, hyper: Gaussian) -> tuple[float, Array, Array]:
        """Eq. 22 under a uniform prior, and its gradients by μ and by Σ (Eqs. 23 and 24)."""
        totals = hyper.covariance + self.covariances
        precisions = np.linalg.inv(totals)
        offsets = hyper.mean - self.points
        pulls = np.einsum("iab,ib->ia", precisions, offsets)
        value = (np.linalg.slogdet(totals)[1].sum() + np.sum(offsets * pulls)) / 2
        return float(value), pulls.sum(axis=0), (precisions.sum(axis=0) - pulls.T @ pulls) / 2

    def weighted_mean(self, covariance: Array) -> Gaussian:
        """The best μ for a given Σ (Eq. 25), with its own covariance."""
        precisions = np.linalg.inv(covariance + self.covariances)
        uncertainty = np.linalg.inv(precisions.sum(axis=0))
        return Gaussian(uncertainty @ np.einsum("iab,ib->a", precisions, self.points), uncertainty)

    def explicit_start(self) -> Gaussian:
        """Eqs. 26 and 27, with the segment of median uncertainty. Σ may be indefinite."""
        return Gaussian(self.points.mean(axis=0), self._scatter() - self._typical_covariance())

    def most_probable(self) -> Gaussian:
        """The minimum of Eq. 22 over all positive semi-definite Σ."""
        whitened, frame = self.whitened()
        values, directions = np.linalg.eigh(whitened.explicit_start().covariance)
        # A zero column of the factor has a zero gradient, so no start is quite singular. With
        # unequal Σ̂_i there can be a second minimum, which the wide and narrow starts reach.
        starts = (np.maximum(values, 1e-2), np.full_like(values, 2.0), np.full_like(values, 1e-6))
        factors = [whitened._descend(directions * np.sqrt(start)) for start in starts]
        factor = min(factors, key=lambda factor: whitened._profile(factor)[0])
        directions, lengths, _ = np.linalg.svd(factor)
        # A singular optimum is only approached. Where dropping a direction costs nothing, drop it.
        for last in reversed(range(len(lengths))):
            fewer = np.where(np.arange(len(lengths)) < last, lengths, 0.0)
            before, after = (whitened._profile(directions * one)[0] for one in (lengths, fewer))
            if after > before + 1e-9:
                break
            lengths = fewer
        factor = directions * lengths
        mean = whitened.weighted_mean(factor @ factor.T).mean
        factor = frame.root @ factor
        return Gaussian(frame.centre + frame.root @ mean, factor @ factor.T)

    def most_probable_within(self, box: Array) -> Gaussian:
        """The same, with the mean moved into ``box`` ``(2, d)`` at the least cost."""
        best = self.most_probable()
        if ((box[0] <= best.mean) & (best.mean <= box[1])).all():
            return best
        uncertainty = self.weighted_mean(best.covariance).covariance
        scales, correlations = deviations_and_correlations(uncertainty)
        whitener = np.linalg.inv(np.linalg.cholesky(correlations))
        step = lsq_linear(whitener, 0 * scales, tuple((box - best.mean) / scales), "bvls").x
        return Gaussian(np.clip(best.mean + step * scales, *box), best.covariance)

    def shrunken(self, hyper: Gaussian) -> Gaussian:
        """Each segment's posterior given the hyperparameters, from the product in Eq. 20."""
        scales = np.sqrt(np.diag(hyper.covariance + self._typical_covariance()))
        square = np.outer(scales, scales)
        totals = (hyper.covariance + self._jittered()) / square
        # Σ̂_i (Σ + Σ̂_i)⁻¹: how far each estimate is pulled toward the mean.
        pulls = np.linalg.solve(totals, self.covariances / square).transpose(0, 2, 1)
        pulls = pulls * np.outer(scales, 1 / scales)
        covariances = pulls @ hyper.covariance
        return Gaussian(
            self.points + np.einsum("iab,ib->ia", pulls, hyper.mean - self.points),
            (covariances + covariances.transpose(0, 2, 1)) / 2,
        )

    def whitened(self) -> tuple["SegmentEstimates", "Frame"]:
        """The estimates in coordinates z of order one, and the frame that leads back to θ."""
        centre = self.points.mean(axis=0)
        total = self._scatter() + self._typical_covariance()
        root = np.linalg.cholesky(total + _JITTER * np.diag(np.diag(total)))
        inverse = np.linalg.inv(root)
        estimates = SegmentEstimates(
            (self.points - centre) @ inverse.T, inverse @ self._jittered() @ inverse.T
        )
        return estimates, Frame(centre, root)

    def _scatter(self) -> Array:
        return np.atleast_2d(np.cov(self.points, rowvar=False, ddof=0))

    def _typical_covariance(self) -> Array:
        order = np.argsort(np.linalg.slogdet(self.covariances)[1])
        return self.covariances[order[(len(order) - 1) // 2]]

    def _jittered(self) -> Array:
        return self.covariances + _JITTER * np.diag(np.diag(self._scatter()))

    def _profile(self, factor: Array) -> tuple[float, Array]:
        """Eq. 22 for each segment, at Σ = F Fᵀ and its best μ, and the gradient by F."""
        covariance = factor @ factor.T
        mean = self.weighted_mean(covariance).mean
        value, _, gradient = self.objective(Gaussian(mean, covariance))
        return value / len(self.points), 2 * gradient @ factor / len(self.points)

    def _descend(self, factor: Array) -> Array:
        def flat(entries: Array) -> tuple[float, Array]:
            value, gradient = self._profile(entries.reshape(factor.shape))
            return value, gradient.ravel()

        options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 2000, "maxcor": 30}
        found = minimize(flat, factor.ravel(), jac=True, method="L-BFGS-B", options=options)
        return found.x.reshape(factor.shape)


class Frame(NamedTuple):
    """θ = ``centre`` + ``root`` z."""

    centre: Array
    root: Array


def square_root(covariances: Array) -> Array:
    """Factors F with F Fᵀ = Σ, for Σ ``(..., d, d)`` that may be singular or badly scaled."""
    deviations, correlations = deviations_and_correlations(covariances)
    values, directions = np.linalg.eigh(correlations)
    return deviations[..., None] * directions * np.sqrt(np.maximum(values, 0.0))[..., None, :]


def deviations_and_correlations(covariances: Array) -> tuple[Array, Array]:
    """Of Σ ``(..., d, d)``. A parameter that does not vary is uncorrelated with the others."""
    deviations = np.sqrt(np.maximum(np.diagonal(covariances, axis1=-2, axis2=-1), 0.0))
    scales = np.where(deviations > 0, deviations, np.inf)
    correlations = np.clip(covariances / scales[..., None] / scales[..., None, :], -1.0, 1.0)
    return deviations, np.where(np.eye(deviations.shape[-1], dtype=bool), 1.0, correlations)


def draw_parameters(
    hyper: Gaussian, box: Array, count: int, rng: np.random.Generator, *, evenly: bool = False
) -> Array:
    """``(count, d)`` rows within ``box``, from a Gaussian or an equal mixture of several (Eq. 31).

    ``evenly`` takes Sobol points, for averages that converge sooner.
    """
    size = hyper.mean.shape[-1]
    means = hyper.mean.reshape(-1, size)
    roots = square_root(hyper.covariance.reshape(-1, size, size))
    rows = np.empty((0, size))
    for _ in range(_ROUNDS):
        scores = ndtri(sobol(count, size, rng)) if evenly else rng.standard_normal((count, size))
        if len(means) == 1:
            drawn = means + scores @ roots[0].T
        else:
            which = rng.integers(len(means), size=count)
            drawn = means[which] + np.einsum("nab,nb->na", roots[which], scores)
        rows = np.vstack([rows, drawn[inside(box, drawn)]])
        if len(rows) >= count:
            return rows[:count]
    raise InputError("the parameters' distribution lies outside their ranges. Widen the ranges.")
