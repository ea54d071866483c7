"""Measured natural frequencies and mode shapes, from the campaign or from a file's arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError, suggest
from stochupd.io.arrays import read_arrays
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.kinds.modal import ModalLayout
from stochupd.models.simulator import Outputs


def read_modes(file: Path | None, frequencies: Any, shapes: Any, modelled: Outputs) -> Experiment:
    """Each of ``frequencies`` and ``shapes`` is a list, or the name of an array in ``file``."""
    layout, measured = ModalLayout(modelled), np.squeeze(_array(file, frequencies, "frequencies"))
    modes, sensors = measured.size, len(layout.sensors)
    if measured.ndim > 1 or not modes:
        raise InputError("observations.frequencies should be one list of numbers.")
    outputs = layout.outputs(modes, "observations.frequencies")
    if (shapes is None) == bool(sensors):
        raise InputError(
            "observations.shapes and the model's sensors go together. Give both or neither."
        )
    matrix = _array(file, shapes, "shapes") if sensors else np.empty((modes, 0))
    if in_file := isinstance(shapes, str):
        matrix = matrix.reshape(1, -1) if modes == 1 else matrix.T
    if matrix.shape != (modes, sensors):
        raise InputError(
            f"observations.shapes should have {'a column' if in_file else 'a list'} for each "
            f"of the {modes} frequencies, with a value for each of the {sensors} sensors."
        )
    return Experiment("modes", outputs, np.append(measured, matrix)[None])


def _array(file: Path | None, given: Any, key: str) -> Array:
    if isinstance(given, str) and file is not None:
        arrays = read_arrays(file)
        if given not in arrays:
            raise InputError(f"{file} has no array '{given}'. {suggest(given, arrays)}")
        if np.iscomplexobj(arrays[given]) or not np.isfinite(arrays[given]).all():
            raise InputError(f"{file}: '{given}' should hold real, finite numbers.")
        given = arrays[given]
    try:
        return np.array(given, dtype=float)
    except ValueError:
        raise InputError(f"observations.{key}: the lists differ in length.") from None
