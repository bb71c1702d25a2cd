"""A factor of a symmetric matrix that is spread over the ranks, by MUMPS through PETSc. It pivots, and counts."""

from dataclasses import dataclass

import scipy.sparse as sp
from petsc4py import PETSc

from qneig.distributed.pencil import as_operator, by_columns, symmetric_pc, to_petsc
from qneig.distributed.team import Layout
from qneig.linalg.operators import MatrixFree
from qneig.linalg.sparse import Array

AVAILABLE = PETSc.Sys.hasExternalPackage("mumps")
MISSING = "this PETSc was built without MUMPS"

# As MUMPS reports them.
_SINGULAR, _SHORT_OF_SPACE = -10, (-8, -9, -17, -20)

# Per cent of extra work space, in turn. Pivots that are put off need more than the analysis foresees.
_EXTRA_SPACE = (100, 500, 3000)

# A row of the scaled matrix is null below the first figure. Its pivot becomes the second, so that solves leave it out.
_NULL, _HUGE = 1e-11, 1e20


@dataclass(eq=False)
class MumpsFactor:
    operator: MatrixFree  # the inverse
    negative: int  # pivots
    zero: int  # pivots
    entries: int

    def solve(self, B: Array, X: Array) -> None:
        self.operator.apply(B, X)


def factor(layout: Layout, rows: sp.csr_array, singular: bool = False) -> MumpsFactor | None:
    """None if the matrix with these rows is singular, unless it may be. The factor lasts until the team destroys it."""
    team, matrix = layout.team, to_petsc(layout, rows)
    before = team.owned
    for extra in _EXTRA_SPACE:
        team.destroy_since(before)
        pc = symmetric_pc(layout, PETSc.PC.Type.CHOLESKY, matrix)
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        made = pc.getFactorMatrix()
        made.setMumpsIcntl(13, 1)  # No ScaLAPACK on the root, or its negative pivots would go uncounted.
        made.setMumpsIcntl(14, extra)
        if singular:
            made.setMumpsIcntl(24, 1)
            made.setMumpsCntl(3, _NULL)
            made.setMumpsCntl(5, _HUGE)
        pc.setUp()
        if (status := made.getMumpsInfog(1)) not in _SHORT_OF_SPACE:
            break
    if status == _SINGULAR:
        return None
    if status < 0:
        raise ValueError(f"MUMPS failed with error {status}, most likely for lack of memory: use another precond")
    entries = made.getMumpsInfog(29)  # A negative figure is in millions.
    inverse = MatrixFree(layout.team, layout.rows, by_columns(as_operator(layout, pc.apply), 1.0))
    negative, zero = made.getMumpsInfog(12), singular * made.getMumpsInfog(28)
    return MumpsFactor(inverse, negative, zero, max(entries, -1_000_000 * entries))
