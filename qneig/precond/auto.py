"""Chooses P0 from cheap properties of the matrix, and a stronger one when progress is slow.

Costs are counted in matrix entries read, never in seconds, so that the choice is reproducible.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from qneig.linalg.intake import SCATTERED
from qneig.linalg.memory import affordable_entries
from qneig.linalg.operators import Stored
from qneig.precond.base import Preconditioner
from qneig.precond.incomplete import AUTO_DROP_TOL, AUTO_FILL
from qneig.precond.initial import KINDS, Builder, NoShiftError, Plan

# A Laplacian has few positive couplings.
_LAPLACIAN_POSITIVE_SHARE = 0.2

# In a mesh the front of a breadth-first sweep is a surface. Above this share of the graph there is no geometry.
_EXPANDER_FRONT = 0.12

# float32 has room for the squares of this range on the diagonal.
_SINGLE_RANGE = 1e12

# A typical row of the pencil is no larger than this, even where all but a penalty on the diagonal is zero.
_USUAL = 1e4

# Beyond this condition number the rounding in float32 limits what a correction can gain.
_SINGLE_CONDITION = 2e6

# Nothing but rounding errors is dropped below this.
_LEAST_DROP_TOL = 1e-13

# About how many sweeps IC needs on a matrix that is not a Laplacian, and multigrid on a solid.
_SWEEPS_WHEN_HARD, _SWEEPS_WITH_MULTIGRID = 1000, 150

# A factorisation this cheap, in entries read, is not worth weighing against anything.
NEGLIGIBLE = 1e8


class Chooser:
    """`kind` is the P0 that the user named, or "auto". `width` is the number of vectors that a sweep works on."""

    no_factor = "a factorisation is too dear"  # what `factor_cost` means by a cost beyond the budget

    def __init__(self, builder: Builder, kind: str, drop_tol: float | str | None, width: int = 1) -> None:
        self.builder, self.pencil, self.kind, self.drop_tol, self.width = builder, builder.pencil, kind, drop_tol, width
        self._indefinite = False  # and beyond any shift, since M is matrix-free

    @property
    def entries(self) -> int:
        return self.builder.A.matrix.entries

    @cached_property
    def laplacian(self) -> bool:
        survey = self.builder.A.survey
        return survey.positive < _LAPLACIAN_POSITIVE_SHARE

    @cached_property
    def expander(self) -> bool:
        A = self.builder.A
        return A.rows > 2000 and A.survey.distance > SCATTERED * A.rows and A.sweep.front > _EXPANDER_FRONT * A.rows

    @cached_property
    def large_system(self) -> bool:
        """A solid with several unknowns at each node, too large for a factor to be the obvious choice."""
        n = self.pencil.size
        return isinstance(self.pencil.A, Stored) and n > 30_000 and self.entries > 40 * n and self.builder.unknowns == 3

    def even(self, kind: str) -> bool:
        """Whether this P0 can be trusted to treat all low modes of the matrix about alike."""
        A = self.pencil.A
        if kind in ("cholesky", "none", "user") or not isinstance(A, Stored):
            return kind in ("cholesky", "none", "user")
        suited = kind == "amg" and (A.survey.positive == 0 or self.large_system)
        return suited and not self.pencil.team.any(A.survey.radius == 0)

    def sweep_cost(self, preconditioner_entries: int) -> float:
        """One inner iteration on all vectors. A block shares the reading of the matrix."""
        return (self.entries + preconditioner_entries) * (0.8 + 0.15 * self.width) + 5 * self.pencil.size * self.width

    def factor_cost(self, budget: float) -> float:
        """The cost of a Cholesky factorisation; infinite if it is beyond memory, or clearly beyond `budget`."""
        flops_per_entry, per_entry = 5, 70
        # A good order takes long to find. The cost of a band, or of nested dissection, follows from the front alone.
        A = self.builder.A
        estimate = min(A.rows, 10 * A.sweep.front) * A.sweep.front**2
        if estimate > flops_per_entry * budget * (1 if self.expander or A.matrix.entries > 2e6 else 30):
            return np.inf
        analysis = self.builder.analysis
        return analysis.flops / flops_per_entry + per_entry * analysis.entries if analysis.affordable else np.inf

    def can_build(self, kind: str) -> bool:
        """Whether a P0 that was chosen elsewhere can be built here."""
        if kind in ("none", "user"):
            return kind == self.first().kind
        return (
            kind in KINDS
            and isinstance(self.pencil.A, Stored)
            and (kind != "cholesky" or self.builder.analysis.affordable)
        )

    def first(self) -> Plan:
        if self.kind == "user":
            return Plan("user", "it was passed")
        if self.kind == "none":
            return Plan("none", "it was asked for")
        if self.kind != "auto":
            return self._plan(self.kind, "it was asked for", self._first_shift())
        if not isinstance(self.pencil.A, Stored):
            return Plan("none", "A is matrix-free")
        return self._plan(*self._first_kind(), self._first_shift())

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        """As the builder does, except that "auto" falls back on the diagonal if no shift can be applied."""
        try:
            return self.builder.build(plan)
        except NoShiftError:
            if self.kind != "auto" or self.pencil.stored:
                raise
        self._indefinite = True
        return self.builder.build(Plan("jacobi", "A is indefinite, and M is matrix-free"))

    def _first_kind(self) -> tuple[str, str]:
        A = self.builder.A
        if not self.pencil.team.any(A.survey.radius) and (self.pencil.M is None or not self.pencil.stored):
            return "jacobi", "A is diagonal"
        if self.expander:
            return "jacobi", "the graph of A has no small separators"
        if self.laplacian and self.pencil.size > 100:
            return "amg", "A is like a Laplacian"
        sweeps = _SWEEPS_WITH_MULTIGRID if self.large_system else _SWEEPS_WHEN_HARD
        budget = max(NEGLIGIBLE, sweeps * self.sweep_cost(2 * self.entries))
        if self.factor_cost(budget) <= budget:
            return "cholesky", "an exact factor is cheap"
        if self.builder.unknowns > 1:
            return "amg", "A is a system on a mesh, and an exact factor is dear"
        return "ic", "A is no Laplacian, and an exact factor is dear"

    def _first_shift(self) -> float:
        """Gershgorin's bound if that is positive or A is plainly indefinite. Otherwise A is taken as semidefinite."""
        diagonal, radius = self.pencil.A.discs() or self.builder.A.discs()
        if not self.pencil.stored:
            return 0.0
        team, bound = self.pencil.team, self.builder.lower_bound()
        indefinite = team.min(diagonal) <= 0 and team.any((diagonal < 0) | (diagonal == 0) & (radius > 0))
        # The vector of ones is near the leftmost eigenvector of a Laplacian, so its energy tells.
        if self.builder.A.survey.positive == 0:
            indefinite |= sum(team.gather((diagonal - radius).sum() + 1e-6 * radius.sum())) < 0
        if bound > 1e-9 * self.builder.A.least_diagonal or indefinite:
            return bound - 1e-6 * abs(bound)
        return 0.0

    def _plan(self, kind: str, reason: str, shift: float, may_be_single: bool = True) -> Plan:
        single = may_be_single and self.pencil.stored and (kind == "amg" or (kind != "cholesky" and self.laplacian))
        for operator in (self.pencil.A, self.pencil.M):
            if single and isinstance(operator, Stored):
                single = (
                    0
                    < operator.team.max(operator.survey.diagonal)
                    < _SINGLE_RANGE * min(operator.least_diagonal, _USUAL)
                )
        plan = Plan(kind, reason, shift, bool(single))
        if kind != "ic":
            return plan
        if isinstance(self.drop_tol, str):
            return replace(plan, drop_tol=AUTO_DROP_TOL, fill=AUTO_FILL)
        return replace(plan, drop_tol=self.drop_tol)

    def safer(self, plan: Plan) -> Plan:
        """What to use after P0 overflowed or was not positive definite. It may be the same plan."""
        if plan.single or plan.kind in ("user", "none"):
            return replace(plan, single=False)
        if self.pencil.stored and (bound := self.builder.lower_bound()) < plan.shift:
            return replace(plan, shift=bound - 1e-6 * abs(bound))
        return Plan("jacobi", f"{plan.kind} broke down", plan.shift) if self.kind == "auto" else plan

    def stronger(self, plan: Plan, work: float, shift: float, scale: float, condition: float) -> Plan:
        """The best plan for a solve that would otherwise take this much more `work`. It may be the same plan.

        `shift` is the best σ known, `scale` the size of A on the wanted vectors, and `condition` its ratio to θ − σ.
        """
        if plan.kind in ("user", "none") or self._indefinite:
            return plan
        moved = replace(plan, shift=shift if self.pencil.stored else 0.0, single=False)
        if plan.kind == "cholesky":
            return moved if self.factor_cost(work) <= work or shift < plan.shift else plan
        if self.kind == "auto":
            if self.factor_cost(work) <= work:
                return self._plan("cholesky", f"{plan.kind} was slow", moved.shift)
            if plan.kind != "ic" and (kind := self._after(plan.kind, work)):
                return self._plan(kind, f"{plan.kind} was slow", moved.shift, may_be_single=False)
        if plan.fill and plan.drop_tol and plan.drop_tol > _LEAST_DROP_TOL and self._ic_cost(3 * plan.fill) <= work:
            return replace(moved, drop_tol=plan.drop_tol / 30, fill=3 * plan.fill)
        # An approximate P0 does not notice a change of σ that is small beside its own error.
        noticed = abs(moved.shift - plan.shift) > 1e-2 * (plan.drop_tol or 0.1) * scale or moved.shift < plan.shift
        return moved if noticed or (plan.single and condition > _SINGLE_CONDITION) else plan

    def _after(self, kind: str, work: float) -> str | None:
        if kind == "jacobi" and self.laplacian and not self.expander:
            return "amg"
        # Where multigrid is slow, or the graph has no structure, a first incomplete factor is seldom much faster.
        doubtful = kind == "amg" or self.expander
        return "ic" if work > max(self._ic_cost(AUTO_FILL), doubtful * _SWEEPS_WHEN_HARD * self.sweep_cost(0)) else None

    def _ic_cost(self, fill: float) -> float:
        """With the attempts that fail on a pivot or on the bound on fill."""
        K = self.builder.A.matrix
        entries = min(fill * (K.entries + K.rows) / 2, K.rows * (1 + self.builder.A.sweep.front))
        return 10 * entries * (entries / K.rows + 10) if entries < affordable_entries() else np.inf
