"""A small eigenproblem as NumPy and SciPy hold it: real or complex, in the user's units and numbering."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from qneig.eigen import bounds
from qneig.eigen.ritz import Criterion
from qneig.factor.lapack import DenseCholesky, DenseInertia
from qneig.factor.superlu import SmallFactor
from qneig.linalg.intake import repaired
from qneig.linalg.team import blas_threads

Array = np.ndarray
Definite = SmallFactor | DenseCholesky

# Rows whose sizes differ by more than this factor are penalties or outliers, which need the compiled solver.
_MOST_GRADED = 1e12

# Nothing is rescaled here, so the size of a row has to be within this factor of 1. Its fourth power is then in range.
_MOST_EXTREME = 1e50

# With its diagonal scaled to 1, M has to have no eigenvalue below this. Those of finite elements are above 1e-2.
_LEAST_MASS = 1e-4

# Idle threads of a BLAS spin for about a tenth of a second. A factor of fewer rows than this is done sooner than that.
_FEW_ROWS = 2500

# The vectors are M-orthonormal to this, as in `qneig.eigen.space`.
_ORTHONORMAL = 1e-10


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
    # Strip by strip, so that the transpose is read from the cache. A sum is finite only if all its terms are.
    strips = ((B[first : first + 64, first:], B[first:, first : first + 64]) for first in range(0, len(B), 64))
    return all(np.array_equal(rows, columns.conj().T) and np.isfinite(rows.sum()) for rows, columns in strips)


class _Matrix:
    """A checked matrix, whose `entries` are a dense array or a sparse one. Raises ValueError for a bad matrix."""

    def __init__(self, given: Any, name: str, dense: bool) -> None:
        entries = given.toarray() if dense and sp.issparse(given) else given
        if not (entries.dtype.char in "dD" and _is_finite_and_hermitian(entries)):
            entries = repaired(sp.csr_array(given), name)
            entries = entries.toarray() if dense else entries
        self.entries, self.magnitudes = entries, abs(entries)
        self.diagonal: Array = entries.diagonal().real
        self.sizes: Array = self.magnitudes @ np.ones(len(self.diagonal))  # of the rows

    @cached_property
    def least_diagonal(self) -> float:
        sizes = np.abs(self.diagonal)
        return float(sizes.min(where=sizes > 0, initial=sizes.max()))

    @cached_property
    def typical_size(self) -> float:
        sizes = np.sort(self.sizes[self.sizes > 0])
        return float(sizes[(len(sizes) - 1) // 2])

    @cached_property
    def coupled(self) -> Array:
        """Marks the rows that have something off the diagonal."""
        surely = self.sizes > np.abs(self.diagonal)
        return surely if surely.all() else (self.entries != 0).sum(axis=1) > (self.diagonal != 0)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Eigenpairs in ascending order, with the fields of `qneig.eigen.ritz.RitzPairs` as measured from `vectors`."""

    theta: Array
    vectors: Array
    residual: Array
    mass: Array
    size: Array  # the sum of the two norms in the rounding floor
    bounds: Array
    orthonormal: bool

    def target(self, criterion: Criterion) -> Array:
        return criterion.target(self.theta, self.mass, self.size)


class SmallPencil:
    """``A u = λ M u``, where no M means the identity. `products` counts the vectors that A has been applied to."""

    def __init__(self, A: Any, M: Any, dense: bool, threads: int = 1) -> None:
        self.is_dense, self._threads = isinstance(A, np.ndarray), threads
        dense = dense or self.is_dense
        M = sp.csr_array(M) if isinstance(M, np.ndarray) and not dense else M
        self.A, self.M = _Matrix(A, "A", dense), None if M is None else _Matrix(M, "M", dense)
        self.rows, self.products = A.shape[0], 0
        self.dtype = np.result_type(self.A.entries.dtype, self.M.entries.dtype if self.M else float)
        self.mass = self.M.diagonal if self.M else np.ones(self.rows)
        self.consistent = bool(self.M and self.M.coupled.any())  # as opposed to a lumped mass matrix

    def is_plain(self) -> bool:
        """Whether the rows are of moderate and similar sizes, and M is safely positive definite."""
        sizes = np.concatenate([self.A.sizes[self.A.sizes > 0], self.mass])
        if not (self.A.sizes.any() and sizes.min() > 1 / _MOST_EXTREME and sizes.max() < _MOST_EXTREME):
            return False
        if self.ratios.max() > _MOST_GRADED * self.ratios.min():
            return False
        if self.M is None or (self.M.sizes < (2 - _LEAST_MASS) * self.mass).all():  # It is diagonally dominant.
            return True
        return self._if_definite(self._plus_diagonal(self.M.entries, -_LEAST_MASS * self.mass)) is not None

    @cached_property
    def _scaled_sizes(self) -> Array:
        """The row sums of |A|, once the unknowns are scaled to give M a unit diagonal."""
        return self.A.sizes if self.M is None else self.mass**-0.5 * (self.A.magnitudes @ self.mass**-0.5)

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

    @property
    def typical_ratio(self) -> float:
        return self.A.typical_size / (self.M.typical_size if self.M else 1.0)

    @property
    def decoupled(self) -> Array:
        return ~(self.A.coupled | self.M.coupled) if self.M else ~self.A.coupled

    def times_stiffness(self, X: Array) -> Array:
        self.products += X.shape[1]
        return self.A.entries @ X

    def times_mass(self, X: Array) -> Array:
        return X if self.M is None else self.M.entries @ X

    def definite_factor(self, shift: float) -> Definite | None:
        """Of ``A − shift · M``, if that is positive definite."""
        return self._if_definite(self._shifted(shift))

    def inertia(self, shift: float) -> SmallFactor | DenseInertia | None:
        """Of ``A − shift · M``."""
        with self.threaded():
            return DenseInertia(self._shifted(shift)) if self.is_dense else SmallFactor.of(self._shifted(shift))

    def threaded(self) -> AbstractContextManager[None]:
        """For a call of SciPy's LAPACK. NumPy has a BLAS of its own, whose idle threads must not spin meanwhile."""
        return blas_threads(self._threads) if self.is_dense and self.rows > _FEW_ROWS else nullcontext()

    def _if_definite(self, K: Any) -> Definite | None:
        with self.threaded():
            factor = DenseCholesky.of(K) if self.is_dense else SmallFactor.of(K)
        return factor if factor and not factor.negative else None

    def _shifted(self, shift: float) -> Any:
        if self.M is None:
            return self._plus_diagonal(self.A.entries, np.full(self.rows, -shift))
        return self.A.entries - shift * self.M.entries

    def _plus_diagonal(self, B: Any, diagonal: Array) -> Any:
        if not sp.issparse(B):
            B = B.copy(order="K")
            B[np.diag_indices(self.rows)] += diagonal
            return B
        rows = np.arange(self.rows + 1, dtype=B.indices.dtype)
        return B + sp.csr_array((diagonal, rows[:-1], rows), B.shape)

    def measure(self, U: Array) -> Pairs:
        """The Rayleigh quotients of these M-normalised vectors, and all that the stopping test and the bounds need."""
        AU, MU, sizes = self.times_stiffness(U), self.times_mass(U), np.abs(U)
        gram = U.conj().T @ MU
        theta = np.einsum("ij,ij->j", U.conj(), AU).real / gram.diagonal().real
        R, stiffness = AU - MU * theta, self.A.magnitudes @ sizes + self.A.least_diagonal * sizes
        residual, size, mass = _norms(R), _norms(stiffness), _norms(MU)
        error, inertia = residual, sizes
        if self.M:
            inertia = self.M.magnitudes @ sizes
            size += np.abs(theta) * _norms(inertia + self.M.least_diagonal * sizes)
            roots = np.sqrt(bounds.mass_weights(self.A.diagonal, self.mass, self.typical_ratio))[:, None]
            error = 2 * _norms(roots * sizes) * _norms(R / roots)
        error = error + bounds.rounding_bound(np.einsum("ij,ij->j", sizes, stiffness + np.abs(theta) * inertia))
        order = np.argsort(theta, kind="stable")
        orthonormal = bool(np.abs(gram - np.eye(len(gram))).max() < _ORTHONORMAL)
        return Pairs(theta[order], U[:, order], residual[order], mass[order], size[order], error[order], orthonormal)


def _norms(X: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", X.conj(), X).real)
