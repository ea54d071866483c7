"""How datasets of samples and of model outputs are laid out, and written as Zarr."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from stochupd.core.arrays import Array
from stochupd.models.simulator import Outputs

#: Cluster file systems count files, so chunks and shards are large.
CHUNK_BYTES = 48 << 20
_GROWING_CHUNK = 256


def write_dataset(dataset: xr.Dataset, path: Path, *, growing: str | None = None) -> None:
    """Write a Zarr 3 group, in few chunks and in the data types of the Zarr specification."""
    dataset = dataset.drop_encoding()
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind == "U":
            dataset[name] = variable.astype(object)
        chunks = [
            _GROWING_CHUNK if dimension == growing else max(size, 1)
            for dimension, size in variable.sizes.items()
        ]
        if chunks:
            chunks[0] = min(chunks[0], max(1, CHUNK_BYTES // (8 * math.prod(chunks[1:]))))
            encoding[name] = {"chunks": tuple(chunks)}
    dataset.to_zarr(path, mode="w", zarr_format=3, consolidated=False, encoding=encoding)


def consolidate(group: Path) -> None:
    """List a Zarr group's arrays in its metadata, so that xarray opens it without a warning."""
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(group)


def draws_dataset(draws: Mapping[str, Any], units: Mapping[str, str] | None = None) -> xr.Dataset:
    """A group in ArviZ's schema, from each quantity's ``(draw,)`` or ``(chain, draw)`` values."""
    dataset = xr.Dataset(
        {
            name: (("chain", "draw"), np.atleast_2d(values), {"units": (units or {}).get(name, "")})
            for name, values in draws.items()
        },
        # Zarr keeps no order among a group's arrays.
        attrs={"quantities": list(draws)},
    )
    return dataset.assign_coords({name: np.arange(size) for name, size in dataset.sizes.items()})


def channel_coordinates(outputs: Outputs) -> dict[str, Any]:
    """The coordinates ``channel`` and, along it, ``units``."""
    return {"channel": list(outputs.channels), "units": ("channel", list(outputs.units))}


def output_coordinates(outputs: Outputs) -> dict[str, Any]:
    """Those of ``channel_coordinates`` and, for signals, ``time``."""
    coordinates = channel_coordinates(outputs)
    if outputs.are_signals:
        coordinates["time"] = ("time", outputs.time, {"units": "s" * outputs.has_times})
    return coordinates


def output_attributes(outputs: Outputs) -> dict[str, str]:
    return {"units": ", ".join(dict.fromkeys(outputs.units))}


def output_variable(outputs: Outputs) -> str:
    """What a dataset calls a model's outputs."""
    return "signals" if outputs.are_signals else "outputs"


def outputs_dataset(values: Array, outputs: Outputs) -> xr.Dataset:
    """``signals (sample, channel, time)``, or ``outputs (sample, channel)`` for scalars."""
    dimensions = ("sample", "channel", "time")[: values.ndim]
    return xr.Dataset(
        {output_variable(outputs): (dimensions, values, output_attributes(outputs))},
        coords={"sample": np.arange(len(values)), **output_coordinates(outputs)},
    )
