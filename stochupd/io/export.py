"""Results as files for other programs: CSV, NetCDF and .mat."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from stochupd.io.atomic import replacing

if TYPE_CHECKING:
    import xarray as xr

#: A spreadsheet may part cells at semicolons too, whatever the file's own separator is.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[ "]*[-+=@＝＋－＠]|[\t\r])""")
_MATLAB_NAME_LENGTH = 63
_BLOCK_ROWS = 50_000


def write_csv(path: Path, names: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers keep all their digits. Text that looks like a formula gets an apostrophe."""
    with replacing(path) as file:
        # Excel needs a byte-order mark to read UTF-8, but other programs may trip over one.
        encoding = "utf-8" if all(name.isascii() for name in names) else "utf-8-sig"
        text = io.TextIOWrapper(file, encoding=encoding, newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_cell, names))
        writer.writerows(map(_cell, row) for row in rows)
        text.detach()


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return _FORMULA.sub("'", value.replace("\r", " "))
    return "NaN" if isinstance(value, float) and math.isnan(value) else value


def write_columns(path: Path, columns: Mapping[str, Any]) -> None:
    """A CSV file of arrays, broadcast against each other and then flattened."""
    arrays = np.broadcast_arrays(*columns.values())

    def rows() -> Iterator[tuple[Any, ...]]:
        for start in range(0, arrays[0].size, _BLOCK_ROWS):
            block = [array.flat[start : start + _BLOCK_ROWS].tolist() for array in arrays]
            yield from zip(*block, strict=True)

    write_csv(path, list(columns), rows())


def write_netcdf(path: Path, dataset: "xr.Dataset") -> None:
    """NetCDF 4 where the HDF5 extra is installed, and NetCDF 3 otherwise."""
    dataset = dataset.drop_encoding()
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "OT":
            dataset[name] = variable.copy(data=np.array(variable.values.tolist(), dtype=str))
    holders: list[Any] = [dataset, *dataset.variables.values()]
    for holder in holders:
        holder.attrs = {
            key: value if type(value) in {int, float, str} else _as_text(value)
            for key, value in holder.attrs.items()
        }
    has_hdf5 = find_spec("h5netcdf") and find_spec("h5py")
    if not has_hdf5:  # The format's names are UTF-8, but SciPy writes them as Latin-1.
        names = map(str, {*dataset.variables, *dataset.dims})
        dataset = dataset.rename(
            {n: n.encode().decode("latin-1") for n in names if not n.isascii()}
        )
    content = dataset.to_netcdf(engine="h5netcdf" if has_hdf5 else "scipy")
    with replacing(path) as file:
        file.write(content)


def _as_text(value: Any) -> str:
    return "; ".join(map(str, value)) if isinstance(value, list) else str(value)


def write_mat(path: Path, dataset: "xr.Dataset") -> None:
    """A variable for each of the dataset's, text as cell arrays, and a struct of their units."""
    from scipy.io import savemat

    variables: dict[str, Any] = {}
    units = {}
    for original, variable in dataset.variables.items():
        name = re.sub(r"\W", "_", str(original), flags=re.ASCII)
        name = (name if name[:1].isalpha() else f"x{name}")[: _MATLAB_NAME_LENGTH - 4]
        if name in variables or name == "variable_units":
            name += f"_{len(variables) + 1}"
        values = variable.values
        variables[name] = np.array(values.tolist(), object) if values.dtype.kind in "UT" else values
        if variable.attrs.get("units"):
            units[name] = variable.attrs["units"]
    if units:
        variables["variable_units"] = units
    with replacing(path) as file:
        savemat(file, variables, oned_as="column", long_field_names=True)
