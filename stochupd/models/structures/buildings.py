"""The built-in lumped-mass structures."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stochupd.core.arrays import Array
from stochupd.models.structures.linear import LinearStructure, Substructures
from stochupd.models.structures.modal import lowest_modes


def _unit_spring(size: int, first: int, second: int | None = None) -> Array:
    """The matrix of a unit spring between two degrees of freedom, or from one to the ground."""
    stretch = np.zeros(size)
    stretch[first] = 1.0
    if second is not None:
        stretch[second] = -1.0
    return np.outer(stretch, stretch)


def spring_mass() -> LinearStructure:
    """Three masses in kg and six springs in N/m (Kitahara 2023, Fig. 1)."""
    ends = {"k1": (0,), "k2": (1,), "k3": (2,), "k4": (0, 1), "k5": (1, 2), "k6": (0, 2)}
    springs = {name: _unit_spring(3, *dofs) for name, dofs in ends.items()}
    masses = {f"m{dof + 1}": _unit_spring(3, dof) for dof in range(3)}
    nominal = {"k1": 4.0, "k2": 5.0, "k3": 6.0, "k4": 5.0, "k5": 5.0, "k6": 5.0}
    return LinearStructure(
        mass=Substructures(np.zeros((3, 3)), masses),
        stiffness=Substructures(np.zeros((3, 3)), springs),
        nominal=nominal | {"m1": 0.7, "m2": 0.5, "m3": 0.3},
    )


def shear_building(masses: Sequence[float], stiffnesses: Sequence[float]) -> LinearStructure:
    """Floors on storey springs, lowest first, scaled by x1, x2, ... (Sedehi et al., Eq. 38)."""
    floors = len(masses)
    storeys = {
        f"x{floor + 1}": stiffness * _unit_spring(floors, floor, floor - 1 if floor else None)
        for floor, stiffness in enumerate(stiffnesses)
    }
    return LinearStructure(
        mass=Substructures(np.diag(np.asarray(masses, dtype=float))),
        stiffness=Substructures(np.zeros((floors, floors)), storeys),
        nominal=dict.fromkeys(storeys, 1.0),
    )


def with_modal_damping(
    structure: LinearStructure, ratios: Sequence[float], frequencies: Sequence[float] | None = None
) -> LinearStructure:
    """``structure`` with C = Σ c_i 4π f_i ξ_i M φ_i φ_iᵀ M / (φ_iᵀ M φ_i) (Sedehi et al., Eq. 39).

    The shapes φ are those of the nominal structure, and so are the frequencies in Hz unless they
    are given. The factors c1, c2, ... become parameters.
    """
    mass, stiffness = structure.nominal_matrices()
    eigenvalues, shapes = lowest_modes(mass, stiffness, len(ratios))
    circular = np.sqrt(eigenvalues) if frequencies is None else 2 * np.pi * np.array(frequencies)
    terms = {}
    for mode, (ratio, shape) in enumerate(zip(ratios, shapes.T, strict=True)):
        inertia = mass @ shape
        weight = 2 * ratio * circular[mode] / (shape @ inertia)
        terms[f"c{mode + 1}"] = weight * np.outer(inertia, inertia)
    return replace(
        structure,
        damping=Substructures(np.zeros_like(mass), terms),
        nominal={**structure.nominal, **dict.fromkeys(terms, 1.0)},
    )
