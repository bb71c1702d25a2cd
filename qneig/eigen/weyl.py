"""The check that comes free in a sweep, when the matrix has moved little since an earlier check.

By Weyl's inequality, ``λⱼ(A + Δ) ≥ λⱼ(A) + λ₁(Δ)``, and Gershgorin's discs bound ``λ₁(Δ)``. If that keeps ``λₖ₊₁``
above k converged pairs, they are the leftmost.
"""

from dataclasses import dataclass

import numpy as np

from qneig.eigen.ritz import Measures
from qneig.linalg.operators import Stored
from qneig.linalg.sparse import Csr
from qneig.linalg.summary import Summary


@dataclass(frozen=True, eq=False)
class Barrier:
    """`matrix` has no more than `count` eigenvalues below `value`. It is a copy, which the user cannot change."""

    matrix: Csr
    count: int
    value: float

    def confirms(self, A: Stored, wanted: Measures) -> bool:
        """Whether these orthonormal pairs of A are its leftmost."""
        old, new = self.matrix, A.matrix
        if len(wanted.theta) != self.count or not all(map(np.array_equal, old.arrays[:2], new.arrays[:2])):
            return False
        change = Summary.of(A.team, new.with_data(new.data - old.data))
        return bool(wanted.theta.max() + wanted.bounds.sum() < self.value + (change.diagonal - change.radius).min())
