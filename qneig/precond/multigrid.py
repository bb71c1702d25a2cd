"""Algebraic multigrid: one V-cycle, with a forward Gauss-Seidel sweep going down and a backward one coming up.

Each thread sweeps a range of rows, and sees the other ranges as they were before the sweep.
"""

from __future__ import annotations

import numpy as np

from qneig.linalg import blocks
from qneig.linalg.dense import NotDefiniteError
from qneig.linalg.jit import kernel
from qneig.linalg.lanes import Lanes, lanes_of, put, row
from qneig.linalg.products import multiply, pointers, transpose
from qneig.linalg.sparse import INDEX, Array, Arrays, Csr
from qneig.linalg.team import Team
from qneig.precond.aggregation import prolongator
from qneig.precond.base import Preconditioner

# The coarsest level is inverted as a dense matrix.
COARSEST = 100

# Coarsening stops when a level has this many times the entries of the one above: the graph is not a mesh.
_MOST_GROWTH = 1.5

# On coarse levels a null vector leaves a pivot of rounding errors. No pivot may be below this share of the fine
# diagonal entries that it was summed from.
_LEAST_PIVOT = 1e-7


@kernel
def _count_halves(lo: int, hi: int, K: Arrays, diagonal: Array, pivots: Array, lengths: Array) -> None:
    indptr, indices, data = K
    for i in range(lo, hi):
        below = above = outside = 0
        foreign = 0.0
        for p in range(indptr[i], indptr[i + 1]):
            j = np.int64(indices[p])
            below += (lo <= j) & (j < i)
            above += (i < j) & (j < hi)
            if j < lo or j >= hi:
                outside += 1
                foreign += abs(data[p])
        # The sweep converges if twice the pivot exceeds the diagonal plus the couplings to other ranges.
        pivots[i] = max(diagonal[i], 0.5 * diagonal[i] + 0.6 * foreign)
        outside += pivots[i] != diagonal[i]
        lengths[0, i], lengths[1, i], lengths[2, i] = below + outside, above + outside, outside


@kernel
def _fill_halves(lo: int, hi: int, K: Arrays, excess: Array, outside: Array, lower: Arrays, upper: Arrays) -> None:
    indptr, indices, data = K
    lower_indptr, lower_indices, lower_data = lower
    upper_indptr, upper_indices, upper_data = upper
    for i in range(lo, hi):
        a, b = np.int64(lower_indptr[i]), np.int64(upper_indptr[i])
        below, above = a + outside[i], np.int64(upper_indptr[i + 1]) - 1
        if excess[i] != 0.0:
            lower_indices[a] = upper_indices[b] = i
            lower_data[a] = upper_data[b] = -excess[i]
            a, b = a + 1, b + 1
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            if j < lo or j >= hi:
                lower_indices[a] = upper_indices[b] = j
                lower_data[a] = upper_data[b] = data[p]
                a, b = a + 1, b + 1
            elif j < i:
                lower_indices[below], lower_data[below] = j, data[p]
                below += 1
            elif j > i:  # In reverse, so that the backward sweep too needs its newest unknown last.
                upper_indices[above], upper_data[above] = j, data[p]
                above -= 1


@kernel
def _sweep(
    lo: int, hi: int, half: Arrays, outside: Array, inverse: Array, forward: bool, B: Array, X: Array, lanes: Lanes
) -> None:
    indptr, indices, data = half
    for step in range(hi - lo):
        i = np.uint64(lo + step if forward else hi - 1 - step)
        total = row(B, i, lanes)
        p, stop = np.uint64(indptr[i] + outside[i]), np.uint64(indptr[i + np.uint64(1)])
        while p < stop:
            total -= data[p] * row(X, indices[p], lanes)
            p += np.uint64(1)
        put(X, i, inverse[i] * total)


class _Level:
    """K split for the sweeps. A row of either half starts with its `outside` entries, which the sweeps skip.

    A forward sweep from zero leaves the residual ``−upper · x``, so a cycle reads K only twice.
    """

    def __init__(self, team: Team, K: Csr, diagonal: Array, dtype: type) -> None:
        n, self._team, self.bounds = K.rows, team, K.bounds(team)
        pivots, lengths = np.empty(n), np.empty((3, n), INDEX)
        team.run(_count_halves, self.bounds, K.arrays, diagonal, pivots, lengths)
        self.lower, self.upper = (
            Csr(indptr, np.empty(indptr[-1], INDEX), np.empty(indptr[-1], dtype), n)
            for indptr in map(pointers, lengths[:2])
        )
        self._outside, self._inverse = lengths[2].copy(), (1 / pivots).astype(dtype)
        team.run(
            _fill_halves, self.bounds, K.arrays, pivots - diagonal, self._outside, self.lower.arrays, self.upper.arrays
        )

    def sweep(self, forward: bool, B: Array, X: Array) -> None:
        half = (self.lower if forward else self.upper).arrays
        self._team.run(_sweep, self.bounds, half, self._outside, self._inverse, forward, B, X, lanes_of(X))


class Multigrid(Preconditioner):
    """`diagonal` is that of K, made positive. `unknowns` is the number of rows that belong to one node.

    Raises NotDefiniteError if a coarse level shows that K is indefinite.
    """

    def __init__(self, team: Team, K: Csr, diagonal: Array, unknowns: int, dtype: type) -> None:
        self._team, self._dtype = team, dtype
        self._levels: list[_Level] = []
        self._transfers: list[tuple[Csr, Csr]] = []
        self._work: dict[int, list[Array]] = {}
        self._coarsest: Array | None = None
        sizes, fine_entries, weight = [K.rows], max(K.entries, 1), diagonal
        while K.rows > COARSEST:
            self._levels.append(_Level(team, K, diagonal, dtype))
            self.entries += 2 * K.entries
            P = prolongator(team, K, diagonal, unknowns)
            if P is None or P.columns > 0.8 * K.rows or _product_cost(K, P) > 50 * fine_entries:
                break
            R = transpose(P)
            coarse = multiply(team, R, multiply(team, K, P))
            if coarse.entries > _MOST_GROWTH * K.entries:
                break
            self._transfers.append((P.astype(dtype), R.astype(dtype)))
            self.entries += 2 * P.entries
            K, weight = coarse, _restrict(team, R.with_data(np.square(R.data)), weight)
            weight[weight == 0] = 1
            diagonal = weight * _positive(K.diagonal() / weight)
            sizes.append(K.rows)
        else:
            root = weight**-0.5
            values, vectors = np.linalg.eigh(root[:, None] * K.to_scipy().toarray() * root)
            vectors *= root[:, None]
            self._coarsest = (vectors / _positive(values)) @ vectors.T
        nodes = f" of {unknowns} unknowns a node" if unknowns > 1 else ""
        self.description = f"multigrid{nodes} on {' > '.join(map(str, sizes))} rows"

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        w = G.shape[1]
        if w not in self._work:
            self._work[w] = [blocks.allocate((len(G), w), self._dtype)]
            self._work[w] += [blocks.allocate((3, P.columns, w), self._dtype) for P, _ in self._transfers]
        self._cycle(0, G, Z, self._work[w][0])

    def _cycle(self, depth: int, B: Array, X: Array, T: Array) -> None:
        if depth == len(self._levels):
            X[:] = self._coarsest @ B
            return
        level, team = self._levels[depth], self._team
        level.sweep(True, B, X)
        if depth < len(self._transfers):
            P, R = self._transfers[depth]
            coarse_B, coarse_X, coarse_T = self._work[B.shape[1]][depth + 1]
            level.upper.multiply(team, X, T, sign=-1.0)
            R.multiply(team, T, coarse_B)
            self._cycle(depth + 1, coarse_B, coarse_X, coarse_T)
            P.multiply(team, coarse_X, X, plus=X)
        level.lower.multiply(team, X, T, sign=-1.0, plus=B)
        level.sweep(False, T, X)


def _positive(pivots: Array) -> Array:
    if pivots.min() < -100 * _LEAST_PIVOT:
        raise NotDefiniteError
    return np.maximum(np.abs(pivots), _LEAST_PIVOT)


def _restrict(team: Team, R: Csr, x: Array) -> Array:
    y = np.empty((R.rows, 1))
    R.multiply(team, np.ascontiguousarray(x)[:, None], y)
    return y[:, 0]


def _product_cost(K: Csr, P: Csr) -> int:
    """The multiply-adds in ``K P``, which bound its entries. Hubs make it explode."""
    return int(np.einsum("i,i", np.diff(K.indptr), np.diff(P.indptr), dtype=np.int64))
