"""``builtin = "bridge_pier"``."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from stochupd.campaign.models.base import ModelTable
from stochupd.campaign.motion import MotionTable
from stochupd.core.limits import MAX_STEPS
from stochupd.models.simulator import Simulator

Channel = Literal[
    "acceleration", "bearing_displacement", "bearing_force", "pier_displacement", "pier_force"
]


class BridgePierModel(ModelTable):
    """An isolated bridge pier. x1, x2 and x3 scale the stiffness of the bearings, of the bearings
    after yield, and of the pier."""

    builtin: Literal["bridge_pier"]
    """Chooses this model."""
    ground_motion: MotionTable = Field(default_factory=lambda: MotionTable(generated="type_ii"))
    """The ground acceleration. Default: the synthetic type II motion of seed 1."""
    duration: PositiveFloat = 40.0
    """The length of the analysis in s. The ground is at rest after the end of a shorter record."""
    dt: float = Field(0.001, gt=0, le=0.02)
    """The step of the analysis and of its outputs, in s."""
    outputs: list[Channel] = Field(["acceleration"], min_length=1)
    """Any of acceleration (of the superstructure, absolute), bearing_displacement,
    bearing_force, pier_displacement, pier_force."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 1 <= self.duration / self.dt <= MAX_STEPS:
            raise ValueError(f"duration / dt must be between 1 and {MAX_STEPS:,} steps.")
        self.require_distinct("outputs")
        return self

    def simulator(self) -> Simulator:
        from stochupd.models.structures.bridge_pier import BridgePier

        return BridgePier(self.ground_motion.record(), self.duration, self.dt, self.outputs)
