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

# A body is free if a translation leaves less than this share of a row's couplings as a force.
_FREE = 1e-7

# Its shift is this share of a guess at the lowest positive eigenvalue, which bending can make far lower.
_SHARE_OF_LOWEST = 0.05


class MultigridKind(Kind):
    retreats = (0.1, 1.001, 10, 1e3, 1e6)

    @cached_property
    def traits(self) -> Traits:
        # The coarse levels hold the low modes only if no coupling is positive, or if the matrix is a solid's. They
        # hold nothing of a decoupled row, on which the smoother is exact.
        context, summary = self.context, self.context.A.summary
        uniform = (summary.positive == 0 or context.large_solid) and not self.pencil.team.any(summary.radius == 0)
        return Traits(multilevel=True, uniform=uniform, liftable=uniform, single=True, setup_sweeps=6)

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
        known, springs = structure.aggregates or (), None if plan.shift else self._springs(modes)
        P0 = Multigrid(self.pencil.team, K, diagonal, plan.dtype, self.context.unknowns, modes, known, springs)
        if structure.aggregates is not None:
            structure.aggregates = P0.aggregates
        P0.aggregates = []  # They take the memory of a dozen vectors.
        return P0, plan

    def _springs(self, modes: Array | None) -> Array | None:
        """For a free body or a graph, the diagonal of ``−σM`` for a small σ < 0. None if A is held in place.

        Without it, P0 raises the rounding errors along the null vectors so far that PCG stalls in float32. The lowest
        positive eigenvalue is about that of a path with as many vertices as the graph is deep.
        """
        A, mass = self.context.A, self.pencil.mass_discs()
        x, force = np.ones((A.rows, 1)) if modes is None else modes[:, :1].copy(), np.empty((A.rows, 1))
        if not mass or self.pencil.is_complex:
            return None
        A.matrix.multiply(A.team, x, force)
        if (np.abs(force[:, 0]) > _FREE * np.abs(x).max() * A.summary.radius).any() or not mass[0].mean() > 0:
            return None
        depth = A.rows / max(A.breadth_first.front, 1)
        return _SHARE_OF_LOWEST * A.least_diagonal / depth**2 * mass[0] / mass[0].mean()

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
