"""One step of coarsening by smoothed aggregation (Vaněk, Mandel and Brezina, 1996).

Strongly coupled nodes are grouped into aggregates. The tentative prolongator T copies an aggregate's value to its
nodes, one column for each unknown of a node, so the coarse level of an elastic body holds all its translations.
One Jacobi step then lowers the energy of these columns: ``P = (I − ω D⁻¹ K) T``.
"""

from __future__ import annotations

import numpy as np

from qneig.linalg.jit import kernel, signed
from qneig.linalg.products import multiply
from qneig.linalg.sparse import INDEX, Array, Arrays, Csr
from qneig.linalg.team import Team

# A coupling is strong if, on a unit diagonal, it is at least this share of the largest in its row.
STRONG = 0.2

# A row whose couplings sum to less than this share of its diagonal is solved by the smoother alone.
_ISOLATED = 0.1

# The Jacobi step divides by the row sums of |K|, which bound the spectrum from above. 4/3 would be best if the bound
# were sharp; it seldom is.
OMEGA = 1.5

_FREE, _LEFT_OUT = -1, -2


@kernel
def _smoother(
    lo: int, hi: int, K: Arrays, diagonal: Array, scale: Array, share: float, omega: float, S: Array, isolated: Array
) -> None:
    """The entries of ``I − ω D⁻¹ K``, with weak couplings moved to the diagonal so that they spread no fill."""
    indptr, indices, data = K
    for i in range(lo, hi):
        largest, radius = 0.0, 0.0
        for p in range(indptr[i], indptr[i + 1]):
            size = abs(data[p]) if indices[p] != i else 0.0
            largest = max(largest, size * scale[indices[p]])
            radius += size
        isolated[i] = radius < _ISOLATED * diagonal[i]
        centre, strong, at = diagonal[i], 0.0, -1
        for p in range(indptr[i], indptr[i + 1]):
            S[p] = 0.0
            if indices[p] == i:
                at = signed(p)
            elif abs(data[p]) * scale[indices[p]] >= share * largest:
                S[p] = data[p]
                strong += abs(data[p])
            else:
                centre += data[p]
        step = omega / max(abs(centre) + strong, diagonal[i])
        for p in range(indptr[i], indptr[i + 1]):
            S[p] *= -step
        if at >= 0:
            S[at] = 1 - step * centre


@kernel
def _aggregate(S: Arrays, node: Array, unknowns: int, labels: Array) -> int:
    """Label each free node with its aggregate. A node's neighbours are those of its first unknown."""
    indptr, indices, data = S
    count = 0
    for a in range(len(labels)):  # A node whose neighbours are all free becomes the root of an aggregate.
        if labels[a] != _FREE:
            continue
        i, root = a * unknowns, True
        for p in range(indptr[i], indptr[i + 1]):
            if data[p] != 0.0 and labels[node[indices[p]]] >= 0:
                root = False
                break
        if root:
            labels[a] = count
            for p in range(indptr[i], indptr[i + 1]):
                if data[p] != 0.0 and labels[node[indices[p]]] == _FREE:
                    labels[node[indices[p]]] = count
            count += 1
    for a in range(len(labels)):  # The rest join their strongest neighbour, marked so that none joins them in turn.
        if labels[a] == _FREE:
            i, best = a * unknowns, 0.0
            for p in range(indptr[i], indptr[i + 1]):
                label = labels[node[indices[p]]]
                if label >= 0 and abs(data[p]) > best:
                    best, labels[a] = abs(data[p]), -3 - label
    for a in range(len(labels)):
        if labels[a] <= -3:
            labels[a] = -3 - labels[a]
    return count


def smoothing(team: Team, K: Csr, diagonal: Array, unknowns: int) -> tuple[Csr, Array]:
    """``I − ω D⁻¹ K``, and a mask of the isolated rows. `diagonal` has an entry for each column of K."""
    data, isolated = np.empty(K.entries), np.empty(K.rows, bool)
    share = STRONG if unknowns == 1 else 0.0  # Single entries say little about the coupling of two nodes.
    team.run(_smoother, K.bounds(team, 8), K.arrays, diagonal, diagonal**-0.5, share, OMEGA, data, isolated)
    return K.with_data(data), isolated


def tentative(S: Csr, isolated: Array, unknowns: int) -> Csr:
    """T, for the strong couplings in the square matrix S."""
    n = S.rows
    labels = np.full(n // unknowns, _FREE, np.int32)
    labels[isolated.reshape(-1, unknowns).all(axis=1)] = _LEFT_OUT
    count = _aggregate(S.arrays, np.arange(n, dtype=INDEX) // INDEX(unknowns), unknowns, labels)
    columns = (labels[:, None] * unknowns + np.arange(unknowns, dtype=np.int32)).ravel()
    member = (columns >= 0) & ~isolated
    indptr = np.zeros(n + 1, INDEX)
    np.cumsum(member, out=indptr[1:], dtype=INDEX)
    return Csr(indptr, columns[member].view(INDEX), np.ones(indptr[-1]), count * unknowns)


def prolongator(team: Team, K: Csr, diagonal: Array, unknowns: int) -> Csr | None:
    """P, or None if no node needs a coarse level."""
    S, isolated = smoothing(team, K, diagonal, unknowns)
    T = tentative(S, isolated, unknowns)
    return multiply(team, S, T) if T.columns else None
