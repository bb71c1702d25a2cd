"""The elimination tree of an order, and the pattern of L as dense panels.

The parent of column j is the first row below the diagonal that L has there. Row i of L is a subtree with the root i,
whose leaves are among the neighbours of i. So column j has row i if j is in that subtree, and the sizes are sums over
subtrees, which take about linear time (Gilbert, Ng and Peyton, 1994).

A panel is a run of columns that share one list of rows: a supernode, or a piece of a wide one. Its own columns come
first in that list, so it has a triangle on top and a rectangle below. It is stored row by row, triangle included as a
square. A few zeros are accepted to make panels wider.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qneig.factor.nodes import Graph
from qneig.jit import kernel, signed
from qneig.linalg.sparse import INDEX, Array, Arrays, inverse_permutation

# Wider panels make the products no faster, and waste more of the square on top.
WIDEST = 96

# A panel may hold this share of zeros, and this many more.
_ZERO_SHARE, _FREE_ZEROS = 0.05, 16

# What an update costs beyond its multiply-adds, in multiply-adds: for each entry that it scatters, and for itself.
_PER_ENTRY, _PER_UPDATE = 10, 400


# The cuts of the tree that are tried: above each are the panels whose subtree has over this share of a thread's work.
_CUTS = (1.1, 0.6, 0.3, 0.15, 0.07, 0.03)


@kernel
def _parents(graph: Arrays, order: Array, position: Array, parent: Array, ancestor: Array) -> None:
    indptr, indices, _ = graph
    n = len(order)
    for i in range(n):
        parent[i] = ancestor[i] = n
        for v in indices[indptr[order[i]] : indptr[order[i] + 1]]:
            j = signed(position[v])
            while j < i:
                above, ancestor[j] = signed(ancestor[j]), i
                if above == n:
                    parent[j] = i
                j = above


@kernel
def _postorder(parent: Array, size: Array, end: Array, number: Array) -> None:
    """Number the columns so that each subtree is a range that ends with its root."""
    n = len(parent)
    for j in range(n):
        size[parent[j]] += size[j]
    end[n] = number[n] = n
    for j in range(n - 1, -1, -1):
        end[j] = number[j] = end[parent[j]] - 1
        end[parent[j]] -= size[j]


@kernel
def _heights(graph: Arrays, order: Array, position: Array, parent: Array, work: Array, heights: Array) -> None:
    """Row i adds its weight at each neighbour, and takes it away again where the paths from two neighbours meet."""
    indptr, indices, weights = graph
    latest, ancestor, n = work[0], work[1], len(order)
    for j in range(n):
        latest[j], ancestor[j] = n, j
    for j in range(n):
        if latest[j] == n:
            heights[j] += weights[order[j]]
        for v in indices[indptr[order[j]] : indptr[order[j] + 1]]:
            i = position[v]
            if i > j:
                heights[j] += weights[v]
                meeting, latest[i] = latest[i], j
                if meeting != n:
                    while ancestor[meeting] != meeting:
                        ancestor[meeting] = ancestor[ancestor[meeting]]
                        meeting = ancestor[meeting]
                    heights[meeting] -= weights[v]
        ancestor[j] = parent[j]
        heights[parent[j]] += heights[j] - weights[order[j]]


@dataclass(frozen=True, eq=False)
class Tree:
    """Everything is by node, in the order of elimination. A root has the number of nodes as its parent."""

    order: Array
    position: Array  # the inverse of `order`
    parent: Array
    widths: Array  # the columns of L that belong to the node
    heights: Array  # the rows of the first of these columns, from the diagonal down

    @classmethod
    def of(cls, graph: Graph, order: Array) -> Tree:
        """The order is changed into a postorder of its tree, which has the same fill."""
        n, order = graph.size, order.astype(INDEX)
        parent, work, number = np.empty(n, INDEX), np.empty((2, n + 1), INDEX), np.empty(n + 1, INDEX)
        _parents(graph.arrays, order, inverse_permutation(order), parent, work[0])
        _postorder(parent, np.ones(n + 1, INDEX), work[0], number)
        before = inverse_permutation(number[:n])
        order, parent, heights = order[before], number[parent[before]], np.zeros(n + 1, np.int64)
        position = inverse_permutation(order)
        _heights(graph.arrays, order, position, parent, work, heights)
        return cls(order, position, parent, graph.weights[order].astype(np.int64), heights[:n])

    @cached_property
    def entries(self) -> int:
        return int(self.widths @ (2 * self.heights - self.widths + 1)) // 2

    @cached_property
    def flops(self) -> float:
        return float(self.widths @ np.square(self.heights - (self.widths - 1) / 2))


@kernel
def _group(parent: Array, widths: Array, heights: Array, last: Array) -> None:
    """Mark the last node of each panel."""
    width = zeros = 0
    for j in range(len(parent) - 1):
        width += widths[j]
        more = width * (heights[j + 1] - heights[j] + widths[j]) if parent[j] == j + 1 else 0
        allowed = _FREE_ZEROS + _ZERO_SHARE * (width + widths[j + 1]) * (width + heights[j + 1])
        if parent[j] == j + 1 and width + widths[j + 1] <= WIDEST and (more == 0 or zeros + more <= allowed):
            zeros += more
        else:
            last[j], width, zeros = True, 0, 0


@kernel
def _fill_rows(graph: Arrays, order: Array, position: Array, panel: Array, parent: Array, lists: Arrays) -> None:
    """Add the rows of each node to its own panel, and to those on the paths up from its earlier neighbours."""
    indptr, indices, weights = graph
    ends, visitor, rows = lists
    first = 0
    for i in range(len(order)):
        v = order[i]
        for q in range(signed(indptr[v]) - 1, signed(indptr[v + 1])):
            j = i if q < indptr[v] else signed(position[indices[q]])
            s = panel[j]
            while j <= i and visitor[s] != i:
                for r in range(weights[v]):
                    rows[ends[s] + r] = first + r
                visitor[s], ends[s] = i, ends[s] + weights[v]
                s = s if s == panel[i] else parent[s]
        first += weights[v]


@kernel
def _list_updates(layout: tuple, panel_of: Array, ends: Array, updates: Array, work: Array) -> None:
    """Append to the list of each target panel. With no room in `updates`, only count."""
    columns, starts, rows, _ = layout
    for source in range(len(columns) - 1):
        width, stop = columns[source + 1] - columns[source], starts[source + 1]
        a = starts[source] + width
        while a < stop:
            target, b = panel_of[rows[a]], a + 1
            while b < stop and rows[b] < columns[target + 1]:
                b += 1
            if len(updates):
                at = ends[target]
                updates[at, 0], updates[at, 1], updates[at, 2] = source, a - starts[source], b - a
                work[at] = (stop - a) * (b - a) * (width + _PER_ENTRY) + _PER_UPDATE
            ends[target] += 1
            a = b


def running_sums(lengths: Array) -> Array:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


@dataclass(frozen=True, eq=False)
class Pattern:
    """Row i of L is row ``order[i]`` of the matrix. Panel s has the columns from ``columns[s]`` to ``columns[s + 1]``,
    the rows ``rows[starts[s] : starts[s + 1]]``, and its entries from ``offsets[s]`` on.
    """

    order: Array
    position: Array  # the inverse of `order`
    columns: Array
    starts: Array
    rows: Array
    offsets: Array
    parent: Array  # of each panel; a root has the number of panels

    @classmethod
    def of(cls, graph: Graph, node: Array, tree: Tree) -> Pattern:
        """`node` gives the vertex of each row of the matrix."""
        last = np.zeros(graph.size, bool)
        last[-1] = True
        _group(tree.parent, tree.widths, tree.heights, last)
        panel, ends = running_sums(last).astype(INDEX), np.flatnonzero(last)
        columns = np.append(0, np.cumsum(tree.widths)[ends])
        heights = np.diff(columns) + (tree.heights - tree.widths)[ends]
        starts, parent = running_sums(heights), panel[tree.parent[ends]]
        lists = starts.copy(), np.full(len(ends), graph.size, INDEX), np.empty(starts[-1], INDEX)
        _fill_rows(graph.arrays, tree.order, tree.position, panel, parent, lists)
        by_rows = np.array_equal(node, np.arange(graph.size))  # Then there is nothing to sort.
        order = tree.order if by_rows else np.argsort(tree.position[node], kind="stable").astype(INDEX)
        offsets = running_sums(heights * np.diff(columns))
        return cls(order, inverse_permutation(order), columns, starts, lists[2], offsets, parent)

    @property
    def panels(self) -> int:
        return len(self.parent)

    @property
    def layout(self) -> tuple[Array, Array, Array, Array]:
        return self.columns, self.starts, self.rows, self.offsets

    def updates(self) -> tuple[Array, Array, Array]:
        """Panel t is updated by each earlier panel that has rows among the columns of t.

        Returns where the list of each t begins, the lists, and the work of each update. An update is the source
        panel, the place of the first such row in its list of rows, and how many there are.
        """
        panel_of = np.repeat(np.arange(self.panels, dtype=INDEX), np.diff(self.columns))
        counts = np.zeros(self.panels, int)
        _list_updates(self.layout, panel_of, counts, np.empty((0, 3), INDEX), np.empty(0))
        firsts = running_sums(counts)
        updates, work = np.empty((firsts[-1], 3), INDEX), np.empty(firsts[-1])
        _list_updates(self.layout, panel_of, firsts.copy(), updates, work)
        return firsts, updates, work


@kernel
def _sum_subtrees(parent: Array, sums: Array) -> None:
    for s in range(len(parent)):
        sums[parent[s]] += sums[s]


def share_subtrees(parent: Array, work: Array, threads: int, top_speed: float) -> tuple[list[Array], Array]:
    """The panels of each thread, and those of the top, for the cut that finishes first.

    Panels in different subtrees do not touch each other. So each thread gets whole subtrees, and the panels above them,
    the top of the tree, come afterwards. The top runs `top_speed` times as fast as one thread does.
    """
    if threads == 1:
        return [np.arange(len(parent))], np.arange(0)
    below = np.append(work, 0.0)
    _sum_subtrees(parent, below)
    total, below[-1] = below[-1], np.inf
    best: tuple[float, list[Array], Array] = np.inf, [], np.arange(0)
    for cut in _CUTS:
        top = below > cut * total / threads
        lower = np.flatnonzero(~top)
        # In postorder, a run of lower panels that ends at the child of a top panel is a set of whole subtrees.
        ends = np.append(0, np.flatnonzero(top[parent[lower]]) + 1)
        done = np.append(0, np.cumsum(work[lower]))[ends]
        nearest = np.searchsorted((done[1:] + done[:-1]) / 2, done[-1] * np.arange(threads + 1) / threads)
        time = np.diff(done[nearest]).max() + (total - done[-1]) / top_speed
        if time < best[0]:
            best = time, np.split(lower, ends[nearest[1:-1]]), np.flatnonzero(top[:-1])
        if time < 1.03 * total / threads:
            break
    return best[1:]
