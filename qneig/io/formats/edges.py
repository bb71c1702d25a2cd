"""Lists of the edges of a graph, read as its adjacency matrix.

NetworkX writes two nodes, and then the edge's attributes as a Python dictionary. That is only split into its keys and
values. Nothing in it is evaluated.
"""

import re
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from qneig.io.formats import text
from qneig.io.formats.assembly import completed, from_entries
from qneig.io.formats.stored import NO_WEIGHTS, Hints, Stored, listed, quoted

_ATTRIBUTES = re.compile(r"""[\s,;|]\{(?=['"}\d])""")
# The nodes of a grid graph are tuples, which hold blanks and commas themselves.
_TWO_TUPLES = re.compile(r"(\([^()]*\))[\s,;|]+(\([^()]*\))")
_TOKEN = re.compile(r"""'(?:[^'\\]|\\.)*'?|"(?:[^"\\]|\\.)*"?|[][(){},:]|[^][(){},:'"]+""")
_NUMPY_SCALAR = re.compile(r"(?:np|numpy)\.\w+\((.*)\)")
_NUMBERED_NODE = re.compile(r"0|-?[1-9]\d{0,14}", re.A)
_DEFAULT_KEY = "weight"


def read_numbered(table: NDArray, rows: text.Rows, hints: Hints) -> Stored:
    """Read edges between numbered nodes. The nodes are the numbers that occur, in rising order."""
    numbers, ends = np.unique(text.to_indices(table[:, :2], rows).ravel(), return_inverse=True)
    weights = table[:, 2] if table.shape[1] > 2 else np.ones(len(table))
    return _adjacency(ends.reshape(-1, 2), weights, list(map(str, numbers.tolist())), rows, hints)


def between_names(fields: list[list[str]], weights: NDArray, rows: text.Rows, hints: Hints) -> Stored:
    """Make the graph whose edges join the first two fields of each row."""
    places: dict[str, int] = {}
    ends = np.array(
        [[places.setdefault(normalize("NFC", name), len(places)) for name in words[:2]] for words in fields]
    )
    return _adjacency(ends, weights, list(places), rows, hints)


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
        stored = read_numbered(np.column_stack([np.array(nodes, float), weights]), rows, hints)
    else:
        stored = between_names(nodes, weights, rows, hints)
    return stored.with_notes(notes)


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
