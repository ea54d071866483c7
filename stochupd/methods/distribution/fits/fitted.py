"""The specimens as fitted: what the likelihood, the checks and the store take of them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from stochupd.core.arrays import Array, Indices
from stochupd.likelihoods.errors import ErrorModel
from stochupd.methods.distribution.fits.accuracy import FitAccuracy
from stochupd.methods.distribution.fits.comparison import SpecimenComparison
from stochupd.methods.distribution.fits.linearised import NormalPopulation
from stochupd.methods.distribution.fits.population import FitState, PopulationLimits, estimated

#: An estimate lies outside a support from so many of its own deviations.
_OUTSIDE = 3.0
#: A fit that is less probable than its specimen's best by this, in logs, is dropped.
_NEGLIGIBLE = 25.0


@dataclass(frozen=True, eq=False)
class FittedSpecimens:
    #: On the true model, and within the supports as they were given.
    comparison: SpecimenComparison
    limits: PopulationLimits
    #: With independent rows, as the likelihood takes them; and as they were made.
    state: FitState
    made: FitState
    #: Whether the budget ended the fits, and the surrogate's outputs if they were made on one.
    cut_short: bool
    surrogate: Callable[[Array], Array] | None
    outliers: dict[int, str]
    #: ``(c,)``: the deviation of a measured value about its specimen's fit.
    deviations: Array
    #: With a sampled deviation, and then the value of that at which the fits are weighed.
    noise: ErrorModel
    weighed_at: float | None = None
    #: Its part of the summary's ``errors``, and what the check of a surrogate found.
    errors: dict[str, Any] = field(default_factory=dict)
    surrogate_accuracy: FitAccuracy | None = None
    #: Whether no noise was stated, and the data cannot show any.
    assumes_no_noise: bool = False

    def within(self, limits: PopulationLimits) -> Self:
        """With the fits that matter under these ``limits``, and the population fitted to those."""
        state, owners = self.state, self.state.fits.owners
        merits = state.alone(self.comparison.box).merits(limits.box)
        best = state.fits.best(merits)
        keep = merits > merits[best][owners] - _NEGLIGIBLE
        keep &= state.alone(self.comparison.box).beyond(limits.box) < _OUTSIDE
        keep[best] = True
        state = state.take(keep)
        if not np.array_equal(limits.box, self.limits.box):
            broad = NormalPopulation.over(limits.box)
            mean = np.where(limits.varying, broad.mean, state.population.mean)
            state = replace(
                state, population=NormalPopulation(mean, broad.covariance * limits.varying)
            )
        state = estimated(state, limits, None, 15)
        return replace(self, state=state, made=self.made.take(keep), limits=limits)

    def moved_inside(self) -> tuple[FitState, Indices]:
        """The state with each estimate that lies outside the supports on their edge, and whose."""
        state, box = self.state, self.limits.box
        found, best = state.conditional, state.best(box)
        stranded = best[state.kept & (found.beyond(box)[best] > _OUTSIDE)]
        system, steps = state.fits.system.copy(), np.clip(found.estimates, *box) - found.estimates
        size = len(box.T)
        system[stranded, ..., -1] += np.einsum(
            "fckd,fd->fck", system[stranded, ..., :size], steps[stranded]
        )
        return replace(state, fits=replace(state.fits, system=system)), state.fits.owners[stranded]
