"""Independent priors, seen in coordinates that have no bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from stochupd.core.arrays import Array, sobol
from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_PARAMETERS

_NORMAL_QUARTILE = 0.6744897501960817


def _quantile(prior: Any, levels: Any) -> Array:
    # SciPy's newer distribution classes call it icdf.
    return prior.ppf(levels) if hasattr(prior, "ppf") else prior.icdf(levels)


def _quartiles(name: str, prior: Any) -> Array:
    """The quartiles of a prior, or a message on why it cannot be one."""
    try:
        with np.errstate(all="ignore"):
            quartiles = np.array([_quantile(prior, level) for level in (0.25, 0.5, 0.75)], float)
            prior.logpdf(quartiles[1]), prior.support()
    except (AttributeError, TypeError):
        raise InputError(
            f"the prior of '{name}' is not a continuous SciPy distribution of one variable. "
            "Give one such as scipy.stats.uniform(0, 1)."
        ) from None
    if quartiles.shape != (3,):
        raise InputError(f"the prior of '{name}' has several values. Give each its own name.")
    if not (np.isfinite(quartiles).all() and quartiles[0] < quartiles[2]):
        raise InputError(f"the prior of '{name}' is invalid or has no width. Check its arguments.")
    return quartiles


class JointPrior:
    """Independent priors, with a map from *points*, which are unbounded, to parameter *values*.

    An interval is mapped by the normal quantile, a half line by the logarithm, and the whole line
    is standardised. Uniform, lognormal and normal priors thus become normal, and no move needs
    a prior's own quantile function, which can cost more than the likelihood.
    """

    def __init__(self, priors: Mapping[str, Any], *, unconstrained: bool = True) -> None:
        """Without ``unconstrained``, points are the values, standardised."""
        if not isinstance(priors, Mapping) or not 1 <= len(priors) <= MAX_PARAMETERS:
            raise InputError(
                f"priors should be a dictionary of 1 to {MAX_PARAMETERS} SciPy distributions, "
                "such as {'k': scipy.stats.uniform(0, 1)}."
            )
        self.names = tuple(priors)
        self.marginals = tuple(priors.values())
        first, self.medians, third = np.transpose([_quartiles(*item) for item in priors.items()])
        self.lower, self.upper = np.array([one.support() for one in self.marginals], float).T
        has_lower = np.isfinite(self.lower) & unconstrained
        has_upper = np.isfinite(self.upper) & unconstrained
        self._interval, self._half_line = has_lower & has_upper, has_lower ^ has_upper
        self._origin = np.select([has_lower, has_upper], [self.lower, self.upper], self.medians)
        self._scale = np.select(
            [self._interval, self._half_line],
            [self.upper - self.lower, self.medians - self._origin],
            (third - first) / (2 * _NORMAL_QUARTILE),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Values ``(count, d)`` that cover the prior evenly."""
        levels = sobol(count, len(self.names), rng).T
        return np.column_stack(list(map(_quantile, self.marginals, levels)))

    def points(self, values: Array) -> Array:
        points = (values - self._origin) / self._scale
        points[:, self._interval] = ndtri(np.clip(points[:, self._interval], 1e-300, 1 - 1e-15))
        points[:, self._half_line] = np.log(np.maximum(points[:, self._half_line], 1e-300))
        return points

    def values(self, points: Array) -> Array:
        standard = points.copy()
        standard[:, self._interval] = ndtr(points[:, self._interval])
        with np.errstate(over="ignore"):
            standard[:, self._half_line] = np.exp(points[:, self._half_line])
            return self._origin + self._scale * standard

    def log_density(self, points: Array) -> Array:
        """The prior's log density ``(n,)`` of points. It is −inf where a value rounds to a bound."""
        values = self.values(points)
        with np.errstate(all="ignore"):
            total = (
                np.log(np.abs(self._scale)).sum()
                + points[:, self._half_line].sum(axis=1)
                - (np.square(points[:, self._interval]) + np.log(2 * np.pi)).sum(axis=1) / 2
                + sum(one.logpdf(x) for one, x in zip(self.marginals, values.T, strict=True))
            )
        inside = ((values > self.lower) & (values < self.upper)).all(axis=1)
        return np.where(inside & np.isfinite(total), total, -np.inf)
