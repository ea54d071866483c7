"""The prior of named parameters, which every method uses."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from scipy import stats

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
            # SciPy's newer discrete distributions have a logpdf too, which is infinite.
            continuous = not np.isposinf(prior.logpdf(quartiles)).all()
    except (AttributeError, TypeError):
        continuous = False
    if not continuous:
        raise InputError(
            f"the prior of '{name}' is not a continuous SciPy distribution of one variable. "
            "Give one such as scipy.stats.uniform(0, 1)."
        )
    if quartiles.shape != (3,):
        raise InputError(f"the prior of '{name}' has several values. Give each its own name.")
    if not (np.isfinite(quartiles).all() and quartiles[0] < quartiles[2]):
        raise InputError(f"the prior of '{name}' is invalid or has no width. Check its arguments.")
    return quartiles


class Prior:
    """Independent SciPy distributions, by name."""

    def __init__(self, priors: Mapping[str, Any]) -> None:
        if not isinstance(priors, Mapping) or not 1 <= len(priors) <= MAX_PARAMETERS:
            raise InputError(
                f"priors should be a dictionary of 1 to {MAX_PARAMETERS} SciPy distributions, "
                "such as {'k': scipy.stats.uniform(0, 1)}."
            )
        self.names = tuple(priors)
        self.marginals = tuple(priors.values())
        first, self.medians, third = np.transpose([_quartiles(*item) for item in priors.items()])
        #: The standard deviations of normal distributions with the same quartiles.
        self.spreads = (third - first) / (2 * _NORMAL_QUARTILE)
        self.lower, self.upper = np.array([one.support() for one in self.marginals], float).T

    @classmethod
    def uniform(cls, names: Sequence[str], lower: Array, upper: Array) -> Self:
        return cls(dict(zip(names, map(stats.uniform, lower, upper - lower), strict=True)))

    @property
    def box(self) -> Array:
        """The lower and upper bounds ``(2, d)``."""
        return np.array([self.lower, self.upper])

    def extended(self, others: Mapping[str, Any]) -> Self:
        """This prior with further independent parameters after its own."""
        return type(self)(dict(zip(self.names, self.marginals, strict=True)) | dict(others))

    def quantiles(self, levels: Array) -> Array:
        """The points ``(n, d)`` at which each marginal reaches its column of ``levels``."""
        return np.column_stack(list(map(_quantile, self.marginals, levels.T)))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """``(count, d)`` points that cover the prior evenly, in random order."""
        points = self.quantiles(rng.permutation(sobol(count, len(self.names), rng)))
        return np.clip(points, np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf))

    def marginal_log_densities(self, points: Array) -> Array:
        """``(d, n)``, of ``points`` ``(n, d)``."""
        with np.errstate(all="ignore"):
            pairs = zip(self.marginals, points.T, strict=True)
            return np.array([marginal.logpdf(column) for marginal, column in pairs])

    def log_density(self, points: Array) -> Array:
        """``(n,)``, of ``points`` ``(n, d)``. The bounds themselves count as outside."""
        with np.errstate(invalid="ignore"):
            total = sum(self.marginal_log_densities(points))
        within = ((points > self.lower) & (points < self.upper)).all(axis=1)
        return np.where(within & np.isfinite(total), total, -np.inf)
