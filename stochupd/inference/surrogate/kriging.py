"""Gaussian-process regression (Rasmussen and Williams 2006, §2.2 and §5.4).

The Matérn 5/2 kernel has a length for each input, so that inputs of little effect cost little
accuracy, and a nugget, so that rounded or noisy results are smoothed instead of interpolated.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from stochupd.core.arrays import Array
from stochupd.inference.surrogate.runs import Runs, Surrogate

#: The lengths and the nugget are fitted to this many points.
_TUNING_POINTS = 300
_POINTS_AT_ONCE = 256
_LOG_LENGTHS = (np.log(0.02), np.log(200.0))
_LOG_NUGGET = (np.log(1e-11), 0.0)
_STARTS = ((0.5, 1e-3), (3.0, 1e-7))


def _matern(scaled: Array) -> Array:
    """The correlation at ``scaled`` = √5 × distance / length."""
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


def _solve(scaled: Array, nugget: float, values: Array) -> tuple[Array, Array, float]:
    """K⁻¹ values, K⁻¹ and ln |K|, where K is the correlation plus the nugget."""
    factor = cholesky(_matern(scaled) + nugget * np.eye(len(values)), lower=True)
    lower = lapack.dpotri(factor, lower=True)[0]
    inverse = lower + np.tril(lower, -1).T
    return cho_solve((factor, True), values), inverse, 2 * np.log(np.diag(factor)).sum()


def misfit(logs: Array, points: Array, values: Array) -> tuple[float, Array]:
    """Minus the log marginal likelihood, with the variance at its best, and its gradient.

    ``logs`` are the logarithms of the lengths and, last, of the nugget.
    """
    nugget, count = np.exp(logs[-1]), len(points)
    stretched = np.sqrt(5) * points / np.exp(logs[:-1])
    distance = cdist(stretched, stretched)
    weights, inverse, log_determinant = _solve(distance, nugget, values)
    variance = values @ weights / count
    sensitivity = (inverse - np.outer(weights, weights) / variance) / 2
    by_square = sensitivity * (1 + distance) * np.exp(-distance) / 3
    gradient = [np.sum(by_square * np.subtract.outer(one, one) ** 2) for one in stretched.T]
    gradient.append(nugget * np.trace(sensitivity))
    return (count * np.log(variance) + log_determinant) / 2, np.array(gradient)


@dataclass(frozen=True, eq=False)
class Kriging:
    stretch: Array
    centres: Array
    weights: Array
    mean: float
    #: The error at each point when it is predicted from all the others.
    left_out_errors: Array

    @classmethod
    def fit(cls, points: Array, values: Array) -> "Kriging":
        """``points`` ``(n, d)`` lie in the unit cube, in random order; ``values`` are ``(n,)``."""
        mean, dimension = float(values.mean()), points.shape[1]
        centred, tuning = values - mean, slice(_TUNING_POINTS)
        logs = np.append(np.zeros(dimension), _LOG_NUGGET[1])
        if np.ptp(centred[tuning]) > 0:
            fits = [
                minimize(
                    misfit,
                    np.log([length] * dimension + [nugget]),
                    args=(points[tuning], centred[tuning] / np.ptp(centred)),
                    jac=True,
                    method="L-BFGS-B",
                    bounds=[_LOG_LENGTHS] * dimension + [_LOG_NUGGET],
                    options={"maxfun": 60, "ftol": 1e-5},
                )
                for length, nugget in _STARTS
            ]
            logs = min(fits, key=lambda fit: fit.fun).x
        stretch = np.sqrt(5) / np.exp(logs[:-1])
        centres = points * stretch
        weights, inverse, _ = _solve(cdist(centres, centres), np.exp(logs[-1]), centred)
        return cls(stretch, centres, weights, mean, weights / np.diag(inverse))

    def __call__(self, points: Array) -> Array:
        return self.mean + _matern(cdist(points * self.stretch, self.centres)) @ self.weights


class WarpedKriging:
    """Kriging of ``values`` ``(n,)`` over ``inputs`` ``(n, d)``, which are in random order.

    With ``logarithmic``, whatever is positive throughout is fitted by its logarithm. That makes
    planes of the power laws that structures tend to follow.
    """

    def __init__(self, inputs: Array, values: Array, logarithmic: bool) -> None:
        self._lower, self._upper = inputs.min(axis=0), inputs.max(axis=0)
        self._log_inputs = (self._lower > 0) & logarithmic
        self._log_values = logarithmic and values.min() > 0
        fitted = np.log(values) if self._log_values else values
        self._kriging = Kriging.fit(self._in_unit_cube(inputs), fitted)
        #: The error at each run when it is predicted from all the others.
        self.left_out_errors = values - self._unwarped(fitted - self._kriging.left_out_errors)

    @classmethod
    def best(cls, inputs: Array, values: Array) -> "WarpedKriging":
        surfaces = [cls(inputs, values, logarithmic) for logarithmic in (False, True)]
        return min(surfaces, key=lambda one: float(np.linalg.norm(one.left_out_errors)))

    def __call__(self, inputs: Array) -> Array:
        return self._unwarped(self._kriging(self._in_unit_cube(inputs)))

    def _unwarped(self, fitted: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(fitted) if self._log_values else fitted

    def _warped(self, inputs: Array) -> Array:
        # Below the table the logarithm goes on as its tangent, so that it never fails.
        ratio = inputs / np.where(self._log_inputs, self._lower, 1.0)
        logs = np.log(np.maximum(ratio, 1)) + np.minimum(ratio, 1)
        return np.where(self._log_inputs, logs, inputs)[..., self._upper > self._lower]

    def _in_unit_cube(self, inputs: Array) -> Array:
        lower, upper = self._warped(self._lower), self._warped(self._upper)
        return (self._warped(inputs) - lower) / (upper - lower)


class KrigingSurrogate(Surrogate):
    """Each output on the scales that predict it best. The ``runs`` are in random order."""

    def __init__(self, runs: Runs) -> None:
        self._fits = [WarpedKriging.best(runs.inputs, output) for output in runs.values.T]
        #: The fit less the values ``(run, output)``, each from a fit without that run.
        self.left_out = -np.transpose([fit.left_out_errors for fit in self._fits])
        self.error_variances = self.left_out**2

    def __call__(self, inputs: Array) -> Array:
        parts = np.split(inputs, range(_POINTS_AT_ONCE, len(inputs), _POINTS_AT_ONCE))
        return np.vstack([np.transpose([fit(part) for fit in self._fits]) for part in parts])
