"""A small eigenproblem as NumPy and SciPy hold it: real or complex, and in the user's numbering."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from qneig.factor.small import DenseCholesky, DenseInertia, SmallFactor
from qneig.linalg.intake import ASYMMETRY, is_complex, nearest_unit, repaired
from qneig.linalg.operators import Operator, least_size, times
from qneig.linalg.pencil import Negated, Pencil, Transform
from qneig.linalg.scalars import EPS, Array, adjoint
from qneig.linalg.team import Team, blas_threads

Solve = Callable[[Array], Array]

# A matrix is rescaled unless a typical row is within the first factor of 1. All rows then have to be within the second,
# so that their fourth powers are in range.
_MODERATE, _MOST_EXTREME = 1e15, 1e70

# Rows whose sizes differ by more than the first factor are penalties or outliers, beside which only a factor resolves
# the other eigenvalues. From the second factor on, its errors could hide one.
_GRADED, _EVEN = 1e12, 1e6

# With its diagonal scaled to 1, M has to have no eigenvalue below this. Below the second figure, which a mass matrix of
# finite elements is far above, random vectors may hold too little of a mode.
_LEAST_MASS, _LIGHT = 1e-8, 1e-4

# Constraints of length 1 are dependent if a unit combination of them is shorter than this.
_DEPENDENT = 1e-5

# The block of A on the massless rows is singular if it has an eigenvalue below this share of the norm of A.
_SINGULAR = 1e-12

# A sparse matrix is held as a dense one up to the first number of rows, where that is the faster. Up to the second, a
# dense factorisation takes well under the time of loading the kernels.
_DENSE_ROWS, _AFFORDABLE_ROWS = 150, 1000

# A multiplier takes on this share of its constraint. A larger one would no longer make its diagonal entry negative.
_MIXED = 0.5

# SuperLU keeps a pivot on the diagonal unless it is below this share of the largest in its column.
_PIVOT = 0.1

# Idle threads of a BLAS spin for about a tenth of a second. A factor of fewer rows than this is done sooner than that.
_FEW_ROWS = 2500


def dense(B: Any) -> Array:
    return B.toarray() if sp.issparse(B) else B


def orthonormal(pencil: Pencil, X: Array) -> Array:
    """Gram-Schmidt in the inner product of M, for columns that are far from dependent."""
    return X @ adjoint(np.linalg.inv(np.linalg.cholesky(adjoint(X) @ times(pencil.M, X))))


def _is_finite_and_hermitian(B: Any) -> bool:
    """Bit for bit. False may also mean that a sparse matrix is not in its canonical form."""
    if sp.issparse(B):
        other = B.tocsc()
        same_pattern = np.array_equal(B.indptr, other.indptr) and np.array_equal(B.indices, other.indices)
        return bool(
            same_pattern
            and B.has_canonical_format
            and np.isfinite(B.data).all()
            and np.array_equal(B.data, other.data.conj())
        )
    return all(np.array_equal(rows, columns.conj().T) and np.isfinite(rows.sum()) for rows, columns in _strips(B))


def _strips(B: Array) -> Iterator[tuple[Array, Array]]:
    """Rows from the diagonal on, and the columns that mirror them. So few are transposed within the cache."""
    return ((B[first : first + 64, first:], B[first:, first : first + 64]) for first in range(0, len(B), 64))


def _averaged(given: Array) -> Array | None:
    """What `repaired` makes of a dense array, in a fraction of its time. None if that has to look more closely."""
    B = given.astype(complex if is_complex(given) else float)
    allowed = ASYMMETRY[given.dtype.char in "fF"] * np.maximum(B.real.max(axis=1), -B.real.min(axis=1)).min()
    for rows, columns in _strips(B):
        if not np.abs(difference := columns.conj().T - rows).max() <= allowed:
            return None
        rows += difference / 2
        columns[:] = rows.conj().T
    return B


class SmallMatrix(Operator):
    """A checked matrix over its `unit`. Its `entries` are a dense array or a sparse one."""

    def __init__(self, team: Team, given: Any, name: str, as_dense: bool) -> None:
        super().__init__(team, given.shape[0])
        as_dense = as_dense or self.rows <= _DENSE_ROWS
        given = given if as_dense or sp.issparse(given) else sp.csr_array(given)
        entries = dense(given) if as_dense else given
        if not (entries.dtype.char in "dD" and _is_finite_and_hermitian(entries)):
            entries = None if sp.issparse(given) else _averaged(given)
        if entries is None:
            entries = repaired(sp.csr_array(given), name)
        self._hold(dense(entries) if as_dense else entries, 1.0)
        if not 1 / _MODERATE < self.typical_size < _MODERATE:
            self._hold(self.entries / (unit := nearest_unit(min(self.typical_size, 1e300))), unit)

    def _hold(self, entries: Any, unit: float) -> None:
        self.entries, self.absolute, self.dtype, self.unit = entries, abs(entries), entries.dtype, unit
        self.diagonal: Array = entries.diagonal().real
        self.sizes: Array = self.absolute @ np.ones(self.rows)  # of the rows
        sizes = np.sort(self.sizes[self.sizes > 0])
        self.typical_size = float(sizes[(len(sizes) - 1) // 2]) if len(sizes) else 0.0

    @cached_property
    def _radius(self) -> Array:
        """It is zero only where a row has nothing off the diagonal."""
        if (radius := self.sizes - np.abs(self.diagonal)).all():
            return radius
        return np.maximum(radius, 1e-300) * ((self.entries != 0).sum(axis=1) > (self.diagonal != 0))

    def discs(self) -> tuple[Array, Array]:
        return self.diagonal, self._radius

    def apply(self, X: Array, Y: Array, active: Array | None = None) -> None:
        self._count(X, active)
        Y[:] = self.entries @ X

    def apply_and_size(self, X: Array, Y: Array, active: Array) -> Array:
        self.apply(X, Y)
        sizes, least = np.abs(X), min(least_size(self.diagonal), self.typical_size)
        return np.linalg.norm(self.absolute @ sizes + least * sizes, axis=0)

    def squares_times(self, x: Array) -> Array:
        return self.absolute**2 @ x

    def magnitudes(self, X: Array) -> Array:
        return np.einsum("ij,ij->j", sizes := np.abs(X), self.absolute @ sizes)


@dataclass(frozen=True, eq=False)
class SmallPencil(Pencil):
    A: SmallMatrix
    M: SmallMatrix | None
    given_constraints: Any = None  # an array, or a sparse one
    is_dense: bool = False  # A was given so

    @cached_property
    def transform(self) -> Transform:
        return Transform(self.is_complex, self.A.unit, self.M.unit if self.M else 1.0)

    @cached_property
    def massless(self) -> Array:
        """Marks the rows of zeros in M. In the K of buckling they are a fault, which the compiled solver names."""
        return self.M.sizes == 0 if self.M and self.names.M == "M" else np.zeros(self.rows, bool)

    @cached_property
    def multipliers(self) -> Array:
        """Marks the massless rows on which A need not be positive, unlike on the rotations of a beam."""
        return self.massless & ((self.A.diagonal <= 0) | isinstance(self.names.A, Negated))

    @cached_property
    def mass(self) -> Array:
        """The diagonal of M, with its largest entry on the massless rows."""
        return np.where(self.massless, self.M.diagonal.max(), self.M.diagonal) if self.M else np.ones(self.rows)

    def mass_discs(self) -> tuple[Array, Array]:
        return self.M.discs() if self.M else (self.mass, 0 * self.mass)  # Broadcasting costs more than these do.

    @cached_property
    def constraints(self) -> tuple[Array, Array]:
        """An M-orthonormal basis of their span, and M times that."""
        if not (C := dense(self.given_constraints)).shape[1]:
            return C, C
        root = np.sqrt(self.mass)[:, None]
        C = C / np.abs(C).max(axis=0).clip(1e-300) * root * ~self.massless[:, None]
        C = scipy.linalg.orth(C / np.linalg.norm(C, axis=0).clip(1e-300), _DEPENDENT) / root
        return (C := orthonormal(self, C.astype(self.dtype))), times(self.M, C)

    def is_plain(self) -> bool:
        """Whether all numbers are in range, M is safely definite on the rows with mass, and counts are possible."""
        sizes = np.concatenate([self.A.sizes[self.A.sizes > 0], self.mass])
        if not (sizes.min() > 1 / _MOST_EXTREME and sizes.max() < _MOST_EXTREME):
            return False
        in_range = 1e-300 < self.transform.value_unit < 1e300
        return in_range and (not self.M or (self._mass_exceeds(_LEAST_MASS) and self.count(-np.inf) >= 0))

    @property
    def is_graded(self) -> bool:
        return bool(self.ratios.max() > _GRADED * self.ratios.min())

    @property
    def is_lumped(self) -> bool:
        """Whether M is diagonal and definite."""
        return not (self.M and (self.M.discs()[1].any() or self.massless.any()))

    def is_even(self) -> bool:
        """Whether Lanczos from random vectors can be trusted to miss nothing but copies."""
        even = self.ratios.max() <= _EVEN * self.ratios.min() and not self.massless.any()
        return bool(even and self._mass_exceeds(_LIGHT))

    def _mass_exceeds(self, share: float) -> bool:
        if self.M is None or (self.M.sizes < (2 - share) * self.mass).all():  # It is diagonally dominant.
            return True
        return self._if_definite(self._plus_diagonal(self.M.entries, (self.massless - share) * self.mass)) is not None

    @cached_property
    def _scaled_sizes(self) -> Array:
        """The row sums of |A| without the multipliers, once the unknowns are scaled to give M a unit diagonal."""
        if self.M is None:
            return self.A.sizes
        return (scales := ~self.multipliers / np.sqrt(self.mass)) * (self.A.absolute @ scales)

    @cached_property
    def ratios(self) -> Array:
        """The sizes of the nonzero rows of A, in the units of an eigenvalue. With a lumped M the largest bounds all."""
        return self._scaled_sizes[self._scaled_sizes > 0] if self._scaled_sizes.any() else np.ones(1)

    @cached_property
    def norm(self) -> float:
        """The largest of those that are no penalties."""
        ratios = np.sort(self.ratios)
        return float(ratios[ratios <= _GRADED * ratios[len(ratios) // 8]][-1])

    @cached_property
    def scales(self) -> Array:
        """Of the unknowns. They give M a unit diagonal, but give penalties and massless rows the `norm`."""
        roots = np.sqrt(np.maximum(self.mass * ~self.massless, np.abs(self.A.diagonal) / self.norm))
        if self.multipliers.any():
            coupling = self.A.absolute @ np.where(self.multipliers, 0, 1 / roots) / self.norm
            roots = np.maximum(roots, coupling * self.multipliers)
        return 1 / np.where(roots > 0, roots, np.sqrt(self.mass))

    @property
    def lower_bound(self) -> float:
        """Gershgorin's bound on the eigenvalues. With a consistent M it is a guess."""
        centres = np.maximum(self.A.diagonal / self.mass, 0)
        return float((2 * centres - self._scaled_sizes).min())

    @property
    def like_a_graph(self) -> bool:
        """Whether no entry off the diagonal of A is positive, as in a graph's Laplacian, normalised or not."""
        A = self.A
        return bool(np.allclose(2 * A.diagonal - (A.entries @ np.ones(self.rows)).real, A.sizes, rtol=1e-9, atol=0))

    def inverse(self, shift: float, definite: bool) -> Solve | None:
        """Of ``A − shift · M``, on the vectors that are M-orthogonal to the constraints.

        None if that is singular, or has to be `definite` and has an eigenvalue below the shift.
        """
        if definite and not self.multipliers.any():
            solve = self._if_definite(self._shifted(shift))
        else:
            solve = None if definite and self.count(shift) != self.count(-np.inf) else self._with_pivoting(shift)
        if not (solve and (border := self.constraints[1]).size):
            return solve
        solved, rows = solve(border), adjoint(border)
        solved = solved @ np.linalg.inv(rows @ solved)

        def projected(X: Array) -> Array:
            return X - solved @ (rows @ X)

        return lambda B: projected(projected(solve(B)))

    def count(self, shift: float, X: Array | None = None, room: Array | float = np.inf) -> float:
        """The negative eigenvalues of ``K = A − shift · M`` under the constraints. Only a difference of two counts is a
        number of eigenvalues. NaN without a factor whose rounding changes each ``xᴴKx`` by less than its `room`.
        """
        border = self.constraints[1]
        if np.isinf(shift):
            negative, zero = self._massless_inertia if shift > 0 or self.multipliers.any() else (0, 0)
            return negative + (zero if shift < 0 else self.rows - self.massless.sum() - border.shape[1])
        for factor, Y in self._factors(self._shifted(shift), np.empty((self.rows, 0)) if X is None else X):
            if factor and (EPS * factor.rounding(Y) < room).all():
                if not border.size:
                    return factor.negative
                if solve := self._with_pivoting(shift):
                    return factor.negative - int((np.linalg.eigvalsh(adjoint(border) @ solve(border)) <= 0).sum())
        return np.nan

    @cached_property
    def _massless_inertia(self) -> tuple[float, float]:
        """The negative and zero eigenvalues of A on the massless rows. NaN if the constraints are dependent."""
        if not 0 < len(rows := np.flatnonzero(self.massless)) <= _AFFORDABLE_ROWS:
            return (np.nan, np.nan) if len(rows) else (0, 0)
        columns = self.scales[:, None] * np.hstack([dense(self.A.entries[:, rows]), self.constraints[1]])
        values = np.linalg.eigvalsh(columns[rows, : len(rows)] * self.scales[rows]) / self.norm
        columns /= np.linalg.norm(columns, axis=0).clip(1e-300)
        zero = int((np.abs(values) <= _SINGULAR).sum())
        if zero and np.linalg.eigvalsh(adjoint(columns) @ columns)[0] < _DEPENDENT**2:
            return np.nan, np.nan
        return int((values < -_SINGULAR).sum()), zero

    def _factors(self, K: Any, X: Array) -> Iterator[tuple[SmallFactor | DenseInertia | None, Array]]:
        """Those of K or of a congruent matrix, cheapest first, each with the vectors X in its unknowns."""
        if not (self.is_dense or self.multipliers.any()):
            yield SmallFactor.of(K), X
        S, one = sp.diags_array(self.scales), sp.eye_array(self.rows)
        K, X = S @ K @ S, X / self.scales[:, None]
        if not self.is_dense and self.multipliers.any():  # SuperLU needs a diagonal with no zeros.
            P = sp.csr_array(K).multiply(~self.multipliers[:, None]).multiply(self.multipliers * _MIXED / self.norm)
            yield SmallFactor.of(adjoint(one - P) @ K @ (one - P)), X + P @ X
        if self.is_dense or self.rows <= _AFFORDABLE_ROWS:
            with self.threaded():
                factor = DenseInertia(dense(K))
            yield factor, X

    def _with_pivoting(self, shift: float) -> Solve | None:
        with self.threaded(), suppress(RuntimeError):
            if sp.issparse(K := self._shifted(shift)):
                return splu(sp.csc_array(K), "MMD_AT_PLUS_A", _PIVOT, relax=1, panel_size=1).solve
            *factor, singular = scipy.linalg.get_lapack_funcs("getrf", [K])(K)
            return None if singular else partial(scipy.linalg.lu_solve, factor, check_finite=False)
        return None

    def threaded(self) -> AbstractContextManager[None]:
        """For a call of SciPy's LAPACK. NumPy has a BLAS of its own, whose idle threads must not spin meanwhile."""
        return blas_threads(self.team.threads) if self.is_dense and self.rows > _FEW_ROWS else nullcontext()

    def _if_definite(self, K: Any) -> Solve | None:
        with self.threaded():
            factor = DenseCholesky.of(K) if self.is_dense else SmallFactor.of(K)
        return factor.solve if factor and not factor.negative else None

    def _shifted(self, shift: float) -> Any:
        if self.M is None:
            return self._plus_diagonal(self.A.entries, np.full(self.rows, -shift))
        return self.A.entries - shift * self.M.entries

    def _plus_diagonal(self, B: Any, diagonal: Array) -> Any:
        if not sp.issparse(B):
            B = B.copy(order="K")
            B[np.diag_indices(self.rows)] += diagonal
            return B
        places = np.flatnonzero(B.indices == np.repeat(np.arange(self.rows), np.diff(B.indptr)))
        if len(places) < self.rows:
            return B + sp.diags_array(diagonal)
        data = B.data.conj() if is_complex(B) else B.data.copy()  # By columns, a Hermitian matrix is its conjugate.
        data[places] += diagonal
        return sp.csc_array((data, B.indices, B.indptr), B.shape)
