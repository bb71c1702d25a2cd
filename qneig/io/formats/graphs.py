"""Graphs: lists of edges or of neighbours, read as the adjacency matrix W, and the Laplacians of W with the degrees D.

NetworkX writes two nodes, and then the edge's attributes as a Python dictionary. That is only split into its keys and
values. Nothing in it is evaluated.

The random-walk Laplacian ``I − D⁻¹W`` is not symmetric, so it is given as the pencil ``(D − W, D)``.
"""

import re
from dataclasses import replace
from itertools import islice
from math import nan
from pathlib import Path
from unicodedata import normalize

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from qneig.io.formats import text
from qneig.io.formats.assembly import completed, from_entries
from qneig.io.formats.stored import NO_WEIGHTS, NORMALIZED, RANDOM_WALK, Hints, Stored, listed, quoted
from qneig.io.limits import check_size

_ATTRIBUTES = re.compile(r"""[\s,;|]\{(?=['"}\d])""")
# The nodes of a grid graph are tuples, which hold blanks and commas themselves.
_TWO_TUPLES = re.compile(r"(\([^()]*\))[\s,;|]+(\([^()]*\))")
_TOKEN = re.compile(r"""'(?:[^'\\]|\\.)*'?|"(?:[^"\\]|\\.)*"?|[][(){},:]|[^][(){},:'"]+""")
_NUMPY_SCALAR = re.compile(r"(?:np|numpy)\.\w+\((.*)\)")
_NUMBERED_NODE = re.compile(r"0|-?[1-9]\d{0,14}", re.A)
_DEFAULT_KEY = "weight"

_METIS_HEADER = re.compile(r"\s*(\d{1,15})\s+(\d{1,15})(?:\s+([01]{1,3})(?:\s+(\d{1,4}))?)?\s*(?:%.*)?", re.A)
_METIS_SUFFIXES = {".graph", ".mgraph", ".metis", ".chaco"}
# In a table of anything else, so many vertices do not by chance list a neighbour that lists them in turn.
_FEWEST_MUTUAL = 10
# Enough lines to tell a truncated graph from a list of edges that starts with a high number.
_SAMPLE_LINES = 20_000


def read_numbered(table: NDArray, rows: text.Rows, hints: Hints) -> Stored:
    """Read edges between numbered nodes. The nodes are the numbers that occur, in rising order."""
    numbers, ends = np.unique(text.to_indices(table[:, :2], rows).ravel(), return_inverse=True)
    weights = table[:, 2] if table.shape[1] > 2 else np.ones(len(table))
    return _adjacency(ends.reshape(-1, 2), weights, list(map(str, numbers.tolist())), rows, hints)


def between_names(fields: list[list[str]], weights: NDArray, rows: text.Rows, hints: Hints) -> Stored:
    """Make the graph whose edges join the first two fields of each row."""
    places: dict[str, int] = {}
    ends = [[places.setdefault(normalize("NFC", name), len(places)) for name in words[:2]] for words in fields]
    return _adjacency(np.array(ends), weights, list(places), rows, hints)


def _adjacency(ends: NDArray, weights: NDArray, labels: list[str], rows: text.Rows, hints: Hints) -> Stored:
    """Make an undirected graph. An edge that is listed again, either way round, counts once unless summed."""
    high, low, size = ends.max(axis=1), ends.min(axis=1), len(labels)
    weights = text.to_real(weights, rows)
    if not np.isfinite(weights).all():
        raise rows.error(int(np.argmin(np.isfinite(weights))), "the weight is not finite")
    notes = []
    if not hints.sum_edges:
        _, first, edge = np.unique(high * size + low, return_index=True, return_inverse=True)
        clashes = np.flatnonzero(weights != weights[first][edge])
        if clashes.size:
            earlier = rows.numbers[first[edge[clashes[0]]]]
            cause = f"line {earlier} gives this edge another weight ({hints.flag('sum_edges')} adds them)"
            raise rows.error(int(clashes[0]), cause)
        if first.size < len(ends):
            advice = f"{hints.flag('sum_edges')} adds their weights"
            notes.append(f"{len(ends) - first.size:,} lines repeat an edge, which counts once ({advice})")
        high, low, weights = high[first], low[first], weights[first]
    return Stored(completed(from_entries(high, low, weights, (size, size))), "edge list", labels, notes)


def is_networkx(rows: text.Rows) -> bool:
    """Tell whether the first or the last line ends in a dictionary."""
    return any(line.rstrip().endswith("}") and _ATTRIBUTES.search(line) for line in (rows.lines[0], rows.lines[-1]))


def read_networkx(rows: text.Rows, hints: Hints) -> Stored:
    """Read the graph. As in NetworkX, the weights are the attribute "weight", and an edge without it weighs 1."""
    key = _DEFAULT_KEY if hints.weights is None else str(hints.weights)
    nodes, weights, weighted = [], np.ones(len(rows)), 0
    keys: dict[str, None] = {}
    for row, line in enumerate(rows.lines):
        start = _ATTRIBUTES.search(line)
        attributes = _split_dictionary(line[start.end() - 1 :].rstrip()) if start else None
        pair = _two_nodes(line[: start.start()].strip(), start[0][0]) if start else []
        if attributes is None or len(pair) != 2 or not all(pair):
            raise rows.error(row, "expected two nodes and a dictionary, such as: 1 2 {'weight': 0.5}")
        nodes.append(pair)
        keys.update(dict.fromkeys(attributes))
        if key in attributes and key != NO_WEIGHTS:
            scalar = _NUMPY_SCALAR.fullmatch(attributes[key])
            weight = text.to_number((scalar[1] if scalar else attributes[key]).strip("'\""))
            if weight is None:
                raise rows.error(row, f"the attribute {quoted(key)} is not a real number")
            weights[row], weighted = weight, weighted + 1

    notes, known = [], listed([quoted(name) for name in keys]) or "none"
    if hints.weights not in (None, NO_WEIGHTS) and not weighted:
        raise ValueError(f"no edge has the attribute {quoted(key)}; the attributes are {known}")
    if hints.weights is None and keys.keys() - {key}:
        used = f"{quoted(key)} was taken as the weights" if weighted else "none was taken as the weights"
        notes.append(f"of the attributes {known}, {used} ({hints.flag('weights', 'NAME')} chooses one)")
    if 0 < weighted < len(rows):
        notes.append(f"{len(rows) - weighted:,} edges have no {quoted(key)}, and were given the weight 1")
    if all(_NUMBERED_NODE.fullmatch(node) for pair in nodes for node in pair):
        return read_numbered(np.column_stack([np.array(nodes, float), weights]), rows, hints).with_notes(notes)
    return between_names(nodes, weights, rows, hints).with_notes(notes)


def _two_nodes(start: str, delimiter: str) -> list[str]:
    if tuples := _TWO_TUPLES.fullmatch(start):
        return list(tuples.groups())
    # A delimiter of two characters, such as ", ", leaves its first behind.
    if start.endswith((",", ";", "|")):
        start, delimiter = start[:-1], start[-1]
    return text.split(start, None if delimiter == " " else delimiter)


def _split_dictionary(source: str) -> dict[str, str] | None:
    """Return the text of each value by its key, or None if `source` is not one whole dictionary."""
    attributes: dict[str, str] = {}
    depth, key, pending = 0, None, list[str]()
    tokens = _TOKEN.findall(source)
    for place, token in enumerate(tokens, 1):
        if depth == 1 and token == ":" and key is None:
            key, pending = "".join(pending).strip().strip("'\""), []
        elif depth == 1 and token in (",", "}"):
            value = "".join(pending).strip()
            if key is not None:
                attributes[key] = value
            elif value:
                return None
            if token == "}":
                return attributes if place == len(tokens) else None
            key, pending = None, []
        else:
            pending += [token] if depth else []
            depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
    return None


def as_laplacian(stored: Stored, hints: Hints) -> Stored:
    """Take a matrix's entries off the diagonal as W, and make ``D − W``, or normalised ``I − D^(−1/2) W D^(−1/2)``."""
    weights, notes = stored.matrix, stored.notes
    if weights.shape[0] != weights.shape[1]:
        raise ValueError(f"a graph's matrix is square, and this one is {weights.shape[0]:,} × {weights.shape[1]:,}")
    if weights.dtype.kind == "c":
        raise ValueError("a Laplacian needs real weights, and this matrix is complex")
    weights = sp.csr_array(sp.tril(weights, -1) + sp.triu(weights, 1))
    weights.eliminate_zeros()
    if (weights != weights.T).nnz:
        notes = [*notes, "the directed graph was taken as undirected"]
        try:
            weights = sp.csr_array(weights + weights.T) if hints.sum_edges else completed(weights, labels=stored.labels)
        except ValueError as error:
            raise ValueError(f"for a Laplacian {error} ({hints.flag('sum_edges')} adds the two directions)") from None
    if negative := np.count_nonzero(weights.data < 0):
        remark = "; is the file a Laplacian already?" if negative == weights.nnz else ""
        notes = [*notes, f"{negative // 2:,} edges have negative weights{remark}"]
    degrees = np.asarray(weights.sum(axis=1)).ravel()
    if hints.laplacian in (NORMALIZED, RANDOM_WALK):
        notes = notes + _check_degrees(degrees, weights, stored, hints)
    if hints.laplacian == NORMALIZED:
        scales, edges = _or_one(degrees) ** -0.5, weights.tocoo()
        # The two scales are multiplied first, which keeps the matrix symmetric to the last bit.
        edges.data = edges.data * (scales[edges.row] * scales[edges.col])
        weights, degrees = edges.tocsr(), np.sign(degrees)
    return replace(stored, matrix=sp.diags_array(degrees, format="csr") - weights, notes=notes)


def degree_matrix(L: sp.csr_array) -> sp.csr_array:
    """D of the random-walk pencil, from ``L = D − W``."""
    return sp.diags_array(_or_one(L.diagonal()), format="csr")


def _or_one(degrees: np.ndarray) -> np.ndarray:
    """With the degree 1, a node that has no edges has the eigenvalue 0, like any other component."""
    return np.where(degrees == 0, 1.0, degrees)


def _check_degrees(degrees: np.ndarray, weights: sp.csr_array, stored: Stored, hints: Hints) -> list[str]:
    """Refuse a degree that cannot be divided by, and return a note on any nodes without edges."""
    has_edges = np.diff(weights.indptr) > 0
    if (faulty := np.flatnonzero(has_edges & ~((degrees > 0) & np.isfinite(degrees)))).size:
        node = quoted(stored.labels[faulty[0]]) if stored.labels else faulty[0] + 1
        raise ValueError(
            f"the {hints.laplacian} Laplacian needs positive degrees, but the weights at node {node} add up to "
            f"{degrees[faulty[0]]:g}"
        )
    alone = np.count_nonzero(~has_edges)
    return [f"{alone:,} of the nodes have no edges, and each adds an eigenvalue 0"] if alone else []


def read_metis(lines: list[str], path: Path | None, hints: Hints) -> Stored | None:
    """Read the format of METIS and of the DIMACS10 and Walshaw collections, or return None for some other table.

    The first line is "vertices edges [fmt [ncon]]". Line i after it lists the neighbours of vertex i, counting from 1.
    The three digits of fmt say whether a line starts with the vertex's size, whether `ncon` weights of the vertex come
    next, and whether each neighbour is followed by the weight of the edge.

    Nothing marks the format but that its counts agree and every edge is listed from both ends. So a fault is reported
    only where the file's name, or most of its edges, show that it is meant as such a graph.
    """
    start = next((at for at, line in enumerate(lines) if line.lstrip()[:1] not in ("", "%", "#")), 0)
    if not (header := _METIS_HEADER.fullmatch(lines[start])):
        return None
    size, edges, fmt = int(header[1]), int(header[2]), (header[3] or "").zfill(3)
    # A blank line is a vertex without edges, but what follows the last line break is no line.
    body = (at for at in range(start + 1, len(lines) - (not lines[-1])) if not lines[at].lstrip().startswith("%"))
    numbers = list(islice(body, size if size < len(lines) else _SAMPLE_LINES))
    if size < 2 or (len(numbers) >= size and any(lines[at].strip() for at in body)):
        return None
    widths = np.array([len(lines[at].split()) for at in numbers], int)
    words = np.fromiter((_number(word) for at in numbers for word in lines[at].split()), float)
    # DIMACS10 gave fmt = 100 another meaning: the graph has loops or parallel edges, and `edges` counts the neighbours.
    is_multigraph = fmt == "100" and words.size == edges
    leading = 0 if is_multigraph else int(fmt[0]) + int(fmt[1]) * (int(header[4] or 0) or 1)
    step = 1 + int(fmt[2])
    vertices = np.repeat(np.arange(len(widths)), widths)
    places = np.arange(words.size) - (np.cumsum(widths) - widths)[vertices] - leading
    at = np.flatnonzero((places >= 0) & (places % step == 0))
    vertices, neighbours = vertices[at], words[at] - 1
    weights = np.append(words, nan)[at + 1] if step == 2 else np.ones(at.size)
    sound = (neighbours >= 0) & (neighbours < size) & (neighbours == np.rint(neighbours)) & np.isfinite(weights)
    sound &= (neighbours != vertices) | is_multigraph
    here = sound & (neighbours < len(widths))
    shape = (max(len(widths), 1),) * 2
    matrix = sp.csr_array((weights[here], (vertices[here], neighbours[here].astype(int))), shape=shape)
    one_sided = (matrix != matrix.T).tocoo()

    def on_line(vertex: int) -> str:
        return f"line {numbers[vertex] + 1}: vertex {vertex + 1}"

    if len(widths) < size:
        fault = f"it has fewer lines than its {size:,} vertices (is the file truncated?)"
    elif (misfits := np.flatnonzero((widths < leading) | ((widths - leading) % step != 0))).size:
        fault = f"{on_line(misfits[0])} has {widths[misfits[0]]} numbers, which do not fit the format {fmt}"
    elif not sound.all():
        needs = f"other vertices from 1 to {size:,} as neighbours, and finite weights"
        fault = f"{on_line(vertices[~sound][0])} needs {needs}"
    elif one_sided.nnz:
        fault = f"{on_line(one_sided.row[0])} and vertex {one_sided.col[0] + 1} do not list their edge alike"
    elif at.size != 2 * edges and not is_multigraph:
        fault = f"line {start + 1} declares {edges:,} edges, and there are {at.size // 2:,}"
    else:
        fault = ""
    is_named = path is not None and not _METIS_SUFFIXES.isdisjoint(suffix.lower() for suffix in path.suffixes[-2:])
    if fault:
        doubts = np.count_nonzero(~sound) + one_sided.nnz
        is_mostly_mutual = matrix.nnz - one_sided.nnz >= _FEWEST_MUTUAL + doubts
        if not is_mostly_mutual and not (is_named and (len(widths) == size or not doubts)):
            return None
        raise ValueError(f"as a METIS graph, {fault}. If it is a list of edges, use {hints.flag('layout', 'edges')}")
    check_size(shape, matrix.nnz)
    notes = ["the sizes or weights of the vertices were passed over"] if leading else []
    if matrix.nnz < at.size:
        notes.append("parallel edges were summed")
    if not is_named and set(widths.tolist()) - {0} == {len(lines[start].split())}:
        notes.append(f"the file was read as a METIS graph ({hints.flag('layout', 'edges')} reads a list of edges)")
    return Stored(matrix, "METIS graph", notes=notes)


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return nan
