"""Testing what the segments' fits assume: errors that are independent, normal, and their own.

The residuals show correlation and outliers. An error that all segments share hides in their
estimates, and does not average out; it shows when the records are cut elsewhere.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array, Arrays, Indices, Mask
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.likelihood import FEWEST_CORRELATED
from stochupd.likelihoods.residuals import Diagnosis
from stochupd.methods.hierarchical.fitting import SegmentFitter, fit_segments, refitted
from stochupd.methods.hierarchical.hyper import SegmentEstimates
from stochupd.methods.hierarchical.objective import residuals_of
from stochupd.runtime.context import Context

#: The residuals of so many segments are judged, spread evenly over all.
_MOST_JUDGED = 200
#: A correlation is left out if it explains less than this share of the estimates' variance.
_NEGLIGIBLE = 0.05
_FALSE_ALARM = 0.005
#: Other cuts, as shares of a segment. They keep in step with no short period of a load.
_SHIFTS = (0.17, 0.44, 0.71)
#: A mean has moved if by so many deviations, and by more than this share of its size.
_MOVED, _ROUNDING = 3.0, 1e-5
#: Other cuts whose errors exceed this share of the signal, and grow by this factor, straddle real
#: changes of the structure.
_STRADDLING_SHARE, _STRADDLING_GROWTH = 0.1, 2.0


@dataclass(frozen=True, eq=False)
class SegmentErrors:
    """What the residuals of the fits under independent errors say."""

    context: Context
    fitter: SegmentFitter
    #: The campaign's ``likelihood.correlation``.
    default: str | None
    diagnosis: Diagnosis
    #: Whether correlated errors explain a noticeable part of the scatter between the segments.
    matter: bool
    #: Below 1, the plain fits stay, and only this share of their points counts as independent.
    share: float = 1.0

    @classmethod
    def of(
        cls,
        context: Context,
        fitter: SegmentFitter,
        default: str | None,
        segments: list[Experiment],
        fits: Arrays,
    ) -> Self:
        used = np.flatnonzero(fits["fault"] == "")
        judged = used[:: 1 + len(used) // (_MOST_JUDGED + 1)]
        residuals, added = [], []
        for index, fitted in responses(context, "best fit", fitter, segments, fits, judged).items():
            own = residuals_of(segments[index], fitted)
            factors = [one.count / one.effective_count for one in own if one.is_history]
            added.append((max(factors, default=1.0) - 1) * fits["covariance"][index].diagonal())
            residuals += own
        matter = len(used) > 1 and any(
            np.mean(added, axis=0) > _NEGLIGIBLE * fits["centre"][used].var(axis=0)
        )
        return cls(context, fitter, default, Diagnosis(residuals), matter)

    def correlated(self, segments: list[Experiment], fits: Arrays) -> Mask:
        """The segments whose correlation the campaign, or else the residuals, call for."""
        wanted = ("inferred", None) if self._undeclared and self.matter else ("inferred",)
        return (fits["fault"] == "") & np.array(
            [self._choice(one) in wanted and one.points >= FEWEST_CORRELATED for one in segments]
        )

    def settled(self, segments: list[Experiment], fits: Arrays) -> tuple[Self, Arrays]:
        """The ``final`` fits, and these errors with the ``share`` that those call for."""
        final = self.final(segments, fits)
        if not (self.matter and (white := self._undeclared)):
            return self, final
        seen = {one.experiment for one in white.correlated}
        judged = np.flatnonzero([one in seen for one in segments])
        fitted = responses(self.context, "whitened best fit", self.fitter, segments, final, judged)
        after = Diagnosis([one for i in fitted for one in residuals_of(segments[i], fitted[i])])
        if not (shares := white.shares_against(after, len(judged) * fits["point"].shape[1])):
            return self, final
        discounted = replace(self, share=float(np.median(list(shares.values()))))
        with self.context.within("discounted: "):
            return discounted, discounted.final(segments, fits)

    def final(self, segments: list[Experiment], fits: Arrays) -> Arrays:
        """``fits`` under independent errors, made again or widened where ``correlated``."""
        chosen = self.correlated(segments, fits)
        kept = chosen & [self.share < 1 and self._choice(one) is None for one in segments]
        fits = refitted(self.context, self.fitter, segments, fits, chosen & ~kept, correlated=True)
        fits["covariance"][kept] /= self.share
        return fits

    def report(self) -> None:
        """Say what was chosen, and warn of what the residuals show."""
        context, diagnosis = self.context, self.diagnosis
        if self.share < 1:
            context.warn(
                "The model is too poor for its errors to pass as noise: with their correlation "
                "taken out, the fits miss the segments by much more. So the plain fits were kept, "
                f"with wider intervals: one in {1 / self.share:.3g} points counts. Improve the "
                'model, or give likelihood.correlation = "inferred" for those other fits.',
                first=True,
            )
        poor = {one.experiment for one in diagnosis.correlated if Diagnosis([one]).poor_model}
        # Among many segments, a few look poor by chance.
        if 2 * len(poor) > len({one.experiment for one in diagnosis.residuals}):
            context.warn(*diagnosis.poor_model, first=True)
        if denied := self._found("none"):
            context.warn(denied.independence_warning)
        if (found := self._undeclared) and self.matter:
            context.note(found.correlation_note)
        elif found:
            context.note(
                f"The errors were taken as independent, although {found.correlation_words}. That "
                "makes each segment's own sd too small, but the variation between them is far "
                'larger. likelihood.correlation = "inferred" allows for it.'
            )
        if self._has_spikes() and diagnosis.heavy_tailed and (outliers := diagnosis.outliers):
            context.warn(f"Outliers: {outliers}. They pull the fits. Check these values.")
        elif not diagnosis.correlated:
            context.note("The residuals look independent and normal.")

    def cut_covariance(self, recut: Callable[[float], list[Experiment]], fits: Arrays) -> Array:
        """What the choice of cuts adds to the covariance ``(d, d)`` of the means, with a warning.

        It is zero unless other cuts move a mean by more than its uncertainty allows.
        """
        unknowns, moves, scores = self.fitter.unknowns, [], []
        mean, deviations, share = self._outcome(fits)
        fitter = replace(self.fitter, start=mean)
        least = _ROUNDING * unknowns.scales(np.r_[mean, unknowns.start[len(mean) :]])[: len(mean)]
        for shift in _SHIFTS if self.diagnosis.correlated else ():
            if len(segments := recut(shift)) < 2:
                continue
            with self.context.within(f"cuts moved by {shift}: "):
                other = self.final(segments, fit_segments(self.context, fitter, segments, 0))
            if np.sum(other["fault"] == "") < 2:
                continue
            moved, its_deviations, its_share = self._outcome(other)
            if its_share < max(_STRADDLING_SHARE, _STRADDLING_GROWTH * share):
                moves.append(moved - mean)
                scores.append(np.abs(moved - mean) / np.max([deviations, its_deviations, least], 0))
        if np.max(scores, initial=0.0) <= _MOVED:
            return np.zeros((len(mean), len(mean)))
        cut, worst = np.unravel_index(np.argmax(scores), np.shape(scores))
        self.context.warn(
            "The model is too poor to trust its parameters or its predictions: with the cuts "
            f"moved by part of a segment, {unknowns.names[worst]}_mean goes from {mean[worst]:.4g} "
            f"to {mean[worst] + moves[cut][worst]:.4g}, {np.max(scores):.0f} times what the "
            "segments' scatter explains. So they share an error, which does not average out. The "
            "means' intervals and the predictions were widened by these moves, but may still be "
            "too narrow. Improve the model, or add records under other loads.",
            first=True,
        )
        return np.transpose(moves) @ np.array(moves) / len(moves)

    def _outcome(self, fits: Arrays) -> tuple[Array, Array, float]:
        """The means, their Student-t deviations, and the errors' typical share of the signal."""
        used, estimates = fits["fault"] == "", estimates_of(fits)
        best = estimates.most_probable_within(self.fitter.unknowns.prior.box)
        variances = estimates.weighted_mean(best.covariance).covariance.diagonal()
        deviations = np.sqrt(variances * used.sum() / max(used.sum() - 3, 1))
        return best.mean, deviations, float(np.nanmedian(fits["error_share"][used]))

    def _choice(self, segment: Experiment) -> str | None:
        return (segment.errors and segment.errors.correlation) or self.default

    def _found(self, choice: str | None) -> Diagnosis | None:
        """The diagnosis of the segments with this ``choice``, if their errors are correlated."""
        own = [one for one in self.diagnosis.residuals if self._choice(one.experiment) == choice]
        return found if (found := Diagnosis(own)).correlated else None

    @cached_property
    def _undeclared(self) -> Diagnosis | None:
        return self._found(None)

    def _has_spikes(self) -> bool:
        """Judged by each segment's RMS: the medians of many short ones feign heavy tails."""
        residuals = [one for one in self.diagnosis.residuals if not one.is_exact]
        limit = stats.norm.isf(_FALSE_ALARM / max(sum(one.count for one in residuals), 1))
        sizes = (np.abs(one.independent(one in self.diagnosis.correlated)) for one in residuals)
        return any(np.nanmax(one) > limit * np.sqrt(np.nanmean(one**2)) for one in sizes)


def estimates_of(fits: Arrays) -> SegmentEstimates:
    used = fits["fault"] == ""
    return SegmentEstimates(fits["centre"][used], fits["covariance"][used])


def responses(
    context: Context,
    step: str,
    fitter: SegmentFitter,
    segments: list[Experiment],
    fits: Arrays,
    chosen: Indices,
) -> dict[int, Array]:
    """The fitted response ``(channel, point)`` of each ``chosen`` segment, by its index."""

    def simulate() -> Arrays:
        items = [(segments[index], fits["point"][index]) for index in chosen]
        return dict(zip(map(str, chosen), context.map(fitter.response, items, step), strict=True))

    return {int(index): one for index, one in context.step(step, simulate).items()}
