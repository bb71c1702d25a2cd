"""Lists of the edges of a graph, read as its adjacency matrix."""

from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from qneig.io.formats import text
from qneig.io.formats.assembly import completed, from_entries
from qneig.io.formats.stored import Hints, Stored


def read_numbered(table: NDArray, rows: text.Rows, hints: Hints) -> Stored:
    """Read edges between numbered nodes. The nodes are the numbers that occur, in rising order."""
    numbers, ends = np.unique(text.to_indices(table[:, :2], rows).ravel(), return_inverse=True)
    weights = table[:, 2] if table.shape[1] > 2 else np.ones(len(table))
    return _adjacency(ends.reshape(-1, 2), weights, list(map(str, numbers.tolist())), rows, hints)


def read_named(fields: list[list[str]], rows: text.Rows, hints: Hints) -> Stored:
    """Read edges between named nodes, which are ordered as they first occur."""
    width = max(len(fields[0]), 2)
    for row, words in enumerate(fields):
        if len(words) != width or not all(words[:2]):
            raise rows.error(row, f"expected {width} fields, the first two of them nodes")
    weights = text.fields_to_table(rows, [words[2:3] for words in fields], hints) if width > 2 else np.ones(len(rows))
    return between_names(fields, weights.ravel(), rows, hints)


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
