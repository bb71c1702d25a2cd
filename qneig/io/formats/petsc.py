"""PETSc's binary format, as `MatView` writes it."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from qneig.io.formats.assembly import from_compressed, from_dense
from qneig.io.formats.stored import Hints, Stored, choose
from qneig.io.limits import check_size

_MATRIX, _VECTOR, _INDEX_SET = 1211216, 1211214, 1211218
_CLASSES = (_MATRIX, _VECTOR, _INDEX_SET)
MAGIC = tuple(class_id.to_bytes(width, "big") for class_id in _CLASSES for width in (4, 8))

# In place of the number of entries, this marks a dense matrix, stored by rows.
_DENSE = -1
# The file does not say which of these it holds. Only with the right one does each object end where the next starts.
_SCALARS: list[np.dtype] = [np.dtype(">f8"), np.dtype(">c16"), np.dtype(">f4")]


@dataclass(frozen=True)
class _Matrix:
    shape: tuple[int, int]
    counts: NDArray | None
    indices: NDArray | None
    values: NDArray


class _Cursor:
    def __init__(self, data: bytes) -> None:
        self._data, self.offset = data, 0

    def take(self, dtype: np.dtype, count: int) -> NDArray:
        end = self.offset + count * dtype.itemsize
        if count < 0 or end > len(self._data):
            raise ValueError(f"the file is truncated: its sizes call for {end:,} bytes, and it has {len(self._data):,}")
        array, self.offset = np.frombuffer(self._data, dtype, count, self.offset), end
        return array


@dataclass
class _Walk:
    """What was found with one type of scalar: the objects' classes, the matrices, and the fault that ended it."""

    scalar: np.dtype
    classes: list[int] = field(default_factory=list)
    matrices: list[_Matrix] = field(default_factory=list)
    fault: ValueError | None = None


def read(data: bytes, hints: Hints) -> Stored:
    """Read a matrix. Several in one file are named by their place: 1, 2 and so on."""
    walk = max((_walk(data, scalar) for scalar in _SCALARS), key=lambda walk: (not walk.fault, len(walk.classes)))
    notes = []
    if walk.fault:
        if not walk.matrices or walk.classes[-1] == _MATRIX:
            raise walk.fault
        notes.append(f"the matrix is whole, but not all that follows it can be read ({walk.fault})")
    # A double-precision file that lost just the second half of its values has the length of a single-precision one.
    if walk.scalar.itemsize == 4 and len(walk.classes) == 1:
        notes.append("by its length the file is in single precision; if it is not, it is truncated")
    named = {str(place): matrix for place, matrix in enumerate(walk.matrices, 1)}
    chosen = named[choose({name: matrix.shape for name, matrix in named.items()}, hints)]
    if chosen.counts is None or chosen.indices is None:
        matrix = from_dense(chosen.values.reshape(chosen.shape))
    else:
        pointers = np.concatenate([[0], np.cumsum(chosen.counts, dtype=np.int64)])
        matrix = from_compressed(pointers, chosen.indices, chosen.values, chosen.shape, by_columns=False)
    return Stored(matrix, "PETSc binary", notes=notes)


def _walk(data: bytes, scalar: np.dtype) -> _Walk:
    integer = np.dtype(">i8" if data.startswith(bytes(4)) else ">i4")
    cursor, walk = _Cursor(data), _Walk(scalar)
    try:
        while cursor.offset < len(data):
            start, class_id = cursor.offset, int(cursor.take(integer, 1)[0])
            if class_id not in _CLASSES:
                raise ValueError(f"the file is damaged or truncated: no PETSc object starts at byte {start:,}")
            walk.classes.append(class_id)
            if class_id == _MATRIX:
                walk.matrices.append(_take_matrix(cursor, integer, scalar))
            else:
                cursor.take(scalar if class_id == _VECTOR else integer, int(cursor.take(integer, 1)[0]))
    except ValueError as fault:
        walk.fault = fault
    return walk


def _take_matrix(cursor: _Cursor, integer: np.dtype, scalar: np.dtype) -> _Matrix:
    rows, columns, entries = cursor.take(integer, 3).tolist()
    check_size((rows, columns), rows * columns if entries == _DENSE else entries)
    if entries == _DENSE:
        return _Matrix((rows, columns), None, None, cursor.take(scalar, rows * columns))
    counts = cursor.take(integer, rows)
    if counts.sum() != entries:
        raise ValueError(f"the header declares {entries:,} entries, but the rows add up to {counts.sum():,}")
    return _Matrix((rows, columns), counts, cursor.take(integer, entries), cursor.take(scalar, entries))
