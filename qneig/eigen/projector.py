"""Sparse constraints G, such as a discrete gradient, whose projector is applied and never formed::

    Π = I − G S⁻¹ Gᴴ M,        S = Gᴴ M G

S is solved by its factor, or by MINRES under multigrid. Under MPI each rank holds all of G and S, and makes that solve
for itself.
"""

from __future__ import annotations

from functools import cached_property, reduce
from operator import add

import numpy as np
import scipy.sparse as sp

from qneig.krylov.minres import minres
from qneig.linalg import blocks
from qneig.linalg.intake import stored
from qneig.linalg.operators import Preconditioner, Stored, times
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array, fill_with_noise, scalar_type
from qneig.linalg.sparse import Csr
from qneig.linalg.team import Team
from qneig.precond.choice import Chooser
from qneig.precond.context import Context
from qneig.precond.plan import Plan
from qneig.precond.table import STRONGEST

# G is in the null space of A if ``A G y`` is below this share of ``|A||G||y|`` on every row.
_ROUNDING = 1e-12

# S is factored if that has at most this many entries for each of its own, or this many in all. A solve then reads no
# more than a few cycles of multigrid do.
_MOST_FILL, _FEW_ENTRIES = 15, 1e6

# MINRES aims at these relative residuals: for a direction of PCG, and for a vector that joins the search space.
_ROUGH, _FINE, _MOST_ITERATIONS = 1e-2, 1e-12, 1000

# S has a unit diagonal. Each eigenvalue below this stands for a column that depends on the others.
_DEPENDENT = 1e-10


class SparseProjector:
    """G has this rank's rows, in the pencil's numbering."""

    def __init__(self, pencil: Pencil, G: sp.csr_array) -> None:
        self._team, self._M, team = pencil.team, pencil.M, pencil.team
        G = G @ sp.diags_array(1 / np.maximum(np.max(team.gather(_largest(G)), axis=0), 1e-300))
        MG = G if not isinstance(pencil.M, Stored) else pencil.M.global_rows() @ sp.vstack(team.gather(G), format="csr")
        S = reduce(add, team.gather(sp.csr_array(G.conj().T @ MG)))
        # A column with no mass constrains nothing.
        diagonal = S.diagonal().real
        scale = sp.diags_array(np.where(diagonal > 0, diagonal, 1) ** -0.5, format="csc")[:, diagonal > 0]
        G, MG, S = G @ scale, MG @ scale, scale.T @ S @ scale
        self.columns, self._own = G.shape[1], Team() if team.ranks > 1 else team
        self._G, self._MG, self._GH, self._GHM = (
            Csr.from_scipy(sp.csr_array(each)) for each in (-G, -MG, G.conj().T, MG.conj().T)
        )
        S = stored(self._own, sp.csr_array((S + S.conj().T) / 2), "GᴴMG")
        self._context = Context(Pencil(S, None, self.columns, pencil.is_complex))
        self.in_null_space = _is_null(pencil, G)
        self.bytes = 24.0 * (G.nnz + MG.nnz) + 12 * _MOST_FILL * S.matrix.entries

    @cached_property
    def _solver(self) -> tuple[Preconditioner, bool]:
        """P0 for S, and whether it is its inverse."""
        context = self._context
        size = context.factor_size(
            lambda size: size.entries * 1e3, 1e3 * max(_MOST_FILL * context.entries, _FEW_ENTRIES)
        )
        kind = STRONGEST if size else "amg"
        P0 = Chooser(context, kind).build(Plan(kind, ""))[0]
        return P0, bool(size) and (self._M is None or isinstance(self._M, Stored))

    @cached_property
    def rank(self) -> int:
        """It takes a factor of S."""
        factor = self._context.indefinite_factor(_DEPENDENT, np.zeros(self.columns))
        assert factor
        return self.columns - factor.negative - factor.zero

    def apply(self, X: Array, rough: bool = False) -> None:
        """``X ← Π X``."""
        self._G.multiply(self._team, self._solve(self._GHM, self._unstored_mass(X), rough), X, add=True)

    def apply_adjoint(self, R: Array, rough: bool = False) -> None:
        """``R ← Πᴴ R``, which takes out the forces that the constraints exert."""
        Y = np.empty_like(R)
        self._MG.multiply(self._team, self._solve(self._GH, R, rough), Y)
        blocks.subtract(self._team, self._unstored_mass(Y), -1.0, R)

    def spanned(self, X: Array) -> Array:
        """``G S⁻¹ Gᴴ X``, which depends on the span of G alone."""
        return np.hstack([-self._G.to_scipy() @ self._solve(self._GH, x[:, None].copy(), False) for x in X.T])

    def _unstored_mass(self, X: Array) -> Array:
        """M X if M is matrix-free, and so is not part of the stored products with G."""
        if self._M is None or isinstance(self._M, Stored):
            return X
        self._M.apply(X, MX := np.empty_like(X))
        return MX

    def _restricted(self, transpose: Csr, X: Array) -> Array:
        transpose.multiply(self._team, X, B := blocks.allocate((self.columns, X.shape[1]), X.dtype))
        return self._team.sum(B).astype(scalar_type(np.float64, X), copy=False)

    def _times_s(self, Y: Array, SY: Array) -> None:
        if self._M is None or isinstance(self._M, Stored):
            return self._context.A.apply(Y, SY)
        self._G.multiply(self._team, -Y, X := blocks.allocate((self._G.rows, Y.shape[1]), Y.dtype))
        SY[:] = self._restricted(self._GH, self._unstored_mass(X))

    def _solve(self, transpose: Csr, X: Array, rough: bool) -> Array:
        (P0, exact), B = self._solver, self._restricted(transpose, X)
        Y = np.empty_like(B)
        if exact:
            P0.apply(B, Y)
        else:
            minres(self._own, self._times_s, P0.apply, B, Y, _ROUGH if rough else _FINE, _MOST_ITERATIONS, bool)
        return Y.astype(X.dtype, copy=False)


def _largest(G: sp.csr_array) -> Array:
    sizes = np.zeros(G.shape[1])
    np.maximum.at(sizes, G.indices, np.abs(G.data))
    return sizes


def _is_null(pencil: Pencil, G: sp.csr_array) -> bool:
    """Whether ``A G = 0`` but for rounding, as for the curl of a gradient."""
    A, y = pencil.A, fill_with_noise(pencil.allocate(G.shape[1], 1), 0)
    x, sizes = G @ y, abs(G) @ np.abs(y)
    scale = np.sqrt(A.squares_times(sizes[:, 0] ** 2)) if isinstance(A, Stored) else A.typical_size * A.team.max(sizes)
    return not A.team.any(np.abs(times(A, x)[:, 0]) > _ROUNDING * scale)
