"""What the adapters of users' models share: finding the outputs by a trial run."""

import copy
import hashlib
import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError, suggest
from stochupd.models.adapters.returned import (
    ROUNDED_STEP,
    TIME,
    ComplexResult,
    Naming,
    Returned,
    RunFailed,
    conform,
    time_key,
)
from stochupd.models.adapters.trials import trial
from stochupd.models.record import Record
from stochupd.models.simulator import Columns, Outputs, Simulator, row_count
from stochupd.models.tally import Failure

_MAX_TRIALS = 20
#: A model whose first so many trials all give complex numbers has complex outputs.
_COMPLEX_TRIALS = 3


def each_row(columns: Columns) -> Iterator[dict[str, float]]:
    for values in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield dict(zip(columns, values, strict=True))


def timed_out(timeout: float) -> RunFailed:
    return RunFailed(f"no result within model.timeout = {timeout:g} s")


class _LocalMemory(dict[bytes, tuple[Returned, float]]):
    """Shared by the copies of a simulator, and not sent to workers."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


class BlackBoxSimulator(Simulator):
    """A user's model, whose outputs and their shape are found by a trial run."""

    #: The parameters of the trial run that worked.
    _trial_values: dict[str, float] | None = None
    #: What it returned, with the excitation and the inputs that it had.
    _trial_result: tuple[Returned, Record | None, Mapping[str, Array]]
    #: Whether each result comes with its own times.
    _returns_times = False

    def __init__(self, naming: Naming, timeout: float | None, excitation: Record | None) -> None:
        self.naming = naming
        self.timeout = timeout
        self.excitation = excitation
        #: The trials under other loadings, which every new likelihood asks for again.
        self._retried = _LocalMemory()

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
        rows, failures = np.asarray(trials, dtype=float)[:_MAX_TRIALS].tolist(), []
        for row in rows:
            try:
                return self._tried(row)
            except RunFailed as failure:
                failures.append(failure)
            enough = len(failures) == min(_COMPLEX_TRIALS, len(rows))
            if enough and all(isinstance(failure, ComplexResult) for failure in failures):
                always = copy.copy(self)
                always.naming = replace(self.naming, complex=True)
                return always.probed(trials)
        tried = "its trial run" if len(failures) == 1 else f"all {len(failures)} trial runs"
        first = Failure(dict(zip(self.parameters, rows[0], strict=True)), str(failures[0]))
        raise InputError(f"the model failed in {tried}. At {first}")

    @property
    def trial_run(self) -> tuple[Array, Array] | None:
        if (values := self._trial_values) is None or not values.keys() >= set(self.parameters):
            return None
        returned, excitation, inputs = self._trial_result
        same = excitation is self.excitation and inputs is self.inputs
        if not (same and self.constants.items() <= values.items()):
            return None
        return np.array([values[name] for name in self.parameters]), conform(returned, self.outputs)

    def longest(self, trials: Array) -> Self:
        unprobed, found = copy.copy(self), [self]
        unprobed._trial_values = None
        for row in np.asarray(trials, dtype=float)[:_MAX_TRIALS].tolist():
            with suppress(RunFailed):
                found.append(unprobed._tried(row))
        longest = max(found, key=lambda model: model.outputs.time[-1])
        longest.stops_early = longest is not self
        return longest

    def at_times(self, outputs: Outputs) -> Self:
        if not (
            self._returns_times and outputs.has_times and self.outputs.covers(outputs.time).all()
        ):
            return self
        moved = copy.copy(self)
        moved.outputs = self.outputs.at(outputs.time)
        return moved

    def _tried(self, row: list[float]) -> Self:
        """A copy that knows its outputs, from a run at ``row``."""
        tried = copy.copy(self)
        tried._learn_outputs({**self.constants, **dict(zip(self.parameters, row, strict=True))})
        return tried

    def _learn_outputs(self, values: dict[str, float], key: bytes | None = None) -> None:
        self._trial_values = None
        found = self._retried.get(key or b"") or trial(values, partial(self.run_once, values))
        if key is not None:
            self._retried[key] = found
        returned, self.trial_seconds = found
        self._trial_result = returned, self.excitation, self.inputs
        outputs = self.outputs = self.naming.outputs(returned, self.excitation, self.inputs)
        self._returns_times = isinstance(returned, dict) and bool(
            time_key(returned, outputs.channels)
        )
        self.states_times = outputs.has_times and (self._returns_times or TIME in self.inputs)
        self._trial_values = values
        if self._returns_times and (dt := self.naming.dt) is not None:
            # A solver may shorten some of its steps, but its longest is the one that it was given.
            step = float(np.diff(outputs.time).max())
            if not math.isclose(step, dt, rel_tol=ROUNDED_STEP):
                self.contradictions = (
                    f"model.dt is {dt:g} s, but the times of the model's results step by {step:g} "
                    "s. Correct the one that is wrong, or leave dt out to use those times.",
                )

    def _relearn_outputs(self, values: dict[str, float]) -> None:
        given, record = {**values, **self.constants}, self.excitation
        histories = [*self.inputs.values(), *([] if record is None else [record.values])]
        setting = repr((given, list(self.inputs), list(map(len, histories)), record and record.dt))
        key = hashlib.sha256(b"".join([setting.encode(), *(one.tobytes() for one in histories)]))
        try:
            self._learn_outputs(given, key.digest())
        except RunFailed as error:
            failure = Failure(values, str(error))
            raise InputError(f"the model failed under the new input. At {failure}") from None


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
        excited._relearn_outputs(self._trial_values)
        return excited

    def given(self, inputs: Mapping[str, Array]) -> Self:
        """It runs again only if its outputs do not simply follow its inputs point by point."""
        before = self.inputs
        if before.keys() == inputs.keys() and all(
            np.array_equal(before[name], inputs[name]) for name in inputs
        ):
            return self
        for name in inputs:
            if self.accepted is not None and name not in (known := [*self.accepted, *before]):
                raise InputError(f"the model has no input '{name}'. {suggest(name, known)}")
        fed = copy.copy(self)
        fed.inputs = dict(inputs)
        if self.accepted is not None:
            fed.accepted = {k: v for k, v in self.accepted.items() if k not in inputs}
        if self._trial_values is None:
            return fed
        old, new = ({len(history) for history in one.values()} for one in (before, inputs))
        simple = len(new) == 1 and not (self._returns_times or self.outputs.lengths)
        if simple and old == {self.outputs.points} and before.keys() == inputs.keys():
            fed.outputs = replace(self.outputs, points=new.pop())
            fed.outputs = fed.outputs.at(inputs[TIME]) if TIME in inputs else fed.outputs
        else:
            fed._relearn_outputs(self._trial_values)
        return fed
