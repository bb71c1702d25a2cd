"""The V-cycle: a forward sweep going down, and a backward one coming up. Serial and distributed levels share it."""

from typing import Protocol

from qneig.linalg import blocks
from qneig.linalg.operators import Preconditioner
from qneig.linalg.scalars import Array, scalar_type


class Smoother(Protocol):
    def forward(self, B: Array, X: Array, T: Array) -> None:
        """Sweep from ``X = 0``, and leave the residual in T."""

    def backward(self, B: Array, X: Array) -> None:
        """Sweep in the opposite order, which makes the cycle symmetric."""


class Transfer(Protocol):
    coarse_rows: int

    def restrict(self, fine: Array, coarse: Array) -> None:
        """``coarse = Pᴴ fine``."""

    def prolong(self, coarse: Array, fine: Array) -> None:
        """``fine += P coarse``."""


class VCycle(Preconditioner):
    """A subclass adds the levels, finest first. Without a `coarsest` solver, the last level is only smoothed."""

    def __init__(self, dtype: type) -> None:
        self.smoothers: list[Smoother] = []
        self.transfers: list[Transfer] = []
        self.coarsest: Preconditioner | None = None
        self._dtype = dtype
        self._work: dict[int, list[Array]] = {}

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        w, dtype = G.shape[1], scalar_type(self._dtype, G)
        if w not in self._work:
            self._work[w] = [blocks.allocate((len(G), w), dtype)]
            self._work[w] += [blocks.allocate((3, each.coarse_rows, w), dtype) for each in self.transfers]
        self._cycle(0, G, Z, self._work[w][0])

    def _cycle(self, depth: int, B: Array, X: Array, T: Array) -> None:
        if self.coarsest and depth == len(self.smoothers):
            self.coarsest.apply(B, X)
            return
        self.smoothers[depth].forward(B, X, T)
        if depth < len(self.transfers):
            coarse_B, coarse_X, coarse_T = self._work[B.shape[1]][depth + 1]
            self.transfers[depth].restrict(T, coarse_B)
            self._cycle(depth + 1, coarse_B, coarse_X, coarse_T)
            self.transfers[depth].prolong(coarse_X, X)
        self.smoothers[depth].backward(B, X)
