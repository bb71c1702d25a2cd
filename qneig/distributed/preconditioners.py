"""The kinds of P0 under MPI. The description, the size and the plan of each are the same on all ranks."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from qneig.distributed import mumps
from qneig.distributed.context import DistributedContext
from qneig.distributed.multigrid import DistributedMultigrid
from qneig.distributed.pencil import as_operator, by_columns, on_diagonal, symmetric_pc, to_petsc
from qneig.distributed.slab import Slab
from qneig.distributed.team import Layout
from qneig.linalg.dense import NotDefiniteError, orthonormalise
from qneig.linalg.operators import MatrixFree, Preconditioner
from qneig.linalg.sparse import Array, Csr
from qneig.precond.base import External
from qneig.precond.cholesky import REGULARISATIONS, CholeskyKind
from qneig.precond.fsai import FsaiKind, inverse_factor
from qneig.precond.incomplete import SWEEPS_WHEN_HARD, IncompleteKind
from qneig.precond.kind import Forecast, Kind, Traits, Work
from qneig.precond.multigrid.kind import MultigridKind
from qneig.precond.plan import Plan

# Diagonal blocks that leave out this share of the couplings are hardly better than the diagonal.
_MOST_CUT = 0.3

# MUMPS orders the whole graph on one rank, so "auto" turns to it only up to this many entries.
_MOST_FOR_MUMPS = 2_000_000

# The share of its diagonal that is added to K, so that GAMG's coarsest level has a factor even if K is singular.
_REGULARISATION = 1e-12

# PETSc options that begin with this steer precond="gamg".
_PREFIX = "qneig_"


class _DistributedFSAI(Preconditioner):
    """The same factor as on one process, however the rows are spread."""

    def __init__(self, K: Slab, diagonal: Array, dtype: type) -> None:
        layout, numbers = K.layout, K.numbers
        diagonal = np.append(diagonal, K.split.halo.fetch(diagonal[:, None]))
        # The submatrix of this rank's rows and their ghosts, in the global order.
        order, extended = np.argsort(numbers), K.with_rows_for(K)
        columns = np.searchsorted(extended.ghosts, K.ghosts)
        columns = np.concatenate([np.arange(layout.rows), layout.rows + columns])[order]
        nearby = sp.csr_array(extended.matrix.to_scipy()[order][:, columns])
        first = int(np.searchsorted(K.ghosts, layout.first))
        factor = inverse_factor(layout.team, Csr.from_scipy(nearby), diagonal[order], first, first + layout.rows)
        arrays = (factor.data, numbers[order][factor.indices], factor.indptr.astype(np.int64))
        G = Slab.of(layout, sp.csr_array(arrays, shape=(layout.rows, layout.size)))
        self._G, self._transpose = G.split.astype(dtype), G.transpose(layout).split.astype(dtype)
        self._work: Array = np.empty((0, 0), dtype)
        self.description, self.entries = f"FSAI with {G.entries:,} entries", 2 * G.entries

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        if self._work.shape != G.shape:
            self._work = np.empty_like(G)
        self._G.multiply(G, self._work)
        self._transpose.multiply(self._work, Z)


def petsc_preconditioner(layout: Layout, action: Any, factor: float, description: str) -> Preconditioner:
    """``action(x, y)`` on PETSc vectors, times `factor`."""
    P0 = External(MatrixFree(layout.team, layout.rows, by_columns(as_operator(layout, action), factor)))
    P0.description = description
    return P0


class _Collective(Kind):
    context: DistributedContext
    collective = True

    def _rows(self, plan: Plan) -> tuple[Slab, Array]:
        """This rank's rows of K, and their diagonal made positive."""
        diagonal = self.context.diagonal(plan.shift)
        return self.context.pencil.slab(plan.shift), diagonal


class DistributedMultigridKind(_Collective, MultigridKind):
    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        return DistributedMultigrid(*self._rows(plan), self.context.unknowns, plan.dtype), plan


class BlockIncompleteKind(IncompleteKind):
    context: DistributedContext

    def forecast(self, work: Work, budget: float) -> Forecast | None:
        # The blocks ignore how the ranks are coupled, which multigrid and FSAI do not.
        suited = self.context.cut <= _MOST_CUT and (self.context.expander or not self.context.laplacian)
        return super().forecast(work, budget) if suited else None

    def setup_cost(self, fill: float) -> float:
        return sum(self.pencil.team.gather(super().setup_cost(fill) if self.pencil.rows else 0.0))


class DistributedFsaiKind(_Collective, FsaiKind):
    def forecast(self, work: Work, budget: float) -> Forecast | None:
        """It stands in for incomplete Cholesky where the diagonal blocks leave out too much."""
        if self.context.cut <= _MOST_CUT:
            return None
        sweep = self.context.sweep_cost(2 * self.context.entries, work.vectors)
        return Forecast(0, 0, sweep, SWEEPS_WHEN_HARD, "many of the couplings of A run between ranks")

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        return _DistributedFSAI(*self._rows(plan), plan.dtype), plan


class GamgKind(_Collective):
    """PETSc's own multigrid."""

    traits = Traits(multilevel=True)

    def forecast(self, work: Work, budget: float) -> Forecast | None:
        """It is the one kind that can use a near null space, so with one it goes before all others."""
        known = self.context.near_null_space is not None or self.context.given.getNearNullSpace()
        return Forecast(0, 0, 0, 0, "A comes with a near null space") if known else None

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        (K, diagonal), given = self._rows(plan), self.context.given
        rows = K.to_scipy() + on_diagonal(K, (1 + _REGULARISATION) * diagonal - K.matrix.diagonal())
        matrix = to_petsc(K.layout, rows, max(given.getBlockSize(), self.context.unknowns))
        pc = symmetric_pc(K.layout, PETSc.PC.Type.GAMG, matrix)
        if modes := given.getNearNullSpace() if self.context.near_null_space is None else self._null_space():
            matrix.setNearNullSpace(modes)
        pc.setOptionsPrefix(_PREFIX)
        pc.setFromOptions()
        pc.setUp()
        P0 = petsc_preconditioner(K.layout, pc.apply, 1.0, f"PETSc's {pc.getType()}")
        P0.entries = 6 * K.entries
        return P0, plan

    def _null_space(self) -> Any:
        """The user's near null space as PETSc wants it, with orthonormal vectors."""
        layout, team, X = self.context.layout, self.context.layout.team, self.context.near_null_space
        assert X is not None
        for _ in range(2):
            X = X @ orthonormalise(team.sum(X.T @ X))
        sizes = layout.rows, layout.size
        vectors = [team.own(PETSc.Vec().createWithArray(x.copy(), sizes, comm=team.comm)) for x in X.T]
        return team.own(PETSc.NullSpace().create(vectors=vectors, comm=team.comm))


class MumpsKind(_Collective, CholeskyKind):
    """An exact factor by MUMPS, through PETSc."""

    @cached_property
    def traits(self) -> Traits:
        return replace(super().traits, counts_inertia=False)

    def available(self) -> bool:
        return self.context.stored and mumps.AVAILABLE

    def complete(self, plan: Plan, work: Work) -> Plan:
        return plan

    def block_width(self, work: Work) -> int | None:
        return 8

    def forecast(self, work: Work, budget: float) -> Forecast | None:
        """Its solves take one vector at a time, so it is taken only after another kind has turned out slow."""
        context = self.context
        if not (mumps.AVAILABLE and context.builds and context.entries <= _MOST_FOR_MUMPS and self.pencil.stored):
            return None
        return Forecast(context.mumps_cost, 0, 0, 0, "an exact factor is cheap")

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        if not mumps.AVAILABLE:
            raise ValueError(f"precond={plan.kind!r} is serial only, unless PETSc has MUMPS: use 'auto'")
        K, diagonal = self._rows(plan)
        empty = self.context.empty_rows(K.matrix.diagonal())
        for share in REGULARISATIONS:
            factor = mumps.factor(K.layout, K.to_scipy() + on_diagonal(K, np.where(empty, 1, share) * diagonal))
            if factor and not factor.negative:
                P0 = External(factor.operator)
                P0.description, P0.entries = "a Cholesky factor by MUMPS", 20 * K.entries
                return P0, plan
        raise NotDefiniteError
