"""What the kinds of P0 know about a problem that is spread over ranks. Each answer is the same on all of them."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from qneig.distributed import mumps
from qneig.distributed.pencil import DistributedPencil, on_diagonal
from qneig.distributed.team import Layout
from qneig.linalg.intake import SCATTERED
from qneig.linalg.nodal import unknowns_per_node
from qneig.linalg.operators import Preconditioner
from qneig.linalg.sparse import Array
from qneig.precond.base import Identity
from qneig.precond.context import Build, Context, IndefiniteFactor
from qneig.precond.plan import Plan
from qneig.precond.table import KINDS

# A row that is this many times as long as the mean is a hub. Multigrid's coarse levels fill up around those.
_HUB = 50


class DistributedContext(Context):
    """`given` is the user's Mat, whose block size and near null space PETSc's multigrid takes over."""

    pencil: DistributedPencil

    pivots = needs_pivoting = distributed = True

    def __init__(
        self, pencil: DistributedPencil, drop_tol: Any, user: Preconditioner | None, layout: Layout, given: Any
    ) -> None:
        super().__init__(pencil, drop_tol, user)
        self.layout, self.given, self._owned = layout, given, layout.team.owned
        self._before_factor = sys.maxsize  # how many objects the team owned before the first indefinite factor
        self.builds = 0  # preconditioners so far

    def class_path(self, name: str) -> str | None:
        return KINDS[name].mpi or KINDS[name].serial

    def build(self, build: Build, plan: Plan, by_blocks: bool) -> tuple[Preconditioner, Plan]:
        team = self.layout.team
        team.destroy_since(self._owned)  # What the last P0 held.
        self.builds, self._before_factor = self.builds + 1, sys.maxsize
        if not by_blocks:
            return build(plan)
        with team.together():
            P0, own = build(plan) if self.layout.rows else (Identity(), plan)
        entries, description, drop_tols = zip(*team.gather((P0.entries, P0.description, own.drop_tol)))
        P0.entries, P0.description = sum(entries), f"on each rank's block, {max(zip(entries, description))[1]}"
        return P0, plan if plan.drop_tol is None else replace(plan, drop_tol=max(drop_tols))

    @property
    def entries(self) -> int:
        return self.pencil.slab(0).entries

    @cached_property
    def unknowns(self) -> int:
        counts = set(self.layout.team.gather(unknowns_per_node(self.A.matrix) if self.layout.rows else 0)) - {0}
        return counts.pop() if len(counts) == 1 else 1

    @cached_property
    def expander(self) -> bool:
        """No rank can search the whole graph, so this goes by its hubs and by how its rows are numbered."""
        team, size = self.pencil.team, self.pencil.size
        hubs = team.max(np.diff(self.pencil.slab(0).matrix.indptr).astype(float)) > _HUB * self.entries / size
        return size > 2000 and hubs and team.any(self.A.summary.distance > SCATTERED * self.A.rows)

    @cached_property
    def cut(self) -> float:
        """The share of the couplings that run between ranks."""
        between = sum(self.pencil.team.gather(self.pencil.slab(0).split.border.entries))
        return between / max(1, self.entries - self.pencil.size)

    def obstacle_to_counting(self, budget: float = np.inf) -> str:
        if not self.pencil.stored or (self.pencil.projector and not self.pencil.projector.in_null_space):
            return super().obstacle_to_counting()
        if not mumps.AVAILABLE:
            return mumps.MISSING
        return "" if self.mumps_cost <= budget else "a factorisation is too dear"

    @cached_property
    def mumps_cost(self) -> float:
        """A rough forecast, from the widest front of a breadth-first search."""
        A = self.A
        front = self.pencil.team.max(A.breadth_first.front + len(self.pencil.slab(0).ghosts) if A.rows else 0.0)
        return min(self.pencil.size, 10 * front) * front**2 / 5

    def indefinite_factor(self, shift: float, extra: Array, singular: bool = False) -> IndefiniteFactor | None:
        team, K = self.layout.team, self.pencil.slab(shift)
        self._before_factor = min(self._before_factor, team.owned)
        team.destroy_since(self._before_factor)  # What the last such factor held.
        return mumps.factor(self.layout, K.to_scipy() + on_diagonal(K, extra), singular)

    def indefinite_factors(self, shift: float, extra: Array) -> Iterator[IndefiniteFactor | None]:
        yield self.indefinite_factor(shift, extra)
        if self.pencil.team.any(self.massless):
            yield self.indefinite_factor(shift, extra, singular=True)

    def factor_cost(self, budget: float) -> float:
        """Our own factor would see just one rank's block."""
        return np.inf
