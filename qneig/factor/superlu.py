"""``K = L D Lᴴ`` by SciPy's SuperLU, for small matrices. It is slower than the factor here, but needs no compiling."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

Array = np.ndarray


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
