"""Reads a sparse matrix in PETSc's binary format, so that each rank takes its own rows and no others.

Unlike ``MatLoad`` this checks what it reads, and takes 32-bit and 64-bit files with one PETSc.
"""

import os
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qneig.distributed.team import Layout

_MATRIX, _VECTOR, _INDEX_SET = 1211216, 1211214, 1211218
_SCALAR = np.dtype(">f8")


@dataclass(frozen=True)
class Place:
    """Where a square matrix is in a file. Its row lengths begin at `offset`, and its columns and values follow."""

    path: str
    integer: np.dtype
    offset: int
    size: int
    entries: int


def find_matrices(path: str) -> list[Place]:
    """The matrices of a PETSc file, if they are all sparse, square, real and in double precision. Otherwise none."""
    if not os.path.isfile(path):
        return []
    places, offset, length = [], 0, os.path.getsize(path)
    with open(path, "rb") as file:
        integer = np.dtype(">i8" if file.read(4) == bytes(4) else ">i4")
        while offset < length:
            file.seek(offset)
            kind, rows, columns, entries = np.frombuffer(file.read(32).ljust(32, b"\0"), integer, 4).tolist()
            if kind == _MATRIX and rows == columns > 0 and entries >= 0:
                places.append(Place(path, integer, offset + 4 * integer.itemsize, rows, entries))
                offset += (4 + rows + entries) * integer.itemsize + entries * _SCALAR.itemsize
            elif kind in (_VECTOR, _INDEX_SET) and rows >= 0:
                offset += 2 * integer.itemsize + rows * (_SCALAR if kind == _VECTOR else integer).itemsize
            else:
                return []
    return places if offset == length else []


def read_rows(layout: Layout, place: Place) -> sp.csr_array:
    """This rank's rows, with global column numbers."""
    team, integer, damaged = layout.team, place.integer, f"{place.path} is damaged"

    def read(dtype: np.dtype, start: int, skipped: int, count: int) -> np.ndarray:
        array = np.fromfile(place.path, dtype, count, offset=start + skipped * dtype.itemsize)
        return array.astype(dtype.newbyteorder("="))

    with team.together():
        lengths = read(integer, place.offset, layout.first, layout.rows)
        if (lengths < 0).any():
            raise ValueError(f"{damaged}: a row has a negative length")
    shares = team.gather(int(lengths.sum(dtype=np.int64)))
    with team.together():
        if sum(shares) != place.entries:
            raise ValueError(f"{damaged}: it declares {place.entries:,} entries, but its rows have {sum(shares):,}")
        start, mine = place.offset + place.size * integer.itemsize, (sum(shares[: team.rank]), shares[team.rank])
        columns, values = read(integer, start, *mine), read(_SCALAR, start + place.entries * integer.itemsize, *mine)
        if ((columns < 0) | (columns >= place.size)).any():
            raise ValueError(f"{damaged}: a column index is out of range")
    rows = sp.csr_array((values, columns, np.append(0, np.cumsum(lengths))), shape=(layout.rows, layout.size))
    rows.sum_duplicates()
    return rows
