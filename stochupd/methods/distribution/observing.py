"""The observations: measured or synthetic, written to the store, and reduced to features."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import stats

from stochupd.core.arrays import Array, Arrays, Mask
from stochupd.core.errors import InputError
from stochupd.io.store.datasets import outputs_dataset
from stochupd.io.store.signals import SignalArray
from stochupd.likelihoods.errors import ErrorModel
from stochupd.methods.distribution.problem import Features, Problem
from stochupd.methods.distribution.tables import LikelihoodTable, UnknownNoise
from stochupd.models.simulator import window_rms
from stochupd.runtime.context import Context
from stochupd.runtime.ensemble import inputs_dataset, simulate_group
from stochupd.runtime.study import Study

_GROUP = "observed_data"
# An inferred noise lies between these multiples of the smallest scatter among the outputs.
_NOISE_BOUNDS = (0.004, 1.25)
_SIGNALS_FOR_NOISE = 20
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class _WindowReader:
    signals: SignalArray
    windows: int

    def __call__(self, shard: slice) -> Array:
        return window_rms(self.signals.read(shard), self.windows)


def observe(context: Context, study: Study, settings: LikelihoodTable) -> Problem:
    """Write the group ``observed_data``, and set the problem up on its features."""
    model, windows = study.model, settings.windows_of(study.model.outputs)
    context.report("observations")
    if study.synthetic is not None:
        context.store.write_group("synthetic_truth", inputs_dataset(model, study.synthetic.rows))
    if windows is not None:
        observed, noise = _signals(context, study, settings, windows)
        require_scatter(observed)
        return Problem(Features(model, windows), observed, noise, settings)
    observed = study.observe(context)[0].values
    context.store.write_group(_GROUP, outputs_dataset(observed, model.outputs))
    require_scatter(observed)
    if (known := settings.known_noise(observed.shape[1])) is not None:
        noise = ErrorModel.common(known)
    else:
        prior = stats.loguniform(*_noise_bounds(observed, settings))
        noise = ErrorModel.common(np.ones(observed.shape[1]), prior, "noise")
        if scatters(observed).sum() <= len(model.parameters):
            context.note(
                "With no more outputs than parameters, the data can hardly tell noise from "
                "scatter, so the variances lean on the prior. Give likelihood.noise if you know it."
            )
    return Problem(Features(model, None), observed[..., None], noise, settings)


def scatters(features: Array) -> Mask:
    """Whether each feature differs between the rows by more than rounding does."""
    return np.ptp(features, axis=0) > _ROUNDING * np.abs(features[0])


def require_scatter(observed: Array) -> None:
    if not scatters(observed).any():
        raise InputError(
            "the observations are all the same, so they show no distribution. For one structure "
            'use method = "parameters".'
        )


def largest_noise(observed: Array, settings: LikelihoodTable) -> Array:
    """The largest deviation that the noise may have in each channel of these outputs or signals."""
    if (known := settings.known_noise(observed.shape[1])) is not None:
        return known
    if observed.ndim == 3:
        return white_noise_level(observed[:_SIGNALS_FOR_NOISE])
    return np.full(observed.shape[1], _noise_bounds(observed, settings)[1])


def _noise_bounds(observed: Array, settings: LikelihoodTable) -> tuple[float, float]:
    if isinstance(settings.noise, UnknownNoise):
        return settings.noise.unknown
    smallest = observed.std(axis=0)[scatters(observed)].min()
    return smallest * _NOISE_BOUNDS[0], smallest * _NOISE_BOUNDS[1]


def _signals(
    context: Context, study: Study, settings: LikelihoodTable, windows: int
) -> tuple[Array, ErrorModel]:
    store, model, synthetic = context.store, study.model, study.synthetic
    source = study.experiments[0].values
    count = len(source)
    if synthetic is not None:  # These signals stay on the workers.
        simulate_group(context, _GROUP, model, synthetic.rows, hidden=True)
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
    if synthetic is not None:
        synthetic.require_results(context, rms)
    if (deviations := settings.known_noise(rms.shape[1])) is None:
        deviations = white_noise_level(signals.read(slice(_SIGNALS_FOR_NOISE)))
        context.note(
            "The noise, read off the top of the signals' spectra, has the deviation "
            f"{', '.join(f'{deviation:.3g}' for deviation in deviations)}."
        )
    return without_noise(rms, deviations, model.outputs.shape[1] // windows)


def white_noise_level(signals: Array) -> Array:
    """Each channel's deviation, from the upper half of the band, where a structure is silent."""
    from scipy.signal import periodogram

    _, power = periodogram(signals, window="hann")
    # The ordinates of white noise are exponential, with the mean 2σ².
    return np.sqrt(np.median(power[..., power.shape[-1] // 2 :], axis=(0, 2)) / (2 * math.log(2)))


def without_noise(rms: Array, deviations: Array, length: int) -> tuple[Array, ErrorModel]:
    """Window RMS less what white noise adds to it, and the scatter that the noise leaves."""
    variance = np.square(deviations)[:, None]
    squares = np.maximum(np.square(rms) - variance, 0)
    typical = squares.mean(axis=0)
    scatter = np.sqrt((4 * typical + 2 * variance) * variance / length)
    spread = scatter / (2 * np.sqrt(np.maximum(typical, scatter) + np.finfo(float).tiny))
    return np.sqrt(squares), ErrorModel.common(spread.ravel())
