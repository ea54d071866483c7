"""Measured natural frequencies and mode shapes, from the campaign or from a file's arrays."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError, suggest
from stochupd.core.wording import listing
from stochupd.io.arrays import read_arrays
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.kinds.modal import ModalLayout
from stochupd.models.simulator import Outputs

#: A complex shape is far from real if the rotation leaves this share of its length imaginary.
_FAR_FROM_REAL = 0.1


def shape_entry(given: Any) -> float | str | None:
    """A shape's value as JSON can keep it: None if it is missing, and text if it is complex."""
    try:
        value = complex(np.nan if given is None else given)
    except (TypeError, ValueError):
        value = complex(np.inf)
    if np.isinf(value):
        raise ValueError('give a finite number, nan if it is missing, or one like "0.3+0.1j".')
    return None if np.isnan(value) else str(value) if value.imag else value.real


def read_modes(
    file: Path | None,
    frequencies: Any,
    shapes: Any,
    modelled: Outputs,
    notes: list[str],
    numbers: Sequence[int] | None = None,
    count: int | None = None,
) -> Experiment:
    """Each of ``frequencies`` and ``shapes`` is a list, or the name of an array in ``file``.

    The first ``count`` modes are kept. ``numbers`` are the model's for them.
    """
    layout, measured = ModalLayout(modelled), np.squeeze(_array(file, frequencies, "frequencies"))
    modes, sensors = measured.size, len(layout.sensors)
    if measured.ndim > 1 or not modes:
        raise InputError("observations.frequencies should be one list of numbers.")
    if (count := count or modes) > modes:
        raise InputError(f"likelihood.modes is {count}, but there are {modes} frequencies.")
    measured = measured.ravel()[:count]
    if not np.isfinite(measured).all() or (np.abs(measured.imag) > 1e-9 * np.abs(measured)).any():
        raise InputError(f"{file}: '{frequencies}' should hold real, finite numbers.")
    if numbers and len(numbers) not in {modes, count}:
        raise InputError(
            f"observations.modes has {len(numbers)} entries, but there are {modes} frequencies."
        )
    outputs = layout.outputs(numbers[:count] if numbers else count, "observations.frequencies")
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
    if np.isinf(matrix[:count]).any():
        raise InputError(f"{file}: '{shapes}' should hold finite numbers, or NaN where missing.")
    values = np.append(measured.real, _real_shapes(matrix[:count], notes))[None]
    return Experiment("modes", outputs, values, modes_left_out=modes - count)


def _real_shapes(shapes: Any, notes: list[str]) -> Array:
    """``(mode, sensor)``, each turned by the phase that leaves the least of it imaginary."""
    missing, present = np.isnan(shapes), np.where(np.isnan(shapes), 0, shapes)
    if present.imag.any():
        present = present * np.exp(-0.5j * np.angle(np.square(present).sum(axis=1, keepdims=True)))
        lost = np.linalg.norm(present.imag, axis=1) / (np.linalg.norm(present, axis=1) + 1e-300)
        if far := (np.flatnonzero(lost > _FAR_FROM_REAL) + 1).tolist():
            notes.append(
                f"The complex shape of measured mode {listing(far)} is far from real. It is turned "
                f"to the real axis, which leaves out an imaginary part of up to {lost.max():.0%} "
                "of its length. Close modes or non-proportional damping can cause this."
            )
    return np.where(missing, np.nan, present.real)


def _array(file: Path | None, given: Any, key: str) -> Any:
    """As complex numbers."""
    if isinstance(given, str) and file is not None:
        arrays = read_arrays(file)
        if given not in arrays:
            raise InputError(f"{file} has no array '{given}'. {suggest(given, arrays)}")
        given = arrays[given]
    try:
        return np.array(given, dtype=complex)
    except ValueError:
        raise InputError(f"observations.{key}: the lists differ in length.") from None
