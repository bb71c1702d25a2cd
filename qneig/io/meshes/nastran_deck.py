"""The nodes of a Nastran deck, in the basic coordinate system, and its elements. A deck may include other files."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from math import cos, isfinite, radians, sin
from pathlib import Path

import numpy as np

from qneig.io.content import Content
from qneig.io.formats.nastran import Card, cut
from qneig.io.formats.stored import quoted
from qneig.io.meshes.mesh import Mesh, find_included, mesh_of, open_last

_SUFFIXES = (".bdf", ".dat", ".nas", ".fem", ".blk", ".bulk", ".pch")
# Tecplot's meshes end in .dat too.
_TECPLOT = re.compile(rb"^\s*VARIABLES\s*=", re.I | re.M)

# An entry's name; meshio's name for its shape; the fields of its corners; and the shape and the fields of the nodes
# on its edges, in VTK's order. Fields count from 0, which is the element's own number.
_ELEMENTS = [
    (r"CBAR|CBEAM3?|CBEND|CROD|CTUBE|CVISC|CGAP|CBUSH(1D)?", "line", (2, 3), "", ()),
    (r"CONROD|PLOTEL", "line", (1, 2), "", ()),
    (r"CTRIA[3R]|C(TRAX|PLST[NS])3", "triangle", range(2, 5), "", ()),
    (r"CTRIA[6X]|C(TRAX|PLST[NS])6", "triangle", range(2, 5), "triangle6", range(5, 8)),
    (r"CTRIAX6", "triangle", (2, 4, 6), "triangle6", (3, 5, 7)),
    (r"CQUADR|CSHEAR|C(QUADX?|PLST[NS])4", "quad", range(2, 6), "", ()),
    (r"CQUAD[X9]?|C(QUADX?|PLST[NS])8", "quad", range(2, 6), "quad8", range(6, 10)),
    (r"CTETRA", "tetra", range(2, 6), "tetra10", range(6, 12)),
    (r"CPYRAM?", "pyramid", range(2, 7), "", ()),  # meshio can write neither the quadratic pyramid nor the wedge.
    (r"CPENTA", "wedge", range(2, 8), "", ()),
    (r"CHEXA", "hexahedron", range(2, 10), "hexahedron20", (*range(10, 14), *range(18, 22), *range(14, 18))),
]
_OTHER_ELEMENT = re.compile(r"C(?!ORD|AERO|SET|LOAD|END)|RB[AE]|RROD")
_GEOMETRY = re.compile(r"GRID|GRDSET|CORD[12][RCS]")
_MOVING = {"SELOC", "SEMPLN", "MDLOC", "RELOC", "INSTNCE"}
# Three points at a smaller angle than this lie on a line, as far as fields of eight characters can tell.
_LEAST_SINE = 1e-7

# OptiStruct has comments with # and // too. A symbol such as %x% is none: it stands for a field.
_COMMENT = re.compile(r"\$|(?<!\S)(?:[#!]|//|%(?!\w+%))")
_INCLUDE = re.compile(r"""\s*INCLUDE\b[\s=,]*(['"]?)(.*)""", re.I)
_BEGIN_BULK = re.compile(r"\s*BEGIN\s*BULK\b", re.I)
# Superelements, modules and the like. Each has its own numbers for nodes and coordinate systems.
_BEGIN_PART = re.compile(r"\s*BEGIN\b.*\b(?:SUPE|AUXM|MODULE|FEMODEL|AFPM|ARBM|TRMC|FLXBDY)", re.I)
_REPEAT = re.compile(r"=\(?(\d{1,5})\)?")
_FREE_START = re.compile(r"\s*([A-Z+*=][^\s,]*)?\s*,", re.I)


def recognises(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not (path.is_file() and _TECPLOT.search(Content.of(path).head))


def read(path: Path) -> Mesh:
    """Elements that have no shape to draw, such as springs and point masses, are passed over."""
    cards, others = _bulk_data(path, cache(lambda name: _GEOMETRY.fullmatch(name) or _element(name)))
    for name in sorted(others & _MOVING):
        raise ValueError(f"{name} moves a part of the model. Write the deck as one model, with its nodes in place")
    geometry = _Geometry(cards)
    if not geometry.grids:
        raise ValueError("as a Nastran deck it has no nodes: there is no GRID entry between BEGIN BULK and ENDDATA")
    blocks, skipped = defaultdict(list), set(filter(_OTHER_ELEMENT.match, others))
    for card in cards:
        if element := _element(card.name):
            shape, corners, quadratic, edges = element
            if card.name.startswith("CBUSH") and not card.integer(3, "a grid point", 0):
                skipped.add("grounded CBUSH")
                continue
            nodes = [card.integer(place, "a grid point") for place in corners]
            middles = [card.integer(place, "a grid point", 0) for place in edges]
            is_quadratic = middles and all(middles)  # Any of these may be left out.
            blocks[quadratic if is_quadratic else shape].append(nodes + middles if is_quadratic else nodes)
    notes = ["the deck has no ENDDATA; is it truncated?"] if "BEGIN" in others and "ENDDATA" not in others else []
    try:
        positions = {number: geometry.position(number) for number in geometry.grids}
    except RecursionError:
        raise ValueError("its coordinate systems are defined by each other in a circle") from None
    if turned := sum(map(geometry.has_own_axes, geometry.grids.values())):
        notes.append(
            f"{turned:,} of the nodes move along axes of their own (CD). Their modes and masses are taken along the "
            "basic axes, and so are wrong. Export the matrices with CD = 0"
        )
    return mesh_of(positions, blocks.items(), skipped, notes)


@cache
def _element(name: str) -> tuple | None:
    return next((element[1:] for element in _ELEMENTS if re.fullmatch(element[0], name)), None)


class _Geometry:
    """The GRID entries and the coordinate systems, which may refer to each other in any order."""

    def __init__(self, cards: list[Card]) -> None:
        self.grids: dict[int, Card] = {}
        self._systems: dict[int, Card] = {}
        self._frames = {0: ("R", np.zeros(3), np.eye(3))}
        defaults: dict[int, Card] = {}
        for card in cards:
            if card.name == "GRDSET":
                _define(defaults, 0, card, "GRDSET")
            elif card.name == "GRID":
                _define(self.grids, number := card.integer(0, "a grid point"), card, f"node {number}")
            elif card.name.startswith("CORD"):
                second = Card(card.fields[4:], card.lines[4:], card.name, card.file)  # A CORD1 entry may define two.
                for each in (card, second) if card.name.startswith("CORD1") and second.text(0) else (card,):
                    _define(self._systems, number := each.integer(0, "a system"), each, f"coordinate system {number}")
        self._cp, self._cd = (defaults.get(0, Card()).integer(place, "a coordinate system", 0) for place in (1, 5))

    def position(self, number: int) -> list[float]:
        card = self.grids[number]
        return self._point(card, 2, card.integer(1, "a coordinate system", self._cp))

    def has_own_axes(self, grid: Card) -> bool:
        """Whether a node's displacements are along other axes than the basic ones. CD = −1 marks a fluid's node."""
        system = max(grid.integer(5, "a coordinate system", self._cd), 0)
        if system not in self._systems:
            return system != 0
        kind, _, axes = self._frame(system, grid)
        return kind != "R" or np.abs(axes - np.eye(3)).max() > _LEAST_SINE

    def _point(self, card: Card, start: int, system: int) -> list[float]:
        """The point whose coordinates in `system` are the three fields from `start`. Angles are in degrees."""
        a, b, c = point = [card.real(place, 0.0) for place in range(start, start + 3)]
        if not all(map(isfinite, point)):
            raise card.error("a coordinate is not finite", start)
        if system == 0:
            return point
        kind, origin, axes = self._frame(system, card)
        if kind == "S":  # (r, θ from the z axis, φ) as cylindrical coordinates
            a, b, c = a * sin(radians(b)), c, a * cos(radians(b))
        if kind != "R":
            a, b = a * cos(radians(b)), a * sin(radians(b))
        return list(origin + (a, b, c) @ axes)

    def _frame(self, system: int, user: Card) -> tuple[str, np.ndarray, np.ndarray]:
        """A system's kind (R, C or S), its origin, and its axes as rows.

        Three points define it: the origin, one on the z axis, and one in the xz plane.
        """
        if system in self._frames:
            return self._frames[system]
        if (card := self._systems.get(system)) is None:
            raise user.error(f"no CORD1R, CORD2R or their like with C or S defines the coordinate system {system}")
        if card.name.startswith("CORD2"):
            if not any(card.fields[8:11]):
                raise card.error(f"{card.name} lacks its third point, which belongs on the next line")
            points = [self._point(card, start, card.integer(1, "a coordinate system", 0)) for start in (2, 5, 8)]
        else:
            nodes = [card.integer(place, "a grid point") for place in (1, 2, 3)]
            for missing in sorted(set(nodes) - self.grids.keys()):
                raise card.error(f"{card.name} has the node {missing}, which the deck does not define")
            points = list(map(self.position, nodes))
        origin, (z, in_plane) = np.array(points[0]), np.subtract(points[1:], points[0])
        y = np.cross(z, in_plane)
        if not np.linalg.norm(y) > _LEAST_SINE * np.linalg.norm(z) * np.linalg.norm(in_plane):
            raise card.error(f"the three points of the coordinate system {system} lie on a line")
        axes = np.array([np.cross(y, z), y, z])
        return self._frames.setdefault(system, (card.name[-1], origin, axes / np.linalg.norm(axes, axis=1)[:, None]))


def _define(known: dict[int, Card], number: int, card: Card, what: str) -> None:
    """An entry may be repeated, as when two included files share nodes, but it has to say the same."""
    if (earlier := known.setdefault(number, card)) is not card and _meaning(earlier) != _meaning(card):
        raise card.error(f"{what} was defined otherwise on line {earlier.lines[0]}{earlier.file}")


def _meaning(card: Card) -> tuple[str, dict[int, float]]:
    return card.name, {place: card.real(place) for place, word in enumerate(card.fields) if word}


def _bulk_data(path: Path, is_wanted: Callable[[str], object]) -> tuple[list[Card], set[str]]:
    """The entries with a wanted name, and the names of all the others up to ENDDATA, which are not looked into."""
    lines = list(_lines((path,)))
    start = next((at for at, (_, _, line) in enumerate(lines) if _BEGIN_BULK.match(line)), 0)
    cards: list[Card] = []
    card, others, in_new_part = None, set(), False
    # The label that ended the line before, those that the next line did not take up, and those that came unannounced.
    label, promised, unannounced = "", set(), {}
    for number, file, line in lines[start:]:
        where = f"line {number}{file}"
        if include := _INCLUDE.match(line):
            raise ValueError(f"{where}: the included file {quoted(include[2])} is missing")
        if free := _FREE_START.match(line):
            line = f"{free[1] or ''},{line[free.end() :]}"
        first = line[:9].partition(",")[0][:8].strip().upper()
        if first[1:] != label and label:
            promised.add(label)
        if first[:1] in ("", "+", "*"):
            if first[1:] != label:
                unannounced[first[1:]] = where
        elif first.startswith("="):
            if card := card and Card(name=first, file=file):
                cards.append(card)
        elif card and not first[0].isalpha():
            raise ValueError(f"{where}: {quoted(line)} is no entry. Start a continuation with +, and a comment with $")
        else:
            name = re.split(r"\W", first)[0]
            in_new_part |= bool(cards and _BEGIN_PART.match(line))
            card = Card(name=name, file=file) if is_wanted(name) else None
            if card is None:
                others.add(name)
                if name == "ENDDATA":
                    break
            elif in_new_part:
                raise ValueError(f"{where}: the deck has nodes or elements in several parts. Write it as one model")
            elif first.rstrip(" *") != name:
                raise ValueError(f"{where}: the fields are neither in columns nor between commas: {quoted(line)}")
            else:
                cards.append(card)
        label = _extend(card, line, number) if card else ""
    for apart in sorted((promised | {label}) & unannounced.keys() - {""}):
        raise ValueError(f"{unannounced[apart]}: this continuation is apart from its entry. Move it there")
    return _replicated(cards), others


def _extend(card: Card, line: str, number: int) -> str:
    """Add a line's fields to its entry, and return the label of the continuation that it announces."""
    fields, rest = cut(line)
    is_free, is_half = "," in line[:10], len(card.fields) % 8 != 0
    # A free-field line may run on, with data in the place of the label.
    if is_free and rest and re.fullmatch(r"[-.\d].*|\+\d*\..*", rest[0]):
        fields, rest = fields + rest + [""] * (-len(rest) % len(fields)), []
    card.extend(fields, number)
    if any(rest[1:]) or (is_half and len(fields) == 8 and not is_free):
        raise card.error(f"cannot tell which field is which: {quoted(line)}", len(card.fields))
    return "".join(rest)[1:].upper()


def _replicated(cards: list[Card]) -> list[Card]:
    """Write out the entries that are given by their changes from the one before. "=(n)" makes n more such changes."""
    done: list[Card] = []
    changes = None
    for card in cards:
        if not any(word.startswith(("=", "*")) for word in (card.name, *card.fields)):
            done.append(card)
            changes = None
            continue
        repeat = None if any(card.fields) else _REPEAT.fullmatch(card.name)
        changes = changes if repeat else card
        too_long = done and len(done[-1].fields + card.fields) > 16
        if not changes or not done or too_long or changes.name not in ("=", done[-1].name):
            raise card.error("cannot tell what is replicated here. Write the entries out in full")
        for _ in range(int(repeat[1]) if repeat else 1):
            done.append(replace(changes, name=done[-1].name, fields=list(_changed(done[-1], changes))))
    return done


def _changed(last: Card, changes: Card) -> Iterator[str]:
    """A field "=" stays as it was, "==" keeps all the rest too, and "*x" or "*(x)" adds x."""
    steps = replace(changes, fields=[word.strip("*()") for word in changes.fields])
    for place, word in enumerate(changes.fields):
        if word == "==":
            yield from last.fields[place:]
            return
        if word.startswith("*"):
            yield f"{last.real(place, 0.0) + steps.real(place):.16g}"
        else:
            yield last.text(place) if word == "=" else word


def _lines(files: tuple[Path, ...]) -> Iterator[tuple[int, str, str]]:
    """The lines that hold more than a comment, with those of included files in their place.

    Each comes after its number, and the name of its file as `Card` has it.
    An INCLUDE whose file is missing stays, since that does no harm above the bulk data.
    """
    source, file = open_last(files)
    lines = enumerate(source, 1)
    for number, line in lines:
        if not (include := _INCLUDE.match(line)):
            if line := _COMMENT.split(line, maxsplit=1)[0].expandtabs(8).rstrip():
                yield number, file, line
            continue
        quote, parts = include[1], [include[2].strip()]
        while quote and quote not in parts[-1] and (more := next(lines, None)):
            parts.append(more[1].strip())
        name = "".join(parts).partition(quote or "$")[0].strip()
        if not (found := find_included(name, files)):
            yield number, file, f"INCLUDE {name}"
        elif found[0].samefile(found[-1]):
            yield from _lines((*files, found[0]))
        else:  # The dialects of Nastran differ in which of the two they take.
            raise ValueError(f"line {number}{file}: {quoted(name)} is in both this file's folder and the job's")
