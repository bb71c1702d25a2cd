"""Chooses the order of a factor, and says what the factor will cost before it is made.

Minimum degree is quick to find. Nested dissection takes longer, and on a three-dimensional mesh saves most of the work.
It is used where the saving is forecast to be larger than its own cost. Costs are in the units of
`qneig.precond.kind.Forecast`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from qneig.factor.dissection import Dissection
from qneig.factor.minimum_degree import minimum_degree
from qneig.factor.nodes import Graph, node_graph, same_pattern
from qneig.factor.numeric import eliminate
from qneig.factor.pivoted import PivotedFactor, matched_nodes, scaled
from qneig.factor.separator import MOST_EDGES
from qneig.factor.solve import Factor
from qneig.factor.symbolic import Pattern, Tree
from qneig.linalg.scalars import scalar_type
from qneig.linalg.sparse import INDEX, Array, Csr
from qneig.linalg.team import Team

# Where a factor is large, dissection leaves about these shares of the entries and of the flops of minimum degree.
_ENTRIES_LEFT, _FLOPS_LEFT = 0.7, 0.45

# A graph is taken to be flat if its mean row is as short as in a mesh of triangles, though some are longer than in a
# cubic grid, and if the front of a search is within this multiple of the root of its size.
_FLAT_ROW, _FLAT_FRONT = 7.5, 5

# The lengths of the rows spread by more than these shares of their mean with quadratic elements, and in a network.
_QUADRATIC_SPREAD, _NETWORK_SPREAD = 0.4, 0.75

# The order is chosen for about this many solves.
_SOLVES = 20

# The allocator keeps up to about this many bytes of what the ordering has freed.
_LEFT_OVER = 25e6

# The cost of the calls from Python that any factor takes, however small.
_CALLS = 8e6


@dataclass(frozen=True)
class Size:
    """Of a factor. With `single`, its methods are for one in float32."""

    rows: int
    entries: float
    flops: float
    parts: int = 1  # the real numbers in an entry

    @classmethod
    def estimate(cls, K: Csr, front: float) -> Size:
        """A guess from the front of a breadth-first search, which is about the size of a separator.

        On flat and thin meshes the flops are a few times ``rows · front^1.5``. In a bulky one they go with the cube of
        the front. The front is thinner than a separator if rows are short. It is twice as thick with quadratic
        elements, and three times as thick in a network with hubs. A flat graph has separators below the root of its
        size, however ragged its front. Vertices with two neighbours or fewer cause no fill.
        """
        length, spread = max(K.entries / K.rows, 1), _spread(K)
        quadratic = spread > _QUADRATIC_SPREAD
        if length < _FLAT_ROW < np.diff(K.indptr).max() and front < _FLAT_FRONT * K.rows**0.5:
            front = min(front, 0.7 * K.rows**0.5)
        elif spread > _NETWORK_SPREAD:
            front, quadratic = front / 3, False
        front *= min(1, max(length - 3, 0) / 2)
        flops = max(
            (1.5 if quadratic or length < 20 else 5) * K.rows * front**1.5,
            (0.3 if quadratic else 2) * max(1, 20 / length) ** 2 * front**3,
        )
        flops = min(flops, K.rows * front**2 + K.entries)  # That of a band.
        return cls(K.rows, max(0.5 * (K.rows * flops) ** 0.5, K.entries / 2), flops, _parts(K))

    def bytes(self, single: bool = False) -> float:
        """The most that a factor without pivoting adds to the process, with its tables and a solve's work space."""
        panels = self.parts * self.entries * (4.4 if single else 8.8)  # A tenth of them may be stored zeros.
        return panels + (220 + 64 * self.parts) * self.rows + min(4 * self.entries, _LEFT_OVER)

    def factor_cost(self, single: bool = False) -> float:
        return self.parts * (self.parts * self.flops / 95 + 7 * self.entries) / (1 + single) + 350 * self.rows + _CALLS

    def solve_cost(self, single: bool = False) -> float:
        """For a block of up to eight real vectors, or four complex ones."""
        return 0.9 * self.parts * self.entries / (1 + single) + 35 * self.parts * self.rows

    @property
    def cost(self) -> float:
        """That part of the cost of the factor and its solves which an order can change."""
        fill = replace(self, rows=0)
        return fill.factor_cost() - _CALLS + _SOLVES * fill.solve_cost()

    @property
    def dissected(self) -> Size:
        return replace(self, entries=self.entries * _ENTRIES_LEFT, flops=self.flops * _FLOPS_LEFT)


def _spread(K: Csr) -> float:
    return float(np.diff(K.indptr).std()) * K.rows / max(K.entries, 1)


def _parts(*matrices: Csr) -> int:
    return scalar_type(np.float64, *matrices).itemsize // 8


def ordering_cost(nodes: float, edges: float, guess: Size) -> float:
    """Of a whole analysis, for a graph of this size: by minimum degree, or by dissection where that would be tried."""
    dissecting = _dissection_cost(nodes, edges)
    return dissecting if dissecting < guess.cost - guess.dissected.cost else 500 * nodes + 50 * edges


def _dissection_cost(vertices: float, edges: float) -> float:
    return 1500 * vertices + 130 * edges


@dataclass(eq=False)
class Symbolic:
    """What an analysis has found so far. It holds for all matrices whose nonzero entries are in the same places."""

    node: Array | None = None  # of each row
    tree: Tree | None = None
    pattern: Pattern | None = None


class Analysis:
    """For the factors of ``A − σM`` with any shift σ. `matrices` are A, and M if there is one.

    `unknowns` is the number of neighbouring rows that make a node, or 1 if that is not known. `guess` is the expected
    size of the factor. The orders are found only when they are needed, and kept in `known`.
    """

    def __init__(
        self,
        team: Team,
        matrices: Sequence[Csr],
        unknowns: int = 1,
        guess: Size | None = None,
        known: Symbolic | None = None,
    ) -> None:
        self._team, self._matrices, self._rows = team, matrices, matrices[0].rows
        self._unknowns, self._guess, self._known = unknowns, guess, known or Symbolic()
        self._matched: Symbolic | None = None  # for the shifts at which most of the diagonal vanishes

    @property
    def size(self) -> Size:
        return self._size(self._tree)

    @property
    def expected_size(self) -> Size:
        """About the `size`, without the cost of a long dissection."""
        if self._known.tree or self._skip_minimum_degree:
            return self.size
        size = self._size(self._by_minimum_degree)
        return size.dissected if self._worth_dissecting(size) else size

    def factor(self, shift: float, extra: Array, definite: bool, precision: DTypeLike = np.float64) -> Factor | None:
        """The factor of ``A − shift · M + diag(extra)``. Without an M, the shift has to be part of `extra`.

        It has no pivoting. None if a pivot is zero. With `definite`, also if one is negative.
        """
        dtype = scalar_type(precision, *self._matrices[: 2 if shift else 1])
        parts = eliminate(self._team, self._pattern, self._matrices, shift, extra, dtype, definite)
        return parts and Factor(self._team, self._pattern, *parts)

    def pivoted_factor(self, shift: float, extra: Array) -> PivotedFactor:
        """A stable factor of the same matrix, which may be indefinite or singular."""
        terms = [self._matrices[0].to_scipy(), sp.diags_array(extra)]
        if shift:
            terms.append(-shift * self._matrices[1].to_scipy())
        (K, scales), analysis = scaled(sum(terms[1:], terms[0])), self
        if (node := matched_nodes(K)) is not None:
            self._matched = self._matched or Symbolic(node)
            analysis = Analysis(self._team, self._matrices, known=self._matched)
        return PivotedFactor(self._team, analysis._pattern, K, scales)

    def _size(self, tree: Tree) -> Size:
        return Size(self._rows, tree.entries, tree.flops, _parts(*self._matrices))

    def _worth_dissecting(self, size: Size) -> bool:
        # Leaving out the dominated vertices seldom shrinks a graph more than tenfold, and a sparse one hardly at all.
        saving, edges = size.cost - size.dissected.cost, len(self._graph.indices)
        shrinks = 10 if edges > 2 * _FLAT_ROW * self._graph.size else 1
        if saving < _dissection_cost(self._graph.size, edges) / shrinks or edges > MOST_EDGES:
            return False
        return saving > _dissection_cost(self._dissection.graph.size, len(self._dissection.graph.indices))

    @cached_property
    def _by_minimum_degree(self) -> Tree:
        return Tree.of(self._graph, minimum_degree(self._graph))

    @cached_property
    def _node(self) -> Array:
        if self._known.node is None:
            rows = np.arange(self._rows, dtype=INDEX)
            by_size = self._unknowns > 1
            self._known.node = rows // INDEX(self._unknowns) if by_size else same_pattern(self._team, self._matrices[0])
        return self._known.node

    @cached_property
    def _graph(self) -> Graph:
        return node_graph(self._team, self._matrices, self._node)

    @cached_property
    def _skip_minimum_degree(self) -> bool:
        """A mesh with long rows is dissected at once if that pays. The guess is too rough for other graphs."""
        K = self._matrices[0]
        mesh = K.entries > 2 * _FLAT_ROW * K.rows and _spread(K) < _NETWORK_SPREAD
        return bool(mesh and self._guess and self._worth_dissecting(self._guess))

    @property
    def _tree(self) -> Tree:
        if self._known.tree is None:
            trees = [] if self._skip_minimum_degree else [self._by_minimum_degree]
            if not trees or self._worth_dissecting(self._size(trees[0])):
                trees.append(Tree.of(self._graph, self._dissection.order(self._team)))
            self._known.tree = min(trees, key=lambda tree: self._size(tree).cost)
        return self._known.tree

    @cached_property
    def _dissection(self) -> Dissection:
        return Dissection(self._graph)

    @property
    def _pattern(self) -> Pattern:
        if self._known.pattern is None:
            self._known.pattern = Pattern.of(self._graph, self._node, self._tree)
            for spent in ("_graph", "_by_minimum_degree", "_dissection"):
                self.__dict__.pop(spent, None)
        return self._known.pattern
