"""A linear oscillator with one degree of freedom (Sedehi et al., §5.1)."""

import copy
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.models.simulator import Columns
from stochupd.models.structures.linear import LinearStructure, Substructures
from stochupd.models.structures.time_history import Sensor, TimeHistory

_ONE, _ZERO = np.ones((1, 1)), np.zeros((1, 1))
#: The spring and the mass. The dashpot follows from both, and from the damping ratio.
SPRING_AND_MASS = LinearStructure(
    Substructures(_ZERO, {"mass": _ONE}),
    Substructures(_ZERO, {"stiffness": _ONE}),
    {"mass": 1.0, "stiffness": 1.0},
)


class Oscillator(TimeHistory):
    """Parameters: ``frequency`` (Hz) or ``stiffness``, the ``damping`` ratio, and the ``mass``."""

    def __init__(
        self, structure: LinearStructure, sensors: Sequence[Sensor], loading: Array, at_base: bool
    ) -> None:
        super().__init__(structure, sensors, loading, at_base)
        at_rest = dict.fromkeys(self.initial_state, 0.0)
        own = {"frequency": None, "stiffness": None, "damping": 0.05, "mass": 1.0}
        self.accepted = {**own, **at_rest}
        units = {"frequency": "Hz", "stiffness": "N/m", "mass": "kg"}
        self.parameter_units = {**self.parameter_units, **units}

    def bind(self, names: Sequence[str], constants: Mapping[str, float] | None = None) -> Self:
        given = {*names, *(constants or {})}
        if {"frequency", "stiffness"} <= given:
            raise InputError("give the oscillator's frequency or its stiffness, not both.")
        unused = "frequency" if "stiffness" in given else "stiffness"
        chosen = copy.copy(self)
        chosen.accepted = {
            name: default for name, default in (self.accepted or {}).items() if name != unused
        }
        bound = TimeHistory.bind(chosen, names, constants)
        bound.accepted = self.accepted
        return bound

    def matrices(self, columns: Columns) -> tuple[Array, Array, Array]:
        mass = columns["mass"]
        if "stiffness" in columns:
            stiffness = columns["stiffness"]
        else:
            circular = 2 * np.pi * columns["frequency"]
            stiffness = mass * circular**2 * np.sign(circular.real)
        product = stiffness * mass
        dashpot = 2 * columns["damping"] * np.sqrt(np.where(product.real > 0, product, 0))
        mass, dashpot, stiffness = np.stack([mass, dashpot, stiffness])[:, :, None, None]
        return mass, dashpot, stiffness
