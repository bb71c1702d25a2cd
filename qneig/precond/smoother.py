"""Gauss-Seidel sweeps for multigrid.

Each thread sweeps a range of rows, and sees the other ranges as they were before the sweep.
"""

from __future__ import annotations

import numpy as np

from qneig.linalg.jit import kernel, signed
from qneig.linalg.lanes import Lanes, lanes_of, put, row, zero
from qneig.linalg.products import pointers
from qneig.linalg.sparse import INDEX, Array, Arrays, Csr
from qneig.linalg.team import Team


@kernel
def _count_parts(lo: int, hi: int, K: Arrays, diagonal: Array, pivots: Array, lengths: Array) -> None:
    indptr, indices, data = K
    for i in range(lo, hi):
        below = above = outside = 0
        foreign = 0.0
        for p in range(indptr[i], indptr[i + 1]):
            j = signed(indices[p])
            below += (lo <= j) & (j < i - 1)
            above += (i + 1 < j) & (j < hi)
            if j < lo or j >= hi:
                outside += 1
                foreign += abs(data[p])
        # The sweep converges if twice the pivot exceeds the diagonal plus the couplings to other ranges.
        pivots[i] = max(diagonal[i], 0.5 * diagonal[i] + 0.6 * foreign)
        lengths[0, i], lengths[1, i], lengths[2, i] = below, above, outside + (pivots[i] != diagonal[i])


@kernel
def _fill_parts(
    lo: int, hi: int, K: Arrays, excess: Array, near: Array, lower: Arrays, upper: Arrays, border: Arrays
) -> None:
    indptr, indices, data = K
    lower_indptr, lower_indices, lower_data = lower
    upper_indptr, upper_indices, upper_data = upper
    border_indptr, border_indices, border_data = border
    one = np.uint64(1)
    for i in range(lo, hi):
        below, above, outside = np.uint64(lower_indptr[i]), np.uint64(upper_indptr[i]), np.uint64(border_indptr[i])
        if excess[i] != 0.0:
            border_indices[outside], border_data[outside] = i, -excess[i]
            outside += one
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            if j < lo or j >= hi:
                border_indices[outside], border_data[outside] = j, data[p]
                outside += one
            elif j == i - 1:
                near[i] = data[p]
            elif j < i:
                lower_indices[below], lower_data[below] = j, data[p]
                below += one
            elif j > i + 1:
                upper_indices[above], upper_data[above] = j, data[p]
                above += one


@kernel
def _forward(
    lo: int, hi: int, lower: Arrays, near: Array, inverse: Array, B: Array, X: Array, T: Array, lanes: Lanes
) -> None:
    """A sweep from zero, which leaves its residual in T: one reading of half the matrix gives both."""
    indptr, indices, data = lower
    one, x, before = np.uint64(1), zero(X, lanes), np.uint64(lo)
    for i in range(np.uint64(lo), np.uint64(hi)):
        total, p, stop = row(B, i, lanes), np.uint64(indptr[i]), np.uint64(indptr[i + one])
        while p < stop:
            total -= data[p] * row(X, indices[p], lanes)
            p += one
        x, p = (-inverse[i] * near[i]) * x + inverse[i] * total, np.uint64(indptr[i])
        put(X, i, x)
        put(T, before, -near[i] * x)
        before = np.uint64(i)
        while p < stop:
            put(T, indices[p], row(T, indices[p], lanes) - data[p] * x)
            p += one
    if hi > lo:
        put(T, before, zero(T, lanes))


@kernel
def _backward(
    lo: int, hi: int, lower: Arrays, upper: Arrays, near: Array, inverse: Array, B: Array, X: Array, lanes: Lanes
) -> None:
    lower_indptr, lower_indices, lower_data = lower
    upper_indptr, upper_indices, upper_data = upper
    one, i, x = np.uint64(1), np.uint64(hi), zero(X, lanes)
    for _ in range(hi - lo):
        i -= one
        # Downwards through memory within the row too, which the prefetcher follows.
        old = row(B, i, lanes) - near[i] * row(X, max(signed(i) - 1, lo), lanes)
        p, stop = np.uint64(lower_indptr[i + one]), np.uint64(lower_indptr[i])
        while p > stop:
            p -= one
            old -= lower_data[p] * row(X, lower_indices[p], lanes)
        new, p, stop = zero(X, lanes), np.uint64(upper_indptr[i + one]), np.uint64(upper_indptr[i])
        while p > stop:
            p -= one
            new -= upper_data[p] * row(X, upper_indices[p], lanes)
        x = (-inverse[i] * near[i + one]) * x + inverse[i] * (old + new)
        put(X, i, x)


@kernel
def _subtract_border(border: Arrays, rows: Array, X: Array, Y: Array, saved: Array, lanes: Lanes) -> None:
    indptr, indices, data = border
    for r in range(len(rows)):
        y = row(Y, rows[r], lanes)
        put(saved, r, y)
        for p in range(indptr[r], indptr[r + 1]):
            y -= data[p] * row(X, indices[p], lanes)
        put(Y, rows[r], y)


class GaussSeidel:
    """``K = pivots + near + lower + upper + border``.

    The border holds the couplings between the threads' ranges. Near are those of rows i and i − 1: a sweep would wait
    for each unknown to pass through memory before it could find the next, so it keeps the newest in a register.
    """

    def __init__(self, team: Team, K: Csr, diagonal: Array, dtype: type) -> None:
        n, self._team, self._bounds = K.rows, team, K.bounds(team)
        pivots, lengths = np.empty(n), np.empty((3, n), INDEX)
        team.run(_count_parts, self._bounds, K.arrays, diagonal, pivots, lengths)
        self._lower, self._upper, border = (
            (indptr, np.empty(indptr[-1], INDEX), np.empty(indptr[-1], dtype)) for indptr in map(pointers, lengths)
        )
        self._near: Array = np.zeros(n + 1, dtype)
        team.run(_fill_parts, self._bounds, K.arrays, pivots - diagonal, self._near, self._lower, self._upper, border)
        self._inverse: Array = (1 / pivots).astype(dtype)
        self._rows = np.flatnonzero(lengths[2])
        self._border = (border[0][np.append(self._rows, n)], *border[1:])
        self._saved: Array = np.empty((0, 0), dtype)

    def _take_border(self, X: Array, Y: Array) -> None:
        if self._saved.shape[1] != X.shape[1]:
            self._saved = np.empty((len(self._rows), X.shape[1]), X.dtype)
        _subtract_border(self._border, self._rows, X, Y, self._saved, lanes_of(X))

    def forward(self, B: Array, X: Array, T: Array) -> None:
        """Sweep from ``X = 0``, and leave the residual in T."""
        self._team.run(_forward, self._bounds, self._lower, self._near, self._inverse, B, X, T, lanes_of(X))
        self._take_border(X, T)

    def backward(self, B: Array, X: Array) -> None:
        """The border is taken from B for the time of the sweep, so that no thread reads what another writes."""
        self._take_border(X, B)
        self._team.run(_backward, self._bounds, self._lower, self._upper, self._near, self._inverse, B, X, lanes_of(X))
        B[self._rows] = self._saved
