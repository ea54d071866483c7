"""The keys that choose between a linear structure's modes and its time histories."""

from typing import Annotated, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from stochupd.campaign.models.base import ModelTable
from stochupd.campaign.models.response import ResponseTable
from stochupd.campaign.motion import MotionTable
from stochupd.core.errors import InputError
from stochupd.models.buildings import with_modal_damping
from stochupd.models.modal import ModalSimulator, rank
from stochupd.models.simulator import Simulator
from stochupd.models.structure import LinearStructure

_Ratio = Annotated[float, Field(ge=0, lt=1)]
_DEFAULT_RATIO = 0.02


class LinearModel(ModelTable):
    modes: PositiveInt | None = None
    """Keep the lowest so many modes, as f1, f2, ... in Hz. Default: all."""
    sensors: list[PositiveInt] | None = Field(None, min_length=2)
    """Floors or degrees of freedom, counted from 1, at which to give the mode shapes too, as
    phi{mode}_{sensor}. A shape has unit length over the sensors and is positive at the last."""
    response: ResponseTable | None = None
    """Give time histories instead of modes."""
    ground_motion: MotionTable | None = None
    """The base acceleration, for time histories."""
    force: MotionTable | None = None
    """The force, for time histories with response.forces."""
    damping_ratios: _Ratio | list[_Ratio] | None = None
    """For time histories: the damping ratio of every mode, or of each, lowest first. The
    parameters c1, c2, ... scale them. Default: 0.02."""
    damping_frequencies: list[PositiveFloat] | None = None
    """The frequencies in Hz at which those ratios hold. Default: the nominal structure's."""

    @model_validator(mode="after")
    def _modes_or_histories(self) -> Self:
        modal = ("modes", "sensors")
        in_time = ("ground_motion", "force", "damping_ratios", "damping_frequencies")
        for key in modal if self.response else in_time:
            if getattr(self, key) is not None:
                raise ValueError(
                    f"{key} is for modes, but response asks for time histories. Remove one."
                    if self.response
                    else f"{key} is for time histories. Add a [model.response] table, or remove it."
                )
        if self.response:
            self.response.require_matching(self.ground_motion, self.force)
        if self.sensors and len(set(self.sensors)) < len(self.sensors):
            raise ValueError("sensors names an entry twice.")
        return self

    def simulator_of(self, structure: LinearStructure) -> Simulator:
        if self.response is None:
            return self._modes_of(structure)
        if structure.damping is None:
            structure = self._damped(structure)
        motion = self.force or self.ground_motion
        record = motion.record(force=motion is self.force) if motion else None
        return self.response.simulator(structure, record)

    def _modes_of(self, structure: LinearStructure) -> Simulator:
        mass, stiffness = structure.nominal_matrices()
        rigid = len(mass) - rank(stiffness)
        available = rank(mass) - rigid
        if (self.modes or 1) > available:
            raise InputError(f"model.modes: the structure has only {available} elastic modes.")
        if (last := max(self.sensors or [0])) > len(mass):
            raise InputError(
                f"model.sensors: there is no degree of freedom {last}. "
                f"The model has {len(mass)}, counted from 1."
            )
        return ModalSimulator(structure, self.modes or available, self.sensors or (), rigid)

    def _damped(self, structure: LinearStructure) -> LinearStructure:
        modes = rank(structure.nominal_matrices()[0])
        given = _DEFAULT_RATIO if self.damping_ratios is None else self.damping_ratios
        ratios = given if isinstance(given, list) else [given] * modes
        for key, values in (("ratios", ratios), ("frequencies", self.damping_frequencies)):
            if values is not None and len(values) != modes:
                raise InputError(
                    f"model.damping_{key} has {len(values)} entries, but the structure has "
                    f"{modes} modes. Give one for each."
                )
        return with_modal_damping(structure, ratios, self.damping_frequencies)
