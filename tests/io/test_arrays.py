import io
import json
import pickle
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from scipy.io import savemat

from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_FILE_BYTES
from stochupd.io.arrays import read_arrays
from stochupd.io.tables import TableOptions, read_table
from tests.io.files import save

MATRIX = np.array([[1.0, 0.0, 2.0], [0.0, 3.0, 0.0]])


class Trap:
    """Leaves a folder behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return type(self.path).mkdir, (self.path,)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}])
def test_mat_structs_cells_and_sparse_matrices(tmp_path, options):
    cells = np.empty(2, dtype=object)
    cells[:] = [MATRIX, 2 * MATRIX]
    content = {
        "a": {"b": {"c": MATRIX}, "who": "me"},
        "k": cells,
        "m": scipy.sparse.csc_array(MATRIX),
    }
    savemat(tmp_path / "x.mat", content, **options)
    found = {name: one.tolist() for name, one in read_arrays(tmp_path / "x.mat").items()}
    same = MATRIX.tolist()
    assert found == {"a.b.c": same, "k.1": same, "k.2": (2 * MATRIX).tolist(), "m": same}


def test_mat_versions_4_and_7_3(tmp_path):
    savemat(tmp_path / "old.mat", {"m": MATRIX}, format="4")
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["m"] = MATRIX.T
        file["who"] = np.array([109, 101], "uint16")
        file["who"].attrs["MATLAB_class"] = np.bytes_("char")
        sparse = scipy.sparse.csc_array(MATRIX)
        file["s/data"], file["s/ir"], file["s/jc"] = sparse.data, sparse.indices, sparse.indptr
        file["s"].attrs["MATLAB_sparse"] = 2
    with (tmp_path / "new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    for name, variables in (("old.mat", ["m"]), ("new.mat", ["m", "s"])):
        arrays = read_arrays(tmp_path / name)
        assert list(arrays) == variables
        assert all(np.array_equal(one, MATRIX) for one in arrays.values())


def test_no_damaged_byte_of_a_mat_file_crashes_the_reader(tmp_path):
    content = {"s": {"a": MATRIX, "who": "me"}, "k": scipy.sparse.csc_array(MATRIX)}
    savemat(tmp_path / "x.mat", content)
    sound, refused = (tmp_path / "x.mat").read_bytes(), 0
    for position in range(128, len(sound)):
        try:
            read_arrays(save(tmp_path, sound[:position] + b"\x19" + sound[position + 1 :], "x.mat"))
        except InputError:
            refused += 1
    assert refused > 100


def test_real_mat_files(data):
    assert read_arrays(data / "measured/friction_phase.mat")["data.phi"].shape == (9, 4)
    path = data / "measured/four_storey_modes.mat"
    with pytest.raises(InputError, match=r"test_frequency .* test_mode .* variable"):
        read_table(path)
    frequencies = read_table(path, TableOptions(variable="test_frequency")).values
    assert frequencies.ravel() == pytest.approx([0.8829, 2.7477, 4.2998, 5.5295], abs=1e-4)


def test_vectors_become_named_columns(tmp_path):
    np.savez(tmp_path / "a.npz", k=[1.0, 2.0], m=[3, 4], gain=2.0)
    savemat(tmp_path / "a.mat", {"tests": {"k": [1.0, 2.0], "m": [3, 4]}})
    np.save(tmp_path / "a.npy", np.array([(1.0, 3), (2.0, 4)], dtype=[("k", float), ("m", int)]))
    xr.Dataset({"k": ("n", [1.0, 2.0]), "m": ("n", [3, 4])}).to_netcdf(tmp_path / "a.nc")
    for path in tmp_path.iterdir():
        assert read_table(path).select(["m", "k"]).tolist() == [[3, 1], [4, 2]]


def test_a_sparse_npz_is_one_matrix(tmp_path):
    scipy.sparse.save_npz(tmp_path / "k.npz", scipy.sparse.csr_array(MATRIX))
    assert np.array_equal(read_arrays(tmp_path / "k.npz")["k"], MATRIX)


def test_pickles_are_never_loaded(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "a.npy", np.array([trap]))
    np.savez(tmp_path / "a.npz", x=np.array([trap]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match="pickled"):
            read_table(tmp_path / name)
    with pytest.raises(InputError):
        read_table(save(tmp_path, pickle.dumps(trap), "b.npy"))
    xr.Dataset({"x": ("n", [1.0])}).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    description = tmp_path / "a.zarr/x/.zarray"
    changed = json.loads(description.read_text()) | {"compressor": {"id": "pickle"}}
    description.write_text(json.dumps(changed))
    (tmp_path / "a.zarr/x/0").write_bytes(pickle.dumps(trap))
    with pytest.raises(InputError, match="codec 'pickle'"):
        read_table(tmp_path / "a.zarr")
    assert not trap.path.exists()


def test_small_files_that_would_unpack_beyond_the_limit_are_refused(tmp_path):
    shape = (1 << 15, 1 << 15)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    save(tmp_path, header.getvalue(), "a.npy")
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    savemat(tmp_path / "sparse.mat", {"k": scipy.sparse.eye_array(shape[0], format="csc")})
    packed = zlib.compress(struct.pack("<II", 14, 2 * MAX_FILE_BYTES))
    start = (tmp_path / "sparse.mat").read_bytes()[:128]
    save(tmp_path, start + struct.pack("<II", 15, len(packed)) + packed, "packed.mat")
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("x", shape, "f8", chunks=(64, 64))
    with (tmp_path / "long.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="the limit is 1,024 MiB"):
            read_table(path)
