"""Gaussian-process regression of one output (Rasmussen and Williams 2006, §2.2 and §5.4).

The Matérn 5/2 kernel has a length for each input, so that inputs of little effect cost little
accuracy, and a nugget, so that rounded or noisy results are smoothed instead of interpolated.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from stochupd.core.arrays import Array

#: The lengths and the nugget are fitted to this many points.
_TUNING_POINTS = 300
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
