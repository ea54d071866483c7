"""The prior of named parameters, which every method uses."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array, sobol, stream
from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_PARAMETERS
from stochupd.distributions.constraints import Inequality

_NORMAL_QUARTILE = 0.6744897501960817
_TYPICAL_DRAWS = 256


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


class PriorBlock(ABC):
    """The normalised joint prior of k parameters, which are independent of all others."""

    names: tuple[str, ...]
    #: What restricts it.
    constraints: Sequence[Inequality] = ()

    @abstractmethod
    def draw(self, levels: Array, rng: np.random.Generator) -> Array:
        """``(n, k)`` points, made from independent uniform ``levels`` ``(n, k)`` or by ``rng``."""

    @abstractmethod
    def log_density(self, points: Array) -> Array:
        """``(n,)``, of ``points`` ``(n, k)``."""

    def evidence_variance(self, posterior: Array) -> float:
        """What an estimated density adds to the variance of ln Z, given draws ``(n, k)``."""
        return 0.0

    def warnings(self, posterior: Array) -> list[str]:
        """What this prior leaves in doubt about the ``posterior`` draws ``(n, k)``."""
        return []


class Prior:
    """SciPy distributions by name, which are independent but for the disjoint ``blocks``.

    In a block, a marginal gives the parameter's bounds and scale, and the block its density.
    """

    def __init__(self, priors: Mapping[str, Any], blocks: Sequence[PriorBlock] = ()) -> None:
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
        self.blocks = tuple(blocks)
        self.constraints = [one for block in blocks for one in block.constraints]
        self._columns = [[self.names.index(name) for name in block.names] for block in blocks]
        self._independent = np.ones(len(self.names), bool)
        for block, columns in zip(blocks, self._columns, strict=True):
            self._independent[columns] = False
            if block.constraints:
                self.medians[columns], self.spreads[columns] = _centre_and_spreads(block)

    @classmethod
    def uniform(cls, names: Sequence[str], lower: Array, upper: Array) -> Self:
        return cls(dict(zip(names, map(stats.uniform, lower, upper - lower), strict=True)))

    @property
    def box(self) -> Array:
        """The lower and upper bounds ``(2, d)``."""
        return np.array([self.lower, self.upper])

    def extended(self, others: Mapping[str, Any]) -> Self:
        """This prior with further independent parameters after its own."""
        own = dict(zip(self.names, self.marginals, strict=True))
        return type(self)(own | dict(others), self.blocks)

    def _by_block(self, points: Array) -> Iterator[tuple[PriorBlock, Array]]:
        """Each block, with its columns of ``points`` ``(n, d)``."""
        return zip(self.blocks, (points[:, columns] for columns in self._columns), strict=True)

    def warnings(self, posterior: Array) -> list[str]:
        """What its blocks leave in doubt about the ``posterior`` draws ``(n, d)``."""
        return [text for block, own in self._by_block(posterior) for text in block.warnings(own)]

    def evidence_variance(self, posterior: Array) -> float:
        """What its blocks add to the variance of ln Z, given ``posterior`` draws ``(n, d)``."""
        return sum(block.evidence_variance(own) for block, own in self._by_block(posterior))

    def quantiles(self, levels: Array) -> Array:
        """The points ``(n, d)`` at which each marginal reaches its column of ``levels``."""
        return np.column_stack(list(map(_quantile, self.marginals, levels.T)))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """``(count, d)`` points that cover the prior evenly, in random order."""
        levels = rng.permutation(sobol(count, len(self.names), rng))
        points = self.quantiles(levels)
        for block, columns in zip(self.blocks, self._columns, strict=True):
            points[:, columns] = block.draw(levels[:, columns], rng)
        return np.clip(points, np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf))

    def marginal_log_densities(self, points: Array) -> Array:
        """``(d, n)``, of ``points`` ``(n, d)``."""
        with np.errstate(all="ignore"):
            pairs = zip(self.marginals, points.T, strict=True)
            return np.array([marginal.logpdf(column) for marginal, column in pairs])

    def log_density(self, points: Array) -> Array:
        """``(n,)``, of ``points`` ``(n, d)``. The bounds themselves count as outside."""
        with np.errstate(all="ignore"):
            joint = [block.log_density(own) for block, own in self._by_block(points)]
            total = sum([*self.marginal_log_densities(points)[self._independent], *joint])
        within = ((points > self.lower) & (points < self.upper)).all(axis=1)
        return np.where(within & np.isfinite(total), total, -np.inf)


def _centre_and_spreads(block: PriorBlock) -> tuple[Array, Array]:
    """A block's medians, or the nearest draw if they break a constraint, and its spreads."""
    rng = stream(0, "typical draws")
    draws = block.draw(sobol(_TYPICAL_DRAWS, len(block.names), rng), rng)
    first, medians, third = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    spreads = (third - first) / (2 * _NORMAL_QUARTILE)
    if not np.isfinite(block.log_density(medians[None])[0]):
        medians = draws[np.square((draws - medians) / spreads).sum(axis=1).argmin()]
    return medians, spreads
