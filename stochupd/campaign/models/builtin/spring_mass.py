"""``builtin = "spring_mass"``."""

from typing import Literal

from stochupd.campaign.models.base import ModelTable
from stochupd.models.simulator import Simulator
from stochupd.models.structures.buildings import spring_mass
from stochupd.models.structures.modal import ModalSimulator


class SpringMassModel(ModelTable):
    """Three masses m1 to m3 in kg, on six springs k1 to k6 in N/m. Outputs f1 to f3 in Hz."""

    builtin: Literal["spring_mass"]
    """Chooses this model."""

    def simulator(self) -> Simulator:
        structure = spring_mass()
        units = {name: "kg" if name.startswith("m") else "N/m" for name in structure.nominal}
        return ModalSimulator(structure, modes=3, parameter_units=units)
