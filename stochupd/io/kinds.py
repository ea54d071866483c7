"""What kind of file this is, going by its content."""

import zipfile
from enum import StrEnum
from pathlib import Path
from types import ModuleType

from stochupd.core.errors import InputError
from stochupd.io.text import check_size, read_bytes, reading_as


class Kind(StrEnum):
    TEXT = "text"
    XLSX = "Excel"
    NPY = "NumPy .npy"
    NPZ = "NumPy .npz"
    MAT = "MATLAB"
    MAT_HDF5 = "MATLAB 7.3"
    NETCDF = "NetCDF 3"
    NETCDF_HDF5 = "NetCDF 4"
    ZARR = "Zarr"
    FOLDER = "a folder"


ARRAY_KINDS = frozenset({Kind.NPY, Kind.NPZ, Kind.MAT, Kind.MAT_HDF5})
DATASET_KINDS = frozenset({Kind.NETCDF, Kind.NETCDF_HDF5, Kind.ZARR})

_SIGNATURES = {
    b"\x93NUMPY": Kind.NPY,
    b"CDF\x01": Kind.NETCDF,
    b"CDF\x02": Kind.NETCDF,
    b"\x89HDF\r\n": Kind.NETCDF_HDF5,
}
#: The version and the byte order that end the header of a .mat file.
_MAT_VERSIONS = {b"\0\x01IM": Kind.MAT, b"\x01\0MI": Kind.MAT, b"\0\x02IM": Kind.MAT_HDF5}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Office file. Save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
}


def kind_of(path: Path) -> Kind:
    if path.is_dir():
        marked = any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))
        return Kind.ZARR if marked else Kind.FOLDER
    head = read_bytes(path, 128)
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    for signature, advice in _UNSUPPORTED.items():
        if head.startswith(signature):
            raise InputError(f"{path} is {advice}.")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _kind_of_archive(path)
    # Version 4 of MATLAB's format has no signature, but starts with a small 32-bit integer.
    version_4 = path.suffix.lower() == ".mat" and head[:4].count(0) >= 2
    return _MAT_VERSIONS.get(head[124:], Kind.MAT if version_4 else Kind.TEXT)


def _kind_of_archive(path: Path) -> Kind:
    with reading_as(path, "a zip archive"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    check_size(path, sum(member.file_size for member in members), " once unpacked")
    if any(member.filename == "xl/workbook.xml" for member in members):
        return Kind.XLSX
    if any(member.filename.endswith(".npy") for member in members):
        return Kind.NPZ
    raise InputError(
        f"{path} is an archive, but neither .xlsx nor .npz. Unpack it, or save the data as one "
        "of these."
    )


def require_hdf5(path: Path) -> ModuleType:
    """The module ``h5py``, which comes with an extra."""
    try:
        import h5netcdf  # noqa: F401
        import h5py
    except ImportError:
        raise InputError(
            f"{path} is an HDF5 file. To read it: pip install 'stochupd[hdf5]'."
        ) from None
    return h5py
