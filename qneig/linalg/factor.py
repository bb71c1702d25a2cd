"""The exact factorisation ``K = L D Lᵀ`` without pivoting, with its cost known beforehand.

L is stored in panels of four neighbouring columns that share one list of rows, the union of theirs. A row of a panel is
then one SIMD value, and the factorisation and the solves keep their other operand in registers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qneig.linalg.blocks import allocate
from qneig.linalg.graph import inverse_permutation
from qneig.linalg.jit import kernel, signed
from qneig.linalg.lanes import Lanes, lanes_of, prefetch, put, row
from qneig.linalg.memory import affordable_entries
from qneig.linalg.ordering import fill_reducing_order
from qneig.linalg.sparse import INDEX, Array, Arrays, Csr

_FOUR = (0, 0, 0, 0)

# The solves ask for entries of L this far ahead.
_AHEAD = 256

# Rows of panels that are updated between two looks at Ctrl-C: about a tenth of a second.
_WORK_PER_CALL = 40_000_000


@kernel
def _postorder(indptr: Array, indices: Array, order: Array, position: Array, work: Array) -> None:
    """Renumber `position` so that each subtree of the elimination tree is a range: neighbours then share their rows."""
    parent, ancestor, size, end = work[0], work[1], work[2], work[3]
    n = len(order)
    for i in range(n):
        parent[i], ancestor[i], size[i] = n, n, 1
        for p in range(indptr[order[i]], indptr[order[i] + 1]):
            j = signed(position[indices[p]])
            while j < i:
                above, ancestor[j] = signed(ancestor[j]), i
                if above == n:
                    parent[j] = i
                    size[i] += size[j]
                j = above
    end[n] = n
    for i in range(n - 1, -1, -1):
        end[i] = position[order[i]] = end[parent[i]] - 1
        end[parent[i]] -= size[i]


@kernel
def _panel_rows(
    indptr: Array, indices: Array, order: Array, position: Array, work: Array, ends: Array, rows: Array, limit: int
) -> int:
    """Walk the subtree of the elimination tree that each row of L is, and add the row to the panels that it meets.

    With an empty `rows` they are only counted, until there are more than `limit`.
    """
    parent, visitor, latest = work[0], work[1], work[2]
    total = 0
    for i in range(len(order)):
        parent[i] = visitor[i] = latest[i // 4] = i
        for p in range(indptr[order[i]], indptr[order[i] + 1]):
            j = position[indices[p]]
            while j < i and visitor[j] != i:
                visitor[j], panel = i, j >> 2
                if latest[panel] != i:
                    if len(rows):
                        rows[ends[panel]] = i
                    latest[panel] = i
                    ends[panel] += 1
                    total += 1
                if parent[j] == j:
                    parent[j] = i
                j = parent[j]
        if total > limit:
            break
    return total


@kernel
def _factor(
    start: int, K: Arrays, diagonal: Array, order: Array, position: Array, L: Arrays, D: Array, links: Array, C: Array
) -> int:
    """Left-looking, from panel `start` on. Returns the panel to go on from.

    A panel waits, in a linked list, at the panel of its next row. `place` finds a row in the current panel. For a row
    that is not in it `place` is stale, which does no harm: the update of such a row is exactly zero.
    """
    indptr, indices, data = K
    starts, rows, V = L
    head, following, cursor, place = links[0], links[1], links[2], links[3]
    work = 0
    for panel in range(start, len(starts) - 1):
        if work > _WORK_PER_CALL:
            return panel
        first, stop, j0 = starts[panel], starts[panel + 1], 4 * panel
        for t in range(first, stop):
            place[rows[t]] = t
        for c in range(4):
            V[first + c, c] = 1.0
            if j0 + c < len(order):
                j = order[j0 + c]
                for p in range(indptr[j], indptr[j + 1]):
                    if position[indices[p]] > j0 + c:
                        V[place[position[indices[p]]], c] = data[p]
                V[first + c, c] = diagonal[j]
        waiting = signed(head[panel])
        while waiting:
            d = waiting - 1
            waiting, begin, end = signed(following[d]), signed(cursor[d]), starts[d + 1]
            t = begin
            for lane in range(4):
                inside = t < end and rows[t] == j0 + lane
                for c in range(4):
                    C[c, lane] = V[t, c] * D[4 * d + c] if inside else 0.0
                t += inside
            if t < end:
                cursor[d], following[d], head[rows[t] >> 2] = t, head[rows[t] >> 2], d + 1
            c0, c1, c2, c3 = row(C, 0, _FOUR), row(C, 1, _FOUR), row(C, 2, _FOUR), row(C, 3, _FOUR)
            for q in range(np.uint64(begin), np.uint64(end)):
                at = place[rows[q]]
                put(V, at, row(V, at, _FOUR) - V[q, 0] * c0 - V[q, 1] * c1 - V[q, 2] * c2 - V[q, 3] * c3)
            work += end - begin
        for c in range(4):
            D[j0 + c] = V[first + c, c]
            inverse = 1 / D[j0 + c]
            if not math.isfinite(inverse * D[j0 + c]):
                return -1
            for lane in range(4):
                C[0, lane] = V[first + lane, c] if lane > c else 0.0
                V[first + c, lane] = V[first + c, lane] if lane < c else 1.0 * (lane == c)
            c0 = row(C, 0, _FOUR)
            for q in range(np.uint64(first + c + 1), np.uint64(stop)):
                multiplier = V[q, c] * inverse
                put(V, q, row(V, q, _FOUR) - multiplier * c0)
                V[q, c] = multiplier
        if first + 4 < stop:
            t = first + 4
            cursor[panel], following[panel], head[rows[t] >> 2] = t, head[rows[t] >> 2], panel + 1
    return len(starts) - 1


@kernel
def _solve(L: Arrays, inverse: Array, order: Array, B: Array, X: Array, W: Array, both: bool, lanes: Lanes) -> None:
    """``X = L⁻ᵀ diag(inverse) L⁻¹ B``, or without `both`, the same less ``L⁻¹``."""
    starts, rows, V = L
    for i in range(len(order)):
        put(W, i, row(B, order[i], lanes))
    for panel in range(len(starts) - 1):
        t, j = starts[panel], 4 * panel
        x0, x1, x2, x3 = row(W, j, lanes), row(W, j + 1, lanes), row(W, j + 2, lanes), row(W, j + 3, lanes)
        if both:
            x1 -= V[t + 1, 0] * x0
            x2 -= V[t + 2, 0] * x0 + V[t + 2, 1] * x1
            x3 -= V[t + 3, 0] * x0 + V[t + 3, 1] * x1 + V[t + 3, 2] * x2
            for q in range(np.uint64(t + 4), np.uint64(starts[panel + 1])):
                prefetch(V, 4 * signed(q) + _AHEAD)
                put(W, rows[q], row(W, rows[q], lanes) - V[q, 0] * x0 - V[q, 1] * x1 - V[q, 2] * x2 - V[q, 3] * x3)
        put(W, j, inverse[j] * x0)
        put(W, j + 1, inverse[j + 1] * x1)
        put(W, j + 2, inverse[j + 2] * x2)
        put(W, j + 3, inverse[j + 3] * x3)
    for panel in range(len(starts) - 2, -1, -1):
        t, j = starts[panel], 4 * panel
        x0, x1, x2, x3 = row(W, j, lanes), row(W, j + 1, lanes), row(W, j + 2, lanes), row(W, j + 3, lanes)
        p = np.uint64(starts[panel + 1])
        while p > np.uint64(t + 4):
            p -= np.uint64(1)
            prefetch(V, 4 * signed(p) - _AHEAD)
            x = row(W, rows[p], lanes)
            x0, x1, x2, x3 = x0 - V[p, 0] * x, x1 - V[p, 1] * x, x2 - V[p, 2] * x, x3 - V[p, 3] * x
        x2 -= V[t + 3, 2] * x3
        x1 -= V[t + 3, 1] * x3 + V[t + 2, 1] * x2
        put(W, j, x0 - V[t + 3, 0] * x3 - V[t + 2, 0] * x2 - V[t + 1, 0] * x1)
        put(W, j + 1, x1)
        put(W, j + 2, x2)
        put(W, j + 3, x3)
    for i in range(len(order)):
        put(X, order[i], row(W, i, lanes))


class Factor:
    """``K[order][:, order] = L D Lᵀ``, padded with unit rows to a multiple of four."""

    def __init__(self, order: Array, L: Arrays, D: Array) -> None:
        self._order, self._L, self.pivots, self._inverse = order, L, D, 1 / D
        self._work, self.entries = np.empty((0, 0)), L[2].size

    def solve(self, B: Array, X: Array) -> None:
        """``X = K⁻¹ B``, computed in float64 whatever the blocks' precision."""
        if self._work.shape[1] != B.shape[1]:
            self._work = allocate((len(self.pivots), B.shape[1]))
        _solve(self._L, self._inverse, self._order, B, X, self._work, True, lanes_of(B))

    def negative_directions(self, noise: Array) -> Array:
        """``L⁻ᵀ |D|^-½ noise`` with the noise on the negative pivots alone: K is negative definite on their span."""
        weights = np.where(self.pivots < 0, np.abs(self._inverse) ** 0.5, 0)
        columns, work = np.ascontiguousarray(noise.T)[:, :, None], np.zeros((len(weights), 1))
        for x in columns:
            _solve(self._L, weights, self._order, x, x, work, False, lanes_of(x))
        return columns[:, :, 0].T

    def rounding(self, u: Array) -> float:
        """``|u|ᵀ |L| |D| |Lᵀ| |u|``: rounding in the factorisation changes ``uᵀ K u`` by about ε times this."""
        starts, rows, V = self._L
        sizes = np.zeros(len(self.pivots))
        sizes[: len(u)] = np.abs(u[self._order])
        sums = [np.add.reduceat(np.abs(column) * sizes[rows], starts[:-1]) for column in V.T]
        return float(np.abs(self.pivots) @ np.square(np.stack(sums, axis=1).ravel()))


@dataclass(frozen=True, eq=False)
class Analysis:
    """An order for a pattern, and what factoring in it would cost. Counting stops where memory would run out."""

    pattern: Csr
    order: Array
    position: Array
    lengths: Array  # the rows of each panel

    @classmethod
    def of(cls, pattern: Csr, order: Array | None = None) -> Analysis:
        order = (fill_reducing_order(pattern) if order is None else order).astype(INDEX)
        position, work = inverse_permutation(order), np.empty((4, pattern.rows + 1), INDEX)
        _postorder(pattern.indptr, pattern.indices, order, position, work)
        analysis = cls(pattern, inverse_permutation(position), position, np.full(-(-pattern.rows // 4), 4, np.int64))
        analysis._walk(analysis.lengths, np.empty(0, INDEX))
        return analysis

    def _walk(self, ends: Array, rows: Array) -> None:
        pattern, work = self.pattern, np.empty((3, self.pattern.rows), INDEX)
        _panel_rows(
            pattern.indptr, pattern.indices, self.order, self.position, work, ends, rows, affordable_entries() // 4
        )

    @property
    def entries(self) -> int:
        return 4 * int(self.lengths.sum())

    @property
    def flops(self) -> float:
        return 4 * float(np.square(self.lengths, dtype=float).sum())

    @property
    def affordable(self) -> bool:
        return self.entries <= affordable_entries()

    def factor(self, K: Csr, diagonal: Array, definite: bool) -> Factor | None:
        """Factor a matrix within the pattern, with `diagonal` in place of its own.

        None if a pivot is zero; with `definite`, also if one is negative.
        """
        panels, starts = len(self.lengths), np.concatenate([[0], np.cumsum(self.lengths)])
        L = starts, np.empty(starts[-1], INDEX), allocate((starts[-1], 4))
        L[1][starts[:-1, None] + np.arange(4)] = np.arange(4 * panels).reshape(-1, 4)
        self._walk(starts[:-1] + 4, L[1])
        D, links, done = np.ones(4 * panels), np.zeros((4, 4 * panels), INDEX), 0
        while done < panels:
            done = _factor(done, K.arrays, diagonal, self.order, self.position, L, D, links, np.empty((4, 4)))
            if done < 0 or (definite and D.min() < 0):
                return None
        return Factor(self.order, L, D)
