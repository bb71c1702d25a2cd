"""The entries of L and D in ``K = L D Lᴴ``, panel by panel, left-looking::

    T = the panel's columns of K
    for each earlier panel S with rows J among these columns:   T −= S D S[J]ᴴ
    factor the triangle on top:  T₁ = L₁ D L₁ᴴ
    solve for the rows below:    L₂ = T₂ L₁⁻ᴴ D⁻¹

Nothing but L is stored. Threads take whole subtrees, and then share each large panel of the top of the tree: every
thread sums a part of its updates. The entries may be real or complex, in single or double precision. There is no
pivoting here. For an indefinite K the caller has to judge the growth by `Factor.rounding`, or use `pivoting.py`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from qneig.factor.nodes import same_types
from qneig.factor.symbolic import Pattern, share_subtrees
from qneig.jit import helper, signed, streaming_kernel
from qneig.jit.machine_code import processor
from qneig.linalg.blocks import allocate
from qneig.linalg.lanes import Lanes, entry, prefetch, put, row, zero
from qneig.linalg.sparse import INDEX, Array, Csr
from qneig.linalg.team import Team, run_steps

# An update is computed this many rows at a time, which stay in cache for all strips, in tiles of this many.
_ROWS, _TILE = 192, 6

# The rows of A come in an order that the hardware cannot foresee, so each is asked for this many columns earlier.
_AHEAD = 6

# Multiply-adds between two looks at the deadline and at Ctrl-C: about a tenth of a second.
_WORK_PER_CALL = 2e9

# Waking a thread costs about as much as this many multiply-adds, many times over.
_WORK_PER_THREAD = 4e6

# The stages of a panel, as bits.
_LOAD, _UPDATE, _DIVIDE, _ALL = 1, 2, 4, 7


@helper
def add_entries(K: tuple, first: int, width: int, place: Array, T: Array) -> None:
    """Add the entries on and below the diagonal of ``A − σM + diag(extra)`` to a panel."""
    matrices, factors, extra, order, position = K
    for c in range(width):
        i, ahead = order[first + c], matrices[0][0][order[min(first + c + _AHEAD, len(order) - 1)]]
        prefetch(matrices[0][1], ahead)
        prefetch(matrices[0][2], ahead)
        T[c * width + c] += extra[i]
        for which in range(2):
            indptr, indices, data = matrices[which]
            for p in range(indptr[i], indptr[i + 1]):
                if position[indices[p]] >= first + c and data[p] != 0:
                    T[place[position[indices[p]]] * width + c] += factors[which] * data[p].conjugate()


@helper
def pack(S: Array, depth: int, count: int, B: Array, lanes: Lanes) -> int:
    """``B = S[:count]ᴴ``, in strips of as many columns as there are lanes. Returns the rows of all the strips."""
    w = len(lanes)
    end = (count + w - 1) // w * depth
    for d in range(end - depth, end):
        put(B, d, zero(B, lanes))
    for c in range(count):
        at = c // w * w * depth + c % w
        for d in range(depth):
            prefetch(S, (c + _TILE) * depth + d)  # It also keeps LLVM from using scatters here, which are slower.
            B[np.uint64(at + d * w)] = entry(S, c * depth + d).conjugate()
    return end


@helper
def _multiply_tile(S: Array, height: int, depth: int, B: Array, C: Array, lanes: Lanes) -> None:
    """``C = S B`` for six rows and one strip. The sums stay in registers. Beyond `height`, the last row is repeated."""
    last = (height - 1) * depth
    s1, s2, s3, s4, s5 = min(depth, last), min(2 * depth, last), min(3 * depth, last), min(4 * depth, last), last
    c0 = c1 = c2 = c3 = c4 = c5 = zero(B, lanes)
    for d in range(depth):
        prefetch(S, _TILE * (depth + d))  # the next tile
        b = row(B, d, lanes)
        c0, c1, c2 = c0 + entry(S, d) * b, c1 + entry(S, s1 + d) * b, c2 + entry(S, s2 + d) * b
        c3, c4, c5 = c3 + entry(S, s3 + d) * b, c4 + entry(S, s4 + d) * b, c5 + entry(S, s5 + d) * b
    put(C, 0, c0)
    put(C, 1, c1)
    put(C, 2, c2)
    put(C, 3, c3)
    put(C, 4, c4)
    put(C, 5, c5)


@helper
def subtract_product(S: Array, rows: Array, shape: tuple, T: Array, room: tuple, lanes: Lanes) -> None:
    """``T −= S B``. S has these `rows`, T has the columns from `first` on, and B is packed in the room.

    Unlike gemm, this reads S where it lies, and adds each tile to T while that is in the fastest cache.
    """
    (depth, count, first, width), (place, B, C), w = shape, room, len(lanes)
    for top in range(0, len(rows), _ROWS):
        for c in range(0, count, w):
            columns, bottom = rows[c : min(c + w, count)], min(top + _ROWS, len(rows))
            side_by_side = len(columns) == w and columns[w - 1] - columns[0] == w - 1
            for r in range(max(top, c), bottom, _TILE):
                tall = min(_TILE, bottom - r)
                _multiply_tile(S[r * depth :], tall, depth, B[c * depth :], C, lanes)
                for k in range(tall):
                    at = place[rows[np.uint64(r + k)]] * width - first
                    if side_by_side:
                        target = T[np.uint64(at + columns[0]) :]
                        put(target, 0, row(target, 0, lanes) - row(C, k, lanes))
                    else:
                        for j in range(len(columns)):
                            T[np.uint64(at + columns[j])] -= entry(C, k * w + j)


@helper
def _divide(T: Array, D: Array, lo: int, hi: int, definite: bool, B: Array, lanes: Lanes) -> bool:
    """Turn these rows of a panel into rows of L, a strip at a time. Those of the triangle also give their pivots.

    False at a pivot that is zero or not finite, or negative if K has to be `definite`.
    """
    width, w = len(D), len(lanes)
    for top in range(lo, hi, w):
        end = min(top + w, hi)
        pack(T[top * width :], width, end - top, B, lanes)
        for c in range(min(width, end)):
            for d in range(c if c >= top else 0):
                T[np.uint64(c * width + d)] = entry(B, d * w + c - top).conjugate() / entry(D, d)
            even, odd = row(B, c, lanes), zero(B, lanes)
            for d in range(c % 2, c, 2):
                even -= entry(T, c * width + d) * row(B, d, lanes)
                odd -= entry(T, c * width + d + 1) * row(B, d + 1, lanes)
            put(B, c, even + odd - entry(T, c * width) * row(B, 0, lanes) if c % 2 else even + odd)
            if c >= top:
                D[c] = pivot = entry(B, c * w + c - top).real
                if not math.isfinite(pivot) or pivot == 0 or (definite and pivot < 0):
                    return False
        for c in range(width if end > width else 0):
            put(B, c, (1 / entry(D, c)) * row(B, c, lanes))
        for r in range(max(top, width), end):
            for c in range(width):
                prefetch(T, (r + w) * width + c)
                T[np.uint64(r * width + c)] = entry(B, c * w + r - top).conjugate()
    return True


@streaming_kernel
def _work_on(panels: Array, stages: int, lo: int, hi: int, job: tuple, room: tuple, sums: Array, lanes: Lanes) -> bool:
    """Take these panels through the given stages. Returns False at a bad pivot.

    A thread that shares one panel with others does only the updates, or only the rows, from `lo` to `hi`. It sums its
    updates in `sums`, unless that is empty.
    """
    (columns, starts, rows, offsets), firsts, updates, K, L, D, definite = job
    place, B, _ = room
    for t in panels:
        first, width, own = columns[t], columns[t + 1] - columns[t], rows[starts[t] : starts[t + 1]]
        T = sums if len(sums) else L[offsets[t] : offsets[t + 1]]
        for r in range(len(own)):
            place[own[r]] = r
        if stages & _LOAD:
            add_entries(K, first, width, place, T)
        for u in range(max(lo, firsts[t]), min(hi, firsts[t + 1]) if stages & _UPDATE else 0):
            s, skipped, count = signed(updates[u, 0]), signed(updates[u, 1]), signed(updates[u, 2])
            pivots = D[columns[s] : columns[s + 1]]
            S, below = L[offsets[s] + skipped * len(pivots) :], rows[starts[s] + skipped : starts[s + 1]]
            for strip in range(0, pack(S, len(pivots), count, B, lanes), len(pivots)):
                for d in range(len(pivots)):
                    put(B, strip + d, entry(pivots, d) * row(B, strip + d, lanes))
            subtract_product(S, below, (len(pivots), count, first, width), T, room, lanes)
        if stages & _DIVIDE and not _divide(T, D[first : first + width], lo, min(hi, len(own)), definite, B, lanes):
            return False
    return True


class Elimination:
    """Shares the work on the panels among the threads."""

    def __init__(self, team: Team, pattern: Pattern, K: tuple, dtype: np.dtype, definite: bool) -> None:
        self.team, self.pattern, n = team, pattern, len(pattern.order)
        self.L, self.D = allocate((int(pattern.offsets[-1]),), dtype), np.empty(n, np.finfo(dtype).dtype)
        self._firsts, updates, work = pattern.updates()
        self._done, widths = np.append(0, np.cumsum(work)), np.diff(pattern.columns)
        self._work = np.diff(self._done[self._firsts]) + np.diff(pattern.offsets) * (widths + 10.0)
        self._job = pattern.layout, self._firsts, updates, K, self.L, self.D, definite
        self._threads, widest = self._worth(self._work.sum()), int(widths.max())
        # Six rows of two registers each keep the multipliers busy, and fit the registers of any processor.
        self._lanes = (0,) * ((128 if "+avx512f" in processor()[2] else 64) // dtype.itemsize)
        sizes = widest * (widest + len(self._lanes)), _TILE * len(self._lanes)
        self._rooms = [(np.empty(n, INDEX), *(allocate((k,), dtype) for k in sizes)) for _ in range(self._threads)]
        self._sums = np.empty((self._threads - 1, int(np.diff(pattern.offsets).max())), dtype)

    def _worth(self, work: float) -> int:
        return int(max(1, min(self.team.threads, work // _WORK_PER_THREAD)))

    def run(self) -> bool:
        large = self._work >= 2 * _WORK_PER_THREAD  # In the top, only these panels are shared.
        speed = 1 + 0.65 * (self._threads - 1) * min(1, 2 * self._work[large].sum() / self._work.sum())
        shares, top = share_subtrees(self.pattern.parent, self._work, self._threads, speed)
        if not self._whole_panels(shares):
            return False
        begin = 0
        for at in np.flatnonzero(large[top]).tolist():
            if not (self._whole_panels([top[begin:at]]) and self._shared_panel(top[at : at + 1])):
                return False
            begin = at + 1
        return self._whole_panels([top[begin:]])

    def _call(self, thread: int, panels: Array, stages: int, lo: int = 0, hi: int = 2**62) -> bool:
        return _work_on(panels, stages, lo, hi, self._job, self._rooms[thread], self.L[:0], self._lanes)

    def _whole_panels(self, shares: list[Array]) -> bool:
        """Each thread factors its own panels, in calls that are short enough for it to stop soon when asked."""

        def factor(thread: int, panels: Array) -> Iterator[bool]:
            calls = np.cumsum(self._work[panels]) // _WORK_PER_CALL
            for part in np.split(panels, np.flatnonzero(np.diff(calls)) + 1):
                yield self._call(thread, part, _ALL)

        return run_steps(self.team, [factor(*share) for share in enumerate(shares)])

    def _share_updates(self, t: int, threads: int) -> list[tuple[int, int, int]]:
        """Each thread, with the ends of its range of the updates of panel t."""
        begin, end = self._done[self._firsts[t : t + 2]]
        cuts = np.searchsorted(self._done, np.linspace(begin, end, threads + 1)[1:-1]).tolist()
        return [(thread, lo, hi) for thread, (lo, hi) in enumerate(pairwise([0, *cuts, 2**62]))]

    def _shared_panel(self, panel: Array) -> bool:
        (t,), pattern, threads = panel, self.pattern, self._worth(self._work[panel[0]])
        width = int(pattern.columns[t + 1] - pattern.columns[t])
        T = self.L[pattern.offsets[t] : pattern.offsets[t + 1]].reshape(-1, width)
        sums = [each[: T.size].reshape(T.shape) for each in self._sums[: threads - 1]]

        def update(thread: int, lo: int, hi: int) -> None:
            if thread:
                sums[thread - 1].fill(0)
                _work_on(panel, _UPDATE, lo, hi, self._job, self._rooms[thread], sums[thread - 1].ravel(), self._lanes)
            else:
                self._call(0, panel, _LOAD | _UPDATE, lo, hi)

        def finish(thread: int, lo: int, hi: int) -> bool:
            for each in sums:
                T[lo:hi] += each[lo:hi]
            return self._call(thread, panel, _DIVIDE, lo, hi)

        self.team.map(update, self._share_updates(t, threads))
        if not finish(0, 0, width):
            return False
        cuts = np.linspace(width, len(T), threads + 1).astype(int).tolist()
        return all(self.team.map(finish, [(thread, *ends) for thread, ends in enumerate(pairwise(cuts))]))


def eliminate(
    team: Team, pattern: Pattern, matrices: Sequence[Csr], shift: float, extra: Array, dtype: DTypeLike, definite: bool
) -> tuple[Array, Array] | None:
    """L and D of ``A − shift · M + diag(extra)``, where `matrices` are A and perhaps M.

    None if a pivot is zero or not finite. With `definite`, also if one is negative.
    """
    K = same_types(matrices if shift else matrices[:1]), (1.0, -float(shift)), extra, pattern.order, pattern.position
    elimination = Elimination(team, pattern, K, np.dtype(dtype), definite)
    return (elimination.L, elimination.D) if elimination.run() else None
