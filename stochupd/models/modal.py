"""Natural frequencies and mode shapes of a linear structure."""

from collections.abc import Mapping, Sequence

import numpy as np

from stochupd.core.arrays import Array
from stochupd.models.simulator import Columns, Outputs, Simulator
from stochupd.models.structure import LinearStructure, Substructures

#: Up to this size, all modes of a batch cost less than the lowest modes of each row in turn.
_BATCHED_DOFS = 40
_BLOCK_ENTRIES = 1 << 16
#: An eigenvalue of a matrix with a unit diagonal counts as zero below this.
ZERO_EIGENVALUE = 1e-13


def scaled_eigenvalues(matrix: Array) -> Array:
    """Eigenvalues of ``matrix`` scaled to a unit diagonal, so that mixed units do not matter."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    size[size == 0] = 1.0
    return np.linalg.eigvalsh(matrix / size / size[:, None])


def rank(matrix: Array) -> int:
    return int(np.sum(scaled_eigenvalues(matrix) > ZERO_EIGENVALUE))


def lowest_modes(mass: Array, stiffness: Array, count: int) -> tuple[Array, Array]:
    """The lowest ``count`` eigenvalues ω², and their shapes ``(dof, count)`` at any scale.

    Solving M φ = ω⁻² K φ allows massless degrees of freedom, and is most accurate for the lowest
    modes. Raises ``LinAlgError`` unless K is positive definite.
    """
    from scipy.linalg import eigh

    size = len(mass)
    inverses, shapes = eigh(mass, stiffness, subset_by_index=(size - count, size - 1))
    with np.errstate(divide="ignore"):
        return 1 / inverses[::-1], shapes[:, ::-1]


class ModalSimulator(Simulator):
    """Frequencies f1, f2, ... in Hz, ascending, and then the shapes ``phi{mode}_{sensor}``.

    ``sensors`` are degrees of freedom, counted from 1. Each shape has unit length over the
    sensors, and is positive at the last of them. Rigid-body modes are left out.
    """

    def __init__(
        self,
        structure: LinearStructure,
        modes: int,
        sensors: Sequence[int] = (),
        rigid_modes: int = 0,
        parameter_units: Mapping[str, str] | None = None,
    ) -> None:
        numbers = range(1, modes + 1)
        shapes = [f"phi{mode}_{sensor}" for mode in numbers for sensor in sensors]
        self.outputs = Outputs(
            (*(f"f{mode}" for mode in numbers), *shapes), ("Hz",) * modes + ("1",) * len(shapes)
        )
        self.accepted = dict(structure.nominal)
        self.parameter_units = dict(parameter_units or {})
        self._modes = modes
        self._sensors = np.array(sensors, dtype=int) - 1

        mass, _ = structure.nominal_matrices()
        size = len(mass)
        self._solver: _ClosedForm | _Batched | _RowByRow
        regular = size <= _BATCHED_DOFS and not rigid_modes and rank(mass) == size
        if regular and size in (2, 3) and not sensors:
            self._solver = _ClosedForm(structure)
        elif regular and not structure.mass.terms:
            self._solver = _Batched(structure, self._sensors)
        else:
            self._solver = _RowByRow(structure, self._sensors, modes, rigid_modes)
        self.block = max(1, _BLOCK_ENTRIES // size**2 // (16 if not regular else 1))

    def simulate(self, columns: Columns, reasons: dict[int, str]) -> Array:
        eigenvalues, shapes = self._solver(columns)
        eigenvalues = eigenvalues[:, : self._modes]
        with np.errstate(invalid="ignore", divide="ignore"):
            results = np.sqrt(eigenvalues)
            results *= 1 / (2 * np.pi)
            if shapes is not None:
                shapes = shapes[:, : self._modes]
                shapes /= np.copysign(np.linalg.norm(shapes, axis=2), shapes[..., -1])[..., None]
                results = np.hstack([results, shapes.reshape(len(results), shapes[0:1].size)])
        for row in np.flatnonzero(~(eigenvalues[:, 0] > 0)):
            results[row] = np.nan
            reasons[int(row)] = "the stiffness or the mass matrix is not positive definite"
        return results


# Each solver returns eigenvalues (n, mode) and, if there are sensors, shapes (n, mode, sensor).


class _ClosedForm:
    """Frequencies alone, for two or three degrees of freedom."""

    def __init__(self, structure: LinearStructure) -> None:
        matrices = (structure.stiffness, structure.mass)
        self.names = list(structure.stiffness.terms.keys() | structure.mass.terms.keys())
        self.names.sort()
        self.size = len(structure.mass.fixed)
        lower, zero = np.tril_indices(self.size), np.zeros((self.size, self.size))
        parts = [[matrix.fixed for matrix in matrices]]
        parts += [[matrix.terms.get(name, zero) for matrix in matrices] for name in self.names]
        self.terms = np.array([np.concatenate([k[lower], m[lower]]) for k, m in parts], dtype=float)

    def __call__(self, columns: Columns) -> tuple[Array, None]:
        from stochupd.models.modal_kernel import eigenvalues_2, eigenvalues_3

        values = np.array([columns[name] for name in self.names], dtype=float)
        eigenvalues = np.empty((values.shape[1], self.size))
        (eigenvalues_2 if self.size == 2 else eigenvalues_3)(self.terms, values, eigenvalues)
        return eigenvalues, None


class _Batched:
    """A small structure with a constant mass M = L Lᵀ, which is divided out once."""

    def __init__(self, structure: LinearStructure, sensors: Array) -> None:
        inverse = np.linalg.inv(np.linalg.cholesky(structure.mass.fixed))
        stiffness = structure.stiffness
        self.reduced = Substructures(
            inverse @ stiffness.fixed @ inverse.T,
            {name: inverse @ term @ inverse.T for name, term in stiffness.terms.items()},
        )
        self.to_sensors = inverse.T[sensors]

    def __call__(self, columns: Columns) -> tuple[Array, Array | None]:
        with np.errstate(invalid="ignore"):
            matrices = self.reduced.at(columns)
        # LAPACK would refuse the whole batch for one row that is not finite.
        matrices[~np.isfinite(matrices).all(axis=(1, 2))] = 0.0
        if not len(self.to_sensors):
            return np.linalg.eigvalsh(matrices), None
        eigenvalues, vectors = np.linalg.eigh(matrices)
        return eigenvalues, (self.to_sensors @ vectors).swapaxes(1, 2)


class _RowByRow:
    """Any structure: large, with uncertain or missing masses, or free to move as a rigid body."""

    def __init__(self, structure: LinearStructure, sensors: Array, modes: int, rigid: int) -> None:
        self.structure, self.sensors, self.modes, self.rigid = structure, sensors, modes, rigid
        # Springs in proportion to the masses hold a free structure, and add `shift` to each ω².
        self.shift = 0.0
        if rigid:
            mass, stiffness = structure.nominal_matrices()
            coarse = 1e-6 * np.trace(stiffness) / np.trace(mass)
            self.shift = lowest_modes(mass, stiffness + coarse * mass, rigid + 1)[0][-1] - coarse

    def __call__(self, columns: Columns) -> tuple[Array, Array | None]:
        rows = len(next(iter(columns.values())))
        eigenvalues = np.full((rows, self.modes), np.nan)
        shapes = np.full((rows, self.modes, len(self.sensors)), np.nan)
        for row in range(rows):
            one = {name: values[row : row + 1] for name, values in columns.items()}
            if not all(np.isfinite(value[0]) for value in one.values()):
                continue
            mass, stiffness = self.structure.mass.at(one)[0], self.structure.stiffness.at(one)[0]
            if np.diag(mass).min() < 0:
                continue
            try:
                values, vectors = lowest_modes(
                    mass, stiffness + self.shift * mass, self.rigid + self.modes
                )
            except np.linalg.LinAlgError:
                continue
            eigenvalues[row] = values[self.rigid :] - self.shift
            shapes[row] = vectors[self.sensors, self.rigid :].T
        return eigenvalues, shapes if len(self.sensors) else None
