"""The observations: measured or synthetic, written to the store, and reduced to features."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from stochupd.core.arrays import Array, Arrays, Mask
from stochupd.core.errors import InputError
from stochupd.io.store.datasets import outputs_dataset
from stochupd.io.store.signals import SignalArray
from stochupd.methods.distribution.problem import Features, LikelihoodSettings, Noise, Problem
from stochupd.models.simulator import Simulator, window_rms
from stochupd.runtime.context import Context
from stochupd.runtime.ensemble import inputs_dataset, simulate_group

_GROUP = "observed_data"
# An inferred noise lies between these multiples of the smallest scatter among the outputs.
_NOISE_BOUNDS = (0.004, 1.25)
_SIGNALS_FOR_NOISE = 20
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Synthetic:
    """A synthetic study's hidden side. Nothing but the making of its observations reads it."""

    #: ``(observation, parameter)``, and the errors ``(observation, channel)`` to add, if any.
    draws: Array
    errors: Array | None
    truth: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class _WindowReader:
    signals: SignalArray
    windows: int

    def __call__(self, shard: slice) -> Array:
        return window_rms(self.signals.read(shard), self.windows)


def observe(
    context: Context, model: Simulator, source: Array | Synthetic, settings: LikelihoodSettings
) -> Problem:
    """Write the group ``observed_data``, and set the problem up on its features."""
    context.report("observations")
    if isinstance(source, Synthetic):
        context.store.write_group("synthetic_truth", inputs_dataset(model, source.draws))
    if settings.windows is None:
        observed = _scalars(context, model, source)[..., None]
        _require_sound(context, observed)
        noise = _scalar_noise(observed, settings)
        if noise.bounds and scatters(observed).sum() <= len(model.parameters):
            context.note(
                "With no more outputs than parameters, the data can hardly tell noise from "
                "scatter, so the variances lean on the prior. Give likelihood.noise if you know it."
            )
    else:
        observed, noise = _signals(context, model, source, settings, settings.windows)
        _require_sound(context, observed)
    return Problem(Features(model, settings.windows), observed, noise, settings)


def _require_sound(context: Context, observed: Array) -> None:
    if np.isnan(observed).any():
        raise InputError(
            "the model failed for some of the synthetic specimens, first at "
            f"{context.tally.failures[0]}. Change [observations.synthetic]."
        )
    require_scatter(observed)


def scatters(features: Array) -> Mask:
    """Whether each feature differs between the rows by more than rounding does."""
    return np.ptp(features, axis=0) > _ROUNDING * np.abs(features[0])


def require_scatter(observed: Array) -> None:
    if not scatters(observed).any():
        raise InputError(
            "the observations are all the same, so they show no distribution. For one structure "
            'use method = "parameters".'
        )


def largest_noise(observed: Array, settings: LikelihoodSettings) -> Array:
    """The largest deviation that the noise may have in each channel of these outputs or signals."""
    if settings.noise is not None:
        return settings.noise
    if settings.windows is not None:
        return white_noise_level(observed[:_SIGNALS_FOR_NOISE])
    return np.full(observed.shape[1], _noise_bounds(observed, settings)[1])


def _scalars(context: Context, model: Simulator, source: Array | Synthetic) -> Array:
    def values() -> Arrays:
        if not isinstance(source, Synthetic):
            return {"values": source}
        clean = context.map_rows(model, source.draws, model.block, "synthetic observations")
        return {"values": clean if source.errors is None else clean + source.errors}

    observed = context.step("observations", values)["values"]
    context.store.write_group(_GROUP, outputs_dataset(observed, model.outputs))
    return observed


def _scalar_noise(observed: Array, settings: LikelihoodSettings) -> Noise:
    if settings.noise is not None:
        return Noise(settings.noise)
    return Noise(np.zeros(observed.shape[1]), _noise_bounds(observed, settings))


def _noise_bounds(observed: Array, settings: LikelihoodSettings) -> tuple[float, float]:
    smallest = observed.std(axis=0)[scatters(observed)].min()
    lower, upper = settings.noise_bounds or smallest * np.array(_NOISE_BOUNDS)
    return lower, upper


def _signals(
    context: Context,
    model: Simulator,
    source: Array | Synthetic,
    settings: LikelihoodSettings,
    windows: int,
) -> tuple[Array, Noise]:
    store = context.store
    count = len(source.draws if isinstance(source, Synthetic) else source)
    if isinstance(source, Synthetic):
        simulate_group(context, _GROUP, model, source.draws)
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
    deviations = settings.noise
    if deviations is None:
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


def without_noise(rms: Array, deviations: Array, length: int) -> tuple[Array, Noise]:
    """Window RMS less what white noise adds to it, and the scatter that the noise leaves."""
    variance = np.square(deviations)[:, None]
    squares = np.maximum(np.square(rms) - variance, 0)
    typical = squares.mean(axis=0)
    scatter = np.sqrt((4 * typical + 2 * variance) * variance / length)
    spread = scatter / (2 * np.sqrt(np.maximum(typical, scatter) + np.finfo(float).tiny))
    return np.sqrt(squares), Noise(spread.ravel())
