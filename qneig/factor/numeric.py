"""The entries of L and D in ``K = L D Lᴴ``, panel by panel, left-looking::

    T = the panel's columns of K
    for each earlier panel S with rows J among these columns:   T −= S D S[J]ᴴ        (gemm)
    factor the triangle on top:  T₁ = L₁ D L₁ᴴ
    solve for the rows below:    L₂ = T₂ L₁⁻ᴴ D⁻¹                                     (trsm)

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
from qneig.factor.schedule import run_steps, share_subtrees
from qneig.factor.symbolic import Pattern
from qneig.jit import helper, signed, streaming_kernel
from qneig.linalg import blas
from qneig.linalg.blas import call_blas
from qneig.linalg.blocks import allocate
from qneig.linalg.sparse import INDEX, Array, Csr
from qneig.linalg.team import Team

# Below this many multiply-adds, plain loops are faster than a call of BLAS.
_SMALL = 400

# An update is computed this many rows at a time, so that it is still in cache when it is scattered.
_ROWS = 384

# Multiply-adds between two looks at the deadline and at Ctrl-C: about a tenth of a second.
_WORK_PER_CALL = 2e9

# Waking a thread costs about as much as this many multiply-adds, many times over.
_WORK_PER_THREAD = 4e6

# The stages of a panel, as bits.
_LOAD, _UPDATE, _TRIANGLE, _RECTANGLE = 1, 2, 4, 8
_ALL = 15


@helper
def add_entries(K: tuple, first: int, width: int, place: Array, T: Array) -> None:
    """Add the entries on and below the diagonal of ``A − σM + diag(extra)`` to a panel."""
    matrices, factors, extra, order, position = K
    for c in range(width):
        i = order[first + c]
        T[c * width + c] += extra[i]
        for which in range(2):
            indptr, indices, data = matrices[which]
            for p in range(indptr[i], indptr[i + 1]):
                if position[indices[p]] >= first + c and data[p] != 0:
                    T[place[position[indices[p]]] * width + c] += factors[which] * data[p].conjugate()


@helper
def subtract_product(
    S: Array, rows: Array, depth: int, count: int, first: int, width: int, T: Array, room: tuple
) -> None:
    """``T −= S Bᵀ``. S has these `rows`, T has the columns from `first` on, and B, in the room, has `count` rows."""
    gemm, _, numbers, place, B, C = room
    height = len(rows)
    if height * count * depth < _SMALL:
        for r in range(height):
            at = place[rows[r]] * width - first
            for c in range(min(count, r + 1)):
                total = numbers[0]
                for d in range(depth):
                    total += S[np.uint64(r * depth + d)] * B[np.uint64(c * depth + d)]
                T[np.uint64(at + rows[c])] -= total
        return
    one, minus_one, side_by_side = numbers[1:], numbers[2:], rows[count - 1] - rows[0] == count - 1
    if side_by_side and place[rows[height - 1]] - place[rows[0]] == height - 1:  # Nothing has to be scattered.
        corner = T[place[rows[0]] * width + rows[0] - first :]
        call_blas(
            gemm, (blas.TRANSPOSED, blas.PLAIN, count, height, depth, minus_one, B, depth, S, depth, one, corner, width)
        )
        return
    for top in range(0, height, _ROWS):
        tall, part = min(_ROWS, height - top), S[top * depth :]
        call_blas(
            gemm, (blas.TRANSPOSED, blas.PLAIN, count, tall, depth, one, B, depth, part, depth, numbers, C, count)
        )
        for r in range(tall):
            at, product = place[rows[top + r]] * width - first, C[r * count : (r + 1) * count]
            if side_by_side:
                target = T[at + rows[0] :]
                for c in range(count):
                    target[c] -= product[c]
            else:
                for c in range(count):
                    T[np.uint64(at + rows[c])] -= product[c]


@helper
def _substitute(T: Array, width: int, x: Array) -> None:
    """``x ← x L⁻ᴴ`` for one row x, and the unit triangle L on top of T."""
    for c in range(1, len(x)):
        above, total = T[c * width : c * width + c], x[c]
        for d in range(c):
            total -= x[d] * above[d].conjugate()
        x[c] = total


@helper
def _triangle(T: Array, D: Array, definite: bool) -> bool:
    """False at a pivot that is zero or not finite, or negative if K has to be `definite`."""
    width = len(D)
    for r in range(width):
        x, pivot = T[r * width : r * width + r], T[r * width + r].real
        _substitute(T, width, x)
        for c in range(r):
            multiplier = x[c] / D[c]
            pivot -= (multiplier * x[c].conjugate()).real
            x[c] = multiplier
        D[r] = pivot
        if not math.isfinite(pivot) or pivot == 0 or (definite and pivot < 0):
            return False
    return True


@helper
def _rectangle(T: Array, D: Array, lo: int, hi: int, room: tuple) -> None:
    _, trsm, numbers, _, inverse, _ = room
    width = len(D)
    small = (hi - lo) * width * width < 2 * _SMALL
    if not small:
        below = T[lo * width :]
        call_blas(
            trsm,
            (blas.LEFT, blas.UPPER, blas.CONJUGATED, blas.UNIT, width, hi - lo, numbers[1:], T, width, below, width),
        )
    for c in range(width):
        inverse[c] = 1 / D[c]
    for r in range(lo, hi):
        x = T[r * width : (r + 1) * width]
        if small:
            _substitute(T, width, x)
        for c in range(width):
            x[c] *= inverse[c]


@streaming_kernel
def _work_on(panels: Array, stages: int, lo: int, hi: int, job: tuple, room: tuple, sums: Array) -> bool:
    """Take these panels through the given stages. Returns False at a bad pivot.

    A thread that shares one panel with others does only the updates, or only the rows, from `lo` to `hi`. It sums its
    updates in `sums`, unless that is empty.
    """
    (columns, starts, rows, offsets), firsts, updates, K, L, D, definite = job
    place, B = room[3], room[4]
    for t in panels:
        first, width, own = columns[t], columns[t + 1] - columns[t], rows[starts[t] : starts[t + 1]]
        T = sums if len(sums) else L[offsets[t] : offsets[t + 1]]
        for r in range(len(own)):
            place[own[r]] = r
        if stages & _LOAD:
            add_entries(K, first, width, place, T)
        for u in range(max(lo, firsts[t]), min(hi, firsts[t + 1]) if stages & _UPDATE else 0):
            s, skipped, count = signed(updates[u, 0]), signed(updates[u, 1]), signed(updates[u, 2])
            pivots, depth = D[columns[s] : columns[s + 1]], columns[s + 1] - columns[s]
            S, below = L[offsets[s] + skipped * depth :], rows[starts[s] + skipped : starts[s + 1]]
            for c in range(count):
                source, scaled = S[c * depth : (c + 1) * depth], B[c * depth : (c + 1) * depth]
                for d in range(depth):
                    scaled[d] = source[d].conjugate() * pivots[d]
            subtract_product(S, below, depth, count, first, width, T, room)
        if stages & _TRIANGLE and not _triangle(T, D[first : first + width], definite):
            return False
        if stages & _RECTANGLE:
            _rectangle(T, D[first : first + width], max(lo, width), min(hi, len(own)), room)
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
        routines = blas.address("gemm", dtype), blas.address("trsm", dtype), np.array([0, 1, -1], dtype)
        self._rooms = [
            (*routines, np.empty(n, INDEX), np.empty(widest**2, dtype), np.empty(_ROWS * widest, dtype))
            for _ in range(self._threads)
        ]
        self._sums = np.empty((self._threads - 1, int(np.diff(pattern.offsets).max())), dtype)

    def _worth(self, work: float) -> int:
        return int(max(1, min(self.team.threads, work // _WORK_PER_THREAD)))

    def run(self) -> bool:
        shares, top = share_subtrees(self.pattern.parent, self._work, self._threads, 0.35 + 0.65 * self._threads)
        if not self._whole_panels(shares):
            return False
        begin = 0
        for at in np.flatnonzero(self._work[top] >= 2 * _WORK_PER_THREAD).tolist():
            if not (self._whole_panels([top[begin:at]]) and self._shared_panel(top[at : at + 1])):
                return False
            begin = at + 1
        return self._whole_panels([top[begin:]])

    def _call(self, thread: int, panels: Array, stages: int, lo: int = 0, hi: int = 2**62) -> bool:
        return _work_on(panels, stages, lo, hi, self._job, self._rooms[thread], self.L[:0])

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
                _work_on(panel, _UPDATE, lo, hi, self._job, self._rooms[thread], sums[thread - 1].ravel())
            else:
                self._call(0, panel, _LOAD | _UPDATE, lo, hi)

        def finish(thread: int, lo: int, hi: int, stage: int = _RECTANGLE) -> bool:
            for each in sums:
                T[lo:hi] += each[lo:hi]
            return self._call(thread, panel, stage, lo, hi)

        self.team.map(update, self._share_updates(t, threads))
        if not finish(0, 0, width, _TRIANGLE):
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
