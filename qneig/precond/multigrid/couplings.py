"""How strongly the nodes of a system are coupled. Single entries say little about that.

The strength of two nodes is the norm of their block of K, on a unit diagonal and for each unknown.
"""

import numpy as np

from qneig.factor.nodes import same_pattern
from qneig.linalg.products import bands, multiply, selection, summed, transpose
from qneig.linalg.scalars import squared
from qneig.linalg.sparse import INDEX, Array, Csr
from qneig.linalg.team import Team

# A row is solved by the smoother alone if, on a unit diagonal, the squares of its couplings sum to less than this.
_ISOLATED = 1e-3


class Couplings:
    """`node` has the node of each row, and `ties` the greatest strength there. `isolated` marks rows."""

    def __init__(self, team: Team, K: Csr, diagonal: Array, unknowns: int) -> None:
        self.node = np.arange(K.rows, dtype=INDEX) // INDEX(unknowns) if unknowns > 1 else same_pattern(team, K)
        sizes, sums = np.bincount(self.node), np.zeros((K.rows, 1))
        gather = selection(self.node, len(sizes), 1 / diagonal)

        def squares(band: Csr) -> Csr:
            by_rows = multiply(team, band.with_data(squared(band.data)), gather)
            by_rows.multiply(team, np.ones((len(sizes), 1)), sums, add=True)
            return multiply(team, transpose(gather), by_rows)

        self._graph = graph = summed(map(squares, bands(K)))
        self.isolated = sums[:, 0] < (1 + _ISOLATED) * diagonal
        self._own = np.repeat(np.arange(graph.rows, dtype=INDEX), np.diff(graph.indptr))
        graph.data[:] = np.sqrt(graph.data / sizes[self._own]) * (graph.indices != self._own)
        self._greatest = np.zeros(graph.rows)
        np.maximum.at(self._greatest, self._own, graph.data)
        self.ties = self._greatest[self.node]

    def strong(self, share: float) -> Csr:
        """The graph of the nodes, with the strengths that are at least this share of a node's greatest."""
        return self._graph.with_data(self._graph.data * (self._graph.data >= share * self._greatest[self._own]))
