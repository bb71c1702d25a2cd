"""Chooses P0 from cheap properties of the matrix, and a stronger one when progress is slow.

Costs are counted in matrix entries read, never in seconds, so that the choice is reproducible.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from qneig.linalg.factor import affordable_entries, cholmod
from qneig.linalg.intake import SCATTERED
from qneig.linalg.operators import Stored
from qneig.precond.incomplete import AUTO_DROP_TOL, AUTO_FILL
from qneig.precond.initial import KINDS, Builder, Plan

# A Laplacian has few positive couplings, and rows that sum to about zero or more.
_LAPLACIAN_POSITIVE_SHARE = 0.2

# In a mesh the front of a breadth-first sweep is a surface. Above this share of the graph there is no geometry.
_EXPANDER_FRONT = 0.12

# float32 has room for the squares of this range on the diagonal.
_SINGLE_RANGE = 1e8

# About how many sweeps an incomplete preconditioner needs on a matrix that is not a Laplacian.
_SWEEPS_WHEN_HARD = 300

# A factorisation this cheap, in entries read, is not worth weighing against anything.
_NEGLIGIBLE = 3e6


class Chooser:
    """`kind` is the P0 that the user named, or "auto". `width` is the number of vectors that a sweep works on."""

    def __init__(self, builder: Builder, kind: str, drop_tol: float | str | None, width: int = 1) -> None:
        self.builder, self.pencil, self.kind, self.drop_tol, self.width = builder, builder.pencil, kind, drop_tol, width

    @cached_property
    def laplacian(self) -> bool:
        survey = self.builder.A.survey
        return survey.positive < _LAPLACIAN_POSITIVE_SHARE

    @cached_property
    def expander(self) -> bool:
        A = self.builder.A
        return A.rows > 500 and A.survey.distance > SCATTERED * A.rows and A.sweep.front > _EXPANDER_FRONT * A.rows

    def sweep_cost(self, preconditioner_entries: int) -> float:
        """One inner iteration on all vectors. A block shares the reading of the matrix."""
        A = self.builder.A.matrix
        return (A.entries + preconditioner_entries) * (0.8 + 0.15 * self.width) + 5 * A.rows * self.width

    def factor_cost(self, budget: float) -> float:
        """The cost of a Cholesky factorisation; infinite if it is beyond memory, or clearly beyond `budget`."""
        flops_per_entry, per_entry = (16, 30) if cholmod() else (3, 80)
        # The last separator is a dense matrix. Its size is known long before a good order is.
        if self.builder.A.sweep.front**3 / 3 > flops_per_entry * budget:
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

    def _first_kind(self) -> tuple[str, str]:
        A = self.builder.A
        if not A.survey.radius.any() and (self.pencil.M is None or not self.pencil.stored):
            return "jacobi", "A is diagonal"
        if self.expander:
            return "jacobi", "the graph of A has no small separators"
        if self.laplacian and A.rows > 100:
            return "amg", "A is like a Laplacian"
        budget = max(_NEGLIGIBLE, _SWEEPS_WHEN_HARD * self.sweep_cost(2 * A.matrix.entries))
        if self.factor_cost(budget) <= budget:
            return "cholesky", "an exact factor is cheap"
        if self.builder.unknowns > 1:
            return "amg", "A is a system on a mesh, and an exact factor is dear"
        return "ic", "A is no Laplacian, and an exact factor is dear"

    def _first_shift(self) -> float:
        """Gershgorin's bound if that is positive or A is plainly indefinite. Otherwise A is taken to be semidefinite."""
        diagonal, radius = self.pencil.A.discs() or self.builder.A.discs()
        if not self.pencil.stored:
            return 0.0
        bound = self.builder.lower_bound()
        indefinite = diagonal.min() <= 0 and ((diagonal < 0) | (diagonal == 0) & (radius > 0)).any()
        # The vector of ones is near the leftmost eigenvector of a Laplacian, so its energy tells.
        indefinite |= self.builder.A.survey.positive == 0 and (diagonal - radius).sum() < -1e-6 * radius.sum()
        if bound > 1e-9 * self.builder.A.least_diagonal or indefinite:
            return bound - 1e-6 * abs(bound)
        return 0.0

    def _plan(self, kind: str, reason: str, shift: float, may_be_single: bool = True) -> Plan:
        single = may_be_single and self.pencil.stored and (kind == "amg" or kind != "cholesky" and self.laplacian)
        for operator in (self.pencil.A, self.pencil.M):
            if single and isinstance(operator, Stored):
                single = 0 < operator.survey.diagonal.max() < _SINGLE_RANGE * operator.least_diagonal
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

    def stronger(self, plan: Plan, work: float, shift: float) -> Plan:
        """The best plan for a solve that would otherwise take this much more `work`. It may be the same plan."""
        plan = replace(plan, shift=shift if self.pencil.stored else 0.0, single=False)
        if plan.kind in ("user", "none", "cholesky"):
            return plan
        if self.kind == "auto":
            if self.factor_cost(work) <= work:
                return self._plan("cholesky", f"{plan.kind} was slow", plan.shift)
            if plan.kind != "ic":
                kind = "amg" if plan.kind == "jacobi" and self.laplacian and not self.expander else "ic"
                # Multigrid that is slow has seldom met a matrix on which a first incomplete factor is fast.
                if plan.kind == "jacobi" or work > 5 * _SWEEPS_WHEN_HARD * self.sweep_cost(0):
                    return self._plan(kind, f"{plan.kind} was slow", plan.shift, may_be_single=False)
        if plan.kind == "ic" and plan.fill and plan.drop_tol:
            K = self.builder.A.matrix
            entries = plan.fill * (K.entries + K.rows) / 2
            if plan.drop_tol > 1e-13 and entries < affordable_entries() and entries**2 / K.rows < work:
                return replace(plan, drop_tol=plan.drop_tol / 30, fill=3 * plan.fill)
        return plan
