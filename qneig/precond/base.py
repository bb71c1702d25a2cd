"""The preconditioners that do nothing, or wrap something else."""

import numpy as np

from qneig.linalg import blocks
from qneig.linalg.operators import Operator, Preconditioner
from qneig.linalg.scalars import Array, scalar_type
from qneig.linalg.team import Team


class Identity(Preconditioner):
    description = "no preconditioner"

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        np.copyto(Z, G)


class External(Preconditioner):
    description = "the operator that was passed"

    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        self._operator.apply(G, Z, active)


class Rounded(Preconditioner):
    """A P0 in float32, for vectors in float64. PCG can then reach any tolerance."""

    def __init__(self, team: Team, P0: Preconditioner) -> None:
        self._team, self._P0, self.entries = team, P0, P0.entries
        self._G = self._Z = np.empty(0)
        self.description = f"{P0.description}, in float32"

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        if self._G.shape != G.shape:
            self._G, self._Z = (blocks.allocate(G.shape, scalar_type(np.float32, G)) for _ in range(2))
        blocks.scale(self._team, G, 1.0, self._G)
        self._P0.apply(self._G, self._Z)
        blocks.scale(self._team, self._Z, 1.0, Z)
