"""``table = "runs.csv"``."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pydantic import PositiveFloat

from stochupd.campaign.models.outputs import NamedOutputs
from stochupd.core.errors import InputError
from stochupd.core.table import InputPath
from stochupd.inference.surrogate.emulator import Emulator
from stochupd.inference.surrogate.runs import Runs
from stochupd.io.runs import read_runs
from stochupd.models.simulator import Outputs, Simulator


class TableModel(NamedOutputs):
    """Finished runs, between which an emulator interpolates."""

    table: InputPath
    """The runs' parameters and outputs, by name: a table, a .mat or .npz file, what stochupd
    simulate wrote, or a store's group pool."""
    dt: PositiveFloat | None = None
    """The time step in s, if the outputs are histories that come without their times."""
    drop_missing: bool = False
    """Leave out the runs that have a missing value, instead of refusing the table."""

    def simulator(self) -> Simulator:
        return Emulator(self._runs)

    def _runs(
        self, parameters: Sequence[str], constants: Sequence[str]
    ) -> tuple[Runs, Outputs, tuple[str, ...]]:
        runs, outputs, missing, _, notes = read_runs(
            self.table, parameters, constants, self.outputs, self.dt
        )
        if missing and not self.drop_missing:
            raise InputError(
                f"{self.table}: {missing}. Set model.drop_missing = true to omit them."
            )
        whole = np.isfinite(np.c_[runs.inputs, runs.values.reshape(len(runs.inputs), -1)]).all(1)
        if not whole.any():
            raise InputError(f"{self.table} has no run without a missing value.")
        if self.units:
            outputs = replace(outputs, units=self.naming().units_of(outputs.channels))
        if dropped := np.count_nonzero(~whole):
            notes += (f"{dropped} runs of the table have missing values and are left out.",)
        return runs.take(whole), outputs, notes
