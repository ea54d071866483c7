"""Linear structures whose matrices are sums of substructures scaled by parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from stochupd.core.arrays import Array
from stochupd.models.simulator import Columns, row_count


@dataclass(frozen=True, eq=False)
class Substructures:
    """The matrix ``fixed + Σ parameter × terms[parameter]``, each ``(dof, dof)``."""

    fixed: Array
    terms: Mapping[str, Array] = field(default_factory=dict)

    def at(self, columns: Columns) -> Array:
        """The matrices ``(n, dof, dof)`` for ``n`` rows of parameters."""
        total = np.repeat(self.fixed[None].astype(float), row_count(columns), axis=0)
        for name, term in self.terms.items():
            total = total + columns[name][:, None, None] * term  # Columns may be complex.
        return total


@dataclass(frozen=True, eq=False)
class LinearStructure:
    """M ü + C u̇ + K u = f, in consistent units."""

    mass: Substructures
    stiffness: Substructures
    #: Each parameter's nominal value, which is its default.
    nominal: Mapping[str, float]
    damping: Substructures | None = None

    def nominal_columns(self) -> Columns:
        return {name: np.array([value]) for name, value in self.nominal.items()}

    def nominal_matrices(self) -> tuple[Array, Array]:
        """M and K at the nominal values."""
        columns = self.nominal_columns()
        return self.mass.at(columns)[0], self.stiffness.at(columns)[0]
