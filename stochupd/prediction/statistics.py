"""Pushing weighted rows of parameters through a model, and reducing its outputs.

Workers write the signals into an array on disk, and then each reduces a stretch of time of all
samples. So the quantiles are exact, and no process ever holds the ensemble.
"""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stochupd.core.arrays import Array, Arrays
from stochupd.core.errors import InputError, RunError
from stochupd.io.store.datasets import output_attributes, output_coordinates, write_dataset
from stochupd.io.store.signals import SignalArray
from stochupd.likelihoods.errors import ErrorModel
from stochupd.models.simulator import Outputs, Simulator
from stochupd.prediction.mixture import quantiles_with_error
from stochupd.runtime.context import Context
from stochupd.runtime.ensemble import inputs_dataset, simulate_draft
from stochupd.runtime.estimates import weighted_quantiles

#: The median, and the bands that hold 90, 95 and 99 %.
LEVELS = (0.005, 0.025, 0.05, 0.5, 0.95, 0.975, 0.995)
_PROBABILITIES = np.linspace(0, 1, 201)
_STRETCH_POINTS, _STRETCH_BYTES = 1024, 64 << 20
_COVARIANCE_BYTES = 256 << 20
_DIMENSIONS = {
    "mean": ("channel",),
    "sd": ("channel",),
    "quantiles": ("level", "channel"),
    "parameter_sd": ("channel",),
    "parameter_quantiles": ("level", "channel"),
    "covariance": ("channel", "other_channel"),
}


def reduce_samples(
    values: Array,
    weights: Array,
    levels: Array,
    error: ErrorModel | None = None,
    *,
    with_covariance: bool = True,
) -> Arrays:
    """Statistics of ``values`` ``(sample, channel, time)`` (Sedehi, Eqs. 35-37).

    ``mean`` and ``sd`` are ``(channel, time)``, ``quantiles`` ``(level, channel, time)`` and
    ``covariance`` ``(channel, channel, time)``. The ``weights`` sum to one. With an ``error``,
    ``parameter_sd`` and ``parameter_quantiles`` are those without it.
    """
    _, channels, points = values.shape
    added = np.zeros(channels) if error is None else error.variance
    mean = np.tensordot(weights, values, 1)
    variance, quantiles = np.empty_like(mean), np.empty((2, len(levels), channels, points))
    for channel in range(channels):
        by_time = np.ascontiguousarray(values[:, channel].T)
        variance[channel] = np.square(by_time - mean[channel, :, None]) @ weights
        quantiles[:, :, channel] = _quantiles(by_time, weights, levels)
        if error is not None and added[channel] > 0:
            quantiles[0, :, channel] = quantiles_with_error(
                error, channel, by_time, weights, levels
            )
    found = {"mean": mean, "sd": np.sqrt(variance + added[:, None]), "quantiles": quantiles[0]}
    if error is not None:
        found |= {"parameter_sd": np.sqrt(variance), "parameter_quantiles": quantiles[1]}
    if with_covariance:
        centred = values.transpose(2, 1, 0).copy()
        centred -= mean.T[:, :, None]
        centred *= np.sqrt(weights)
        found["covariance"] = (centred @ centred.transpose(0, 2, 1) + np.diag(added)).T
    return found


def _quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """``(level, row)`` of ``values`` ``(row, sample)``."""
    if np.ptp(weights) == 0:  # Hazen's rule is that of `weighted_quantiles`, and much faster.
        return np.quantile(np.sort(values), levels, axis=1, method="hazen")
    return np.column_stack([weighted_quantiles(row, weights, levels) for row in values])


def _finished(values: Array, weights: Array) -> tuple[Array, Array]:
    """The samples whose runs worked, and their weights scaled to sum to one."""
    worked = np.isfinite(values.reshape(len(values), -1)[:, 0])
    return (values if worked.all() else values[worked]), weights[worked] / weights[worked].sum()


@dataclass(frozen=True, eq=False)
class _StretchReducer:
    signals: SignalArray
    weights: Array
    levels: Array
    error: ErrorModel | None
    with_covariance: bool

    def __call__(self, stretch: slice) -> Arrays:
        values = self.signals.read(time=stretch)
        peak = np.maximum(values.max(axis=2), -values.min(axis=2))
        values, weights = _finished(values, self.weights)
        return {"peak": peak} | reduce_samples(
            values, weights, self.levels, self.error, with_covariance=self.with_covariance
        )


def predict_draft(
    context: Context,
    model: Simulator,
    rows: Array,
    weights: Array,
    levels: Array,
    error: ErrorModel | None,
    *,
    keep: bool,
) -> tuple[xr.Dataset, Path | None]:
    """The statistics of the outputs of ``rows``, and with ``keep`` the array of their signals."""
    outputs = model.outputs
    context.report("simulating")
    if outputs.are_signals:
        _require_room(context.store.path, 8 * len(rows) * math.prod(outputs.shape))
        draft = simulate_draft(context, "ensemble", model, rows, xr.Dataset())
        signals = SignalArray.plan(draft, len(rows), outputs, model.block)
        variables = _signal_statistics(context, signals, outputs, weights, levels, error)
        kept = draft / "signals" if keep else None
    else:
        values = context.step(
            "simulate", lambda: {"values": context.map_rows(model, rows, model.block, "predict")}
        )["values"]
        _require_results(context, np.isfinite(values[:, 0]).sum())
        variables = _scalar_statistics(
            values, weights, levels, error, _fits_covariance(context, outputs)
        )
        variables["outputs"] = (("sample", "channel"), values)
        kept = None
    dataset = xr.Dataset(
        {name: (*variable, output_attributes(outputs)) for name, variable in variables.items()},
        coords={
            "sample": np.arange(len(rows)),
            "level": levels,
            "probability": _PROBABILITIES,
            "other_channel": list(outputs.channels),
            **output_coordinates(outputs),
        },
    )
    if "covariance" in dataset:
        dataset["covariance"].attrs["units"] = "the product of the two channels' units"
    dataset["weight"] = ("sample", weights)
    return dataset.merge(inputs_dataset(model, rows)), kept


def write_prediction(dataset: xr.Dataset, signals: Path | None, group: Path) -> None:
    """Write a prediction as a Zarr group, and move the array of its ``signals`` into it."""
    write_dataset(dataset, group)
    if signals is not None:
        signals.rename(group / "signals")


def _fits_covariance(context: Context, outputs: Outputs) -> bool:
    fits = 8 * len(outputs.channels) * math.prod(outputs.shape) <= _COVARIANCE_BYTES
    if not fits:
        context.note("The covariance between so many channels is too large, and was left out.")
    return fits


def _scalar_statistics(
    values: Array, weights: Array, levels: Array, error: ErrorModel | None, with_covariance: bool
) -> dict[str, Any]:
    values, weights = _finished(values, weights)
    found = reduce_samples(
        values[..., None], weights, levels, error, with_covariance=with_covariance
    )
    variables = {name: (_DIMENSIONS[name], one[..., 0]) for name, one in found.items()}
    distribution = _quantiles(values.T, weights, _PROBABILITIES)
    return variables | {"distribution": (("probability", "channel"), distribution)}


def _signal_statistics(
    context: Context,
    signals: SignalArray,
    outputs: Outputs,
    weights: Array,
    levels: Array,
    error: ErrorModel | None,
) -> dict[str, Any]:
    _require_results(context, np.isfinite(signals.read(time=slice(1))[:, 0, 0]).sum())
    channels, points = outputs.shape
    fitting = max(1, _STRETCH_BYTES // (8 * signals.samples * channels))
    # A power of two, so that no stretch straddles two of the array's chunks.
    length = min(_STRETCH_POINTS, 1 << (fitting.bit_length() - 1))
    stretches = [slice(start, start + length) for start in range(0, points, length)]
    reducer = _StretchReducer(signals, weights, levels, error, _fits_covariance(context, outputs))

    def reduce() -> Arrays:
        parts = context.map(reducer, stretches, "reduce prediction")
        peak = np.max([part.pop("peak") for part in parts], axis=0)
        joined = {key: np.concatenate([part[key] for part in parts], axis=-1) for key in parts[0]}
        return joined | {"peak": peak}

    context.report("reducing")
    found = context.step("reduce", reduce)
    peak = found.pop("peak")
    of_peaks = _scalar_statistics(peak, weights, levels, None, with_covariance=False)
    return {
        **{name: ((*_DIMENSIONS[name], "time"), values) for name, values in found.items()},
        "peak": (("sample", "channel"), peak),
        **{f"peak_{name}": one for name, one in of_peaks.items()},
    }


def _require_room(folder: Path, needed: int) -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"the ensemble needs {needed / 1e9:.3g} GB of disk while it is reduced, and "
            f"{free / 1e9:.3g} GB are free. Ask for fewer samples or channels, or a shorter input."
        )


def _require_results(context: Context, results: int) -> None:
    if not results:
        failures = context.runs_so_far.failures
        first = f" The first failure: {failures[0]}" if failures else ""
        raise RunError(f"the model gave no result for any of the samples.{first}")
