"""The distributed pencil."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qneig.distributed.slab import Slab
from qneig.distributed.split import Split
from qneig.linalg.operators import Stored
from qneig.linalg.pencil import Pencil
from qneig.linalg.sparse import Array, Csr
from qneig.linalg.summary import Summary


class DistributedMatrix(Stored):
    """A sparse matrix that is spread over the ranks. `matrix` is this rank's diagonal block, which `summary` was of.

    The discs are made those of whole rows, and the share of positive couplings that of all ranks.
    """

    def __init__(self, slab: Slab, summary: Summary) -> None:
        team, self.slab, self._split = slab.layout.team, slab, slab.split
        coupled = np.count_nonzero(summary.radius)
        positive, coupled = team.sum(np.array([summary.positive * coupled, coupled]))
        positive = max(positive / max(coupled, 1), 1e-300 * team.any(self._split.border.data > 0))
        summary = replace(summary, radius=summary.radius + self._split.foreign(), positive=float(positive))
        super().__init__(team, self._split.own, summary)
        sizes = np.abs(summary.diagonal)
        self.least_diagonal = min(team.min(sizes[sizes > 0]), team.max(sizes))

    @cached_property
    def _single(self) -> Split:
        return self._split.astype(np.float32)

    def global_rows(self) -> sp.csr_array:
        return self.slab.to_scipy()

    def _multiply(self, X: Array, Y: Array) -> None:
        (self._single if X.dtype == np.float32 else self._split).multiply(X, Y)

    @property
    def _whole_rows(self) -> Csr:
        return self.slab.matrix

    def _with_ghosts(self, X: Array) -> Array:
        return np.concatenate([X, self._split.halo.fetch(X)])


@dataclass(frozen=True, eq=False)
class DistributedPencil(Pencil):
    """`shifted` gives this rank's diagonal block of ``A − σM``, and `slab` its whole rows."""

    def slab(self, shift: float) -> Slab:
        assert isinstance(self.A, DistributedMatrix)
        A, layout = self.A.slab, self.A.slab.layout
        if shift == 0:
            return A
        mass = self.M.slab.to_scipy() if isinstance(self.M, DistributedMatrix) else on_diagonal(A, np.ones(layout.rows))
        return Slab.of(layout, A.to_scipy() - shift * mass)


def on_diagonal(like: Slab, values: Array) -> sp.csr_array:
    """This rank's rows of a diagonal matrix."""
    layout, steps = like.layout, np.arange(len(values) + 1)
    return sp.csr_array((values, layout.first + steps[:-1], steps), shape=(layout.rows, layout.size))
