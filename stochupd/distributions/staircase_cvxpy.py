"""The reference solver of the staircase problem, and the route for costs of one's own."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError

#: Takes the CVXPY variable of the bins' masses, and returns a convex scalar expression.
Cost = Callable[[Any], Any]
#: Takes the same variable, and returns CVXPY constraints.
Constraints = Callable[[Any], Sequence[Any]]

_TOLERANCE = 1e-11
#: A solution counts if it meets the standardised moments this well.
_MOMENT_ERROR = 1e-6


class ReferenceProblem:
    """Eq. 8 of Kitahara (2022) in CVXPY, compiled once and solved for many moments."""

    def __init__(self, bins: int, cost: str | Cost, constraints: Constraints | None) -> None:
        import cvxpy as cp

        self._masses = masses = cp.Variable(bins, nonneg=True)
        self._matrix, self._target = cp.Parameter((5, bins)), cp.Parameter(5)
        if callable(cost):
            objective = cost(masses)
        else:
            objective = (
                -cp.sum(cp.entr(masses)) if cost == "entropy" else bins * cp.sum_squares(masses)
            )
        shape = list(constraints(masses)) if constraints else []
        self._problem = cp.Problem(
            cp.Minimize(objective), [self._matrix @ masses == self._target, *shape]
        )
        if not self._problem.is_dcp():
            raise InputError(
                "the staircase's cost or constraints are not convex by CVXPY's rules. "
                "Build them from CVXPY's atoms, such as sum_squares and diff."
            )

    def log_masses(self, moments: Array) -> Array:
        """``(n, bins)``, for ``(n, 4)`` moments on the support [0, bins]; NaN where none exist."""
        found = np.full((len(moments), self._masses.size), np.nan)
        for row in np.flatnonzero(np.isfinite(moments).all(axis=1) & (moments[:, 1] > 0)):
            found[row] = self._solve(*moments[row])
        with np.errstate(divide="ignore"):
            return np.log(found)

    def _solve(self, mean: float, variance: float, skewness: float, kurtosis: float) -> Any:
        import cvxpy as cp

        # The rows of A are the bins' averages of z⁰ to z⁴. With z standardised, b needs no
        # raw moments, and the matrix is far better conditioned than the paper's.
        edges = (np.arange(self._masses.size + 1) - mean) / np.sqrt(variance)
        powers = np.arange(1, 6)[:, None]
        matrix = np.diff(edges**powers, axis=1) / (powers * np.diff(edges))
        target = np.array([1, 0, 1, skewness, kurtosis])
        self._matrix.value, self._target.value = matrix, target
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                # A warm start would make a row's result depend on the row before it.
                self._problem.solve(
                    cp.CLARABEL,
                    warm_start=False,
                    tol_gap_abs=_TOLERANCE,
                    tol_gap_rel=_TOLERANCE,
                    tol_feas=_TOLERANCE,
                )
            except cp.SolverError:
                return np.nan
        if self._masses.value is None:
            return np.nan
        masses = np.maximum(self._masses.value, 0)
        met = np.allclose(matrix @ masses, target, rtol=_MOMENT_ERROR, atol=_MOMENT_ERROR)
        return masses if met else np.nan
