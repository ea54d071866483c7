"""The Gaussian copula (Kitahara 2022, Eq. 12) and Student's, in any dimension."""

from collections.abc import Iterable

import numpy as np
from scipy import special, stats

from stochupd.core.arrays import Array
from stochupd.core.compiled import kernel
from stochupd.core.errors import InputError
from stochupd.distributions.correlations import Correlations, Pair
from stochupd.distributions.family import CopulaFamily, Priors
from stochupd.distributions.student import normal_from_student, student_from_normal
from stochupd.distributions.tails import (
    inside_unit,
    normal_score,
    normal_tail,
    probability,
    tail_of,
)

#: Beyond the upper end, no realistic sample tells Student's copula from the Gaussian.
FREEDOM = (2.0, 50.0)


class GaussianCopula(CopulaFamily):
    """Quantities ``rho_i_j`` for each free pair; coordinates are partial correlations.

    A member is the Cholesky factor, flattened.
    """

    name = "gaussian"
    takes_scores = True

    def __init__(self, dimension: int, independent: Iterable[Pair], truncated_normal: bool) -> None:
        self.dimension = dimension
        self._matrices = Correlations(dimension, independent)
        self._truncated_normal = truncated_normal
        self._keys = tuple(f"rho_{i}_{j}" for i, j in self._matrices.pairs)

    @property
    def keys(self) -> tuple[str, ...]:
        return self._keys

    @property
    def priors(self) -> Priors:
        shapes = self._matrices.shapes
        laws = {
            a: stats.truncnorm(-1, 1) if self._truncated_normal else stats.beta(a, a, -1, 2)
            for a in set(shapes)
        }
        return {
            f"partial_{i}_{j}": laws[a]
            for (i, j), a in zip(self._matrices.pairs, shapes, strict=True)
        }

    def couple(self, members: Array, uniforms: list[Array]) -> list[Array]:
        scores = [normal_score(tail_of(uniforms[at])) for at in self._matrices.order]
        return [_uniform(score) for score in self._correlated(members, scores)]

    def log_density_at(self, members: Array, margins: list[Array]) -> Array:
        distance, half_log_determinant = self._mahalanobis(members, margins, less_own=1.0)
        distance *= -0.5
        distance -= half_log_determinant
        return distance

    def _quantities(self, coordinates: Array) -> Array:
        return self._matrices.correlations(coordinates)

    def _coordinates(self, quantities: Array) -> Array:
        try:
            return self._matrices.partials(quantities)
        except np.linalg.LinAlgError:
            raise InputError(
                "the correlations do not form a positive definite matrix. Each must lie strictly "
                "between −1 and 1; if they do, they contradict each other: move them toward 0."
            ) from None

    def _members(self, coordinates: Array) -> Array:
        return self._matrices.factors(coordinates).reshape(len(coordinates), self.dimension**2)

    def _factors(self, members: Array) -> Array:
        size = self.dimension
        return np.ascontiguousarray(members[:, : size**2]).reshape(-1, size, size)

    def _correlated(self, members: Array, spherical: list[Array]) -> list[Array]:
        """The factor times values given in its own order, returned in the variables' order."""
        factors = self._factors(members)
        return [
            np.asarray(sum(factors[:, row, k, None] * spherical[k] for k in range(row + 1)))
            for row in np.argsort(self._matrices.order)
        ]

    def _mahalanobis(
        self, members: Array, values: list[Array], less_own: float
    ) -> tuple[Array, Array]:
        """xᵀR⁻¹x − ``less_own`` xᵀx as ``(n, m)``, and ½ ln det R as ``(n, 1)``."""
        factors = self._factors(members)
        whitened = np.stack([values[at] for at in self._matrices.order])
        found = np.zeros(whitened.shape[1:])
        _add_squares(factors, whitened, less_own, found)
        return found, np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1, keepdims=True)


class StudentCopula(GaussianCopula):
    """The Gaussian copula's quantities, and the degrees of freedom ``nu``, log-uniform a priori.

    A member is the flattened factor, and then ν.
    """

    name = "student"

    @property
    def keys(self) -> tuple[str, ...]:
        return (*self._keys, "nu")

    @property
    def priors(self) -> Priors:
        return super().priors | {"nu": stats.loguniform(*FREEDOM)}

    def couple(self, members: Array, uniforms: list[Array]) -> list[Array]:
        # Given k others, a spherical t variable is a scaled t with ν + k degrees of freedom. So
        # d uniforms are enough, where the usual χ² mixture takes one more.
        freedom = members[:, -1:]
        spherical, squares = [], freedom
        for k, at in enumerate(self._matrices.order):
            value, _ = student_from_normal(normal_score(tail_of(uniforms[at])), freedom + k)
            spherical.append(value * np.sqrt(squares / (freedom + k)))
            squares = np.minimum(squares + spherical[-1] ** 2, 1e130)
        return [
            _uniform(normal_from_student(value, freedom))
            for value in self._correlated(members, spherical)
        ]

    def log_density_at(self, members: Array, margins: list[Array]) -> Array:
        freedom, size = members[:, -1:], self.dimension
        values, log_kernels = zip(*(student_from_normal(z, freedom) for z in margins), strict=True)
        distance, half_log_determinant = self._mahalanobis(members, list(values), less_own=0.0)
        constant = (
            special.gammaln((freedom + size) / 2)
            + (size - 1) * special.gammaln(freedom / 2)
            - size * special.gammaln((freedom + 1) / 2)
            - half_log_determinant
        )
        joint = (freedom + size) / 2 * np.log1p(distance / freedom)
        return constant - joint + (freedom + 1) / 2 * sum(log_kernels)

    def _quantities(self, coordinates: Array) -> Array:
        return np.column_stack([super()._quantities(coordinates[:, :-1]), coordinates[:, -1]])

    def _coordinates(self, quantities: Array) -> Array:
        freedom = quantities[:, -1]
        if not ((FREEDOM[0] <= freedom) & (freedom <= FREEDOM[1])).all():
            raise InputError(
                f"nu of the student copula must lie between {FREEDOM[0]:g} and {FREEDOM[1]:g}. "
                "For more, use the gaussian copula."
            )
        return np.column_stack([super()._coordinates(quantities[:, :-1]), freedom])

    def _members(self, coordinates: Array) -> Array:
        return np.column_stack([super()._members(coordinates[:, :-1]), coordinates[:, -1]])


def _uniform(scores: Array) -> Array:
    return inside_unit(probability(normal_tail(scores)))


@kernel(fastmath={"contract"})
def _add_squares(factors: Array, values: Array, less_own: float, found: Array) -> None:
    """Whiten ``(d, n, m)`` values in place by forward substitution, and add up their squares."""
    for i in range(len(factors)):
        total = found[i]
        for row in range(len(values)):
            value = values[row, i]
            for j in range(total.size):
                total[j] -= less_own * value[j] * value[j]
            for column in range(row):
                entry, whitened = factors[i, row, column], values[column, i]
                for j in range(total.size):
                    value[j] -= entry * whitened[j]
            scale = 1 / factors[i, row, row]
            for j in range(total.size):
                value[j] *= scale
                total[j] += value[j] * value[j]
