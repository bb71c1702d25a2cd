"""Nastran's OUTPUT4 as text: integers in 8 columns each, and values in the Fortran format that the header names."""

import re

import numpy as np

from qneig.io.formats import text
from qneig.io.formats.output4_matrices import Matrix, chosen
from qneig.io.formats.stored import Hints, Stored, quoted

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


def recognises(head: str) -> bool:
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
            raise ValueError("the file is truncated: its last OUTPUT4 matrix has no closing record")
        (self.number, line), self._next = self._next, next(self._numbered, None)
        if len(line) > text.LONGEST_LINE:
            raise ValueError(f"expected at most {text.LONGEST_LINE:,} characters, found {len(line):,}")
        return line

    def integers(self, count: int) -> list[int]:
        """Read a line of `count` integers."""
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
            self.take()  # raises, since a closing record has to follow
        return np.array(numbers)


def _cut(line: str, width: int) -> list[str]:
    return [line[start : start + width].strip() for start in range(0, len(line), width)]


def read(source: str, hints: Hints) -> Stored:
    """Read one matrix from a text that `recognises` accepted."""
    lines, matrices = _Lines(source), []
    try:
        while lines:
            matrices.append(_take_matrix(lines))
    except ValueError as error:
        raise ValueError(f"line {lines.number}: {error}") from None
    return chosen(matrices, hints)


def _take_matrix(lines: _Lines) -> Matrix:
    line = lines.take()
    header = _HEADER.fullmatch(line)
    size = _cut(header["size"], len(header["size"]) // 2) if header else []
    if not header or not all(word.removeprefix("-").isdigit() for word in size):
        raise ValueError(f"expected the header of an OUTPUT4 matrix, found {quoted(line.strip())}")
    matrix = Matrix(int(size[0]), int(size[1]), int(header["form"]), int(header["type"]), header["name"].strip())
    width = int(header["width"] or _DEFAULT_WIDTH)
    # Writers differ on whether a double-precision number counts as one word or as two, but each keeps to its choice.
    words_per_number = {1, 2} if matrix.is_double else {1}

    def take_string(column: int, row: int, length: int) -> None:
        numbers = lines.values(width)
        words_per_number.intersection_update({words for words in (1, 2) if words * len(numbers) == length})
        if not words_per_number:
            raise ValueError(f"column {column:,} has {len(numbers):,} numbers where it declares {length:,} words")
        matrix.add(column, row, numbers)

    while True:
        column, row, remaining = lines.integers(3)
        if matrix.is_closed_by(column):
            lines.take()  # a value that means nothing
            return matrix
        if row:
            take_string(column, row, remaining)
            continue
        while remaining > 0:
            length, row = matrix.string_start(lines.integers(matrix.string_header_words))
            take_string(column, row, length)
            remaining -= matrix.string_header_words + length
