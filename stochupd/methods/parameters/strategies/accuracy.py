"""What a surrogate's errors do to a posterior, in its own standard deviations."""

import numpy as np

from stochupd.core.arrays import Array
from stochupd.methods.parameters.strategies.fitted import FittedLikelihood

_DRAWS, _ERRORS = 128, 16
_NUMBERS_AT_ONCE = 1 << 22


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
    draws = draws[: int(np.clip(_NUMBERS_AT_ONCE // errors.shape[1], 32, _DRAWS))]
    parameters = likelihood.parameters(draws)
    values = likelihood.surrogate(parameters)
    found = []
    for error in errors[np.isfinite(errors).all(axis=1)][:_ERRORS]:
        with np.errstate(invalid="ignore"):
            changes = likelihood.given(draws, values + error) - likelihood.given(
                draws, values - error
            )
        found.append(shifts(parameters, changes / 2))
    return float(np.sqrt(np.mean(np.square(found), axis=0)).max()) if found else np.inf


def log_errors(likelihood: FittedLikelihood, rows: Array, values: Array) -> Array:
    """ln L of ``rows`` under the surrogate less that under their true ``values``, where known."""
    with np.errstate(invalid="ignore"):
        errors = likelihood(rows) - likelihood.given(rows, values)
    return errors[np.isfinite(errors)]


def root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else np.inf
