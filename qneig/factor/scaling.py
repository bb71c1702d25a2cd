"""Prepares a matrix for pivoting: scales it, and matches the rows that will need 2 × 2 pivots."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from qneig.jit import kernel, signed
from qneig.linalg import deadline
from qneig.linalg.sparse import INDEX, Array, Arrays, Csr

# The scaling ends when the sums of the rows are within this factor of 1, or after this many sweeps.
_BALANCED, _MOST_SWEEPS = 1.3, 60

# A multiplier is scaled as if it began with this diagonal entry. Where multipliers outnumber their unknowns, the sweeps
# would otherwise shrink those without end.
_ANCHOR = 0.1

# A row of the scaled matrix is weak if its diagonal entry is below this, and so is unlikely to be a pivot by itself.
_WEAK = 1e-3

# A matching needs an order of its own, which pays only if it pairs at least this share of the rows.
_MANY = 0.5


def scaled(K: sp.csr_array) -> tuple[Csr, Array]:
    """``S K S`` and the diagonal of S: powers of two, with which the sizes in each row sum to about 1 (Ruiz, 2001).

    The sweeps begin from a unit diagonal, and from a unit sum on the rows that have no diagonal. That does not depend
    on the units of the unknowns or of the constraints. K is overwritten.
    """
    sizes, roots = sp.csr_array((np.abs(K.data), K.indices, K.indptr), K.shape), np.sqrt(np.abs(K.diagonal()))
    coupled = (roots == 0) * (sizes @ np.divide(1, roots, out=np.zeros(len(roots)), where=roots > 0))
    roots = np.select([roots > 0, coupled > 0], [roots, coupled], np.sqrt(sizes @ np.ones(len(roots))))
    scales = 1 / np.where(roots > 0, roots, 1)
    for _ in range(_MOST_SWEEPS):
        deadline.check()
        sums = scales * (sizes @ scales) + _ANCHOR * np.square(scales * coupled)
        sums[sums == 0] = 1
        scales /= np.sqrt(sums)
        if not max(sums.max(), 1 / sums.min()) > _BALANCED:
            break
    del sizes
    scales = np.exp2(np.round(np.log2(scales)))
    K.data *= scales[K.indices]
    K.data *= np.repeat(scales, np.diff(K.indptr))
    return Csr.from_scipy(K), scales


@kernel
def _match(K: Arrays, free: Array, leader: Array) -> None:
    """Give each free row the free neighbour to which it is most strongly coupled."""
    indptr, indices, data = K
    for i in range(len(free)):
        if free[i]:
            free[i], best, strongest = False, i, _WEAK
            for p in range(indptr[i], indptr[i + 1]):
                if free[indices[p]] and abs(data[p]) > strongest:
                    best, strongest = signed(indices[p]), abs(data[p])
            free[best], leader[best] = False, i


def matched_nodes(K: Csr) -> Array | None:
    """The node of each row of a scaled matrix, where weak rows are paired with each other. None if few are.

    Without that, a matrix with a zero diagonal delays so many pivots that its factor triples. A multiplier is not tied
    to one of its unknowns in this way: it costs less fill to let it wait for the first of them.
    """
    weak, leader = np.abs(K.diagonal()) < _WEAK, np.arange(K.rows)
    if weak.mean() < _MANY:
        return None
    _match(K.arrays, weak, leader)
    leaders, node = np.unique(leader, return_inverse=True)
    return node.astype(INDEX) if 2 * (K.rows - len(leaders)) >= _MANY * K.rows else None
