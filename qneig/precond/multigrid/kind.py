"""One V-cycle as P0."""

from __future__ import annotations

from functools import cached_property

from qneig.precond.base import Preconditioner
from qneig.precond.kind import Forecast, Kind, Traits
from qneig.precond.multigrid.levels import Multigrid
from qneig.precond.plan import Plan

# About how many sweeps a solve takes: on a large solid, and on another system. A Laplacian always gets multigrid.
_SWEEPS_ON_SOLID, _SWEEPS_ON_SYSTEM = 150, 900


class MultigridKind(Kind):
    retreats = (0.1, 1.001, 10, 1e3, 1e6)

    @cached_property
    def traits(self) -> Traits:
        # The coarse levels hold the low modes only if no coupling is positive, or if the matrix is a solid's. They
        # hold nothing of a decoupled row, on which the smoother is exact.
        context, summary = self.context, self.context.A.summary
        uniform = (summary.positive == 0 or context.large_solid) and not self.pencil.team.any(summary.radius == 0)
        return Traits(multilevel=True, uniform=uniform, cheap_guards=context.large_solid, single=True, setup_sweeps=6)

    def forecast(self, vectors: int, budget: float) -> Forecast | None:
        context, sweep = self.context, self.context.sweep_cost(2 * self.context.entries, vectors)
        if context.expander or self.pencil.size <= 100:
            return None
        if context.laplacian:
            return Forecast(0, 0, 0, 0, "A is like a Laplacian")
        sweeps = _SWEEPS_ON_SOLID if context.large_solid else _SWEEPS_ON_SYSTEM
        return Forecast(0, 0, sweep, sweeps, "A is a system on a mesh") if context.unknowns > 1 else None

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        diagonal, K = self.context.diagonal(plan.shift), self.pencil.shifted(plan.shift)
        return Multigrid(self.pencil.team, K, diagonal, self.context.unknowns, plan.dtype), plan
