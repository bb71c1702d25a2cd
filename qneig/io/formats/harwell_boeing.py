"""Harwell-Boeing and Rutherford-Boeing, assembled or elemental."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qneig.io.formats import text
from qneig.io.formats.assembly import as_complex, check_pointers, from_compressed, from_entries
from qneig.io.formats.stored import Stored, naming, quoted
from qneig.io.limits import check_size

_FORMAT = re.compile(
    r"\((?:(?P<scale>[+-]?\d{1,3})P,?)?(?P<repeat>\d{0,9})\(?(?:(?P<inner_scale>[+-]?\d{1,3})P,?)?"
    r"(?:(?P<gap>\d{1,9})X,)?(?P<kind>I|E[SN]|[EDFG])(?P<width>\d{1,9})(?:\.(?P<decimals>\d{1,3})(?:E\d)?)?\)?\)",
    re.I,
)
_MANTISSA_AND_EXPONENT = re.compile(r"([+-]?[\d.]+)[edq]?([+-]?\d{1,9})?", re.I | re.A)

# Lines 2 to 4: the numbers of lines, the type and size, and the Fortran formats.
HEADER = re.compile(
    r"^((?:[ \t]*\d+\b){4,5})\s*\n *([rcpiq][suhzr][ae])((?:[ \t]+-?\d+){3,4})\s*\n *(\(.{0,500})", re.I | re.M
)

_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}


@dataclass(frozen=True)
class _Format:
    """A Fortran format that repeats one field. For (kP,nFw.d) the attributes are F, n, w, d and k."""

    kind: str
    per_line: int
    width: int
    decimals: int
    scale: int

    @classmethod
    def parse(cls, word: str, line: int) -> "_Format":
        """Read a format, which stands in brackets and without blanks on the given line."""
        match = _FORMAT.fullmatch(word)
        if not match or not int(match["repeat"] or 1) or not int(match["width"]):
            raise ValueError(f"line {line}: {quoted(word)} is not a Fortran format of the kind (16I5) or (1P,4E20.12)")
        kind, per_line = match["kind"].upper(), int(match["repeat"] or 1)
        width = int(match["gap"] or 0) + int(match["width"])
        return cls(kind, per_line, width, int(match["decimals"] or 0), int(match["inner_scale"] or match["scale"] or 0))

    def cut(self, line: str, count: int) -> list[str]:
        """Return the first `count` fields of a line, without their padding."""
        fields = (line[at * self.width : (at + 1) * self.width].strip() for at in range(count))
        # Old compilers print a blank for the plus sign of an exponent.
        return [re.sub(r"(?<=[EeDd]) ", "+", field) if " " in field else field for field in fields]

    def value(self, field: str) -> float:
        """Return the value of a field that is known to hold a number.

        If the field has no decimal point, its last `decimals` digits are the fraction.
        If it has no exponent, it is divided by ten to the power `scale`.
        """
        match = _MANTISSA_AND_EXPONENT.fullmatch(field)
        if not match:
            return float(field)
        mantissa, exponent = match.groups()
        power = int(exponent) if exponent else -self.scale
        return float(f"{mantissa}e{power if '.' in mantissa else power - self.decimals}")


class _Sections:
    """The lines after the header, taken one block of numbers at a time."""

    def __init__(self, lines: list[str], skip: int) -> None:
        self._numbers = [number for number, line in enumerate(lines, 1) if number > skip and line.strip()]
        self._lines = [lines[number - 1] for number in self._numbers]
        self._end = self._numbers[-1] if self._numbers else skip
        self._unended = self._end == len(lines)
        self.notes: list[str] = []

    def take(self, count: int, declared_lines: int, layout: _Format, what: str) -> NDArray:
        """Read `count` numbers. Writers get the number of lines or the format wrong, so either one may serve."""
        size, words = declared_lines, " ".join(self._lines[:declared_lines]).split()
        if len(words) != count:
            size = -(-count // layout.per_line)
        if size > len(self._lines) and len(words) != count:
            raise ValueError(f"the file is truncated: it ends on line {self._end}, among the {count:,} {what}")
        rows = text.Rows(self._lines[:size], self._numbers[:size])
        del self._lines[:size], self._numbers[:size]
        last_width = ((count - 1) % layout.per_line + 1) * layout.width
        if self._unended and rows and not self._lines and len(rows.lines[-1]) < last_width:
            raise rows.error(-1, "the file seems truncated in its last line (if it is complete, add a line break)")
        try:
            numbers = np.array([word.replace("D", "e") for word in words], dtype=float)
        except ValueError:
            numbers = np.empty(0)
        if numbers.size != count:
            words, numbers = _by_columns(rows, count, layout, what)
        if layout.kind != "I":
            return self._scaled(numbers, words, rows, layout)
        if not text.are_whole(numbers[:, None]).all():
            raise ValueError(f"lines {rows.numbers[0]} to {rows.numbers[-1]}: the {what} are not all whole numbers")
        return numbers.astype(np.int64)

    def _scaled(self, numbers: NDArray, words: list[str], rows: text.Rows, layout: _Format) -> NDArray:
        """Apply the scale factor and the implied decimal point to `numbers`, which are the `words` as written."""
        if not layout.scale and all("." in word for word in words):
            return numbers
        values = np.array([layout.value(word) for word in words])
        changed = np.flatnonzero((values != numbers) & np.isfinite(numbers))
        if not changed.size:
            return numbers
        word = words[changed[0]]
        cuts = (layout.cut(line, min(layout.per_line, len(line) // layout.width + 1)) for line in rows.lines)
        if [field for fields in cuts for field in fields if field] == words:
            self.notes.append(
                f"{changed.size:,} values lack a decimal point or an exponent, so the Fortran format scales them: "
                f"{quoted(word)} is {values[changed[0]]:.10g}"
            )
            return values
        # No Fortran format wrote these lines, or could read them. Only F prints numbers scaled and with no exponent.
        free = replace(layout, decimals=0, scale=layout.scale if layout.kind == "F" else 0)
        self.notes.append(
            "the values do not keep to the columns of their Fortran format, so they were read as free text: "
            f"{quoted(word)} is {free.value(word):.10g}"
        )
        return np.array([free.value(word) for word in words])


def _by_columns(rows: text.Rows, count: int, layout: _Format, what: str) -> tuple[list[str], NDArray]:
    """Cut lines at the format's columns, for numbers that touch. Return the fields, and their numbers as written."""
    fields: list[str] = []
    numbers: list[float] = []
    for row, line in enumerate(rows.lines):
        expected = min(layout.per_line, count - len(numbers))
        words = line.split()
        if len(words) != expected or any(text.to_number(word) is None for word in words):
            if len(line) < expected * layout.width - layout.width // 2:
                raise rows.error(row, f"expected {expected} {what} of {layout.width} columns each (truncated?)")
            words = layout.cut(line, expected)
        for word in words:
            number = text.to_number(word)
            if number is None:
                raise rows.error(row, f"{quoted(word)} among the {what} is not a number")
            numbers.append(number)
        fields += words
    if len(numbers) != count:
        raise ValueError(f"expected {count:,} {what}, found {len(numbers):,}")
    return fields, np.array(numbers, dtype=float)


def read(source: str, header: re.Match[str]) -> Stored:
    """Read a file's text, in which `HEADER` was found. Right-hand sides are left out."""
    size_line, format_line = (source.count("\n", 0, header.start(group)) + 1 for group in (2, 4))
    _, *declared = map(int, header[1].split())
    value_type, symmetry, storage = tuple(header[2].lower())
    rows, columns, entries, *_ = map(int, header[3].split())
    elemental, has_values = storage == "e", value_type not in "pq"
    with naming(f"line {size_line}"):
        check_size((rows, rows if elemental else columns), entries)

    words = re.findall(r"\((?:[^()]|\([^()]*\))*\)", header[4].replace(" ", ""))
    if len(words) < 2 + has_values:
        raise ValueError(f"line {format_line}: expected {2 + has_values} Fortran formats: {quoted(header[4].strip())}")
    formats = [_Format.parse(word, format_line) for word in words[: 2 + has_values]]
    if not formats[0].kind == formats[1].kind == "I" or columns < 0:
        raise ValueError(f"line {format_line}: the pointers and indices need integer formats, such as (16I5)")
    has_right_hand_sides = len(declared) == 4 and declared[3] > 0
    sections = _Sections(source.split("\n"), skip=format_line + has_right_hand_sides)

    pointers = sections.take(columns + 1, declared[0], formats[0], "pointers") - 1
    if check_pointers(pointers, columns, entries) != entries:
        raise ValueError(f"line {size_line} declares {entries:,} entries, but the pointers span {pointers[-1]:,}")
    indices = sections.take(entries, declared[1], formats[1], "indices") - 1
    if elemental:
        i, j = _element_positions(pointers, indices, rows, symmetry)
        entries = i.size
    if value_type == "c":
        parts = sections.take(2 * entries, declared[2], formats[2], "values")
        values = as_complex(parts[::2], parts[1::2])
    else:
        values = sections.take(entries, declared[2], formats[2], "values") if has_values else np.ones(entries)

    if elemental:
        if symmetry in _SYMMETRIES:  # An element's lower triangle can land above the diagonal of the whole matrix.
            image = {"s": values, "h": values.conj(), "z": -values}[symmetry]
            i, j, values = np.maximum(i, j), np.minimum(i, j), np.where(i < j, image, values)
        matrix = from_entries(i, j, values, (rows, rows))
        if not has_values:
            matrix.data[:] = 1
    else:
        matrix = from_compressed(pointers, indices, values, (rows, columns), by_columns=True)
    name = "Harwell-Boeing" if len(declared) == 4 else "Rutherford-Boeing"
    return Stored(matrix, name, notes=sections.notes, symmetry=_SYMMETRIES.get(symmetry))


def _element_positions(pointers: NDArray, variables: NDArray, size: int, symmetry: str) -> tuple[NDArray, NDArray]:
    """List where the elements' values go: each is a dense matrix, or its lower triangle, by columns."""
    if symmetry == "r":
        raise ValueError("rectangular elemental matrices are not read, as they have no eigenvalues")
    check_size((size, size), sum(int(order) ** 2 for order in np.diff(pointers)))
    rows, columns = [np.empty(0, int)], [np.empty(0, int)]
    for element in np.split(variables, pointers[1:-1]):
        j, i = np.triu_indices(element.size, {"u": -element.size, "z": 1}.get(symmetry, 0))
        rows.append(element[i])
        columns.append(element[j])
    return np.concatenate(rows), np.concatenate(columns)
