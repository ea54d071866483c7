"""The ``[observations]`` table."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PositiveFloat, PositiveInt

from stochupd.core.arrays import Array
from stochupd.core.table import InputPath, Table
from stochupd.models.simulator import Outputs


@dataclass(frozen=True, eq=False)
class Observed:
    """``values`` ``(sample, channel[, time])``, in the model's order and on its time grid."""

    values: Array
    notes: list[str]


def _numbers(given: Any) -> Any:
    return np.array(given, dtype=float)


class ObservationsTable(Table):
    """What was measured."""

    file: InputPath | None = None
    """A table, an array file, a NetCDF or Zarr dataset, or a folder with a file for each test."""
    values: Annotated[np.ndarray, BeforeValidator(_numbers)] | None = None
    """The numbers themselves, instead of a file: a row for each test."""
    columns: list[PositiveInt | str] | dict[str, PositiveInt | str] | None = None
    """The file's column for each of the model's outputs, by name or by number counting from 1."""
    drop_missing: bool = False
    """Leave out the tests that have a missing value, instead of refusing the file."""
    dt: PositiveFloat | None = None
    """The time step of measured signals in s, where the file does not state it."""
    remove_mean: bool = False
    """Subtract its mean from each measured signal."""

    @property
    def given(self) -> bool:
        return self.file is not None or self.values is not None

    def read(self, outputs: Outputs) -> Observed:
        if self.file is None:
            return Observed(np.reshape(np.asarray(self.values), (-1, *outputs.shape)), [])
        if self.file.is_dir():
            import xarray as xr

            dataset = xr.open_zarr(self.file, consolidated=False, chunks=None)
            return Observed(dataset["signals" if outputs.are_signals else "outputs"].values, [])
        from stochupd.io.tables import read_table

        columns = self.columns or outputs.channels
        if isinstance(columns, dict):
            columns = [columns[channel] for channel in outputs.channels]
        values = read_table(self.file).select(columns, self.drop_missing)
        return Observed(values.T[None] if outputs.are_signals else values, [])
