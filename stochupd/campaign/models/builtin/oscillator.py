"""``builtin = "oscillator"``."""

from typing import Literal, Self

from pydantic import model_validator

from stochupd.campaign.models.base import ModelTable
from stochupd.campaign.models.response import ResponseTable, excitation_of
from stochupd.campaign.motion import MotionTable
from stochupd.models.simulator import Simulator
from stochupd.models.structures.oscillator import SPRING_AND_MASS, Oscillator


class OscillatorModel(ModelTable):
    """One degree of freedom. Its parameters are frequency (Hz) or stiffness, the damping ratio
    damping (default 0.05), mass (default 1), and the initial state u0_1 and v0_1 (default 0)."""

    builtin: Literal["oscillator"]
    """Chooses this model."""
    response: ResponseTable = ResponseTable()
    """What is returned, and whether the base or a force drives it."""
    ground_motion: MotionTable | None = None
    """The base acceleration."""
    force: MotionTable | None = None
    """The force, with response.forces = 1."""

    @model_validator(mode="after")
    def _one_excitation(self) -> Self:
        self.response.require_matching(self.ground_motion, self.force)
        return self

    def simulator(self) -> Simulator:
        record = excitation_of(self.ground_motion, self.force)
        return self.response.simulator(SPRING_AND_MASS, record, Oscillator)
