"""A model as an experiment sees it: at the measured points, or run once for each row of inputs."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from scipy import sparse

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.core.wording import listing
from stochupd.models.simulator import Columns, Outputs, OwnErrors, Simulator, window_rms

#: Times within this share of a step are the same.
SAME_TIME = 1e-6
_CUBIC = 4


def interpolation(known: Array, wanted: Array) -> sparse.csr_array:
    """The matrix that takes values at the rising times ``known`` to the times ``wanted``.

    It is the cubic through the four nearest values, and a plain choice where the times agree.
    """
    order = min(_CUBIC, len(known))
    first = np.clip(np.searchsorted(known, wanted) - order // 2, 0, len(known) - order)
    columns = first[:, None] + np.arange(order)
    nodes, weights = known[columns], np.ones(columns.shape)
    for one in range(order):
        for other in set(range(order)) - {one}:
            weights[:, one] *= (wanted - nodes[:, other]) / (nodes[:, one] - nodes[:, other])
    hits = np.abs(nodes - wanted[:, None]) <= SAME_TIME * np.ptp(nodes, axis=1, keepdims=True)
    weights = np.where(hits.any(axis=1, keepdims=True), hits, weights)
    rows = np.repeat(np.arange(len(wanted)), order)
    return sparse.csr_array((weights.ravel(), (rows, columns.ravel())), (len(wanted), len(known)))


class ModelView(Simulator):
    """Other outputs of ``model``. The runs are counted as that model's own."""

    def __init__(self, model: Simulator, outputs: Outputs) -> None:
        self.model, self.outputs = model, outputs
        self.parameters, self.constants = model.parameters, dict(model.constants)
        self.accepted, self.parameter_units = model.accepted, dict(model.parameter_units)
        self.block, self.excitation, self.inputs = model.block, model.excitation, dict(model.inputs)
        self.notes, self.warnings = model.notes, model.warnings
        self.runs_a_row, self.trial_seconds = model.runs_a_row, model.trial_seconds

    @abstractmethod
    def _outputs_of(self, rows: Array) -> Array: ...

    def simulate(self, columns: Columns, reasons: dict[int, str]) -> Array:
        return self._outputs_of(np.column_stack([columns[name] for name in self.parameters]))

    def __call__(self, rows: Array, windows: int | None = None) -> Array:
        outputs = self._outputs_of(np.asarray(rows, dtype=float))
        return outputs if windows is None else window_rms(outputs, windows)


class AtMeasuredPoints(ModelView):
    """Some of a model's channels, at the points of ``outputs``."""

    def __init__(self, model: Simulator, outputs: Outputs) -> None:
        super().__init__(model, outputs)
        modelled, self._matrix = model.outputs, None
        timed = modelled.has_times and outputs.has_times
        if not set(outputs.channels) <= set(modelled.channels) or not (
            modelled.covers(outputs.time).all()
            if timed
            else outputs.are_signals == modelled.are_signals
            and (outputs.points or 0) <= (modelled.points or 0)
        ):
            raise InputError(
                f"the model's outputs are {modelled}, but the observations are of {outputs}. "
                "Make them the same, with model.modes or model.outputs."
            )
        self._channels = [modelled.channels.index(name) for name in outputs.channels]
        head = modelled.time[: outputs.points]
        if timed and not np.array_equal(head, outputs.time):
            self._matrix = interpolation(modelled.time, outputs.time)

    @property
    def unwrapped(self) -> Simulator:
        return self.model

    def with_hysteresis(self) -> Simulator | None:
        return self.model.with_hysteresis()

    def _outputs_of(self, rows: Array) -> Array:
        return self.taken_from(self.model(rows))

    @property
    def trial_run(self) -> tuple[Array, Array] | None:
        known = self.model.trial_run
        return known and (known[0], self.taken_from(known[1][None])[0])

    def errors_near(self, rows: Array) -> OwnErrors | None:
        own = self.model.errors_near(rows)
        return own and own._replace(errors=self.taken_from(own.errors))

    def taken_from(self, outputs: Array) -> Array:
        """These outputs from the model's own."""
        outputs = outputs[:, self._channels]
        if self._matrix is None:
            return outputs[..., : self.outputs.points] if self.outputs.are_signals else outputs
        sampled = self._matrix @ outputs.reshape(-1, outputs.shape[2]).T
        return sampled.T.reshape(len(outputs), *self.outputs.shape)


class RowByRow(ModelView):
    """A model of single numbers under ``inputs`` ``(point,)``: a point for each of their rows."""

    def __init__(self, model: Simulator, inputs: Mapping[str, Array]) -> None:
        if model.outputs.are_signals:
            raise InputError(
                f"the model takes one value of {listing(list(inputs))} for a whole history, but "
                "the column varies within a test. Give each test its own file or experiment."
            )
        table = np.column_stack(list(inputs.values()))
        super().__init__(model, Outputs(model.outputs.channels, model.outputs.units, len(table)))
        self.inputs = inputs
        self._distinct, self._which = np.unique(table, axis=0, return_inverse=True)
        others = {name: value for name, value in model.constants.items() if name not in inputs}
        self._by_inputs = model.bind([*model.parameters, *inputs], others)
        self.block = max(1, model.block // len(self._distinct))
        self.runs_a_row = len(self._distinct)

    def bind(self, names: Sequence[str], constants: Mapping[str, float] | None = None) -> Self:
        return type(self)(self.model.bind(names, constants), self.inputs)

    def given(self, inputs: Mapping[str, Array]) -> Self:
        return type(self)(self.model, inputs)

    def errors_near(self, rows: Array) -> OwnErrors | None:
        found = []
        for inputs in self._distinct:
            own = self._by_inputs.errors_near(np.hstack([rows, np.tile(inputs, (len(rows), 1))]))
            if own is None:
                return None
            found.append(own)
        errors = np.stack([one.errors for one in found], axis=-1)[..., self._which.ravel()]
        return OwnErrors(errors, max(one.empty_share for one in found))

    def _outputs_of(self, rows: Array) -> Array:
        count = len(self._distinct)
        every = np.hstack([np.repeat(rows, count, axis=0), np.tile(self._distinct, (len(rows), 1))])
        outputs = self._by_inputs.in_blocks(every).reshape(len(rows), count, -1)
        outputs[np.isnan(outputs).any(axis=(1, 2))] = np.nan
        return np.ascontiguousarray(outputs[:, self._which.ravel()].mT)
