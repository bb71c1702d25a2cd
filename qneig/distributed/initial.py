"""Builds P0 across ranks. Its description, its size and its plan are the same on all of them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from qneig.distributed.intake import as_operator, by_columns, to_petsc
from qneig.distributed.layout import Layout
from qneig.distributed.multigrid import SpreadMultigrid
from qneig.distributed.operators import SpreadPencil, on_diagonal
from qneig.distributed.slab import Slab
from qneig.linalg.dense import NotDefiniteError
from qneig.linalg.factor import Analysis
from qneig.linalg.nodal import unknowns_per_node
from qneig.linalg.operators import MatrixFree
from qneig.linalg.sparse import Array, Csr
from qneig.precond.base import External, Identity, Preconditioner
from qneig.precond.fsai import inverse_factor
from qneig.precond.initial import REGULARISATIONS, Builder, Plan

# The share of its diagonal that is added to K, so that GAMG's coarsest level has a factor even if K is singular.
_REGULARISATION = 1e-12

# PETSc options that begin with this steer precond="gamg".
_PREFIX = "qneig_"

HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
_SINGULAR = -10  # as MUMPS reports it


class _SpreadFSAI(Preconditioner):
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


class SpreadBuilder(Builder):
    """`given` is the user's Mat, whose block size and near null space GAMG takes over."""

    counts_pivots = False

    pencil: SpreadPencil

    def __init__(self, pencil: SpreadPencil, layout: Layout, given: Any, user: Preconditioner | None) -> None:
        super().__init__(pencil, user)
        self.layout, self.given, self._owned = layout, given, layout.team.owned

    @cached_property
    def analysis(self) -> Analysis:
        raise ValueError("our own Cholesky factor is serial only")  # It would see just one rank's block.

    @cached_property
    def unknowns(self) -> int:
        counts = set(self.layout.team.gather(unknowns_per_node(self.A.matrix) if self.layout.rows else 0)) - {0}
        return counts.pop() if len(counts) == 1 else 1

    def _build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        self.layout.team.destroy_since(self._owned)  # What the last P0 held.
        diagonal = self.diagonal(plan.shift)
        if plan.kind == "ic":
            return self._blocks(plan, diagonal)
        if plan.kind == "jacobi":
            return super()._build(plan)
        K = self.pencil.slab(plan.shift)
        if plan.kind == "amg":
            return SpreadMultigrid(K, diagonal, self.unknowns, plan.dtype), plan
        if plan.kind == "fsai":
            return _SpreadFSAI(K, diagonal, plan.dtype), plan
        return (self._gamg if plan.kind == "gamg" else self._mumps)(K, diagonal), plan

    def _blocks(self, plan: Plan, diagonal: Array) -> tuple[Preconditioner, Plan]:
        """IC of each rank's diagonal block."""
        team = self.layout.team
        with team.together():
            P0, own = self._incomplete(plan, diagonal) if self.layout.rows else (Identity(), plan)
        parts = team.gather((P0.entries, P0.description, own.drop_tol))
        P0.entries, P0.description = sum(part[0] for part in parts), f"on each rank's block, {max(parts)[1]}"
        return P0, plan if plan.drop_tol is None else replace(plan, drop_tol=max(part[2] for part in parts))

    def _gamg(self, K: Slab, diagonal: Array) -> Preconditioner:
        rows = K.to_scipy() + on_diagonal(K, (1 + _REGULARISATION) * diagonal - K.matrix.diagonal())
        matrix = to_petsc(self.layout, rows, max(self.given.getBlockSize(), self.unknowns))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if modes := self.given.getNearNullSpace():
            matrix.setNearNullSpace(modes)
        pc = self._pc("gamg", matrix)
        pc.setOptionsPrefix(_PREFIX)
        pc.setFromOptions()
        pc.setUp()
        P0 = petsc_preconditioner(self.layout, pc.apply, 1.0, f"PETSc's {pc.getType()}")
        P0.entries = 6 * K.entries
        return P0

    def _mumps(self, K: Slab, diagonal: Array) -> Preconditioner:
        if not HAS_MUMPS:
            raise ValueError("precond='cholesky' is serial only, unless PETSc has MUMPS: use 'auto'")
        empty = self.void(K.matrix.diagonal())
        for share in REGULARISATIONS:
            rows = K.to_scipy() + on_diagonal(K, np.where(empty, 1, share) * diagonal)
            matrix = to_petsc(self.layout, rows)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            pc = self._pc("cholesky", matrix)
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            factor = pc.getFactorMatrix()
            factor.setMumpsIcntl(13, 1)  # No ScaLAPACK on the root, or its negative pivots would go uncounted.
            factor.setMumpsIcntl(14, 100)  # Per cent of extra work space.
            pc.setUp()
            if (status := factor.getMumpsInfog(1)) >= 0 and not factor.getMumpsInfog(12):
                P0 = petsc_preconditioner(self.layout, pc.apply, 1.0, "a Cholesky factor by MUMPS")
                P0.entries = 20 * K.entries
                return P0
            if status < 0 and status != _SINGULAR:
                raise ValueError(
                    f"MUMPS failed with error {status}, most likely for lack of memory: use another precond"
                )
        raise NotDefiniteError

    def _pc(self, kind: str, matrix: Any) -> Any:
        pc = self.layout.team.own(PETSc.PC().create(self.layout.team.comm))
        pc.setType(kind)
        pc.setOperators(matrix)
        return pc
