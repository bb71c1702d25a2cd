"""Nastran's OUTPUT4, as text and binary."""

import itertools
import struct

import numpy as np
import pytest
from matrix_writers import read, symmetric

A, H = symmetric(), symmetric(dtype=complex)


def columns(matrix, layout, words_per_number):
    """For each column that is not zero: its three integers, and each string's integers and numbers."""
    for j in np.flatnonzero(matrix.any(axis=0)):
        rows = np.flatnonzero(matrix[:, j])
        runs = [rows] if layout == "dense" else np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        strings = []
        for run in runs:
            numbers = matrix[run[0] : run[-1] + 1, j].copy().view(float)
            length, row = len(numbers) * words_per_number + 1, run[0] + 1
            strings.append(({"dense": [], "sparse": [row + 65536 * length], "bigmat": [length, row]}[layout], numbers))
        words = sum(len(start) + len(numbers) * words_per_number for start, numbers in strings)
        yield [j + 1, rows[0] + 1 if layout == "dense" else 0, words], strings
    yield [matrix.shape[1] + 1, 1, 1], [([], [1.0])]


def header(matrix, layout, form, double):
    rows = -len(matrix) if layout == "bigmat" else len(matrix)
    return [matrix.shape[1], rows, form, 1 + double + 2 * np.iscomplexobj(matrix)]


def as_text(matrix, layout="sparse", name="KXX", form=6, double=True, words=2):
    def integers(numbers):
        return "".join(f"{number:8}" for number in numbers)

    lines = [integers(header(matrix, layout, form, double)) + f"{name:8}1P,3E23.16"]
    for start, strings in columns(matrix, layout, words if double else 1):
        lines.append(integers(start))
        for string_start, numbers in strings:
            lines += [integers(string_start)] * bool(string_start)
            lines += ["".join(f"{x:23.16E}" for x in numbers[at : at + 3]) for at in range(0, len(numbers), 3)]
    return ("\n".join(lines) + "\n").encode()


def as_binary(matrix, layout="sparse", name="KXX", form=6, double=True, order="<", word=4):
    def integers(numbers):
        return np.array(numbers, f"{order}i{word}").tobytes()

    size = 8 if double else word
    records = [integers(header(matrix, layout, form, double)) + name.ljust(2 * word).encode()]
    for start, strings in columns(matrix, layout, size // word):
        parts = [integers(first) + np.array(numbers, f"{order}f{size}").tobytes() for first, numbers in strings]
        records.append(integers(start) + b"".join(parts))
    markers = [struct.pack(f"{order}i", len(record)) for record in records]
    return b"".join(marker + record + marker for marker, record in zip(markers, records))


@pytest.mark.parametrize("layout", ["dense", "sparse", "bigmat"])
@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("matrix", [A, H, A[:4] * [1, 0, 1, 1, 1, 0]], ids=["real", "complex", "empty columns"])
def test_every_layout_and_precision(matrix, layout, double):
    files = [as_text(matrix, layout, form=2, double=double, words=words) for words in (1, 2)]
    for order, word in itertools.product("<>", (4, 8)):
        files.append(as_binary(matrix, layout, form=2, double=double, order=order, word=word))
    for data in files:
        np.testing.assert_array_equal(read(data), matrix)


def test_text_with_no_format_and_with_wide_sizes():
    body = "       1       1       2\n 2.000000000D+00-1.000000000D+00\n       2       1       1\n 1.000000000D+00\n"
    assert read("       1       2       2       1V\n" + body).tolist() == [[2], [-1]]
    assert read(f"{1:16}{-2:16}       2       1V       1P,5E16.9|I16\n" + body).tolist() == [[2], [-1]]


@pytest.mark.parametrize("write", [as_text, as_binary])
def test_matrices_are_chosen_by_name(write):
    data = write(A) + write(2 * A, name="MXX") + write(3 * A, name="MXX")
    np.testing.assert_array_equal(read(data, var="kxx"), A)
    np.testing.assert_array_equal(read(data, var="MXX:2"), 3 * A)
    for var in (None, "MXX"):
        with pytest.raises(ValueError, match=r"'KXX' .6 × 6., 'MXX:1' .6 × 6., 'MXX:2'"):
            read(data, var=var)


@pytest.mark.parametrize("write", [as_text, as_binary])
def test_forms(write):
    np.testing.assert_array_equal(read(write(np.tril(A))), A)
    np.testing.assert_array_equal(read(write(np.tril(A), form=1)), np.tril(A))
    np.testing.assert_array_equal(read(write(A[:, :1], form=3)), np.diag(A[:, 0]))
    np.testing.assert_array_equal(read(write(0 * A, form=8)), np.eye(6))


@pytest.mark.parametrize("layout", ["dense", "sparse", "bigmat"])
def test_every_truncation_and_lost_line_is_refused(layout):
    binary, lines = as_binary(A, layout), as_text(A, layout).splitlines(keepends=True)
    damaged = [binary[:end] for end in range(32, len(binary))]
    damaged += [b"".join(lines)[:end] for end in range(len(lines[0] + lines[1]), len(b"".join(lines[:-1])))]
    damaged += [b"".join(lines[:lost] + lines[lost + 1 :]) for lost in range(2, len(lines))]
    for data in damaged:
        with pytest.raises(ValueError, match=r"line \d+: |truncated"):
            read(data)


def test_a_damaged_byte_gives_a_matrix_or_a_value_error():
    rng, refused = np.random.default_rng(0), 0
    for whole in (as_binary(A), as_binary(H, "bigmat", word=8), as_text(A)):
        for place in rng.integers(32, len(whole), 200):
            data = bytearray(whole)
            data[place] = rng.integers(256)
            try:
                assert read(bytes(data)).shape == A.shape
            except ValueError:
                refused += 1
    assert refused > 200
