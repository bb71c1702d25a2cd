"""What PETSc's `MatView` prints, in its default format or in ``ascii_matlab``."""

import re
from dataclasses import replace

import numpy as np

from qneig.io.formats import text
from qneig.io.formats.assembly import as_complex, from_dense, from_entries
from qneig.io.formats.stored import Hints, Stored, choose

START = re.compile(r"^[ %]{0,40}Mat Object:|^ {0,40}row 0: +\(\d+,", re.M)

_FORMAT = "PETSc text"
_OBJECT = re.compile(r"^[ %]{0,40}(\w+) Object:", re.M)
_TYPE = re.compile(r"type: *(\w+)")
_ROW = re.compile(r" *row (\d{1,12}):(.*)")
_ENTRY = re.compile(r" *\((\d{1,12}), ([^()]{1,80})\)")
_MATLAB_SIZE = re.compile(r"% Size = (\d{1,12}) (\d{1,12})")
_MATLAB_ENTRIES = re.compile(r"% Nonzeros = (\d{1,12})")
_ROUNDED = "PETSc prints about six digits of each value; its binary and ascii_matlab formats keep them all"


def read(source: str, hints: Hints) -> Stored:
    """Read a matrix. Several in one file are named by their place: 1, 2 and so on."""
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
    named = {str(place): stored for place, stored in enumerate(matrices, 1)}
    return named[choose({name: stored.matrix.shape for name, stored in named.items()}, hints)]


def _read_object(lines: list[str], first: int, hints: Hints) -> Stored | None:
    """Read the lines of one matrix, which start at line `first` of the file. Return None if they hold no entries."""
    header = "\n".join(line[:200] for line in lines[:8])
    kind = found[1] if (found := _TYPE.search(header)) else ""
    if size := _MATLAB_SIZE.search(header):
        stored = _read_matlab(lines, first, (int(size[1]), int(size[2])), _MATLAB_ENTRIES.search(header), hints)
    elif any(map(_ROW.match, lines)):
        stored = _read_rows(lines, first)
    elif "dense" in kind and (rows := _numeric_rows(lines, first)):
        stored = Stored(from_dense(text.to_table(rows, None, hints)), _FORMAT)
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
    return Stored(from_entries(i, j, np.array(values), (size, size)), _FORMAT, notes=[_ROUNDED])


def _numeric_rows(lines: list[str], first: int) -> text.Rows:
    """Return the lines from the first that starts with a number to the last that does."""
    rows = text.Rows.of(lines, first=first).with_complex_numbers_joined()
    numeric = [at for at, line in enumerate(rows.lines) if text.is_numeric("".join(line.split(maxsplit=1)[:1]))]
    return rows[numeric[0] : numeric[-1] + 1] if numeric else rows[:0]


def _read_matlab(
    lines: list[str], first: int, shape: tuple[int, int], entries: re.Match[str] | None, hints: Hints
) -> Stored:
    """Read the table between ``[`` and ``];``: triplets if the header counts `entries`, and else dense rows."""
    end = next((at for at, line in enumerate(lines) if line.strip() == "];"), None)
    if end is None:
        raise ValueError(f"the file is truncated: no '];' closes the matrix that starts on line {first}")
    rows = _numeric_rows(lines[:end], first)
    table = text.to_table(rows, None, hints)
    if entries is None and table.shape == shape:
        return Stored(from_dense(table), _FORMAT)
    # A last entry of zero may be added, to give MATLAB the size.
    if entries is None or len(table) - int(entries[1]) not in (0, 1) or table.shape[1] not in (3, 4):
        raise ValueError(f"the matrix that starts on line {first} does not have the entries that its header declares")
    i, j = text.to_indices(table[:, :2], rows).T - 1
    values = as_complex(*text.to_real(table[:, 2:], rows).T) if table.shape[1] == 4 else table[:, 2]
    return Stored(from_entries(i, j, values, shape), _FORMAT)
