"""Nested dissection: cut the graph in two, eliminate the cut last, and do the same with each side.

Only the upper cuts are found, by `separator.py`. They set the stages in which `minimum_degree.py` then orders the whole
graph: the uncut parts one by one, and then the cuts, from the deepest up. On a slender structure it is better to leave
the order of the upper cuts to minimum degree as well (Ashcraft and Liu, 1998), so that is tried too.

A vertex v is *dominated* by a neighbour u if every neighbour of v is also one of u. The nodes on the edges of quadratic
elements are dominated by the corners. The undominated vertices are ordered alone, and each other vertex goes just
before the first of those that dominates it. Every cut then still separates, and for ten-node tetrahedra there is a
seventh of the vertices to work on.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from qneig.factor.minimum_degree import minimum_degree
from qneig.factor.nodes import Graph
from qneig.factor.separator import CUT, Separator
from qneig.jit import helper, kernel
from qneig.linalg.sparse import INDEX, Array, Arrays, Csr
from qneig.linalg.team import Team, run_steps

# A part is not cut if it has no more vertices than this, or than the root of their number. Deeper cuts gain under 1%.
_SMALL = 60

# All cuts are tried in the order of minimum degree, and then those down to this depth.
_UPPER_DEPTH = 4

# The dominated vertices are set aside if less than this share is left. Otherwise minimum degree places them better.
_FEW = 0.5

# The cuts of one depth take as long as streaming this many bytes for each edge.
_TRAFFIC = 200


@helper
def _dominates(graph: Arrays, u: int, v: int, marks: Array) -> bool:
    """The neighbours of u must be marked. Of two vertices with the same neighbours, the first dominates."""
    indptr, indices, _ = graph
    if indptr[v + 1] - indptr[v] + (v < u) > indptr[u + 1] - indptr[u]:
        return False
    for x in indices[indptr[v] : indptr[v + 1]]:  # noqa: SIM110  A kernel has no generators.
        if marks[x] != u:
            return False
    return True


@kernel
def _place_dominated(graph: Arrays, leaders: Array, placed: Array, marks: Array, order: Array) -> None:
    """List each leader in `order`, after the vertices that it dominates and that are not yet `placed`."""
    indptr, indices, _ = graph
    done = 0
    for u in leaders:
        if not placed[u]:
            marks[u] = u
            for v in indices[indptr[u] : indptr[u + 1]]:
                marks[v] = u
            for v in indices[indptr[u] : indptr[u + 1]]:
                if not placed[v] and _dominates(graph, u, v, marks):
                    placed[v], order[done] = True, v
                    done += 1
            order[done] = u
            done += 1


def _place(graph: Graph, leaders: Array) -> tuple[Array, Array]:
    n = graph.size
    order, dominated = np.empty(n, INDEX), np.zeros(n, bool)
    _place_dominated(graph.arrays, leaders.astype(INDEX), dominated, np.full(n, n, INDEX), order)
    return order, dominated


class Dissection:
    """`graph` is the one that will be cut: that of the undominated vertices, if they are few."""

    def __init__(self, graph: Graph) -> None:
        self.graph = self._whole = graph
        # By falling degree, every vertex is met after all that could dominate it.
        self._kept = np.flatnonzero(~_place(graph, np.argsort(~np.diff(graph.indptr), kind="stable"))[1])
        if len(self._kept) < _FEW * graph.size:
            edges = sp.csr_array((np.ones(len(graph.indices), bool), graph.indices, graph.indptr), (graph.size,) * 2)
            left = Csr.from_scipy(edges[self._kept][:, self._kept])
            self.graph = Graph(left.indptr, left.indices, np.ones(left.rows, INDEX))

    def order(self, team: Team) -> Array:
        """It does not depend on the number of threads."""
        stages, n = _stages(team, self.graph), self.graph.size
        order = minimum_degree(self.graph, stages, (n, 2 * n - _UPPER_DEPTH) if n > _SMALL else ())
        return order if self.graph is self._whole else _place(self._whole, self._kept[order])[0]


def _stages(team: Team, graph: Graph) -> Array:
    """The stage of an uncut part is below n, and that of a cut is ``2 n − depth``."""
    n = graph.size
    order, position, stages = np.arange(n, dtype=INDEX), np.arange(n, dtype=INDEX), np.empty(n, int)
    separators = [Separator(graph) for _ in range(team.parts(_TRAFFIC * len(graph.indices)))]

    def cut(separator: Separator, parts: Iterator[tuple[int, int]], halves: list, depth: int) -> Iterator[bool]:
        for lo, hi in parts:  # Each is a range of `order`. The threads share this iterator.
            part = order[lo:hi]
            stages[part] = lo
            if hi - lo > max(_SMALL, n**0.5) and (side := separator.sides(part, position, depth)) is not None:
                a, b = (lo + np.cumsum(np.bincount(side)[:CUT])).tolist()
                part[:] = part[np.argsort(side, kind="stable")]
                position[part], stages[order[b:hi]] = np.arange(lo, hi), 2 * n - depth
                halves += (lo, a), (a, b)
            yield True

    halves, depth = [(0, n)], 0
    while halves:
        longest_first, halves = iter(sorted(halves, key=lambda ends: ends[0] - ends[1])), []
        run_steps(team, [cut(separator, longest_first, halves, depth) for separator in separators])
        depth += 1
    return stages
