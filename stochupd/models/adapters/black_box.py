"""What the adapters of users' models share: finding the outputs by a trial run."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.models.adapters.returned import Naming, Returned, RunFailed, conform
from stochupd.models.record import Record
from stochupd.models.simulator import Columns, Outputs, Simulator, row_count
from stochupd.models.tally import Failure

_MAX_TRIALS = 20


def each_row(columns: Columns) -> Iterator[dict[str, float]]:
    for values in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield dict(zip(columns, values, strict=True))


def timed_out(timeout: float) -> RunFailed:
    return RunFailed(f"no result within model.timeout = {timeout:g} s")


class BlackBoxSimulator(Simulator):
    """A user's model, whose outputs and their shape are found by a trial run."""

    #: The parameters of the trial run that worked.
    _trial_values: dict[str, float] | None = None

    def __init__(self, naming: Naming, timeout: float | None, excitation: Record | None) -> None:
        self.naming = naming
        self.timeout = timeout
        self.excitation = excitation

    @abstractmethod
    def run_once(self, values: dict[str, float]) -> Returned:
        """The result of one run. Raises ``RunFailed`` if there is none."""

    def simulate(self, columns: Columns, reasons: dict[int, str]) -> Array:
        results = np.full((row_count(columns), *self.outputs.shape), np.nan)
        for row, values in enumerate(each_row(columns)):
            try:
                results[row] = conform(self.run_once(values), self.outputs)
            except RunFailed as failure:
                reasons[row] = str(failure)
        return results

    def probed(self, trials: Array) -> Self:
        if self._trial_values is not None:
            return self
        failures = []
        for row in np.asarray(trials, dtype=float)[:_MAX_TRIALS].tolist():
            varied = dict(zip(self.parameters, row, strict=True))
            probed, values = copy.copy(self), {**self.constants, **varied}
            try:
                probed.outputs = probed._outputs_at(values)
            except RunFailed as failure:
                failures.append(Failure(varied, str(failure)))
                continue
            probed._trial_values = values
            return probed
        tried = "its trial run" if len(failures) == 1 else f"all {len(failures)} trial runs"
        raise InputError(f"the model failed in {tried}. At {failures[0]}")

    def _outputs_at(self, values: dict[str, float]) -> Outputs:
        return self.naming.outputs(self.run_once(values), self.excitation)


class LocalSimulator(BlackBoxSimulator):
    """A black box that runs on our own workers, and so can be handed an excitation."""

    excitation_kind = "any"

    @abstractmethod
    def _require_excitable(self) -> None:
        """Raise ``InputError`` unless the model has a place for an excitation."""

    def excited_by(self, record: Record) -> Self:
        """This model under ``record``. It runs again only if its outputs' shape is in doubt."""
        self._require_excitable()
        excited, before = copy.copy(self), self.excitation
        excited.excitation = record
        if self._trial_values is None:
            return excited
        if before is not None and before.dt == record.dt:
            if len(before.values) == len(record.values):
                return excited
            extra = (self.outputs.points or 0) - len(before.values)
            if self.outputs.dt == record.dt and abs(extra) <= 1:
                excited.outputs = replace(self.outputs, points=len(record.values) + extra)
                return excited
        excited._trial_values = None
        try:
            excited.outputs = excited._outputs_at(self._trial_values)
        except RunFailed as error:
            failure = Failure(self._trial_values, str(error))
            raise InputError(f"the model failed under the new input. At {failure}") from None
        excited._trial_values = self._trial_values
        return excited
