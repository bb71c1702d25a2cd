"""Nastran's OUTPUT4 as Fortran's unformatted records, in either byte order and with words of 4 or 8 bytes."""

import struct
from dataclasses import dataclass

import numpy as np

from qneig.io.formats.output4_matrices import Matrix, chosen
from qneig.io.formats.stored import Hints, Stored

# A header is four integers, and a name in two words.
_HEADER_WORDS = 6
# A record's length in bytes stands before it and after it, in this many bytes.
_MARKER_BYTES = 4


@dataclass(frozen=True)
class _Words:
    """The byte order, as "<" or ">", and the bytes in a word."""

    order: str
    size: int

    def integers(self, record: memoryview, start: int, count: int) -> list[int]:
        """Read `count` words of a record, from word `start` on."""
        if (start + count) * self.size > len(record):
            raise ValueError("the record is too short")
        code = "i" if self.size == 4 else "q"
        return list(struct.unpack_from(f"{self.order}{count}{code}", record, start * self.size))

    def numbers(self, record: memoryview, start: int, count: int, *, double: bool) -> np.ndarray:
        """Read the same as real numbers. With 8-byte words, single precision is double too."""
        size, part = 8 if double else self.size, record[start * self.size : (start + count) * self.size]
        if len(part) != count * self.size or len(part) % size:
            raise ValueError("the record's length does not match its number of values")
        return np.frombuffer(part, f"{self.order}f{size}")


def _words_of(head: bytes) -> _Words | None:
    for words in (_Words(order, size) for order in "<>" for size in (4, 8)):
        length = _HEADER_WORDS * words.size
        marker = struct.pack(f"{words.order}i", length)
        if head.startswith(marker) and head.startswith(marker, _MARKER_BYTES + length):
            return words
    return None


def recognises(head: bytes) -> bool:
    """Tell whether the first record has the length of a header."""
    return _words_of(head) is not None


def read(data: bytes, hints: Hints) -> Stored:
    """Read one matrix from a file that `recognises` accepted."""
    words = _words_of(data)
    assert words is not None
    matrices: list[Matrix] = []
    offset, closed = 0, True
    while offset < len(data):
        record = _record(data, offset, words)
        try:
            if closed:
                matrices.append(_header(record, words))
                closed = False
            else:
                closed = _take_column(record, words, matrices[-1])
        except ValueError as error:
            raise ValueError(f"the OUTPUT4 record at byte {offset:,}: {error}") from None
        offset += len(record) + 2 * _MARKER_BYTES
    if not closed:
        raise ValueError("the file is truncated: its last OUTPUT4 matrix has no closing record")
    return chosen(matrices, hints)


def _record(data: bytes, offset: int, words: _Words) -> memoryview:
    start = offset + _MARKER_BYTES
    marker = data[offset:start]
    end = start + int.from_bytes(marker, "little" if words.order == "<" else "big")
    if data[end : end + _MARKER_BYTES] != marker:
        raise ValueError(f"the file is truncated or damaged: the OUTPUT4 record at byte {offset:,} has no end")
    return memoryview(data)[start:end]


def _header(record: memoryview, words: _Words) -> Matrix:
    if len(record) != _HEADER_WORDS * words.size:
        raise ValueError("expected the header of a matrix")
    columns, rows, form, value_type = words.integers(record, 0, 4)
    # An 8-byte word may hold four characters and four blanks.
    name = bytes(record[4 * words.size :]).translate(None, b" \0").decode("latin-1")
    return Matrix(columns, rows, form, value_type, name)


def _take_column(record: memoryview, words: _Words, matrix: Matrix) -> bool:
    """Add a column to the matrix, or return True if this is its closing record."""
    column, row, length = words.integers(record, 0, 3)
    if matrix.is_closed_by(column):
        return True
    at, end = 3, 3 + length
    if end * words.size != len(record):
        raise ValueError(f"column {column:,} declares {length:,} words, which is not the record's length")
    if row:
        matrix.add(column, row, words.numbers(record, at, length, double=matrix.is_double))
        return False
    while at < end:
        length, row = matrix.string_start(words.integers(record, at, matrix.string_header_words))
        at += matrix.string_header_words
        matrix.add(column, row, words.numbers(record, at, length, double=matrix.is_double))
        at += length
    return False
