"""Factors of small matrices, which need no compiling: by SuperLU if they are sparse, and by LAPACK if dense."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.sparse.linalg import splu

from qneig.linalg.scalars import Array

# The pivoting of Bunch and Kaufman keeps the entries of the factor within about this multiple of those of K.
_GROWTH = 10

# For up to this many columns, solving one at a time is the faster.
_FEW_COLUMNS = 4


class SmallFactor:
    """``K[order][:, order] = L U``. No rows were exchanged, so ``U = D Lᴴ``."""

    def __init__(self, lu: Any) -> None:
        self._lu, self.solve = lu, lu.solve

    @classmethod
    def of(cls, K: Any) -> SmallFactor | None:
        """For a Hermitian K. None if a pivot is zero or not finite."""
        try:
            # Its wide panels and supernodes pay only on large matrices.
            lu = splu(sp.csc_array(K), "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1, options={"SymmetricMode": True})
        except RuntimeError:
            return None
        factor = cls(lu)
        return factor if np.array_equal(lu.perm_r, lu.perm_c) and np.isfinite(factor.pivots).all() else None

    @cached_property
    def order(self) -> Array:
        return np.argsort(self._lu.perm_c)

    @cached_property
    def pivots(self) -> Array:
        return self._lu.U.diagonal().real

    @property
    def negative(self) -> int:
        """How many eigenvalues of K are negative, by Sylvester's law of inertia."""
        return int(np.count_nonzero(self.pivots < 0))

    def rounding(self, X: Array) -> Array:
        """``|x|ᵀ |L| |D| |Lᴴ| |x|`` for each column. Rounding changes ``xᴴ K x`` by about ε times this."""
        U = self._lu.U
        magnitudes = sp.csc_array((np.abs(U.data), U.indices, U.indptr), U.shape)
        return (1 / np.abs(self.pivots)) @ np.square(magnitudes @ np.abs(X[self.order]))

    def cholesky(self) -> sp.csc_array:
        """``L √D`` with sorted rows, if K is positive definite."""
        L = self._lu.L.sorted_indices()
        L.data *= np.repeat(np.sqrt(self.pivots), np.diff(L.indptr))
        return L


class DenseCholesky:
    negative = 0

    def __init__(self, L: Array) -> None:
        self._L, (self._trsv,) = L, get_blas_funcs(["trsv"], [L])

    @classmethod
    def of(cls, K: Array) -> DenseCholesky | None:
        """None unless K is positive definite. K is overwritten."""
        (potrf,) = get_lapack_funcs(["potrf"], [K])
        # A Hermitian matrix in the order of C is its own conjugate in that of Fortran.
        by_columns = K if K.flags.f_contiguous else np.conjugate(K, out=K).T if np.iscomplexobj(K) else K.T
        L, failed = potrf(by_columns, lower=True, overwrite_a=True, clean=False)
        return None if failed else cls(L)

    def solve(self, B: Array) -> Array:
        if np.iscomplexobj(B) and not np.iscomplexobj(self._L):
            return self.solve(B.real) + 1j * self.solve(B.imag)
        if B.ndim == 2 and 0 < B.shape[1] <= _FEW_COLUMNS:
            return np.column_stack([self.solve(b) for b in B.T])
        if B.ndim == 2:
            return scipy.linalg.cho_solve((self._L, True), B, check_finite=False)
        return self._trsv(self._L, self._trsv(self._L, B, lower=True), lower=True, trans=2, overwrite_x=True)


class DenseInertia:
    """Counts the negative eigenvalues of K."""

    def __init__(self, K: Array) -> None:
        D = scipy.linalg.ldl(K, check_finite=False)[1]
        pivots = scipy.linalg.eigvalsh_tridiagonal(D.diagonal().real, np.abs(D.diagonal(-1)), check_finite=False)
        self.negative, self._norm = int(np.count_nonzero(pivots < 0)), float(np.abs(K).sum(axis=1).max())

    def rounding(self, X: Array) -> Array:
        """Rounding changes ``xᴴ K x`` by about ε times this, for each column."""
        return _GROWTH * self._norm * np.square(np.abs(X)).sum(axis=0)
