"""A finished table of runs as a simulator."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from stochupd.core.arrays import Array, Indices, stream
from stochupd.core.errors import InputError
from stochupd.inference.surrogate.kriging import KrigingSurrogate
from stochupd.inference.surrogate.outputs import fit_outputs
from stochupd.inference.surrogate.radial import MOST_FITTED, Form, Metric, squared_distances
from stochupd.inference.surrogate.runs import Runs
from stochupd.models.simulator import Columns, Outputs, OwnErrors, Simulator

#: Kriging costs the cube of this. The other runs of a longer table test the fit.
MAX_FITTED_RUNS = 2000
#: An error above this share of an output's standard deviation draws a warning.
_POOR_FIT = 0.1
_NOTED_OUTPUTS = 12
#: Kriging fits each output apart. More numbers than this, and histories, share one fit.
_MOST_KRIGED = 40
_NUMBERS_KEPT = 1 << 22
#: The error near some parameters is that of up to so many runs. They lie in an empty part of the
#: table if there is no run within a distance that usually holds so many.
_NEIGHBOURS = 12

#: The runs whose inputs are these parameters and then these constants, their outputs, and notes.
Read = Callable[[Sequence[str], Sequence[str]], tuple[Runs, Outputs, tuple[str, ...]]]


class Emulator(Simulator):
    """A fit to the runs that ``read`` gives."""

    block = 256
    _inputs: list[str]
    _surrogate: Callable[[Array], Array]
    #: The root mean square of each channel's cross-validation errors.
    errors: Array

    def __init__(self, read: Read) -> None:
        self._read = read

    def bind(self, names: Sequence[str], constants: Mapping[str, float] | None = None) -> Self:
        bound = super().bind(names, constants)
        runs, bound.outputs, bound.notes = self._read(bound.parameters, list(bound.constants))
        # Sorted, so that the fit does not depend on which parameters are held constant.
        given = [*bound.parameters, *bound.constants]
        bound._inputs = sorted(given)
        inputs = runs.inputs[:, list(map(given.index, bound._inputs))]
        bound._fit(Runs(inputs, runs.values.reshape(len(inputs), -1)))
        bound._report(runs)
        return bound

    def _fit(self, runs: Runs) -> None:
        self._ranges = np.c_[runs.inputs.min(axis=0), runs.inputs.max(axis=0)]
        self._varies = np.ptp(runs.inputs, axis=0) > 0
        kriged = not self.outputs.are_signals and len(self.outputs.channels) <= _MOST_KRIGED
        runs, scatter = Runs(runs.inputs[:, self._varies], runs.values).without_repeats()
        count = self._count = len(runs.inputs)
        if count < (needed := 2 * np.count_nonzero(self._varies) + 3):
            raise InputError(
                f"model.table: {count} distinct runs are too few. It takes at least {needed}, and "
                "ten for each parameter is usual."
            )
        rng = stream(0, "emulator")
        judged, errors = (self._krige if kriged else self._fit_together)(
            runs, rng.permutation(count)
        )
        squares = np.square(errors).mean(axis=0) + scatter
        self.errors = np.sqrt(squares.reshape(len(self.outputs.channels), -1).mean(axis=1))
        self._left_out = errors + np.sqrt(scatter) * rng.choice([-1, 1], (len(errors), 1))
        self._metric = Metric(runs.inputs, runs.inputs, 1.0, 0.0)
        self._places = self._metric(runs.inputs)
        self._judged, self._neighbours = self._places[judged], min(_NEIGHBOURS, count // 3 + 1)
        squares = np.sort(squared_distances(self._judged[: self.block], self._places), axis=1)
        self._spacing = np.sqrt(np.median(squares[:, self._neighbours]))

    def _krige(self, runs: Runs, order: Indices) -> tuple[Indices, Array]:
        """Fit, and return the runs at which the errors ``(run, output)`` are known, and those."""
        fitted, tested, _ = np.split(order, [MAX_FITTED_RUNS, 2 * MAX_FITTED_RUNS])
        self._surrogate = fit = KrigingSurrogate(runs.take(fitted))
        self._fitted = len(fitted)
        return np.r_[fitted, tested], np.vstack([fit.left_out, fit.errors_on(runs.take(tested))])

    def _fit_together(self, runs: Runs, order: Indices) -> tuple[Indices, Array]:
        """As ``_krige``."""
        # The fit itself would keep the runs nearest to the middle, and none near the bounds.
        fitted = runs.take(order[:MOST_FITTED])
        self._fitted, width = len(fitted.inputs), runs.values.shape[1]
        self.block = int(np.clip(_NUMBERS_KEPT // width, 1, self.block))
        judged = np.arange(min(self._fitted, max(_NUMBERS_KEPT // width, 100)))
        sizes = np.full(len(self.outputs.channels), self.outputs.points or 1)
        try:
            self._surrogate, _, errors = fit_outputs(
                fitted, sizes, runs.inputs, runs.inputs, judged, Form()
            )
        except np.linalg.LinAlgError:
            raise InputError("model.table: the runs do not vary each parameter apart.") from None
        return order[judged], errors

    def errors_near(self, rows: Array) -> OwnErrors:
        columns = {name: np.full(len(rows), value) for name, value in self.constants.items()}
        columns |= dict(zip(self.parameters, rows.T, strict=True))
        points = self._metric(self._varying(columns))
        nearest = np.argsort(squared_distances(points, self._judged).min(axis=0), kind="stable")
        errors = self._left_out[nearest[: self._neighbours]].reshape(-1, *self.outputs.shape)
        gaps = np.sqrt(squared_distances(points, self._places).min(axis=1))
        return OwnErrors(errors, float(np.mean(gaps > self._spacing)))

    def _varying(self, columns: Columns) -> Array:
        return np.column_stack([columns[name] for name in self._inputs])[:, self._varies]

    def _report(self, runs: Runs) -> None:
        values = np.atleast_3d(runs.values)
        varies = np.ptp(values, axis=0).any(axis=1)
        shares = self.errors / np.where(varies, np.sqrt(values.var(axis=0).mean(axis=1)), np.inf)
        figures = [
            f"{name} {error:.2g} {unit}".rstrip() + f" ({float(f'{100 * share:.2g}'):g} %)"
            for name, unit, error, share in zip(
                self.outputs.channels, self.outputs.units, self.errors, shares, strict=True
            )
        ]
        worst = np.argsort(-shares, kind="stable")[:_NOTED_OUTPUTS]
        part = f"{self._fitted} of " if self._count > self._fitted else ""
        self.notes = (
            *self.notes,
            f"The model is an emulator of {part}the {self._count} distinct runs in the table. Its "
            "cross-validated RMS error, also as a share of the output's standard deviation: "
            f"{', '.join(figures[index] for index in worst)}.",
        )
        if poor := [figures[index] for index in worst if shares[index] > _POOR_FIT]:
            self.warnings = (
                "the emulator fits the table poorly: its cross-validated error is "
                f'{", ".join(poor)}. Only method "parameters" allows for this error. Add runs, '
                "and check that every input that varies in the table is in [parameters].",
            )

    def probed(self, trials: Array) -> Self:
        asked = dict(zip(self.parameters, np.transpose(trials), strict=True))
        asked |= {name: np.array([value]) for name, value in self.constants.items()}
        outside = []
        for name, (lower, upper) in zip(self._inputs, self._ranges, strict=True):
            # Sampled runs stop a little short of the bounds that they were drawn from.
            margin = (upper - lower) * np.clip(2 / self._count, 0.02, 0.05) + 1e-9 * abs(upper)
            least, most = asked[name].min(), asked[name].max()
            if least < lower - margin or most > upper + margin:
                outside.append(
                    f"{name} reaches from {least:.4g} to {most:.4g}, the table only from "
                    f"{lower:.4g} to {upper:.4g}"
                )
        probed = copy.copy(self)
        if outside:
            probed.warnings += (
                "the parameters go outside the table's range, where the emulator extrapolates and "
                f"its error is unknown: {'; '.join(outside)}. Narrow them, or add runs.",
            )
        return probed

    def simulate(self, columns: Columns, reasons: dict[int, str]) -> Array:
        return self._surrogate(self._varying(columns)).reshape(-1, *self.outputs.shape)
