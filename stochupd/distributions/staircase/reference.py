"""The reference solver of the staircase problem, and the route for costs of one's own."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError

#: Takes the CVXPY vector of the bins' masses, and returns a convex scalar expression.
Cost = Callable[[Any], Any]
#: Takes the same vector, and returns CVXPY constraints.
Constraints = Callable[[Any], Sequence[Any]]

_TOLERANCE = 1e-11
#: Clarabel now and then stalls on the entropy's cones. Shorter steps take it another way.
_STEP_FRACTIONS = (0.9, 0.7, 0.5)
#: A solution counts if it meets the standardised moments this well.
_MOMENT_ERROR = 1e-6


class ReferenceProblem:
    """Eq. 8 of Kitahara (2022) in CVXPY, compiled once and solved for many moments."""

    def __init__(self, bins: int, cost: str | Cost, constraints: Constraints | None) -> None:
        import cvxpy as cp

        # Heights relative to the uniform density's are near 1, which suits the solver's tolerances.
        self._heights: Any = cp.Variable(bins, nonneg=True)
        heights = self._heights
        self._matrix, self._target = cp.Parameter((5, bins)), cp.Parameter(5)
        masses = heights / bins
        if callable(cost):
            objective = cost(masses)
        else:
            objective = -cp.sum(cp.entr(heights)) if cost == "entropy" else cp.sum_squares(heights)
        shape = list(constraints(masses)) if constraints else []
        self._problem = cp.Problem(
            cp.Minimize(objective), [self._matrix @ heights == bins * self._target, *shape]
        )
        if not self._problem.is_dcp():
            raise InputError(
                "the staircase's cost or constraints are not convex by CVXPY's rules. "
                "Build them from CVXPY's atoms, such as sum_squares and diff."
            )

    def log_masses(self, moments: Array) -> Array:
        """``(n, bins)``, for ``(n, 4)`` moments on the support [0, bins]; NaN where none exist."""
        found = np.full((len(moments), self._heights.size), np.nan)
        for row in np.flatnonzero(np.isfinite(moments).all(axis=1) & (moments[:, 1] > 0)):
            found[row] = self._solve(*moments[row])
        with np.errstate(divide="ignore"):
            return np.log(found)

    def _solve(self, mean: float, variance: float, skewness: float, kurtosis: float) -> Array:
        import cvxpy as cp

        # The rows of A are the bins' averages of z⁰ to z⁴. With z standardised, b needs no
        # raw moments, and the matrix is far better conditioned than the paper's.
        edges = (np.arange(self._heights.size + 1) - mean) / np.sqrt(variance)
        powers = np.arange(1, 6)[:, None]
        matrix = np.diff(edges**powers, axis=1) / (powers * np.diff(edges))
        target = np.array([1, 0, 1, skewness, kurtosis])
        self._matrix.value, self._target.value = matrix, target
        best, least_error = np.full(self._heights.size, np.nan), _MOMENT_ERROR
        for step_fraction in _STEP_FRACTIONS:
            status = self._attempt(step_fraction)
            if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                masses = np.maximum(self._heights.value, 0) / self._heights.size
                error = np.max(np.abs(matrix @ masses - target) / (1 + np.abs(target)))
                if error < (_MOMENT_ERROR if status == cp.OPTIMAL else least_error):
                    best, least_error = masses, error
            if status in (cp.OPTIMAL, cp.INFEASIBLE):
                break
        return best

    def _attempt(self, step_fraction: float) -> str:
        import cvxpy as cp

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
                    max_step_fraction=step_fraction,
                )
            except cp.SolverError:
                return cp.SOLVER_ERROR
        return self._problem.status
