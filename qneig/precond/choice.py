"""Chooses P0, its shift σ and the update over it, and builds it.

Each kind forecasts what a solve with it would cost, and `Chooser.cheapest` takes the lowest forecast that fits in
memory. When a run is slow, it is called again for the stronger kinds, with the work that the run has left as a budget.
"""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any

import numpy as np

from qneig.linalg import memory
from qneig.linalg.dense import NotDefiniteError
from qneig.linalg.operators import Preconditioner
from qneig.precond.cholesky import guessed_cost
from qneig.precond.context import Context
from qneig.precond.kind import Kind, Traits, Work
from qneig.precond.plan import Plan
from qneig.precond.table import DIAGONAL, GIVEN_DIAGONAL, IDENTITY, KINDS, STRONGEST, USER

# Beyond this condition number, the rounding in float32 limits what a correction can gain.
_SINGLE_CONDITION = 2e6

# The forecasts go by A alone. So where M is the stiffness matrix, a factor is taken if it costs less than some minutes.
_FOR_STIFF_MASS = 3e11

# A factor comes close if a guess at its cost is within this multiple of the forecast that won.
_CLOSE = 10

# Multigrid and incomplete factors help MINRES only up to this share of the way through the spectrum.
_LOW = 0.05

# σ stays this share of a typical row below the eigenvalues of outliers, or P0 would magnify those beyond all others.
_BELOW_OUTLIERS = 1e-13


class NoShiftError(ValueError):
    """``A − σM`` is indefinite for every σ that could be tried."""


class PoorChoiceError(Exception):
    """The P0 that was chosen has turned out so slow that choosing again will pay."""


class Chooser:
    """`name` is the kind that the user asked for, or "auto". A named kind is never exchanged for another."""

    def __init__(self, context: Context, name: str) -> None:
        self.context, self.pencil, self.name = context, context.pencil, name
        self._kinds = {each: resolve_name(path)(context) for each in KINDS if (path := context.class_path(each))}
        self._unshiftable = False  # K is indefinite, and cannot be shifted because M is matrix-free
        self._too_large: set[str] = set()  # the kinds that have run out of memory

    def kind(self, name: str) -> Kind:
        if name not in self._kinds:
            raise ValueError(f"precond={name!r} is PETSc's, and runs only under MPI. Here use precond='auto'")
        return self._kinds[name]

    def traits(self, name: str) -> Traits:
        traits = self.kind(name).traits
        if traits.identity and self.name == "auto" and self.context.stored:  # It was a choice, and can be revised.
            return replace(traits, from_entries=True)
        if self.pencil.projector:  # A factor's count would take in the directions that are constrained away.
            return replace(traits, counts_inertia=False)
        return traits

    def cheapest(self, names: Iterable[str], work: Work, budget: float = np.inf) -> Plan | None:
        """The kind with the lowest forecast within `budget` and memory, as a plan that has yet to be completed."""
        best, known = None, self._kinds.keys() - self._too_large
        for name in sorted(filter(known.__contains__, names), key=lambda name: self._kinds[name].forecast_effort):
            forecast = self._kinds[name].forecast(work, budget)
            room = memory.affordable_bytes(self._kinds[name].kept)
            if forecast and forecast.cost < budget and forecast.memory <= room:
                best, budget = Plan(name, forecast.reason, cost=forecast.cost), forecast.cost
        return best

    def first(self, work: Work, earlier: Plan | None = None) -> Plan:
        """The plan to begin with. That of an `earlier` matrix with the same pattern spares the forecasts."""
        if self.name != "auto":
            return self._plan(self.name, "it was passed" if self.name == USER else "it was asked for", work)
        if self.can_build(GIVEN_DIAGONAL):
            return self._plan(GIVEN_DIAGONAL, "A is matrix-free", work)
        if not self.context.stored:
            return self._plan(IDENTITY, "A is matrix-free", work)
        if earlier and not self.traits(earlier.kind).identity:  # That forecast rests on the values.
            return self._plan(earlier.kind, earlier.reason, work)
        stiff_mass = self.context.first_shift is not None and not self.pencil.projector
        if stiff_mass and self._affords_factor(_FOR_STIFF_MASS):
            return self._plan(STRONGEST, "an exact factor is affordable", work)
        best = self.cheapest(KINDS, work) or Plan(DIAGONAL, "nothing stronger fits in memory")
        return replace(self._plan(best.kind, best.reason, work), cost=best.cost)

    def confirm(self, P0: Preconditioner, plan: Plan, work: Work) -> None:
        """Try out a P0 that `first` chose, if a factor came close. Raises PoorChoiceError if that is now cheaper."""
        if not plan.cost or self.context.distributed or guessed_cost(self.context, work) > _CLOSE * plan.cost:
            return
        kind = self.kind(plan.kind)
        forecast = kind.try_out(P0, plan) and kind.forecast(work, np.inf)
        if forecast and self.cheapest([STRONGEST], work, forecast.cost - forecast.setup):
            raise PoorChoiceError

    def for_minres(self, target: float, obstacle: str) -> Plan:
        """The plan for eigenvalues near this target, where there is this obstacle to a factor."""
        plan = self.first(Work())
        if plan.kind == GIVEN_DIAGONAL:
            return replace(plan, shift=target)
        traits = self.traits(plan.kind)
        high = abs(target - plan.shift) > _LOW * self.pencil.typical_ratio or self.context.has_multipliers
        if self.name == "auto" and traits.from_entries and (high or traits.exact):
            return Plan(DIAGONAL, obstacle, plan.shift)
        return replace(plan, single=False, rounded=False)

    def update(self, plan: Plan, options: Any) -> str:
        """The quasi-Newton update over this P0, for the eigensolver's options."""
        if options.update != "auto":
            return options.update
        traits = self.traits(plan.kind)
        # Without a P0 the update pairs would be most of the solve's memory.
        affordable = not traits.identity or 2 * options.memory <= memory.spare_vectors(self.pencil)
        return "bfgs" if (traits.gains_from_updates and affordable) or options.method == "newton" else "none"

    def most_exact(self, plan: Plan, traits: Traits, budget: float) -> Plan:
        """In float64, and an exact factor if that is within the budget. `traits` are those of the plan's P0."""
        if self.name == "auto" and not traits.exact and self._affords_factor(budget):
            plan = Plan(STRONGEST, "the error bounds were wide", plan.shift)
        return replace(plan, single=False, rounded=False)

    def stronger(self, plan: Plan, work: Work, budget: float, shift: float, scale: float, condition: float) -> Plan:
        """The best plan for a solve that would otherwise cost this `budget`. It may be the same plan.

        `shift` is the best σ known, `scale` the size of A on the wanted vectors, and `condition` its ratio to θ − σ.
        """
        if self._unshiftable or not self.traits(plan.kind).from_entries:
            return plan
        moved = replace(plan, shift=shift if self.pencil.stored else 0.0, single=False, rounded=False)
        later = list(KINDS)[list(KINDS).index(plan.kind) + 1 :] if self.name == "auto" else []
        if choice := self.cheapest(later, work, budget):
            return self._completed(Plan(choice.kind, f"{plan.kind} was slow", moved.shift), work)
        if refined := self.kind(plan.kind).refine(moved, budget):
            return refined
        if self.traits(plan.kind).exact:
            return moved if shift < plan.shift or self.cheapest([plan.kind], work, budget) else plan
        # An approximate P0 does not notice a change of σ that is small beside its own error.
        noticed = abs(moved.shift - plan.shift) > 1e-2 * (plan.drop_tol or 0.1) * scale or moved.shift < plan.shift
        return moved if noticed or (plan.single and condition > _SINGLE_CONDITION) else plan

    def safer(self, plan: Plan) -> Plan:
        """What to use after P0 overflowed or was not positive definite. It may be the same plan."""
        if plan.single or plan.rounded or not self.traits(plan.kind).from_entries:
            return replace(plan, single=False, rounded=False)
        if self.pencil.stored and (bound := self.context.lower_bound()) < plan.shift:
            return replace(plan, shift=_just_below(bound))
        return Plan(DIAGONAL, f"{plan.kind} broke down", plan.shift) if self.name == "auto" else plan

    def can_build(self, name: str) -> bool:
        """Whether a kind that an earlier run chose can be built in this one."""
        if name in (USER, IDENTITY):
            return name == self.name or (name == IDENTITY and self.name == "auto")
        return name in self._kinds and self._kinds[name].available()

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        """P0, and the plan as it was carried out: with a lower shift if K turned out to be indefinite."""
        kind = self.kind(plan.kind)
        by_blocks = kind.traits.from_entries and not kind.collective
        try:
            for shift in self._shifts(plan):
                with contextlib.suppress(NotDefiniteError):
                    return self.context.build(kind.build, replace(plan, shift=shift), by_blocks)
        except (memory.MemoryLimitError, MemoryError):  # As when a factor is too rough in float32.
            if self.name != "auto" or plan.kind == DIAGONAL or not kind.traits.from_entries or self.context.distributed:
                raise  # Under MPI, the other ranks would not know.
            self._too_large.add(plan.kind)
        if plan.kind in self._too_large:  # Outside the handler, whose traceback holds what was built.
            return self.build(self.first(Work()))
        if self.name == "auto" and not self.pencil.stored:
            self._unshiftable = True
            return self.build(Plan(DIAGONAL, "A is indefinite, and M is matrix-free"))
        raise NoShiftError(
            f"precond={plan.kind!r} needs a shift σ that makes A − σM positive definite, and none was found: "
            "M has to be a stored matrix, and A positive definite wherever M has no mass"
        )

    def _affords_factor(self, budget: float) -> bool:
        return STRONGEST not in self._too_large and self.context.factor_cost(budget) <= budget

    def _shifts(self, plan: Plan) -> Iterator[float]:
        yield plan.shift
        if self.pencil.stored:
            bound = self.context.lower_bound() if self.context.first_shift is None else 2 * self.context.first_shift
            depth = max(plan.shift - bound, 1e-3 * abs(plan.shift))
            depth = depth or self.context.A.typical_size
            yield from (plan.shift - depth * way for way in self.kind(plan.kind).retreats)

    def _plan(self, name: str, reason: str, work: Work) -> Plan:
        traits = self.traits(name)
        if not traits.from_entries:
            return Plan(name, reason)
        plan = Plan(name, reason, self._first_shift(), traits.single and self.context.fits_single)
        return self._completed(plan, work)

    def _completed(self, plan: Plan, work: Work) -> Plan:
        kind = self.kind(plan.kind)
        plan = kind.complete(plan, work)
        return replace(plan, memory=kind.memory(plan))

    def _first_shift(self) -> float:
        """Gershgorin's bound, if that is positive or A is plainly indefinite. Otherwise A is taken as semidefinite."""
        A, team = self.context.A, self.pencil.team
        if not self.pencil.stored:
            return 0.0
        if self.context.first_shift is not None:
            return self.context.first_shift
        (diagonal, radius), bound = A.discs(), self.context.lower_bound()
        indefinite = team.min(diagonal) <= 0 and team.any((diagonal < 0) | (diagonal == 0) & (radius > 0))
        # Without positive couplings, the vector of ones is near the leftmost eigenvector, so its energy tells.
        if A.summary.positive == 0:
            indefinite |= sum(team.gather((diagonal - radius).sum() + 1e-6 * radius.sum())) < 0
        shift = _just_below(bound) if bound > 1e-9 * A.least_diagonal or indefinite else 0.0
        return shift - _BELOW_OUTLIERS * self.pencil.outlier_scale


def _just_below(bound: float) -> float:
    """The bound may be an eigenvalue itself."""
    return bound - 1e-6 * abs(bound)
