"""A finished table of runs as a simulator."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from stochupd.core.arrays import Array, stream
from stochupd.core.errors import InputError
from stochupd.models.emulator_kriging import Kriging
from stochupd.models.simulator import Columns, Outputs, Simulator

#: Kriging costs the cube of this. The other runs of a longer table test the fit.
MAX_FITTED_RUNS = 2000
#: An error above this share of an output's standard deviation draws a warning.
_POOR_FIT = 0.1
_NOTED_OUTPUTS = 12


@dataclass(frozen=True, eq=False)
class Runs:
    """``inputs`` ``(run, parameter)`` and ``values`` ``(run, channel)``."""

    inputs: Array
    values: Array
    outputs: Outputs
    notes: tuple[str, ...] = ()


class _UnitCube:
    """Maps the table's range to [0, 1], by logarithms where the runs are spread that way."""

    def __init__(self, inputs: Array) -> None:
        self.lower, self.upper = inputs.min(axis=0), inputs.max(axis=0)
        self.varies = self.upper > self.lower
        is_wide = (self.lower > 0) & (self.upper > 10 * self.lower)
        self._logarithmic = is_wide & (np.median(inputs, axis=0) < 0.3 * self.upper)

    def _warped(self, inputs: Array) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(self._logarithmic, np.log(inputs), inputs)[..., self.varies]

    def __call__(self, inputs: Array) -> Array:
        lower, upper = self._warped(self.lower), self._warped(self.upper)
        return (self._warped(inputs) - lower) / (upper - lower)


class Emulator(Simulator):
    """``read(names)`` gives the table's runs, with the columns ``names`` as their inputs."""

    block = 256

    def __init__(self, read: Callable[[Sequence[str]], Runs]) -> None:
        self._read = read

    def bind(self, names: Sequence[str], constants: Mapping[str, float] | None = None) -> Self:
        bound = super().bind(names, constants)
        # Sorted, so that the fit does not depend on which parameters are held constant.
        bound._inputs = sorted((*bound.parameters, *bound.constants))
        bound._fit(self._read(bound._inputs))
        return bound

    def _fit(self, runs: Runs) -> None:
        self._inputs: list[str]
        count = self._count = len(runs.inputs)
        self.outputs, self._cube = runs.outputs, _UnitCube(runs.inputs)
        if (needed := 2 * int(self._cube.varies.sum()) + 3) > count or not self._cube.varies.any():
            raise InputError(
                f"model.table: {count} runs are too few, or all alike. It takes at least {needed} "
                "that differ, and ten for each parameter is usual."
            )
        fitted, spare = np.split(stream(0, "emulator").permutation(count), [MAX_FITTED_RUNS])
        points = self._cube(runs.inputs)
        self._fits = [Kriging.fit(points[fitted], one[fitted]) for one in runs.values.T]
        tested = spare[:MAX_FITTED_RUNS]
        errors = np.vstack(
            [
                np.transpose([fit.left_out_errors for fit in self._fits]),
                self._predict(points[tested]) - runs.values[tested],
            ]
        )
        #: The root mean square of each output's cross-validation errors.
        self.errors = np.sqrt(np.mean(errors**2, axis=0))
        spread = np.where(np.ptp(runs.values, axis=0) > 0, runs.values.std(axis=0), np.inf)
        shares = self.errors / spread
        figures = [
            f"{name} {error:.2g} {unit}".rstrip() + f" ({100 * share:.2g} %)"
            for name, unit, error, share in zip(
                self.outputs.channels, self.outputs.units, self.errors, shares, strict=True
            )
        ]
        worst = np.argsort(-shares, kind="stable")[:_NOTED_OUTPUTS]
        used = f"{len(fitted)} of the {count}" if len(spare) else f"the {count}"
        self.notes = (
            *runs.notes,
            f"The model is an emulator of {used} runs in the table. Its cross-validated RMS error, "
            "worst first, also as a share of the output's standard deviation: "
            f"{', '.join(figures[index] for index in worst)}.",
        )
        if poor := [figures[index] for index in worst if shares[index] > _POOR_FIT]:
            self.warnings = (
                f"The emulator fits the table poorly: its cross-validated error is "
                f"{', '.join(poor)}. The result does not allow for this error. Add runs, and check "
                "that every input that varies in the table is in [parameters].",
            )

    def probed(self, trials: Array) -> Self:
        asked = dict(zip(self.parameters, np.transpose(trials), strict=True))
        asked |= {name: np.array([value]) for name, value in self.constants.items()}
        outside = []
        for name, lower, upper in zip(
            self._inputs, self._cube.lower, self._cube.upper, strict=True
        ):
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
                f"The parameters go outside the table's range, where the emulator extrapolates and "
                f"its error is unknown: {'; '.join(outside)}. Narrow them, or add runs.",
            )
        return probed

    def _predict(self, points: Array) -> Array:
        return np.column_stack([fit(points) for fit in self._fits])

    def simulate(self, columns: Columns, reasons: dict[int, str]) -> Array:
        points = self._cube(np.column_stack([columns[name] for name in self._inputs]))
        unusable = ~np.isfinite(points).all(axis=1)
        points[unusable] = np.nan
        for row in np.flatnonzero(unusable):
            reasons[int(row)] = "a parameter is not positive, unlike all its values in the table"
        parts = np.split(points, range(self.block, len(points), self.block))
        return np.concatenate([self._predict(part) for part in parts])
