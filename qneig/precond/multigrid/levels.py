"""Algebraic multigrid: the levels of a V-cycle, and where they end."""

from collections.abc import Sequence

import numpy as np

from qneig.linalg import deadline
from qneig.linalg.dense import NotDefiniteError
from qneig.linalg.products import bands, galerkin, transpose
from qneig.linalg.scalars import squared
from qneig.linalg.sparse import Array, Csr
from qneig.linalg.team import Team
from qneig.precond.multigrid.aggregation import Aggregates, prolongator, system_prolongator
from qneig.precond.multigrid.coarsest import NEGATIVE, factor_if_cheap
from qneig.precond.multigrid.couplings import Couplings
from qneig.precond.multigrid.cycle import VCycle
from qneig.precond.multigrid.slivers import smoother
from qneig.precond.multigrid.transfer import transfer

# Coarsening stops at a level with this many times the entries of the one above, or that takes this many multiply-adds
# for each fine entry: the graph is not a mesh.
MOST_GROWTH, MOST_WORK = 1.5, 50

# Two nodes may share an aggregate if their coupling has this share of the greatest, on the finest level and on the
# others. Coarse nodes have so many neighbours that an aggregate of them all would not bend with a thin part.
_STRONG_FINE, _STRONG_COARSE = 0.1, 0.5

# On coarse levels a null vector leaves a pivot of rounding errors. No pivot may be below this share of the fine
# diagonal entries that it was summed from.
_LEAST_PIVOT: dict[type, float] = {np.float32: 1e-8, np.float64: 1e-13}


class Multigrid(VCycle):
    """`diagonal` is that of K, made positive. `unknowns` is the number of rows that belong to one node, and
    the columns of `modes` are the near null space. `aggregates` has those of each level. They are `known` if an
    earlier matrix of the same pattern had them. `springs` is a small diagonal that the coarse levels add to K.

    Raises NotDefiniteError if a coarse level shows that K is indefinite.
    """

    def __init__(
        self,
        team: Team,
        K: Csr,
        diagonal: Array,
        dtype: type,
        unknowns: int = 1,
        modes: Array | None = None,
        known: Sequence[Aggregates] = (),
        springs: Array | None = None,
    ) -> None:
        super().__init__(dtype)
        kept = "" if modes is None else f" that keeps {modes.shape[1]} near-null vectors"
        sizes, fine_entries, weight = [K.rows], K.entries + 10_000, diagonal
        self.aggregates: list[Aggregates] = []
        self.ties: Array | None = None  # see `qneig.precond.multigrid.slivers`
        earlier, levels = iter(known), []
        while self.coarsest is None:
            P, modes = self._coarsen(team, K, diagonal, unknowns, modes, next(earlier, None))
            levels.append((K, diagonal, unknowns))
            self.entries += 2 * K.entries
            run = 1 if modes is None else modes.shape[1]  # So many entries of P take the time of one.
            if not 0 < P.columns <= 0.8 * K.rows or _product_cost(K, P) / run > MOST_WORK * fine_entries:
                break
            coarse = galerkin(team, K, P, run)
            if coarse.entries > MOST_GROWTH * K.entries:
                break
            R = transpose(P)
            self.transfers.append(transfer(team, P, R, unknowns, dtype))
            self.entries += 2 * P.entries
            unknowns = unknowns if modes is None else run
            K, weight = coarse, _coarse_weights(team, R, weight)
            weight[weight == 0] = 1  # These rows of R are empty.
            springs = None if springs is None else _coarse_weights(team, R, springs)
            del P, R  # A factor needs their memory.
            diagonal = safe_diagonal(team, K, weight, dtype) + (0 if springs is None else springs)
            self.coarsest = factor_if_cheap(team, K, diagonal, weight, fine_entries, unknowns)
            sizes.append(K.rows)
        for level in levels:  # They come last, to stay out of the peak of memory.
            self.smoothers.append(smoother(team, *level, dtype, None if self.smoothers else self.ties))
        self.description = describe_levels(sizes) + kept

    def _coarsen(
        self, team: Team, K: Csr, diagonal: Array, unknowns: int, modes: Array | None, known: Aggregates | None
    ) -> tuple[Csr, Array | None]:
        """The prolongator to this level, and the modes on the next."""
        deadline.check()
        if modes is None or max(unknowns, modes.shape[1]) == 1:
            P, aggregates = prolongator(team, K, diagonal, unknowns, modes, known)
        else:
            couplings, share = Couplings(team, K, diagonal, unknowns), _STRONG_COARSE
            if not self.aggregates:
                self.ties, share = couplings.ties, _STRONG_FINE
            P, aggregates = system_prolongator(team, K, diagonal, couplings, share, modes, known)
        self.aggregates.append(aggregates)
        return P, aggregates[1]


def describe_levels(sizes: list[int]) -> str:
    *finer, last = (f"{size:,}" for size in sizes)
    if not finer:
        return "Gauss-Seidel sweeps, since no coarse level would pay"
    return f"multigrid with {len(sizes)} levels ({', '.join(finer)} and {last} rows)"


def safe_diagonal(team: Team, K: Csr, weight: Array, dtype: type) -> Array:
    """The diagonal of a coarse level, clear of the rounding errors in the fine entries that `weight` sums."""
    diagonal = K.diagonal()
    if team.any(diagonal < -NEGATIVE * weight):
        raise NotDefiniteError
    return np.abs(diagonal) + _LEAST_PIVOT[dtype] * weight


def _coarse_weights(team: Team, R: Csr, weight: Array) -> Array:
    """The diagonal of ``R diag(weight) Rᴴ``."""
    coarse = np.zeros((R.rows, 1))
    for band in bands(R):
        band.with_data(squared(band.data)).multiply(team, np.ascontiguousarray(weight)[:, None], coarse, add=True)
    return coarse[:, 0]


def _product_cost(K: Csr, P: Csr) -> int:
    """The multiply-adds in ``K P``, which bound its entries. Hubs make it explode."""
    return int(np.einsum("i,i", np.diff(K.indptr), np.diff(P.indptr), dtype=np.int64))
