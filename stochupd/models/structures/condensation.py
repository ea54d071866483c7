"""Time histories of a structure with massless degrees of freedom, by static condensation."""

from collections.abc import Sequence

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.models.record import Record
from stochupd.models.simulator import Columns, Outputs
from stochupd.models.structures.linear import LinearStructure
from stochupd.models.structures.time_history import Sensor, TimeHistory

_BLOCK_ENTRIES = 1 << 20


class CondensedTimeHistory(TimeHistory):
    """The massless degrees of freedom follow the others statically, with each row's stiffness.

    That is exact unless dampers act on them out of proportion to the springs. Channels and initial
    states keep the numbers of the whole structure.
    """

    def __init__(
        self,
        structure: LinearStructure,
        sensors: Sequence[Sensor],
        loading: Array,
        excitation: Record | None,
        *,
        at_base: bool,
    ) -> None:
        size = len(loading)
        has_mass = np.diag(structure.nominal_matrices()[0]) > 0
        self._kept, self._massless = np.flatnonzero(has_mass), np.flatnonzero(~has_mass)
        loaded = [] if at_base else np.flatnonzero(loading.any(axis=1)).tolist()
        for dof in (*(sensor.dof for sensor in sensors), *loaded):
            if not has_mass[dof]:
                raise InputError(
                    f"model.response: degree of freedom {dof + 1} has no mass, so it can carry no "
                    "sensor and no force. Choose another, or give it a small mass."
                )
        renumbered = [sensor._replace(dof=int(has_mass[: sensor.dof].sum())) for sensor in sensors]
        super().__init__(structure, renumbered, loading[self._kept], None, at_base=at_base)
        self.initial_state = tuple(f"{kind}0_{dof + 1}" for kind in "uv" for dof in self._kept)
        self.accepted = {**structure.nominal, **dict.fromkeys(self.initial_state, 0.0)}
        units = self.parameter_units.values()
        self.parameter_units = dict(zip(self.initial_state, units, strict=True))
        channels = tuple(sensor.channel(size) for sensor in sensors)
        self.outputs = Outputs(channels, self.outputs.units, points=0)
        if excitation is not None:
            self._take(excitation)

    def _take(self, record: Record) -> None:
        super()._take(record)
        self.block = min(self.block, max(1, _BLOCK_ENTRIES // self.structure.mass.fixed.size))

    def matrices(self, columns: Columns) -> tuple[Array, Array, Array]:
        mass, damping, stiffness = super().matrices(columns)
        kept, massless = self._kept, self._massless
        shapes = np.zeros((*stiffness.shape[:2], len(kept)), stiffness.dtype)
        shapes[:, kept] = np.eye(len(kept))
        for row, matrix in enumerate(stiffness):
            held = matrix[np.ix_(massless, massless)]
            try:
                np.linalg.cholesky(held.real)
                shapes[row, massless] = -np.linalg.solve(held, matrix[np.ix_(massless, kept)])
            except np.linalg.LinAlgError:
                shapes[row] = np.nan
        across = shapes.swapaxes(1, 2)
        return across @ mass @ shapes, across @ damping @ shapes, across @ stiffness @ shapes
