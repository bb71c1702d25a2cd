"""A small eigenproblem as NumPy and SciPy hold it: real or complex, in the user's units and numbering."""

from __future__ import annotations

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
from qneig.linalg.intake import ASYMMETRY, is_complex, repaired
from qneig.linalg.operators import Operator, least_size
from qneig.linalg.pencil import Names, Pencil
from qneig.linalg.scalars import Array
from qneig.linalg.team import Team, blas_threads

Solve = Callable[[Array], Array]

# Rows whose sizes differ by more than this factor are penalties or outliers, which need the compiled solver.
_MOST_GRADED = 1e12

# Nothing is rescaled here, so the size of a row has to be within this factor of 1. Its fourth power is then in range.
_MOST_EXTREME = 1e50

# Where they differ by more than this factor, the errors of a factor could hide an eigenvalue.
_EVEN = 1e6

# With its diagonal scaled to 1, M has to have no eigenvalue below this. Below the second figure, which a mass matrix of
# finite elements is far above, random vectors may hold too little of a mode.
_LEAST_MASS, _LIGHT = 1e-8, 1e-4

# SuperLU keeps a pivot on the diagonal unless it is below this share of the largest in its column.
_PIVOT = 0.1

# Idle threads of a BLAS spin for about a tenth of a second. A factor of fewer rows than this is done sooner than that.
_FEW_ROWS = 2500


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


class _Matrix(Operator):
    """A checked matrix, whose `entries` are a dense array or a sparse one. Raises ValueError for a bad matrix."""

    def __init__(self, team: Team, given: Any, name: str, dense: bool) -> None:
        super().__init__(team, given.shape[0])
        entries = given.toarray() if dense and sp.issparse(given) else given
        if not (entries.dtype.char in "dD" and _is_finite_and_hermitian(entries)):
            entries = None if sp.issparse(given) else _averaged(given)
        if entries is None:
            entries = repaired(sp.csr_array(given), name)
            entries = entries.toarray() if dense else entries
        self.entries, self.absolute, self.dtype = entries, abs(entries), entries.dtype
        self.diagonal: Array = entries.diagonal().real
        self.sizes: Array = self.absolute @ np.ones(self.rows)  # of the rows

    @cached_property
    def typical_size(self) -> float:
        sizes = np.sort(self.sizes[self.sizes > 0])
        return float(sizes[(len(sizes) - 1) // 2])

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
        sizes = np.abs(X)
        return np.linalg.norm(self.absolute @ sizes + least_size(self.diagonal) * sizes, axis=0)

    def magnitudes(self, X: Array) -> Array:
        return np.einsum("ij,ij->j", sizes := np.abs(X), self.absolute @ sizes)


@dataclass(frozen=True, eq=False)
class SmallPencil(Pencil):
    A: _Matrix
    M: _Matrix | None
    is_dense: bool = False  # A was given so

    @classmethod
    def of(cls, A: Any, M: Any, names: Names, dense: bool, threads: int) -> SmallPencil:
        team, is_dense = Team(threads, compiled=False), isinstance(A, np.ndarray)
        dense = dense or is_dense
        M = sp.csr_array(M) if isinstance(M, np.ndarray) and not dense else M
        A, M = _Matrix(team, A, names.A, dense), None if M is None else _Matrix(team, M, names.M, dense)
        return cls(A, M, A.rows, is_complex(A) or is_complex(M), names, is_dense=is_dense)

    @cached_property
    def massless(self) -> Array:
        """Marks the rows of zeros in M that have stiffness, as the rotations of a beam with lumped masses do."""
        if self.M is None or self.names.M != "M":
            return np.zeros(self.rows, bool)
        return (self.M.sizes == 0) & (self.A.diagonal > 0)

    @cached_property
    def mass(self) -> Array:
        """The diagonal of M, with its largest entry on the massless rows."""
        return np.where(self.massless, self.M.diagonal.max(), self.M.diagonal) if self.M else np.ones(self.rows)

    def mass_discs(self) -> tuple[Array, Array]:
        return self.M.discs() if self.M else (self.mass, 0 * self.mass)  # Broadcasting costs more than these do.

    @property
    def consistent(self) -> bool:
        """As opposed to a positive diagonal M."""
        return bool(self.M and (self.M.discs()[1].any() or self.massless.any()))

    def is_plain(self) -> bool:
        """Whether the rows are of moderate and similar sizes, and M is safely definite on those with mass."""
        sizes = np.concatenate([self.A.sizes[self.A.sizes > 0], self.mass])
        if not (self.A.sizes.any() and sizes.min() > 1 / _MOST_EXTREME and sizes.max() < _MOST_EXTREME):
            return False
        return bool(self.ratios.max() <= _MOST_GRADED * self.ratios.min() and self._mass_exceeds(_LEAST_MASS))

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
        """The row sums of |A|, once the unknowns are scaled to give M a unit diagonal."""
        return self.A.sizes if self.M is None else self.mass**-0.5 * (self.A.absolute @ self.mass**-0.5)

    @cached_property
    def ratios(self) -> Array:
        """The sizes of the nonzero rows of A, in the units of an eigenvalue. With a lumped M the largest bounds all."""
        return self._scaled_sizes[self._scaled_sizes > 0]

    @cached_property
    def lower_bound(self) -> float:
        """Gershgorin's bound on the eigenvalues. With a consistent M it is a guess."""
        centres = self.A.diagonal / self.mass
        return float((centres + np.abs(centres) - self._scaled_sizes).min())

    @property
    def like_a_graph(self) -> bool:
        """Whether no entry off the diagonal of A is positive, as in a graph's Laplacian, normalised or not."""
        A = self.A
        return bool(np.allclose(2 * A.diagonal - (A.entries @ np.ones(self.rows)).real, A.sizes, rtol=1e-9, atol=0))

    def inverse(self, shift: float, definite: bool) -> Solve | None:
        """Of ``A − shift · M``. None if that is singular, or has to be positive `definite` and is not."""
        K = self._shifted(shift)
        if definite:
            return self._if_definite(K)
        with self.threaded(), suppress(RuntimeError):
            if sp.issparse(K):
                return splu(sp.csc_array(K), "MMD_AT_PLUS_A", _PIVOT, relax=1, panel_size=1).solve
            *factor, singular = scipy.linalg.get_lapack_funcs("getrf", [K])(K)
            return None if singular else partial(scipy.linalg.lu_solve, factor, check_finite=False)
        return None

    def inertia(self, shift: float, inside: bool = False) -> SmallFactor | DenseInertia | None:
        """Of ``A − shift · M``. Far `inside` the spectrum it pivots if it can."""
        K = self._shifted(shift)
        with self.threaded():
            return DenseInertia(K) if self.is_dense or (inside and not sp.issparse(K)) else SmallFactor.of(K)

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
