"""Matrix Market, as people write it.

A large file of plain lines goes through SciPy's parser. Any other goes through the slower reader of text tables, which
also names the line of a fault. SciPy's parser stops at the first character that it does not know and drops the rest of
the line, so it reads 2.05D+01 as 2.05 and 20,5 as 20. Its result is trusted only if the lines `are_plain`.
"""

import inspect
import io
import os
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from mmap import mmap

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from qneig.io.content import Content
from qneig.io.formats import text
from qneig.io.formats.assembly import as_complex, from_dense, from_entries
from qneig.io.formats.stored import Hints, Stored, naming, quoted
from qneig.io.limits import check_size

BANNER = re.compile(r'^[ \t"]*%+[ \t]*Matrix ?Market[ \t,;]+(?=matrix|vector)(.*)', re.I | re.M)

_FORMAT = "Matrix Market"
# The numbers that make up a value, as `are_plain` names them.
_FIELDS = {"real": "f", "double": "f", "integer": "i", "unsigned-integer": "u", "complex": "ff", "pattern": ""}
_SYMMETRIES = ("general", "symmetric", "hermitian", "skew-symmetric")
# Below this size, importing SciPy's parser takes longer than reading the file without it.
_FAST_FROM_BYTES = 250_000
# Small enough for the test of plain lines to work in cache, large enough that its threads seldom wait for each other.
_BLOCK_BYTES = 1 << 21
# More threads than this would only wait for the interpreter's lock.
_MOST_THREADS = 8
_PLAIN_HEAD = re.compile(rb"%%MatrixMarket matrix [ a-zA-Z-]+\r?\n(?:%[^\r\n]*\r?\n|\r?\n)*[ \t]*\d[ \t\d]*\r?\n")

Bits = NDArray[np.uint64]

_ONE, _LAST = np.uint64(1), np.uint64(63)


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, int]
    entries: int
    indices: int  # on each line: 2, or 1 in a vector, or 0 in an array
    fields: str  # a letter for each number on a line
    values: int  # on each line: 1, or 2 if complex, or 0 in a pattern
    symmetry: str
    size_line: int


def read(content: Content, hints: Hints) -> Stored:
    matrix = _read_plain(content, hints)
    return _read_any(content, hints) if matrix is None else Stored(matrix, _FORMAT)


def _parse_header(lines: list[str]) -> _Header:
    start, banner = next((number, found) for number, line in enumerate(lines, 1) if (found := BANNER.match(line)))
    words = re.findall(r"[^\s,;\"]+", banner[1].lower().partition("%")[0])
    kind, layout, field, symmetry = [*words, *("", "", "", "general")[len(words) :]][:4]
    symmetry = symmetry.replace("_", "-")
    known = [("matrix", "vector"), ("coordinate", "array"), tuple(_FIELDS), _SYMMETRIES]
    for word, allowed in zip((kind, layout, field, symmetry), known):
        if word not in allowed:
            raise ValueError(f"line {start}: the banner has {quoted(word)} in place of one of {', '.join(allowed)}")
    if (layout, field) == ("array", "pattern"):
        raise ValueError(f"line {start}: an array cannot be a pattern")

    later = (at for at in range(start, len(lines)) if not lines[at].startswith("%"))
    at = next((at for at in later if text.Rows.of([lines[at]], first=at + 1)), None)
    if at is None:
        raise ValueError(f"the file is truncated: no line with the size follows the banner on line {start}")
    size_line = at + 1
    size_row = text.Rows.of(lines[:size_line], skip=at)
    dimensions = 2 if kind == "matrix" else 1
    expected = ["rows", "columns"][:dimensions] + ["entries"] * (layout == "coordinate")
    numbers = [text.to_number(word) for word in re.findall(r"[^\s,;|\"]+", size_row.lines[0])]
    sizes = [int(number) for number in numbers if number is not None and number.is_integer()]
    if not len(numbers) == len(sizes) == len(expected):
        raise size_row.error(0, f"expected the size as whole numbers ({', '.join(expected)})")

    shape = (sizes[0], sizes[1] if kind == "matrix" else 1)
    if symmetry != "general" and shape[0] != shape[1]:
        raise size_row.error(0, f"the matrix is marked {symmetry} but is not square")
    if layout == "coordinate":
        entries = sizes[-1]
    elif symmetry == "general":
        entries = shape[0] * shape[1]
    else:
        entries = shape[0] * (shape[0] + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    with naming(f"line {size_line}"):
        check_size(shape, entries)
    indices = dimensions if layout == "coordinate" else 0
    return _Header(shape, entries, indices, "u" * indices + _FIELDS[field], len(_FIELDS[field]), symmetry, size_line)


def _read_any(content: Content, hints: Hints) -> Stored:
    lines = text.decode(content.read()).split("\n")
    header = _parse_header(lines)
    rows = text.Rows.of(lines, skip=header.size_line)
    whole_array = not header.indices and len(rows) == header.shape[0] * header.shape[1]
    if len(rows) != header.entries and not whole_array:
        declared = f"line {header.size_line} declares {header.entries:,} entries"
        if len(rows) > header.entries:
            raise rows.error(header.entries, f"{declared}, but there are {len(rows):,}, and this is one too many")
        last = rows.numbers[-1] if rows else header.size_line
        raise ValueError(f"the file is truncated: {declared}, but it ends on line {last} after {len(rows):,}")
    text.check_last_number(lines)

    width = len(header.fields)
    table = text.to_real(text.to_table(rows.separated() if width > 1 else rows, hints, width), rows)
    if header.values == 2:
        values = as_complex(table[:, -2], table[:, -1])
    else:
        values = table[:, -1].copy() if header.values else np.ones(len(table))
    if header.indices:
        part = from_entries(*_positions(header, table, rows, hints), values, header.shape)
    elif whole_array:
        part = from_dense(values.reshape(header.shape[::-1]).T)
    else:
        j, i = np.triu_indices(header.shape[0], 1 if header.symmetry == "skew-symmetric" else 0)
        part = from_entries(i, j, values, header.shape)
    return Stored(part, _FORMAT, symmetry=None if header.symmetry == "general" else header.symmetry)


def _positions(header: _Header, table: NDArray, rows: text.Rows, hints: Hints) -> tuple[NDArray, NDArray]:
    indices = text.to_indices(table[:, : header.indices], rows)
    # The hint may be meant for the other file of a pair, so it counts only if a zero occurs.
    base = 0 if hints.index_base == 0 and (indices == 0).any() else 1
    indices -= base
    outside = np.any((indices < 0) | (indices >= header.shape[: header.indices]), axis=1)
    if outside.any():
        cause = f"the entry lies outside the {header.shape[0]:,} × {header.shape[1]:,} matrix"
        if base == 1 and indices.min() == -1:
            cause += f" (if the file counts from 0, use {hints.flag('index_base', 0)})"
        raise rows.error(int(np.argmax(outside)), cause)
    return indices[:, 0], indices[:, 1] if header.indices == 2 else np.zeros(len(indices), int)


def _read_plain(content: Content, hints: Hints) -> sp.csr_array | None:
    """Read with SciPy's parser, or return None if the file is small or anything about it is out of the ordinary."""
    if content.size < _FAST_FROM_BYTES or hints.decimal == "comma" or hints.mirror is False:
        return None
    data = content.view()
    # SciPy's parser crashes on a zero byte, and on a last line with no line feed.
    head = _PLAIN_HEAD.match(data)
    if head is None or data.find(b"\0") >= 0:
        return None
    header = _parse_header(text.decode(head[0]).split("\n"))
    # Given a path, SciPy reads faster, but takes a suffix for a compression and may not encode other names.
    by_path = content.data is None and str(content.path).isascii() and not str(content.path).endswith((".gz", ".bz2"))
    source = str(content.path) if by_path else None
    if data[-1:] != b"\n":
        if text.stops_in_number(text.decode(data[-_BLOCK_BYTES:]).split("\n")):
            return None
        data, source = data[:] + b"\n", None
    if header.indices == 1 or 2 * header.entries * len(header.fields) > len(data):
        return None
    blocks = _blocks(data, head.end())
    # SciPy does not count the entries of a symmetric array.
    if not header.indices and sum(data[start:stop].count(b"\n") for start, stop in blocks) != header.entries:
        return None

    import scipy.io

    # Newer SciPy warns unless it is told which sparse class to return; older SciPy has no such option.
    options = {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.mmread).parameters else {}
    try:
        parsed = scipy.io.mmread(source or io.BytesIO(data), **options)
    except (ValueError, OverflowError):
        return None
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        verdicts = pool.map(lambda block: are_plain(data, block[0], block[1], header.fields), blocks)
        matrix = sp.csr_array(parsed, dtype=complex if header.values == 2 else float)
        if not all(verdicts):
            pool.shutdown(cancel_futures=True)
            return None
    # Entries that were summed may be the two copies in a file that holds both triangles.
    doubled = header.indices and header.symmetry != "general" and matrix.nnz != parsed.nnz
    return None if doubled else matrix


def _blocks(data: bytes | mmap, start: int) -> list[tuple[int, int]]:
    """Cut the data into blocks of whole lines, less any blank lines at the end."""
    tail = data[-_BLOCK_BYTES:]
    end = data.find(b"\n", len(data) - len(tail) + len(tail.rstrip())) + 1
    blocks = []
    while start < end:
        stop = data.find(b"\n", min(start + _BLOCK_BYTES, end - 1)) + 1
        blocks.append((start, stop))
        start = stop
    return blocks


def are_plain(data: bytes | mmap, start: int, stop: int, fields: str) -> bool:
    """Tell whether every line of ``data[start:stop]`` holds just `fields` and ends in a line feed.

    `fields` has "u" for a number of digits alone, "i" for one that may be negative, and "f" for any decimal number.
    A run of more than 64 digits or blanks may give a false "no".

    The test has to cost a fraction of the parsing, which rules out a regular expression. So each class of characters
    becomes a bit string with one bit a byte, and one more bit string holds a cursor for every line. Adding a class to
    the cursors carries each of them to the end of its run of that class: one addition moves all lines on by a token.
    """
    text = np.frombuffer(data, np.uint8, stop - start, start)
    if text[-1] != ord("\n"):
        return False
    mask = np.empty(-(-text.size // 64) * 64, bool)
    mask[text.size :] = False
    nothing = np.zeros(mask.size // 64, np.uint64)

    def any_of(characters: bytes) -> Bits:
        found = nothing
        for character in characters:
            if data.find(bytes([character]), start, stop) >= 0:
                np.equal(text, character, out=mask[: text.size])
                found = _pack(mask) if found is nothing else found | _pack(mask)
        return found

    newline, blank, minus, point, letter_e = map(any_of, (b"\n", b" \t\r", b"-", b".", b"eE"))
    shifted = np.subtract(text, ord("0"), out=mask[: text.size].view(np.uint8))
    np.less(shifted, 10, out=mask[: text.size])
    digit = _pack(mask)

    cursors = _step(newline)
    cursors[0] |= _ONE
    if (cursors & blank).any():
        cursors = _skip_run(cursors, blank)
    for number, field in enumerate(fields):
        if number:
            cursors = _skip_run(cursors & blank, blank)
        if field != "u":
            cursors = _skip_one(cursors, minus)
        if field != "f":
            cursors = _skip_run(cursors & digit, digit)
            continue
        cursors = _skip_run(cursors & (digit | point), digit)
        if point is not nothing:
            cursors = _skip_run(_skip_one(cursors, point), digit)
        if letter_e is not nothing:
            exponents = cursors & letter_e
            cursors ^= exponents
            cursors |= _skip_run(_skip_one(_step(exponents), minus | any_of(b"+")) & digit, digit)
    return np.array_equal(cursors, newline) or np.array_equal(_skip_run(cursors, blank) & newline, newline)


def _pack(mask: NDArray[np.bool_]) -> Bits:
    return np.packbits(mask, bitorder="little").view("<u8")


def _step(cursors: Bits) -> Bits:
    moved = cursors << _ONE
    moved[1:] |= cursors[:-1] >> _LAST
    return moved


def _skip_one(cursors: Bits, kind: Bits) -> Bits:
    on = cursors & kind
    return (cursors ^ on) | _step(on)


def _skip_run(cursors: Bits, kind: Bits) -> Bits:
    moved = cursors + kind
    moved[1:] += moved[:-1] < kind[:-1]
    moved &= ~kind
    return moved
