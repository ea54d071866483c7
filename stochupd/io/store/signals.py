"""The array ``signals (sample, channel, time)`` that workers fill, a shard each."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

from stochupd.core.arrays import Array
from stochupd.io.store.datasets import (
    CHUNK_BYTES,
    output_attributes,
    output_coordinates,
    write_dataset,
)
from stochupd.models.simulator import Outputs

# Chunks inside a shard are short in time, so that a stretch of all samples is cheap to read.
_CHUNK_POINTS = 1024
_SHARDS_TO_SHARE = 32


@dataclass(frozen=True)
class SignalArray:
    """A handle that can be sent to workers. No two writers may touch the same shard."""

    group: Path
    samples: int
    #: Samples in a shard.
    rows: int

    @classmethod
    def plan(cls, group: Path, samples: int, outputs: Outputs, block: int) -> "SignalArray":
        """Shards of whole ``block``s where they fit, and enough of them to share among workers."""
        fitting = max(1, CHUNK_BYTES // (8 * math.prod(outputs.shape)))
        blocks = max(1, min(fitting // block, math.ceil(samples / (_SHARDS_TO_SHARE * block))))
        return cls(group, samples, min(blocks * block, fitting, samples))

    @property
    def shards(self) -> list[slice]:
        return [
            slice(start, min(start + self.rows, self.samples))
            for start in range(0, self.samples, self.rows)
        ]

    def allocate(self, outputs: Outputs, beside: xr.Dataset) -> None:
        """Create the group with the variables of ``beside`` and an empty array of signals."""
        coordinates = {"sample": np.arange(self.samples), **output_coordinates(outputs)}
        write_dataset(beside.assign_coords(coordinates), self.group)
        channels, points = outputs.shape
        length = min(points, _CHUNK_POINTS)
        zarr.create_array(
            self.group / "signals",
            shape=(self.samples, channels, points),
            dtype="float64",
            shards=(self.rows, channels, math.ceil(points / length) * length),
            chunks=(self.rows, 1, length),
            compressors=None,  # Responses in double precision hardly compress.
            fill_value=np.nan,
            dimension_names=("sample", "channel", "time"),
            attributes={**output_attributes(outputs)},
        )

    def write(self, shard: slice, signals: Array) -> None:
        zarr.open_array(self.group / "signals", mode="r+")[shard] = signals

    def read(self, samples: slice = slice(None), time: slice = slice(None)) -> Array:
        return np.asarray(zarr.open_array(self.group / "signals", mode="r")[samples, :, time])
