"""Transforms between a prior's parameters and free coordinates, which have no units."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from stochupd.core.arrays import Array, Mask, sobol
from stochupd.distributions.constraints import all_hold
from stochupd.distributions.priors import Prior

_LOGARITHMIC = ("loguniform", "lognorm", "gamma")
_LEVELS = (np.arange(4096) + 0.5) / 4096
#: Where a prior without bounds is cut off.
_TAIL = 1e-12


@dataclass(frozen=True, eq=False)
class ParameterTransform:
    """A coordinate is link((parameter − ``origin``) / ``scale``) / ``width``; ``(d,)`` each.

    The link is the normal quantile where ``probit``, the logarithm where ``logarithmic``, and the
    identity elsewhere. No prior's own quantile function is needed, which can cost more than the
    likelihood.
    """

    origin: Array
    scale: Array
    probit: Mask
    logarithmic: Mask
    width: Array | float = 1.0

    @classmethod
    def unbounding(cls, prior: Prior, chosen: Mask) -> Self:
        """Frees the ``chosen`` parameters of their bounds, and standardises the others.

        Uniform and lognormal priors become normal.
        """
        lower, upper, medians = prior.lower, prior.upper, prior.medians
        below, above = np.isfinite(lower) & chosen, np.isfinite(upper) & chosen
        origin = np.where(below, lower, np.where(above, upper, medians))
        scale = np.where(below | above, medians - origin, prior.spreads)
        scale = np.where(below & above, upper - lower, scale)
        return cls(origin, scale, probit=below & above, logarithmic=below ^ above)

    @classmethod
    def most_normal(cls, prior: Prior, points: Array, weights: Array) -> Self:
        """The unbounding transform under which the weighted ``points`` are most nearly normal.

        Freeing a parameter suits one that fills its prior or spans decades, but it bends a ridge
        that was straight. So parameters change over, one at a time, while the fit improves.
        """
        bounded = np.isfinite(prior.lower) | np.isfinite(prior.upper)
        dimension = len(bounded)
        if weights @ weights > 1 / (2 * dimension + 2):
            return cls.unbounding(prior, bounded)
        both = [cls.unbounding(prior, mask).forward(points) for mask in (bounded & False, bounded)]
        coordinates, log_slopes = map(np.hstack, zip(*both, strict=True))
        covariance = np.cov(coordinates.T, aweights=weights, ddof=0)
        scales = np.sqrt(covariance.diagonal()) + 1e-100
        correlation = covariance / np.outer(scales, scales) + 1e-12 * np.eye(2 * dimension)
        # The small bonus settles near ties in favour of proposals that cannot leave the prior.
        merits = weights @ log_slopes - np.log(scales) + np.repeat([0, 1e-3], dimension)

        def score(mask: Mask) -> float:
            columns = np.arange(dimension) + dimension * mask
            volume = np.linalg.slogdet(correlation[np.ix_(columns, columns)])[1] / 2
            return float(merits[columns].sum() - volume)

        mask = max(bounded, bounded & False, key=score)
        for flip in np.eye(dimension, dtype=bool)[bounded]:
            mask = max(mask, mask ^ flip, key=score)
        return cls.unbounding(prior, mask)

    def forward(self, points: Array) -> tuple[Array, Array]:
        """The coordinates of ``points`` ``(n, d)``, and ln |d coordinate / d parameter| of each.

        Points outside the prior get finite coordinates.
        """
        probit, logarithmic = self.probit, self.logarithmic
        coordinates = (points - self.origin) / self.scale
        log_slopes = np.zeros_like(points) - np.log(np.abs(self.scale * self.width))
        freed = ndtri(np.clip(coordinates[:, probit], 1e-300, 1 - 1e-16))
        coordinates[:, probit] = freed
        log_slopes[:, probit] += (np.square(freed) + np.log(2 * np.pi)) / 2
        coordinates[:, logarithmic] = np.log(np.maximum(coordinates[:, logarithmic], 1e-300))
        log_slopes[:, logarithmic] -= coordinates[:, logarithmic]
        return coordinates / self.width, log_slopes

    def backward(self, coordinates: Array) -> Array:
        """The parameters at ``coordinates`` ``(..., d)``."""
        linked = coordinates * self.width
        linked[..., self.probit] = ndtr(linked[..., self.probit])
        linked[..., self.logarithmic] = np.exp(np.minimum(linked[..., self.logarithmic], 300))
        return self.origin + self.scale * linked


class StandardisedPrior:
    """A prior in coordinates in which each marginal has mean 0 and standard deviation 1.

    A parameter whose prior is log-uniform, lognormal or gamma is taken by its logarithm. Lengths
    and Hessians then mean the same for every parameter.
    """

    def __init__(self, prior: Prior) -> None:
        self.prior, self.names, self.size = prior, prior.names, len(prior.names)
        families = [one.dist.name if hasattr(one, "dist") else "" for one in prior.marginals]
        logarithmic = np.isin(families, _LOGARITHMIC)
        linked = prior.quantiles(np.outer(_LEVELS, np.ones(self.size)))
        linked[:, logarithmic] = np.log(np.maximum(linked[:, logarithmic], 1e-300))
        centre, deviation = linked.mean(axis=0), linked.std(axis=0)
        self._transform = ParameterTransform(
            origin=np.where(logarithmic, 0.0, centre),
            scale=np.exp(centre * logarithmic),
            probit=np.zeros(self.size, bool),
            logarithmic=logarithmic,
            width=deviation,
        )
        self.lower, self.upper = self._at(np.outer([_TAIL, 1 - _TAIL], np.ones(self.size)))
        self._plateau = self._log_densities((linked[80:-80] - centre) / deviation).max(axis=0)

    def parameters(self, points: Array) -> Array:
        """The parameters' own values at ``points`` ``(..., d)``."""
        return self._transform.backward(points)

    def coordinates(self, values: Array) -> Array:
        """The points ``(n, d)`` at which the parameters have these ``values``."""
        return self._transform.forward(values)[0]

    def rates(self, point: Array) -> Array:
        """The change of each parameter for a unit of its coordinate, ``(d,)``."""
        return np.exp(-self._transform.forward(self.parameters(point[None]))[1][0])

    def spread(self, count: int, rng: np.random.Generator) -> Array:
        """``(count, d)`` points that cover the prior evenly."""
        if self.prior.blocks:
            return self._transform.forward(self.prior.draw(count, rng))[0]
        return self._at(sobol(count, self.size, rng))

    def admits(self, points: Array) -> Mask:
        """Which ``points`` ``(n, d)`` meet the prior's constraints."""
        columns = dict(zip(self.names, self.parameters(points).T, strict=True))
        return all_hold(self.prior.constraints, columns)

    def log_prior(self, points: Array) -> Array:
        """The prior's log density in these coordinates, ``(n,)``."""
        return self._log_densities(points).sum(axis=1) + self._log_coupling(points)

    def capped_log_prior(self, points: Array) -> Array:
        """As ``log_prior``, without the spikes that a beta prior may have at its bounds.

        Dependence only raises it: a point in one of its troughs may lie right beside its ridge.
        """
        capped = np.minimum(self._log_densities(points), self._plateau).sum(axis=1)
        return capped + np.maximum(self._log_coupling(points), 0)

    def _log_coupling(self, points: Array) -> Array | float:
        """ln of the joint density over the product of the marginals."""
        if not self.prior.blocks:
            return 0.0
        values = self.parameters(np.clip(points, self.lower, self.upper))
        joint = self.prior.log_density(values)
        apart = self.prior.marginal_log_densities(values).sum(axis=0)
        return joint - np.where(np.isfinite(apart), apart, 0)

    def _log_densities(self, points: Array) -> Array:
        values = self.parameters(np.clip(points, self.lower, self.upper))
        densities = self.prior.marginal_log_densities(values).T - self._transform.forward(values)[1]
        return np.where((points >= self.lower) & (points <= self.upper), densities, -np.inf)

    def _at(self, levels: Array) -> Array:
        return self._transform.forward(self.prior.quantiles(levels))[0]
