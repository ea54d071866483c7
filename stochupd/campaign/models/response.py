"""The ``response`` table of a linear model: what drives it, and which time histories it returns."""

from typing import Annotated, Self, get_args

import numpy as np
from pydantic import BeforeValidator, Field, PositiveInt, model_validator

from stochupd.campaign.motion import MotionTable
from stochupd.core.arrays import Array
from stochupd.core.errors import InputError, suggest
from stochupd.core.table import Table, as_list
from stochupd.models.record import Record
from stochupd.models.structures.linear import LinearStructure
from stochupd.models.structures.time_history import Quantity, Sensor, TimeHistory

_OneOrMore = (BeforeValidator(as_list), Field(min_length=1))
_Dofs = Annotated[list[PositiveInt], *_OneOrMore]


def require_dofs(place: str, dofs: list[int] | None, size: int) -> None:
    """Refuse a degree of freedom beyond the ``size`` that the model has."""
    if (last := max(dofs or [0])) > size:
        raise InputError(
            f"{place}: there is no degree of freedom {last}. The model has {size}, counted from 1."
        )


def excitation_of(ground_motion: MotionTable | None, force: MotionTable | None) -> Record | None:
    """The record of whichever of a linear model's two keys is given."""
    if force is not None:
        return force.record(force=True)
    return None if ground_motion is None else ground_motion.record()


class ResponseTable(Table):
    """Degrees of freedom count from 1, which is the first floor of a building."""

    quantity: Annotated[list[Quantity], *_OneOrMore] | None = None
    """displacement or velocity (relative to the base), acceleration (absolute; the default) or
    relative_acceleration. A list gives each of them at every one of dofs."""
    dofs: _Dofs | None = None
    """Where the response is taken. Default: everywhere."""
    outputs: Annotated[list[str], *_OneOrMore] | None = None
    """A mixed set of sensors, such as ["displacement_1", "acceleration_3"]. It takes the place of
    quantity and dofs."""
    forces: _Dofs | None = None
    """Where the excitation acts as a force, with a column of the record for each. Left out, the
    excitation is an acceleration of the base."""
    influence: list[float] | None = None
    """The displacement of each degree of freedom under a unit displacement of the base.
    Default: ones."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.forces is not None and self.influence is not None:
            raise ValueError("influence describes a base motion, so it cannot go with forces.")
        if self.outputs is not None and (self.quantity or self.dofs):
            raise ValueError("give outputs, or quantity and dofs, not both.")
        self.require_distinct("quantity", "dofs", "outputs")
        return self

    def require_matching(self, ground_motion: object, force: object) -> None:
        """Refuse a force without ``forces``, or a ground motion with them. For validators."""
        if self.forces is None and force is not None:
            raise ValueError("say where the force acts, as in response.forces = [1].")
        if self.forces is not None and ground_motion is not None:
            raise ValueError("response.forces needs force, not ground_motion.")

    def simulator(
        self,
        structure: LinearStructure,
        excitation: Record | None,
        kind: type[TimeHistory] = TimeHistory,
    ) -> TimeHistory:
        """The time histories of ``structure``. ``excitation`` may be given later."""
        size = len(structure.mass.fixed)
        for key in ("dofs", "forces"):
            require_dofs(f"model.response.{key}", getattr(self, key), size)
        at_base = self.forces is None
        model = kind(structure, self._sensors(size), self._loading(size), at_base)
        return model if excitation is None else model.excited_by(excitation)

    def _sensors(self, size: int) -> list[Sensor]:
        if self.outputs is None:
            dofs = self.dofs or range(1, size + 1)
            quantities = self.quantity or ["acceleration"]
            return [Sensor(quantity, dof - 1) for quantity in quantities for dof in dofs]
        sensors = (Sensor(quantity, dof) for quantity in get_args(Quantity) for dof in range(size))
        known = {sensor.channel(size): sensor for sensor in sensors}
        for name in self.outputs:
            if name not in known:
                raise InputError(
                    f"model.response.outputs: there is no '{name}'. {suggest(name, known)}"
                )
        return [known[name] for name in self.outputs]

    def _loading(self, size: int) -> Array:
        if self.forces is not None:
            return np.eye(size)[:, np.array(self.forces) - 1]
        if self.influence is not None and len(self.influence) != size:
            raise InputError(
                f"model.response.influence has {len(self.influence)} entries, but the model has "
                f"{size} degrees of freedom."
            )
        return np.array(self.influence or [1.0] * size)[:, None]
