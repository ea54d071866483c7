"""The calibrated distribution as users get it: an equal mixture of joint distributions."""

from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from stochupd.core.arrays import Array, sobol, stream
from stochupd.core.errors import InputError, suggest
from stochupd.distributions.family import MarginalFamily, missing
from stochupd.distributions.joint import JointFamily, JointParameters

#: Members times points that are held in memory at once.
_BLOCK = 1 << 21


class JointDistribution:
    """The joint distribution of a model's parameters from specimen to specimen.

    It is an equal mixture, whose members are distributions of one family. With a member for each
    posterior draw it is the posterior predictive distribution, which also carries what the
    observations leave uncertain. Get it from a result, rather than building it yourself.
    """

    def __init__(self, family: JointFamily, members: JointParameters) -> None:
        self._family, self._parameters, self._size = family, members, len(members[0])

    @classmethod
    def of(cls, family: JointFamily, coordinates: Array) -> Self:
        """The equal mixture of ``(n, k)`` particles of ``family``, which must all be feasible."""
        parameters = family.parameters(coordinates)
        if not len(parameters[0]):
            raise InputError("a distribution needs at least one row of coordinates.")
        names = [*family.names, *(copula.name for _, copula in family.groups)]
        for name, own in zip(names, parameters, strict=True):
            if missing(own).any():
                raise InputError(
                    f"no distribution in the family of {name} has these values. If it is a "
                    "staircase, its bins are too coarse for the moments: add bins, or narrow the "
                    "support."
                )
        return cls(family, parameters)

    def __repr__(self) -> str:
        return f"<JointDistribution of {', '.join(self.names)}; members: {self._size}>"

    @property
    def names(self) -> tuple[str, ...]:
        """The d parameters, in the order of the columns of samples and points."""
        return self._family.names

    def sample(self, count: int, seed: int | None = None) -> Array:
        """``(count, d)`` draws; the same ones for the same ``seed``, and new ones without.

        They come from scrambled Sobol points and are shared evenly among the members, so
        averages over them converge faster than over independent draws.
        """
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"cannot draw {count!r} samples. Give a whole number from 1 up.")
        rng = np.random.default_rng() if seed is None else stream(seed, "joint distribution")
        chosen = rng.permutation(self._size)[:count]
        each, width = -(-int(count) // len(chosen)), len(self.names)
        # A member takes consecutive points: those are evenly spread, while every n-th is not.
        # For the same reason none may be skipped where some members take one point fewer.
        used = np.arange(len(chosen))[:, None] + len(chosen) * np.arange(each) < count
        uniforms = np.full((len(chosen), each, width), 0.5)
        uniforms[used] = sobol(count, width, rng)
        draws = self._family.draws([part[chosen] for part in self._parameters], uniforms)
        return rng.permutation(draws.swapaxes(0, 1).reshape(-1, width)[:count])

    def logpdf(self, points: ArrayLike) -> Array:
        """The log density at points ``(..., d)``, as ``(...)``; −inf outside the support.

        There is none if a parameter is an unknown constant.
        """
        given = np.asarray(points, dtype=float)
        if given.shape[-1:] != (len(self.names),):
            raise InputError(
                f"the points have the shape {given.shape}. Give a column for each of "
                f"{', '.join(self.names)}."
            )

        def mixed(block: Array) -> Array:
            each = self._family.at_points(block).of_parameters(self._parameters)
            return special.logsumexp(each, axis=0) - np.log(self._size)

        found = _in_blocks(mixed, given.reshape(-1, len(self.names)), self._size)
        return found.reshape(given.shape[:-1])[()]

    def pdf(self, points: ArrayLike) -> Array:
        """The density at points ``(..., d)``, as ``(...)``."""
        return np.exp(self.logpdf(points))

    def marginal(self, name: str) -> "MarginalDistribution":
        """The distribution of one parameter, with ``pdf``, ``cdf`` and ``ppf``."""
        if name not in self.names:
            raise InputError(f"'{name}' is not an uncertain parameter. {suggest(name, self.names)}")
        family = self._family.marginals[name]
        return MarginalDistribution(family, family.merged(self._parameters[self.names.index(name)]))


class MarginalDistribution:
    """One parameter of a `JointDistribution`. Methods take a number or an array of any shape."""

    def __init__(self, family: MarginalFamily, parameters: Array) -> None:
        self._family, self._parameters = family, parameters

    def pdf(self, values: ArrayLike) -> Array:
        """The density. An unknown constant has none."""
        return self._each(self._density, values)

    def cdf(self, values: ArrayLike) -> Array:
        """The probability of at most these values."""
        return self._each(self._cumulative, values)

    def ppf(self, probabilities: ArrayLike) -> Array:
        """The quantiles: the inverse of `cdf`. NaN outside [0, 1]."""
        given = np.asarray(probabilities, dtype=float)
        return self._each(self._quantile, np.where((given >= 0) & (given <= 1), given, np.nan))

    def _each(self, function: Callable[[Array], Array], values: ArrayLike) -> Array:
        given = np.asarray(values, dtype=float)
        return _in_blocks(function, given.ravel(), len(self._parameters)).reshape(given.shape)[()]

    def _density(self, values: Array) -> Array:
        located = self._family.locate(values)
        return np.exp(self._family.log_density(self._parameters, located)).mean(axis=0)

    def _cumulative(self, values: Array) -> Array:
        return self._family.cumulative(self._parameters, values).mean(axis=0)

    def _quantile(self, levels: Array) -> Array:
        # The mixture's quantile lies between its members'. Bisection copes with their jumps.
        own = self._family.quantile(self._parameters, levels[None])
        lower, upper = own.min(axis=0), own.max(axis=0)
        upper = np.where(levels == 0, lower, upper)
        open_ = np.flatnonzero((lower < upper) & (levels < 1))
        for _ in range(52 if open_.size else 0):
            middle = (lower[open_] + upper[open_]) / 2
            short = self._cumulative(middle) < levels[open_]
            lower[open_[short]], upper[open_[~short]] = middle[short], middle[~short]
        return upper


def _in_blocks(function: Callable[[Array], Array], points: Array, members: int) -> Array:
    """One value for each point, in bounded memory. A point with NaN gives NaN."""
    found = np.full(len(points), np.nan)
    valid = np.flatnonzero(~missing(points))
    size = max(_BLOCK // members, 1)
    for start in range(0, len(valid), size):
        block = valid[start : start + size]
        found[block] = function(points[block])
    return found
