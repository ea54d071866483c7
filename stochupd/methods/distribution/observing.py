"""The observations: measured or synthetic, written to the store, and reduced to features."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from stochupd.core.arrays import Array, Arrays, Indices, Mask, stream
from stochupd.core.errors import InputError
from stochupd.io.store.datasets import outputs_dataset
from stochupd.io.store.signals import SignalArray
from stochupd.likelihoods.errors import ErrorModel
from stochupd.methods.distribution.fits.waveform import LONGEST_SHORT
from stochupd.methods.distribution.problem import Features, Problem, Records
from stochupd.methods.distribution.specimens import Specimens
from stochupd.methods.distribution.stated_noise import StatedNoise
from stochupd.methods.distribution.tables import LikelihoodTable
from stochupd.models.simulator import window_rms
from stochupd.runtime.context import Context
from stochupd.runtime.ensemble import inputs_dataset, simulate_group
from stochupd.runtime.residuals import write_observed
from stochupd.runtime.study import Study

_GROUP = "observed_data"
_SIGNALS_FOR_NOISE = 20
_ROUNDING = 1e-12
#: A noise of less than this share of a signal is the signal's own roughness.
_NOTABLE = 1e-3
#: Outputs whose scatters differ by this factor do not share one deviation.
_UNLIKE = 10.0


def measured_rms(signals: Array, windows: int) -> Array:
    """``window_rms``, of the values that are there. A window that lacks a tenth has none."""
    if not (missing := np.isnan(signals)).any():
        return window_rms(signals, windows)
    shares = np.square(window_rms(~missing * 1.0, windows))
    return window_rms(np.nan_to_num(signals), windows) / np.sqrt(
        np.where(shares > 0.9, shares, np.nan)
    )


@dataclass(frozen=True, eq=False)
class _WindowReader:
    signals: SignalArray
    windows: int

    def __call__(self, shard: slice) -> Array:
        return measured_rms(self.signals.read(shard), self.windows)


def observe(
    context: Context,
    study: Study,
    specimens: Specimens,
    settings: LikelihoodTable,
    stated: StatedNoise,
    varying: int,
) -> Problem:
    """Write ``observed_data``, and set the problem up on its features.

    Its ``noise`` is that of the routes that compare whole samples. The fits find their own.
    """
    windows = windows_of(specimens, settings)
    context.report("observations")
    if study.synthetic is not None:
        truth = inputs_dataset(study.model, study.synthetic.rows)
        context.store.write_group("synthetic_truth", truth)
    features = Features(study.model, windows)
    if windows is None:
        parts = [np.atleast_3d(one.values) for one in study.observe(context)]
        observed = specimens.gathered(parts)
        context.store.write_group(_GROUP, outputs_dataset(observed[..., 0], specimens.outputs))
        require_scatter(observed)
        noise = _of_numbers(observed[..., 0], settings, stated, varying)
        records = [Records.of(part) for part in parts]
    else:
        records, observed = _signals(context, study, specimens, windows)
        require_scatter(observed)
        noise = ErrorModel.common(np.zeros(observed[0].size))
    largest = np.zeros(observed.shape[1])
    for index, one in enumerate(records):
        places = specimens.channels_of(index)
        first = observed[:, places, 0] if windows is None else one.read(slice(_SIGNALS_FOR_NOISE))
        largest[places] = np.maximum(largest[places], largest_noise(first, stated, places))
        if windows is None and largest.all():
            break
    return Problem(features, observed, noise, settings, specimens, records, stated, largest)


def windows_of(specimens: Specimens, settings: LikelihoodTable) -> int | None:
    outputs = [one.outputs for one in specimens.experiments]
    return settings.windows_of(min(outputs, key=lambda one: one.points or 0))


def pooled_windows(specimens: Specimens, settings: LikelihoodTable) -> int | None:
    """Those of a pool's features. The density likelihood takes a short history as it is."""
    short = (specimens.outputs.points or 0) <= LONGEST_SHORT and settings.windows is None
    as_values = short and settings.kind == "density" and settings.compare != "window_rms"
    return None if as_values else windows_of(specimens, settings)


def scatters(features: Array) -> Mask:
    """Whether each feature differs between the rows by more than rounding does."""
    most, least = np.fmax.reduce(features, axis=0), np.fmin.reduce(features, axis=0)
    return most - least > _ROUNDING * np.abs(most)


def require_scatter(observed: Array) -> None:
    if not scatters(observed).any():
        raise InputError(
            "the observations are all the same, so they show no distribution. For one structure "
            'use method = "parameters".'
        )


def sizes_of(observed: Array) -> Array:
    """Each channel's RMS, of ``(specimen, channel[, k])``."""
    squares = np.ma.masked_invalid(np.square(np.atleast_3d(observed)))
    return np.sqrt(squares.mean(axis=(0, 2)).filled(0))


def _of_numbers(
    observed: Array, settings: LikelihoodTable, stated: StatedNoise, varying: int
) -> ErrorModel:
    sizes, known = sizes_of(observed), stated.absolute(sizes_of(observed))[0]
    told_apart = settings.kind == "density" and scatters(observed).sum() > varying
    if stated.sampled or (np.isnan(known).all() and told_apart):
        scatter = np.ma.masked_invalid(observed).std(axis=0).filled(0)
        unlike = scatter.max() > _UNLIKE * scatter[scatters(observed)].min() and not stated.sampled
        return stated.one_for_all(sizes, scatter, scatter / scatter.max() if unlike else None)
    return ErrorModel.common(np.nan_to_num(known))


def assumes_no_noise(problem: Problem) -> bool:
    """Whether whole samples of single numbers are compared with no noise, stated or inferred."""
    unstated = bool(np.isnan(problem.stated.deviations).all())
    return problem.features.windows is None and unstated and not problem.noise.priors


def largest_noise(observed: Array, stated: StatedNoise, channels: Indices) -> Array:
    """The largest deviation that the noise may have in these ``channels``' outputs or signals."""
    own = replace(stated, deviations=stated.deviations[:, channels])
    known = np.fmax.reduce(own.absolute(sizes_of(observed)), axis=0)
    if observed.ndim == 3:
        found = white_noise_level(observed[:_SIGNALS_FOR_NOISE])
    elif stated.prior is not None:
        found = np.full(len(known), stated.prior.ppf(0.99))
    else:
        found = np.ma.masked_invalid(observed).std(axis=0).filled(0)
    return np.where(np.isnan(known), found, known)


def _signals(
    context: Context, study: Study, specimens: Specimens, windows: int
) -> tuple[list[Records], Array]:
    store, model, synthetic = context.store, study.model, study.synthetic
    if len(specimens.experiments) > 1:
        write_observed(context, specimens.experiments)
        parts = [measured_rms(one.values, windows) for one in specimens.experiments]
        return [Records.of(one.values) for one in specimens.experiments], specimens.gathered(parts)
    source, count = study.experiments[0].values, len(specimens)
    if synthetic is not None:  # These signals stay on the workers.
        noise = synthetic.noise_on_signals()
        simulate_group(context, _GROUP, model, synthetic.rows, hidden=True, noise=noise)
    elif not store.has_group(_GROUP):
        draft = SignalArray.plan(store.draft(_GROUP), count, model.outputs, model.block)
        draft.allocate(model.outputs, xr.Dataset())
        for shard in draft.shards:
            draft.write(shard, source[shard])
        store.adopt(_GROUP)
    signals = SignalArray.plan(store.path / _GROUP, count, model.outputs, model.block)

    def reduce() -> Arrays:
        parts = context.map(_WindowReader(signals, windows), signals.shards, "window RMS")
        return {"rms": np.concatenate(parts)}

    rms = context.step("observed features", reduce)["rms"]
    if synthetic is None:
        return [Records.of(source)], specimens.gathered([rms])
    synthetic.require_results(context, rms)
    return [Records(signals.read, signals.shards)], rms


def less_white_noise(context: Context, problem: Problem) -> Problem:
    """For whole samples of signals: their window RMS as the model would give it, and its errors."""
    if (windows := problem.features.windows) is None:
        return problem
    deviations = problem.largest_noise
    if np.isnan(problem.stated.deviations).any():
        deviations = deviations * (deviations > _NOTABLE * sizes_of(problem.observed))
        if deviations.any():
            context.note(
                "The noise, read off the top of the signals' spectra, has the deviation "
                f"{', '.join(f'{deviation:.3g}' for deviation in deviations)}."
            )
    length = problem.features.model.outputs.shape[1] // windows
    observed, noise = without_noise(problem.observed, deviations, length)
    scattered = partial(_scattered, deviations, length) if deviations.any() else np.asarray
    return replace(problem, observed=observed, noise=noise, as_measured=scattered)


def _scattered(deviations: Array, length: int, rms: Array) -> Array:
    """Window RMS as ``without_noise`` would leave it, from the same random numbers each time."""
    variance, squares = np.square(deviations)[:, None], np.square(rms)
    normals = stream(0, "window noise").standard_normal(rms.shape)
    return np.sqrt(np.maximum(squares + normals * _square_error(squares, variance, length), 0))


def _square_error(squares: Array, variance: Array, length: int) -> Array:
    """The deviation of a mean of ``length`` squares, under white noise of this ``variance``."""
    return np.sqrt((4 * squares + 2 * variance) * variance / length)


def white_noise_level(signals: Array) -> Array:
    """Each channel's deviation, from the upper half of the band, where a structure is silent."""
    from scipy.signal import periodogram

    _, power = periodogram(np.nan_to_num(signals), window="hann")
    # The ordinates of white noise are exponential, with the mean 2σ².
    return np.sqrt(np.median(power[..., power.shape[-1] // 2 :], axis=(0, 2)) / (2 * math.log(2)))


def without_noise(rms: Array, deviations: Array, length: int) -> tuple[Array, ErrorModel]:
    """Window RMS less what white noise adds to it, and the scatter that the noise leaves."""
    variance = np.square(deviations)[:, None]
    squares = np.maximum(np.square(rms) - variance, 0)
    typical = squares.mean(axis=0)
    scatter = _square_error(typical, variance, length)
    spread = scatter / (2 * np.sqrt(np.maximum(typical, scatter) + np.finfo(float).tiny))
    return np.sqrt(squares), ErrorModel.common(spread.ravel())
