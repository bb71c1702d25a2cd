"""The diagonal of K as P0."""

from functools import cached_property

from qneig.linalg import blocks
from qneig.linalg.operators import Preconditioner
from qneig.linalg.scalars import Array
from qneig.linalg.team import Team
from qneig.precond.costs import EXPANDER
from qneig.precond.kind import Forecast, Kind, Traits, Work
from qneig.precond.plan import Plan


class Jacobi(Preconditioner):
    description = "the diagonal"

    def __init__(self, team: Team, diagonal: Array, dtype: type) -> None:
        self._team, self.weights = team, (1 / diagonal).astype(dtype)

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        blocks.scale_rows(self._team, self.weights, G, Z)


class JacobiKind(Kind):
    @cached_property
    def traits(self) -> Traits:
        return Traits(single=self.context.laplacian, setup_sweeps=5)

    def forecast(self, work: Work, budget: float) -> Forecast | None:
        context, sweep = self.context, self.context.sweep_cost(0, work.vectors)
        if not self.pencil.team.any(context.A.summary.radius) and (self.pencil.M is None or not self.pencil.stored):
            return Forecast(0, 0, sweep, 1, "A is diagonal")
        if context.expander:
            return Forecast(0, 0, sweep, EXPANDER.sweeps, EXPANDER.reason)
        return None

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        return Jacobi(self.pencil.team, self.context.diagonal(plan.shift), plan.dtype), plan
