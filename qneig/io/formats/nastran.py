"""Nastran's DMIG entries in a punch or bulk data file, in small, large or free fields."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from qneig.io.formats import text
from qneig.io.formats.assembly import as_complex, from_labelled_entries
from qneig.io.formats.stored import Hints, Stored, choose, quoted

CARD = re.compile(r"^DMIG\*?[ \t,]+[A-Z]", re.I | re.M)

_SQUARE, _SYMMETRIC, _RECTANGULAR = 1, 6, (2, 9)
_COMPLEX_TYPES = (3, 4)
_INTEGER = re.compile(r"[+-]?\d{1,16}", re.A)
# Nastran's own mark is $. The others are those of the scripts that write and edit decks. They count only at the start
# of a line or after a blank, since a continuation's label may hold them.
_COMMENT = re.compile(r"\$|(?<!\S)(?:[#%!]|//)")
_CARD_NAME = re.compile(r"[A-Z][A-Z0-9]* *\*?", re.I)


@dataclass
class Card:
    """The data fields of one entry, across its continuation lines, and the line of each.

    `file` is " of 'NAME'" for an entry in an included file.
    """

    fields: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    name: str = "DMIG"
    file: str = ""

    def extend(self, fields: list[str], line: int) -> None:
        self.fields += fields
        self.lines += [line] * len(fields)

    def text(self, place: int) -> str:
        return self.fields[place] if place < len(self.fields) else ""

    def integer(self, place: int, what: str, default: int | None = None) -> int:
        if not self.text(place) and default is not None:
            return default
        if not _INTEGER.fullmatch(self.text(place)):
            raise self._error(place, what)
        return int(self.text(place))

    def real(self, place: int, default: float | None = None) -> float:
        value = text.to_number(self.text(place), bare_exponent_digits=1) if self.text(place) else default
        if value is None:
            raise self._error(place, "a value")
        return value

    def _error(self, place: int, what: str) -> ValueError:
        found = quoted(self.text(place)) if self.text(place) else "nothing (is the file truncated?)"
        return self.error(f"expected {what}, found {found}", place)

    def error(self, cause: str, place: int = 0) -> ValueError:
        return ValueError(f"line {self.lines[min(place, len(self.lines) - 1)]}{self.file}: {cause}")


def read(source: str, hints: Hints) -> Stored:
    lines = source.split("\n")
    text.check_last_number(lines)
    headers: dict[str, Card] = {}
    columns: dict[str, list[Card]] = {}
    for card in _cards(lines):
        name = card.text(0).upper()
        if card.integer(1, "a grid point, or 0 for the header") != 0:
            columns.setdefault(name, []).append(card)
        elif headers.setdefault(name, card) is not card:
            raise ValueError(f"line {card.lines[0]}: a second matrix is named {quoted(name)}; split the file here")
    for name in columns.keys() - headers.keys():
        raise ValueError(f"line {columns[name][0].lines[0]}: the matrix {quoted(name)} has no header entry")

    forms = {name: header.integer(2, "the form of the matrix") for name, header in headers.items()}
    wanted = hints.var and hints.var.upper()
    if forms.get(wanted or "") in _RECTANGULAR or all(form in _RECTANGULAR for form in forms.values()):
        raise ValueError(f"the DMIG matrix {quoted(wanted or next(iter(forms)))} is rectangular, not square")
    sizes = {name: len(columns.get(name, ())) for name, form in forms.items() if form not in _RECTANGULAR}
    name = wanted if wanted in sizes else choose({name: (size, size) for name, size in sizes.items()}, hints)
    if forms[name] not in (_SQUARE, _SYMMETRIC):
        raise ValueError(f"line {headers[name].lines[0]}: the form of a matrix is 1, 2, 6 or 9, not {forms[name]}")
    return _assemble(headers[name], columns.get(name, []), symmetric=forms[name] == _SYMMETRIC)


def _cards(lines: list[str]) -> Iterator[Card]:
    card = None
    # The number of a line that came after a DMIG entry, and is neither a comment nor the start of another entry.
    stray = None
    for number, whole_line in enumerate(lines, 1):
        line = _COMMENT.split(whole_line, maxsplit=1)[0].expandtabs(8).rstrip()
        if not line:
            continue
        if line[0] not in " +*,":
            if card:
                yield card
            if _CARD_NAME.fullmatch(line[:8].partition(",")[0].rstrip()):
                stray = None
            elif card:
                stray = number
            card = Card() if re.match(r"DMIG\b", line, re.I) else None
        elif stray and card is None:
            raise ValueError(
                f"line {stray}: {quoted(lines[stray - 1])} interrupts a DMIG entry. If it is a comment, start it with $"
            )
        if card is not None:
            fields, rest = cut(line)
            if "," in line[:10] and (any(rest[1:]) or _INTEGER.fullmatch("".join(rest))):
                raise ValueError(f"line {number}: more than {len(fields)} data fields: {quoted(line)}")
            card.extend(fields, number)
    if card:
        yield card


def cut(line: str) -> tuple[list[str], list[str]]:
    """A line's data fields, four if it is marked with a star and else eight, and the fields that come after them."""
    if "," not in line[:10]:
        width = 16 if "*" in line[:8] else 8
        return [line[start : start + width].strip() for start in range(8, 72, width)], [line[72:80].strip()]
    first, *fields = (word.strip() for word in line.split(","))
    count = 4 if "*" in first else 8
    return [*fields, *[""] * count][:count], fields[count:]


def _assemble(header: Card, columns: list[Card], *, symmetric: bool) -> Stored:
    is_complex = header.integer(3, "the type of the matrix", 1) in _COMPLEX_TYPES
    keys, parts = [], []
    for card in columns:
        column = (card.integer(1, "a grid point"), card.integer(2, "a component", 0))
        starts = [start for start in range(4, len(card.fields), 4) if any(card.fields[start : start + 4])]
        for start in starts or [4]:
            keys.append((card.integer(start, "a grid point"), card.integer(start + 1, "a component", 0), *column))
            parts.append((card.real(start + 2), card.real(start + 3, 0.0)))
    if not keys:
        raise ValueError(f"line {header.lines[0]}: the matrix {quoted(header.text(0))} is empty")
    first, second = np.array(parts).T
    if not is_complex:
        values = first
    elif header.integer(5, "the polar flag", 0) > 0:
        values = first * np.exp(1j * np.radians(second))
    else:
        values = as_complex(first, second)

    matrix, labels = from_labelled_entries(np.array(keys), values)
    notes = []
    declared = header.integer(7, "the number of columns", 0)
    if declared > len(labels):
        notes.append(
            f"{quoted(header.text(0))} declares {declared:,} columns and has entries in {len(labels):,}; "
            "the others are zero, or the file is truncated"
        )
    return Stored(matrix, "Nastran DMIG", labels, notes, symmetry="symmetric" if symmetric else None)
