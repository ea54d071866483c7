"""Fitting the specimens by single numbers or window RMS, on the pool's surrogate if possible."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from stochupd.core.arrays import Array, Arrays, Mask, stream
from stochupd.core.wording import listing
from stochupd.methods.distribution.fits import course
from stochupd.methods.distribution.fits.accuracy import FitAccuracy, displacements
from stochupd.methods.distribution.fits.comparison import (
    SpecimenComparison,
    ValueComparison,
    WindowComparison,
    robust_scatter,
)
from stochupd.methods.distribution.fits.fitted import FittedSpecimens
from stochupd.methods.distribution.fits.linearised import EFFECTS
from stochupd.methods.distribution.fits.noise import SharedNoise
from stochupd.methods.distribution.fits.noise_choice import FINEST, ChosenNoise, NoiseChoice
from stochupd.methods.distribution.fits.population import FitState, PopulationLimits, estimated
from stochupd.methods.distribution.fits.residuals import (
    misfit_warning,
    shared_misfit,
    understated_warning,
)
from stochupd.methods.distribution.fits.search import SpecimenSearch
from stochupd.methods.distribution.observing import sizes_of
from stochupd.methods.distribution.pool.rounds import PoolRounds
from stochupd.methods.distribution.pool.surrogate import PoolSurrogate
from stochupd.methods.distribution.problem import Features, Problem
from stochupd.methods.distribution.stated_noise import HARD_TO_TELL, no_noise_note
from stochupd.runtime.context import Context

_SPECIMENS_TO_LOCATE = 200
#: The fits are repeated on the true model from this share of the error at which a check fails, if
#: there is room for so many rounds.
_REPEAT_FROM, _FEWEST_ROUNDS = 0.5, 3


@dataclass(frozen=True, eq=False)
class ValueFits:
    """``features`` are the first experiment's: windows of a history, or else its values."""

    context: Context
    problem: Problem
    limits: PopulationLimits
    features: Features
    #: ``(channel,)``: outputs that neither the specimens nor the parameters change.
    inert: Mask | bool = False

    @cached_property
    def comparison(self) -> SpecimenComparison:
        problem, specimens, windows = self.problem, self.problem.specimens, self.features.windows
        reductions = problem.reductions([Features(one, windows) for one in specimens.models])
        given = reductions, specimens.experiment_of
        if windows is not None:
            return WindowComparison(*given, np.square(problem.observed), self.limits.box)
        parts = [np.concatenate([*map(one.read, one.shards)]) for one in problem.records]
        observed, whitener = specimens.gathered(parts), None
        if (covariance := problem.stated.covariance) is not None:
            whitener = np.linalg.inv(np.linalg.cholesky(covariance))
            observed = whitener @ observed
        else:
            observed[:, self.inert] = np.nan
        return ValueComparison(*given, observed, self.limits.box, whitener)

    def locate(self, surrogate: PoolSurrogate) -> FitState:
        """Rough fits of some specimens, which say where the pool needs runs."""
        count = len(self.problem.specimens)
        some = np.arange(count)[:: -(-count // _SPECIMENS_TO_LOCATE)]
        comparison = self.comparison.of_some(some).on_surrogate(surrogate)
        search = SpecimenSearch(self.context, comparison, self.limits)
        state = course.first_on_surrogate(search, surrogate.runs, surrogate.surveyed)
        rule = self._first_rule(comparison, surrogate)
        return search.descended("", state, 3, 0.1, rule) if rule.free.any() else state

    def fit(
        self, rounds: PoolRounds | None, last_run: float, known: Array | None, checked: int
    ) -> FittedSpecimens:
        """So many specimens are ``checked`` against the true model, if there is a pool."""
        search = SpecimenSearch(self.context, self.comparison, self.limits, last_run)
        surrogate, accuracy = None, None
        if rounds is None:
            rule = self._first_rule(self.comparison, None)
            starts = course.surveyed(search)["starts"] if known is None else known
            state = course.under_population(search, course.first_on_model(search, starts), rule)
        else:
            rounds.grow(self.locate)
            surrogate = PoolSurrogate.fit(rounds.pool, rounds.importance)
            search, state, accuracy = self._on_surrogate(search, surrogate, checked)
        own = None if search.comparison.costs.any() else surrogate
        rule, names = self._first_rule(self.comparison, own), list(self.features.model.parameters)
        keep = self.problem.settings.outliers == "keep"
        state, outliers = course.without_outliers(search, state, rule, names, keep)
        if self.features.windows is None:
            chosen = self._choice(self.comparison, own).chosen(state)
        else:
            chosen = ChosenNoise(estimated(state, self.limits, rule, 10), self.problem.noise)
        state = chosen.state
        if self.comparison.values_each >= self.limits.varying.sum():
            state = search.descended("last fit", state, 5, 0.02, None)
        deviations = self._judged(replace(chosen, state=state))
        return FittedSpecimens(
            *(self.comparison, self.limits, state, state, search.is_cut_short(state)),
            surrogate and partial(self.comparison.on_surrogate(surrogate).outputs, 0),
            *(outliers, deviations, chosen.model, chosen.weighed_at),
            errors=self._effects(state),
            surrogate_accuracy=None if own is None else accuracy,
            assumes_no_noise=chosen.undecided,
        )

    def _on_surrogate(
        self, true: SpecimenSearch, surrogate: PoolSurrogate, checked: int
    ) -> tuple[SpecimenSearch, FitState, FitAccuracy]:
        """The fits on the surrogate or, where it is too rough and runs are left, on the model."""
        context, search = (
            self.context,
            replace(true, comparison=true.comparison.on_surrogate(surrogate)),
        )

        def fit() -> Arrays:
            state = course.first_on_surrogate(search, surrogate.runs, surrogate.surveyed)
            rule = self._first_rule(self.comparison, surrogate)
            return course.under_population(search, state, rule).to_arrays()

        def check() -> Arrays:
            fits = state.fits.take(stream(context.seed, "check").permutation(best)[:checked])
            made = true.comparison.linearised(context, fits.owners, fits.points)
            moved = displacements(fits, made, state.errors, state.population)
            affordable = true.room > _FEWEST_ROUNDS * true.comparison.costs[state.fits.owners].sum()
            return {"moved": moved, "affordable": np.array(affordable)}

        def begin() -> FitState:
            begun = true.begun(state.fits.owners, state.fits.points)
            return replace(begun, population=state.population, errors=state.errors)

        context.report("fitting the specimens")
        state = FitState.from_arrays(context.step("fits on the surrogate", fit))
        best = state.best(self.limits.box)
        found = context.step("check of the surrogate", check)
        # Its own errors, on runs that it was not fitted to, speak for more than the few checked.
        left_out = self._own_error(surrogate) / self.comparison.scales
        least = float(np.sqrt(np.mean(np.square(left_out)))) * (self.features.windows is None)
        accuracy = FitAccuracy.of(found["moved"], len(best), least)
        if accuracy.excess < _REPEAT_FROM or not found["affordable"]:
            return search, state, accuracy
        context.note(
            f"The pool's surrogate moved the specimens' estimates by {accuracy.error:.0%} of their "
            "standard deviation, so they were fitted again on the model itself."
        )
        rule = self._first_rule(self.comparison, None)
        return true, course.settled(true, "fit", true.saved("start", begin), rule), accuracy

    def _own_error(self, surrogate: PoolSurrogate) -> Array:
        return np.abs(self.comparison.placed(0, surrogate.error[None])[0])

    def _choice(
        self, comparison: SpecimenComparison, surrogate: PoolSurrogate | None
    ) -> NoiseChoice:
        problem, sizes = self.problem, sizes_of(self.comparison.observed)
        stated, asked = problem.stated.absolute(sizes), None
        if problem.stated.covariance is not None:
            stated = np.ones_like(stated)
        if comparison.observed is not self.comparison.observed:
            stated = np.full(comparison.observed.shape[:2], np.nan)
        elif problem.stated.sampled:
            asked = problem.stated.one_for_all(
                sizes, robust_scatter(comparison.observed).max(axis=1)
            )
        error = 0.0 if surrogate is None else self._own_error(surrogate)
        alike = len(set(problem.specimens.outputs.units)) == 1
        return NoiseChoice(comparison, self.limits, stated, error, asked, sizes, alike)

    def _first_rule(
        self, comparison: SpecimenComparison, surrogate: PoolSurrogate | None
    ) -> SharedNoise:
        if self.features.windows is None:
            return self._choice(comparison, surrogate).first()
        shape = np.square(comparison.scales)
        least = np.broadcast_to(FINEST**2 * shape, comparison.observed.shape)
        # Few windows leave no residual to learn their errors from.
        free = comparison.values_each > self.limits.varying.sum()
        return SharedNoise(self.limits.box, shape, least, np.full(least.shape, free), apart=True)

    def _judged(self, chosen: ChosenNoise) -> Array:
        """Say what was found of the errors, and return each channel's deviation."""
        context, problem, state = self.context, self.problem, chosen.state
        misfit = shared_misfit(state, self.limits.box, self.comparison.scales)
        if self.features.windows is not None:
            if misfit > self.comparison.least_misfit:
                context.warn(misfit_warning(f"about {misfit / 20:.1%} of the windows' RMS"))
            return problem.largest_noise
        if misfit > self.comparison.least_misfit:
            context.warn(misfit_warning(f"{misfit:.0%} of the outputs' scatter"))
        if chosen.excess:
            context.warn(understated_warning(chosen.excess))
        if chosen.undecided:
            context.note(no_noise_note(self._noise_that_matters(state)))
        elif chosen.weighed_at and self.comparison.values_each <= self.limits.varying.sum():
            if problem.stated.sampled:
                context.note(
                    f"{HARD_TO_TELL}, so the variances lean on the prior. Give likelihood.noise "
                    "if you know it."
                )
            else:
                context.warn(
                    "the outputs are correlated in a way that these parameters do not explain, and "
                    "that was taken for noise. A dependence between them could look the same, and "
                    "their variances would then be larger. Give likelihood.noise if you know it."
                )
        if (covariance := problem.stated.covariance) is not None:
            return np.sqrt(covariance.diagonal() * state.errors.variances.mean())
        variances = state.errors.variances.mean(axis=(0, 2))
        return np.sqrt(variances) * (variances > 4 * np.mean(chosen.floor, axis=-1))

    def _noise_that_matters(self, state: FitState) -> str:
        """A sentence on the noise from which a variance is too high by its standard error."""
        comparison, varying = self.comparison, self.limits.varying
        if comparison.values_each != varying.sum():
            return ""
        trial = FINEST * comparison.scales
        variances = np.broadcast_to(np.square(trial), (len(state.kept), *trial.shape))
        noisy = replace(state, errors=state.errors._replace(variances=variances))
        own = np.median(noisy.alone(self.limits.box).deviations, axis=0)
        shares = np.square(own / np.where(varying, state.population.deviations, np.inf))
        if shares.max() > 1:  # The outputs leave a parameter open, however exact they are.
            return ""
        standard_error = np.sqrt(2 / (state.kept.sum() - 1))
        deviations = trial[:, 0] * np.sqrt(standard_error / shares.max())
        measured = np.flatnonzero(np.isfinite(comparison.observed).any(axis=(0, 2)))
        channels = self.problem.specimens.outputs.channels
        return (
            f" Noise of {listing([f'{deviations[at]:.2g} in {channels[at]}' for at in measured])} "
            "would have raised the variance of "
            f"{self.features.model.parameters[int(shares.argmax())]} by its standard error."
        )

    def _effects(self, state: FitState) -> dict[str, object]:
        found: dict[str, object] = {"correlation": "none", "tails": "normal"}
        if self.features.windows is not None:
            gains = state.errors.effects[:, EFFECTS.index("gain")]
            found["gain"] = dict(zip(self.problem.specimens.outputs.channels, gains, strict=True))
        return found
