"""``builtin = "beam_bridge"``."""

from typing import Literal

from pydantic import Field, PositiveFloat

from stochupd.campaign.models.base import ModelTable
from stochupd.campaign.motion import MotionTable
from stochupd.models.simulator import Simulator
from stochupd.models.structures.beam_bridge import BeamBridge


class BeamBridgeModel(ModelTable):
    """The elastically supported bridge of Katafygiotis and Lam, with the nodes A to E."""

    builtin: Literal["beam_bridge"]
    """Chooses this model."""
    model_class: Literal["M1", "M2"] = "M1"
    """M1: theta1 and theta2 scale the translational springs at A and E, theta3 both rotational
    springs, theta4 the deck. M2: theta1 and theta2 scale the translational and the rotational
    spring at A, theta3 and theta4 those at E, theta5 the deck."""
    ground_motion: MotionTable
    """The vertical acceleration of both supports."""
    outputs: list[str] = Field(["acceleration_C"], min_length=1)
    """Any of acceleration_A, displacement_A and rotation_A (to _E), moment_A and moment_E."""
    span: PositiveFloat = 4.0
    """The length of the four elements together, in m."""
    damping: float = Field(0.02, ge=0, lt=1)
    """The damping ratio of every mode."""

    def simulator(self) -> Simulator:
        channels = list(dict.fromkeys(self.outputs))
        record = self.ground_motion.record()
        return BeamBridge(record, self.model_class, channels, self.span, self.damping)
