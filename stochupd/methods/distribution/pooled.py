"""The pool strategy: simulate once, refine where the specimens lie, and reweight ever after."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from stochupd.core.arrays import Array, Arrays, Indices, stream
from stochupd.distributions.joint import JointFamily
from stochupd.distributions.mixture import GaussianMixture, fit_mixture
from stochupd.inference.surrogate.local_linear import neighbours_needed
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.likelihoods.quadrature import Nodes
from stochupd.methods.distribution.classes import Classes
from stochupd.methods.distribution.observing import scatters
from stochupd.methods.distribution.pool import Pool, Region, effective_size, inside
from stochupd.methods.distribution.problem import Calibration, Problem, calibrate
from stochupd.methods.distribution.reweighting import BinnedLikelihood, NodeLikelihood
from stochupd.methods.distribution.supports import as_settings, narrower_supports, solutions
from stochupd.methods.distribution.tracing import Tracing
from stochupd.runtime.context import Context

#: One round covers the supports, and the others go where the observations lead.
ROUNDS = 4
_OBSERVATIONS_TO_LOCATE = 300
_COMPONENTS = 6
_DRAWS_TO_WATCH = 50
#: With a smaller effective share of the pool than this, the posterior gets a round of its own.
_LEAST_SHARE = 0.04
_NOTABLE_MISFIT = 0.1
_MOST_NAMED = 8


@dataclass(frozen=True)
class PoolPlan:
    #: The runs of one round, and whether the budget allows one more than ``ROUNDS``.
    round_size: int
    spare_round: bool
    narrow: bool
    earlier: Pool | None
    model_identity: dict[str, Any]


class PoolStrategy:
    def __init__(self, context: Context, problem: Problem, classes: Classes, plan: PoolPlan):
        self._context, self._problem, self._classes, self._plan = context, problem, classes, plan
        self.region = Region(classes.box)
        if plan.earlier is not None and plan.earlier.covers(classes.box, plan.round_size // 4):
            self.pool = plan.earlier
        else:
            first = self._simulate(0)
            self.pool = first if plan.earlier is None else plan.earlier.extended(first)
        self.effective_size = 0.0

    def survey(self, count: int) -> Array:
        """The features of up to ``count`` runs that lie evenly over the supports, as given."""
        if self._plan.earlier is None:
            return self.pool.features[: min(count, self._plan.round_size)]
        # An earlier pool may have had other supports, and is denser where its specimens lay.
        within = inside(self.region.box, self.pool.points)
        running = softmax(self.pool.log_volumes[within]).cumsum()
        return self.pool.features[within][
            np.searchsorted(running, (np.arange(count) + 0.5) / count)
        ]

    def calibrate(self, sampler: SamplerSettings) -> Calibration:
        for number in range(1, ROUNDS):
            self._locate(f"locate {number}")
            if self._plan.earlier is None or not self._serves_region():
                self.pool = self.pool.extended(self._simulate(number))
        self._choose_supports(self._locate("locate"))
        calibration = self._sample(sampler, "")
        if calibration.complete and self.effective_size < _LEAST_SHARE * len(self.pool.points):
            self._refine_at_posterior(calibration)
            calibration = self._sample(sampler, ", refined")
        return calibration

    def _rng(self, name: str) -> np.random.Generator:
        # A reused pool must not be given its own points again.
        earlier = 0 if self._plan.earlier is None else len(self._plan.earlier.rounds)
        return stream(self._context.seed, name, earlier)

    def _simulate(self, number: int) -> Pool:
        context, size, name = self._context, self._plan.round_size, f"pool {number}"

        def runs() -> Arrays:
            points = self.region.draw(size, self._rng(name))
            features = self._problem.features.on_workers(context, points, "pool")
            return {"points": points, "features": features}

        context.report("simulating the pool", stage=number, fraction=number / ROUNDS)
        saved = context.step(name, runs)
        return Pool(saved["points"], saved["features"], ((size, self.region),))

    def _trace(self, name: str, most: int | None) -> tuple[Nodes, Indices, float]:
        def trace() -> Arrays:
            return Tracing(self._problem, self.pool, self.region).trace(self._rng(name), most)

        saved = dict(self._context.step(name, trace))
        outside, misfit = saved.pop("outside").astype(np.intp), float(saved.pop("misfit"))
        return Nodes(**saved), outside, misfit

    def _locate(self, name: str) -> Nodes:
        """Fit the region to where the observations are traced back to."""
        nodes, _, _ = self._trace(name, _OBSERVATIONS_TO_LOCATE)
        rng = self._rng(f"{name}: fit")
        shares = nodes.shares(self.region.log_density(nodes.points))
        # About a point for each observation, so that the mixture is no finer than the data allow.
        repeats = -(-100 // len(nodes.starts))
        marks = np.arange(len(nodes.starts)) + rng.random((repeats, len(nodes.starts)))
        chosen = np.minimum(np.searchsorted(shares.cumsum(), marks.ravel()), len(shares) - 1)
        self._fit_region(f"{name}: fit", nodes.points[chosen])
        return nodes

    def _fit_region(self, name: str, points: Array) -> None:
        def fit() -> Arrays:
            mixture = fit_mixture(points, np.ones(len(points)), self._rng(name), _COMPONENTS)
            # Specimens that were all moved onto one face of the box have no scatter across it.
            floor = 1e-4 * np.cov(points.T) + np.diag(np.square(1e-7 * np.ptp(box, axis=0)))
            return asdict(mixture) | {"covariances": mixture.covariances + floor}

        box = self.region.box
        self.region = Region(box, GaussianMixture(**self._context.step(name, fit)))

    def _serves_region(self) -> bool:
        within = inside(self.region.box, self.pool.points)
        weights = self.region.log_density(self.pool.points) + self.pool.log_volumes
        return bool(effective_size(weights[within]) >= self._plan.round_size)

    def _choose_supports(self, nodes: Nodes) -> None:
        first, *others = solutions(nodes, self.region)
        supports = narrower_supports(self._classes, first.points, first.weights)
        if supports and self._plan.narrow and self._can_follow(supports):
            self._classes = self._classes.with_supports(supports)
            self.region = Region(self._classes.box, first.fitted)
            self._context.note(
                "The scatter is far narrower than the supports given, so they were narrowed to "
                f"{as_settings(supports)}."
            )
        if others:
            names = ", ".join(self._classes.marginals)
            places = [
                f"({', '.join(f'{value:.4g}' for value in solution.mean)})"
                for solution in (first, *others)
            ]
            kept = inside(self.region.box, np.array([other.mean for other in others])).any()
            self._context.warn(
                f"the observations are explained by separate solutions, near ({names}) = "
                f"{' and '.join(places)}. "
                + (
                    "The result may mix them. "
                    if kept
                    else "The first, nearest to the middle of the supports, was taken. "
                )
                + "Choose supports that hold only the one that is physically right."
            )

    def _can_follow(self, supports: dict[str, tuple[float, float]]) -> bool:
        """Whether the pool has runs enough within these narrower supports. Warns if it has not."""
        box = self._classes.with_supports(supports).box
        if self.pool.runs_within(box) >= 2 * neighbours_needed(box.shape[1]):
            return True
        shares = np.ptp(box, axis=0) / np.ptp(self._classes.box, axis=0)
        name = list(self._classes.marginals)[int(shares.argmin())]
        self._context.warn(
            f"{name} scatters too little for the pool to follow, so the supports were not "
            f"narrowed. If all specimens share one value, write {name} = {{ unknown = "
            f"{list(self._classes.marginals[name].support)} }}."
        )
        return False

    def _refine_at_posterior(self, calibration: Calibration) -> None:
        draws = calibration.family.distribution(calibration.coordinates[:500])
        self._fit_region("posterior region", draws.sample(1000, self._context.seed))
        if self._plan.spare_round:
            self.pool = self.pool.extended(self._simulate(ROUNDS))

    def _sample(self, sampler: SamplerSettings, attempt: str) -> Calibration:
        context, problem, pool = self._context, self._problem, self.pool
        context.store.write_group(
            "pool", pool.to_dataset(problem.features.model, self._plan.model_identity)
        )
        if problem.settings.kind == "bhattacharyya":

            def likelihood_of(family: JointFamily) -> Any:
                return BinnedLikelihood.of(family, pool, problem.bhattacharyya())
        else:
            context.report("tracing the observations")
            nodes = self._final_nodes(f"nodes{attempt}")
            varying = int(scatters(pool.features[pool.worked]).sum())
            noisy = varying if problem.noise.bounds else 0

            def likelihood_of(family: JointFamily) -> Any:
                density = family.at_points(nodes.points)
                return NodeLikelihood(density, nodes, noisy, self._classes.have_gaps)

        found = calibrate(context, self._classes, problem.noise, likelihood_of, sampler, attempt)
        if found.complete:
            self.effective_size = float(np.median(effective_size(self.log_weights(found))))
        return found

    def log_weights(self, calibration: Calibration) -> Array:
        """``(draw, run)`` weights of the pool under some of the posterior's draws."""
        density = calibration.family.at_points(self.pool.points)
        return (
            density.log_density(calibration.coordinates[:_DRAWS_TO_WATCH]) + self.pool.log_volumes
        )

    def _final_nodes(self, name: str) -> Nodes:
        nodes, outside, misfit = self._trace(name, None)
        if outside.size:
            numbers = ", ".join(map(str, outside[:_MOST_NAMED] + 1))
            self._context.warn(
                f"{outside.size} of {len(nodes.starts)} observations need parameters outside the "
                "supports, and were placed on their edge. Widen the supports, or check these "
                f"tests: number {numbers}{' and others' * (outside.size > _MOST_NAMED)}."
            )
        if misfit > _NOTABLE_MISFIT:
            self._context.warn(
                f"no parameters reproduce the observations exactly: they miss by about {misfit:.0%}"
                " of their own scatter, which was treated as noise. If the noise is known, set "
                "likelihood.noise; otherwise the model lacks something."
            )
        return nodes
