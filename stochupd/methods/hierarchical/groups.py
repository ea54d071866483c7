"""The hierarchical method's groups of the store."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stochupd.core.arrays import Array, Arrays, Indices
from stochupd.io.store.datasets import channel_coordinates, output_attributes
from stochupd.likelihoods.experiment import Experiment
from stochupd.methods.hierarchical.hyper import Gaussian, deviations_and_correlations
from stochupd.methods.hierarchical.unknowns import Unknowns
from stochupd.models.simulator import Outputs

_SQUARE = ("parameter", "other_parameter")
# Beyond this shape the Student-t distribution is Gaussian for every purpose.
_LARGEST_ALPHA = 500.0


def _along(outputs: Outputs, segment: Experiment, signals: Array) -> Array:
    """The segment's ``signals`` for each channel of ``outputs``: NaN for those that it lacks."""
    found = np.full((len(outputs.channels), segment.points), np.nan)
    found[[outputs.channels.index(name) for name in segment.outputs.channels]] = signals
    return found


def observed_dataset(segments: list[Experiment], outputs: Outputs) -> xr.Dataset:
    """The segments end to end along ``point``. The group ``segments`` says where each begins."""
    response = np.concatenate([_along(outputs, one, one.values[0]).T for one in segments])
    variables: dict[str, Any] = {
        "response": (("point", "channel"), response, output_attributes(outputs))
    }
    records = [one.excitation.values.reshape(one.points, -1) for one in segments if one.excitation]
    if len(records) == len(segments):
        variables["excitation"] = (("point", "input"), np.concatenate(records))
    for name in segments[0].loading.inputs:
        histories = [one.loading.inputs.get(name, ()) for one in segments]
        if list(map(len, histories)) == [one.points for one in segments]:
            variables[f"input_{name}"] = ("point", np.concatenate(histories))
    return xr.Dataset(variables, coords=channel_coordinates(outputs))


def segments_dataset(
    segments: list[Experiment],
    fits: Arrays,
    unknowns: Unknowns,
    units: Mapping[str, str],
    outputs: Outputs,
) -> xr.Dataset:
    """Each segment's own result, used or not."""
    names, seconds = unknowns.prior.names, {"units": "s"}
    size = len(names)
    points = np.array([segment.points for segment in segments])
    by_parameter, by_channel = ("segment", "parameter"), ("segment", "channel")
    variables = {
        "used": ("segment", fits["fault"] == ""),
        "fault": ("segment", fits["fault"].astype(object)),
        "first_point": ("segment", np.cumsum(points) - points),
        "points": ("segment", points),
        "dt": ("segment", [segment.outputs.dt or np.nan for segment in segments], seconds),
        "start": ("segment", [segment.start for segment in segments], seconds),
        "estimate": (by_parameter, fits["centre"]),
        "at_bound": ("segment", (fits["point"][:, None] == unknowns.box).any(axis=(1, 2))),
        "sd": (by_parameter, deviations_and_correlations(fits["covariance"])[0]),
        "covariance": (("segment", *_SQUARE), fits["covariance"]),
        "hessian": (("segment", "unknown", "other_unknown"), fits["hessian"]),
        "error_sd": (by_channel, fits["error_sd"], output_attributes(outputs)),
        "error_share": (by_channel, fits["error_share"]),
    }
    coordinates = {
        "segment": [segment.name for segment in segments],
        "unknown": list(unknowns.names),
        "other_unknown": list(unknowns.names),
        **{dimension: list(names) for dimension in _SQUARE},
        "parameter_units": ("parameter", [units[name] for name in names]),
        **channel_coordinates(outputs),
    }
    if unknowns.states:
        variables["initial_state"] = (("segment", "state"), fits["point"][:, size:])
        coordinates["state"] = list(unknowns.states)
    return xr.Dataset(variables, coords=coordinates)


def with_shrunken(segments: xr.Dataset, shrunken: Gaussian) -> xr.Dataset:
    """``segments`` with the estimates of the used ones given the hyperparameters."""
    values = np.full((2, *segments["estimate"].shape), np.nan)
    deviations = deviations_and_correlations(shrunken.covariance)[0]
    values[:, segments["used"].to_numpy()] = shrunken.mean, deviations
    dimensions = segments["estimate"].dims
    return segments.assign(shrunken=(dimensions, values[0]), shrunken_sd=(dimensions, values[1]))


def inverse_gamma_of(variances: Array) -> tuple[Array, Array]:
    """α and β ``(channel,)`` with the mean and scatter of ``variances`` ``(segment, channel)``."""
    measured = np.ma.masked_invalid(variances)
    mean = measured.mean(axis=0)
    scatter = (measured / mean).var(axis=0, ddof=1).filled(1.0)
    alpha = 2 + 1 / np.maximum(scatter, 1 / _LARGEST_ALPHA)
    return alpha, mean.filled(0.0) * (alpha - 1)


def hyper_dataset(
    best: Gaussian, start: Gaussian, variances: Array, segments: xr.Dataset
) -> xr.Dataset:
    alpha, beta = inverse_gamma_of(variances)
    deviations, correlations = deviations_and_correlations(best.covariance)
    return xr.Dataset(
        {
            "mean": ("parameter", best.mean),
            "sd": ("parameter", deviations),
            "covariance": (_SQUARE, best.covariance),
            "correlation": (_SQUARE, correlations),
            "start_mean": ("parameter", start.mean),
            "start_covariance": (_SQUARE, start.covariance),
            "error_alpha": ("channel", alpha),
            "error_beta": ("channel", beta),
        },
        coords={name: segments[name] for name in (*_SQUARE, "channel")},
    )


def examples(fits: Arrays, count: int) -> Indices:
    """Up to ``count`` fitted segments, from the best fit to the worst."""
    fitted = np.flatnonzero(np.isfinite(fits["value"]))
    ranked = fitted[np.argsort(np.nanmean(fits["error_share"][fitted], axis=1))]
    return ranked[np.linspace(0, len(ranked) - 1, min(count, len(ranked))).round().astype(int)]


def fits_dataset(segments: list[Experiment], fitted: list[Array], outputs: Outputs) -> xr.Dataset:
    """Some segments' measured and fitted responses (Fig. 6). Shorter ones end in NaN."""
    longest = max(segment.points for segment in segments)
    signals = np.full((2, len(segments), len(outputs.channels), longest), np.nan)
    time = np.full((len(segments), longest), np.nan)
    for index, (segment, response) in enumerate(zip(segments, fitted, strict=True)):
        for kind, values in enumerate((segment.values[0], response)):
            signals[kind, index, :, : segment.points] = _along(outputs, segment, values)
        time[index, : segment.points] = segment.outputs.time
    dimensions, attributes = ("segment", "channel", "point"), output_attributes(outputs)
    return xr.Dataset(
        {
            "observed": (dimensions, signals[0], attributes),
            "fitted": (dimensions, signals[1], attributes),
            "time": (("segment", "point"), time, {"units": "s"}),
        },
        coords={"segment": [segment.name for segment in segments], **channel_coordinates(outputs)},
    )
