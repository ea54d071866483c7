"""The seismically isolated bridge pier of Kitahara 2022, §5.1."""

import copy
from collections.abc import Sequence
from types import MappingProxyType
from typing import Self

import numpy as np

from stochupd.core.arrays import Array, Indices
from stochupd.core.errors import InputError
from stochupd.models.record import Record
from stochupd.models.simulator import Columns, Outputs
from stochupd.models.structures import bridge_pier_kernel as kernel
from stochupd.models.structures.excited import ExcitedStructure, ground_acceleration

#: What x1, x2 and x3 scale, in kN/m: the bearings, the bearings after yield, the pier
#: (Kitahara 2022, Table 6).
NOMINAL_STIFFNESSES = np.array([40_000.0, 6_000.0, 110_100.0])
#: Each channel's unit, its row of the kernel's state, and the factor on that row.
CHANNELS = {
    "acceleration": ("m/s²", kernel.BEARING_FORCE, -1 / kernel.SUPERSTRUCTURE_MASS),
    "bearing_displacement": ("m", kernel.BEARING_DISPLACEMENT, 1.0),
    "bearing_force": ("kN", kernel.BEARING_FORCE, 1.0),
    "pier_displacement": ("m", kernel.PIER_DISPLACEMENT, 1.0),
    "pier_force": ("kN", kernel.PIER_FORCE, 1.0),
}
#: The error that the sweeps may leave in a step's accelerations, relative to their size.
_SWEEP_TOLERANCE = 1e-5
#: The largest (ω dt / 2)², the factor by which one sweep shrinks that error.
_MAX_CONTRACTION = 0.5


class BridgePier(ExcitedStructure):
    """Time histories under ``ground_motion``, from rest, at every ``dt`` s for ``duration`` s."""

    excitation_kind = "acceleration"
    accepted = MappingProxyType({"x1": 1.0, "x2": 1.0, "x3": 1.0})
    block = kernel.LANES
    streams_rms = True

    def __init__(
        self,
        ground_motion: Record,
        duration: float = 40.0,
        dt: float = 0.001,
        channels: Sequence[str] = ("acceleration",),
    ) -> None:
        self._dt, self._points = dt, round(duration / dt) + 1
        self._set_channels(channels)
        self._set_excitation(ground_motion)

    def with_hysteresis(self) -> Self:
        """This model with every channel: the force–displacement loops beside the acceleration."""
        complete = copy.copy(self)
        complete._set_channels(tuple(CHANNELS))
        return complete

    def simulate(self, columns: Columns, reasons: dict[int, str]) -> Array:
        signals = self._integrate(columns, reasons, self._points, window=0)
        signals *= self._factors
        return signals

    def simulate_rms(self, columns: Columns, reasons: dict[int, str], windows: int) -> Array:
        window = self._points // windows
        if window == 0:
            raise InputError(f"{self._points} points cannot fill {windows} windows. Use fewer.")
        squares = self._integrate(columns, reasons, windows, window)
        return np.abs(self._factors) * np.sqrt(squares / window)

    def _set_channels(self, channels: Sequence[str]) -> None:
        units, rows, factors = zip(*(CHANNELS[name] for name in channels), strict=True)
        self.outputs = Outputs(tuple(channels), units, self._points, self._dt)
        self._rows, self._factors = np.array(rows), np.array(factors)[:, None]

    def _set_excitation(self, record: Record) -> None:
        ground = ground_acceleration(record, "the bridge pier")
        self.excitation = record
        time = np.arange(self._points + 1) * self._dt  # The kernel ends one step beyond.
        record_time = np.arange(len(ground)) * record.dt
        # Rounding must not push the step that ends with the record beyond it.
        inside = time <= record.duration + 1e-6 * self._dt
        self._ground = np.where(inside, np.interp(time, record_time, ground), 0.0)
        notes = []
        if record.duration > 1.05 * time[-2]:
            notes.append(
                f"Only the first {time[-2]:g} s of the {record.duration:g} s ground motion are "
                "used. Set model.duration to use more."
            )
        if record.dt < 0.99 * self._dt:
            notes.append(
                f"The model's step of {self._dt:g} s skips points of the ground motion, which has "
                f"a step of {record.dt:g} s. Shorten model.dt, or resample the motion."
            )
        self.notes = tuple(notes)

    def _integrate(
        self, columns: Columns, reasons: dict[int, str], length: int, window: int
    ) -> Array:
        factors = np.array([columns["x1"], columns["x2"], columns["x3"]])
        stiffnesses = NOMINAL_STIFFNESSES[:, None] * factors
        sweeps = _sweeps(stiffnesses, self._dt, reasons)

        def run(chosen: Array, count: int) -> Array:
            states = kernel.at_rest(chosen, self._ground[0], self._dt)
            results = np.empty((chosen.shape[1], len(self._rows), length))
            kernel.integrate(states, self._ground, self._dt, count, self._rows, window, results)
            return results

        counts = set(sweeps.tolist())
        if len(counts) == 1 and 0 not in counts:
            return run(stiffnesses, counts.pop())
        results = np.full((len(sweeps), len(self._rows), length), np.nan)
        for count in counts - {0}:
            results[sweeps == count] = run(stiffnesses[:, sweeps == count], count)
        return results


def _sweeps(stiffnesses: Array, dt: float, reasons: dict[int, str]) -> Indices:
    """The number of fixed-point sweeps per step ``(n,)``, with 0 for a row that cannot be run."""
    bearing, post_yield, pier = stiffnesses
    # The trace of M⁻¹K bounds the highest ω².
    highest = bearing / kernel.SUPERSTRUCTURE_MASS + (bearing + pier) / kernel.PIER_MASS
    contraction = 0.25 * dt * dt * highest
    conditions = {
        "x1 and x3 must be positive, and x2 must not be negative": (
            (bearing > 0) & (post_yield >= 0) & (pier > 0)
        ),
        "the bearings would be stiffer after yielding than before": post_yield <= bearing,
        f"the structure is too stiff for a step of {dt:g} s; shorten model.dt": (
            contraction <= _MAX_CONTRACTION
        ),
    }
    for reason, holds in conditions.items():
        for row in np.flatnonzero(~holds):
            reasons.setdefault(int(row), reason)
    valid = np.logical_and.reduce(list(conditions.values()))
    contraction = np.where(valid, contraction, _MAX_CONTRACTION)
    # The first guess, the acceleration of the step before, is off by about ω dt.
    needed = np.log(_SWEEP_TOLERANCE / (2 * np.sqrt(contraction))) / np.log(contraction)
    return np.where(valid, np.maximum(np.ceil(needed), 1), 0).astype(int)
