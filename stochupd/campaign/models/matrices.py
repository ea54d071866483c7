"""``matrices = {...}``: a linear structure from the user's own matrices."""

from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import NonNegativeInt, ValidationInfo, field_validator, model_validator

from stochupd.campaign.models.linear import LinearModel
from stochupd.core.arrays import Array
from stochupd.core.errors import InputError, suggest
from stochupd.core.limits import MAX_MATRIX_ENTRIES, MAX_PARAMETERS
from stochupd.core.table import InputPath, ParameterName, Table, resolve_path
from stochupd.io.arrays.matrices import MatrixFile
from stochupd.models.simulator import Simulator
from stochupd.models.structures.definiteness import check_structure
from stochupd.models.structures.linear import LinearStructure, Substructures

_FIXED = "fixed"
_KINDS = ("mass", "stiffness", "damping")
#: Each parameter's matrix, and under "fixed" the part that no parameter scales.
_Sum = dict[ParameterName, str | Path]


class MatricesTable(Table):
    """Each matrix is a sum, as in stiffness = { fixed = "K0", x1 = "K1" } for K0 + x1 K1. One
    name alone is a matrix that no parameter scales."""

    file: InputPath | None = None
    """The .mat or .npz file whose variables the keys below name. Without it they name files that
    hold one matrix each: Matrix Market, .npz, .npy or .mat."""
    mass: _Sum
    """The mass matrix, or a vector of its diagonal."""
    stiffness: _Sum
    """The stiffness matrix, with the supports applied."""
    damping: _Sum | None = None
    """The viscous damping matrix, for time histories. Default: modal damping."""
    nominal: dict[ParameterName, float] | None = None
    """A parameter's default value, at which the matrices are checked. Default: 1."""
    rigid_modes: NonNegativeInt = 0
    """The number of rigid-body modes of a structure without supports. They are left out."""

    @field_validator(*_KINDS, mode="before")
    @classmethod
    def _one_name_is_fixed(cls, given: Any) -> Any:
        return {_FIXED: given} if isinstance(given, str | Path) else given

    @field_validator(*_KINDS)
    @classmethod
    def _variables_or_files(cls, given: _Sum | None, info: ValidationInfo) -> _Sum | None:
        if given == {}:
            raise ValueError("name at least one matrix.")
        if given is None or info.data.get("file") is not None:
            return given
        return {name: resolve_path(Path(source), info) for name, source in given.items()}

    @model_validator(mode="after")
    def _has_parameters(self) -> Self:
        if not 0 < len(self._parameters()) <= MAX_PARAMETERS:
            raise ValueError(
                f"between 1 and {MAX_PARAMETERS} parameters must scale the matrices, as in "
                'stiffness = { x1 = "K1", x2 = "K2" }.'
            )
        for name in self.nominal or ():
            if name not in self._parameters():
                raise ValueError(
                    f"nominal: no matrix belongs to '{name}'. {suggest(name, self._parameters())}"
                )
        return self

    def structure(self) -> LinearStructure:
        """The structure, with every matrix read and checked."""
        matrices = self._read()
        zero = np.zeros_like(next(iter(matrices["mass"].values())))
        sums = {
            kind: Substructures(terms.pop(_FIXED, zero), terms) for kind, terms in matrices.items()
        }
        nominal = dict.fromkeys(self._parameters(), 1.0) | (self.nominal or {})
        structure = LinearStructure(sums["mass"], sums["stiffness"], nominal, sums.get("damping"))
        check_structure(structure, self.rigid_modes)
        return structure

    def _sums(self) -> dict[str, _Sum]:
        return {kind: terms for kind in _KINDS if (terms := getattr(self, kind))}

    def _parameters(self) -> list[str]:
        names = (name for terms in self._sums().values() for name in terms if name != _FIXED)
        return list(dict.fromkeys(names))

    def _read(self) -> dict[str, dict[str, Array]]:
        shared = MatrixFile(self.file) if self.file else None
        count = sum(len(terms) for terms in self._sums().values())
        matrices: dict[str, dict[str, Array]] = {}
        first: tuple[str, int] | None = None
        for kind, terms in self._sums().items():
            for name, source in terms.items():
                file, variable = (
                    (shared, str(source)) if shared else (MatrixFile(Path(source)), None)
                )
                matrix = file.matrix(variable, allow_diagonal=kind == "mass")
                label, size = variable or file.path.name, len(matrix)
                first = first or (label, size)
                if size != first[1]:
                    raise InputError(
                        f"model.matrices.{kind}: {label} is {size} × {size}, but {first[0]} is "
                        f"{first[1]} × {first[1]}. Save each substructure at the size of the "
                        "whole structure."
                    )
                if count * matrix.size > MAX_MATRIX_ENTRIES:
                    raise InputError(
                        f"model.matrices: {count} matrices of {size} × {size} exceed the limit of "
                        f"{MAX_MATRIX_ENTRIES:,} entries. Reduce the model, or merge substructures."
                    )
                matrices.setdefault(kind, {})[name] = matrix
        return matrices


class MatricesModel(LinearModel):
    """A linear structure whose matrices are sums of substructures, in consistent units."""

    matrices: MatricesTable
    """Where the matrices are, and which parameter scales each."""

    @model_validator(mode="after")
    def _one_damping(self) -> Self:
        if self.matrices.damping is None:
            return self
        if self.response is None:
            raise ValueError(
                "matrices.damping is for time histories, since the modes are undamped. "
                "Add a [model.response] table, or remove it."
            )
        if self.damping_ratios is not None or self.damping_frequencies is not None:
            raise ValueError("give matrices.damping or modal damping ratios, not both.")
        return self

    def simulator(self) -> Simulator:
        return self.simulator_of(self.matrices.structure(), self.matrices.rigid_modes)
