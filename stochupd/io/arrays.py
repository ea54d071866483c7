"""Named arrays from .mat, .npy and .npz files."""

from pathlib import Path

import numpy as np

from stochupd.core.arrays import Arrays


def read_arrays(path: Path) -> Arrays:
    """The file's numeric arrays. A field of a struct is ``name.field``; sparse ones come dense."""
    if path.suffix == ".mat":
        from scipy.io import loadmat

        return {name: one for name, one in loadmat(path).items() if not name.startswith("__")}
    loaded = np.load(path, allow_pickle=False)
    return {path.stem: loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
