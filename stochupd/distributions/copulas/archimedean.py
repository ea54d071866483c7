"""What the Clayton, Frank and Gumbel copulas share. Their priors are Kitahara (2023), Table 1.

Each formula is rearranged so that it neither overflows for a large θ nor cancels near
independence or in a corner. In them, a = −ln u and b = −ln v, and θ is an ``(n, 1)`` column.
"""

from abc import abstractmethod

import numpy as np

from stochupd.core.arrays import Array
from stochupd.distributions.copulas.family import BivariateCopula
from stochupd.distributions.tails import inside_unit, tail_of

#: Stands in for the θ of independence, which the formulas divide by.
_NEARLY_ZERO = 1e-30
#: The signs that reflect u and v, for each counter-clockwise rotation of the density.
_REFLECTIONS = {"90": (-1, 1), "180": (-1, -1), "270": (1, -1)}


class ArchimedeanCopula(BivariateCopula):
    """A name that ends in ``_90``, ``_180`` or ``_270`` rotates the copula. θ keeps its range."""

    @property
    def _signs(self) -> tuple[int, int]:
        return _REFLECTIONS.get(self.name.rpartition("_")[2], (1, 1))

    def couple(self, parameters: Array, uniforms: list[Array]) -> list[Array]:
        given, level = (sign * tail_of(u) for sign, u in zip(self._signs, uniforms, strict=True))
        b = self._conditional_quantile(parameters, given, level)
        second = np.exp(-b) if self._signs[1] > 0 else -np.expm1(-b)
        return [inside_unit(np.broadcast_to(uniforms[0], b.shape)), inside_unit(second)]

    def log_density_at(self, parameters: Array, margins: list[Array]) -> Array:
        u, v = (
            tail if sign > 0 else -tail for sign, tail in zip(self._signs, margins, strict=True)
        )
        return self._log_density(parameters, u, v)

    def _requirement(self) -> str:
        return (
            f"be finite and at least {self._lowest:g}. "
            "For negative dependence, rotate a copula by 90 or 270 degrees."
        )

    def _parameters(self, coordinates: Array) -> Array:
        theta = super()._parameters(coordinates)
        return np.where(np.abs(theta) < _NEARLY_ZERO, _NEARLY_ZERO, theta)

    @abstractmethod
    def _log_density(self, theta: Array, u: Array, v: Array) -> Array:
        """``(n, m)`` log densities of the unrotated copula, at signed tails."""

    @abstractmethod
    def _conditional_quantile(self, theta: Array, u: Array, level: Array) -> Array:
        """−ln v, for the v at which ∂C/∂u equals ``level``. Both arguments are signed tails."""


def floored_exp(exponent: Array) -> Array:
    """eˣ, at least e⁻¹⁰⁰, for a term that is added to 1. NumPy is slow where results underflow."""
    return np.exp(np.maximum(exponent, -100))


def softplus(x: Array) -> Array:
    """ln(1 + eˣ)."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))
