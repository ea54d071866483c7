"""Fitting every segment on the workers (Algorithm 1, step 1), with a guard against local minima.

1. A few scouting segments are searched over the whole of the ranges.
2. Every segment is fitted from what they found.
3. A segment that fits worse than they did, or lands far from the others, is searched as they were.
4. A segment on a bound or a kink, or with correlated errors, is fitted again from there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.stats import median_abs_deviation

from stochupd.core.arrays import (
    Array,
    Arrays,
    Indices,
    Mask,
    sobol,
    stacked,
    stream,
    unpacked,
    unstacked,
)
from stochupd.core.errors import InputError
from stochupd.core.wording import values_text
from stochupd.inference.least_squares.levenberg_marquardt import Minimum
from stochupd.likelihoods.experiment import Experiment
from stochupd.methods.hierarchical.descent import (
    clear_margin,
    descend,
    descend_both_ways,
    explore,
    first_unless_beaten,
)
from stochupd.methods.hierarchical.estimate import (
    MENDABLE,
    POOR_FIT,
    approximate,
    approximate_unbounded,
    unfitted,
)
from stochupd.methods.hierarchical.objective import SegmentObjective, objective_of
from stochupd.methods.hierarchical.segments import defect
from stochupd.methods.hierarchical.unknowns import Unknowns
from stochupd.models.simulator import Simulator
from stochupd.runtime.context import Context, Item

SCOUTS = 3
#: Each search starts from the best of this many points.
CANDIDATES = 16
_SEGMENTS_PER_STEP = 512
_DOUBTS_TRIED = 4
# The correlation and the unknowns are fitted in turn, so many times.
_CORRELATION_ROUNDS = 2
# A segment is searched if its errors exceed the scouts' by these factors, or if it lies this many
# robust deviations from the others.
_WORSE, _MUCH_WORSE, _FAR = 1.5, 4.0, 4.0
# Minima that differ by this share of a parameter are different answers.
_DISTINCT = 0.1
#: The released names of a scout's arrays, and of the steps, which also tell the progress.
_SCOUTED = ("point", "value", "converged")
_FITTING, _SEARCHING, _FURTHER = "fitting segments", "searching segments", "searching further"


@dataclass(frozen=True, eq=False)
class SegmentFitter:
    """The constants of the segments' tasks."""

    model: Simulator
    unknowns: Unknowns
    #: The channels that any segment has measured.
    channels: tuple[str, ...]
    #: The parameters that every fit tries first.
    start: Array
    #: ``(search, CANDIDATES, d)``.
    candidates: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, model: Simulator, unknowns: Unknowns, segments: Sequence[Experiment]) -> Self:
        """For a ``model`` that is bound to the parameters alone."""
        constants = {k: v for k, v in model.constants.items() if k not in unknowns.states}
        measured = {name for one in segments for name in one.outputs.channels}
        channels = tuple(name for name in model.outputs.channels if name in measured)
        start = unknowns.start[: len(model.parameters)]
        return cls(model.bind(unknowns.names, constants), unknowns, channels, start)

    def scout(self, item: tuple[Experiment, int]) -> Arrays:
        """One search of a segment. Search 0 is the descent from the start."""
        segment, search = item
        try:
            minimum = self._search(objective_of(self.model, self.unknowns, segment), search)
        except InputError:  # `fit` meets the same error, and reports it with the segment.
            minimum = Minimum(self.unknowns.start, np.inf, False)
        return dict(zip(_SCOUTED, map(np.asarray, minimum), strict=False))

    def fit(self, segment: Experiment, searches: int = 0) -> Arrays:
        if fault := defect(segment, len(self.unknowns.names)):
            return unfitted(self.unknowns, len(self.channels), fault)
        try:
            objective = objective_of(self.model, self.unknowns, segment)
        except InputError as error:
            return unfitted(self.unknowns, len(self.channels), f"failed: {error}")
        minima = [self._search(objective, search) for search in range(searches + 1)]
        return self._by_channel(segment, approximate(objective, self.choose(segment, minima)))

    def refit(self, item: tuple[Experiment, Array], correlated: bool) -> Arrays:
        """A segment's result from the point of its first fit, wherever that lies."""
        segment, point = item
        objective = objective_of(self.model, self.unknowns, segment)
        minimum = descend(objective, point)
        for _ in range(_CORRELATION_ROUNDS * correlated):
            shapes = [one.correlation for one in objective.residuals_at(minimum.point)]
            objective = objective_of(self.model, self.unknowns, segment, shapes)
            minimum = descend(objective, minimum.point)
        return self._by_channel(segment, approximate_unbounded(objective, minimum))

    def response(self, item: tuple[Experiment, Array]) -> Array:
        segment, point = item
        return segment.as_measured(self.model)(point[None])[0]

    def _by_channel(self, segment: Experiment, fit: Arrays) -> Arrays:
        """``fit`` with its errors along ``channels``: NaN for those that the segment lacks."""
        for key in ("error_sd", "error_share"):
            own = dict(zip(segment.outputs.channels, fit[key], strict=True))
            fit[key] = np.array([own.get(name, np.nan) for name in self.channels])
        return fit

    def choose(self, segment: Experiment, minima: Sequence[Minimum]) -> Minimum:
        """Of the minima that fit about equally well, the nearest to the start.

        Where the model is only locally identifiable, this keeps all segments on one branch.
        """
        lower, upper = self.unknowns.prior.box

        def distance(minimum: Minimum) -> float:
            return float(
                np.linalg.norm((minimum.point[: len(lower)] - self.start) / (upper - lower))
            )

        chosen = first_unless_beaten(segment.values.size, sorted(minima, key=distance))
        # Descents that ended in the same valley differ in how far down it they came.
        same = [one for one in minima if one.converged and not self.differ(one, chosen)]
        return min(same or [chosen], key=lambda minimum: minimum.value)

    def differ(self, one: Minimum, other: Minimum) -> bool:
        size = len(self.start)
        change = np.abs(one.point - other.point) / self.unknowns.scales(other.point)
        return bool(change[:size].max() > _DISTINCT)

    def _search(self, objective: SegmentObjective, search: int) -> Minimum:
        if search == 0:
            return descend_both_ways(objective, self.start)
        return explore(objective, self.candidates[search - 1])


def fit_segments(
    context: Context, fitter: SegmentFitter, segments: list[Experiment], searches: int
) -> Arrays:
    """The results under independent errors, stacked along a first axis.

    Their keys are those of ``approximate_unbounded``.
    """
    unknowns, size = fitter.unknowns, len(fitter.start)
    unit = sobol(searches * CANDIDATES, size, stream(context.seed, "search"))
    candidates = unknowns.search_density.quantiles(unit).reshape(searches, CANDIDATES, size)
    fitter = replace(fitter, candidates=candidates)
    sound = np.flatnonzero([not defect(segment, len(unknowns.names)) for segment in segments])
    middles = (2 * np.arange(SCOUTS) + 1) * len(sound) // (2 * SCOUTS)
    scouts = np.unique(sound[middles])
    if searches:
        fitter = _scouted(context, fitter, [segments[index] for index in scouts])
    fits = _in_steps(context, _FITTING, fitter.fit, segments)
    if searches:
        if (used := fits["fault"] == "").any():
            fitter = replace(fitter, start=np.median(fits["point"][used, :size], axis=0))
        alarming, doubtful = (one[np.isin(one, sound)] for one in _suspects(fits, scouts, size))
        first, rest = np.r_[alarming, doubtful[:_DOUBTS_TRIED]], doubtful[_DOUBTS_TRIED:]
        mended = _search_again(context, _SEARCHING, fitter, segments, fits, first)
        # With an imperfect model many segments fit worse than others, and no search will help.
        if mended:
            mended += _search_again(context, _FURTHER, fitter, segments, fits, rest)
            context.note(f"A wider search found a better fit for {mended} segment(s).")
    fits["centre"] = fits["point"][:, :size]
    mendable = np.array([fault.startswith(MENDABLE) for fault in fits["fault"]])
    return refitted(context, fitter, segments, fits, mendable, correlated=False)


def refitted(
    context: Context,
    fitter: SegmentFitter,
    segments: list[Experiment],
    fits: Arrays,
    chosen: Mask,
    *,
    correlated: bool,
) -> Arrays:
    """A copy of ``fits``, with the ``chosen`` segments fitted again."""
    fits = {key: values.astype(object if key == "fault" else float) for key, values in fits.items()}
    if items := [(segments[index], fits["point"][index]) for index in np.flatnonzero(chosen)]:
        activity = "fitting with correlated errors" if correlated else "fitting at bounds and kinks"
        again = _in_steps(context, activity, partial(fitter.refit, correlated=correlated), items)
        for key, values in again.items():
            fits[key][chosen] = values
    return fits


def _search_again(
    context: Context,
    activity: str,
    fitter: SegmentFitter,
    segments: list[Experiment],
    fits: Arrays,
    suspects: Indices,
) -> int:
    """Search these segments, put the better results into ``fits``, and count them."""
    if not len(suspects):
        return 0
    search = partial(fitter.fit, searches=len(fitter.candidates))
    again = _in_steps(context, activity, search, [segments[index] for index in suspects])
    margins = np.array([clear_margin(segments[index].values.size) for index in suspects])
    now_usable = (again["fault"] == "") & (fits["fault"][suspects] != "")
    better = again["value"] < fits["value"][suspects] + np.where(now_usable, margins, -margins)
    fits["fault"] = fits["fault"].astype(object)  # Fixed-width text would cut a longer one short.
    for key, values in again.items():
        fits[key][suspects[better]] = values[better]
    return int(better.sum())


def _scouted(context: Context, fitter: SegmentFitter, scouts: list[Experiment]) -> SegmentFitter:
    """``fitter``, starting from the parameters of the scout that was fitted best."""
    context.report("searching the ranges")
    searches = len(fitter.candidates) + 1
    items = [(segment, search) for segment in scouts for search in range(searches)]
    found = context.step("scout", lambda: stacked(context.map(fitter.scout, items, "search")))
    minima = [Minimum(*unpacked(one, _SCOUTED)) for one in unstacked(found)]
    outcomes = []
    for index, segment in enumerate(scouts):
        own = minima[index * searches : (index + 1) * searches]
        chosen = fitter.choose(segment, own)
        [values] = segment.values
        unexplained = np.isfinite(values).sum(axis=1) / 2 @ np.log(np.nansum(values**2, axis=1))
        outcomes.append(((chosen.value - unexplained) / segment.points, chosen, own, segment))
    _, chosen, own, segment = min(outcomes, key=lambda outcome: outcome[0])
    if not np.isfinite(chosen.value):
        return fitter
    limit = chosen.value + clear_margin(segment.values.size)
    rivals = [one for one in own if one.value <= limit and fitter.differ(one, chosen)]
    if rivals:
        rival, names = min(rivals, key=lambda one: one.value), fitter.unknowns.prior.names
        context.warn(
            f"Segment '{segment.name}' is fitted about as well by "
            f"{values_text(names, rival.point, 5)} as by {values_text(names, chosen.point, 5)}. "
            "The latter, being nearer to the start, was followed. "
            "Another sensor or narrower ranges would settle it."
        )
    return replace(fitter, start=chosen.point[: len(fitter.start)])


def _suspects(fits: Arrays, scouts: Indices, size: int) -> tuple[Indices, Indices]:
    """The segments that are likely caught in a local minimum, and those that may, worst first."""
    shares, errors = (
        np.exp(np.ma.log(fits[key]).mean(axis=1).filled(np.nan))
        for key in ("error_share", "error_sd")
    )
    used = fits["fault"] == ""
    # Searching cannot make a segment that fits well identifiable.
    alarming = (shares > POOR_FIT) | ~(used | np.char.startswith(fits["fault"], "unidentifiable"))
    if used.any():
        points = fits["point"][used, :size]
        spread = median_abs_deviation(points, scale="normal")
        alarming[used] |= (np.abs(points - np.median(points, axis=0)) > _FAR * spread).any(axis=1)
    excess = np.zeros(len(used))
    if (scouts := scouts[np.isfinite(shares[scouts])]).size:
        # Sensor noise is alike in size from segment to segment, modelling error alike in share.
        by_share, by_size = shares / np.median(shares[scouts]), errors / np.median(errors[scouts])
        excess = np.maximum(np.minimum(by_share, by_size) / _WORSE, by_share / _MUCH_WORSE)
    doubtful = np.flatnonzero((excess > 1) & ~alarming)
    return np.flatnonzero(alarming), doubtful[np.argsort(-excess[doubtful])]


def _in_steps(
    context: Context, activity: str, fit: Callable[[Item], Arrays], segments: list[Item]
) -> Arrays:
    def fit_all(batch: list[Item]) -> Arrays:
        return stacked(context.map(fit, batch, "fit segment"))

    parts = []
    for first in range(0, len(segments), _SEGMENTS_PER_STEP):
        context.report(activity, fraction=first / len(segments))
        batch = segments[first : first + _SEGMENTS_PER_STEP]
        parts.append(context.step(f"{activity} from {first}", partial(fit_all, batch)))
    return stacked(parts, np.concatenate)
