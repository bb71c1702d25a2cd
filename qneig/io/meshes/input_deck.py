"""The nodes and elements in an input file of CalculiX or Abaqus.

meshio reads these files too, but drops the numbers of the nodes, by which the rows of an exported matrix are labelled.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qneig.io.content import Content
from qneig.io.formats import text
from qneig.io.formats.stored import listed, quoted
from qneig.io.meshes.mesh import Mesh

_FLAT = r"(?:S|M3D|CPS|CPE|CAX|DC2D|AC2D)"

# The start of an element type's name; meshio's name for its shape; how many nodes it has; and which of them are drawn.
_SHAPES: list[tuple[str, str, int, list[int] | slice]] = [
    (r"[AD]?C3D4", "tetra", 4, slice(None)),
    (r"[AD]?C3D10", "tetra10", 10, slice(None)),
    (r"[AD]?C3D6|SC6", "wedge", 6, slice(None)),
    (r"[AD]?C3D15", "wedge", 15, slice(6)),  # meshio cannot write the quadratic wedge.
    (r"[AD]?C3D8|SC8", "hexahedron", 8, slice(None)),
    (r"[AD]?C3D20", "hexahedron20", 20, slice(None)),
    (rf"{_FLAT}3|STRI3", "triangle", 3, slice(None)),
    (rf"{_FLAT}6|STRI65", "triangle6", 6, slice(None)),
    (rf"{_FLAT}4", "quad", 4, slice(None)),
    (rf"{_FLAT}8", "quad8", 8, slice(None)),
    (r"B[23][13]|T[23]D2", "line", 2, slice(None)),
    (r"B[23]2|T[23]D3", "line3", 3, [0, 2, 1]),
]

# Files that include each other more deeply than this do so in a circle.
_DEEPEST = 20

_FLATTEN = "Write a flat input file, with every node in global Cartesian coordinates"


@dataclass
class _Card:
    """A keyword, its parameters, and the fields of each of its data lines with where that line is."""

    keyword: str
    parameters: dict[str, str]
    lines: list[tuple[str, list[str]]] = field(default_factory=list)


def read(path: Path) -> Mesh:
    """Elements that have no shape to draw, such as springs and point masses, are passed over."""
    positions: dict[int, list[float]] = {}
    blocks, skipped = [], set()
    for card in _cards(path):
        if card.lines and (card.keyword in ("SYSTEM", "INSTANCE") or card.parameters.get("SYSTEM", "R").upper() != "R"):
            raise ValueError(f"{card.lines[0][0]}: *{card.keyword} moves nodes to other coordinates. {_FLATTEN}")
        if card.keyword == "NODE":
            _add_nodes(card, positions)
        elif card.keyword == "ELEMENT":
            kind = card.parameters.get("TYPE", "").upper()
            shape = next((shape for shape in _SHAPES if re.match(rf"(?:{shape[0]})(?!\d)", kind)), None)
            if shape is None:
                skipped.add(quoted(kind))
            elif card.lines:
                blocks.append((shape[1], _elements(card, shape[2])[:, shape[3]]))
    rows = {number: row for row, number in enumerate(positions)}
    try:
        cells = [(name, np.vectorize(rows.__getitem__)(nodes)) for name, nodes in blocks]
    except KeyError as error:
        raise ValueError(f"an element has the node {error.args[0]}, which no *NODE line defines") from None
    notes = (f"elements of the type {listed(sorted(skipped))} are not drawn",) if skipped else ()
    return Mesh(np.array(list(positions.values())), np.array(list(positions), np.int64), cells, notes)


def _add_nodes(card: _Card, positions: dict[int, list[float]]) -> None:
    for where, (first, *rest) in card.lines:
        position = [text.to_number(word) if word else 0.0 for word in [*rest, "", "", ""][:3]]
        if not _is_number(first) or not all(value is not None and math.isfinite(value) for value in position):
            raise ValueError(f"{where}: expected a node's number and its coordinates")
        if positions.setdefault(int(first), position) != position:  # type: ignore[arg-type]
            raise ValueError(f"{where}: node {first} has two positions, as in an assembly of parts. {_FLATTEN}")


def _elements(card: _Card, size: int) -> np.ndarray:
    """The nodes of each element, which may run over several lines. A beam may have one more, for its orientation."""
    elements, numbers = [], []
    for where, words in card.lines:
        if not all(_is_number(word) for word in words if word):
            raise ValueError(f"{where}: expected the numbers of an element and its nodes")
        numbers += [int(word) for word in words if word]
        if len(numbers) > size + 2:
            raise ValueError(f"{where}: an element of this type has {size} nodes")
        if len(numbers) > size:
            elements.append(numbers[1 : size + 1])
            numbers = []
    if numbers or not elements:
        raise ValueError(f"{card.lines[-1][0]}: the element has fewer than {size} nodes. Is the file truncated?")
    return np.array(elements)


def _is_number(word: str) -> bool:
    return word.isdecimal() and len(word) < 19


def _cards(path: Path) -> list[_Card]:
    cards = [_Card("", {})]
    for where, line in _lines(path):
        if line.startswith("*"):
            cards.append(_keyword(line))
        elif cards[-1].keyword in ("NODE", "ELEMENT", "SYSTEM", "INSTANCE"):
            cards[-1].lines.append((where, [word.strip() for word in line.split(",")]))
    return cards


def _keyword(line: str) -> _Card:
    keyword, *parameters = line[1:].split(",")
    pairs = (parameter.partition("=") for parameter in parameters)
    return _Card(keyword.strip().upper(), {name.strip().upper(): value.strip().strip('"') for name, _, value in pairs})


def _lines(path: Path, depth: int = 0) -> Iterator[tuple[str, str]]:
    """The lines that are no comments, with those of included files in their place, and where each one is."""
    if depth > _DEEPEST:
        raise ValueError(f"{quoted(path.name)} includes itself")
    for number, whole in enumerate(text.decode(Content.of_file(path).read()).split("\n"), 1):
        line, where = whole.strip(), f"line {number}" + (f" of {quoted(path.name)}" if depth else "")
        if not line or line.startswith("**"):
            continue
        card = _keyword(line) if line.startswith("*") else None
        if card is None or card.keyword != "INCLUDE":
            yield where, line
        if card and card.keyword in ("INCLUDE", "NODE", "ELEMENT") and (name := card.parameters.get("INPUT")):
            if not (included := path.parent / name).is_file():
                raise ValueError(f"{where}: the included file {quoted(name)} is missing")
            yield from _lines(included, depth + 1)
