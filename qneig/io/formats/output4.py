"""Nastran's OUTPUT4, as text or as Fortran's unformatted records.

A matrix is a header, a record for each column that is not zero, and a closing record for a column past the last.
A column's record gives its number, its first row and its length in words. If the first row is 0, the column is sparse:
a series of *strings*, which are runs of consecutive rows. Each string starts with its own length and first row. Those
are two integers in the BIGMAT layout, and otherwise are packed into one.

Text has integers in 8 columns each, and values in the Fortran format that the header names. Records come in either
byte order, and with words of 4 or 8 bytes.
"""

import re
import struct
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from qneig.io.formats import text
from qneig.io.formats.assembly import as_complex, from_entries, sides
from qneig.io.formats.stored import Hints, Stored, choose, quoted
from qneig.io.limits import check_size

# A packed integer is the first row plus this times the length, so a matrix with this many rows has to be BIGMAT.
_PACKING = 65536
_DIAGONAL, _SYMMETRIC, _IDENTITY = 3, 6, 8
# Real single, real double, complex single and complex double precision.
_TYPES = (1, 2, 3, 4)
_UNCLOSED = "the file is truncated: its last OUTPUT4 matrix has no closing record"

# Columns, rows, form, type, name and format. The first two fields are twice as wide where 8 columns are too few.
_HEADER = re.compile(
    r"(?P<size>[ \d-]{15}\d|[ \d-]{31}\d) {6}(?P<form>[ \d]\d) {7}(?P<type>\d)(?P<name>.{1,8}) {0,40}"
    r"(?:\(?(?:1P,?)?\d{1,3}[ED](?P<width>[1-9]\d?)\.\d+\)?)?(?:\|I16)? *",
    re.I | re.A,
)
_INTEGERS = re.compile(r"[ \d-]{1,80}", re.A)
_INTEGER_WIDTH = 8
# The width of a value if the header names no format.
_DEFAULT_WIDTH = 16

# A header is four integers, and a name in two words.
_HEADER_WORDS = 6
# A record's length in bytes stands before it and after it, in this many bytes.
_MARKER_BYTES = 4


class _Matrix:
    """A header's fields, and the strings that follow it. A dense column counts as one string."""

    def __init__(self, columns: int, signed_rows: int, form: int, type: int, name: str) -> None:
        if type not in _TYPES or columns < 0:
            raise ValueError(f"the header of {quoted(name)} is damaged: type {type}, {columns} columns")
        self.columns, self.rows, self.form, self.name = columns, abs(signed_rows), form, name
        self.is_double, self.is_complex = type in (2, 4), type in (3, 4)
        self._is_bigmat = signed_rows < 0 or self.rows >= _PACKING
        # A diagonal matrix is stored as one column, but is square.
        self.shape = self.rows, self.rows if form == _DIAGONAL and columns == 1 else columns
        self._starts: list[tuple[int, int]] = []
        self._numbers: list[NDArray] = []
        self._last = 0, 0

    def is_closed_by(self, column: int) -> bool:
        """Tell whether the record of this column is the closing one."""
        if not 1 <= column <= self.columns + 1:
            raise ValueError(f"{quoted(self.name)} has {self.columns:,} columns, and so no column {column:,}")
        return column > self.columns

    def _add(self, column: int, row: int, numbers: NDArray) -> None:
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

    def add_column(
        self, column: int, row: int, length: int, integers: Callable[[int], list[int]], values: Callable[[int], NDArray]
    ) -> None:
        """Take a column of `length` words. `integers` and `values` read the next so many words of the file."""
        if row:
            return self._add(column, row, values(length))
        while length > 0:
            words, row = integers(2) if self._is_bigmat else divmod(integers(1)[0], _PACKING)
            if words < 2:
                raise ValueError(f"a string of {quoted(self.name)} has no values")
            self._add(column, row, values(words - 1))
            length -= words + self._is_bigmat

    def assembled(self) -> sp.csr_array:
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


def _chosen(matrices: list[_Matrix], hints: Hints) -> Stored:
    """Return the matrix that is meant. Those that share a name are told apart as NAME:1, NAME:2 and so on."""
    namesakes: dict[str, list[_Matrix]] = {}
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


def is_text(head: str) -> bool:
    """Tell whether the text starts with a header, and a column's three integers follow it."""
    first, second, *_ = *head.lstrip("\n").split("\n", 2), ""
    header = _HEADER.fullmatch(first)
    is_named = header and (header["width"] or re.search("[A-Za-z]", header["name"]))
    return bool(is_named and _INTEGERS.fullmatch(second.rstrip()) and len(second.rstrip()) >= 3 * _INTEGER_WIDTH)


class _Lines:
    """The lines that are not blank, taken one at a time."""

    def __init__(self, source: str) -> None:
        self._numbered = ((number, line.rstrip()) for number, line in enumerate(source.split("\n"), 1) if line.strip())
        self._next = next(self._numbered, None)
        self.number = 0

    def __bool__(self) -> bool:
        return self._next is not None

    def take(self) -> str:
        if self._next is None:
            raise ValueError(_UNCLOSED)
        (self.number, line), self._next = self._next, next(self._numbered, None)
        if len(line) > text.LONGEST_LINE:
            raise ValueError(f"expected at most {text.LONGEST_LINE:,} characters, found {len(line):,}")
        return line

    def integers(self, count: int) -> list[int]:
        line = self.take()
        words = line.split() if _INTEGERS.fullmatch(line) else []
        if words and len(words) != count:
            words = _cut(line, _INTEGER_WIDTH)
        if len(words) != count or not all(word.removeprefix("-").isdigit() for word in words):
            raise ValueError(f"expected {count} whole numbers, found {quoted(line.strip())}")
        return [int(word) for word in words]

    def values(self, width: int) -> np.ndarray:
        """Read the values up to the next line of integers."""
        numbers = []
        while self._next and not _INTEGERS.fullmatch(self._next[1]):
            line = self.take()
            if len(line) % width:
                raise ValueError(f"expected values of {width} columns each (truncated?), found {quoted(line.strip())}")
            for word in _cut(line, width):
                if (number := text.to_number(word)) is None:
                    raise ValueError(f"{quoted(word)} is not a number")
                numbers.append(number)
        if not self._next:
            raise ValueError(_UNCLOSED)
        return np.array(numbers)


def _cut(line: str, width: int) -> list[str]:
    return [line[start : start + width].strip() for start in range(0, len(line), width)]


def read_text(source: str, hints: Hints) -> Stored:
    """Read one matrix from a text that `is_text` accepted."""
    lines, matrices = _Lines(source), []
    try:
        while lines:
            matrices.append(_take_matrix(lines))
    except ValueError as error:
        raise ValueError(f"line {lines.number}: {error}") from None
    return _chosen(matrices, hints)


def _take_matrix(lines: _Lines) -> _Matrix:
    line = lines.take()
    header = _HEADER.fullmatch(line)
    size = _cut(header["size"], len(header["size"]) // 2) if header else []
    if not header or not all(word.removeprefix("-").isdigit() for word in size):
        raise ValueError(f"expected the header of an OUTPUT4 matrix, found {quoted(line.strip())}")
    matrix = _Matrix(int(size[0]), int(size[1]), int(header["form"]), int(header["type"]), header["name"].strip())
    width = int(header["width"] or _DEFAULT_WIDTH)
    # Writers differ on whether a double-precision number counts as one word or as two, but each keeps to its choice.
    words_per_number = {1, 2} if matrix.is_double else {1}

    def values(length: int) -> NDArray:
        numbers = lines.values(width)
        words_per_number.intersection_update({words for words in (1, 2) if words * len(numbers) == length})
        if not words_per_number:
            raise ValueError(f"column {column:,} has {len(numbers):,} numbers where it declares {length:,} words")
        return numbers

    while True:
        column, row, length = lines.integers(3)
        if matrix.is_closed_by(column):
            lines.take()  # a value that means nothing
            return matrix
        matrix.add_column(column, row, length, lines.integers, values)


class _Record:
    """The words of a record, taken from its start."""

    def __init__(self, data: memoryview, word: np.dtype) -> None:
        self._rest, self._word = data, word

    def header(self) -> _Matrix:
        if len(self._rest) != _HEADER_WORDS * self._word.itemsize:
            raise ValueError("expected the header of a matrix")
        columns, rows, form, value_type = self.integers(4)
        # An 8-byte word may hold four characters and four blanks.
        return _Matrix(columns, rows, form, value_type, bytes(self._rest).translate(None, b" \0").decode("latin-1"))

    def add_to(self, matrix: _Matrix) -> bool:
        """Add a column to the matrix, or return True if this is its closing record."""
        column, row, length = self.integers(3)
        if matrix.is_closed_by(column):
            return True
        if length * self._word.itemsize != len(self._rest):
            raise ValueError(f"column {column:,} declares {length:,} words, which is not the record's length")
        matrix.add_column(column, row, length, self.integers, partial(self.values, double=matrix.is_double))
        return False

    def integers(self, count: int) -> list[int]:
        part = self._take(count)
        if len(part) != count * self._word.itemsize:
            raise ValueError("the record is too short")
        return np.frombuffer(part, self._word).tolist()

    def values(self, count: int, *, double: bool) -> NDArray:
        """Read `count` words as real numbers. With 8-byte words, single precision is double too."""
        size, part = 8 if double else self._word.itemsize, self._take(count)
        if len(part) != count * self._word.itemsize or len(part) % size:
            raise ValueError("the record's length does not match its number of values")
        return np.frombuffer(part, f"{self._word.byteorder}f{size}")

    def _take(self, count: int) -> memoryview:
        part, self._rest = self._rest[: count * self._word.itemsize], self._rest[count * self._word.itemsize :]
        return part


def binary_word(head: bytes) -> str | None:
    """The type of a word as an integer, such as ">i8", if the first record has the length of a header."""
    for order, size in product("<>", (4, 8)):
        marker = struct.pack(f"{order}i", _HEADER_WORDS * size)
        if head.startswith(marker) and head.startswith(marker, _MARKER_BYTES + _HEADER_WORDS * size):
            return f"{order}i{size}"
    return None


def read_binary(data: bytes, word: str, hints: Hints) -> Stored:
    """Read one matrix from a file whose `binary_word` is `word`."""
    matrices: list[_Matrix] = []
    offset, closed, dtype = 0, True, np.dtype(word)
    while offset < len(data):
        marker = data[offset : (start := offset + _MARKER_BYTES)]
        end = start + int.from_bytes(marker, "little" if word[0] == "<" else "big")
        if data[end : end + _MARKER_BYTES] != marker:
            raise ValueError(f"the file is truncated or damaged: the OUTPUT4 record at byte {offset:,} has no end")
        record = _Record(memoryview(data)[start:end], dtype)
        try:
            if closed:
                matrices.append(record.header())
            closed = not closed and record.add_to(matrices[-1])
        except ValueError as error:
            raise ValueError(f"the OUTPUT4 record at byte {offset:,}: {error}") from None
        offset = end + _MARKER_BYTES
    if not closed:
        raise ValueError(_UNCLOSED)
    return _chosen(matrices, hints)
