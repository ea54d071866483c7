"""The copula families by name, and their fit by maximum likelihood.

One fixed copula is a family with one row of coordinates::

    family = copula_family("clayton", 2)
    draws = family.transform(family.coordinates({"theta": 2.0}), uniforms)[0]
    fit_copula(family, draws)                    # {"theta": 1.98}
    family.named("theta", ["k1", "k3"])          # "theta_k1_k3"

The keys are ``theta``, ``nu``, and ``rho_0_1`` and so on, with positions counted from 0.
"""

from collections.abc import Iterable

import numpy as np
from scipy import optimize, special

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError, suggest
from stochupd.core.limits import MAX_PARAMETERS
from stochupd.distributions.copulas.family import COPULA_FAMILIES, CopulaFamily
from stochupd.distributions.correlations import Pair
from stochupd.distributions.family import as_rows

CORRELATION_PRIORS = ("uniform", "truncated_normal")


def copula_family(
    name: str, dimension: int, independent: Iterable[Pair] = (), prior: str = "uniform"
) -> CopulaFamily:
    """The family that is registered as ``name``, for ``dimension`` parameters.

    Args:
        independent: Pairs of positions, counted from 0, whose correlation is held at zero.
        prior: Of a Gaussian or Student copula's correlations: ``"uniform"`` over the feasible
            matrices, or for two parameters the ``"truncated_normal"`` of Kitahara (2023).
            Other families ignore it, so that one setting serves a whole class selection.
    """
    families = COPULA_FAMILIES.entries
    if name not in families:
        raise InputError(f"there is no copula '{name}'. {suggest(name, families)}")
    if prior not in CORRELATION_PRIORS:
        raise InputError(f"unknown prior '{prior}'. {suggest(prior, CORRELATION_PRIORS)}")
    if not 2 <= dimension <= MAX_PARAMETERS:
        raise InputError(f"a copula joins 2 to {MAX_PARAMETERS} parameters, not {dimension}.")
    held = [_pair(pair, dimension) for pair in independent]
    return families[name](name, dimension, held, prior)


def fit_copula(family: CopulaFamily, uniforms: Array) -> dict[str, float]:
    """The quantities of greatest likelihood, for ``(m, d)`` points inside the unit cube."""
    uniforms = as_rows(uniforms, family.dimension, "uniforms")
    if not family.keys:
        return {}
    lower, upper = np.transpose([prior.support() for prior in family.priors.values()])

    def coordinates(free: Array) -> Array:
        if np.isfinite(upper).all():
            return lower + (upper - lower) * special.expit(free)
        return lower + np.exp(free) if np.isfinite(lower).all() else np.sinh(free)

    def cost(free: Array) -> float:
        return -family.log_density(coordinates(free), uniforms).mean()

    best = optimize.minimize(
        cost,
        np.zeros(len(lower)),
        jac="3-point",
        method="L-BFGS-B",
        bounds=[(-20, 20)] * len(lower),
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
