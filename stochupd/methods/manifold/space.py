"""Coordinates without units, in which lengths and Hessians mean the same for every parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stochupd.core.arrays import Array, sobol

_LOGARITHMIC = ("loguniform", "lognorm", "gamma")
_LEVELS = (np.arange(4096) + 0.5) / 4096
#: Where a prior without bounds is cut off.
_TAIL = 1e-12


class Space:
    """Each parameter less its prior's mean, over its prior's standard deviation.

    A parameter whose prior is log-uniform, lognormal or gamma is taken by its logarithm.
    """

    def __init__(self, priors: Mapping[str, Any]) -> None:
        self.names = tuple(priors)
        self.size = len(priors)
        self._priors = tuple(priors.values())
        self._logarithmic = np.array([prior.dist.name in _LOGARITHMIC for prior in self._priors])
        spread = self._quantiles(_LEVELS[:, None])
        self._centre, self._scale = spread.mean(axis=0), spread.std(axis=0)
        self.lower, self.upper = self._standard(self._quantiles(np.array([[_TAIL], [1 - _TAIL]])))
        self._plateau = self._log_priors(self._standard(spread[80:-80])).max(axis=0)

    def parameters(self, points: Array) -> Array:
        """The parameters' own values at ``points`` ``(..., d)``."""
        values = self._centre + self._scale * points
        values[..., self._logarithmic] = np.exp(values[..., self._logarithmic])
        return values

    def rates(self, point: Array) -> Array:
        """The change of each parameter for a unit of its coordinate, ``(d,)``."""
        return self._scale * np.where(self._logarithmic, self.parameters(point), 1.0)

    def spread(self, count: int, rng: np.random.Generator) -> Array:
        """``(count, d)`` points that cover the prior evenly."""
        return self._standard(self._quantiles(sobol(count, self.size, rng)))

    def log_prior(self, points: Array) -> Array:
        """The prior's log density in these coordinates, ``(n,)``."""
        return self._log_priors(points).sum(axis=1)

    def capped_log_prior(self, points: Array) -> Array:
        """As ``log_prior``, without the spikes that a beta prior may have at its bounds."""
        return np.minimum(self._log_priors(points), self._plateau).sum(axis=1)

    def _log_priors(self, points: Array) -> Array:
        values = self.parameters(np.clip(points, self.lower, self.upper))
        densities = np.column_stack(
            [prior.logpdf(column) for prior, column in zip(self._priors, values.T, strict=True)]
        )
        densities += np.log(self._scale * np.where(self._logarithmic, values, 1.0))
        return np.where((points >= self.lower) & (points <= self.upper), densities, -np.inf)

    def _quantiles(self, levels: Array) -> Array:
        columns = np.broadcast_to(levels, (len(levels), self.size)).T
        values = np.column_stack(
            [prior.ppf(column) for prior, column in zip(self._priors, columns, strict=True)]
        )
        values[:, self._logarithmic] = np.log(np.maximum(values[:, self._logarithmic], 1e-300))
        return values

    def _standard(self, values: Array) -> Array:
        return (values - self._centre) / self._scale
