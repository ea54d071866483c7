"""Time histories of a structure with massless degrees of freedom, by static condensation."""

from collections.abc import Sequence

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.models.record import Record
from stochupd.models.simulator import Columns
from stochupd.models.structures.linear import LinearStructure
from stochupd.models.structures.time_history import Sensor, TimeHistory

_BLOCK_ENTRIES = 1 << 20


class CondensedTimeHistory(TimeHistory):
    """The massless degrees of freedom follow the others statically, with each row's stiffness.

    That is exact unless dampers act on them out of proportion to the springs. Channels and initial
    states keep the numbers of the whole structure.
    """

    def __init__(
        self, structure: LinearStructure, sensors: Sequence[Sensor], loading: Array, at_base: bool
    ) -> None:
        has_mass = np.diag(structure.nominal_matrices()[0]) > 0
        self._kept, self._massless = np.flatnonzero(has_mass), np.flatnonzero(~has_mass)
        loaded = [] if at_base else np.flatnonzero(loading.any(axis=1)).tolist()
        for dof in (*(sensor.dof for sensor in sensors), *loaded):
            if not has_mass[dof]:
                raise InputError(
                    f"model.response: degree of freedom {dof + 1} has no mass, so it can carry no "
                    "sensor and no force. Choose another, or give it a small mass."
                )
        super().__init__(structure, sensors, loading, at_base, self._kept.tolist())

    def _set_excitation(self, record: Record) -> None:
        super()._set_excitation(record)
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
        transposed = shapes.swapaxes(1, 2)
        return (
            transposed @ mass @ shapes,
            transposed @ damping @ shapes,
            transposed @ stiffness @ shapes,
        )
