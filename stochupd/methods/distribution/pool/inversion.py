"""Inverting the pool's surrogate: quadrature points for each observation's parameters."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from stochupd.core.arrays import Array, Arrays, Indices, inside
from stochupd.core.errors import RunError
from stochupd.distributions.mixture import log_row_sums
from stochupd.inference.surrogate.local_linear import LocalLinearSurrogate, neighbours_needed
from stochupd.inference.surrogate.runs import Runs
from stochupd.methods.distribution.pool.importance import ImportanceDensity, Pool
from stochupd.methods.distribution.pool.quadrature import QuadraturePoints
from stochupd.methods.distribution.pool.updates import LocalUpdates
from stochupd.methods.distribution.problem import Problem

_PAIRS_AT_ONCE = 1 << 19
_OBSERVATIONS_TO_SEARCH = 60
#: Points closer than this, in deviations of the specimens, become one. It costs 0.5 % of variance.
_MERGE_WIDTH = 0.25
#: All observations together get about this many points, where they need them.
_POINTS_IN_ALL = 12_000
#: A far, wide plane fits poorly among the specimens, so this log ratio caps its weight there.
_LARGEST_LEAP = math.log(5)
_MISFIT_BOUNDS = (1e-4, 1e3)


class Inversion:
    """A local linear surrogate of the pool, in coordinates that suit the specimens."""

    def __init__(self, problem: Problem, pool: Pool, importance: ImportanceDensity) -> None:
        self._problem, self._importance = problem, importance
        usable = pool.worked & inside(importance.box, pool.inputs)
        dimension = pool.inputs.shape[1]
        if usable.sum() < 2 * neighbours_needed(dimension):
            raise RunError(
                f"only {usable.sum()} runs of the pool worked, too few to go on with. Raise "
                "simulation.max_runs, or mend the model."
            )
        observed = problem.observed.reshape(len(problem.observed), -1)
        simulated = pool.values[usable].reshape(usable.sum(), -1)
        self._centre = observed.mean(axis=0)
        # What is the same in all observations is measured against the pool's own spread.
        scale = np.maximum(observed.std(axis=0), 1e-4 * simulated.std(axis=0))
        self._used = simulated.std(axis=0) > 1e-12 * np.abs(self._centre)
        if not self._used.any():
            raise RunError("the model's outputs do not depend on its uncertain parameters.")
        self._scale = scale[self._used]
        self._observed = self.standardised(observed)
        self._middle = importance.box.mean(axis=0)
        self._surrogate = LocalLinearSurrogate.fit(self._scaled(pool.take(usable)))
        self._updates = partial(LocalUpdates, self._surrogate, pool.log_weights[usable])
        self._log_importance = importance.log_density(pool.inputs[usable])

    def standardised(self, features: Array) -> Array:
        flat = features.reshape(len(features), -1)
        return (flat - self._centre)[:, self._used] / self._scale

    def errors(self, check: Runs) -> Array:
        """The surrogate's RMS error on each check run, in deviations of the observations."""
        return np.sqrt(np.mean(np.square(self._surrogate.errors_on(self._scaled(check))), axis=1))

    def invert(self, rng: np.random.Generator, most: int | None = None) -> Arrays:
        """The quadrature points of up to ``most`` observations, with ``outside`` and ``misfit``.

        ``outside`` lists the observations that only parameters outside the box explain, and
        ``misfit`` is the error that had to be assumed besides the noise, in their deviations.
        """
        observed = self._observed
        if most is not None and len(observed) > most:
            observed = observed[rng.choice(len(observed), most, replace=False)]
        each = int(np.clip(_POINTS_IN_ALL // len(observed), 16, 128))
        if self._problem.noise_bounds is not None and most is None:
            quadrature, misfit = self._for_any_noise(observed, max(each, 48), rng), 0.0
            quadrature, outside = self._within_box(quadrature)
        else:
            updates, misfit = self._updates_for_noise()
            quadrature, outside = self._within_box(
                self._draw(updates, observed, 2 * each + 64, rng)[0]
            )
            positions = self._whitened(quadrature.points)
            cells = np.round(
                (positions - positions[quadrature.starts[quadrature.owners]]) / _MERGE_WIDTH
            )
            quadrature = quadrature.merged(cells.astype(np.int64))
            quadrature = quadrature.thinned(
                self._importance.log_density(quadrature.points), each, rng
            )
        return {**quadrature.to_arrays(), "outside": outside, "misfit": np.array(misfit)}

    @property
    def _overdetermined(self) -> bool:
        """Whether outputs outnumber parameters, so that the data show their own error."""
        return self._observed.shape[1] > len(self._middle)

    def _scaled(self, runs: Runs) -> Runs:
        return Runs(self._whitened(runs.inputs), self.standardised(runs.values))

    def _whitened(self, points: Array) -> Array:
        return (points - self._middle) @ np.linalg.inv(self._importance.factor).T

    def _most_probable_level(
        self, variances: Callable[[float], Array], bounds: tuple[float, float]
    ) -> tuple[LocalUpdates, float]:
        """The level of error within ``bounds`` under which the observations are most probable."""
        some = self._observed[:: math.ceil(len(self._observed) / _OBSERVATIONS_TO_SEARCH)]

        def cost(log_level: float) -> float:
            updates = self._updates(variances(math.exp(log_level)))
            return -log_row_sums(updates.log_shares(some) + self._log_importance).sum()

        found = minimize_scalar(cost, bounds=np.log(bounds), options={"xatol": 0.1})
        level = math.exp(found.x)
        return self._updates(variances(level)), level

    def _updates_for_noise(self) -> tuple[LocalUpdates, float]:
        noise, bounds = self._problem.noise, self._problem.noise_bounds
        least = self._surrogate.error_variances + np.square(noise.known[self._used] / self._scale)
        if not self._overdetermined:
            return self._updates(least), 0.0
        if bounds is None:
            return self._most_probable_level(lambda level: least + level**2, _MISFIT_BOUNDS)
        return self._most_probable_level(lambda sd: least + np.square(sd / self._scale), bounds)

    def _for_any_noise(
        self, observed: Array, each: int, rng: np.random.Generator
    ) -> QuadraturePoints:
        """Points drawn at several levels of noise, weighted as one sample from their mixture."""
        bounds = self._problem.noise_bounds or _MISFIT_BOUNDS
        if self._overdetermined:
            _, best = self._most_probable_level(lambda sd: np.square(sd / self._scale), bounds)
            levels = best * np.array([0.8, 1.0, 1.4])
        else:
            levels = np.geomspace(*bounds, 6)
        draws = each // len(levels)
        parts, log_totals = [], []
        for level in levels:
            updates = self._updates(np.square(level / self._scale))
            part, totals = self._draw(updates, observed, draws, rng)
            parts.append(replace(part, log_weights=part.log_weights - totals[part.owners]))
            log_totals.append(totals)
        quadrature = QuadraturePoints.joined(parts)
        densities = quadrature.log_noise_terms(levels, len(self._scale))
        mixed = logsumexp(densities - np.array(log_totals)[:, quadrature.owners], axis=0)
        return replace(quadrature, log_weights=quadrature.log_weights - mixed)

    def _draw(
        self, updates: LocalUpdates, observed: Array, draws: int, rng: np.random.Generator
    ) -> tuple[QuadraturePoints, Array]:
        """``draws`` points for each observation, and ln of its density under ``importance``."""
        parts, log_totals = [], []
        at_once = max(1, _PAIRS_AT_ONCE // len(self._log_importance))
        for start in range(0, len(observed), at_once):
            some = observed[start : start + at_once]
            shares = updates.log_shares(some) + self._log_importance
            peaks = shares.max(axis=1)
            running = np.exp(np.maximum(shares - peaks[:, None], -60)).cumsum(axis=1)
            totals = peaks + np.log(running[:, -1]) - np.log(self._scale).sum()
            marks = (np.arange(draws) + rng.random((len(some), 1))) / draws * running[:, -1:]
            chosen = np.array(list(map(np.searchsorted, running, marks)))
            normals = rng.standard_normal((len(some), draws, len(self._middle)))
            whitened = updates.draw(some, chosen, normals)
            residuals = (some[:, None] - self._surrogate.predict(chosen, whitened)) * self._scale
            points = self._middle + whitened.reshape(chosen.size, -1) @ self._importance.factor.T
            log_importance = np.maximum(
                self._log_importance[chosen.ravel()],
                self._importance.log_density(points) - _LARGEST_LEAP,
            )
            owners = np.repeat(np.arange(len(some)), draws)
            log_weights = totals[owners] - math.log(draws) - log_importance
            misfits = np.square(residuals).sum(axis=-1).ravel()
            parts.append(QuadraturePoints(owners + start, points, log_weights, misfits))
            log_totals.append(totals)
        return QuadraturePoints.joined(parts), np.concatenate(log_totals)

    def _within_box(self, quadrature: QuadraturePoints) -> tuple[QuadraturePoints, Indices]:
        """Drop points outside the box, but move them onto it where an observation has no others."""
        box = self._importance.box
        within = inside(box, quadrature.points)
        stranded = ~np.logical_or.reduceat(within, quadrature.starts)
        quadrature = quadrature.only(within | stranded[quadrature.owners])
        inset = 1e-9 * np.ptp(box, axis=0)
        points = np.clip(quadrature.points, box[0] + inset, box[1] - inset)
        return replace(quadrature, points=points), np.flatnonzero(stranded)
