"""Judging the residuals of a best fit: are they independent, normal, and alike all along?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.signal import fftconvolve

from stochupd.core.arrays import Array
from stochupd.core.wording import first_few
from stochupd.likelihoods.correlation import Correlation, fit_correlation, innovations
from stochupd.likelihoods.errors import student_log_likelihood
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.likelihood import FEWEST_CORRELATED

#: The chance that independent errors are taken for correlated ones, by each of two tests.
_FALSE_ALARM = 0.005
_LJUNG_BOX_LAGS = 20
#: Student's tails are taken if they raise the log-likelihood by this much: a chance of 0.1 %.
_HEAVY = 5.0
_FEWEST_FOR_TAILS = 8
#: Residuals below this share of the signal are rounding.
_ROUNDING = 1e-9
_MOST_NAMED = 8
#: Systematic errors of this share of a signal, or whose size changes this much, show a poor model.
_POOR_SHARE, _POOR_RATIO = 0.1, 1.5
_STRETCHES = 3
#: The chance that correlated noise alone moves the best fit as far as a model's error is seen to.
_DISAGREEMENT = 1e-3
#: An outlier among correlated errors also stands out from them by so many deviations.
_SPIKE = 3.0

#: For an experiment's name and a channel, the share of its points that count as independent.
Shares = Mapping[tuple[str, str], float]


def autocorrelation(errors: Array, lags: int) -> Array:
    """``(lags + 1,)`` of ``errors`` ``(test, point)``, about zero. A missing one counts as zero."""
    filled = np.nan_to_num(errors)
    sums = fftconvolve(filled, filled[:, ::-1], axes=1).sum(axis=0)[errors.shape[1] - 1 :]
    return sums[: lags + 1] / max(sums[0], 1e-300)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The errors ``(test, point)`` of one channel of an experiment, NaN where none was measured."""

    experiment: Experiment
    channel: int
    errors: Array
    #: Those with the same ``group`` share a deviation, once divided by their ``factor``.
    group: object = None
    factor: float = 1.0

    @property
    def count(self) -> int:
        return int(np.isfinite(self.errors).sum())

    @property
    def key(self) -> tuple[str, str]:
        return self.experiment.name, self.experiment.outputs.channels[self.channel]

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.nansum(np.square(self.errors)) / max(self.count, 1)))

    @property
    def measured(self) -> Array:
        return np.atleast_3d(self.experiment.values)[:, self.channel]

    @property
    def is_exact(self) -> bool:
        return not self.count or self.rms <= _ROUNDING * np.nanmax(np.abs(self.measured))

    @property
    def is_history(self) -> bool:
        return self.count >= FEWEST_CORRELATED * len(self.errors) and not self.is_exact

    @cached_property
    def _correlations(self) -> Array:
        return autocorrelation(self.errors, self.errors.shape[1] // 3)[1:]

    @property
    def lag_one(self) -> float:
        return float(self._correlations[0])

    @cached_property
    def chance(self) -> float:
        """Of so much autocorrelation among independent errors.

        Bartlett's sums over several lengths find slow errors under white ones, and Ljung and Box's
        statistic finds those that ring.
        """
        rho, scores = self._correlations, []
        for lags in 2 ** np.arange(len(rho).bit_length()):
            weights = 1 - np.arange(lags) / lags
            ratio = 1 + 2 * weights @ rho[:lags]  # Of the variance of a long mean to white noise's.
            freedom = self.count / (2 * weights @ weights)
            scores.append(stats.chi2.sf(freedom * ratio, freedom))
        first = rho[:_LJUNG_BOX_LAGS]
        ringing = stats.chi2.sf(self.count * first @ first, len(first))
        return float(min(min(scores) * np.sqrt(len(scores)), ringing))

    @property
    def effective_count(self) -> float:
        """How many independent errors these are worth: for a mean, or else for a variance."""
        rho = self._correlations
        leading = rho[: np.argmax(np.append(rho, 0) <= 0)]
        squares = np.maximum(np.square(rho).sum() - len(rho) / self.count, 0) / 2
        return self.count / (1 + 2 * max(leading.sum(), squares))

    @cached_property
    def correlation(self) -> Correlation:
        return fit_correlation(self.errors, self.experiment.outputs.time)

    def independent(self, correlated: bool) -> Array:
        """The errors, with their correlation taken out if they are ``correlated``."""
        if not (correlated and self.is_history):
            return self.errors
        times, shape = self.experiment.outputs.time, np.array([self.correlation])
        return innovations(self.errors[None], times, shape)[0][0]

    def label(self, several: bool) -> str:
        experiment, name = self.key
        return f"{name} in '{experiment}'" if several else name

    def place(self, test: int, point: int, several: bool) -> str:
        outputs = self.experiment.outputs
        within = f"at {outputs.time[point]:g} s" if outputs.has_times else f"in row {point + 1}"
        words = [self.label(several), *[f"in test {test + 1}"] * (len(self.errors) > 1)]
        return " ".join(
            [*words, *[within] * outputs.are_signals, f"({self.measured[test, point]:.4g})"]
        )


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What the residuals of all experiments say together."""

    residuals: Sequence[Residuals]

    @property
    def _several(self) -> bool:
        return len({one.experiment.name for one in self.residuals}) > 1

    @cached_property
    def correlated(self) -> list[Residuals]:
        """The histories whose errors are not independent, the worst first."""
        histories = [one for one in self.residuals if one.is_history]
        found = [one for one in histories if one.chance * len(histories) < _FALSE_ALARM]
        return sorted(found, key=lambda one: one.effective_count / one.count)

    @property
    def correlation_words(self) -> str:
        worst = self.correlated[0]
        return (
            f"the residuals of {worst.label(self._several)} are correlated ({worst.lag_one:.2f} "
            f"from point to point): its {worst.count:,} points count as about "
            f"{max(worst.effective_count, 1):,.0f} independent ones"
        )

    @property
    def independence_warning(self) -> str:
        return (
            f"The errors were taken as independent, but {self.correlation_words}. The intervals "
            "are too narrow. Leave likelihood.correlation out to have it inferred."
        )

    @property
    def correlation_note(self) -> str:
        return (
            f"With independent errors, {self.correlation_words}. So the errors' correlation was "
            'inferred; likelihood.correlation = "none" leaves it out.'
        )

    def shares_against(self, whitened: "Diagnosis", parameters: int) -> Shares | None:
        """How little the points must count, if the fit under correlated errors is too far off.

        Taking a correlation out stresses a history's finest details. Noise then moves the fit
        little, but a model that is wrong in them may miss the history as a whole. The shares
        are small enough for both fits to be plausible, as in Hausman's test.
        """
        sizes = {one.key: one.rms for one in whitened.residuals}
        worse = sum(
            one.effective_count * 2 * np.log(sizes.get(one.key, one.rms) / one.rms)
            for one in self.correlated
        )
        if worse <= (limit := stats.chi2.isf(_DISAGREEMENT, parameters)):
            return None
        points = sum(one.effective_count for one in self.correlated)
        scale = min(max(limit / worse, (parameters + 3) / points), 1.0)
        return {one.key: scale * one.effective_count / one.count for one in self.correlated}

    def discount_warning(self, shares: Shares, whitened: Mapping[str, float]) -> str:
        """``whitened`` are the parameters of the fit under correlated errors."""
        worst = self.correlated[0]
        values = [f"{name} = {value:.4g}" for name, value in whitened.items()]
        return (
            "The model is too poor for its errors to pass as noise: with their correlation taken "
            f"out, the fit moves to {first_few(values[:_MOST_NAMED], len(values))}, and misses "
            "the record by much more. So the plain fit was kept, with wider intervals: the "
            f"{worst.count:,} points of {worst.label(self._several)} count as "
            f"{shares[worst.key] * worst.count:.0f}. Improve the model, or give "
            'likelihood.correlation = "inferred" for that other fit.'
        )

    @cached_property
    def _scores(self) -> list[tuple[Residuals, Array]]:
        """Each channel's independent errors, in robust deviations of its group."""
        groups: dict[object, list[tuple[Residuals, Array]]] = {}
        for one in (one for one in self.residuals if not one.is_exact):
            errors = one.independent(one in self.correlated) / one.factor
            groups.setdefault(one if one.is_history else one.group, []).append((one, errors))
        scores = []
        for members in groups.values():
            sizes = np.abs(np.concatenate([errors[np.isfinite(errors)] for _, errors in members]))
            scale = np.median(sizes) / stats.norm.ppf(0.75)
            if len(sizes) >= _FEWEST_FOR_TAILS and scale > 0:
                scores += [(one, errors / scale) for one, errors in members]
        return scores

    @cached_property
    def heavy_tailed(self) -> bool:
        if not self._scores:
            return False
        scores = np.concatenate([errors[np.isfinite(errors)] for _, errors in self._scores])
        squares, scales = np.square(scores), np.geomspace(0.4, 1.2, 12)
        student = max(
            student_log_likelihood(squares, 1, scale, np.array(freedom)).sum()
            for freedom in (2.1, 3.0, 5.0, 8.0, 15.0)
            for scale in scales
        )
        return bool(
            student - stats.norm.logpdf(scores, scale=np.sqrt(squares.mean())).sum() > _HEAVY
        )

    @property
    def outliers(self) -> str:
        """The values whose errors no normal sample of this size would hold, the farthest first."""
        count = sum(np.isfinite(errors).sum() for _, errors in self._scores)
        limit = max(stats.norm.isf(0.005 / max(count, 1)), 5.0)
        found = [
            (abs(errors[test, point]), one, test, point)
            for one, errors in self._scores
            for test, point in np.argwhere(np.abs(errors) > limit)
            if one not in self.correlated or abs(one.errors[test, point]) > _SPIKE * one.rms
        ]
        found.sort(key=lambda outlier: -outlier[0])
        places = [one.place(i, j, self._several) for _, one, i, j in found[:_MOST_NAMED]]
        return first_few(places, len(found))

    @property
    def poor_model(self) -> list[str]:
        """A warning, if systematic errors are large or change in size along a history."""
        for one in self.correlated:
            share = one.rms / max(float(np.nanstd(one.measured)), 1e-300)
            squares = np.array_split(np.square(one.errors), _STRETCHES, axis=1)
            sizes = [np.sqrt(np.nanmean(part)) for part in squares if np.isfinite(part).any()]
            ratio = max(sizes) / max(min(sizes), 1e-300)
            # The ratio's logarithm scatters by about 1/√n, with n effective points in a stretch.
            uneven = ratio > max(
                _POOR_RATIO, np.exp(2.5 * np.sqrt(_STRETCHES / one.effective_count))
            )
            if share > _POOR_SHARE or uneven:
                changing = f", and {ratio:.2g} times as large in one third as in another" * bool(
                    uneven
                )
                return [
                    f"The model may be too poor to predict with: its errors in "
                    f"{one.label(self._several)} are systematic, {share:.0%} of the signal"
                    f"{changing}. The intervals allow for errors like these, but under another "
                    "load the errors may be larger, and the parameters other. Improve the model, "
                    "or test it on a record that it has not seen."
                ]
        return []

    def lack_of_fit(self, parameters: int) -> list[str]:
        """A warning, if repeated tests agree with each other far better than with the model."""
        between = within = points = repeats = 0.0
        for one in (one for one in self.residuals if len(one.errors) > 1 and not one.is_exact):
            counts = np.isfinite(one.errors).sum(axis=0)
            means = np.nansum(one.errors, axis=0) / np.maximum(counts, 1)
            between += counts @ np.square(means) / one.rms**2
            within += np.nansum(np.square(one.errors - means)) / one.rms**2
            points, repeats = points + np.count_nonzero(counts), repeats + one.count
        spare, freedom = points - parameters, repeats - points
        if spare < 1 or freedom < 1 or self.heavy_tailed:
            return []
        ratio = (between / spare) / max(within / freedom, 1e-300)
        if ratio < 4 or stats.f.sf(ratio, spare, freedom) > 1e-4:
            return []
        return [
            "The repeated tests agree with each other better than with the model, so they share "
            "its error, which repeating does not average out: the intervals are too narrow. "
            "Improve the model, or give the tests' mean as one test."
        ]
