"""Sparse constraints G, such as a discrete gradient, whose projector is applied and never formed::

    Π = I − G S⁻¹ Gᴴ M,        S = Gᴴ M G

S is solved by its factor, or by MINRES under multigrid. Under MPI each rank holds all of G and S, and makes that solve
for itself.
"""

from functools import cached_property, reduce
from operator import add

import numpy as np
import scipy.sparse as sp

from qneig.krylov.minres import minres
from qneig.linalg import blocks
from qneig.linalg.intake import stored
from qneig.linalg.memory import affordable_bytes
from qneig.linalg.operators import MatrixFree, Preconditioner, Stored, by_blocks, times
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array, adjoint, fill_with_noise, scalar_type
from qneig.linalg.sparse import Csr
from qneig.linalg.team import Team
from qneig.precond.choice import Chooser
from qneig.precond.context import Context
from qneig.precond.plan import Plan
from qneig.precond.table import MULTIGRID, STRONGEST

# G is in the null space of A if ``A G y`` is below this share of ``|A||G||y|`` on every row.
_ROUNDING = 1e-12

# A mesh has fewer edges than this for each node.
_EDGES_PER_NODE = 30

# S is factored if that has at most this many entries for each of its own, or this many in all. A solve then reads no
# more than the cycles of multigrid would.
_MOST_FILL, _FEW_ENTRIES = 40, 1e6

# MINRES aims at these relative residuals: for a direction of PCG, and for a vector that joins the search space.
_ROUGH, _FINE, _MOST_ITERATIONS = 1e-5, 1e-12, 1000

# The steps of inverse iteration that make a potential smooth.
_SMOOTHING = 3

# The lowest positive eigenvalue of edge elements is about this share of that of S, in units of a typical row of each.
_SHARE = 0.03

# S has a unit diagonal. Each eigenvalue below this stands for a column that depends on the others.
_DEPENDENT = 1e-10


class SparseProjector:
    """G has this rank's rows, in the pencil's numbering."""

    def __init__(self, pencil: Pencil, G: sp.csr_array) -> None:
        self._team, self._M, team = pencil.team, pencil.M, pencil.team
        G = G @ sp.diags_array(1 / np.maximum(np.max(team.gather(_largest(G)), axis=0), 1e-300))
        if team.ranks == 1:  # The columns follow the order of the rows, which keeps neighbours near in memory.
            seen = np.unique(G.indices, return_index=True)
            G = G[:, seen[0][np.argsort(seen[1])]]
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
        self.is_gradient = self.in_null_space and _EDGES_PER_NODE * self.columns > pencil.size
        self._P0, self._exact, solver_bytes = self._solver()
        self.bytes = 24.0 * (G.nnz + MG.nnz) + solver_bytes

    def _solver(self) -> tuple[Preconditioner, bool, float]:
        """P0 for S, whether it is its inverse, and its memory."""
        context = self._context
        most = max(_MOST_FILL * context.entries, _FEW_ENTRIES)
        small = context.guessed_factor.entries < 2 * most and context.analysis.size.entries < most
        kind = STRONGEST if small and 4 * context.analysis.size.bytes() < affordable_bytes() else MULTIGRID
        chooser = Chooser(context, kind)
        P0, plan = chooser.build(Plan(kind, ""))
        return P0, kind == STRONGEST and not isinstance(self._M, MatrixFree), chooser.kind(kind).memory(plan)

    @cached_property
    def rank(self) -> int:
        """It takes a factor of S."""
        factor = self._context.indefinite_factor(_DEPENDENT, np.zeros(self.columns))
        assert factor
        return self.columns - factor.negative - factor.zero

    def apply(self, X: Array, rough: bool = False) -> None:
        """``X ← Π X``."""
        self._G.multiply(self._team, self._solve(self._GHM, self._unstored_mass(X), rough), X, add=True)

    def apply_adjoint(self, R: Array) -> None:
        """``R ← Πᴴ R``, which takes out the forces that the constraints exert."""
        Y = np.empty_like(R)
        self._MG.multiply(self._team, self._solve(self._GH, R), Y)
        blocks.subtract(self._team, self._unstored_mass(Y), -1.0, R)

    def spanned(self, X: Array) -> Array:
        """``G S⁻¹ Gᴴ X``, which depends on the span of G alone."""
        return np.hstack([-self._G.to_scipy() @ self._solve(self._GH, x[:, None].copy()) for x in X.T])

    def smooth_gradients(self, count: int) -> tuple[sp.csr_array, Array]:
        """The pattern of G, and G times this many smooth potentials."""
        G = self._G.to_scipy()
        return abs(G.sign()), G @ self._potentials[1][:, :count]

    def first_shift(self, pencil: Pencil) -> float:
        """Where A G = 0, any σ < 0 makes ``A − σM`` definite. One near −λ₁ is best, and S tells about where that is."""
        known = self.is_gradient and len(self._potentials[0])
        return -pencil.typical_ratio * (_SHARE * float(self._potentials[0][0]) if known else 1 / pencil.size)

    @cached_property
    def _potentials(self) -> tuple[Array, Array]:
        """Rough eigenpairs of S at its lower end, but for the constant ones, which have no gradient."""
        X = fill_with_noise(self._context.pencil.allocate(self.columns, 8), 0)
        for _ in range(_SMOOTHING):
            X = np.linalg.qr(by_blocks(self._P0.apply, X, 8))[0]
        energies, Y = np.linalg.eigh(adjoint(X) @ times(self._context.A, X))
        return energies[energies > _DEPENDENT], X @ Y[:, energies > _DEPENDENT]

    def _unstored_mass(self, X: Array) -> Array:
        """M X if M is matrix-free, and so is not part of the stored products with G."""
        if not isinstance(self._M, MatrixFree):
            return X
        self._M.apply(X, MX := np.empty_like(X))
        return MX

    def _restricted(self, transpose: Csr, X: Array) -> Array:
        transpose.multiply(self._team, X, B := blocks.allocate((self.columns, X.shape[1]), X.dtype))
        return self._team.sum(B).astype(scalar_type(np.float64, X), copy=False)

    def _times_s(self, Y: Array, SY: Array) -> None:
        if not isinstance(self._M, MatrixFree):
            return self._context.A.apply(Y, SY)
        self._G.multiply(self._team, -Y, X := blocks.allocate((self._G.rows, Y.shape[1]), Y.dtype))
        SY[:] = self._restricted(self._GH, self._unstored_mass(X))

    def _solve(self, transpose: Csr, X: Array, rough: bool = False) -> Array:
        Y = np.empty_like(B := self._restricted(transpose, X))
        if self._exact:
            self._P0.apply(B, Y)
        else:
            minres(self._own, self._times_s, self._P0.apply, B, Y, _ROUGH if rough else _FINE, _MOST_ITERATIONS, bool)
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
