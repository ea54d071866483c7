"""A finished table of runs as a simulator."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from stochupd.core.arrays import Array, stream
from stochupd.core.errors import InputError
from stochupd.inference.surrogate.kriging import KrigingSurrogate
from stochupd.inference.surrogate.runs import Runs
from stochupd.models.simulator import Columns, Outputs, Simulator

#: Kriging costs the cube of this. The other runs of a longer table test the fit.
MAX_FITTED_RUNS = 2000
#: An error above this share of an output's standard deviation draws a warning.
_POOR_FIT = 0.1
_NOTED_OUTPUTS = 12


class Emulator(Simulator):
    """``read(names)`` gives the runs with those columns as inputs, their outputs, and notes."""

    block = 256
    _inputs: list[str]
    #: The root mean square of each output's cross-validation errors.
    errors: Array

    def __init__(
        self, read: Callable[[Sequence[str]], tuple[Runs, Outputs, tuple[str, ...]]]
    ) -> None:
        self._read = read

    def bind(self, names: Sequence[str], constants: Mapping[str, float] | None = None) -> Self:
        bound = super().bind(names, constants)
        # Sorted, so that the fit does not depend on which parameters are held constant.
        bound._inputs = sorted((*bound.parameters, *bound.constants))
        runs, bound.outputs, bound.notes = self._read(bound._inputs)
        bound._fit(runs)
        bound._report(runs)
        return bound

    def _fit(self, runs: Runs) -> None:
        runs, scatter = runs.without_repeats()
        count = self._count = len(runs.inputs)
        self._ranges = np.c_[runs.inputs.min(axis=0), runs.inputs.max(axis=0)]
        if count < (needed := 2 * np.count_nonzero(np.diff(self._ranges)) + 3):
            raise InputError(
                f"model.table: {count} distinct runs are too few. It takes at least {needed}, and "
                "ten for each parameter is usual."
            )
        order = stream(0, "emulator").permutation(count)
        fitted, tested, _ = np.split(order, [MAX_FITTED_RUNS, 2 * MAX_FITTED_RUNS])
        self._surrogate = KrigingSurrogate(runs.take(fitted))
        squares = [
            self._surrogate.error_variances,
            self._surrogate.errors_on(runs.take(tested)) ** 2,
        ]
        self.errors = np.sqrt(np.vstack(squares).mean(axis=0) + scatter)

    def _report(self, runs: Runs) -> None:
        varies = np.ptp(runs.values, axis=0) > 0
        shares = self.errors / np.where(varies, runs.values.std(axis=0), np.inf)
        figures = [
            f"{name} {error:.2g} {unit}".rstrip() + f" ({float(f'{100 * share:.2g}'):g} %)"
            for name, unit, error, share in zip(
                self.outputs.channels, self.outputs.units, self.errors, shares, strict=True
            )
        ]
        worst = np.argsort(-shares, kind="stable")[:_NOTED_OUTPUTS]
        part = f"{MAX_FITTED_RUNS} of " if self._count > MAX_FITTED_RUNS else ""
        self.notes = (
            *self.notes,
            f"The model is an emulator of {part}the {self._count} distinct runs in the table. Its "
            "cross-validated RMS error, also as a share of the output's standard deviation: "
            f"{', '.join(figures[index] for index in worst)}.",
        )
        if poor := [figures[index] for index in worst if shares[index] > _POOR_FIT]:
            self.warnings = (
                "the emulator fits the table poorly: its cross-validated error is "
                f"{', '.join(poor)}. The result does not allow for this error. Add runs, and check "
                "that every input that varies in the table is in [parameters].",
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
        return self._surrogate(np.column_stack([columns[name] for name in self._inputs]))
