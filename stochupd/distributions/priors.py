"""The joint prior of independent parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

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


class JointPrior:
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

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """``(count, d)`` points that cover the prior evenly, in random order."""
        levels = rng.permutation(sobol(count, len(self.names), rng)).T
        points = np.column_stack(list(map(_quantile, self.marginals, levels)))
        return np.clip(points, np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf))

    def log_density(self, points: Array) -> Array:
        """Of ``points`` ``(n, d)``. The bounds themselves count as outside."""
        with np.errstate(all="ignore"):
            total = sum(one.logpdf(x) for one, x in zip(self.marginals, points.T, strict=True))
        inside = ((points > self.lower) & (points < self.upper)).all(axis=1)
        return np.where(inside & np.isfinite(total), total, -np.inf)
