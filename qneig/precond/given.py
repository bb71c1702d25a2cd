"""The two kinds of P0 that need no entries of the matrix: the identity, and the operator that the user passed."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

from qneig.precond.base import Identity, Preconditioner
from qneig.precond.kind import Kind, Traits
from qneig.precond.plan import Plan


class IdentityKind(Kind):
    @cached_property
    def traits(self) -> Traits:
        return Traits(from_entries=False, uniform=True, gains_from_updates=True)

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        return self.context.user or Identity(), plan


class UserKind(IdentityKind):
    @cached_property
    def traits(self) -> Traits:
        return replace(super().traits, uniform=False)
