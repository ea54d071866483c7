"""The Clayton, Frank and Gumbel copulas, with the priors of Kitahara (2023), Table 1.

Each formula is rearranged so that it neither overflows for a large θ nor cancels near
independence or in a corner. Below, a = −ln u and b = −ln v, and θ is an ``(n, 1)`` column.
"""

from abc import abstractmethod

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.distributions.family import CopulaFamily, Priors
from stochupd.distributions.tails import inside_unit, minus_log, probability, tail_of

#: Stands in for the θ of independence, which the formulas divide by.
_NEARLY_ZERO = 1e-30
#: The signs that reflect u and v, for each counter-clockwise rotation of the density.
REFLECTIONS = {0: (1, 1), 90: (-1, 1), 180: (-1, -1), 270: (1, -1)}


class ArchimedeanCopula(CopulaFamily):
    """A bivariate family with the one quantity ``theta``, whose range no rotation changes."""

    dimension = 2
    #: The least θ.
    lowest: float

    def __init__(self, name: str, rotation: int) -> None:
        self.name = name
        self._signs = REFLECTIONS[rotation]

    @property
    def keys(self) -> tuple[str, ...]:
        return ("theta",)

    def couple(self, members: Array, uniforms: list[Array]) -> list[Array]:
        given, level = (sign * tail_of(u) for sign, u in zip(self._signs, uniforms, strict=True))
        b = self._conditional_quantile(members, given, level)
        second = np.exp(-b) if self._signs[1] > 0 else -np.expm1(-b)
        return [inside_unit(np.broadcast_to(uniforms[0], b.shape)), inside_unit(second)]

    def log_density_at(self, members: Array, margins: list[Array]) -> Array:
        u, v = (
            tail if sign > 0 else -tail for sign, tail in zip(self._signs, margins, strict=True)
        )
        return self._log_density(members, u, v)

    def _coordinates(self, quantities: Array) -> Array:
        if not (np.isfinite(quantities) & (quantities >= self.lowest)).all():
            raise InputError(
                f"theta of the {self.name} copula must be finite and at least {self.lowest:g}. "
                "For negative dependence, rotate a copula by 90 or 270 degrees."
            )
        return quantities

    def _members(self, coordinates: Array) -> Array:
        theta = np.where(coordinates >= self.lowest, coordinates, np.nan)
        return np.where(np.abs(theta) < _NEARLY_ZERO, _NEARLY_ZERO, theta)

    @abstractmethod
    def _log_density(self, theta: Array, u: Array, v: Array) -> Array:
        """Of the unrotated copula, at signed tails."""

    @abstractmethod
    def _conditional_quantile(self, theta: Array, u: Array, level: Array) -> Array:
        """−ln v, for the v at which ∂C/∂u equals ``level``. Both arguments are signed tails."""


class ClaytonCopula(ArchimedeanCopula):
    """C = (u^−θ + v^−θ − 1)^(−1/θ), with θ > 0: dependence in the lower tail."""

    lowest = 0.0

    @property
    def priors(self) -> Priors:
        return {"theta": stats.gamma(2)}

    def _log_density(self, theta: Array, u: Array, v: Array) -> Array:
        a, b = minus_log(u), minus_log(v)
        least, gap = np.minimum(a, b), -theta * np.abs(a - b)
        # ln(u^−θ + v^−θ − 1) is θ max(a, b) and this.
        rest = np.log1p(-_exp(gap) * np.expm1(-theta * least))
        return np.log1p(theta) + least + gap - (2 + 1 / theta) * rest

    def _conditional_quantile(self, theta: Array, u: Array, level: Array) -> Array:
        growth = np.log(np.expm1(theta / (1 + theta) * minus_log(level)))
        return _softplus(theta * minus_log(u) + growth) / theta


class FrankCopula(ArchimedeanCopula):
    """No tail dependence. A negative θ is the copula of −θ with u reflected."""

    lowest = -np.inf

    @property
    def priors(self) -> Priors:
        return {"theta": stats.norm(0, 3)}

    def _log_density(self, theta: Array, u: Array, v: Array) -> Array:
        u, v, theta = probability(np.sign(theta) * u), probability(v), np.abs(theta)
        most, gap = np.maximum(u, v), -theta * np.abs(u - v)
        denominator = -np.expm1(-theta * most) - _exp(gap) * np.expm1(theta * (most - 1))
        return np.log(-theta * np.expm1(-theta)) + gap - 2 * np.log(denominator)

    def _conditional_quantile(self, theta: Array, u: Array, level: Array) -> Array:
        u, theta = probability(np.sign(theta) * u), np.abs(theta)
        log_odds_against = minus_log(level) - minus_log(-level)
        exponent = theta - _softplus(log_odds_against + theta * (1 - u))
        return -np.log(_softplus(np.log(-np.expm1(-theta)) + exponent) / theta)


class GumbelCopula(ArchimedeanCopula):
    """C = exp(−A), A = (a^θ + b^θ)^(1/θ), with θ ≥ 1: dependence in the upper tail."""

    lowest = 1.0

    @property
    def priors(self) -> Priors:
        return {"theta": stats.gamma(2, loc=1)}

    def _log_density(self, theta: Array, u: Array, v: Array) -> Array:
        a, b = minus_log(u), minus_log(v)
        most = np.maximum(a, b)
        log_ratio = np.log(np.minimum(a, b) / most)
        excess = np.log1p(_exp(theta * log_ratio)) / theta
        norm = most * np.exp(excess)
        return a + b - norm + (theta - 1) * (log_ratio - 2 * excess) + np.log1p((theta - 1) / norm)

    def _conditional_quantile(self, theta: Array, u: Array, level: Array) -> Array:
        # s = ln(A/a) solves a (e^s − 1) + (θ − 1) s = −ln(level). The left side is convex, and
        # either term alone bounds s from above, so Newton's steps fall straight to the root.
        a, target = minus_log(u), minus_log(level)
        s = np.minimum(np.log1p(target / a), target / np.maximum(theta - 1, 1e-300))
        for _ in range(8):
            grown = a * np.expm1(s)
            s = s - (grown + (theta - 1) * s - target) / (grown + a + (theta - 1))
        return a * np.exp(s + np.log(-np.expm1(-theta * s)) / theta)


def _exp(exponent: Array) -> Array:
    """For a term that is added to 1. NumPy slows down greatly on results that underflow."""
    return np.exp(np.maximum(exponent, -100))


def _softplus(x: Array) -> Array:
    """ln(1 + eˣ)."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))
