"""Chooses P0 across ranks. Whatever a choice rests on is the same on all of them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qneig.distributed.initial import HAS_MUMPS, SpreadBuilder
from qneig.distributed.operators import Spread
from qneig.linalg.intake import SCATTERED
from qneig.precond.auto import NEGLIGIBLE, Chooser
from qneig.precond.initial import Plan

# Blocks that leave out this share of the couplings are hardly better than the diagonal.
_MOST_CUT = 0.3

# A row that is this many times as long as the mean is a hub. Multigrid's coarse levels fill up around those.
_HUB = 50

# MUMPS orders the whole graph on one rank, so "auto" turns to it only up to this many entries.
_SMALL = 2_000_000


class SpreadChooser(Chooser):
    builder: SpreadBuilder

    no_factor = "counting by inertia is serial only"

    @property
    def _A(self) -> Spread:
        assert isinstance(self.builder.A, Spread)
        return self.builder.A

    @property
    def entries(self) -> int:
        return self._A.slab.entries

    @cached_property
    def cut(self) -> float:
        """The share of the couplings that run between ranks."""
        between = sum(self.pencil.team.gather(self._A.slab.split.border.entries))
        return between / max(1, self.entries - self.pencil.size)

    @cached_property
    def expander(self) -> bool:
        """No rank can sweep the whole graph, so this goes by its hubs and by how its rows are numbered."""
        A, size = self._A, self.pencil.size
        hubs = self.pencil.team.max(np.diff(A.slab.matrix.indptr).astype(float)) > _HUB * self.entries / size
        return size > 2000 and hubs and self.pencil.team.any(A.survey.distance > SCATTERED * A.rows)

    def factor_cost(self, budget: float) -> float:
        """That of our own factor, which also counts eigenvalues."""
        return np.inf

    def can_build(self, kind: str) -> bool:
        by_petsc = kind == "gamg" or (kind == "cholesky" and HAS_MUMPS)
        return super().can_build("amg") if by_petsc else kind != "cholesky" and super().can_build(kind)

    def stronger(self, plan: Plan, work: float, shift: float, scale: float, condition: float) -> Plan:
        if self.kind == "auto" and plan.kind != "none" and HAS_MUMPS and self.entries <= _SMALL and self.pencil.stored:
            A, size = self._A, self.pencil.size
            front = self.pencil.team.max(A.sweep.front + len(A.slab.ghosts) if A.rows else 0)
            if min(size, 10 * front) * front**2 / 5 <= max(work, NEGLIGIBLE):
                reason = plan.reason if plan.kind == "cholesky" else f"{plan.kind} was slow"
                return self._plan("cholesky", reason, shift)
        return super().stronger(plan, work, shift, scale, condition)

    def _first_kind(self) -> tuple[str, str]:
        if self.builder.given.getNearNullSpace():
            return "gamg", "A comes with a near null space"
        kind, reason = super()._first_kind()
        if kind == "ic" and self.cut > _MOST_CUT:
            return "fsai", "A is no Laplacian, and many of its couplings run between ranks"
        return kind, reason.replace(", and an exact factor is dear", "")

    def _after(self, kind: str, work: float) -> str | None:
        after = super()._after(kind, work)
        # Blocks ignore how the ranks are coupled, so they do not replace a P0 that knows.
        return None if after == "ic" and (self.cut > _MOST_CUT or (self.laplacian and kind != "jacobi")) else after

    def _plan(self, kind: str, reason: str, shift: float, may_be_single: bool = True) -> Plan:
        return super()._plan(kind, reason, shift, may_be_single and kind != "gamg")

    def _ic_cost(self, fill: float) -> float:
        return sum(self.pencil.team.gather(super()._ic_cost(fill) if self.pencil.rows else 0.0))
