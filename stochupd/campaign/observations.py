"""The ``[observations]`` table."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, PositiveFloat, PositiveInt, model_validator

from stochupd.campaign.data_file import DataFileTable
from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.core.table import InputPath, as_list
from stochupd.io.observations.reader import ObservationReader
from stochupd.models.simulator import Outputs

_FOR_SIGNALS = ("dt", "start", "remove_mean")


@dataclass(frozen=True, eq=False)
class Observed:
    """``values`` ``(sample, channel[, time])``, in the model's order and on its time grid."""

    values: Array
    notes: list[str]


def _numbers(given: Any) -> Array:
    if hasattr(given, "columns"):
        raise ValueError("a data frame's names would be lost. Give frame[[names]].to_numpy().")
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise ValueError("give numbers, with as many in each row: [[1, 2], [3, 4]].") from None
    if not values.size:
        raise ValueError("there are no numbers in it.")
    return values


def _columns(given: Any) -> Any:
    if given == "all" or isinstance(given, dict):
        return given
    columns = as_list(given)
    if 0 in columns:
        raise ValueError("columns count from 1, not from 0.")
    return columns


Numbers = Annotated[np.ndarray, BeforeValidator(_numbers)]


class ObservationsTable(DataFileTable):
    """What was measured."""

    file: InputPath | None = None
    """A table, an array file, a NetCDF or Zarr dataset, or a folder with a file for each test."""
    values: Numbers | None = None
    """The numbers themselves, instead of a file: a row for each test."""
    columns: (
        Annotated[
            list[PositiveInt | str] | dict[str, PositiveInt | str] | Literal["all"],
            BeforeValidator(_columns),
        ]
        | None
    ) = None
    """The file's column for each of the model's outputs, by name or by number counting from 1: a
    list in the model's order, or a table { output = column }. Left out, names are matched. For a
    model with one signal, "all" takes each column as a test."""
    units: str | list[str] | None = None
    """The units of the measurements, one for all or one for each output, to have them converted
    to the model's."""
    drop_missing: bool = False
    """Leave out the tests that have a missing value, instead of refusing the file."""
    dt: PositiveFloat | None = None
    """The time step of measured signals in s, where the file does not state it."""
    start: float | None = None
    """The time in the measured signals, in s, at which the model's time is zero. Default: that
    of their first value."""
    remove_mean: bool = False
    """Subtract its mean from each measured signal."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.given:
            self.one_of("file", "values")
        return self

    @property
    def given(self) -> bool:
        return self.file is not None or self.values is not None

    def read(self, outputs: Outputs) -> Observed:
        """The measurements of ``outputs``, with notes on all that was done to them."""
        self._require_fitting_keys(outputs)
        reader = ObservationReader(
            outputs,
            None if isinstance(self.columns, str) else self.columns,
            column_per_test=self.columns == "all",
            units=self.units,
            drop_missing=self.drop_missing,
            dt=self.dt,
            start=self.start,
            remove_mean=self.remove_mean,
        )
        if self.file is not None:
            return Observed(reader.from_path(self.file, self.table_options), reader.notes)
        if self.values is None:
            raise InputError("observations: give the measurements as file or as values.")
        return Observed(reader.from_values(self.values), reader.notes)

    def _require_fitting_keys(self, outputs: Outputs) -> None:
        if self.columns == "all" and not (outputs.are_signals and len(outputs.channels) == 1):
            raise InputError(
                'observations.columns: "all" takes each column as a test, which suits only a '
                "model with one signal. List a column for each output, or leave the key out."
            )
        for key in () if outputs.are_signals else _FOR_SIGNALS:
            if getattr(self, key):
                raise InputError(
                    f"observations.{key} is for signals, but the model gives single numbers. "
                    "Remove it."
                )
