"""Tracing each observation back through the pool, to the parameters that could have given it."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from stochupd.core.arrays import Array, Arrays, Indices
from stochupd.core.errors import RunError
from stochupd.distributions.mixture import log_row_sums
from stochupd.inference.surrogate.local_linear import Patches, Tracer, neighbours_needed
from stochupd.likelihoods.quadrature import Nodes
from stochupd.methods.distribution.pool import Pool, Region, inside
from stochupd.methods.distribution.problem import Problem

_PAIRS_AT_ONCE = 1 << 19
_OBSERVATIONS_TO_SEARCH = 60
#: Nodes closer than this, in deviations of the specimens, become one. It costs 0.5 % of variance.
_MERGE_WIDTH = 0.25
#: All observations together get about this many nodes, where they need them.
_NODES_IN_ALL = 12_000
#: A far, wide patch that reaches into the region is a poor fit there, and may not count for more.
_LARGEST_LEAP = math.log(5)
_MISFIT_BOUNDS = (1e-4, 1e3)


class Tracing:
    """The pool's patches, in coordinates that suit ``region`` and the observations."""

    def __init__(self, problem: Problem, pool: Pool, region: Region) -> None:
        self._problem, self._region = problem, region
        usable = pool.worked & inside(region.box, pool.points)
        dimension = pool.points.shape[1]
        if usable.sum() < 2 * neighbours_needed(dimension):
            raise RunError(
                f"only {usable.sum()} runs of the pool worked, too few to go on with. Raise "
                "simulation.max_runs, or mend the model."
            )
        observed = problem.observed.reshape(len(problem.observed), -1)
        simulated = pool.features[usable].reshape(usable.sum(), -1)
        self._centre = observed.mean(axis=0)
        # What is the same in all observations is measured against the pool's own spread.
        scale = np.maximum(observed.std(axis=0), 1e-4 * simulated.std(axis=0))
        self._used = simulated.std(axis=0) > 1e-12 * np.abs(self._centre)
        if not self._used.any():
            raise RunError("the model's outputs do not depend on its uncertain parameters.")
        self._scale = scale[self._used]
        self._observed = self.standardised(observed)
        self._middle = region.box.mean(axis=0)
        self._patches = Patches.fit(
            self._whitened(pool.points[usable]),
            self.standardised(simulated),
            pool.log_volumes[usable],
        )
        self._log_region = region.log_density(pool.points[usable])

    def standardised(self, features: Array) -> Array:
        flat = features.reshape(len(features), -1)
        return (flat - self._centre)[:, self._used] / self._scale

    def errors(self, points: Array, features: Array) -> Array:
        """Each fresh run's RMS error from the patches, in deviations of the observations."""
        errors = self._patches.emulate(self._whitened(points)) - self.standardised(features)
        return np.sqrt(np.mean(np.square(errors), axis=1))

    def trace(self, rng: np.random.Generator, most: int | None = None) -> Arrays:
        """The arrays of ``Nodes`` for up to ``most`` observations, with ``outside`` and ``misfit``.

        ``outside`` lists the observations that only parameters outside the box explain, and
        ``misfit`` is the error that had to be assumed besides the noise, in their deviations.
        """
        observed = self._observed
        if most is not None and len(observed) > most:
            observed = observed[rng.choice(len(observed), most, replace=False)]
        each = int(np.clip(_NODES_IN_ALL // len(observed), 16, 128))
        if self._problem.noise.bounds is not None and most is None:
            nodes, misfit = self._for_any_noise(observed, max(each, 48), rng), 0.0
            nodes, outside = self._within_box(nodes)
        else:
            tracer, misfit = self._tracer_for_noise()
            nodes, outside = self._within_box(self._draw(tracer, observed, 2 * each + 64, rng)[0])
            positions = self._whitened(nodes.points)
            cells = np.round((positions - positions[nodes.starts[nodes.owners]]) / _MERGE_WIDTH)
            nodes = nodes.merged(cells.astype(np.int64))
            nodes = nodes.thinned(self._region.log_density(nodes.points), each, rng)
        return {**nodes.arrays(), "outside": outside, "misfit": np.array(misfit)}

    @property
    def _overdetermined(self) -> bool:
        """Whether outputs outnumber parameters, so that the data show their own error."""
        return self._observed.shape[1] > len(self._middle)

    def _whitened(self, points: Array) -> Array:
        return (points - self._middle) @ np.linalg.inv(self._region.factor).T

    def _best_tracer(
        self, variances: Callable[[float], Array], bounds: tuple[float, float]
    ) -> tuple[Tracer, float]:
        """The level of error within ``bounds`` under which the observations are most probable."""
        some = self._observed[:: math.ceil(len(self._observed) / _OBSERVATIONS_TO_SEARCH)]

        def cost(log_level: float) -> float:
            tracer = Tracer(self._patches, variances(math.exp(log_level)))
            return -log_row_sums(tracer.log_shares(some) + self._log_region).sum()

        found = minimize_scalar(cost, bounds=np.log(bounds), options={"xatol": 0.1})
        level = math.exp(found.x)
        return Tracer(self._patches, variances(level)), level

    def _tracer_for_noise(self) -> tuple[Tracer, float]:
        noise = self._problem.noise
        least = self._patches.residual_variances + np.square(noise.known[self._used] / self._scale)
        if not self._overdetermined:
            return Tracer(self._patches, least), 0.0
        if noise.bounds is None:
            return self._best_tracer(lambda level: least + level**2, _MISFIT_BOUNDS)
        return self._best_tracer(lambda sd: least + np.square(sd / self._scale), noise.bounds)

    def _for_any_noise(self, observed: Array, each: int, rng: np.random.Generator) -> Nodes:
        """Nodes drawn at several levels of noise, weighted as one sample from their mixture."""
        bounds = self._problem.noise.bounds or _MISFIT_BOUNDS
        if self._overdetermined:
            _, best = self._best_tracer(lambda sd: np.square(sd / self._scale), bounds)
            levels = best * np.array([0.8, 1.0, 1.4])
        else:
            levels = np.geomspace(*bounds, 6)
        draws = each // len(levels)
        parts, log_totals = [], []
        for level in levels:
            tracer = Tracer(self._patches, np.square(level / self._scale))
            part, totals = self._draw(tracer, observed, draws, rng)
            parts.append(replace(part, log_weights=part.log_weights - totals[part.owners]))
            log_totals.append(totals)
        nodes = Nodes.joined(parts)
        densities = nodes.log_noise_terms(levels, len(self._scale))
        mixed = logsumexp(densities - np.array(log_totals)[:, nodes.owners], axis=0)
        return replace(nodes, log_weights=nodes.log_weights - mixed)

    def _draw(
        self, tracer: Tracer, observed: Array, draws: int, rng: np.random.Generator
    ) -> tuple[Nodes, Array]:
        """``draws`` nodes for each observation, and the log of its density under the region."""
        parts, log_totals = [], []
        at_once = max(1, _PAIRS_AT_ONCE // len(self._log_region))
        for start in range(0, len(observed), at_once):
            some = observed[start : start + at_once]
            shares = tracer.log_shares(some) + self._log_region
            peaks = shares.max(axis=1)
            running = np.exp(np.maximum(shares - peaks[:, None], -60)).cumsum(axis=1)
            totals = peaks + np.log(running[:, -1]) - np.log(self._scale).sum()
            marks = (np.arange(draws) + rng.random((len(some), 1))) / draws * running[:, -1:]
            chosen = np.array(list(map(np.searchsorted, running, marks)))
            normals = rng.standard_normal((len(some), draws, len(self._middle)))
            whitened = tracer.draw(some, chosen, normals)
            residuals = (some[:, None] - self._patches.predict(chosen, whitened)) * self._scale
            points = self._middle + whitened.reshape(chosen.size, -1) @ self._region.factor.T
            log_region = np.maximum(
                self._log_region[chosen.ravel()], self._region.log_density(points) - _LARGEST_LEAP
            )
            owners = np.repeat(np.arange(len(some)), draws)
            log_weights = totals[owners] - math.log(draws) - log_region
            misfits = np.square(residuals).sum(axis=-1).ravel()
            parts.append(Nodes(owners + start, points, log_weights, misfits))
            log_totals.append(totals)
        return Nodes.joined(parts), np.concatenate(log_totals)

    def _within_box(self, nodes: Nodes) -> tuple[Nodes, Indices]:
        """Drop nodes outside the box, but move them onto it where an observation has no others."""
        box = self._region.box
        within = inside(box, nodes.points)
        stranded = ~np.logical_or.reduceat(within, nodes.starts)
        nodes = nodes.only(within | stranded[nodes.owners])
        inset = 1e-9 * np.ptp(box, axis=0)
        points = np.clip(nodes.points, box[0] + inset, box[1] - inset)
        return replace(nodes, points=points), np.flatnonzero(stranded)
