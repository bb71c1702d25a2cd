"""An exact factor of K as P0."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qneig.linalg.dense import NotDefiniteError
from qneig.linalg.factor import Factor
from qneig.precond.base import Array, Preconditioner
from qneig.precond.kind import Forecast, Kind, Traits
from qneig.precond.plan import Plan

# Shares of the diagonal that are added, in turn, so that a singular K has a Cholesky factor.
REGULARISATIONS = (4e-15, 1e-11)


class Exact(Preconditioner):
    def __init__(self, factor: Factor) -> None:
        self._factor, self.entries = factor, factor.entries
        self.description = f"a Cholesky factor with {factor.entries:,} entries"

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        self._factor.solve(G, Z)


class CholeskyKind(Kind):
    retreats = (1e-5, 3e-3, 0.1, 1.001, 10, 1e3, 1e6)

    @cached_property
    def traits(self) -> Traits:
        return Traits(exact=True, counts_inertia=True, uniform=True, cheap_guards=True, setup_sweeps=30)

    def available(self) -> bool:
        return super().available() and self.context.analysis.affordable

    def forecast(self, vectors: int, budget: float) -> Forecast | None:
        return Forecast(self.context.factor_cost(budget), 0, 0, 0, "an exact factor is cheap")

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        diagonal, analysis = self.context.diagonal(plan.shift), self.context.analysis
        if not analysis.affordable:
            raise ValueError(
                f"a Cholesky factor would have over {analysis.entries:,} entries, too many for this machine's memory: "
                "use precond='auto'"
            )
        K = self.pencil.shifted(plan.shift)
        own = K.diagonal()
        empty = self.context.empty_rows(own)
        for share in REGULARISATIONS:
            factor = analysis.factor(K, own + np.where(empty, 1, share) * diagonal, definite=not plan.passed)
            if factor and np.count_nonzero(factor.pivots < 0) <= plan.passed:
                return Exact(factor), plan
        raise NotDefiniteError
