"""Mass, stiffness and damping matrices from .mat, .npz, .npy and Matrix Market files."""

import io
import re
from pathlib import Path

import numpy as np

from stochupd.core.arrays import Array, Arrays
from stochupd.core.errors import InputError, suggest
from stochupd.core.limits import MAX_DOFS
from stochupd.io.arrays import read_arrays
from stochupd.io.kinds import Kind, kind_of
from stochupd.io.text import read_text, reading_as

#: The relative asymmetry allowed, enough for a matrix that was printed with six digits.
_ASYMMETRY = 1e-5
_REAL = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
_VALUES = {"real": _REAL, "double": _REAL, "integer": r"[-+]?\d+"}
#: Fortran's exponent letter, and the plus signs that SciPy refuses.
_PLAIN_NUMBER = str.maketrans("dD", "ee", "+")


class MatrixFile:
    """The matrices in one file. Those of a three-dimensional stack are ``name.1``, ``name.2``."""

    def __init__(self, path: Path) -> None:
        self.path = path
        kind = kind_of(path)
        arrays = {path.stem: _matrix_market(path)} if kind is Kind.TEXT else read_arrays(path)
        self._arrays: Arrays = {}
        for name, array in arrays.items():
            if array.ndim != 3:
                self._arrays[name] = array
                continue
            # If all axes are equally long: MATLAB stacks along the last, NumPy along the first.
            either = len(set(array.shape)) == 1
            last = kind in {Kind.MAT, Kind.MAT_HDF5} if either else len(array) == array.shape[1]
            for number, layer in enumerate(np.moveaxis(array, -1, 0) if last else array, 1):
                self._arrays[f"{name}.{number}"] = layer

    def matrix(self, name: str | None = None, *, allow_diagonal: bool = False) -> Array:
        """The symmetric matrix ``name``, or the only one. ``allow_diagonal`` admits a vector."""
        if name is None and len(self._arrays) > 1:
            raise InputError(
                f"{self.path} holds several arrays ({', '.join(list(self._arrays)[:10])}). "
                "Give it as model.matrices.file, and name the matrices by their variables."
            )
        if name is not None and name not in self._arrays:
            raise InputError(f"{self.path} has no matrix '{name}'. {suggest(name, self._arrays)}")
        array = self._arrays[name or next(iter(self._arrays))]
        place = f"{self.path}: {name or 'the matrix'}"
        _check_dofs(place, max(array.shape, default=1))
        if allow_diagonal and array.size == max(array.shape, default=1):
            array = np.diag(array.ravel())
        return _symmetric(place, np.atleast_2d(array))


def _check_dofs(place: str, size: int) -> None:
    if size > MAX_DOFS:
        raise InputError(
            f"{place} has {size:,} degrees of freedom, and the limit is {MAX_DOFS:,}. Reduce the "
            "model first (Guyan or Craig–Bampton), or run your solver as a command model."
        )


def _symmetric(place: str, array: Array) -> Array:
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise InputError(
            f"{place} is {' × '.join(map(str, array.shape))}, not square. Save each substructure "
            "at the size of the whole structure."
        )
    if np.iscomplexobj(array) and array.imag.any():
        raise InputError(f"{place} is complex. Give real matrices, with viscous damping.")
    matrix = array.real.astype(float)
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0] + 1
        raise InputError(f"{place} has no finite value in row {row}, column {column}. Correct it.")
    # Measured against the diagonal, since translations and rotations have different units.
    root = np.sqrt(np.abs(np.diag(matrix)))
    size = np.maximum(np.outer(root, root), np.abs(matrix))
    unequal = np.abs(matrix - matrix.T) > _ASYMMETRY * size + 1e-14 * size.max()
    if unequal.any():
        row, column = np.argwhere(unequal)[0]
        triangular = not (np.triu(matrix, 1).any() and np.tril(matrix, -1).any())
        remedy = (
            "Only one triangle is filled: save both, or write 'symmetric' in a Matrix Market header"
            if triangular
            else "Check how it was assembled and exported"
        )
        raise InputError(
            f"{place} is not symmetric: row {row + 1}, column {column + 1} has "
            f"{matrix[row, column]:g}, but its mirror has {matrix[column, row]:g}. {remedy}."
        )
    return 0.5 * (matrix + matrix.T)


def _matrix_market(path: Path) -> Array:
    from scipy.io import mminfo, mmread

    text = read_text(path).lstrip()
    if not text.startswith("%%MatrixMarket"):
        raise InputError(
            f"{path} is not a .mat, .npz or .npy file, and lacks the first line of a Matrix Market "
            "file, such as '%%MatrixMarket matrix coordinate real symmetric'. Add it, or save the "
            "matrix in one of those formats."
        )
    with reading_as(path, "Matrix Market"):
        rows, columns, entries, layout, field, symmetry = mminfo(io.StringIO(text + "\n"))
    _check_dofs(f"{path}: the matrix", max(rows, columns))
    if field not in _VALUES or symmetry not in {"general", "symmetric"} or not rows * columns:
        raise InputError(
            f"{path} holds a {rows} × {columns} {field} {symmetry} matrix. Export real values, "
            "as a general or a symmetric matrix."
        )
    if symmetry == "symmetric" and rows != columns:
        raise InputError(f"{path} is called symmetric, but is {rows} × {columns}. Export it again.")
    if (layout, symmetry) == ("array", "symmetric"):
        entries = rows * (rows + 1) // 2
    lines = _entry_lines(path, text, layout, field)
    if len(lines) != entries:
        raise InputError(
            f"{path} has {len(lines):,} entries, but its header calls for {entries:,}. "
            "It may be cut short; export it again."
        )
    size = f"{rows} {columns}" if layout == "array" else f"{rows} {columns} {entries}"
    plain = "\n".join([f"%%MatrixMarket matrix {layout} real {symmetry}", size, *lines, ""])
    with reading_as(path, "Matrix Market"):
        found = mmread(io.StringIO(plain))
    if layout == "array":
        return np.asarray(found)
    # The stored entries come first, and their mirror images after them.
    row, column = found.row[:entries], found.col[:entries]
    if symmetry == "symmetric" and (row < column).any() and (row > column).any():
        raise InputError(
            f"{path} is called symmetric but has entries in both triangles, which would count "
            "twice. Write 'general' in its first line."
        )
    return found.toarray()


def _entry_lines(path: Path, text: str, layout: str, field: str) -> list[str]:
    """The lines after the header, checked, since SciPy reads '1,5' as 1 with no error."""
    indices = r"\d+\s+\d+\s+" if layout == "coordinate" else ""
    entry = re.compile(indices + _VALUES[field], re.ASCII)
    expected = f"a row, a column and one {field} number" if indices else f"one {field} number"
    numbered = enumerate(map(str.strip, text.split("\n")), 1)
    lines = [(number, line) for number, line in numbered if line and not line.startswith("%")][1:]
    for number, line in lines:
        if not entry.fullmatch(line):
            raise InputError(
                f"{path}, line {number}: '{line[:60]}' is not {expected}. "
                "Use decimal points, and a line for each entry."
            )
    return [line.translate(_PLAIN_NUMBER) for _, line in lines]
