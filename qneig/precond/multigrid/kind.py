"""One V-cycle as P0."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qneig.linalg.nodal import Nodal
from qneig.linalg.operators import Preconditioner
from qneig.linalg.rigid_modes import rigid_modes
from qneig.linalg.scalars import Array
from qneig.precond.kind import Forecast, Kind, Traits, Work
from qneig.precond.multigrid.levels import Multigrid
from qneig.precond.multigrid.positions import recover_positions
from qneig.precond.multigrid.slivers import smoother
from qneig.precond.plan import Plan

# About how many sweeps a solve takes, with its outer steps counted in. A Laplacian takes the fewest if it is that of a
# regular mesh: no coupling is positive, and a row has five entries or more.
_SWEEPS_ON_REGULAR_MESH, _SWEEPS_ON_LAPLACIAN = 37, 90
_SWEEPS_ON_SOLID, _SWEEPS_ON_SYSTEM = 85, 500

# The cost of the set-up for each entry of A. For a solid it includes finding the rotations.
_SETUP, _SETUP_FOR_SOLID = 55, 115

# The entries that a cycle reads for each entry of A, and the cost of its many calls from Python.
_ENTRIES, _CALLS = 3, 1e5


class MultigridKind(Kind):
    retreats = (0.1, 1.001, 10, 1e3, 1e6)

    @cached_property
    def traits(self) -> Traits:
        # The coarse levels hold the low modes only if no coupling is positive, or if the matrix is a solid's. They
        # hold nothing of a decoupled row, on which the smoother is exact.
        context, summary = self.context, self.context.A.summary
        uniform = (summary.positive == 0 or context.large_solid) and not self.pencil.team.any(summary.radius == 0)
        liftable = uniform and not context.large_solid
        return Traits(multilevel=True, uniform=uniform, liftable=liftable, single=True, setup_sweeps=6)

    def block_width(self, work: Work) -> int | None:
        return 8 if self.context.large_solid else None

    def forecast(self, work: Work, budget: float) -> Forecast | None:
        context = self.context
        if context.expander:
            return None
        setup, vectors = _SETUP, work.vectors
        if context.large_solid or context.near_null_space is not None:
            sweeps, reason = _SWEEPS_ON_SOLID, "A is a large structure"
            setup, vectors = _SETUP_FOR_SOLID, max(vectors, 8)
        elif context.laplacian:
            regular = context.A.summary.positive == 0 and context.entries > 4.5 * self.pencil.size
            sweeps, reason = _SWEEPS_ON_REGULAR_MESH if regular else _SWEEPS_ON_LAPLACIAN, "A is like a Laplacian"
        elif context.unknowns > 1:
            sweeps, reason = _SWEEPS_ON_SYSTEM, "A is a system on a mesh"
        else:
            return None
        sweep = context.sweep_cost(_ENTRIES * context.entries, vectors) + _CALLS * -(-vectors // 8)
        return Forecast(setup * context.entries + 10 * _CALLS, self.memory(Plan("", "")), sweep, sweeps, reason)

    def memory(self, plan: Plan) -> float:
        return 12 * self.context.entries

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        diagonal, modes = self.context.diagonal(plan.shift), self._near_null_space
        K = self.pencil.shifted(plan.shift)
        structure = self.context.structure
        P0 = Multigrid(
            self.pencil.team, K, diagonal, plan.dtype, self.context.unknowns, modes, structure.aggregates or ()
        )
        if structure.aggregates is not None:
            structure.aggregates = P0.aggregates
        P0.aggregates = []  # They take the memory of a dozen vectors.
        return P0, plan

    def refresh(self, P0: Preconditioner, plan: Plan) -> None:
        """The finest smoother takes a tenth of the set-up. Stale coarse levels leave the cycle positive definite."""
        if isinstance(P0, Multigrid):
            K, diagonal = self.pencil.shifted(plan.shift), self.context.diagonal(plan.shift)
            P0.smoothers[0] = smoother(self.pencil.team, K, diagonal, self.context.unknowns, plan.dtype, P0.ties)

    def rebuilding_cost(self, work: Work) -> float:
        entries = self.context.entries
        return _SETUP * entries / (self.context.sweep_cost(_ENTRIES * entries, work.vectors) + _CALLS)

    @cached_property
    def _near_null_space(self) -> Array | None:
        """The user's, or else the rigid-body modes if A is the stiffness of a solid."""
        context = self.context
        if context.near_null_space is not None or context.unknowns != 3 or not context.fits_single:
            return context.near_null_space
        structure = context.structure
        if structure.positions is None and isinstance(blocks := context.A.single, Nodal):
            structure.positions = recover_positions(self.pencil.team, blocks)
        if structure.positions is None:
            return None
        return rigid_modes(np.repeat(structure.positions, 3, axis=0), np.arange(self.pencil.rows) % 3)
