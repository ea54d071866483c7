"""The course of a ``distribution`` campaign."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from stochupd.campaign.sampler import SamplerTable
from stochupd.core.arrays import Array, Arrays, stream
from stochupd.core.errors import InputError
from stochupd.inference.surrogate.runs import Runs
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.likelihoods.prior_predictive import prior_predictive_warnings
from stochupd.methods.distribution.budget import (
    ROUNDS,
    Budget,
    Strategy,
    default_pool_size,
    fewest_for_waveforms,
    pool_obstacle,
    runs_a_round,
    share_out,
    strategy_of,
)
from stochupd.methods.distribution.classes import Classes
from stochupd.methods.distribution.direct import DirectStrategy
from stochupd.methods.distribution.fits.population import PopulationLimits
from stochupd.methods.distribution.marginal.strategy import DensityStrategy
from stochupd.methods.distribution.marginal.values import ValueFits
from stochupd.methods.distribution.observing import (
    assumes_no_noise,
    largest_noise,
    less_white_noise,
    observe,
    pooled_windows,
    scatters,
    windows_of,
)
from stochupd.methods.distribution.pool.binned import BinnedStrategy
from stochupd.methods.distribution.pool.importance import ImportanceDensity, Pool
from stochupd.methods.distribution.pool.rounds import PoolRounds
from stochupd.methods.distribution.problem import Calibration, Features, Problem
from stochupd.methods.distribution.results import checks, estimates, publishing
from stochupd.methods.distribution.results.ensembles import Ensembles, check_runs
from stochupd.methods.distribution.results.stored import stored_distribution
from stochupd.methods.distribution.specimens import Specimens
from stochupd.methods.distribution.stated_noise import StatedNoise, no_noise_note
from stochupd.methods.distribution.tables import LikelihoodTable, SimulationTable
from stochupd.runtime.context import Context
from stochupd.runtime.study import CostEstimate, Study

#: Of one evaluation of the likelihood, for each parameter.
_SECONDS_A_PARAMETER = {"density": 3.5e-5, "bhattacharyya": 1.7e-4}
_MAY_REPEAT = (
    "Where the data determine the specimens' parameters only loosely, sampling is repeated with "
    "finer quadrature. That takes several times as long, but no more simulator runs."
)
#: What the direct strategy adds to a step's name, in the released names.
_DIRECT = ", direct"
#: The rounds that fits on the model itself need at least, and take as a rule.
_FEWEST_ROUNDS, _USUAL_ROUNDS = 3, 10


@dataclass(frozen=True, eq=False)
class DistributionStudy(Study):
    """Its ``model`` is that of the first specimen."""

    specimens: Specimens
    stated: StatedNoise
    classes: Classes
    likelihood: LikelihoodTable
    simulation: SimulationTable
    narrow: bool
    sampler: SamplerTable
    earlier_pool: Pool | None
    model_identity: dict[str, Any]
    #: The runs of the finished store that this study goes on with.
    runs_before: int = 0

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
            self._direct(self.classes).plan()
        else:
            self._pool_sampler()
        self._budget(self.runs_before)

    @property
    def strategy(self) -> Strategy:
        return strategy_of(self.classes, self.likelihood, self.simulation)

    @property
    def _by_specimen(self) -> bool:
        return (self.strategy, self.likelihood.kind) == ("pool", "density")

    @property
    def _needs_model(self) -> bool:
        """Whether the specimens have to be fitted on the model itself, whatever the budget."""
        asked = self.likelihood.compare == "waveform" and self.model.outputs.are_signals
        return len(self.specimens.experiments) > 1 or asked

    @property
    def _choice(self) -> str:
        choice = f"Likelihood {self.likelihood.kind}, strategy {self.strategy}"
        obstacle = pool_obstacle(self.classes, self.likelihood)
        if obstacle and self.simulation.strategy != "direct":
            return f"{choice}. A pool cannot serve, because {obstacle}."
        return f"{choice}."

    @property
    def _cautions(self) -> list[str]:
        """Warnings about settings that do not suit each other."""
        costs = {staircase.cost for staircase in self.classes.staircases.values()}
        if not self._by_specimen or "least_squares" not in costs:
            return []
        return [
            "a least-squares staircase has no tails, and the density likelihood stretches it over "
            "the most extreme specimen, so variances can come out twice too large. Use "
            'staircase.cost = "entropy", or likelihood.kind = "bhattacharyya".'
        ]

    @property
    def _synthetic_runs(self) -> int:
        return 0 if self.synthetic is None else len(self.synthetic.rows)

    def _direct(self, classes: Classes) -> DirectStrategy:
        signals = self.model.outputs.are_signals
        full = share_out(0, None, len(classes.marginals), signals)
        before, after = self._synthetic_runs + full.fresh, full.fresh + full.ensemble + 1
        return DirectStrategy(classes, self.simulation, self.sampler, signals, before, after)

    def _budget(self, spent: int = 0) -> Budget:
        most, dimension = self.simulation.max_runs, len(self.classes.marginals)
        size = self.simulation.pool_size or default_pool_size(dimension, self.likelihood.kind)
        available = None if most is None else most - self._synthetic_runs - spent
        fits = (_FEWEST_ROUNDS + 1) * runs_a_round(self.specimens) * self._needs_model
        each = max(one.runs_a_row for one in self.specimens.models)
        given = size, available and available // each, dimension, self.model.outputs.are_signals
        return share_out(*given, fits=fits // each if self._by_specimen else None)

    def _pool_sampler(self) -> SamplerSettings:
        # The binned likelihood weighs the whole pool, and its posterior's width means little.
        binned = self.likelihood.kind == "bhattacharyya"
        return self.sampler.settings(**({"particles": 500, "max_moves": 12} if binned else {}))

    def estimate_cost(self) -> CostEstimate:
        budget, box, outputs = self._budget(), self.classes.box, self.model.outputs
        observed, families = self.experiments[0].values, self.classes.candidates().values()
        runs = pooled = ROUNDS * budget.round_size
        waveforms = (
            pooled_windows(self.specimens, self.likelihood)
            and self.likelihood.compare != "window_rms"
        )
        if self.strategy == "direct":
            direct = self._direct(self.classes)
            evaluations = direct.expected_evaluations()
            runs = evaluations * direct.plan().samples
        else:
            sampler = self._pool_sampler()
            evaluations = sum(sampler.expected_evaluations(len(one.keys)) for one in families)
        if self._by_specimen and (waveforms or self._needs_model):
            runs = fewest_for_waveforms(self.specimens) + (_USUAL_ROUNDS - 6) * runs_a_round(
                self.specimens
            )
        runs += self._synthetic_runs + budget.fresh + budget.ensemble
        runs += self._by_specimen * budget.for_checks(len(box.T), outputs.are_signals)
        features = len(outputs.channels) * (windows_of(self.specimens, self.likelihood) or 1)
        numbers = (len(self.specimens) + budget.ensemble) * np.prod(outputs.shape)
        numbers += features * (pooled + 2 * budget.fresh)
        warnings = self._cautions
        if self.synthetic is None:
            trials = ImportanceDensity(box).draw(
                8 if self.model.block == 1 else 64, stream(0, "check")
            )
            noise = largest_noise(observed, self.stated, self.specimens.channels_of(0))
            warnings += prior_predictive_warnings(self.model(trials), observed, outputs, noise)
        return CostEstimate(
            typical=box.mean(axis=0),
            runs=min(runs, self.simulation.max_runs or runs),
            other_seconds=evaluations * len(box.T) * _SECONDS_A_PARAMETER[self.likelihood.kind],
            store_bytes=int(8 * numbers) + 1_000_000,
            notes=[self._choice, *[_MAY_REPEAT] * self._by_specimen],
            warnings=warnings,
        )

    def run(self, context: Context) -> dict[str, Any]:
        context.note(self._choice)
        context.warn(*self._cautions)
        before = context.step("runs before", lambda: self._left_by_earlier_run(context))
        context.tally.runs += int(before["runs"])
        # Saved, so that a resumed run with a larger max_runs goes on with the pool that it has.
        budget = Budget.from_arrays(
            context.step("budget", lambda: self._budget(int(before["runs"])).to_arrays())
        )
        varying = len(self.classes.marginals) - len(self.classes.constants)
        problem = observe(context, self, self.specimens, self.likelihood, self.stated, varying)
        findings: dict[str, Any] = {"likelihood": self.likelihood.kind, "strategy": self.strategy}
        if self._by_specimen:
            calibration = self._fit_specimens(context, problem, budget, before, findings)
        else:
            calibration = self._compare_samples(context, problem, budget, findings)
        findings |= publishing.write_posteriors(context, calibration, self.model, self.units)
        if self.likelihood.kind == "bhattacharyya":
            context.note(
                f"The width of this posterior is set by ε = {self.likelihood.epsilon:g}, not by "
                "the data: sd and the 5 % and 95 % points are not credible intervals, and the "
                "evidence compares only runs with the same ε and bins."
            )
        if calibration.complete:
            findings["uninformed"] = checks.uninformed(context, calibration)
        findings["credible_intervals"] = self.likelihood.kind == "density"
        if self.synthetic is not None:
            hidden = self.synthetic.rows
            findings["hidden_draws"] = publishing.sample_quantities(calibration.family, hidden)
        return findings

    def parameter_draws(self, tree: xr.DataTree, count: int, rng: np.random.Generator) -> Array:
        return stored_distribution(tree).sample(count, int(rng.integers(2**31)))

    def _left_by_earlier_run(self, context: Context) -> Arrays:
        """Its count of ``runs``, its pool, and its estimates under the name of their comparison."""
        found, store = {"runs": np.array(self.runs_before)}, context.store
        if self.runs_before and store.has_group("pool"):
            found |= Pool.from_dataset(store.read_group("pool")).to_arrays()
        if self.runs_before and store.has_group(estimates.GROUP):
            stored = store.read_group(estimates.GROUP)
            found[stored.attrs["compared"]] = (
                stored["shrunken"].to_numpy()[:, None].clip(*self.classes.box)
            )
        return found | {"first_release": np.array(context.has_begun("pool 0"))}

    def _pool_rounds(
        self, context: Context, features: Features, size: int, earlier: Pool | None
    ) -> PoolRounds:
        earlier = earlier or self.earlier_pool
        return PoolRounds(context, features, self.classes.box, size, earlier, self.model_identity)

    def _fit_specimens(
        self,
        context: Context,
        problem: Problem,
        budget: Budget,
        before: Arrays,
        findings: dict[str, Any],
    ) -> Calibration:
        features = Features(self.model, pooled_windows(self.specimens, self.likelihood))
        rounds, most = None, self.simulation.max_runs
        if len(self.specimens.experiments) == 1:
            earlier = Pool.from_arrays(before) if "rounds" in before else None
            rounds = self._pool_rounds(context, features, budget.round_size, earlier)
            prior = features.as_windows(rounds.survey(budget.fresh), problem.features.windows)
            self._check_prior_predictive(problem, prior)
        else:
            prior = self._survey(context, problem, budget.fresh // 4)
        inert = (scatters(prior) | scatters(problem.observed)).sum(axis=1) == 0
        strategy = DensityStrategy(
            context, problem, self.classes, budget, features, rounds, inert, most or np.inf
        )
        fitted = strategy.fit(before, self.earlier_pool is not None, bool(before["first_release"]))
        fitted, calibration = strategy.calibrate(fitted, self._pool_sampler(), self.narrow)
        dataset = estimates.specimens_dataset(fitted, self.specimens, self.units)
        context.store.write_group(estimates.GROUP, dataset)
        findings |= strategy.findings | {"compared": fitted.comparison.name}
        findings["assumes_no_noise"] = fitted.assumes_no_noise
        if calibration.complete:
            ensembles = Ensembles(
                context, replace(problem, noise=fitted.noise), calibration, budget
            )
            with context.within("fitted: "):
                deviations = ensembles.of_fits(fitted, prior, self.units, most or np.inf)
            channels = self.specimens.outputs.channels
            findings["errors"] = {
                "sd": dict(zip(channels, deviations, strict=True))
            } | fitted.errors
            findings["converged"] = not strategy.failures
            for failure, runs_help in strategy.failures.items():
                advice = " Raise simulation.max_runs, and run the same command to go on."
                context.warn(
                    f"the answer does not stand: {failure}.{advice * bool(runs_help and most)}",
                    first=True,
                )
        return calibration

    def _compare_samples(
        self, context: Context, problem: Problem, budget: Budget, findings: dict[str, Any]
    ) -> Calibration:
        problem = less_white_noise(context, problem)
        if self.likelihood.kind == "density":
            findings["assumes_no_noise"] = assumes_no_noise(problem)
        if findings.get("assumes_no_noise"):
            context.note(no_noise_note())
        if self.strategy == "direct":
            prior = self._survey(context, problem, budget.fresh)
            calibration, fresh = self._go_direct(context, problem, self.classes, budget)
        else:
            prior, calibration, fresh = self._use_pool(context, problem, budget, findings)
        if fresh is not None:
            Ensembles(context, problem, calibration, budget).of_samples(prior, fresh, self.units)
        return calibration

    def _use_pool(
        self, context: Context, problem: Problem, budget: Budget, findings: dict[str, Any]
    ) -> tuple[Array, Calibration, Runs | None]:
        rounds = self._pool_rounds(context, problem.features, budget.round_size, None)
        self._check_prior_predictive(problem, rounds.survey(budget.round_size))
        prior, strategy = rounds.survey(budget.fresh), BinnedStrategy(context, problem, rounds)
        fits = ValueFits(context, problem, PopulationLimits.of(self.classes), problem.features)
        calibration = strategy.calibrate(
            self.classes,
            fits.locate,
            self._pool_sampler(),
            self.narrow,
            budget.spare_round,
        )
        if (fresh := check_runs(context, problem, calibration, budget.fresh)) is None:
            return prior, calibration, None
        findings["pool"], failure = strategy.check(calibration, fresh)
        context.note(
            "The pool has {runs:,} runs, of effective size {effective_size:,.0f} under the "
            "posterior. Its mean misses that of {checks} check runs by {error:.1%} of their "
            "standard deviation.".format(**findings["pool"], checks=budget.fresh)
        )
        if failure is not None and self.simulation.max_runs is None:
            context.note(f"The run went on with the direct strategy: {failure}.")
            findings["strategy"] = "direct"
            return prior, *self._go_direct(context, problem, calibration.classes, budget, _DIRECT)
        if failure is not None:
            context.warn(f"{failure}. Without simulation.max_runs the run would go on directly.")
        return prior, calibration, fresh

    def _go_direct(
        self,
        context: Context,
        problem: Problem,
        classes: Classes,
        budget: Budget,
        attempt: str = "",
    ) -> tuple[Calibration, Runs | None]:
        found = self._direct(classes).calibrate(context, problem, attempt)
        return found, check_runs(context, problem, found, budget.fresh, _DIRECT)

    def _survey(self, context: Context, problem: Problem, count: int) -> Array:
        """The features of runs all over the supports."""
        points = ImportanceDensity(self.classes.box).draw(count, stream(context.seed, "survey"))
        features = context.step(
            "survey", lambda: {"features": problem.simulated(context, points, "survey")}
        )["features"]
        self._check_prior_predictive(problem, features)
        return features

    def _check_prior_predictive(self, problem: Problem, simulated: Array) -> None:
        observed, outputs = problem.observed, self.specimens.outputs
        if not outputs.are_signals:
            simulated, observed = simulated[..., 0], observed[..., 0]
        # Under several loadings, a small survey need not have met all.
        fewest = 2 if len(self.specimens.experiments) == 1 else 32
        for warning in prior_predictive_warnings(
            simulated, observed, outputs, problem.largest_noise, fewest
        ):
            raise InputError(warning)
