"""Student's copula in any dimension, with t quantiles fast enough for a new ν in every particle.

With w² = ν ln(1 + t²/ν), the ratio of w to the normal score z of the same probability is smooth
and near 1 for all t and ν. So it is tabulated once from SciPy's distribution function, as a
Chebyshev series in its size and in ln ν.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special, stats

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.distributions.copulas.family import COPULA_FAMILIES
from stochupd.distributions.copulas.gaussian import GaussianCopula
from stochupd.distributions.correlations import Pair
from stochupd.distributions.family import Priors
from stochupd.distributions.series import LARGEST_SIZE, evaluate_series, fit_series, sample_sizes
from stochupd.distributions.tails import normal_cdf, normal_score, tail_of

#: Beyond the upper end, no realistic sample tells Student's copula from the Gaussian.
FREEDOM = (2.0, 50.0)
#: The tables hold for ν from 2 to 256, which leaves room for conditional distributions.
_LOG_LOWEST, _LOG_RANGE = np.log(2), np.log(128)
_TERMS = 24


@COPULA_FAMILIES.register("student")
class StudentCopula(GaussianCopula):
    """The Gaussian copula's quantities, and the degrees of freedom ``nu``, log-uniform a priori.

    The parameters are ``(n, d² + 1)``: the flattened Cholesky factor, and then ν.
    """

    def __init__(self, name: str, dimension: int, independent: list[Pair], prior: str) -> None:
        super().__init__(name, dimension, independent, prior)
        self.keys += ("nu",)

    @property
    def priors(self) -> Priors:
        return super().priors | {"nu": stats.loguniform(*FREEDOM)}

    def couple(self, parameters: Array, uniforms: list[Array]) -> list[Array]:
        # Given k others, a spherical t variable is a scaled t with ν + k degrees of freedom. So
        # d uniforms are enough, where the usual χ² mixture takes one more.
        freedom = parameters[:, -1:]
        spherical, squares = [], freedom
        for k, at in enumerate(self._matrices.order):
            value, _ = student_from_normal(normal_score(tail_of(uniforms[at])), freedom + k)
            spherical.append(value * np.sqrt(squares / (freedom + k)))
            squares = np.minimum(squares + spherical[-1] ** 2, 1e130)
        return [
            normal_cdf(normal_from_student(value, freedom))
            for value in self._correlated(parameters, spherical)
        ]

    def log_density_at(self, parameters: Array, margins: list[Array]) -> Array:
        freedom, size = parameters[:, -1:], self.dimension
        values, log_kernels = zip(*(student_from_normal(z, freedom) for z in margins), strict=True)
        distance, half_log_determinant = self._mahalanobis(parameters, list(values), less_own=0.0)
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

    def _parameters(self, coordinates: Array) -> Array:
        return np.column_stack([super()._parameters(coordinates[:, :-1]), coordinates[:, -1]])


def student_from_normal(scores: Array, freedom: Array) -> tuple[Array, Array]:
    """The t with the same probability as ``(n, m)`` normal scores, and ln(1 + t²/ν).

    ``freedom`` is ``(n, 1)``.
    """
    log_kernel = np.square(scores * _ratio(scores, freedom, _tables()[0])) / freedom
    return np.copysign(np.sqrt(freedom * np.expm1(log_kernel)), scores), log_kernel


def normal_from_student(values: Array, freedom: Array) -> Array:
    """The inverse of `student_from_normal`."""
    sizes = np.minimum(np.sqrt(freedom * np.log1p(values**2 / freedom)), LARGEST_SIZE)
    return np.copysign(sizes * _ratio(sizes, freedom, _tables()[1]), values)


def _ratio(values: Array, freedom: Array, table: Array) -> Array:
    angle = np.arccos(np.clip(2 * (np.log(freedom) - _LOG_LOWEST) / _LOG_RANGE - 1, -1, 1))
    # Not a matrix product, whose rounding depends on the number of rows.
    series = (np.cos(angle * np.arange(_TERMS))[:, :, None] * table).sum(axis=1)
    return evaluate_series(np.ascontiguousarray(series), values)


@cache
def _tables() -> tuple[Array, Array]:
    """The coefficients of w/z as a function of z, and of z/w as a function of w."""
    nodes, w = chebyshev.chebpts1(_TERMS), sample_sizes()
    forward, backward = [], []
    for freedom in np.exp(_LOG_LOWEST + _LOG_RANGE * (nodes + 1) / 2):
        z = -special.ndtri(special.stdtr(freedom, -np.sqrt(freedom * np.expm1(w**2 / freedom))))
        forward.append(fit_series(z, w / z))
        backward.append(fit_series(w, z / w))
    return (
        chebyshev.chebfit(nodes, forward, _TERMS - 1),
        chebyshev.chebfit(nodes, backward, _TERMS - 1),
    )
