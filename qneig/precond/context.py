"""What the kinds of P0 know about a problem. Each property is worked out once, and only if it is asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qneig.linalg.factor import Analysis
from qneig.linalg.intake import SCATTERED
from qneig.linalg.nodal import unknowns_per_node
from qneig.linalg.operators import Stored
from qneig.linalg.pencil import Pencil
from qneig.linalg.sparse import Array, Csr
from qneig.precond.base import Preconditioner
from qneig.precond.plan import Plan
from qneig.precond.table import KINDS

Build = Callable[[Plan], tuple[Preconditioner, Plan]]

# A matrix is like a Laplacian if positive couplings make up less than this share of its rows.
_LAPLACIAN_POSITIVE_SHARE = 0.2

# In a mesh, the front of a breadth-first search is a surface. A graph whose front holds more than this share of it has
# no geometry.
_EXPANDER_FRONT = 0.12


@dataclass(eq=False)
class Context:
    """The serial case. `qneig.distributed.context` makes each answer the same on all ranks."""

    pencil: Pencil
    drop_tol: float | str | None = "auto"
    user: Preconditioner | None = None  # the P0 that the user passed

    no_factor = "a factorisation is too dear"  # what it means when `factor_cost` is beyond the budget

    def class_path(self, name: str) -> str | None:
        """The class of a kind of P0 on this back end, if it has one."""
        return KINDS[name].serial

    def build(self, build: Build, plan: Plan, by_blocks: bool) -> tuple[Preconditioner, Plan]:
        """Call a kind's `build`. With `by_blocks`, each rank makes that call for its own diagonal block."""
        return build(plan)

    @property
    def stored(self) -> bool:
        return isinstance(self.pencil.A, Stored)

    @property
    def A(self) -> Stored:
        if not isinstance(self.pencil.A, Stored):
            raise ValueError(
                "this preconditioner needs the entries of A, which is matrix-free: "
                "pass a LinearOperator as precond, or leave it at 'auto'"
            )
        return self.pencil.A

    @property
    def entries(self) -> int:
        return self.A.matrix.entries

    @cached_property
    def unknowns(self) -> int:
        """How many rows belong to one node of the mesh."""
        return unknowns_per_node(self.A.matrix)

    @property
    def laplacian(self) -> bool:
        return self.A.summary.positive < _LAPLACIAN_POSITIVE_SHARE

    @cached_property
    def expander(self) -> bool:
        """Whether the graph of A has no small separators, so that factors and coarse levels fill up."""
        A = self.A
        scattered = A.rows > 2000 and A.summary.distance > SCATTERED * A.rows
        return scattered and A.breadth_first.front > _EXPANDER_FRONT * A.rows

    @cached_property
    def large_solid(self) -> bool:
        """Whether A is the stiffness of a solid that is too large for a factor to be the obvious choice."""
        return self.pencil.size > 30_000 and self.entries > 40 * self.pencil.size and self.unknowns == 3

    @cached_property
    def analysis(self) -> Analysis:
        """The order and the pattern of an exact factor, for every shift."""
        pattern, M = self.A.matrix, self.pencil.M
        if isinstance(M, Stored) and M.summary.radius.any():
            pattern = Csr.from_scipy(abs(pattern.to_scipy()) + abs(M.matrix.to_scipy()))
        return Analysis.of(pattern)

    def sweep_cost(self, preconditioner_entries: float, vectors: int) -> float:
        """One PCG iteration on this many vectors, which share the reading of the matrices."""
        return (self.entries + preconditioner_entries) * (0.8 + 0.15 * vectors) + 5 * self.pencil.size * vectors

    def factor_cost(self, budget: float) -> float:
        """The cost of an exact factor. Infinite if that is beyond memory, or clearly beyond `budget`."""
        flops_per_entry, per_entry = 5, 70
        # A good order takes long to find. The cost of a band, or of nested dissection, follows from the front alone.
        front = self.A.breadth_first.front
        estimate = min(self.pencil.size, 10 * front) * front**2
        if estimate > flops_per_entry * budget * (1 if self.expander or self.entries > 2e6 else 30):
            return np.inf
        analysis = self.analysis
        return analysis.flops / flops_per_entry + per_entry * analysis.entries if analysis.affordable else np.inf

    def lower_bound(self) -> float:
        """Gershgorin's bound on the eigenvalues. A negative one is a guess unless M is diagonally dominant."""
        discs, mass_discs = self.pencil.A.discs(), self.pencil.mass_discs()
        if discs is None or mass_discs is None:
            return 0.0
        team, slack, (mass, spread) = self.pencil.team, discs[0] - discs[1], mass_discs
        least = team.min(slack)
        if self.pencil.M is None:
            return least
        divisor = mass + spread if least >= 0 else np.maximum(mass - spread, mass / 4)
        bound = team.min(slack[mass > 0] / divisor[mass > 0])
        return bound if least >= 0 and np.isfinite(bound) else min(bound, 0.0)

    def diagonal(self, shift: float) -> Array:
        """The diagonal of ``A − shift · M``, with a harmless positive value wherever it is not positive."""
        diagonal, radius = self.A.discs()
        if shift and (mass := self.pencil.mass_discs()):
            diagonal = diagonal - shift * mass[0]
        if diagonal.min(initial=1) > 0:
            return diagonal
        sizes = np.maximum(np.abs(diagonal), radius)
        least = sizes.min(where=sizes > 0, initial=sizes.max()) or 1.0
        return np.where(diagonal > 0, diagonal, np.maximum(sizes, least))

    def empty_rows(self, diagonal: Array) -> Array:
        """Marks the rows with neither stiffness nor mass, given K's true diagonal. They hold no eigenvalue."""
        mass = self.pencil.mass_discs()
        return (diagonal == 0) & (self.A.summary.radius == 0) & (mass is not None and mass[0] == 0)
