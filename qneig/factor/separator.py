"""Finds a small set of vertices, the *cut*, that separates a graph into two sides (Karypis and Kumar, 1998).

Neighbours are joined into clusters, level after level, until the graph is tiny. A cut is grown there, and improved on
each level on the way back. All levels share one set of arrays: the vertices of level l are numbered from ``bounds[l]``.
"""

from __future__ import annotations

from itertools import pairwise
from operator import itemgetter

import numpy as np

from qneig.factor.nodes import Graph
from qneig.jit import helper, kernel, signed
from qneig.linalg.sparse import INDEX, Array, Arrays

# The sides are 0 and 1.
CUT = 2

# With more, the edges of all levels could not be numbered in 32 bits.
MOST_EDGES = 10**9

# Coarsening ends at this many vertices, or at a level that keeps more than this share of them, as that of a star does.
_COARSEST, _STALLED = 60, 0.85

# A cluster has up to this many members, and two on the finest level, where the cut takes its final shape.
_MEMBERS = 4

# Each side has at least this share of the weight, which bounds the depth of a dissection.
_LEAST = 0.15

# The cost of a cut that breaks that rule is above this.
_LOPSIDED = 1e30

# The queue of moves tells gains apart to a quarter of a vertex's mean weight. Most gains are negative.
_BUCKETS, _NO_GAIN, _STEPS = 256, 215, 4

# A level gets up to this many sweeps. One ends after so many moves without a better cut, or three for each cut vertex.
_SWEEPS, _PATIENCE = 6, 300

# How many cuts are grown at the first depths of a dissection, where most of the flops are, and at all later ones.
_TRIES = 8, 6, 4, 4, 2

# They are compared on the first level that has less than this share of the vertices.
_COMPARED = 1 / 6

# Down to this depth, a front of a breadth-first search is tried if it costs less than this multiple of the best cut.
_FRONT_DEPTH, _PROMISING = 3, 1.2

_FREE = np.iinfo(INDEX).max


@helper
def _extract(graph: Arrays, vertices: Array, position: Array, levels: tuple) -> int:
    """Make level 0 of these vertices, whose positions are a range. Returns their weight."""
    (indptr, indices, weights), (starts, neighbours, strengths, sizes, _) = graph, levels
    used, total, first = np.uint64(0), 0, signed(position[vertices[0]])
    for i in range(len(vertices)):
        for p in range(indptr[vertices[i]], indptr[vertices[i] + 1]):
            j = np.uint64(position[indices[p]] - first)
            neighbours[used], strengths[used] = j, 1  # Written in any case, which spares a branch.
            used += np.uint64(j < np.uint64(len(vertices)))
        starts[i + 1], sizes[i] = used, weights[vertices[i]]
        total += sizes[i]
    return total


@helper
def _cluster(levels: tuple, lo: int, hi: int, heaviest: int, members: Array, pull: Array) -> int:
    """A cluster takes the free neighbour that pulls hardest for its size. Returns the end of the next level."""
    starts, neighbours, strengths, sizes, coarse = levels
    cluster, count = hi, 0
    for seed in range(lo, hi):
        v, size, base = np.uint64(seed), 0, cluster << 32  # A `pull` below the base is that of an earlier cluster.
        for room in range(_MEMBERS if lo else 2, 0, -1):
            if coarse[v] != _FREE:
                break
            coarse[v], members[count], size, count = cluster, v, size + sizes[v], count + 1
            best = np.float32(0)
            for p in range(starts[v], starts[v + np.uint64(room > 1)]):  # The last member need not look further.
                u = neighbours[p]
                pull[u] = max(pull[u], base) + strengths[p]
                fits = (coarse[u] == _FREE) & (size + sizes[u] <= heaviest)
                rating = np.float32((pull[u] - base) * fits) / np.float32(sizes[u])
                v, best = np.uint64(u) if rating > best else v, max(rating, best)
        sizes[cluster] = size
        cluster += size > 0
    return cluster


@helper
def _contract(levels: tuple, members: Array, place: Array) -> None:
    """Sum the edges of the members of each cluster. `place` says where the edge to another cluster was last put."""
    starts, neighbours, strengths, _, coarse = levels
    cluster = coarse[members[0]]
    used = begin = np.uint64(starts[cluster])
    for v in members:
        if coarse[v] != cluster:
            cluster, begin = coarse[v], used
        for p in range(starts[v], starts[v + 1]):  # Free of branches: an inner edge goes to the slot after the list.
            u = coarse[neighbours[p]]
            neighbours[used], strengths[used] = u, 0
            new = np.uint64(place[u]) < begin
            at = used if new else np.uint64(place[u])
            place[u] = at if u != cluster else 0
            strengths[at] += strengths[p]
            used += np.uint64(new & (u != cluster))
        starts[cluster + 1] = used


@kernel
def _coarsen(graph: Arrays, part: Array, position: Array, levels: tuple, bounds: Array, work: tuple) -> int:
    """Returns the number of the coarsest level."""
    heaviest = 3 * _extract(graph, part, position, levels) // (2 * _COARSEST)
    (starts, neighbours, _, _, coarse), (members, marks) = levels, work
    top, lo, hi = 0, signed(0), len(part)
    while True:
        bounds[top + 1] = hi
        if hi - lo <= _COARSEST or 2 * hi - lo >= len(starts) or 2 * starts[hi] - starts[lo] >= len(neighbours):
            return top
        for v in range(lo, hi):
            coarse[v], marks[v], marks[v + hi - lo] = _FREE, 0, 0
        end = _cluster(levels, lo, hi, heaviest, members, marks)
        if end - hi > _STALLED * (hi - lo):
            return top
        _contract(levels, members[: hi - lo], marks)
        top, lo, hi = top + 1, hi, end


@helper
def _cost(a: int, b: int, cut: int) -> float:
    """For sides and a cut of these weights. A smaller cut is worth some imbalance."""
    share = min(a, b) / (a + b + cut)
    return (cut + 1) / (float(a) * b) if share >= _LEAST else _LOPSIDED * (2 - share)


@helper
def _push(heads: Array, entries: Array, used: int, v: int, gain: float) -> int:
    bucket = min(max(int(gain + _NO_GAIN + 0.5), 0), _BUCKETS - 1)
    entries[used, 0], entries[used, 1], heads[bucket] = v, heads[bucket], used
    return bucket


@helper
def _sweep(levels: tuple, lo: int, hi: int, to: int, count: int, patience: int, side: Array, room: tuple) -> tuple:
    """Move vertices from the cut to one side. Each pulls its neighbours on the other side into the cut.

    The move that gains most goes first, even if it loses, and those after the best cut are undone. A gain can only
    grow, so its vertex is just queued again. Returns the length of the list of cut vertices, and the moves kept.
    """
    (starts, neighbours, _, sizes, _), (listed, moved, gains, totals, heads, entries) = levels, room
    other, a, b, cut = 1 - to, totals[to], totals[1 - to], totals[CUT]
    scale, best = _STEPS * (hi - lo) / (a + b + cut), _cost(a, b, cut)
    moves = best_moves = top = queued = signed(0)
    used, fresh, old, best_count = 1, lo, count, count
    for bucket in range(_BUCKETS):
        heads[bucket] = 0
    while True:
        for k in range(queued, count):
            u, gain = listed[k], signed(sizes[listed[k]])
            for p in range(starts[u], starts[u + 1]):
                x = neighbours[p]
                gain -= sizes[x] * (side[x] == other)
                if k >= old and side[x] == CUT:
                    gains[x] += sizes[u]
                    top, used = max(top, _push(heads, entries, used, signed(x), gains[x] * scale)), used + 1
            side[u], gains[u] = CUT, gain
            top, used = max(top, _push(heads, entries, used, signed(u), gain * scale)), used + 1
        queued = count
        if moves - best_moves >= patience or b <= _LEAST * (a + b + cut):
            break
        if cut == 0:  # A component is used up, so another is begun.
            while side[fresh] != other:
                fresh += 1
            listed[count], count, cut, b = fresh, count + 1, cut + sizes[fresh], b - sizes[fresh]
            continue
        while not heads[top] or side[entries[heads[top], 0]] != CUT:
            if heads[top]:
                heads[top] = entries[heads[top], 1]
            else:
                top -= 1
        v = entries[heads[top], 0]
        side[v], moved[moves], moves, a, cut = to, v, moves + 1, a + sizes[v], cut - sizes[v]
        for p in range(starts[v], starts[v + 1]):
            u = neighbours[p]
            if side[u] == other:
                listed[count], count, cut, b = u, count + 1, cut + sizes[u], b - sizes[u]
        cost = _cost(a, b, cut)
        if cost < best:
            best, best_moves, best_count, totals[to], totals[other], totals[CUT] = cost, moves, count, a, b, cut
    for k in range(best_moves, moves):
        side[moved[k]] = CUT
    kept = 0
    for k in range(count):
        v = listed[kept] = listed[k]
        side[v] = side[v] if k < best_count else other
        kept += side[v] == CUT
    return kept, best_moves


@kernel
def _improve(levels: tuple, bounds: Array, top: int, bottom: int, side: Array, room: tuple) -> float:
    """Take the cut on level `top` down to level `bottom`, and return its cost. If side 0 is empty, it is grown."""
    (_, _, _, sizes, coarse), listed, totals = levels, room[0], room[3]
    for level in range(top, bottom - 1, -1):
        lo, hi, count = bounds[level], bounds[level + 1], signed(0)
        totals[0] = totals[1] = totals[CUT] = 0
        for v in range(lo, hi):
            side[v], listed[count] = side[v if level == top else signed(coarse[v])], v
            count += side[v] == CUT
            totals[side[v]] += sizes[v]
        to = signed(totals[0] > totals[1])
        for sweep in range(_SWEEPS):
            patience = min(3 * count + 3, _PATIENCE) if min(totals[0], totals[1]) else hi - lo
            count, moves = _sweep(levels, lo, hi, (to + sweep) % 2, count, patience, side, room)
            if sweep and not moves:
                break
    return _cost(totals[0], totals[1], totals[CUT])


@kernel
def _best_front(levels: tuple, side: Array, queue: Array) -> float:
    """Cut level 0 at the best queue of a breadth-first search. That begins where a first search has ended."""
    starts, neighbours, _, sizes, _ = levels
    n, total, seed, best, best_head, best_tail = len(side), 0, 0, np.inf, 0, 0
    for second in range(2):
        for v in range(n):
            side[v], total = 1, total + sizes[v] * (1 - second)
        queue[0], side[seed], head, tail, behind, reached = seed, 0, 0, 1, 0, signed(sizes[seed])
        while head < tail:
            v = queue[head]
            for p in range(starts[v], starts[v + 1]):
                u = queue[tail] = neighbours[p]
                tail, reached, side[u] = tail + side[u], reached + side[u] * sizes[u], 0
            head, behind, seed = head + 1, behind + sizes[v], signed(v)
            cost = _cost(behind, total - reached, reached - behind) if second else np.inf
            if cost < best:
                best, best_head, best_tail = cost, head, tail
    for k in range(tail):
        side[queue[k]] = 0 if k < best_head else CUT if k < best_tail else 1
    return best


class Separator:
    """Has one thread's work space for the parts of a graph. Only the pages that are written take memory."""

    def __init__(self, graph: Graph) -> None:
        self._graph, n, edges = graph.arrays, 3 * graph.size + 2, 4 * len(graph.indices) + 2
        listed, moved, coarse = np.empty((3, n), INDEX)
        self._levels = np.zeros(n, INDEX), np.empty(edges, INDEX), np.empty(edges, INDEX), np.empty(n, INDEX), coarse
        self._bounds, self._side, marks = np.zeros(128, int), np.empty(n, np.uint8), np.empty(n, np.int64)
        queue = np.empty(_BUCKETS, INDEX), np.empty((edges + n, 2), INDEX)
        self._work, self._room = (listed, marks), (listed, moved, marks, np.zeros(3, np.int64), *queue)

    def sides(self, part: Array, position: Array, depth: int) -> Array | None:
        """The side of each vertex of a part, whose positions are a range. None if no cut is found, as in a clique."""
        top = _coarsen(self._graph, part, position, self._levels, self._bounds, self._work)
        bounds, tries = self._bounds[: top + 2].tolist(), _TRIES[min(depth, len(_TRIES) - 1)]
        sides = [self._side[lo:hi] for lo, hi in pairwise(bounds)]
        middle = min(top, sum(len(side) > _COMPARED * len(part) for side in sides))

        def improved(start: int, end: int) -> tuple[float, Array]:
            return _improve(self._levels, self._bounds, start, end, self._side, self._room), sides[end].copy()

        def grown(attempt: int) -> tuple[float, Array]:
            sides[top].fill(1)
            sides[top][len(sides[top]) * attempt // tries] = CUT
            return improved(top, middle)

        sides[middle][:] = min(map(grown, range(tries)), key=itemgetter(0))[1]
        best = improved(middle, 0)
        # Clusters hide the diagonal cuts of a grid, and all good cuts of a graph with many dimensions.
        worthwhile = depth <= _FRONT_DEPTH or best[0] >= _LOPSIDED
        if worthwhile and _best_front(self._levels, sides[0], self._work[0]) < _PROMISING * best[0]:
            best = min(best, improved(0, 0), key=itemgetter(0))
        return best[1] if best[0] < _LOPSIDED else None
