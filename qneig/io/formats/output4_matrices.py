"""What the text and binary forms of Nastran's OUTPUT4 have in common.

A matrix is a header, a record for each column that is not zero, and a closing record for a column past the last.
A column's record gives its number, its first row and its length in words. If the first row is 0, the column is sparse:
a series of *strings*, which are runs of consecutive rows. Each string starts with its own length and first row. Those
are two integers in the BIGMAT layout, and otherwise are packed into one.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from qneig.io.formats.assembly import as_complex, from_entries, sides
from qneig.io.formats.stored import Hints, Stored, choose, quoted
from qneig.io.limits import check_size

# A packed integer is the first row plus this times the length, so a matrix with this many rows has to be BIGMAT.
_PACKING = 65536
_DIAGONAL, _SYMMETRIC, _IDENTITY = 3, 6, 8
# Real single, real double, complex single and complex double precision.
_TYPES = (1, 2, 3, 4)


@dataclass
class Matrix:
    """A header's fields, and the strings that follow it. A dense column counts as one string."""

    columns: int
    signed_rows: int  # negative for BIGMAT
    form: int
    type: int
    name: str
    _starts: list[tuple[int, int]] = field(default_factory=list)
    _numbers: list[NDArray] = field(default_factory=list)
    _last: tuple[int, int] = (0, 0)

    def __post_init__(self) -> None:
        if self.type not in _TYPES or self.columns < 0:
            raise ValueError(f"the header of {quoted(self.name)} is damaged: type {self.type}, {self.columns} columns")

    @property
    def rows(self) -> int:
        return abs(self.signed_rows)

    @property
    def shape(self) -> tuple[int, int]:
        """A diagonal matrix is stored as one column, but is square."""
        return self.rows, self.rows if self.form == _DIAGONAL and self.columns == 1 else self.columns

    @property
    def is_double(self) -> bool:
        return self.type in (2, 4)

    @property
    def is_complex(self) -> bool:
        return self.type in (3, 4)

    @property
    def string_header_words(self) -> int:
        return 2 if self.signed_rows < 0 or self.rows >= _PACKING else 1

    def string_start(self, header: list[int]) -> tuple[int, int]:
        """Return the number of words that a string's values take up, and its first row."""
        length, row = header if len(header) == 2 else divmod(header[0], _PACKING)
        if length < 2:
            raise ValueError(f"a string of {quoted(self.name)} has no values")
        return length - 1, row

    def is_closed_by(self, column: int) -> bool:
        """Tell whether the record of this column is the closing one."""
        if not 1 <= column <= self.columns + 1:
            raise ValueError(f"{quoted(self.name)} has {self.columns:,} columns, and so no column {column:,}")
        return column > self.columns

    def add(self, column: int, row: int, numbers: NDArray) -> None:
        """Take a string that starts at this row and column, counted from 1. A complex value is two numbers."""
        count, odd = divmod(len(numbers), 2 if self.is_complex else 1)
        if odd or row < 1 or row + count - 1 > self.rows or (column, row) <= self._last:
            raise ValueError(
                f"the values from row {row:,} of column {column:,} are out of order, "
                f"or do not fit the {self.rows:,} rows of {quoted(self.name)}"
            )
        self._last = column, row + count - 1
        self._starts.append((row - 1, column - 1))
        self._numbers.append(numbers)

    def assembled(self) -> sp.csr_array:
        """Join the strings."""
        numbers = np.concatenate([np.empty(0), *self._numbers])
        values = as_complex(numbers[::2], numbers[1::2]) if self.is_complex else numbers
        check_size(self.shape, values.size)
        if self.form == _IDENTITY and not values.size:
            return sp.csr_array(sp.eye(*self.shape))
        counts = np.array([len(string) for string in self._numbers], int) // (2 if self.is_complex else 1)
        first_rows, columns = np.array(self._starts, int).reshape(-1, 2).T
        rows = np.arange(values.size) + np.repeat(first_rows - (np.cumsum(counts) - counts), counts)
        columns = rows if self.shape[1] != self.columns else np.repeat(columns, counts)
        matrix = from_entries(rows, columns, values, self.shape)
        matrix.eliminate_zeros()
        return matrix


def chosen(matrices: list[Matrix], hints: Hints) -> Stored:
    """Return the matrix that is meant. Those that share a name are told apart as NAME:1, NAME:2 and so on."""
    namesakes: dict[str, list[Matrix]] = {}
    for matrix in matrices:
        namesakes.setdefault(matrix.name.upper(), []).append(matrix)
    named = {
        name if len(group) == 1 else f"{name}:{place}": matrix
        for name, group in namesakes.items()
        for place, matrix in enumerate(group, 1)
    }
    wanted = (hints.var or "").upper()
    if hints.var is None or wanted not in named:
        wanted = choose({name: matrix.shape for name, matrix in named.items()}, hints)
    entries = named[wanted].assembled()
    # Nastran writes both triangles of a symmetric matrix. Other programs may write one.
    is_triangle = named[wanted].form == _SYMMETRIC and sum(sides(entries)) == 1
    return Stored(entries, "Nastran OUTPUT4", symmetry="symmetric" if is_triangle else None)
