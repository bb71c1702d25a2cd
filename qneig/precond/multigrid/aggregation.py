"""One step of coarsening by smoothed aggregation (Vaněk, Mandel and Brezina, 1996).

Strongly coupled nodes are grouped into aggregates. The tentative prolongator T has, for each aggregate, an orthonormal
basis of the near null space on it: of the motions that take almost no energy, and that smoothing cannot remove. Without
a given one these are the constants, one for each unknown of a node. One Jacobi step then lowers the energy of the
columns: ``P = (I − ω D⁻¹ K) T``.
"""

from __future__ import annotations

import numpy as np

from qneig.jit import kernel, signed
from qneig.linalg.products import bands, multiply, pointers, stacked
from qneig.linalg.scalars import scalar_type
from qneig.linalg.sparse import INDEX, Array, Arrays, Csr
from qneig.linalg.team import Team
from qneig.precond.multigrid.couplings import Couplings

# A coupling is strong if, on a unit diagonal, it is at least this share of the largest in its row.
_STRONG = 0.2

# A row whose couplings sum to less than this share of its diagonal is solved by the smoother alone.
_ISOLATED = 0.1

# The Jacobi step divides by the row sums of |K|, which bound the spectrum from above. 4/3 would be best if the bound
# were sharp. It is nearly so for a Laplacian, and about twice too high for a solid, whose couplings have both signs.
_OMEGA, _OMEGA_FOR_SOLIDS = 1.5, 2.7

# A mode is dependent on an aggregate if less than this share of its squared length is new there.
_DEPENDENT = 1e-20

_FREE, _LEFT_OUT = -1, -2

# T, and the near null space on the coarse level.
Aggregates = tuple[Csr, Array | None]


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
                centre += data[p].real
        step = omega / max(abs(centre) + strong, diagonal[i])
        for p in range(indptr[i], indptr[i + 1]):
            S[p] *= -step
        if at >= 0:
            S[at] = 1 - step * centre


@kernel
def _aggregate(S: Arrays, node: Array, first_rows: Array, labels: Array) -> int:
    """Label each free node with its aggregate. A node's neighbours are those of its first unknown."""
    indptr, indices, data = S
    count = 0
    for a in range(len(labels)):  # A node whose neighbours are all free becomes the root of an aggregate.
        if labels[a] != _FREE:
            continue
        i, root = first_rows[a], True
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
            i, best = first_rows[a], 0.0
            for p in range(indptr[i], indptr[i + 1]):
                label = labels[node[indices[p]]]
                if label >= 0 and abs(data[p]) > best:
                    best, labels[a] = abs(data[p]), -3 - label
    for a in range(len(labels)):
        if labels[a] <= -3:
            labels[a] = -3 - labels[a]
    return count


def smoothing(team: Team, K: Csr, diagonal: Array, unknowns: int, omega: float = _OMEGA) -> tuple[Csr, Array]:
    """``I − ω D⁻¹ K``, and a mask of the isolated rows. `diagonal` has an entry for each column of K."""
    data, isolated = np.empty(K.entries, scalar_type(np.float64, K)), np.empty(K.rows, bool)
    share = _STRONG if unknowns == 1 else 0.0  # Single entries say little about the coupling of two nodes.
    team.run(_smoother, K.bounds(team, 8), K.arrays, diagonal, diagonal**-0.5, share, omega, data, isolated)
    return K.with_data(data), isolated


@kernel
def _orthonormalise(aggregate: Array, Q: Array, R: Array) -> None:
    """``Q ← Q R⁻¹`` on the rows of each aggregate, by Gram-Schmidt. A column that is dependent there becomes zero."""
    for c in range(Q.shape[1]):
        for before in range(c + 1):
            for i in range(len(Q)):
                R[aggregate[i], before, c] += Q[i, before].conjugate() * Q[i, c]
            if before < c:
                for i in range(len(Q)):
                    Q[i, c] -= R[aggregate[i], before, c] * Q[i, before]
        for a in range(len(R)):
            whole = new = R[a, c, c].real
            for before in range(c):
                whole += abs(R[a, before, c]) ** 2
            R[a, c, c] = new**0.5 if new > _DEPENDENT * whole else 0.0
        for i in range(len(Q)):
            length = R[aggregate[i], c, c].real
            Q[i, c] *= 1 / length if length else 0.0


def tentative(S: Csr, isolated: Array, unknowns: int) -> Csr:
    """T for the constants, and the strong couplings in the square matrix S. A node is this many neighbouring rows."""
    rows, labels = np.arange(S.rows, dtype=INDEX), np.full(S.rows // unknowns, _FREE, np.int32)
    labels[isolated.reshape(-1, unknowns).all(axis=1)] = _LEFT_OUT
    count = _aggregate(S.arrays, rows // INDEX(unknowns), np.ascontiguousarray(rows[::unknowns]), labels)
    columns = (labels[:, None] * unknowns + np.arange(unknowns, dtype=np.int32)).ravel()
    member = (columns >= 0) & ~isolated
    return Csr(pointers(member), columns[member].view(INDEX), np.ones(np.count_nonzero(member)), count * unknowns)


def tentative_for(strong: Csr, isolated: Array, node: Array, modes: Array) -> tuple[Csr, Array]:
    """T for the near null space in the columns of `modes`, and that space on the coarse level.

    `strong` is the graph of the nodes, and `node` has that of each row.
    """
    nodes, m = np.arange(strong.rows, dtype=INDEX), modes.shape[1]
    labels = np.full(strong.rows, _LEFT_OUT, np.int32)
    labels[node[~isolated]] = _FREE
    count = _aggregate(strong.arrays, nodes, nodes, labels)
    member = (labels[node] >= 0) & ~isolated
    aggregate, Q, R = (
        labels[node[member]].view(INDEX),
        np.ascontiguousarray(modes[member]),
        np.zeros((count, m, m), modes.dtype),
    )
    _orthonormalise(aggregate, Q, R)
    columns = aggregate[:, None] * INDEX(m) + np.arange(m, dtype=INDEX)
    return Csr(pointers(m * member), columns.ravel(), Q.ravel(), count * m), R.reshape(-1, m)


def prolongator(
    team: Team, K: Csr, diagonal: Array, unknowns: int, modes: Array | None, known: Aggregates | None = None
) -> tuple[Csr, Aggregates]:
    """P for the constants or for one mode, and its aggregates. Those of an earlier matrix may be `known`."""
    S, isolated = smoothing(team, K, diagonal, unknowns)
    if known:
        aggregates = known
    elif modes is None:
        aggregates = tentative(S, isolated, unknowns), None
    else:
        aggregates = tentative_for(S, isolated, np.arange(K.rows, dtype=INDEX), modes)
    return multiply(team, S, aggregates[0]), aggregates


def system_prolongator(
    team: Team, K: Csr, diagonal: Array, couplings: Couplings, share: float, modes: Array, known: Aggregates | None
) -> tuple[Csr, Aggregates]:
    """The same for the modes of a system. A coupling is strong if it has this `share` of its node's greatest."""
    aggregates = known or tentative_for(couplings.strong(share), couplings.isolated, couplings.node, modes)
    m = modes.shape[1]
    omega = _OMEGA_FOR_SOLIDS if m > 2 else _OMEGA
    parts = (multiply(team, smoothing(team, band, diagonal, 2, omega)[0], aggregates[0], m) for band in bands(K))
    return stacked(parts), aggregates
