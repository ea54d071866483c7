"""``builtin = "shear_building"``."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from stochupd.campaign.models.linear import LinearModel
from stochupd.core.limits import MAX_PARAMETERS
from stochupd.models.simulator import Simulator
from stochupd.models.structures.buildings import shear_building


class ShearBuildingModel(LinearModel):
    """Rigid floors on storey springs. x1, x2, ... scale the storeys' stiffnesses."""

    builtin: Literal["shear_building"]
    """Chooses this model."""
    masses: list[PositiveFloat] = Field(
        [16_531.0, 16_131.0], min_length=1, max_length=MAX_PARAMETERS
    )
    """The mass of each floor in kg, lowest first."""
    stiffnesses: list[PositiveFloat] = Field([29.7e6, 29.7e6], min_length=1)
    """The nominal stiffness of each storey in N/m, lowest first."""

    @model_validator(mode="after")
    def _one_spring_a_floor(self) -> Self:
        if len(self.masses) != len(self.stiffnesses):
            raise ValueError(
                f"there are {len(self.masses)} masses but {len(self.stiffnesses)} stiffnesses. "
                "Give one of each for every storey."
            )
        return self

    def simulator(self) -> Simulator:
        return self.simulator_of(shear_building(self.masses, self.stiffnesses))
