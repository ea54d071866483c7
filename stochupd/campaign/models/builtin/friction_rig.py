"""``builtin = "friction_rig"``."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from stochupd.campaign.models.base import ModelTable
from stochupd.models.simulator import Simulator
from stochupd.models.structures.friction_rig import FrictionRig


class FrictionRigModel(ModelTable):
    """A frame with Coulomb friction under harmonic base motion. Its parameters are friction_force
    in N and, with driving_frequencies, natural_frequency in Hz."""

    builtin: Literal["friction_rig"]
    """Chooses this model."""
    driving_force: PositiveFloat = 2.5
    """The stiffness times the amplitude of the base motion, in N."""
    driving_frequencies: list[PositiveFloat] | None = Field(None, min_length=1)
    """Each test's driving frequency in Hz. The outputs are phase1, phase2, ... in degrees."""
    frequency_ratios: list[PositiveFloat] | None = Field(None, min_length=1)
    """Each test's measured ratio of driving to natural frequency, at which its phase is computed.
    With driving_frequencies too, the model's own ratios follow as ratio1, ratio2, ..."""

    @model_validator(mode="after")
    def _one_entry_a_test(self) -> Self:
        frequencies, ratios = self.driving_frequencies, self.frequency_ratios
        if frequencies is None and ratios is None:
            raise ValueError("give the tests' driving_frequencies, frequency_ratios or both.")
        if frequencies and ratios and len(frequencies) != len(ratios):
            raise ValueError(
                f"there are {len(frequencies)} driving_frequencies but {len(ratios)} "
                "frequency_ratios. Give one of each for every test."
            )
        return self

    def simulator(self) -> Simulator:
        frequencies, ratios = self.driving_frequencies or (), self.frequency_ratios or ()
        return FrictionRig(self.driving_force, frequencies, ratios)
