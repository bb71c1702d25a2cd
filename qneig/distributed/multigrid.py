"""The serial multigrid across ranks.

Aggregates stay within a rank, but the prolongator is smoothed across ranks, and the coarse matrix is the true Galerkin
product. Each rank sweeps its own rows, and sees the others as they were before the sweep. Once a level is small, every
rank takes a copy of it, and goes on alone.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from qneig.distributed.pencil import on_diagonal
from qneig.distributed.slab import Slab, Split
from qneig.distributed.team import Layout
from qneig.linalg import blocks
from qneig.linalg.operators import Preconditioner
from qneig.linalg.sparse import Array, Csr
from qneig.linalg.team import Team
from qneig.precond.multigrid.aggregation import smoothing, tentative
from qneig.precond.multigrid.cycle import VCycle
from qneig.precond.multigrid.levels import MOST_GROWTH, MOST_WORK, Multigrid, describe_levels, safe_diagonal
from qneig.precond.multigrid.smoother import GaussSeidel

# A level with at most this many entries is copied to every rank: that costs less than the messages of further levels.
_COPIED = 100_000


class _Smoother:
    def __init__(self, K: Split, diagonal: Array, unknowns: int, dtype: type) -> None:
        team, foreign = K.layout.team, K.foreign()
        # The sweep converges if twice the pivot exceeds the diagonal plus the couplings to other ranks and threads.
        pivots = np.maximum(diagonal, 0.5 * diagonal + 0.6 * foreign) if team.threads == 1 else diagonal + foreign
        self._sweeps = GaussSeidel(team, K.own, pivots, unknowns, dtype)
        self._raised = np.flatnonzero(pivots != diagonal)
        self._excess = (pivots - diagonal)[self._raised, None].astype(dtype)
        self._negated = replace(K, border=K.border.with_data(-K.border.data.astype(dtype)))

    def _take_border(self, X: Array, Y: Array) -> None:
        self._negated.add_border(self._negated.halo.fetch(X), Y)
        if len(self._raised):
            Y[self._raised] += self._excess * X[self._raised]

    def forward(self, B: Array, X: Array, T: Array) -> None:
        self._sweeps.forward(B, X, T)
        self._take_border(X, T)

    def backward(self, B: Array, X: Array) -> None:
        rim = self._negated.rim
        saved = B.take(rim, axis=0)
        self._take_border(X, B)
        self._sweeps.backward(B, X)
        B[rim] = saved


class _Transfer:
    def __init__(self, P: Split, R: Split) -> None:
        self._P, self._R, self.coarse_rows = P, R, P.layout.rows

    def restrict(self, fine: Array, coarse: Array) -> None:
        self._R.multiply(fine, coarse)

    def prolong(self, coarse: Array, fine: Array) -> None:
        self._P.multiply(coarse, fine, add=True)


class _Copied(Preconditioner):
    """The serial multigrid on a copy of a whole level. An application is one global message."""

    def __init__(self, K: Slab, diagonal: Array, unknowns: int, dtype: type) -> None:
        self._layout = layout = K.layout
        rows = K.to_scipy() + on_diagonal(K, diagonal - K.matrix.diagonal())
        whole = Csr.from_scipy(sp.csr_array(sp.vstack(layout.team.gather(rows), format="csr")))
        self._cycle = Multigrid(Team(), whole, whole.diagonal(), dtype, unknowns)
        self.entries = self._cycle.entries * layout.team.ranks

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        layout, w = self._layout, G.shape[1]
        B, X = blocks.allocate((2, layout.size, w), G.dtype)
        layout.team.reductions += 1
        layout.team.comm.Allgatherv(G, (B, w * np.diff(layout.bounds)))
        self._cycle.apply(B, X)
        Z[:] = X[layout.first : layout.first + layout.rows]


class DistributedMultigrid(VCycle):
    """Takes and raises what `Multigrid` does."""

    def __init__(self, K: Slab, diagonal: Array, unknowns: int, dtype: type) -> None:
        super().__init__(dtype)
        team = K.layout.team
        sizes, most_work, weight = [K.layout.size], MOST_WORK * (K.entries + 10_000), diagonal
        while self.coarsest is None:
            self.smoothers.append(_Smoother(K.split, diagonal, unknowns, dtype))
            self.entries += 2 * K.entries
            P = _prolongator(K, diagonal, unknowns)
            work = sum(team.gather(int(np.diff(K.matrix.indptr).astype(np.int64) @ np.diff(P.matrix.indptr))))
            if not P.layout.size or work > most_work:
                break
            R = P.transpose(K.layout)
            coarse = R @ (K @ P)
            stuck = P.layout.size > 0.8 * K.layout.size or coarse.entries > MOST_GROWTH * K.entries
            if stuck and coarse.entries > _COPIED:
                break
            self.transfers.append(_Transfer(P.split.astype(dtype), R.split.astype(dtype)))
            self.entries += 2 * P.entries
            K, weight = coarse, _coarse_weights(R.split, weight)
            diagonal = safe_diagonal(team, K.matrix, weight, dtype)
            sizes.append(K.layout.size)
            if K.entries <= _COPIED:
                self.coarsest = _Copied(K, diagonal, unknowns, dtype)
                self.entries += self.coarsest.entries
        self.description = f"{describe_levels(sizes)} across ranks"


def _prolongator(K: Slab, diagonal: Array, unknowns: int) -> Slab:
    team, own = K.layout.team, K.split.own
    diagonal = np.append(diagonal, K.split.halo.fetch(diagonal[:, None]))
    S, isolated = smoothing(team, K.matrix, diagonal, unknowns)
    T = tentative(own.with_data(S.data[S.indices < own.rows]), isolated, unknowns)
    return K.with_data(S.data) @ Slab(Layout.of(team, T.columns), T, K.ghosts[:0])


def _coarse_weights(R: Split, weight: Array) -> Array:
    """The diagonal of ``R diag(weight) Rᵀ``. An empty row of R gets 1."""
    own, border = (part.with_data(np.square(part.data)) for part in (R.own, R.border))
    coarse = np.empty((own.rows, 1))
    replace(R, own=own, border=border).multiply(np.ascontiguousarray(weight)[:, None], coarse)
    return np.where(coarse > 0, coarse, 1)[:, 0]
