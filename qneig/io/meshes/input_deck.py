"""The nodes and elements in an input file of CalculiX or Abaqus.

meshio reads these files too, but drops the numbers of the nodes, by which the rows of an exported matrix are labelled.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qneig.io.formats import text
from qneig.io.formats.stored import quoted
from qneig.io.meshes.mesh import Mesh, find_included, mesh_of, open_last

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

_MOVING = ("SYSTEM", "INSTANCE", "NMAP")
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
    blocks, skipped, notes = [], set(), []
    cards = [_Card("", {})]
    for where, line in _lines((path,)):
        if line.startswith("*"):
            cards.append(_keyword(line))
        elif cards[-1].keyword in ("NODE", "ELEMENT", *_MOVING):
            cards[-1].lines.append((where, [word.strip() for word in line.split(",")]))
    for card in cards:
        if card.lines and (card.keyword in _MOVING or card.parameters.get("SYSTEM", "R").upper() != "R"):
            raise ValueError(f"{card.lines[0][0]}: *{card.keyword} moves nodes to other coordinates. {_FLATTEN}")
        if card.keyword == "NODE":
            _add_nodes(card, positions)
        elif card.keyword == "ELEMENT":
            kind = card.parameters.get("TYPE", "").upper()
            shape = next((shape for shape in _SHAPES if re.match(rf"(?:{shape[0]})(?!\d)", kind)), None)
            if shape is None:
                skipped.add(kind)
            elif card.lines:
                nodes, surplus = _elements(card, shape[2])
                blocks.append((shape[1], nodes[:, shape[3]]))
                if surplus and not kind.startswith("B"):  # A beam's further node gives its orientation.
                    notes.append(f"{surplus}: {quoted(kind)} has {shape[2]} nodes, and any more were passed over")
    return mesh_of(positions, blocks, skipped, notes[:1])


def _add_nodes(card: _Card, positions: dict[int, list[float]]) -> None:
    for where, (first, *rest) in card.lines:
        position = [text.to_number(word) if word else 0.0 for word in [*rest, "", "", ""][:3]]
        if not _is_number(first) or not all(value is not None and math.isfinite(value) for value in position):
            raise ValueError(f"{where}: expected a node's number and its coordinates")
        if positions.setdefault(int(first), position) != position:  # type: ignore[arg-type]
            raise ValueError(f"{where}: node {first} has two positions, as in an assembly of parts. {_FLATTEN}")


def _elements(card: _Card, size: int) -> tuple[np.ndarray, str]:
    """The nodes of each element, which may run over several lines, and where the first with too many is, if any.

    As in CalculiX, the rest of the line on which an element ends is passed over.
    """
    numbers: list[int] = []
    elements, surplus = [], ""
    for where, words in card.lines:
        if not all(_is_number(word) for word in words if word):
            raise ValueError(f"{where}: expected the numbers of an element and its nodes")
        if numbers and sum(map(bool, words)) > size:
            raise ValueError(f"{where}: the element before this one has fewer than {size} nodes")
        numbers += [int(word) for word in words if word]
        if any(numbers[size + 1 :]):
            surplus = surplus or where
        if len(numbers) > size:
            elements.append(numbers[1 : size + 1])
            numbers = []
    if numbers or not elements:
        raise ValueError(f"{card.lines[-1][0]}: the element has fewer than {size} nodes. Is the file truncated?")
    return np.array(elements), surplus


def _is_number(word: str) -> bool:
    return word.isdecimal() and len(word) < 19


def _keyword(line: str) -> _Card:
    keyword, *parameters = line[1:].split(",")
    pairs = (parameter.partition("=") for parameter in parameters)
    return _Card(keyword.strip().upper(), {name.strip().upper(): value.strip().strip('"') for name, _, value in pairs})


def _lines(files: tuple[Path, ...]) -> Iterator[tuple[str, str]]:
    """The lines that are no comments, with those of included files in their place, and where each one is."""
    source, file = open_last(files)
    lines: list[tuple[str, str]] = []
    for number, line in enumerate(map(str.strip, source), 1):
        # A comma at the end of a keyword's line may also be idle, but the data of nodes and elements are numbers.
        if line[:1].isalpha() and lines and lines[-1][1].startswith("*") and lines[-1][1].endswith(","):
            lines[-1] = lines[-1][0], lines[-1][1] + line
        elif line and not line.startswith("**"):
            lines.append((f"line {number}{file}", line))
    for where, line in lines:
        card = _keyword(line) if line.startswith("*") else None
        if card is None or card.keyword != "INCLUDE":
            yield where, line
        if card and card.keyword in ("INCLUDE", "NODE", "ELEMENT") and (name := card.parameters.get("INPUT")):
            if not (found := find_included(name, files)):
                raise ValueError(f"{where}: the included file {quoted(name)} is missing")
            yield from _lines((*files, found[0]))
