"""The course of the density likelihood: fit each specimen, then sample the population."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stochupd.core.arrays import Array, Arrays, Indices, Mask, stream
from stochupd.core.wording import first_few, listing
from stochupd.distributions.staircase.near_normal import NearNormalStaircases
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.methods.distribution.budget import Budget, fewest_for_waveforms
from stochupd.methods.distribution.classes import Classes
from stochupd.methods.distribution.fits.fitted import FittedSpecimens
from stochupd.methods.distribution.fits.population import PopulationLimits
from stochupd.methods.distribution.marginal.integration import Integration
from stochupd.methods.distribution.marginal.values import ValueFits
from stochupd.methods.distribution.marginal.waveforms import WaveformFits
from stochupd.methods.distribution.pool.importance import ImportanceDensity
from stochupd.methods.distribution.pool.quadrature import QuadraturePoints, importance_for
from stochupd.methods.distribution.pool.rounds import PoolRounds
from stochupd.methods.distribution.pool.supports import chosen_supports
from stochupd.methods.distribution.problem import Calibration, Features, Problem, calibrate
from stochupd.runtime.context import Context

#: The steps of the sampler differ from those of the first release, whose likelihood was another.
_FITTED = ", fitted"
_MOST_SAMPLINGS = 3
_MOST_NAMED = 8


@dataclass(eq=False)
class DensityStrategy:
    context: Context
    problem: Problem
    classes: Classes
    budget: Budget
    #: What a pool holds of a run, and the pool if all specimens have one loading.
    features: Features
    rounds: PoolRounds | None
    inert: Mask
    #: The count of the campaign's runs that may not be passed.
    max_runs: float
    #: Why the answer does not stand, each with whether more runs can mend it.
    failures: dict[str, bool] = field(default_factory=dict)
    findings: dict[str, Any] = field(default_factory=dict)

    def fit(
        self, known: dict[str, Array], reuses_pool: bool, first_release: bool
    ) -> FittedSpecimens:
        """``known`` holds earlier estimates ``(specimen, 1, d)`` by their comparison's name."""
        context, problem, rounds = self.context, self.problem, self.rounds
        limits, asked = PopulationLimits.of(self.classes), problem.settings.compare
        values = ValueFits(context, problem, limits, self.features, self.inert)
        reason = "likelihood.compare asks for it"
        if self.features.windows is not None and asked != "window_rms":
            reserve = 0 if asked or rounds is None else 3 * self.budget.round_size

            def plan() -> Arrays:
                room = self._last_run - context.runs_so_far.runs
                enough = room >= fewest_for_waveforms(problem.specimens) and not first_release
                return {"waveform": np.array(enough or rounds is None or bool(asked))}

            reason = "simulation.max_runs leaves too few runs to fit each waveform"
            if first_release:
                reason = "an earlier release began this store with them"
            if context.step("comparison", plan)["waveform"]:
                hints = self._hints(values) if reuses_pool else None
                room = self._last_run - context.runs_so_far.runs
                last = self._last_run - min(reserve, room / 8)
                with context.within("waveforms: "):
                    found = WaveformFits(context, problem, limits).fit(
                        last, hints, known.get("waveform"), must=bool(asked)
                    )
                if not isinstance(found, str):
                    return found
                reason = f"the waveforms' phase cannot be trusted: {found}"
                if rounds is not None:
                    rounds.shrink_to(self._last_run - context.runs_so_far.runs)
        if self.features.windows is not None:
            context.note(
                f"The specimens were compared by their RMS in {self.features.windows} windows, "
                f"each with an error of its own, because {reason}."
            )
        checked = self.budget.checked(len(limits.box.T))
        return values.fit(rounds, self._last_run, known.get(values.comparison.name), checked)

    def calibrate(
        self, fitted: FittedSpecimens, sampler: SamplerSettings, narrow: bool
    ) -> tuple[FittedSpecimens, Calibration]:
        context, box = self.context, self.classes.box
        rng = stream(context.seed, "supports")
        points = QuadraturePoints.of(fitted.state, box, rng)
        importance = importance_for(points, ImportanceDensity(box), rng)
        classes, _ = chosen_supports(
            context, self.classes, points, importance, narrow, lambda _: True
        )
        fitted = fitted.within(PopulationLimits.of(classes))
        state, stranded = fitted.moved_inside()
        self._name(fitted, stranded)
        if self.rounds is not None:
            self.rounds.importance = importance
            self.rounds.write()
        integration = Integration.of(fitted, state, classes, context.seed)
        # With each specimen known, the likelihood is that of a plain sample. The uniform prior
        # of the moments still gives that second modes, with a spike of mass in a far tail.
        tame = all(isinstance(one, NearNormalStaircases) for one in classes.staircases.values())
        sampler = replace(sampler, one_mode=integration.is_sharp and tame)
        for number in range(_MOST_SAMPLINGS):
            attempt = _FITTED + f" {number + 1}" * bool(number)
            found = calibrate(
                context, classes, fitted.noise, integration.likelihood, sampler, attempt
            )
            if not found.complete:
                return fitted, found
            shift, passes = integration.quadrature_error(context, found, f"quadrature{attempt}")
            if passes or number + 1 == _MOST_SAMPLINGS or not integration.finer().is_affordable:
                break
            integration = integration.finer()
        if not passes:
            self.failures[
                f"with more than {integration.points} quadrature points for each specimen, a mean "
                f"moves by {shift:.2g} posterior deviations. The outputs leave the specimens' "
                "parameters too open for shapes this free: give some of them a known family"
            ] = False
        self._check(integration, replace(fitted, state=state), found, shift)
        return fitted, found

    @property
    def _last_run(self) -> float:
        """Of the fits. The checks and the calibrated ensemble come after them."""
        budget, signals = self.budget, self.problem.features.windows is not None
        after = budget.fresh + budget.ensemble + signals
        after += budget.for_checks(
            len(self.classes.marginals), signals, len(self.problem.specimens)
        )
        return self.max_runs - after * max(one.runs_a_row for one in self.problem.specimens.models)

    def _hints(self, values: ValueFits) -> Array | None:
        """The runs of an earlier pool that are nearest to the specimens in their window RMS."""
        if self.rounds is None:
            return None
        runs, comparison = self.rounds.pool, values.comparison
        everyone = np.arange(len(comparison.observed))[:200]
        distances = comparison.distances(everyone, comparison.placed(0, runs.values))
        return runs.inputs[np.unique(np.argsort(distances, axis=1)[:, :2])]

    def _name(self, fitted: FittedSpecimens, stranded: Indices) -> None:
        specimens, outliers = self.problem.specimens, fitted.outliers
        self.findings["outliers"] = [specimens.names[at] or str(at + 1) for at in outliers]
        if outliers:
            named = [f"{specimens.label(at)} ({words})" for at, words in outliers.items()]
            fate = 'The population is that of the others; likelihood.outliers = "keep" counts it in'
            if fitted.state.kept.all():
                fate = "It counts, as likelihood.outliers asks, and may inflate the variances"
            self.context.warn(
                f"an outlier among the specimens: {first_few(named[:_MOST_NAMED], len(named))}. "
                f"{fate}. Check the test."
            )
        if len(stranded):
            noise = "State their noise, which can cause this. Otherwise widen"
            self.context.warn(
                f"{len(stranded)} of {len(specimens)} observations need parameters outside the "
                "supports, and were placed on their edge. "
                f"{noise if fitted.assumes_no_noise else 'Widen'} the supports, or check these "
                f"tests: {listing(list(map(specimens.label, stranded.tolist())))}."
            )

    def _check(
        self, integration: Integration, fitted: FittedSpecimens, found: Calibration, shift: float
    ) -> None:
        checked = self.budget.checked(len(self.classes.marginals))
        accuracy = integration.fit_accuracy(self.context, fitted, found, checked)
        own, both = fitted.surrogate_accuracy, [accuracy, fitted.surrogate_accuracy or accuracy]
        self.findings["checks"] = {
            "fit_error": accuracy.error,
            "quadrature_error": shift,
            "quadrature_points": integration.points,
        }
        if (rounds := self.rounds) is not None:
            sizes = {"runs": len(rounds.pool.inputs), "effective_size": rounds.size_among_specimens}
            self.findings["pool"] = sizes | {"error": both[1].error}
        worst = max(both, key=lambda one: one.excess)
        words = (
            f"{checked} refits on the true model move the specimens' estimates by "
            f"{worst.error:.1%} of the population's standard deviation"
        )
        # A sharp fit leaves little room for the model to bend, so the surrogate is to blame.
        rough = own is not None and (own.excess > accuracy.excess / 4 or integration.points <= 4)
        if fitted.cut_short:
            self.failures[f"the budget ended before the specimens' fits had settled; {words}"] = (
                True
            )
        elif worst.excess <= 1:
            self.context.note(f"In the check of the fits, {words}.")
        elif rough:
            self.failures[f"the pool's surrogate is too rough: {words}"] = True
        else:
            self.failures[
                f"{words}. The model is too far from linear over what the data leave open of a "
                'specimen: measure more, narrow the supports, or use simulation.strategy = "direct"'
            ] = False
