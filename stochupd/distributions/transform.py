"""The coordinates that proposals are made in."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from stochupd.core.arrays import Array, Mask
from stochupd.distributions.priors import JointPrior


class Charted(NamedTuple):
    coordinates: Array
    #: ln |d coordinate / d parameter|, ``(n, d)`` like the coordinates.
    log_slopes: Array


@dataclass(frozen=True, eq=False)
class Chart:
    """Each parameter either standardised or, where ``unbounded`` ``(d,)``, freed of its bounds.

    An interval is freed by the normal quantile and a half line by the logarithm, so uniform and
    lognormal priors become normal. No prior's own quantile function is needed, which can cost
    more than the likelihood.
    """

    prior: JointPrior
    unbounded: Mask

    @classmethod
    def fit(cls, prior: JointPrior, points: Array, weights: Array) -> "Chart":
        """The chart in which the weighted ``points`` are most nearly normal.

        Freeing a parameter suits one that fills its prior or spans decades, but it bends a ridge
        that was straight. So parameters change over, one at a time, while the fit improves.
        """
        bounded = np.isfinite(prior.lower) | np.isfinite(prior.upper)
        dimension = len(bounded)
        if weights @ weights > 1 / (2 * dimension + 2):
            return cls(prior, bounded)
        both = [cls(prior, mask).forward(points) for mask in (bounded & False, bounded)]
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
        return cls(prior, mask)

    def _layout(self) -> tuple[Mask, Mask, Array, Array]:
        """Which are freed intervals and half lines, and each parameter's origin and scale."""
        lower, upper, medians = self.prior.lower, self.prior.upper, self.prior.medians
        below, above = np.isfinite(lower) & self.unbounded, np.isfinite(upper) & self.unbounded
        origin = np.where(below, lower, np.where(above, upper, medians))
        scale = np.where(below | above, medians - origin, self.prior.spreads)
        return below & above, below ^ above, origin, np.where(below & above, upper - lower, scale)

    def forward(self, points: Array) -> Charted:
        """The coordinates of ``points`` ``(n, d)``. Those outside the prior get finite ones."""
        interval, half_line, origin, scale = self._layout()
        coordinates = (points - origin) / scale
        log_slopes = np.zeros_like(points) - np.log(np.abs(scale))
        freed = ndtri(np.clip(coordinates[:, interval], 1e-300, 1 - 1e-16))
        coordinates[:, interval] = freed
        log_slopes[:, interval] += (np.square(freed) + np.log(2 * np.pi)) / 2
        coordinates[:, half_line] = np.log(np.maximum(coordinates[:, half_line], 1e-300))
        log_slopes[:, half_line] -= coordinates[:, half_line]
        return Charted(coordinates, log_slopes)

    def backward(self, coordinates: Array) -> Array:
        interval, half_line, origin, scale = self._layout()
        standard = coordinates.copy()
        standard[:, interval] = ndtr(coordinates[:, interval])
        standard[:, half_line] = np.exp(np.minimum(coordinates[:, half_line], 300))
        return origin + scale * standard
