"""The copula families by name, and their fit by maximum likelihood.

One fixed copula is a family with one row of coordinates::

    family = copula_family("clayton", 2)
    draws = family.transform(family.coordinates({"theta": 2.0}), uniforms)[0]
    fit_copula(family, draws)                    # {"theta": 1.98}
    family.named("theta", ["k1", "k3"])          # "theta_k1_k3"

The keys are ``theta``, ``nu``, and ``rho_0_1`` and so on, with positions counted from 0.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import optimize, special

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError, suggest
from stochupd.core.limits import MAX_PARAMETERS
from stochupd.distributions.copulas.archimedean import (
    REFLECTIONS,
    ClaytonCopula,
    FrankCopula,
    GumbelCopula,
)
from stochupd.distributions.copulas.elliptical import GaussianCopula, StudentCopula
from stochupd.distributions.correlations import Pair
from stochupd.distributions.family import CopulaFamily, Priors, as_rows

_ELLIPTICAL = {"gaussian": GaussianCopula, "student": StudentCopula}
_ARCHIMEDEAN: dict[str, Callable[[str, int], CopulaFamily]] = {
    "clayton": ClaytonCopula,
    "frank": FrankCopula,
    "gumbel": GumbelCopula,
}
# Frank's family holds its own rotations.
_ROTATED = [f"{base}_{angle}" for base in ("clayton", "gumbel") for angle in REFLECTIONS if angle]

COPULAS = ("independence", *_ELLIPTICAL, *_ARCHIMEDEAN, *_ROTATED)
CORRELATION_PRIORS = ("uniform", "truncated_normal")


class IndependenceCopula(CopulaFamily):
    """No dependence and no coordinates: the baseline of a class selection."""

    name = "independence"

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension

    @property
    def keys(self) -> tuple[str, ...]:
        return ()

    @property
    def priors(self) -> Priors:
        return {}

    def couple(self, members: Array, uniforms: list[Array]) -> list[Array]:
        return [np.broadcast_to(u, (len(members), u.shape[1])) for u in uniforms]

    def log_density_at(self, members: Array, margins: list[Array]) -> Array:
        return np.zeros_like(margins[0])


def copula_family(
    name: str, dimension: int, independent: Iterable[Pair] = (), prior: str = "uniform"
) -> CopulaFamily:
    """The family ``name``, one of `COPULAS`, for ``dimension`` parameters.

    Args:
        independent: Pairs of positions, counted from 0, whose correlation is held at zero.
        prior: Of a Gaussian or Student copula's correlations: ``"uniform"`` over the feasible
            matrices, or for two parameters the ``"truncated_normal"`` of Kitahara (2023).
            Other families ignore it, so that one setting serves a whole class selection.
    """
    if name not in COPULAS:
        raise InputError(f"unknown copula '{name}'. {suggest(name, COPULAS)}")
    if prior not in CORRELATION_PRIORS:
        raise InputError(f"unknown prior '{prior}'. {suggest(prior, CORRELATION_PRIORS)}")
    if not 2 <= dimension <= MAX_PARAMETERS:
        raise InputError(f"a copula joins 2 to {MAX_PARAMETERS} parameters, not {dimension}.")
    held = [_pair(pair, dimension) for pair in independent]
    if name == "independence":
        return IndependenceCopula(dimension)
    if name in _ELLIPTICAL:
        if prior == "truncated_normal" and dimension != 2:
            raise InputError(
                f"the truncated_normal prior is for two parameters, not {dimension}. Use uniform."
            )
        return _ELLIPTICAL[name](dimension, held, prior == "truncated_normal")
    if dimension != 2:
        raise InputError(
            f"the {name} copula joins two parameters, not {dimension}. Use gaussian or student, "
            "or split the group into pairs."
        )
    if held:
        raise InputError(f"the {name} copula cannot hold its one pair independent. Drop the group.")
    base, _, rotation = name.partition("_")
    return _ARCHIMEDEAN[base](name, int(rotation or 0))


def fit_copula(family: CopulaFamily, uniforms: Array) -> dict[str, float]:
    """The quantities of greatest likelihood, for ``(m, d)`` points inside the unit cube."""
    uniforms = as_rows(uniforms, family.dimension, "uniforms")
    if not family.keys:
        return {}
    lower, upper = np.transpose([prior.support() for prior in family.priors.values()])
    size, step = len(lower), 1e-5

    def coordinates(free: Array) -> Array:
        if np.isfinite(upper).all():
            return lower + (upper - lower) * special.expit(free)
        return lower + np.exp(free) if np.isfinite(lower).all() else np.sinh(free)

    def cost_and_gradient(free: Array) -> tuple[float, Array]:
        trials = free + step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        costs = -family.log_density(coordinates(trials), uniforms).mean(axis=1)
        return costs[0], (costs[1 : size + 1] - costs[size + 1 :]) / (2 * step)

    best = optimize.minimize(
        cost_and_gradient,
        np.zeros(size),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-20, 20)] * size,
        options={"ftol": 1e-13, "gtol": 1e-8},
    )
    return {key: float(value[0]) for key, value in family.quantities(coordinates(best.x)).items()}


def _pair(pair: Iterable[int], dimension: int) -> Pair:
    ends = list(pair)
    if len(ends) != 2 or ends[0] == ends[1] or not set(ends) <= set(range(dimension)):
        raise InputError(
            f"{ends} cannot be held independent. Give two different positions from 0 to "
            f"{dimension - 1}."
        )
    return ends[0], ends[1]
