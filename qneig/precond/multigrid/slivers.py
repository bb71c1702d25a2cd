"""Smoothing for the flat elements of a real mesh, which are called slivers.

A sliver is so stiff that it ties its nodes together. Gauss-Seidel moves one unknown at a time, so it cannot move such a
group, and the group is too small for a coarse level to hold. A few of them make a cycle ten times worse. So after each
sweep the tied nodes are solved for exactly. They form small separate clusters, whose factor has little fill.
"""

import numpy as np

from qneig.factor.analysis import Analysis
from qneig.factor.solve import Factor
from qneig.linalg import blocks
from qneig.linalg.products import multiply, selection, transpose
from qneig.linalg.sparse import Array, Csr
from qneig.linalg.team import Team
from qneig.precond.multigrid.cycle import Smoother, Transfer
from qneig.precond.multigrid.smoother import GaussSeidel
from qneig.precond.multigrid.transfer import transfer

# A node is tied if it has a coupling of this strength. In a good mesh few reach 0.4, and 1 is a rigid link.
_TIED = 0.5

# At most the first share of the nodes is taken, since more would merge into one cluster. The second is tried if their
# factor would have more entries than the last figure, for each entry of K.
_SHARES, _MOST_FILL = (0.1, 0.02), 0.1

# This many rounding errors are added to the diagonal, since a cluster may be a whole free body.
_ROUNDINGS = 10


class _WithSlivers:
    """`coupling` moves blocks by the tied `rows` of K, and `factor` is that of their diagonal block."""

    def __init__(self, sweeps: Smoother, rows: Array, coupling: Transfer, factor: Factor) -> None:
        self._sweeps, self._rows, self._coupling, self._factor = sweeps, rows, coupling, factor

    def forward(self, B: Array, X: Array, T: Array) -> None:
        self._sweeps.forward(B, X, T)
        self._coupling.prolong(-self._correct(X, T.take(self._rows, axis=0)), T)

    def backward(self, B: Array, X: Array) -> None:
        KX = blocks.allocate((len(self._rows), X.shape[1]), X.dtype)
        self._coupling.restrict(X, KX)
        self._correct(X, B.take(self._rows, axis=0) - KX)
        self._sweeps.backward(B, X)

    def _correct(self, X: Array, residual: Array) -> Array:
        self._factor.solve(residual, residual)
        X[self._rows] = X.take(self._rows, axis=0) + residual
        return residual


def smoother(team: Team, K: Csr, diagonal: Array, unknowns: int, dtype: type, ties: Array | None) -> Smoother:
    """`ties` has, for each row, the strength of the strongest coupling of its node."""
    sweeps = GaussSeidel(team, K, diagonal, unknowns, dtype)
    for share in _SHARES:
        if ties is None or not len(rows := np.flatnonzero(ties > max(_TIED, np.quantile(ties, 1 - share)))):
            break
        chosen = selection(rows, K.rows)
        tied = multiply(team, chosen, K)
        block = multiply(team, tied, transpose(chosen))
        analysis = Analysis(team, [block, transpose(block)], unknowns)
        if analysis.size.entries <= _MOST_FILL * K.entries:
            extra = (1 + _ROUNDINGS * float(np.finfo(dtype).eps)) * diagonal[rows] - block.diagonal()
            if factor := analysis.factor(0.0, extra, definite=True):
                return _WithSlivers(sweeps, rows, transfer(team, transpose(tied), tied, unknowns, dtype), factor)
    return sweeps
