"""Textbook distributions, each set by its mean and variance.

Parameters are ``(n, 1)`` columns and values are ``(m,)`` or ``(n, m)``. The formulas are written
out because SciPy's distribution objects take ten times as long, on the product's hottest path.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from stochupd.core.arrays import Array
from stochupd.distributions.tails import LARGEST_SCORE, normal_score, normal_tail, signed_tail


class ParametricFamily(ABC):
    """A family with two natural parameters ``a`` and ``b``."""

    positive = False

    @abstractmethod
    def parameters(self, mean: Array, variance: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def log_density(self, a: Array, b: Array, x: Array) -> Array: ...

    @abstractmethod
    def tail(self, a: Array, b: Array, x: Array) -> Array: ...

    @abstractmethod
    def quantile(self, a: Array, b: Array, u: Array) -> Array: ...

    def score(self, a: Array, b: Array, x: Array) -> Array:
        return normal_score(self.tail(a, b, x))


class Normal(ParametricFamily):
    """Mean ``a`` and standard deviation ``b``."""

    def parameters(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean, np.sqrt(variance)

    def log_density(self, a: Array, b: Array, x: Array) -> Array:
        return -np.log(np.sqrt(2 * np.pi) * b) - np.square((x - a) * (np.sqrt(0.5) / b))

    def tail(self, a: Array, b: Array, x: Array) -> Array:
        return normal_tail(self.score(a, b, x))

    def quantile(self, a: Array, b: Array, u: Array) -> Array:
        return a + b * special.ndtri(u)

    def score(self, a: Array, b: Array, x: Array) -> Array:
        return np.clip((x - a) * (1 / b), -LARGEST_SCORE, LARGEST_SCORE)


class Lognormal(Normal):
    """The logarithm has mean ``a`` and standard deviation ``b``."""

    positive = True

    def parameters(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        log_variance = np.log1p(variance / mean**2)
        return np.log(mean) - log_variance / 2, np.sqrt(log_variance)

    def log_density(self, a: Array, b: Array, x: Array) -> Array:
        return super().log_density(a, b, np.log(x)) - np.log(x)

    def quantile(self, a: Array, b: Array, u: Array) -> Array:
        return np.exp(super().quantile(a, b, u))

    def score(self, a: Array, b: Array, x: Array) -> Array:
        return super().score(a, b, np.log(np.maximum(x, 0)))


class Gamma(ParametricFamily):
    """Shape ``a`` and rate ``b``."""

    positive = True

    def parameters(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean**2 / variance, mean / variance

    def log_density(self, a: Array, b: Array, x: Array) -> Array:
        log_x = np.log(np.where(x > 0, x, np.nan))
        return (a * np.log(b) - special.gammaln(a)) + (a - 1) * log_x - b * x

    def tail(self, a: Array, b: Array, x: Array) -> Array:
        scaled = b * np.maximum(x, 0)
        return signed_tail(special.gammainc(a, scaled), special.gammaincc(a, scaled))

    def quantile(self, a: Array, b: Array, u: Array) -> Array:
        return special.gammaincinv(a, u) / b


class Uniform(ParametricFamily):
    """From ``a`` to ``b``."""

    def parameters(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean - np.sqrt(3 * variance), mean + np.sqrt(3 * variance)

    def log_density(self, a: Array, b: Array, x: Array) -> Array:
        return np.where((a <= x) & (x <= b), -np.log(b - a), -np.inf)

    def tail(self, a: Array, b: Array, x: Array) -> Array:
        return signed_tail((x - a) / (b - a), (b - x) / (b - a))

    def quantile(self, a: Array, b: Array, u: Array) -> Array:
        return a + (b - a) * u


class Gumbel(ParametricFamily):
    """Largest values, with mode ``a`` and scale ``b``."""

    def parameters(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        scale = np.sqrt(6 * variance) / np.pi
        return mean - np.euler_gamma * scale, scale

    def log_density(self, a: Array, b: Array, x: Array) -> Array:
        reduced = (a - x) / b
        return reduced - np.exp(reduced) - np.log(b)

    def tail(self, a: Array, b: Array, x: Array) -> Array:
        log_below = -np.exp((a - x) / b)
        return signed_tail(np.exp(log_below), -np.expm1(log_below))

    def quantile(self, a: Array, b: Array, u: Array) -> Array:
        return a - b * np.log(-np.log(u))


PARAMETRIC_FAMILIES: dict[str, ParametricFamily] = {
    "normal": Normal(),
    "lognormal": Lognormal(),
    "gamma": Gamma(),
    "uniform": Uniform(),
    "gumbel": Gumbel(),
}
