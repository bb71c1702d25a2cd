"""The inverse of any Hermitian matrix: a factor with pivoting, and iterative refinement of each solve."""

import threading

import numpy as np

from qneig.factor.analysis import Analysis, Size
from qneig.linalg import blocks, memory
from qneig.linalg.nodal import unknowns_per_node
from qneig.linalg.operators import Preconditioner, Stored
from qneig.linalg.scalars import Array

# A solve is refined until ‖b − Ax‖ is within this share of ‖|A||x|‖, or until a step no longer halves that.
_BACKWARD_ERROR = 1e-15


class RefinedInverse(Preconditioner):
    """Raises LinAlgError if A is singular to working precision. It outlives a call, so each solve ends its threads."""

    def __init__(self, A: Stored) -> None:
        guess = Size.estimate(A.matrix, A.breadth_first.front)
        analysis = Analysis(A.team, [A.matrix], unknowns_per_node(A.matrix), guess)
        if analysis.size.bytes() > memory.affordable_bytes():
            raise memory.MemoryLimitError(
                f"a factor would have {analysis.size.entries:,.0f} entries, too many for this machine's memory"
            )
        self._A, self._factor, self._lock = A, analysis.pivoted_factor(0.0, np.zeros(A.rows)), threading.Lock()
        self.inertia, self.entries, self._residuals = self._factor.inertia, self._factor.entries, np.empty(0)
        if zeros := self.inertia[1]:
            raise np.linalg.LinAlgError(f"A is singular: {zeros:,} of its eigenvalues cannot be told from zero")

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        with self._lock, self._A.team as team:  # There is one work space.
            if (self._residuals.shape, self._residuals.dtype) != (G.shape, G.dtype):
                self._residuals = blocks.allocate(G.shape, G.dtype)
            R, before = self._residuals, np.inf
            self._factor.solve(G, Z)
            while True:
                size = self._A.apply_and_size(Z, R, np.ones(G.shape[1], bool))
                norm = blocks.subtract(team, G, 1.0, R)[0]
                error = np.divide(norm, size, out=np.zeros(len(size)), where=(size > 0) & (size < np.inf)).max()
                if not _BACKWARD_ERROR < error < before / 2:
                    return
                self._factor.solve(R, R)
                blocks.subtract(team, R, 1.0, Z)
                before = error
