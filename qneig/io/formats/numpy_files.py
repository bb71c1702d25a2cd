"""NumPy's .npy and .npz, with SciPy's sparse matrices. Nothing is unpickled."""

import math
import tokenize
import warnings
import zipfile
from typing import IO

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from qneig.io.formats.assembly import as_double, check_pointers, from_compressed, from_dense, from_entries
from qneig.io.formats.stored import Hints, Stored, choose, quoted, refuse_name
from qneig.io.limits import check_memory, check_size

MAGIC = b"\x93NUMPY"


def read_npy(stream: IO[bytes], size: int) -> Stored:
    """Read one dense matrix from a stream of `size` bytes."""
    return Stored(from_dense(_array(stream, size)), "NumPy .npy")


def read_npz(archive: zipfile.ZipFile, hints: Hints) -> Stored:
    """Read what `scipy.sparse.save_npz` wrote, or one of the arrays that `numpy.savez` wrote."""
    members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}

    def load(name: str) -> NDArray:
        with archive.open(members[name]) as stream:
            array = _array(stream, members[name].file_size)
            # Reaching the end also makes zipfile verify the checksum.
            if stream.read(1):
                raise ValueError(f"the array {quoted(name)} is damaged: it is longer than its shape")
        return array

    if {"shape", "data"} <= members.keys():
        refuse_name(hints)
        try:
            return Stored(_sparse({name: load(name) for name in members}), "SciPy .npz")
        except KeyError as missing:
            raise ValueError(f"the sparse matrix lacks its array {missing}") from None

    shapes = {}
    for name, member in members.items():
        with archive.open(member) as stream:
            shape, _, _ = _header(stream)
        if len(shape) == 2 or name == hints.var or len(members) == 1:
            rows, columns, *_ = (*shape, 1, 1)
            shapes[name] = (rows, columns)
    return Stored(from_dense(load(choose(shapes, hints))), "NumPy .npz")


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    major, _ = np.lib.format.read_magic(stream)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(stream)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError):
        raise ValueError("the array's header is damaged or truncated") from None


def _array(stream: IO[bytes], size: int) -> NDArray:
    shape, fortran_order, dtype = _header(stream)
    if dtype.hasobject:
        raise ValueError(
            "the file holds pickled Python objects, which are never loaded; "
            "save a sparse matrix with scipy.sparse.save_npz"
        )
    if min(shape, default=0) < 0 or not dtype.itemsize:
        raise ValueError(f"the array's header is damaged: shape {shape}, type {dtype}")
    needed = math.prod(shape) * dtype.itemsize
    if needed <= size:
        check_memory(needed, f"an array of shape {shape}")
        data = stream.read(needed)
        if len(data) == needed:
            return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran_order else "C")
    raise ValueError(f"the file is truncated: an array of shape {shape} takes {needed:,} bytes, and it has {size:,}")


def _sparse(arrays: dict[str, NDArray]) -> sp.csr_array:
    if arrays["shape"].shape != (2,) or arrays["shape"].dtype.kind not in "iu":
        raise ValueError("the sparse array does not have two dimensions")
    shape, data = (int(arrays["shape"][0]), int(arrays["shape"][1])), arrays["data"]
    # A well-known recipe from before save_npz stores the same arrays with no format.
    layout = arrays["format"].item() if "format" in arrays else "csr" if "indptr" in arrays else "coo"
    layout = layout.decode("latin-1") if isinstance(layout, bytes) else str(layout)
    if layout in ("csr", "csc"):
        return from_compressed(arrays["indptr"], arrays["indices"], data, shape, by_columns=layout == "csc")
    if layout == "coo":
        rows, columns = arrays["coords"].reshape(2, -1) if "coords" in arrays else (arrays["row"], arrays["col"])
        return from_entries(rows, columns, data, shape)
    if layout == "bsr" and data.ndim == 3 and min(data.shape[1:]) > 0 and arrays["indices"].shape == data.shape[:1]:
        return _from_blocks(arrays["indptr"], arrays["indices"], data, shape)
    if layout == "dia" and data.ndim == 2 and arrays["offsets"].shape == data.shape[:1]:
        diagonals, columns = np.nonzero(as_double(data))
        rows = columns - arrays["offsets"][diagonals]
        inside = (rows >= 0) & (rows < shape[0]) & (columns < shape[1])
        return from_entries(rows[inside], columns[inside], data[diagonals, columns][inside], shape)
    raise ValueError(f"the arrays do not make a sparse matrix of the format {quoted(layout)}")


def _from_blocks(pointers: NDArray, indices: NDArray, blocks: NDArray, shape: tuple[int, int]) -> sp.csr_array:
    check_size(shape, blocks.size)
    _, height, width = blocks.shape
    count = check_pointers(pointers, shape[0] // height, len(blocks))
    block_rows = np.repeat(np.arange(shape[0] // height), np.diff(pointers).astype(np.int64))
    block, i, j = np.nonzero(as_double(blocks[:count]))
    rows, columns = block_rows[block] * height + i, indices[block] * np.int64(width) + j
    return from_entries(rows, columns, blocks[block, i, j], shape)
