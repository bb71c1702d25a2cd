"""Text with no header to say what it is: triplets, edge lists, dense matrices, and Abaqus's and CalculiX's exports."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qneig.io.formats import edges, text, triplets
from qneig.io.formats.assembly import from_dense
from qneig.io.formats.degrees_of_freedom import from_labelled_entries
from qneig.io.formats.stored import Hints, Stored

# Column titles in the order of the columns that the readers expect.
_TITLES = [
    {"i", "row", "rows", "source", "src", "from", "u", "node1", "id1", "start", "fromnodeid"},
    {"j", "col", "cols", "column", "columns", "target", "dst", "dest", "to", "v", "node2", "id2", "end", "tonodeid"},
    {"value", "values", "val", "data", "entry", "weight", "w", "x", "a", "real", "re"},
    {"imag", "im", "imaginary"},
]
_MOST_TITLE_LINES = 10
_ABAQUS_WIDTH = 5
_NO_FORMAT = "the file is in no format that qneig reads"


@dataclass(frozen=True)
class _Body:
    """The rows of data, and the titles of their columns if there were any."""

    rows: text.Rows
    separator: str | None
    titles: list[str]


def read(source: str, path: Path | None, hints: Hints) -> Stored:
    """Read a table in the layout that its shape allows, or that `hints` names."""
    if re.search(r"^# type: ", source[:1000], re.M) and source.count("\n# name: ") > 1:
        raise ValueError("this is Octave's text format with several variables; save it with `save -v7`")
    lines = source.split("\n")
    rows = text.Rows.of(lines, skip=hints.skip_lines or 0)
    if rows and re.fullmatch(r'"?sep=."?', rows.lines[0].strip()):
        rows = rows[1:]
    if not rows:
        raise ValueError("the file is empty: it holds only comments and blank lines")
    separator = rows.separator()
    if _has_named_nodes(rows, separator):
        if hints.layout != "edges" and not (hints.laplacian and hints.layout is None):
            advice = f"if it lists edges between named nodes, use {hints.flag('layout', 'edges')}"
            raise rows.error(0, f"{_NO_FORMAT} ({advice})")
        return _read_named_edges(rows, separator, hints)

    text.check_last_number(lines)
    body = _without_titles(rows, separator)
    rows, notes = _without_size_line(body.rows, separator, hints)
    table = _in_standard_order(_to_table(replace(body, rows=rows), hints), body.titles)
    layout = hints.layout or _layout(table, rows, body.titles, hints)
    widths = {"triplets": (2, 3, 4), "abaqus": (_ABAQUS_WIDTH,), "edges": range(2, table.shape[1] + 1)}
    if layout != "dense" and table.shape[1] not in widths[layout]:
        raise rows.error(0, f"a row of {table.shape[1]} numbers does not fit the layout {layout!r}")

    if layout == "dense":
        stored = Stored(from_dense(table), "dense text")
    elif layout == "abaqus":
        stored = _read_abaqus(table, rows)
    elif layout == "edges":
        stored = edges.read_numbered(table, rows, hints)
    else:
        stored = triplets.read(table, rows, path, hints)
    return replace(stored, notes=notes + stored.notes)


def _has_named_nodes(rows: text.Rows, separator: str | None) -> bool:
    """Tell whether the last rows start with names, or with numbers too long to be held as floats."""
    sample = [text.split(line, separator)[:2] for line in rows.lines[-text.SAMPLE_LINES :]]
    if any(word.isdigit() and len(word) > 15 for words in sample for word in words):
        return True
    named = [not all(map(text.is_numeric, filter(None, words))) for words in sample]
    # Titles at the top of a short file are not names.
    data = named[named.index(False) :] if False in named[:_MOST_TITLE_LINES] else named
    return 2 * sum(data) > len(data)


def _roles(titles: list[str]) -> list[int | None]:
    names = [re.sub(r"[\W_]|index$|idx$", "", title.lower()) for title in titles]
    return [next((role for role, known in enumerate(_TITLES) if name in known), None) for name in names]


def _without_titles(rows: text.Rows, separator: str | None) -> _Body:
    """Drop the lines above the data. A line that is mostly numbers is data, even if it has a fault."""
    titles: list[str] = []
    for start, line in enumerate(rows.lines[: _MOST_TITLE_LINES + 1]):
        words = text.split(line, separator)
        numeric = sum(map(text.is_numeric, words))
        # A data frame's first title is empty, and the others may be numbers.
        frame = len(words) > 2 and not words[0] and not titles
        if not frame and words and text.is_numeric(words[0]) and 2 * numeric >= len(words):
            return _Body(rows[start:], separator, titles)
        if not frame and 2 * numeric > len(words) and not words[0][:1].isalpha():
            return _Body(rows[start:], separator, titles)
        titles = words
    raise rows.error(0, _NO_FORMAT)


def _to_table(body: _Body, hints: Hints) -> NDArray:
    table = text.to_table(body.rows, body.separator, hints)
    has_row_numbers = body.titles and not body.titles[0] and len(body.titles) == table.shape[1]
    return table[:, 1:] if has_row_numbers else table


def _in_standard_order(table: NDArray, titles: list[str]) -> NDArray:
    """Put the columns in the order row, column, value, if their titles tell which is which."""
    roles = _roles(titles[1:] if titles and not titles[0] else titles)
    known = sorted(role for role in roles if role is not None)
    if len(roles) != table.shape[1] or known[:2] != [0, 1] or len(set(known)) < len(known):
        return table
    return table[:, np.argsort([len(_TITLES) if role is None else role for role in roles], kind="stable")]


def _without_size_line(rows: text.Rows, separator: str | None, hints: Hints) -> tuple[text.Rows, list[str]]:
    """Drop a first line "rows columns entries" or "nodes edges", or refuse if it may as well be data."""
    first = text.split(rows.lines[0], separator)
    if hints.skip_lines is not None or hints.layout == "dense" or len(rows) < 4 or len(first) not in (2, 3):
        return rows, []
    if not all(word.isascii() and word.isdigit() and len(word) < 16 for word in first):
        return rows, []
    sizes, counted = [int(word) for word in first], len(rows) - 1
    if sizes[-1] != counted and not (len(sizes) == 3 and sizes[0] == sizes[1] and sizes[2] > counted):
        return rows, []
    positions = text.to_table(rows[1:], separator, hints)[:, :2]
    if positions.shape[1] < 2 or np.any(positions > (sizes[0], sizes[-2])):
        return rows, []
    # An entry of the same position further down shows that the first line is not one.
    repeated = len(sizes) == 3 and np.any(np.all(positions == sizes[:2], axis=1))
    if repeated and sizes[-1] == counted:
        return rows[1:], [f"line {rows.numbers[0]} was taken as the size, not as an entry"]
    if sizes[-1] != counted and not repeated and np.all(positions.max(axis=0) >= sizes[0]):
        return rows, []
    cut = "" if sizes[-1] == counted else " of a file that is truncated"
    raise rows.error(
        0,
        f"this may be the size{cut} ({hints.flag('skip_lines', rows.numbers[0])}) "
        f"or the first entry ({hints.flag('skip_lines', rows.numbers[0] - 1)})",
    )


def _layout(table: NDArray, rows: text.Rows, titles: list[str], hints: Hints) -> str:
    """Tell the layout from the shape, and from which columns could be indices."""
    height, width = table.shape
    roles = _roles(titles)
    sparse = {2: "edges", 3: "edges" if hints.laplacian else "triplets", 4: "triplets", 5: "abaqus"}.get(width)
    if sparse is None:
        if height == width:
            return "dense"
        raise rows.error(
            0, f"{_NO_FORMAT}: a table of {height:,} × {width:,} numbers is not square, nor a list of entries"
        )
    indices = table[:, :4] if sparse == "abaqus" else table[:, :2]
    could_be_sparse = text.are_whole(indices).all() and (indices[:, 1::2] if sparse == "abaqus" else indices).min() >= 0
    if height == width and not {0, 1} <= set(roles):
        if not could_be_sparse:
            return "dense"
        raise ValueError(
            f"this {height} × {width} table may be a dense matrix ({hints.flag('layout', 'dense')}) "
            f"or a list of entries ({hints.flag('layout', sparse)})"
        )
    if width == 4 and 3 not in roles:
        raise rows.error(
            0,
            f"the last two of four columns may be a complex value ({hints.flag('layout', 'triplets')}), "
            f"or an edge's weight and something to ignore ({hints.flag('layout', 'edges')})",
        )
    return sparse


def _read_named_edges(rows: text.Rows, separator: str | None, hints: Hints) -> Stored:
    fields = [text.split(line, separator) for line in rows.lines]
    if hints.skip_lines is not None:
        return edges.read_named(fields, rows, hints)
    titled = next((at for at, words in enumerate(fields[:_MOST_TITLE_LINES]) if {0, 1} <= set(_roles(words))), None)
    if titled is not None:
        roles = _roles(fields[titled])
        # Of further columns, only one with a title such as "weight" is a weight.
        places = [roles.index(role) for role in (0, 1, 2) if role in roles]
        rows, fields = rows[titled + 1 :], fields[titled + 1 :]
        fields = [[words[place] for place in places if place < len(words)] for words in fields]
    elif len(rows) > 1 and len(fields[0]) > 2 and not text.is_numeric(fields[0][2]):
        rows, fields = rows[1:], fields[1:]
    elif len(rows) > 1 and not any(set(fields[0][:2]) & set(words[:2]) for words in fields[1:]):
        raise rows.error(
            0,
            f"this may be the columns' titles ({hints.flag('skip_lines', rows.numbers[0])}) "
            f"or an edge ({hints.flag('skip_lines', rows.numbers[0] - 1)})",
        )
    return edges.read_named(fields, rows, hints)


def _read_abaqus(table: NDArray, rows: text.Rows) -> Stored:
    """Read *MATRIX OUTPUT: one triangle of a symmetric matrix, or all of an unsymmetric one."""
    keys = text.to_indices(table[:, :4], rows)
    matrix, labels = from_labelled_entries(keys, table[:, 4])
    pattern = matrix.astype(bool)
    diagonal = np.count_nonzero(pattern.diagonal())
    one_sided = pattern.multiply(pattern.T).count_nonzero() == diagonal
    missing = len(labels) - np.count_nonzero(np.all(keys[:, :2] == keys[:, 2:], axis=1))
    notes = [f"{missing:,} degrees of freedom have no diagonal entry; is the file truncated?"] if missing > 0 else []
    return Stored(matrix, "Abaqus", labels, notes, symmetry="symmetric" if one_sided else None)
