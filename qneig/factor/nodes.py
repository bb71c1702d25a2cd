"""The graph of a matrix, with rows that have the same pattern merged into one node.

A solid has three such rows at each mesh point, so its graph of nodes has a ninth of the edges.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qneig.jit import kernel, signed
from qneig.linalg.products import pointers
from qneig.linalg.sparse import INDEX, Array, Arrays, Csr
from qneig.linalg.team import Team

# Rows that are shorter than this on average are too seldom alike to repay the search.
_LONG_ROWS = 10

# No panel divides a node, so the rows of a dense block are made into nodes of up to this many.
_LARGEST_NODE = 48


@dataclass(frozen=True, eq=False)
class Graph:
    """Vertex v has the neighbours ``indices[indptr[v] : indptr[v + 1]]``, and stands for ``weights[v]`` rows."""

    indptr: Array
    indices: Array
    weights: Array

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def arrays(self) -> Arrays:
        return self.indptr, self.indices, self.weights


@kernel
def _hash_rows(lo: int, hi: int, K: Arrays, codes: Array, hashes: Array) -> None:
    indptr, indices, _ = K
    for i in range(lo, hi):
        total = codes[i]
        for p in range(indptr[i], indptr[i + 1]):
            if indices[p] != i:
                total += codes[indices[p]]
        hashes[i] = total


@kernel
def _neighbours(
    lo: int, hi: int, matrices: tuple, node: Array, starts: Array, rows: Array, seen: Array, lengths: Array, out: Array
) -> int:
    """List the neighbours of nodes `lo` to `hi` in `out`. Stored zeros are no edges: they need not be symmetric."""
    used = np.uint64(0)
    for v in range(lo, hi):
        first, seen[v] = used, v + 1
        for indptr, indices, data in matrices:
            for i in rows[starts[v] : starts[v + 1]]:
                for p in range(indptr[i], indptr[i + 1]):
                    if data[p] != 0:
                        out[used] = u = node[indices[p]]  # Written in any case, which spares a branch.
                        used += np.uint64(seen[u] != v + 1)
                        seen[u] = v + 1
        lengths[v] = used - first
    return signed(used)


def same_pattern(team: Team, K: Csr) -> Array:
    """The node of each row. Rows are compared by a hash: a chance match would cost a little fill, and no more."""
    if K.entries < _LONG_ROWS * K.rows:
        return np.arange(K.rows, dtype=INDEX)
    codes, hashes = np.random.default_rng(0).integers(2**63, size=K.rows, dtype=np.uint64), np.empty(K.rows, np.uint64)
    team.run(_hash_rows, K.bounds(team), K.arrays, codes, hashes)
    _, first_rows, groups, sizes = np.unique(hashes, return_index=True, return_inverse=True, return_counts=True)
    if sizes.max() > _LARGEST_NODE:
        hashes += (sizes[groups] > _LARGEST_NODE) * np.arange(K.rows, dtype=np.uint64) // np.uint64(_LARGEST_NODE)
        _, first_rows, groups = np.unique(hashes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_rows)).astype(INDEX)[groups]  # Numbered as the rows are, for locality.


def node_graph(team: Team, matrices: Sequence[Csr], node: Array) -> Graph:
    """Two nodes are neighbours if any of the matrices couples any of their rows. Together they must be symmetric."""
    weights = np.bincount(node).astype(INDEX)
    starts, rows, lengths = pointers(weights), np.argsort(node, kind="stable"), np.empty(len(weights), INDEX)
    arrays, entries = same_types(matrices), sum(K.entries for K in matrices)

    def gather(lo: int, hi: int) -> Array:
        out = np.empty(entries + 1, INDEX)  # Only the pages that are written take memory.
        return out[: _neighbours(lo, hi, arrays, node, starts, rows, np.zeros(len(weights), INDEX), lengths, out)]

    indices = np.concatenate(team.run(gather, team.split(len(weights), 16 * entries)))
    return Graph(pointers(lengths), indices, weights)


def same_types(matrices: Sequence[Csr]) -> tuple[Arrays, Arrays]:
    """The arrays of one or two matrices as a pair of one type, so that one compiled kernel serves both cases."""
    first, last = matrices[0], matrices[-1]
    pointer, scalar = np.result_type(first.indptr, last.indptr), np.result_type(first.data, last.data)
    ends = last.indptr.astype(pointer, copy=False) if len(matrices) > 1 else np.zeros(len(last.indptr), pointer)
    return (
        (first.indptr.astype(pointer, copy=False), first.indices, first.data.astype(scalar, copy=False)),
        (ends, last.indices, last.data.astype(scalar, copy=False)),
    )
