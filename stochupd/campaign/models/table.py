"""``table = "runs.csv"``."""

from collections.abc import Sequence

import numpy as np

from stochupd.campaign.models.outputs import NamedOutputs
from stochupd.core.errors import InputError
from stochupd.core.table import InputPath
from stochupd.inference.surrogate.emulator import Emulator
from stochupd.inference.surrogate.runs import Runs
from stochupd.io.observations.matching import value_columns
from stochupd.io.tables import read_table
from stochupd.models.simulator import Outputs, Simulator


class TableModel(NamedOutputs):
    """Finished runs, between which an emulator interpolates."""

    table: InputPath
    """A table with a row for each run, and a named column for each parameter and each output."""
    drop_missing: bool = False
    """Leave out the runs that have a missing value, instead of refusing the table."""

    def simulator(self) -> Simulator:
        return Emulator(self._runs)

    def _runs(self, parameters: Sequence[str]) -> tuple[Runs, Outputs, tuple[str, ...]]:
        table = read_table(self.table)
        inputs = [table.index(name) for name in parameters]
        if self.outputs is not None:
            columns = [table.index(name) for name in self.outputs]
        else:
            found = value_columns(table, timed=False)
            columns = [index for index in found if table.names[index] and index not in inputs]
        if not columns or set(columns) & set(inputs):
            raise InputError(f"{self.table} needs columns of outputs besides the parameters.")
        values = table.take(inputs + columns)
        if (missing := table.missing(inputs + columns)) and not self.drop_missing:
            raise InputError(
                f"{self.table}: {missing}. Set model.drop_missing = true to omit them."
            )
        values = values[np.isfinite(values).all(axis=1)]
        channels = tuple(self.outputs or (table.names[index] for index in columns))
        units = tuple(table.units[index] for index in columns)
        if self.units:
            units = self.naming().units_of(channels)
        if len(values) == 0:
            raise InputError(f"{self.table} has no run without a missing value.")
        dropped = len(table.values) - len(values)
        return (
            Runs(*np.hsplit(values, [len(inputs)])),
            Outputs(channels, units),
            (f"{dropped} runs of the table have missing values and are left out.",) * (dropped > 0),
        )
