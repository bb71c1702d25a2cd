"""A stable factor of any Hermitian matrix K: the scaling and matching that come first, its solves, and its inertia.

The factor is exact for a matrix within rounding errors of K. With ``z = L⁻ᴴ e_j``, pivot j is ``zᴴ K z``, and those
errors change it by about ``ε Σ g_i |z_i|²``. Here g is the diagonal of ``|L| |D| |Lᴴ|``, times the roundings in each
row. A pivot that is not above that has no certain sign, and z is a null vector of K as far as float64 can tell.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qneig.factor.pivoting import PivotedElimination
from qneig.factor.solve import Factor
from qneig.factor.symbolic import Pattern
from qneig.jit import kernel, signed, streaming_kernel
from qneig.linalg import deadline
from qneig.linalg.blocks import conjugated
from qneig.linalg.lanes import Lanes, entry, lanes_of, put, row
from qneig.linalg.scalars import squared
from qneig.linalg.sparse import INDEX, Array, Arrays, Csr
from qneig.linalg.team import Team

# The scaling ends when the sums of the rows are within this factor of 1, or after this many sweeps.
_BALANCED, _MOST_SWEEPS = 1.3, 60

# A multiplier is scaled as if it began with this diagonal entry. Where multipliers outnumber their unknowns, the sweeps
# would otherwise shrink those without end.
_ANCHOR = 0.1

# A row of the scaled matrix is weak if its diagonal entry is below this, and so is unlikely to be a pivot by itself.
_WEAK = 1e-3

# A matching needs an order of its own, which pays only if it pairs at least this share of the rows.
_MANY = 0.5


# A pivot counts as zero below this multiple of its rounding errors.
_DOUBT = 2

# A null vector lies on certain rows if all others have less than this share of its square.
_STRAY = 1e-8

# Random vectors that estimate the sizes of all the z in one solve.
_PROBES = 8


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


@kernel
def _apply_blocks(firsts: Array, diagonal: Array, lower: Array, W: Array, lanes: Lanes) -> None:
    """Multiply the rows j and j + 1 of W by a Hermitian 2 × 2 block, for each j in `firsts`."""
    for k in range(len(firsts)):
        x, y = row(W, firsts[k], lanes), row(W, firsts[k] + 1, lanes)
        put(W, firsts[k], entry(diagonal, 2 * k) * x + conjugated(lower, k) * y)
        put(W, firsts[k] + 1, entry(diagonal, 2 * k + 1) * y + entry(lower, k) * x)


@streaming_kernel
def _add_growth(layout: tuple, L: Array, sizes: Array, growth: Array, roundings: Array) -> None:
    """Add ``Σ |l_ij|² sizes_j`` for each row i. Roundings are random within a panel, but may agree between panels."""
    columns, starts, rows, offsets = layout
    for s in range(len(columns) - 1):
        pivots = sizes[columns[s] : columns[s + 1]]
        for r in range(starts[s + 1] - starts[s]):
            entries, total = L[offsets[s] + r * len(pivots) :], 0.0
            for c in range(min(r, len(pivots))):
                total += (entries[c].real ** 2 + entries[c].imag ** 2) * pivots[c]
            growth[rows[starts[s] + r]] += total
            roundings[rows[starts[s] + r]] += math.sqrt(min(r, len(pivots)))


class PivotedFactor(Factor):
    """``(S K S)[order][:, order] = L D Lᴴ``, from the `scaled` matrix and the diagonal of S."""

    def __init__(self, team: Team, pattern: Pattern, scaled: Csr, scales: Array) -> None:
        pattern, L, D, E = PivotedElimination(team, pattern, scaled).result()
        self._scales, self._ordered_scales = scales, scales[pattern.order]
        self._pairs = np.flatnonzero(E)[:, None] + np.arange(2)
        b = E[self._pairs[:, 0]]
        determinants = D[self._pairs].prod(axis=1) - squared(b)
        self._blocks = self._pairs[:, 0].copy(), D[self._pairs[:, ::-1]] / determinants[:, None], -b / determinants
        D[self._pairs] = np.abs(b)[:, None] * [1, -1]  # About the eigenvalues of a block.
        super().__init__(team, pattern, L, D)
        self._inverse[self._pairs] = 1

    @cached_property
    def inertia(self) -> tuple[int, int, int]:
        """How many eigenvalues of K are negative, zero to working precision, and positive."""
        certain = self.pivots[np.abs(self.pivots) > self._squares(self._errors())]
        negative = int(np.count_nonzero(certain < 0))
        return negative, len(self.pivots) - len(certain), len(certain) - negative

    def solve(self, B: Array, X: Array) -> None:
        """``X = K⁻¹ B``. The two blocks may be the same. X has no part along the z of a zero pivot."""
        W, copies = self._begin(B)
        _apply_blocks(*self._blocks, W, lanes_of(W))
        self._finish(self._inverse, W, copies, X)

    def drop_null_pivots(self, rows: Array) -> None:
        """Set to zero each pivot of uncertain sign whose z lies on the marked rows."""
        errors = self._errors()
        noise, stray = self._squares(errors), self._squares(errors * ~rows[self._pattern.order])
        null = (np.abs(self.pivots) <= noise) & (stray <= _STRAY * noise)
        self.pivots[null] = self._inverse[null] = 0

    def _errors(self) -> Array:
        """The ε g of the rows, with a margin."""
        growth, roundings = np.abs(self.pivots), np.ones(len(self.pivots))
        _add_growth(self._pattern.layout, self._L, np.abs(self.pivots), growth, roundings)
        return _DOUBT * np.finfo(float).eps * growth * roundings

    def _squares(self, weights: Array) -> Array:
        """About ``Σ weights_i |z_i|²`` for each pivot. Entry j of ``L⁻¹ x`` is ``zᴴ x``, so random x give them all."""
        n, sizes = len(weights), np.sqrt(weights)[self._pattern.position] / self._scales
        probes = np.random.default_rng(0).standard_normal((n, _PROBES)) * sizes[:, None]
        squares = np.maximum(squared(self._begin(probes.astype(self.dtype))[0][:n]).mean(axis=1), weights)
        squares[self._pairs] = np.sqrt(squares[self._pairs].prod(axis=1))[:, None]
        return squares
