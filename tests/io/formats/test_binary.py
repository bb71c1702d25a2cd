"""MATLAB, NumPy and PETSc."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from matrix_writers import mat5, mat73, petsc, put_sparse, read, saved, symmetric

# Not symmetric, so that a transposition shows.
REAL, COMPLEX = np.triu(symmetric(), -3), np.triu(symmetric(dtype=complex), -3)
either_type = pytest.mark.parametrize("A", [REAL, COMPLEX], ids=["real", "complex"])


@either_type
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("store", [np.array, sp.csc_matrix])
def test_matlab_v5(A, compressed, store):
    others = {"b": np.ones((6, 1)), "title": "text", "cells": np.array([[1, "a"]], object), "n": 6}
    np.testing.assert_array_equal(read(mat5({**others, "K": store(A)}, do_compression=compressed)), A)


@pytest.mark.parametrize("store", [np.array, sp.csc_matrix])
@pytest.mark.parametrize("dtype", [bool, np.int16, np.float32])
def test_matlab_v5_in_other_types(store, dtype):
    np.testing.assert_array_equal(read(mat5({"A": store(REAL.astype(dtype))})), REAL.astype(dtype))


@either_type
def test_matlab_v73(A):
    def fill(root):
        put_sparse(root, "S", A)
        root["D"] = A.T.copy().view([("real", float), ("imag", float)] if A is COMPLEX else float)
        root["D"].attrs["MATLAB_class"] = np.bytes_("double")

    data = mat73(fill)
    with pytest.raises(ValueError, match=r"several matrices: 'D' .6 × 6., 'S' .6 × 6.\. Choose one with var='NAME'"):
        read(data)
    for name in "SD":
        np.testing.assert_array_equal(read(data, var=name), A)


def problem_v73(root):
    put_sparse(root, "Problem/A", REAL)
    put_sparse(root, "Problem/aux/M", 2 * REAL)


@pytest.mark.parametrize(
    "data",
    [mat5({"Problem": {"name": "G/n", "aux": {"M": 2 * REAL}, "A": sp.csc_matrix(REAL)}}), mat73(problem_v73)],
    ids=["v5", "v7.3"],
)
def test_the_collections_structure(data):
    np.testing.assert_array_equal(read(data), REAL)
    for name in ["M", "Problem.aux.M"]:
        np.testing.assert_array_equal(read(data, var=name), 2 * REAL)
    with pytest.raises(ValueError, match=r"no single matrix is named 'K'.*Problem\.A"):
        read(data, var="K")


@pytest.mark.parametrize("way", ["link", "link through a link", "storage", "virtual"])
def test_hdf5_never_leads_outside_its_file(tmp_path, way):
    other, raw = str(tmp_path / "other.h5"), tmp_path / "raw"
    raw.write_bytes(REAL.tobytes())
    with h5py.File(other, "w") as file:
        file["A"] = REAL

    with h5py.File(tmp_path / "A.mat", "w", userblock_size=512) as root:
        if way == "link":
            root["A"] = h5py.ExternalLink(other, "A")
        elif way == "link through a link":
            root["#refs#"], root["A"] = h5py.ExternalLink(other, "/"), h5py.SoftLink("/#refs#/A")
        elif way == "storage":
            root.create_dataset("A", (6, 6), float, external=str(raw))
        else:
            layout = h5py.VirtualLayout((6, 6), float)
            layout[:] = h5py.VirtualSource(other, "A", (6, 6))
            root.create_virtual_dataset("A", layout)
    with pytest.raises(ValueError, match=r"never (followed|opened)"):
        read((tmp_path / "A.mat").read_bytes())


def test_hdf5_with_a_cycle_or_an_absurd_size():
    def cycle(root):
        put_sparse(root, "s/A", REAL)
        root["s/again"] = root["s"]

    np.testing.assert_array_equal(read(mat73(cycle)), REAL)
    with pytest.raises(ValueError, match="not plausible"):
        read(mat73(lambda root: root.create_dataset("A", (40_000, 40_000), float, chunks=True)))


@either_type
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_sparse_npz(A, layout):
    matrix = sp.bsr_array(A, blocksize=(2, 3)) if layout == "bsr" else sp.csr_array(A).asformat(layout)
    np.testing.assert_array_equal(read(saved(lambda file: sp.save_npz(file, matrix))), A)


@pytest.mark.parametrize("array", [REAL, COMPLEX, np.asfortranarray(REAL), REAL.astype(">f4"), REAL.astype(int)])
def test_dense_numpy(array):
    np.testing.assert_array_equal(read(saved(lambda file: np.save(file, array))), array)
    np.testing.assert_array_equal(read(saved(lambda file: np.savez(file, b=np.ones(6), K=array))), array)
    np.testing.assert_array_equal(read(saved(lambda file: np.savez(file, M=np.eye(6), K=array)), var="K"), array)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("something was unpickled",)


def test_nothing_is_unpickled():
    array = np.array([[Trap()]])
    savers = [
        lambda f: np.save(f, array),
        lambda f: np.savez(f, A=array),
        lambda f: np.savez(f, shape=[1, 1], data=array),
    ]
    for data in [pickle.dumps(Trap()), *map(saved, savers)]:
        with pytest.raises(ValueError, match="never loaded"):
            read(data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indices": [0, 2]}, "outside the matrix"),
        ({"indices": [0, -1]}, "outside the matrix"),
        ({"indices": [0.0, 0.5]}, "not whole numbers"),
        ({"indptr": [0, 9, 0]}, "do not rise"),
        ({"indptr": [0, 1, 3]}, "only 2 are stored"),
        ({"shape": [2, 10**12]}, "beyond the limits"),
        ({"data": ["a", "b"]}, "not numbers"),
        ({"format": "coo"}, "lacks its array 'row'"),
    ],
)
def test_inconsistent_npz(change, message):
    arrays = {"format": "csr", "shape": [2, 2], "indptr": [0, 1, 2], "indices": [0, 1], "data": [1.0, 2.0]} | change
    with pytest.raises(ValueError, match=message):
        read(saved(lambda file: np.savez(file, **arrays)))


def test_npy_with_an_absurd_shape():
    data = saved(lambda file: np.save(file, REAL)).replace(b"(6, 6), }" + b" " * 10, b"(900000, 900000), }")
    with pytest.raises(ValueError, match="truncated: an array of shape"):
        read(data)


@pytest.mark.parametrize("integer", [">i4", ">i8"])
@pytest.mark.parametrize(("A", "scalar"), [(REAL, ">f8"), (REAL, ">f4"), (COMPLEX, ">c16")])
def test_petsc(A, integer, scalar):
    matrix = petsc(A, integer, scalar)
    vector = np.array([1211214, 6], integer).tobytes() + np.ones(6, scalar).tobytes()
    dense = np.array([1211216, 6, 6, -1], integer).tobytes() + A.astype(scalar).tobytes()
    for data in [matrix, matrix + vector, vector + matrix, matrix + vector[:-3], dense]:
        np.testing.assert_array_equal(read(data), A)
    two = matrix + petsc(2 * A, integer, scalar)
    with pytest.raises(ValueError, match="several matrices"):
        read(two)
    np.testing.assert_array_equal(read(two, var="2"), 2 * A)
    for data in [matrix[:-3], two[:-3]]:
        with pytest.raises(ValueError, match="truncated"):
            read(data)


@pytest.mark.parametrize("size", [512, 4096])
def test_hdf5_after_a_user_block(tmp_path, size):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=size) as file:
        file["A"] = np.eye(3)
    np.testing.assert_array_equal(read((tmp_path / "a.h5").read_bytes()), np.eye(3))
