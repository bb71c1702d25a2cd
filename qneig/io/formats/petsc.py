"""What PETSc's `MatView` writes: its binary format, its default text, or ``ascii_matlab``."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from qneig.io.formats import text
from qneig.io.formats.assembly import as_complex, from_compressed, from_dense, from_entries
from qneig.io.formats.stored import Hints, Stored, choose_by_place
from qneig.io.limits import check_size

_MATRIX, _VECTOR, _INDEX_SET = 1211216, 1211214, 1211218
_CLASSES = (_MATRIX, _VECTOR, _INDEX_SET)
MAGIC = tuple(class_id.to_bytes(width, "big") for class_id in _CLASSES for width in (4, 8))

# In place of the number of entries, this marks a dense matrix, stored by rows.
_DENSE = -1
# The file does not say which of these it holds. Only with the right one does each object end where the next starts.
_SCALARS: list[np.dtype] = [np.dtype(">f8"), np.dtype(">c16"), np.dtype(">f4")]

TEXT_START = re.compile(r"^[ %]{0,40}Mat Object:|^ {0,40}row 0: +\(\d+,", re.M)

_TEXT = "PETSc text"
_OBJECT = re.compile(r"^[ %]{0,40}(\w+) Object:", re.M)
_TYPE = re.compile(r"type: *(\w+)")
_ROW = re.compile(r" *row (\d{1,12}):(.*)")
_ENTRY = re.compile(r" *\((\d{1,12}), ([^()]{1,80})\)")
_MATLAB_SIZE = re.compile(r"% Size = (\d{1,12}) (\d{1,12})")
_MATLAB_ENTRIES = re.compile(r"% Nonzeros = (\d{1,12})")
_ROUNDED = "PETSc prints about six digits of each value; its binary and ascii_matlab formats keep them all"


class _Walk:
    """Goes through a file with one type of scalar. It keeps the objects' classes, the matrices, and any fault."""

    def __init__(self, data: bytes, scalar: np.dtype) -> None:
        self._data, self._offset, self.scalar = data, 0, scalar
        self._integer = integer = np.dtype(">i8" if data.startswith(bytes(4)) else ">i4")
        self.classes: list[int] = []
        self.matrices: list[tuple[tuple[int, int], Callable[[], sp.csr_array]]] = []  # shapes, and how to assemble
        self.fault: ValueError | None = None
        try:
            while (start := self._offset) < len(data):
                if (class_id := int(self._take(integer, 1)[0])) not in _CLASSES:
                    raise ValueError(f"the file is damaged or truncated: no PETSc object starts at byte {start:,}")
                self.classes.append(class_id)
                if class_id == _MATRIX:
                    self.matrices.append(self._take_matrix())
                else:
                    self._take(scalar if class_id == _VECTOR else integer, int(self._take(integer, 1)[0]))
        except ValueError as fault:
            self.fault = fault

    def _take(self, dtype: np.dtype, count: int) -> NDArray:
        end = self._offset + count * dtype.itemsize
        if count < 0 or end > len(self._data):
            raise ValueError(f"the file is truncated: its sizes call for {end:,} bytes, and it has {len(self._data):,}")
        array, self._offset = np.frombuffer(self._data, dtype, count, self._offset), end
        return array

    def _take_matrix(self) -> tuple[tuple[int, int], Callable[[], sp.csr_array]]:
        rows, columns, entries = self._take(self._integer, 3).tolist()
        check_size(shape := (rows, columns), rows * columns if entries == _DENSE else entries)
        if entries == _DENSE:
            return shape, partial(from_dense, self._take(self.scalar, rows * columns).reshape(shape))
        pointers = np.append(0, np.cumsum(self._take(self._integer, rows), dtype=np.int64))
        if pointers[-1] != entries:
            raise ValueError(f"the header declares {entries:,} entries, but the rows add up to {pointers[-1]:,}")
        indices, values = self._take(self._integer, entries), self._take(self.scalar, entries)
        return shape, partial(from_compressed, pointers, indices, values, shape, by_columns=False)


def read_binary(data: bytes, hints: Hints) -> Stored:
    """Read a matrix from a file that starts with `MAGIC`."""
    walk = max((_Walk(data, scalar) for scalar in _SCALARS), key=lambda walk: (not walk.fault, len(walk.classes)))
    notes = []
    if walk.fault:
        if not walk.matrices or walk.classes[-1] == _MATRIX:
            raise walk.fault
        notes.append(f"the matrix is whole, but not all that follows it can be read ({walk.fault})")
    # A double-precision file that lost just the second half of its values has the length of a single-precision one.
    if walk.scalar.itemsize == 4 and len(walk.classes) == 1:
        notes.append("by its length the file is in single precision; if it is not, it is truncated")
    _, assemble = walk.matrices[choose_by_place([shape for shape, _ in walk.matrices], hints)]
    return Stored(assemble(), "PETSc binary", notes=notes)


def read_text(source: str, hints: Hints) -> Stored:
    """Read a matrix from a text that has `TEXT_START`."""
    lines = source.split("\n")
    classes = {at: found[1] for at, line in enumerate(lines) if (found := _OBJECT.match(line))} or {0: "Mat"}
    # A solver's log also describes matrices whose entries it does not print.
    matrices = [
        stored
        for start, stop in zip(classes, [*list(classes)[1:], len(lines)])
        if classes[start] == "Mat" and (stored := _read_object(lines[start:stop], start + 1, hints))
    ]
    if not matrices:
        raise ValueError("PETSc describes a matrix here, but not its entries. Save it with -mat_view binary:FILE")
    return matrices[choose_by_place([stored.matrix.shape for stored in matrices], hints)]


def _read_object(lines: list[str], first: int, hints: Hints) -> Stored | None:
    """Read the lines of one matrix, which start at line `first` of the file. Return None if they hold no entries."""
    header = "\n".join(line[:200] for line in lines[:8])
    kind = found[1] if (found := _TYPE.search(header)) else ""
    if size := _MATLAB_SIZE.search(header):
        stored = _read_matlab(lines, first, (int(size[1]), int(size[2])), header, hints)
    elif any(map(_ROW.match, lines)):
        stored = _read_rows(lines, first)
    elif "dense" in kind and (rows := _numeric_rows(lines, first)):
        stored = Stored(from_dense(text.to_table(rows, hints)), _TEXT)
    else:
        return None
    if "sbaij" not in kind:
        return stored
    if stored.matrix.dtype.kind != "c":
        return replace(stored, symmetry="symmetric")
    if hints.mirror is None:
        raise ValueError(
            "PETSc prints one triangle of a complex SBAIJ matrix, which may be symmetric or Hermitian. "
            f"If it is Hermitian, use {hints.flag('mirror')}"
        )
    return stored


def _read_rows(lines: list[str], first: int) -> Stored:
    """Read lines such as ``row 0: (0, 2.)  (1, -1. + 0.5 i)``. They do not give the number of columns."""
    rows = text.Rows(lines, list(range(first, first + len(lines))))
    size, positions, values = 0, [], []
    for at, line in enumerate(lines):
        row = _ROW.match(line)
        if not row:
            if _ENTRY.match(line):
                raise rows.error(at, "these entries belong to no row")
            continue
        if int(row[1]) != size:
            raise rows.error(at, f"expected row {size}")
        entries, end = row[2].rstrip(), 0
        while end < len(entries):
            entry = _ENTRY.match(entries, end)
            if not entry or (value := text.to_value(entry[2].replace(" ", ""))) is None:
                raise rows.error(at, "expected entries such as (3, 1.5) (is the file truncated?)")
            positions.append((size, int(entry[1])))
            values.append(value)
            end = entry.end()
        size += 1
    i, j = np.array(positions, int).reshape(-1, 2).T
    if j.max(initial=0) >= size:
        raise ValueError(f"column {j.max():,} lies past the last row: the file is truncated, or the matrix not square")
    return Stored(from_entries(i, j, np.array(values), (size, size)), _TEXT, notes=[_ROUNDED])


def _numeric_rows(lines: list[str], first: int) -> text.Rows:
    """Return the lines from the first that starts with a number to the last that does."""
    rows = text.Rows.of(lines, first=first).with_complex_numbers_joined()
    numeric = [at for at, line in enumerate(rows.lines) if text.is_numeric("".join(line.split(maxsplit=1)[:1]))]
    return rows[numeric[0] : numeric[-1] + 1] if numeric else rows[:0]


def _read_matlab(lines: list[str], first: int, shape: tuple[int, int], header: str, hints: Hints) -> Stored:
    """Read the table between ``[`` and ``];``: triplets if the `header` counts entries, and else dense rows."""
    end = next((at for at, line in enumerate(lines) if line.strip() == "];"), None)
    if end is None:
        raise ValueError(f"the file is truncated: no '];' closes the matrix that starts on line {first}")
    rows = _numeric_rows(lines[:end], first)
    table, entries = text.to_table(rows, hints), _MATLAB_ENTRIES.search(header)
    if entries is None and table.shape == shape:
        return Stored(from_dense(table), _TEXT)
    # A last entry of zero may be added, to give MATLAB the size.
    if entries is None or len(table) - int(entries[1]) not in (0, 1) or table.shape[1] not in (3, 4):
        raise ValueError(f"the matrix that starts on line {first} does not have the entries that its header declares")
    i, j = text.to_indices(table[:, :2], rows).T - 1
    values = as_complex(*text.to_real(table[:, 2:], rows).T) if table.shape[1] == 4 else table[:, 2]
    return Stored(from_entries(i, j, values, shape), _TEXT)
