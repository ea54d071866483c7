"""What a surrogate's errors do to a posterior, in its own standard deviations."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stochupd.core.arrays import Array
from stochupd.inference.tmcmc.posterior import Posterior
from stochupd.methods.parameters.strategies.fitted import FittedLikelihood

_DRAWS, _ERRORS = 128, 16
_NUMBERS_AT_ONCE = 1 << 22
#: A smaller shift than this, in deviations, is not worth a wider posterior.
_SLIGHT_SHIFT = 0.15


def shifts(parameters: Array, changes: Array) -> Array:
    """How far the means ``(d,)`` of draws ``(n, d)`` move if ``changes`` ``(n,)`` add to ln L.

    This is their covariance, which is exact for a Gaussian posterior and a linear change. Draws
    that are no longer possible count by their share.
    """
    kept = np.isfinite(changes)
    if kept.sum() < 2:
        return np.full(parameters.shape[1], np.inf)
    scores = (parameters - parameters.mean(axis=0)) / (parameters.std(axis=0) + 1e-300)
    centred = changes[kept] - changes[kept].mean()
    return np.abs(centred @ scores[kept] / kept.sum() + scores[kept].mean(axis=0))


def shift_by_errors(likelihood: FittedLikelihood, draws: Array, errors: Array) -> float:
    """The root mean square shift of the parameter that ``errors`` ``(run, output)`` move most."""
    draws = affordable(draws, errors)
    parameters = likelihood.parameters(draws)
    values = likelihood.surrogate(parameters)
    return effects(likelihood.given, draws, parameters.shape[1], values, errors)[0]


def affordable(draws: Array, errors: Array) -> Array:
    """As many of the ``draws`` as ``effects`` needs, and fewer if the outputs are many."""
    return draws[: int(np.clip(_NUMBERS_AT_ONCE // errors.shape[1], 32, _DRAWS))]


def effects(
    given: Callable[[Array, Array], Array], draws: Array, size: int, values: Array, errors: Array
) -> tuple[float, float]:
    """The shift as in ``shift_by_errors``, and the root mean square change of ln Z, to first order.

    ``given(draws, values)`` is ln L. The first ``size`` columns are the model's parameters.
    """
    found, means = [], []
    for error in errors[np.isfinite(errors).all(axis=1)][:_ERRORS]:
        with np.errstate(invalid="ignore"):
            changes = (given(draws, values + error) - given(draws, values - error)) / 2
        found.append(shifts(draws[:, :size], changes))
        means.append(changes[np.isfinite(changes)].sum() / len(changes))
    shift = float(np.sqrt(np.mean(np.square(found), axis=0)).max()) if found else np.inf
    return shift, root_mean_square(np.array(means))


def allowing_for(
    posterior: Posterior,
    shift: float,
    log_error: float,
    sample: Callable[[float], Posterior] | None,
) -> tuple[Posterior, float]:
    """``posterior`` with a surrogate's error in its width and its evidence, and how much wider.

    ``sample(power)`` gives the posterior of the likelihood to that power, with the plain ln L.
    """
    widening = 1.0
    if sample is not None and _SLIGHT_SHIFT < shift < np.inf and posterior.complete:
        factor = float(np.sqrt(1 + shift**2))
        wider = sample(factor**-2)
        evaluations = posterior.evaluations + wider.evaluations
        if wider.complete:
            evidence, error = posterior.log_evidence, posterior.log_evidence_error
            posterior = replace(wider, log_evidence=evidence, log_evidence_error=error)
            widening = factor
        posterior = replace(posterior, evaluations=evaluations)
    if posterior.log_evidence_error is not None:
        error = float(np.hypot(posterior.log_evidence_error, min(log_error, 1e6)))
        posterior = replace(posterior, log_evidence_error=error)
    return posterior, widening


def log_errors(likelihood: FittedLikelihood, rows: Array, values: Array) -> Array:
    """ln L of ``rows`` under the surrogate less that under their true ``values``, where known."""
    with np.errstate(invalid="ignore"):
        errors = likelihood(rows) - likelihood.given(rows, values)
    return errors[np.isfinite(errors)]


def root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else np.inf
