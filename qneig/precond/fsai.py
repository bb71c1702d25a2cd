"""The factorised sparse approximate inverse (FSAI) of Kolotilina and Yeremin: ``P = Gᴴ G``.

G has the pattern of K's lower triangle. If J is the pattern of row i, with i last, and ``K[J, J] = L Lᴴ``, that row is
the last one of L⁻¹. Rows are independent, and applying P takes two products, so threads and ranks share all of it.
"""

from __future__ import annotations

import math
from functools import cached_property
from itertools import pairwise

import numpy as np

from qneig.jit import kernel
from qneig.linalg.operators import Preconditioner
from qneig.linalg.products import pointers, transpose
from qneig.linalg.sparse import INDEX, Array, Arrays, Csr
from qneig.linalg.team import Team
from qneig.precond.kind import Kind, Traits
from qneig.precond.plan import Plan

# A row keeps this many of its strongest couplings, since its cost is the cube of their number.
_MOST_COUPLINGS = 48

# A pivot below this, on a unit diagonal, shows that the submatrix is singular or indefinite.
_LEAST_PIVOT = 1e-12

# The peak of the set-up, in bytes for each entry of A.
_BYTES = 40


@kernel
def _pattern(lo: int, hi: int, K: Arrays, scale: Array, first: int, G: Arrays) -> None:
    """The columns of each row of G, with the scaled entries of K as their values."""
    indptr, indices, data = K
    ends, columns, values = G
    for r in range(lo, hi):
        i, start, last = first + r, np.int64(ends[r]), np.int64(ends[r + 1]) - 1
        q = start
        for p in range(indptr[i], indptr[i + 1]):
            if indices[p] < i:
                value, at = scale[i] * data[p] * scale[indices[p]], int(q)
                if q < last:
                    q += np.int64(1)
                else:  # The weakest of these and the new one goes. The diagonal's place is free until the end.
                    values[last] = value
                    for other in range(start, last):
                        if abs(values[other]) < abs(values[at]):
                            at = other
                columns[at], values[at] = indices[p], value
        columns[last] = i


@kernel
def _rows(lo: int, hi: int, K: Arrays, scale: Array, G: Arrays, L: Array) -> None:
    """Entries of K are found by bisection, so a hub's long row is never read through."""
    indptr, indices, data = K
    ends, columns, g = G
    for r in range(lo, hi):
        start = np.int64(ends[r])
        m = np.int64(ends[r + 1]) - start
        for a in range(m):
            i, pivot = columns[start + a], 1.0
            for b in range(a):
                j, left, right = columns[start + b], np.int64(indptr[i]), np.int64(indptr[i + 1])
                while left < right:
                    middle = (left + right) // 2
                    left, right = (middle + 1, right) if indices[middle] < j else (left, middle)
                value = scale[i] * data[left] * scale[j] if left < indptr[i + 1] and indices[left] == j else 0.0
                for c in range(b):
                    value -= L[a, c] * L[b, c].conjugate()
                L[a, b] = value * (1 / L[b, b].real)
                pivot -= (L[a, b] * L[a, b].conjugate()).real
            L[a, a] = math.sqrt(pivot) if pivot > _LEAST_PIVOT else 1.0
            for b in range(0 if pivot > _LEAST_PIVOT else a):  # Its couplings are left out.
                L[a, b] = 0.0
        for a in range(m - 1, -1, -1):
            value = 1.0 if a == m - 1 else 0.0
            for b in range(a + 1, m):
                value -= L[b, a] * g[start + b]
            g[start + a] = value * (1 / L[a, a].real)
        for a in range(m):
            g[start + a] *= scale[columns[start + a]]


def inverse_factor(team: Team, K: Csr, diagonal: Array, first: int, stop: int) -> Csr:
    """Rows `first` to `stop` of G, for K with the positive `diagonal` in place of its own."""
    K, scale = Csr.from_scipy(K.to_scipy()), diagonal**-0.5  # With sorted columns.
    rows = np.repeat(np.arange(K.rows, dtype=INDEX), np.diff(K.indptr))
    below = np.bincount(rows[K.indices < rows], minlength=K.rows)[first:stop]
    indptr = pointers(np.minimum(below, _MOST_COUPLINGS) + 1)
    G = Csr(indptr, np.empty(indptr[-1], INDEX), np.empty(indptr[-1], K.dtype), K.columns)
    bounds = G.bounds(team, 16)
    team.run(_pattern, bounds, K.arrays, scale, first, G.arrays)
    square = (_MOST_COUPLINGS + 1,) * 2
    team.map(_rows, [(lo, hi, K.arrays, scale, G.arrays, np.empty(square, K.dtype)) for lo, hi in pairwise(bounds)])
    return G


class FSAI(Preconditioner):
    def __init__(self, team: Team, K: Csr, diagonal: Array, dtype: type) -> None:
        G = inverse_factor(team, K, diagonal, 0, K.rows)
        self._team, self._G, self._transpose = team, G.astype(dtype), transpose(G).astype(dtype)
        self._work: Array = np.empty((0, 0), dtype)
        self.description, self.entries = f"FSAI with {G.entries:,} entries", 2 * G.entries

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        if self._work.shape != G.shape:
            self._work = np.empty_like(G)
        self._G.multiply(self._team, G, self._work)
        self._transpose.multiply(self._team, self._work, Z)


class FsaiKind(Kind):
    """On one process incomplete Cholesky is better for the same cost, so there this kind makes no forecast."""

    @cached_property
    def traits(self) -> Traits:
        return Traits(single=self.context.laplacian)

    def memory(self, plan: Plan) -> float:
        return self.context.shared_out(_BYTES * self.context.entries, plan.shift)

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        diagonal = self.context.diagonal(plan.shift)
        return FSAI(self.pencil.team, self.pencil.shifted(plan.shift), diagonal, plan.dtype), plan
