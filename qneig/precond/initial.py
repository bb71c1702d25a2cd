"""Builds P0, an approximate inverse of ``K = A − σM``, from a plan."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qneig.linalg.dense import NotDefiniteError
from qneig.linalg.factor import Analysis
from qneig.linalg.memory import affordable_entries
from qneig.linalg.nodal import unknowns_per_node
from qneig.linalg.operators import Stored
from qneig.linalg.pencil import Pencil
from qneig.linalg.sparse import Array, Csr
from qneig.precond.base import Exact, Identity, Jacobi, Preconditioner
from qneig.precond.fsai import FSAI
from qneig.precond.incomplete import incomplete_cholesky
from qneig.precond.multigrid import Multigrid

KINDS = ("ic", "jacobi", "amg", "cholesky", "fsai", "none")

# Shares of the diagonal that are added, in turn, so that a singular K has a Cholesky factor.
REGULARISATIONS = (4e-15, 1e-11)

# When K is indefinite, σ goes these shares of the way down to Gershgorin's bound, in turn.
_RETREATS = {"cholesky": (1e-5, 3e-3, 0.1, 1.001, 10, 1e3, 1e6), "amg": (0.1, 1.001, 10, 1e3, 1e6)}


class NoShiftError(ValueError):
    """``A − σM`` is indefinite for every σ that could be tried."""


@dataclass(frozen=True)
class Plan:
    """Everything that determines P0."""

    kind: str  # one of KINDS, "gamg" or "user"
    reason: str
    shift: float = 0.0
    single: bool = False  # P0 and the inner iterations are in float32
    drop_tol: float | None = None
    fill: float | None = None  # the bound within which `drop_tol` is tuned; None if it is fixed
    passed: int = 0  # the eigenvalues that may lie below the shift of an exact factor, because they are deflated

    @property
    def dtype(self) -> type:
        return np.float32 if self.single else np.float64


def positive_diagonal(diagonal: Array, radius: Array) -> Array:
    """The diagonal, with a harmless value wherever it is not positive."""
    if diagonal.min(initial=1) > 0:
        return diagonal
    sizes = np.maximum(np.abs(diagonal), radius)
    least = sizes.min(where=sizes > 0, initial=sizes.max()) or 1.0
    return np.where(diagonal > 0, diagonal, np.maximum(sizes, least))


class Builder:
    """Builds preconditioners for one pencil. `user` is the one that the user passed, if any."""

    counts_pivots = True  # so its exact factor may be indefinite

    def __init__(self, pencil: Pencil, user: Preconditioner | None = None) -> None:
        self.pencil, self.user = pencil, user

    @property
    def A(self) -> Stored:
        if not isinstance(self.pencil.A, Stored):
            raise ValueError(
                "this preconditioner needs the entries of A, which is matrix-free: "
                "pass a LinearOperator as precond, or leave it at 'auto'"
            )
        return self.pencil.A

    @cached_property
    def analysis(self) -> Analysis:
        """For every shift."""
        pattern, M = self.A.matrix, self.pencil.M
        if isinstance(M, Stored) and M.survey.radius.any():
            pattern = Csr.from_scipy(abs(pattern.to_scipy()) + abs(M.matrix.to_scipy()))
        return Analysis.of(pattern)

    @cached_property
    def unknowns(self) -> int:
        return unknowns_per_node(self.A.matrix)

    def lower_bound(self) -> float:
        """Gershgorin's bound on the eigenvalues. A negative one is a guess unless M is diagonally dominant."""
        discs, mass_discs = self.pencil.A.discs(), self.pencil.mass_discs()
        if discs is None or mass_discs is None:
            return 0.0
        team, slack, (mass, spread) = self.pencil.team, discs[0] - discs[1], mass_discs
        least = team.min(slack)
        if self.pencil.M is None:
            return least
        divisor = mass + spread if least >= 0 else np.maximum(mass - spread, mass / 4)
        bound = team.min(slack[mass > 0] / divisor[mass > 0])
        return bound if least >= 0 and np.isfinite(bound) else min(bound, 0.0)

    def diagonal(self, shift: float) -> Array:
        diagonal, radius = self.pencil.A.discs() or self.A.discs()
        if shift and (mass := self.pencil.mass_discs()):
            diagonal = diagonal - shift * mass[0]
        return positive_diagonal(diagonal, radius)

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        """P0, and the plan as it was carried out: with a lower shift if K turned out to be indefinite."""
        if plan.kind in ("user", "none"):
            return self.user or Identity(), plan
        for shift in self._shifts(plan):
            with contextlib.suppress(NotDefiniteError):
                return self._build(replace(plan, shift=shift))
        raise NoShiftError(
            f"precond={plan.kind!r} needs a shift σ that makes A − σM positive definite, and none was found: "
            "M has to be a stored matrix, and A positive definite wherever M has no mass"
        )

    def _shifts(self, plan: Plan) -> Iterator[float]:
        yield plan.shift
        if self.pencil.stored:
            depth = max(plan.shift - self.lower_bound(), 1e-3 * abs(plan.shift))
            depth = depth or self.pencil.team.max(self.A.survey.typical_size())
            yield from (plan.shift - depth * way for way in _RETREATS[plan.kind])

    def _build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        team, diagonal = self.pencil.team, self.diagonal(plan.shift)
        if plan.kind == "jacobi":
            return Jacobi(team, diagonal, plan.dtype), plan
        if plan.kind == "ic":
            return self._incomplete(plan, diagonal)
        if plan.kind == "gamg":
            raise ValueError("precond='gamg' is PETSc's, and runs only under MPI. Here use precond='amg'")
        K = self.pencil.shifted(plan.shift)
        if plan.kind == "cholesky":
            return self._cholesky(K, diagonal, plan.passed), plan
        if plan.kind == "fsai":
            return FSAI(team, K, diagonal, plan.dtype), plan
        return Multigrid(team, K, diagonal, self.unknowns, plan.dtype), plan

    def _incomplete(self, plan: Plan, diagonal: Array) -> tuple[Preconditioner, Plan]:
        K = self.pencil.shifted(plan.shift)
        most = min(affordable_entries(), (plan.fill or np.inf) * (K.entries + K.rows) / 2)
        factor = incomplete_cholesky(K, diagonal, plan.drop_tol, int(most), tune=plan.fill is not None)
        return factor.preconditioner(plan.dtype), replace(plan, drop_tol=factor.drop_tol)

    def void(self, diagonal: Array) -> Array:
        """Marks the rows of K with neither stiffness nor mass. A zero row with mass is an eigenvector, to be lifted."""
        mass = self.pencil.mass_discs()
        return (diagonal == 0) & (self.A.survey.radius == 0) & (mass is not None and mass[0] == 0)

    def _cholesky(self, K: Csr, diagonal: Array, passed: int) -> Preconditioner:
        analysis = self.analysis
        if not analysis.affordable:
            raise ValueError(
                f"a Cholesky factor would have over {analysis.entries:,} entries, too many for this machine's memory: "
                "use precond='auto'"
            )
        own = K.diagonal()
        empty = self.void(own)
        for share in REGULARISATIONS:
            factor = analysis.factor(K, own + np.where(empty, 1, share) * diagonal, definite=not passed)
            if factor and np.count_nonzero(factor.pivots < 0) <= passed:
                return Exact(factor)
        raise NotDefiniteError
