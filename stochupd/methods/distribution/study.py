"""The course of a ``distribution`` campaign."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from stochupd.core.arrays import Array, Arrays, stream
from stochupd.core.errors import InputError, RunError
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.io.store.datasets import outputs_dataset
from stochupd.likelihoods.prior_predictive import reach_warning
from stochupd.methods.distribution import publishing, verifying
from stochupd.methods.distribution.budget import Budget, Strategy, pool_obstacle, share_out
from stochupd.methods.distribution.classes import Classes
from stochupd.methods.distribution.direct import calibrate_directly
from stochupd.methods.distribution.observing import Synthetic, largest_noise, observe
from stochupd.methods.distribution.pool import Pool, Region
from stochupd.methods.distribution.pooled import ROUNDS, PoolPlan, PoolStrategy
from stochupd.methods.distribution.problem import Calibration, LikelihoodSettings, Problem
from stochupd.methods.distribution.stored import stored_distribution
from stochupd.models.simulator import Simulator
from stochupd.runtime.context import Context
from stochupd.runtime.ensemble import inputs_dataset, simulate_group
from stochupd.runtime.study import Forecast

_SECONDS_AN_EVALUATION = {"density": 1e-4, "bhattacharyya": 5e-4}


@dataclass(frozen=True)
class SimulationSettings:
    #: None leaves the choice open.
    strategy: Strategy | None
    pool_size: int
    samples: int
    max_runs: int | None
    narrow: bool
    earlier_pool: Pool | None
    model_identity: dict[str, Any]


@dataclass(frozen=True, eq=False)
class DistributionStudy:
    model: Simulator
    classes: Classes
    units: dict[str, str]
    source: Array | Synthetic
    likelihood: LikelihoodSettings
    simulation: SimulationSettings
    #: The sampler's settings, given the strategy's own defaults.
    sampler: Callable[..., SamplerSettings]
    notes: list[str]

    def __post_init__(self) -> None:
        # Whatever is wrong with the classes or the budget is found before any work starts.
        if not any(family.keys for family in self.classes.candidates().values()):
            raise InputError(
                "parameters: nothing is left to infer. Give a staircase or an interval."
            )
        if len(self.classes.constants) == len(self.classes.marginals):
            raise InputError(
                "parameters: all are unknown constants, so nothing varies between specimens. Give "
                'one a staircase, or use method = "parameters".'
            )
        if self.strategy == "direct":
            self._direct_sampler(self._synthetic_runs, self._budget())
        self._budget()

    @property
    def strategy(self) -> Strategy:
        obstacle = pool_obstacle(self.classes, self.likelihood)
        return "direct" if obstacle else self.simulation.strategy or "pool"

    @property
    def _choice(self) -> str:
        choice = f"Likelihood {self.likelihood.kind}, strategy {self.strategy}"
        obstacle = pool_obstacle(self.classes, self.likelihood)
        if obstacle and self.simulation.strategy != "direct":
            return f"{choice}. A pool cannot serve, because {obstacle}."
        return f"{choice}."

    @property
    def _caution(self) -> str | None:
        """A warning about settings that do not suit each other."""
        costs = {staircase.cost for staircase in self.classes.staircases.values()}
        if (self.strategy, self.likelihood.kind) != ("pool", "density"):
            return None
        if "least_squares" not in costs:
            return None
        return (
            "a least-squares staircase has no tails, and the density likelihood stretches it over "
            "the most extreme specimen, so variances can come out twice too large. Use "
            'staircase.cost = "entropy", or likelihood.kind = "bhattacharyya".'
        )

    @property
    def _synthetic_runs(self) -> int:
        return len(self.source.draws) if isinstance(self.source, Synthetic) else 0

    def _budget(self) -> Budget:
        most = self.simulation.max_runs
        return share_out(
            self.simulation.pool_size,
            None if most is None else most - self._synthetic_runs,
            len(self.classes.marginals),
            self.model.outputs.are_signals,
        )

    def _pool_sampler(self) -> SamplerSettings:
        # The binned likelihood weighs the whole pool, and its posterior's width means little.
        binned = self.likelihood.kind == "bhattacharyya"
        return self.sampler(particles=500, max_moves=12) if binned else self.sampler()

    def _direct_sampler(self, spent: int, budget: Budget) -> SamplerSettings:
        """Fewer particles than with a pool, since each evaluation now costs a whole sample."""
        particles, moves = (150, 6) if self.model.outputs.are_signals else (500, 12)
        candidates = len(self.classes.candidates())
        # The last pass is costly here, and pays only where evidences are compared.
        settings = self.sampler(
            particles=particles, max_moves=moves, refine_evidence=candidates > 1
        )
        if (most := self.simulation.max_runs) is None:
            return settings
        each = self.simulation.samples * candidates
        evaluations = (most - spent - 2 * budget.fresh - budget.ensemble - 1) // each
        if evaluations < 2 * settings.particles:
            raise InputError(
                f"simulation.max_runs = {most:,} is too small for the direct strategy, where one "
                f"move of the particles takes {settings.particles * each:,} runs. {self._choice}"
            )
        if settings.max_evaluations is not None and settings.max_evaluations <= evaluations:
            return settings
        origin = f"simulation.max_runs = {most:,}"
        return replace(settings, max_evaluations=evaluations, evaluations_from=origin)

    def forecast(self) -> Forecast:
        budget, box, candidates = self._budget(), self.classes.box, self.classes.candidates()
        direct = self.strategy == "direct"
        sampler = (
            self._direct_sampler(self._synthetic_runs, budget) if direct else self._pool_sampler()
        )
        evaluations = sum(sampler.expected_evaluations(len(f.keys)) for f in candidates.values())
        runs = evaluations * self.simulation.samples if direct else ROUNDS * budget.round_size
        observations = self._synthetic_runs or len(np.asarray(self.source))
        features = len(self.model.outputs.channels) * (self.likelihood.windows or 1)
        numbers = (observations + budget.ensemble) * np.prod(self.model.outputs.shape)
        numbers += features * (ROUNDS * budget.round_size + 2 * budget.fresh)
        warnings = [self._caution]
        if not isinstance(self.source, Synthetic):
            trials = Region(box).draw(8 if self.model.block == 1 else 64, stream(0, "check"))
            noise = largest_noise(self.source, self.likelihood)
            warnings.append(
                reach_warning(self.model(trials), self.source, self.model.outputs, noise)
            )
        return Forecast(
            typical=box.mean(axis=0),
            runs=runs + self._synthetic_runs + budget.fresh + budget.ensemble,
            other_seconds=evaluations * _SECONDS_AN_EVALUATION[self.likelihood.kind],
            store_bytes=int(8 * numbers) + 1_000_000,
            notes=[*self.notes, self._choice],
            warnings=list(filter(None, warnings)),
        )

    def run(self, context: Context) -> dict[str, Any]:
        for note in (*self.notes, self._choice):
            context.note(note)
        if self._caution:
            context.warn(self._caution)
        # Saved, so that a resumed run with a larger max_runs goes on with the pool that it has.
        saved = context.step("budget", lambda: asdict(self._budget()))
        budget = Budget(**{key: value.item() for key, value in saved.items()})
        problem = observe(context, self.model, self.source, self.likelihood)
        findings: dict[str, Any] = {"likelihood": self.likelihood.kind, "strategy": self.strategy}
        if self.strategy == "direct":
            prior = self._survey(context, problem, budget.fresh)
            calibration, points, fresh = self._go_direct(context, problem, self.classes, budget)
        else:
            prior, calibration, points, fresh = self._use_pool(context, problem, budget, findings)
        findings |= publishing.write_posteriors(context, calibration, self.model, self.units)
        if calibration.complete:
            self._publish(context, problem, calibration, prior, points, fresh, budget)
        if self.likelihood.kind == "bhattacharyya":
            context.note(
                f"The width of this posterior is set by ε = {self.likelihood.epsilon:g}, not by "
                "the data: sd and the 5 % and 95 % points are not credible intervals, and the "
                "evidence compares only runs with the same ε and bins."
            )
        findings["credible_intervals"] = self.likelihood.kind == "density"
        if isinstance(self.source, Synthetic):
            family = calibration.family
            truth = self.source.truth
            findings["truth"] = {key: truth[key] for key in (*family.keys, "noise") if key in truth}
            findings["hidden_draws"] = publishing.sample_quantities(family, self.source.draws)
        return findings

    def parameter_draws(
        self, tree: xr.DataTree, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        rows = stored_distribution(tree).sample(count, int(rng.integers(2**31)))
        return rows, np.full(count, 1 / count)

    def _use_pool(
        self, context: Context, problem: Problem, budget: Budget, findings: dict[str, Any]
    ) -> tuple[Array, Calibration, Array, Array]:
        simulation = self.simulation
        plan = PoolPlan(
            budget.round_size,
            budget.spare_round,
            simulation.narrow,
            simulation.earlier_pool,
            simulation.model_identity,
        )
        strategy = PoolStrategy(context, problem, self.classes, plan)
        self._require_reach(problem, strategy.survey(budget.round_size))
        prior = strategy.survey(budget.fresh)
        calibration = strategy.calibrate(self._pool_sampler())
        points, fresh = self._fresh_runs(context, problem, calibration, budget, "fresh runs")
        if not calibration.complete:
            return prior, calibration, points, fresh
        figures, failure = verifying.check_pool(problem, strategy, calibration, points, fresh)
        findings["pool"] = figures
        context.note(
            f"The pool has {figures['runs']:,} runs, of effective size "
            f"{figures['effective_size']:,.0f} under the posterior. It misses {len(fresh)} fresh "
            f"runs by {figures['error']:.1%} of the scatter."
        )
        if failure is None:
            return prior, calibration, points, fresh
        if simulation.max_runs is not None:
            context.warn(f"{failure}. Without simulation.max_runs the run would go on directly.")
            return prior, calibration, points, fresh
        context.note(f"The run went on with the direct strategy: {failure}.")
        findings["strategy"] = "direct"
        return prior, *self._go_direct(context, problem, calibration.classes, budget, ", direct")

    def _go_direct(
        self,
        context: Context,
        problem: Problem,
        classes: Classes,
        budget: Budget,
        attempt: str = "",
    ) -> tuple[Calibration, Array, Array]:
        sampler = self._direct_sampler(self._synthetic_runs, budget)
        found = calibrate_directly(
            context, problem, classes, self.simulation.samples, sampler, attempt
        )
        return found, *self._fresh_runs(context, problem, found, budget, "fresh runs, direct")

    def _survey(self, context: Context, problem: Problem, count: int) -> Array:
        """The features of runs all over the supports."""
        points = Region(self.classes.box).draw(count, stream(context.seed, "survey"))
        features = context.step(
            "survey", lambda: {"features": problem.features.on_workers(context, points, "survey")}
        )["features"]
        self._require_reach(problem, features)
        return features

    def _require_reach(self, problem: Problem, simulated: Array) -> None:
        observed = problem.observed
        if self.model.outputs.are_signals:
            # The noise is out of these features, but for the scatter that it leaves.
            noise = problem.noise.known.reshape(observed.shape[1:]).max(axis=1)
        else:
            simulated, observed = simulated[..., 0], observed[..., 0]
            noise = largest_noise(observed, self.likelihood)
        if warning := reach_warning(simulated, observed, self.model.outputs, noise):
            raise InputError(warning)

    def _fresh_runs(
        self, context: Context, problem: Problem, found: Calibration, budget: Budget, name: str
    ) -> tuple[Array, Array]:
        """Draws of the calibrated distribution, and their features."""

        def runs() -> Arrays:
            distribution = found.family.distribution(found.coordinates[: budget.fresh])
            points = distribution.sample(budget.fresh, context.seed)
            features = problem.features.on_workers(context, points, "fresh runs")
            if np.isnan(features[:, 0, 0]).all():
                raise RunError("the model fails wherever the calibrated distribution lies.")
            return {"points": points, "features": features}

        if not found.complete:
            return np.empty(0), np.empty(0)
        context.report("checking with fresh runs")
        saved = context.step(name, runs)
        return saved["points"], saved["features"]

    def _publish(
        self,
        context: Context,
        problem: Problem,
        calibration: Calibration,
        prior: Array,
        points: Array,
        fresh: Array,
        budget: Budget,
    ) -> None:
        store, model = context.store, self.model
        context.report("writing the calibrated ensemble")
        samples = calibration.posteriors[calibration.best].samples
        inferred = samples.mean(axis=(0, 1))[len(calibration.family.keys) :]
        verifying.check_fit(context, problem, fresh, problem.noise.of(inferred))
        verifying.check_resolution(context, calibration, points)
        if model.outputs.are_signals:
            rows = points[: budget.ensemble]
            simulate_group(
                context, "posterior_predictive", model, rows, inputs_dataset(model, rows)
            )
        else:
            ensemble = outputs_dataset(fresh[..., 0], model.outputs)
            store.write_group("posterior_predictive", ensemble.merge(inputs_dataset(model, points)))
        if (loops := model.with_hysteresis()) is not None:
            simulate_group(context, "hysteresis", loops, points.mean(axis=0)[None])
        store.write_group("features", publishing.features_dataset(problem, prior, fresh))
        store.write_group(
            "densities", publishing.densities_dataset(calibration, points, self.units)
        )
