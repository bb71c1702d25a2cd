"""Four file types that can each hold a flat set of named members: arrays, integers and lines of ASCII text."""

import json
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from qneig.io import hdf5
from qneig.io.formats import matlab
from qneig.io.hdf5 import Members

_BANNER = b"%%MatrixMarket matrix array "
# Entries that are formatted at a time, which bounds the memory that their text takes.
_CHUNK = 1 << 16


@dataclass
class Container:
    """`read` gives those of the named members that a file holds. An array may come back with other unit axes."""

    magic: bytes  # how a file of this type begins
    write: Callable[[BinaryIO, Members], None]
    read: Callable[[BinaryIO, Collection[str]], Members]
    max_array_bytes: float = math.inf


def _write_npz(file: BinaryIO, members: Members) -> None:
    arrays: Any = {name: np.bytes_(value) if isinstance(value, str) else value for name, value in members.items()}
    np.savez(file, **arrays)


def _read_npz(file: BinaryIO, names: Collection[str]) -> Members:
    with np.load(file, allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in names if name in archive.files}
    return {name: array.item().decode("ascii") if array.dtype.kind == "S" else array for name, array in arrays.items()}


def _write_matlab(file: BinaryIO, members: Members) -> None:
    from scipy.io import savemat

    savemat(file, members, oned_as="column")


def _write_matrix_market(file: BinaryIO, members: Members) -> None:
    """The largest array is the matrix. Each other member is a comment: ``% name = text`` or ``% name : numbers``."""
    arrays = {name: value for name, value in members.items() if isinstance(value, np.ndarray)}
    main = max(arrays, key=lambda name: (arrays[name].ndim, arrays[name].size))
    matrix = arrays[main].reshape(len(arrays[main]), -1)
    is_complex = np.iscomplexobj(matrix)
    file.write(_BANNER + (b"complex" if is_complex else b"real") + b" general\n")
    for name, value in members.items():
        if name != main:
            text = value if isinstance(value, str) else json.dumps(np.asarray(value).tolist())
            file.write(f"% {name} {'=' if isinstance(value, str) else ':'} {text}\n".encode("ascii"))
    file.write(f"% matrix = {main}\n{matrix.shape[0]} {matrix.shape[1]}\n".encode("ascii"))
    for column in matrix.T:
        for start in range(0, len(column), _CHUNK):
            entries = column[start : start + _CHUNK].tolist()
            lines = (f"{z.real!r} {z.imag!r}" for z in entries) if is_complex else map(repr, entries)
            file.write("\n".join(lines).encode("ascii") + b"\n")


def _read_matrix_market(file: BinaryIO, names: Collection[str]) -> Members:
    is_complex = b"complex" in file.readline()
    members: Members = {}
    while (line := file.readline()).startswith(b"%"):
        words = line[1:].decode("ascii", "replace").strip().split(" ", 2)
        if len(words) == 3 and words[0] in (*names, "matrix"):
            name, sign, text = words
            members[name] = np.array(json.loads(text)) if sign == ":" else text
    main = str(members.pop("matrix", ""))
    if main in names:
        rows, columns = map(int, line.split())
        numbers = np.fromiter((float(word) for line in file for word in line.split()), float)
        entries = numbers.view(complex) if is_complex else numbers
        if entries.size != rows * columns:
            raise ValueError(f"it has {entries.size:,} entries, and declares {rows * columns:,}")
        members[main] = entries.reshape(columns, rows).T
    return members


HDF5 = Container(hdf5.MAGIC, hdf5.write_members, hdf5.read)
NPZ = Container(b"PK\x03\x04", _write_npz, _read_npz)
# MATLAB's limit for one variable in this version, less room for the variable's header.
MATLAB = Container(b"MATLAB 5.0", _write_matlab, matlab.read_uncompressed, 2**31 - 1024)
MATRIX_MARKET = Container(_BANNER, _write_matrix_market, _read_matrix_market)
BY_SUFFIX = {".h5": HDF5, ".hdf5": HDF5, ".npz": NPZ, ".mat": MATLAB, ".mtx": MATRIX_MARKET}
