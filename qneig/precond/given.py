"""The kinds of P0 that need no entries of the matrix: the identity, and an operator or a diagonal that was passed."""

import math
from dataclasses import replace

import numpy as np

from qneig.linalg.operators import MatrixFree, Preconditioner
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array
from qneig.precond.base import Identity
from qneig.precond.cholesky import guessed_cost
from qneig.precond.jacobi import Jacobi
from qneig.precond.kind import Forecast, Kind, Traits, Work
from qneig.precond.plan import Plan

# A forecast rests on the first number of Lanczos steps. It takes the second if it is within this factor of the budget,
# either way, or if the filter needs a safe bound on the spectrum.
_FEW_STEPS, _MORE_STEPS, _UNDECIDED = 10, 20, 4

# A solve shrinks the unwanted part of a random vector by about e²⁰. The gap is only an estimate, and a wrong one costs
# more than a preconditioner would have, so the forecast is made for this power.
_FOLDINGS = 25

# However wide the gap, a solve takes this many products for each vector, and this many for each step across the graph.
_LEAST_PRODUCTS, _PER_DEPTH = 60, 2

# No Lanczos steps are spent on a forecast unless the widest gap would bring it below this share of a factor's cost.
_WORTH_A_LOOK = 2 / 3

# The filter takes about this many Rayleigh-Ritz steps.
_OUTER_STEPS = 7

# The pencil is scaled to rows of about 1. With a row above this, float32 would hold nothing of those.
_SINGLE_RANGE = 1e6


# The diagonal counts as accurate up to the first share of the spread of its lowest entries: one for each wanted pair,
# and the second figure more. An entry that is nearer to θ would only give back the Ritz vector.
_NEAREST, _BEYOND = 0.1, 9


def filter_guards(pairs: int) -> int:
    """The Chebyshev filter converges at a rate that the gap up to the last guard sets."""
    return max(3, pairs // 5)


class UserKind(Kind):
    traits = Traits(from_entries=False, gains_from_updates=True)

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        return self.context.user or Identity(), plan


class GivenDiagonal(Jacobi):
    """``|D − θM|⁻¹`` for the diagonals D and M, where θ follows the Ritz value that is being corrected."""

    description = "the diagonal that was passed"

    def __init__(self, pencil: Pencil, diagonal: Array) -> None:
        discs = pencil.mass_discs()
        mass = discs[0] if discs else np.full(pencil.rows, pencil.M.typical_size if pencil.M else 1.0)
        self._team, self._diagonal, self._mass = pencil.team, diagonal, mass
        self.ratios = np.divide(diagonal, mass, out=np.full(len(mass), np.inf), where=mass > 0)
        self.expect(1)

    def expect(self, wanted: int) -> None:
        """Prepare for this many pairs, with θ below all the entries."""
        count, team = wanted + _BEYOND, self._team
        own = np.partition(self.ratios, count)[:count] if len(self.ratios) > count else self.ratios
        self.lowest = np.sort(np.concatenate(team.gather(own[own < np.inf])))[:count]
        first, last = self.lowest[[0, -1]]
        above = team.min(self.ratios[self.ratios > first]) if last == first else last
        self.spread = float(above - first if above < np.inf else abs(first)) or 1.0
        self.follow(first - self.spread, first)

    def follow(self, theta: float, lowest: float) -> None:
        """`lowest` is the lowest Ritz value."""
        least = _NEAREST * max(self.spread, self.lowest[-1] - lowest) * self._mass
        sizes = np.maximum(np.abs(self._diagonal - theta * self._mass), least)
        self.weights = 1 / np.where(sizes > 0, sizes, self.spread)


class DiagonalKind(UserKind):
    def available(self) -> bool:
        return getattr(self.pencil.A, "diagonal", None) is not None

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        assert isinstance(self.pencil.A, MatrixFree) and self.pencil.A.diagonal is not None
        P0 = GivenDiagonal(self.pencil, self.pencil.A.diagonal)
        P0.follow(plan.shift, P0.lowest[0])
        return P0, plan


class IdentityKind(UserKind):
    """Where the solve may begin with products alone, that start does most of the work, and this forecast is for it."""

    forecast_effort = 1
    traits = Traits(from_entries=False, uniform=True, gains_from_updates=True, identity=True)

    def forecast(self, work: Work, budget: float) -> Forecast | None:
        context, rows = self.context, self.pencil.size
        if not work.plain or self.pencil.M is not None or context.distributed:  # No rank knows the depth of the graph.
            return None
        vectors = 1 if work.pairs == 1 else -(-(work.pairs + filter_guards(work.pairs)) // 8) * 8
        parts = self.pencil.dtype.itemsize // 8
        # One vector is in float64, and a row of a block in float32 costs little more until it fills a cache line.
        sweep = (0.45 * context.entries + 2 * rows) * max(1, vectors * parts / 12) + 5e4
        outer = 4 * sweep + rows * parts * vectors * (12 + 0.25 * parts * vectors) + 1e6
        setup = outer * (_OUTER_STEPS if vectors > 1 else 2)
        depth = rows / max(context.A.breadth_first.front, 1)
        least = max(_LEAST_PRODUCTS, _PER_DEPTH * depth)
        budget = min(budget, 2 * (by_factor := guessed_cost(context, work)))
        if setup + least * sweep > min(budget, _WORTH_A_LOOK * by_factor):
            return None
        for steps in (_FEW_STEPS, _MORE_STEPS):
            context.density.refine(steps)
            gap = context.density.gap(work.pairs, max(vectors, 2))
            sweeps = max(least, _FOLDINGS / (2 * math.sqrt(gap))) if gap > 0 else math.inf
            forecast = Forecast(setup, 0, sweep, sweeps, "the wanted eigenvalues stand well apart from the rest")
            if forecast.cost > _UNDECIDED * budget or (vectors == 1 and forecast.cost < budget / _UNDECIDED):
                break
        context.density.finish()
        return forecast

    def complete(self, plan: Plan, work: Work) -> Plan:
        """Nothing is divided by the diagonal here, so small entries are no obstacle to float32."""
        diagonal, radius = self.context.A.discs()
        return replace(plan, single=self.pencil.team.max(abs(diagonal) + radius) < _SINGLE_RANGE)
