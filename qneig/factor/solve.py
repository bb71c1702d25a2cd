"""Solves with a factor ``K = L D Lᴴ`` for a block of vectors, and its inertia.

A solve reads L twice, and waits for memory rather than for arithmetic. So all vectors of a block share each pass, and
the threads take different subtrees. Subtrees meet in the rows at the top of the tree, of which each thread has a copy.
"""

from __future__ import annotations

import numpy as np

from qneig.factor.symbolic import Pattern, share_subtrees
from qneig.jit import kernel
from qneig.linalg.blocks import allocate, conjugated, ranges
from qneig.linalg.lanes import Lanes, entry, inner, lanes_of, prefetch, put, row, zero
from qneig.linalg.scalars import scalar_type
from qneig.linalg.sparse import INDEX, Array
from qneig.linalg.team import Team

# The passes ask for the entries of L this far ahead.
_AHEAD = 512

# What a row of a panel, and a panel itself, cost in a solve, in entries of L.
_PER_ROW, _PER_PANEL = 3, 20


@kernel
def _forward(panels: Array, layout: tuple, L: Array, W: Array, lanes: Lanes) -> None:
    """``W ← L⁻¹ W``. Four rows of a panel go together, so each unknown that is loaded serves four sums."""
    columns, starts, rows, offsets = layout
    for s in panels:
        first, width, at = columns[s], columns[s + 1] - columns[s], offsets[s]
        for r in range(1, width):
            even, odd = row(W, first + r, lanes), zero(W, lanes)
            for c in range(0, r - 1, 2):
                even -= entry(L, at + r * width + c) * row(W, first + c, lanes)
                odd -= entry(L, at + r * width + c + 1) * row(W, first + c + 1, lanes)
            if r % 2:
                even -= entry(L, at + r * width + r - 1) * row(W, first + r - 1, lanes)
            put(W, first + r, even + odd)
        q, stop, at = starts[s] + width, starts[s + 1], at + width * width
        while q + 4 <= stop:
            i0, i1, i2, i3 = rows[np.uint64(q)], rows[np.uint64(q + 1)], rows[np.uint64(q + 2)], rows[np.uint64(q + 3)]
            y0, y1, y2, y3 = row(W, i0, lanes), row(W, i1, lanes), row(W, i2, lanes), row(W, i3, lanes)
            for c in range(width):
                prefetch(L, at + 4 * c + _AHEAD)
                x = row(W, first + c, lanes)
                y0, y1 = y0 - entry(L, at + c) * x, y1 - entry(L, at + width + c) * x
                y2, y3 = y2 - entry(L, at + 2 * width + c) * x, y3 - entry(L, at + 3 * width + c) * x
            put(W, i0, y0)
            put(W, i1, y1)
            put(W, i2, y2)
            put(W, i3, y3)
            q, at = q + 4, at + 4 * width
        for i in rows[q:stop]:
            y0 = row(W, i, lanes)
            for c in range(width):
                y0 -= entry(L, at + c) * row(W, first + c, lanes)
            put(W, i, y0)
            at += width


@kernel
def _backward(panels: Array, layout: tuple, L: Array, factors: Array, W: Array, lanes: Lanes) -> None:
    """``W ← L⁻ᴴ diag(factors) W``. It goes down through memory, from the last row of the last panel."""
    columns, starts, rows, offsets = layout
    for index in range(len(panels) - 1, -1, -1):
        s = panels[index]
        first, width, q = columns[s], columns[s + 1] - columns[s], starts[s + 1]
        at = offsets[s] + (q - starts[s]) * width
        for j in range(first, first + width):
            put(W, j, entry(factors, j) * row(W, j, lanes))
        while q - 4 >= starts[s] + width:
            q, at = q - 4, at - 4 * width
            y0, y1 = row(W, rows[np.uint64(q)], lanes), row(W, rows[np.uint64(q + 1)], lanes)
            y2, y3 = row(W, rows[np.uint64(q + 2)], lanes), row(W, rows[np.uint64(q + 3)], lanes)
            for c in range(width):
                prefetch(L, at - 4 * c - _AHEAD)
                x = row(W, first + c, lanes) - conjugated(L, at + c) * y0 - conjugated(L, at + width + c) * y1
                put(W, first + c, x - conjugated(L, at + 2 * width + c) * y2 - conjugated(L, at + 3 * width + c) * y3)
        for r in range(q - starts[s] - 1, 0, -1):
            y0, at = row(W, rows[np.uint64(starts[s] + r)], lanes), at - width
            for c in range(min(r, width)):
                put(W, first + c, row(W, first + c, lanes) - conjugated(L, at + c) * y0)


@kernel
def _permute(lo: int, hi: int, source: Array, scales: Array, X: Array, Y: Array, lanes: Lanes) -> None:
    """Without `scales`, the rows are only copied."""
    for i in range(lo, hi):
        put(Y, i, (entry(scales, i) if len(scales) else 1.0) * row(X, source[np.uint64(i)], lanes))


@kernel
def _absolute_energy(layout: tuple, L: Array, D: Array, W: Array, sums: Array, lanes: Lanes) -> None:
    """Add ``Σ |d_j| (|L|ᵀ |W|)_j²`` to `sums`."""
    columns, starts, rows, offsets = layout
    for s in range(len(columns) - 1):
        first, width = columns[s], columns[s + 1] - columns[s]
        for c in range(width):
            y = abs(row(W, first + c, lanes))
            for r in range(c + 1, starts[s + 1] - starts[s]):
                y += abs(entry(L, offsets[s] + r * width + c) * row(W, rows[starts[s] + r], lanes))
            put(sums, 0, row(sums, 0, lanes) + abs(D[first + c]) * inner(y, y))


class Factor:
    """``K[order][:, order] = L D Lᴴ``, for a diagonal D. Solves are in the precision of L, whatever that of a block."""

    _scales = _ordered_scales = np.empty(0)  # of a factor that scales its matrix

    def __init__(self, team: Team, pattern: Pattern, L: Array, D: Array) -> None:
        self._team, self._pattern, self._L, self.pivots = team, pattern, L, D
        self._inverse = np.divide(1, D, out=np.zeros_like(D), where=D != 0)
        heights, widths, n = np.diff(pattern.starts), np.diff(pattern.columns), len(pattern.order)
        self.entries, self.dtype, self._work = int(heights @ widths), L.dtype, np.empty((0, 0))
        work = heights * (widths + float(_PER_ROW)) + _PER_PANEL
        self._shares, self._top = share_subtrees(pattern.parent, work, team.parts(int(8 * work.sum())), 1.0)
        in_top = np.zeros(pattern.panels, bool)
        in_top[self._top] = True
        self._top_rows, rows = np.flatnonzero(np.repeat(in_top, widths)), pattern.rows.copy()
        # Each thread after the first finds its own copy of the top's rows after the n rows of the work space.
        redirected = np.arange(n, dtype=INDEX)
        for copy, panels in enumerate(self._shares[1:]):
            redirected[self._top_rows] = n + copy * len(self._top_rows) + np.arange(len(self._top_rows))
            if len(panels):
                span = slice(pattern.starts[panels[0]], pattern.starts[panels[-1] + 1])
                rows[span] = redirected[rows[span]]
        self._thread_layout = pattern.columns, pattern.starts, rows, pattern.offsets

    def _load(self, B: Array) -> tuple[Array, Array]:
        """The work space with B in the order of L, and the threads' copies of the top within it."""
        (n, w), copies = B.shape, (len(self._shares) - 1, len(self._top_rows))
        dtype = scalar_type(self._L.real.dtype, self._L, B)
        if (self._work.shape[1], self._work.dtype) != (w, dtype):
            self._work = allocate((n + copies[0] * copies[1], w), dtype)
        bounds = ranges(self._team, B, 2)
        self._team.run(_permute, bounds, self._pattern.order, self._ordered_scales, B, self._work, lanes_of(B))
        return self._work, self._work[n:].reshape(*copies, w)

    def _begin(self, B: Array) -> tuple[Array, Array]:
        """As `_load`, but with ``L⁻¹ B``."""
        W, copies = self._load(B)
        copies.fill(0)
        self._team.map(_forward, [(panels, self._thread_layout, self._L, W, lanes_of(W)) for panels in self._shares])
        for copy in copies:
            W[self._top_rows] += copy
        _forward(self._top, self._pattern.layout, self._L, W, lanes_of(W))
        return W, copies

    def _finish(self, factors: Array, W: Array, copies: Array, X: Array) -> None:
        """``X = L⁻ᴴ diag(factors) W``, in the order of the matrix."""
        team, lanes = self._team, lanes_of(W)
        _backward(self._top, self._pattern.layout, self._L, factors, W, lanes)
        copies[:] = W[self._top_rows]
        team.map(_backward, [(panels, self._thread_layout, self._L, factors, W, lanes) for panels in self._shares])
        team.run(_permute, ranges(team, X, 2), self._pattern.position, self._scales, W, X, lanes)

    @property
    def zero(self) -> int:
        """How many pivots are exactly zero, or have been dropped."""
        return int(np.count_nonzero(self.pivots == 0))

    @property
    def negative(self) -> int:
        """How many pivots are negative, and so how many eigenvalues of K, by Sylvester's law of inertia."""
        return int(np.count_nonzero(self.pivots < 0))

    def solve(self, B: Array, X: Array) -> None:
        """``X = K⁻¹ B``. The two blocks may be the same."""
        self._finish(self._inverse, *self._begin(B), X)

    def negative_directions(self, noise: Array) -> Array:
        """``L⁻ᴴ |D|^-½ noise``, with the noise on the negative pivots alone. K is negative definite on their span."""
        weights, columns = np.abs(self._inverse) ** 0.5 * (self.pivots < 0), np.ascontiguousarray(noise.T)[:, :, None]
        for x in columns:
            self._finish(weights, *self._load(x), x)
        return columns[:, :, 0].T

    def rounding(self, U: Array) -> Array:
        """``|u|ᵀ |L| |D| |Lᴴ| |u|`` for each vector of a block. Rounding changes ``uᴴ K u`` by about ε times this."""
        sums = np.zeros(U.shape[1])
        _absolute_energy(self._pattern.layout, self._L, self.pivots, self._load(U)[0], sums, lanes_of(U))
        return sums
