"""The small modal models against batched ``numpy.linalg.eigvalsh``.

    python -m benchmarks.modal

Our time is for the whole model, from parameters to checked frequencies. NumPy is handed its
matrices ready made, with the mass divided out.
"""

from functools import partial

import numpy as np

from benchmarks.common import best_seconds, show
from stochupd.models.structures.buildings import shear_building, spring_mass
from stochupd.models.structures.modal import ModalSimulator

STRUCTURES = {
    "Two-storey building": (shear_building([16_531, 16_131], [29.7e6, 29.7e6]), ["x1", "x2"]),
    "Spring–mass system": (spring_mass(), ["k1", "k2", "k3"]),
}


def main():
    rng = np.random.default_rng(1)
    for label, (structure, names) in STRUCTURES.items():
        model = ModalSimulator(structure, modes=len(names)).bind(names)
        nominal = np.array([structure.nominal[name] for name in names])
        rows = nominal * rng.uniform(0.5, 1.5, (model.block, len(names)))
        columns = {name: np.full(len(rows), value) for name, value in structure.nominal.items()}
        columns |= dict(zip(names, rows.T, strict=True))
        root = np.sqrt(np.diag(structure.nominal_matrices()[0]))
        matrices = structure.stiffness.at(columns) / np.outer(root, root)

        ours = best_seconds(partial(model, rows), repeats=50)
        theirs = best_seconds(partial(np.linalg.eigvalsh, matrices), repeats=50)
        exact = np.sqrt(np.linalg.eigvalsh(matrices)) / (2 * np.pi)
        show(f"{label}: times eigvalsh", f"{theirs / ours:.1f}", "at least 5")
        show(f"  a run, in batches of {len(rows):,}", f"{ours / len(rows) * 1e9:.0f} ns")
        show("  largest relative difference", f"{np.abs(model(rows) / exact - 1).max():.1e}")


if __name__ == "__main__":
    main()
