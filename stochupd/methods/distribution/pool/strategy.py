"""The rounds of the pool, sampling on it, and the check of whether it has served."""

from typing import Any

import numpy as np
from scipy.special import softmax

from stochupd.core.arrays import Array, Arrays, Indices, inside, stream
from stochupd.core.wording import listing
from stochupd.distributions.joint import JointFamily
from stochupd.distributions.mixture import GaussianMixture, fit_mixture
from stochupd.inference.surrogate.local_linear import neighbours_needed
from stochupd.inference.surrogate.runs import Runs
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.methods.distribution.budget import ROUNDS, Budget
from stochupd.methods.distribution.classes import Classes
from stochupd.methods.distribution.observing import scatters
from stochupd.methods.distribution.pool.importance import ImportanceDensity, Pool, effective_size
from stochupd.methods.distribution.pool.inversion import Inversion
from stochupd.methods.distribution.pool.quadrature import QuadraturePoints
from stochupd.methods.distribution.pool.reweighting import BinnedLikelihood, QuadratureLikelihood
from stochupd.methods.distribution.pool.supports import as_settings, narrower_supports, solutions
from stochupd.methods.distribution.problem import Calibration, Problem, calibrate
from stochupd.runtime.context import Context

_OBSERVATIONS_TO_LOCATE = 300
_COMPONENTS = 6
_DRAWS_TO_WATCH = 50
#: With a smaller effective share of the pool than this, the posterior gets a round of its own.
_LEAST_SHARE = 0.04
_NOTABLE_MISFIT = 0.1
#: A pool serves with at least this effective size, or with a surrogate at least this accurate.
_LEAST_EFFECTIVE_SIZE = 100
_LARGEST_ERROR = 0.25
#: The released names of steps, which also key their random streams.
_LOCATE, _QUADRATURE, _AT_POSTERIOR = "locate", "nodes", "posterior region"


class PoolStrategy:
    """``earlier`` is another campaign's pool, and ``identity`` that of this one's model."""

    def __init__(
        self,
        context: Context,
        problem: Problem,
        classes: Classes,
        budget: Budget,
        earlier: Pool | None,
        identity: dict[str, Any],
    ) -> None:
        self._context, self._problem, self._classes = context, problem, classes
        self._budget, self._earlier, self._identity = budget, earlier, identity
        self.importance = ImportanceDensity(classes.box)
        if earlier is not None and earlier.covers(classes.box, budget.round_size // 4):
            self.pool = earlier
        else:
            first = self._simulate(0)
            self.pool = first if earlier is None else earlier.extended(first)
        self.effective_size = 0.0

    def survey(self, count: int) -> Array:
        """The features of up to ``count`` runs that lie evenly over the supports, as given."""
        if self._earlier is None:
            return self.pool.values[: min(count, self._budget.round_size)]
        # An earlier pool may have had other supports, and is denser where its specimens lay.
        within = inside(self.importance.box, self.pool.inputs)
        running = softmax(self.pool.log_weights[within]).cumsum()
        return self.pool.values[within][np.searchsorted(running, (np.arange(count) + 0.5) / count)]

    def calibrate(self, sampler: SamplerSettings, *, narrow: bool) -> Calibration:
        """With ``narrow``, supports that are far wider than the scatter are narrowed first."""
        for number in range(1, ROUNDS):
            self._locate(f"{_LOCATE} {number}")
            if self._earlier is None or not self._is_dense_enough():
                self.pool = self.pool.extended(self._simulate(number))
        self._choose_supports(self._locate(_LOCATE), narrow)
        calibration = self._sample(sampler, "")
        if calibration.complete and self.effective_size < _LEAST_SHARE * len(self.pool.inputs):
            self._refine_at_posterior(calibration)
            calibration = self._sample(sampler, ", refined")
        return calibration

    def check(self, calibration: Calibration, fresh: Runs) -> tuple[dict[str, float], str | None]:
        """Figures on how well the pool stood in for ``fresh`` runs, and why it failed, if so."""
        pool, size, fresh = self.pool, self.effective_size, fresh.take(fresh.worked)
        narrow = size < _LEAST_EFFECTIVE_SIZE
        if self._problem.settings.kind == "density":
            error = float(np.median(Inversion(self._problem, pool, self.importance).errors(fresh)))
            serves = error <= _LARGEST_ERROR or not narrow
        else:
            weights = softmax(self._weights_under(calibration)[:, pool.worked], axis=1).mean(axis=0)
            gaps = np.tensordot(weights, pool.values[pool.worked], 1) - fresh.values.mean(axis=0)
            varies = scatters(fresh.values)
            error = float(np.sqrt(np.mean(np.square(gaps[varies] / fresh.values.std(0)[varies]))))
            serves = error <= _LARGEST_ERROR and not narrow
        failure = (
            f"the posterior is {'too narrow for' if narrow else 'not well served by'} the pool, "
            f"whose effective size is {size:.0f} and whose surrogate error is {error:.0%} of the "
            "observations' standard deviation"
        )
        figures = {"runs": len(pool.inputs), "effective_size": size, "error": error}
        return figures, None if serves else failure

    def _rng(self, name: str) -> np.random.Generator:
        # A reused pool must not be given its own points again.
        earlier = 0 if self._earlier is None else len(self._earlier.rounds)
        return stream(self._context.seed, name, earlier)

    def _simulate(self, number: int) -> Pool:
        context, size, name = self._context, self._budget.round_size, f"pool {number}"

        def runs() -> Arrays:
            points = self.importance.draw(size, self._rng(name))
            features = self._problem.features.on_workers(context, points, "pool")
            return {"points": points, "features": features}

        context.report("simulating the pool", stage=number, fraction=number / ROUNDS)
        saved = context.step(name, runs)
        return Pool(saved["points"], saved["features"], ((size, self.importance),))

    def _invert(self, name: str, most: int | None) -> tuple[QuadraturePoints, Indices, float]:
        def invert() -> Arrays:
            return Inversion(self._problem, self.pool, self.importance).invert(
                self._rng(name), most
            )

        saved = self._context.step(name, invert)
        outside = saved["outside"].astype(np.intp)
        return QuadraturePoints.from_arrays(saved), outside, float(saved["misfit"])

    def _locate(self, name: str) -> QuadraturePoints:
        """Fit the importance density to the observations' quadrature points."""
        quadrature, _, _ = self._invert(name, _OBSERVATIONS_TO_LOCATE)
        rng = self._rng(f"{name}: fit")
        shares = quadrature.shares(self.importance.log_density(quadrature.points))
        # About a point for each observation, so that the mixture is no finer than the data allow.
        repeats = -(-100 // len(quadrature.starts))
        marks = np.arange(len(quadrature.starts)) + rng.random((repeats, len(quadrature.starts)))
        chosen = np.minimum(np.searchsorted(shares.cumsum(), marks.ravel()), len(shares) - 1)
        self._fit_importance(f"{name}: fit", quadrature.points[chosen])
        return quadrature

    def _fit_importance(self, name: str, points: Array) -> None:
        def fit() -> Arrays:
            mixture = fit_mixture(points, np.ones(len(points)), self._rng(name), _COMPONENTS)
            # Specimens that were all moved onto one face of the box have no scatter across it.
            floor = 1e-4 * np.cov(points.T) + np.diag(np.square(1e-7 * np.ptp(box, axis=0)))
            return mixture.to_arrays() | {"covariances": mixture.covariances + floor}

        box = self.importance.box
        self.importance = ImportanceDensity(
            box, GaussianMixture.from_arrays(self._context.step(name, fit))
        )

    def _is_dense_enough(self) -> bool:
        within = inside(self.importance.box, self.pool.inputs)
        weights = self.importance.log_density(self.pool.inputs) + self.pool.log_weights
        return bool(effective_size(weights[within]) >= self._budget.round_size)

    def _choose_supports(self, quadrature: QuadraturePoints, narrow: bool) -> None:
        first, *others = solutions(quadrature, self.importance)
        supports = narrower_supports(self._classes, first.points, first.weights)
        if supports and narrow and self._can_follow(supports):
            self._classes = self._classes.with_supports(supports)
            self.importance = ImportanceDensity(self._classes.box, first.fitted)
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
            kept = inside(self.importance.box, np.array([other.mean for other in others])).any()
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
        draws = calibration.distribution(500)
        self._fit_importance(_AT_POSTERIOR, draws.sample(1000, self._context.seed))
        if self._budget.spare_round:
            self.pool = self.pool.extended(self._simulate(ROUNDS))

    def _sample(self, sampler: SamplerSettings, attempt: str) -> Calibration:
        context, problem, pool = self._context, self._problem, self.pool
        context.store.write_group("pool", pool.to_dataset(problem.features.model, self._identity))
        if problem.settings.kind == "bhattacharyya":

            def likelihood_of(family: JointFamily) -> Any:
                return BinnedLikelihood.of(family, pool, problem.bhattacharyya())
        else:
            context.report("inverting the observations")
            quadrature = self._final_quadrature(_QUADRATURE + attempt)
            varying = int(scatters(pool.values[pool.worked]).sum())
            noisy = varying if problem.noise_bounds else 0

            def likelihood_of(family: JointFamily) -> Any:
                density = family.at_points(quadrature.points)
                return QuadratureLikelihood(density, quadrature, noisy, self._classes.have_gaps)

        found = calibrate(context, self._classes, problem.noise, likelihood_of, sampler, attempt)
        if found.complete:
            self.effective_size = float(np.median(effective_size(self._weights_under(found))))
        return found

    def _weights_under(self, calibration: Calibration) -> Array:
        """``(draw, run)`` weights of the pool under some of the posterior's draws."""
        density = calibration.family.at_points(self.pool.inputs)
        return (
            density.log_density(calibration.coordinates[:_DRAWS_TO_WATCH]) + self.pool.log_weights
        )

    def _final_quadrature(self, name: str) -> QuadraturePoints:
        quadrature, outside, misfit = self._invert(name, None)
        if outside.size:
            self._context.warn(
                f"{outside.size} of {len(quadrature.starts)} observations need parameters outside "
                "the supports, and were placed on their edge. Widen the supports, or check these "
                f"tests: number {listing((outside + 1).tolist())}."
            )
        if misfit > _NOTABLE_MISFIT:
            self._context.warn(
                "no parameters reproduce the observations exactly: the misfit is about "
                f"{misfit:.0%} of their standard deviation, and was taken as noise. If that is "
                "known, set likelihood.noise; otherwise the model lacks something."
            )
        return quadrature
