"""Text with no header to say what it is: triplets, graphs, dense matrices, and Abaqus's and CalculiX's exports."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qneig.io.content import Content
from qneig.io.formats import graphs, text, titles
from qneig.io.formats.assembly import as_complex, from_dense, from_entries, from_labelled_entries, sides
from qneig.io.formats.stored import Hints, Stored, naming, quoted

_WIDTHS = {"triplets": (2, 3, 4), "abaqus": (5,)}
# Floats hold whole numbers exactly up to about this many digits.
_MOST_DIGITS = 15
_ABAQUS_LINE = re.compile(r"(?:\s*-?\d+\s*,\s*[1-9]\d?\s*,){2}\s*[+-]?\d*\.\S*\s*")
_ONLY_TITLES = "the file is empty: it holds only the titles of its columns"
_NO_FORMAT = "the file is in no format that qneig reads"

_CALCULIX_SUFFIXES = (".sti", ".mas", ".dam")
_COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz")


def read(source: str, path: Path | None, hints: Hints) -> Stored:
    """Read a table in the layout that its shape allows, or that `hints` names."""
    if re.search(r"^# type: ", source[:1000], re.M) and source.count("\n# name: ") > 1:
        raise ValueError("this is Octave's text format with several variables; save it with `save -v7`")
    lines, skip = source.split("\n"), hints.skip_lines or 0
    if hints.layout is None and hints.skip_lines is None and (graph := graphs.read_metis(lines, path, hints)):
        return graph.with_notes(_adjacency_notes(hints))
    rows = text.Rows.of(lines, skip)
    if not rows:
        raise ValueError("the file is empty: it holds only comments and blank lines")
    if hints.layout in (None, "edges") and graphs.is_networkx(rows):
        return graphs.read_networkx(text.Rows.of(lines, skip, names=True), hints).with_notes(_adjacency_notes(hints))
    rows = rows.with_complex_numbers_joined().separated()
    if hints.layout in (None, "dense") and (labelled := _read_labelled_square(rows, hints)):
        return labelled
    if not _has_named_nodes(rows, is_graph=hints.asks_for_graph):
        text.check_last_number(lines)
        return _read_numbers(rows, path, hints)
    if hints.asks_for_graph:
        return _read_named_edges(replace(text.Rows.of(lines, skip, names=True), separator=rows.separator), hints)
    if len(rows) == 1 and titles.roles_of(rows.words(0)):
        raise ValueError(_ONLY_TITLES)
    raise rows.error(0, f"{_NO_FORMAT} (if it lists edges between named nodes, use {hints.flag('layout', 'edges')})")


def _read_labelled_square(rows: text.Rows, hints: Hints) -> Stored | None:
    """Read a dense matrix with names down its side and the same along its top."""
    top, size = rows.words(0), len(rows) - 1
    if size < 2 or len(top) not in (size, size + 1) or titles.roles_of(top):
        return None
    fields = [words or [""] for words in rows[1:].fields()]
    labels, columns = [words[0] for words in fields], top[-size:]
    if any(len(words) != size + 1 for words in fields):
        return None
    corner = top[0] if len(top) > size else ""
    if len(set(labels)) < size or any(text.is_numeric(label, real=True) and not label.isdigit() for label in labels):
        return None
    # Numbers along the top are data unless the corner is empty.
    if corner and any(text.is_numeric(name, real=True) for name in top):
        return None
    if labels != columns:
        if sorted(labels) == sorted(columns):
            raise rows.error(0, "the columns are not in the order of the rows")
        return None
    table = text.fields_to_table(rows[1:], [words[1:] for words in fields], hints)
    return Stored(from_dense(table), "dense text", labels)


def _has_named_nodes(rows: text.Rows, *, is_graph: bool) -> bool:
    """Tell whether the last rows start with names, or with numbers too long to be held as floats."""
    sample = [words[:2] for words in rows[-text.SAMPLE_LINES :].fields()]
    has_long_numbers = any(word.isdigit() and len(word) > _MOST_DIGITS for words in sample for word in words)
    if has_long_numbers and all(word.isdigit() for word in sample[-1]):
        return True
    # In a graph, 2j is a name.
    named = [not all(text.is_numeric(word, real=is_graph) for word in words if word) for words in sample]
    # Titles at the top of a short file are not names.
    data = named[named.index(False) :] if False in named[: titles.MOST_TITLE_LINES] else named
    return 2 * sum(data) > len(data)


def _read_numbers(rows: text.Rows, path: Path | None, hints: Hints) -> Stored:
    names, rows, notes = titles.without_titles(rows, hints)
    first = rows.words(0)
    titled = bool(titles.roles_of(names)) and hints.layout not in ("dense", "abaqus") and len(names) >= len(first)
    if not titled:
        rows, header_notes = titles.without_column_numbers(rows, hints)
        if header_notes and len(rows) == len(first):
            hints = replace(hints, layout=hints.layout or "dense")
        rows, size_notes = titles.without_size_line(rows, hints)
        notes += header_notes + size_notes
    columns = titles.Columns(names if titled or len(names) == len(first) else [], rows)
    is_list = titled or _is_edge_list(columns, hints)
    if is_list:
        places, choices = titles.wanted_columns(columns, hints)
        notes += choices
        # Without titles, only equal widths show that a column means the same in every row.
        table = text.to_table(rows, hints, columns=places, ragged=titled)
    else:
        table = text.to_table(rows, hints)
        # A data frame numbers its rows in a first column with no title.
        if names[:1] == [""] and len(names) == table.shape[1]:
            table = table[:, 1:]

    layout = hints.layout or _layout(table, rows, hints, is_list=is_list)
    if layout == "dense":
        stored = Stored(from_dense(table), "dense text")
    elif table.shape[1] not in _WIDTHS.get(layout, range(2, table.shape[1] + 1)):
        raise rows.error(0, f"a row of {table.shape[1]} numbers does not fit the layout {layout!r}")
    elif layout == "abaqus":
        stored = _read_abaqus(table, rows)
    elif layout == "edges":
        stored = graphs.read_numbered(table, rows, hints)
    else:
        stored = _read_triplets(table, rows, path, hints)
    return stored.with_notes(notes + (_adjacency_notes(hints) if layout == "edges" else []))


def _adjacency_notes(hints: Hints) -> list[str]:
    """Say how edges were read, if the user did not ask for a graph."""
    note = f"the edges were read as a graph's adjacency matrix ({hints.flag('laplacian')} gives its Laplacian)"
    return [] if hints.asks_for_graph else [note]


def _is_edge_list(columns: titles.Columns, hints: Hints) -> bool:
    """Tell whether a table with no known titles lists edges, and has further columns to choose the weights from."""
    width, has_index = len(columns.rows.words(0)), columns.names[:1] == [""]
    if hints.layout in ("dense", "abaqus") or width < 2:
        return False
    if hints.weights is not None or hints.layout == "edges":
        return True
    first = 2 + has_index
    if not hints.asks_for_graph or width - has_index == len(columns.rows):
        return False
    if width == first + 2:
        # Two numbers after the nodes could be one complex value, unless a column is known to be something else.
        return any(columns.why_no_weight(place, by_content=place > 0) for place in (0, first, first + 1))
    return width == first + 1


def _layout(table: NDArray, rows: text.Rows, hints: Hints, *, is_list: bool) -> str:
    """Tell the layout from the shape, and from which columns could be indices."""
    height, width = table.shape
    sparse = {2: "edges", 3: "edges" if hints.laplacian else "triplets", 4: "triplets", 5: "abaqus"}.get(width)
    if sparse is None:
        if height == width > 1:
            return "dense"
        raise rows.error(0, f"{_NO_FORMAT}: {height:,} × {width:,} numbers are neither square nor a list of entries")
    if is_list:
        return sparse
    # Abaqus gives its internal nodes negative numbers.
    indices, counted = (table[:, :4], table[:, 1:4:2]) if sparse == "abaqus" else (table[:, :2], table[:, :2])
    if height == width:
        if not text.are_whole(indices).all() or counted.real.min() < 0:
            return "dense"
        # Abaqus writes four integers and a decimal number, and a dense matrix has its columns spelled alike.
        if sparse == "abaqus" and all(map(_ABAQUS_LINE.fullmatch, rows.lines)) and not np.array_equal(table, table.T):
            return sparse
        one, other = hints.flag("layout", "dense"), hints.flag("layout", sparse)
        raise ValueError(f"this {height} × {width} table may be a dense matrix ({one}) or a list of entries ({other})")
    if width == 4:
        one, other = hints.flag("layout", "triplets"), hints.flag("layout", "edges")
        doubt = f"may be a complex value ({one}), or an edge's weight and something to ignore ({other})"
        raise rows.error(0, f"the last two of four columns {doubt}")
    return sparse


def _read_named_edges(rows: text.Rows, hints: Hints) -> Stored:
    fields = rows.fields()
    title = next((at for at, words in enumerate(fields[: titles.MOST_TITLE_LINES]) if titles.roles_of(words)), None)
    # Nodes may have such names too, but then they come again.
    if title is not None and title + 1 < len(rows) and _is_apart(fields, title):
        return _read_named_columns(titles.Columns(fields[title], rows[title + 1 :]), fields[title + 1 :], hints)
    names: list[str] = []
    if hints.skip_lines is None and _is_apart(fields, 0) and not any(map(titles.is_number_or_date, fields[0])):
        # Words above a column of numbers or dates are titles.
        has_ids = len(fields[0]) > 2 and titles.numbers_the_rows(fields[0][0])
        if has_ids or any(map(titles.is_number_or_date, fields[-1][2:])):
            if len(rows) == 1:
                raise ValueError(_ONLY_TITLES)
            names, fields, rows = fields[0], fields[1:], rows[1:]
        elif len(fields[0]) <= 3 or hints.layout is not None:
            raise titles.in_doubt(rows, hints, "the columns' titles", "an edge")
    columns, width = titles.Columns(names, rows), len(fields[0])
    if width > 3 and not _is_edge_list(columns, hints):
        raise rows.error(0, f"{_NO_FORMAT} (if these are edges, weights and more, use {hints.flag('layout', 'edges')})")
    text.check_width(rows, fields, max(width, 2))
    return _read_named_columns(columns, fields, hints)


def _read_named_columns(columns: titles.Columns, fields: list[list[str]], hints: Hints) -> Stored:
    places, notes = titles.wanted_columns(columns, hints)
    rows, fields = columns.rows, [text.pick(words, places) for words in fields]
    for row, words in enumerate(fields):
        if not all(words[:2]):
            raise rows.error(row, f"expected {len(places)} fields, the first two of them nodes")
    values = text.fields_to_table(rows, [words[2:3] for words in fields], hints) if places[2:] else np.ones(len(rows))
    return graphs.between_names(fields, values.ravel(), rows, hints).with_notes(notes)


def _is_apart(fields: list[list[str]], row: int) -> bool:
    """Tell whether the first two words of a row never start a later one."""
    words = set(fields[row][:2])
    return all(words.isdisjoint(later[:2]) for later in fields[row + 1 :])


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


def _read_triplets(table: NDArray, rows: text.Rows, path: Path | None, hints: Hints) -> Stored:
    """Assemble lines of row, column and value into a square matrix that is just large enough for them."""
    indices = text.to_indices(table[:, :2], rows)
    base = hints.index_base if hints.index_base is not None else int(indices.min() != 0)
    if indices.min() < base:
        raise rows.error(int(np.argmax(np.any(indices < base, axis=1))), f"an index is less than {base}")
    indices -= base
    if table.shape[1] == 4:
        values = as_complex(*text.to_real(table[:, 2:], rows).T)
    else:
        values = table[:, 2] if table.shape[1] == 3 else np.ones(len(table))
    size = int(indices.max()) + 1
    try:
        matrix = from_entries(indices[:, 0], indices[:, 1], values, (size, size))
    except ValueError as error:
        raise rows.error(int(np.argmax(indices.max(axis=1))), str(error)) from None

    if path and (dof_file := _dof_file(path)):
        labels = _read_labels(dof_file)
        if len(labels) != size or np.any(indices[np.argmax(indices.min(axis=1))] != size - 1):
            raise ValueError(
                f"{quoted(dof_file.name)} lists {len(labels):,} degrees of freedom, but the last diagonal entry is in "
                f"row {indices.min(axis=1).max() + 1:,}: the file is truncated, or the two are from different runs"
            )
        return Stored(matrix, "CalculiX", labels, symmetry="symmetric")

    notes = []
    if matrix.nnz < len(table):
        notes.append(f"{len(table) - matrix.nnz:,} entries repeat a position, and were summed")
    if unused := size - np.count_nonzero(np.bincount(indices.ravel())):
        notes.append(f"{unused:,} of the {size:,} rows have no entries")
    symmetry = None
    if hints.mirror is None and sum(sides(matrix)) == 1:
        symmetry = "hermitian"
        notes.append(f"only one triangle is stored, so it was mirrored ({hints.flag('mirror', False)} leaves it)")
    return Stored(matrix, "triplets", notes=notes, symmetry=symmetry, index_base=base)


def _dof_file(path: Path) -> Path | None:
    """The file with the labels, if this is one of CalculiX's."""
    plain = path.with_suffix("") if path.suffix.lower() in _COMPRESSION_SUFFIXES else path
    if plain.suffix.lower() not in _CALCULIX_SUFFIXES:
        return None
    names = [plain.stem + suffix + packed for suffix in (".dof", ".DOF") for packed in ("", *_COMPRESSION_SUFFIXES)]
    return next((found for name in names if (found := path.with_name(name)).is_file()), None)


def _read_labels(dof_file: Path) -> list[str]:
    """Labels repeat: CalculiX expands a shell's or a beam's node into several, and lists them all under its number."""
    with naming(quoted(dof_file.name)):
        rows = text.Rows.of(text.decode(Content.of(dof_file).read()).split("\n"))
        labels = [line.strip() for line in rows.lines]
        for row, label in enumerate(labels):
            node, _, component = label.partition(".")
            if not (node.isdigit() and component.isdigit()):
                raise rows.error(row, "expected a node and degree of freedom, such as 12.3")
    return labels
