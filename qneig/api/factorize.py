"""`factorize`: the exact factor of a matrix, as a SciPy LinearOperator for its inverse."""

from __future__ import annotations

from typing import Any

import numpy as np

from qneig.api.checks import checked_columns, team_of
from qneig.api.preconditioners import PublicOperator
from qneig.linalg.intake import as_square, is_matrix_free, stored
from qneig.linalg.operators import Stored, by_blocks
from qneig.linalg.scalars import Array, scalar_type
from qneig.linalg.team import quiet_blas
from qneig.precond.refined import RefinedInverse

# The bytes in a row of the widest block. With 32 real columns, a pass over the factor no longer waits for memory.
_WIDEST_ROW = 256


def factorize(A: Any, *, threads: int | None = None) -> Factorization:
    """Factor a symmetric or Hermitian matrix, definite or not, for solves with it and for its inertia.

    The result is a LinearOperator for A⁻¹. So it can be SciPy's ``M`` or ``OPinv``, and if definite, `precond` here.

    Parameters
    ----------
    A : sparse matrix or array, or ndarray
        Of any number type. The factor is in double precision, and does not notice later changes to A.
    threads : int, optional
        As for `newton_grassmann`. The solves use them too.

    Returns
    -------
    LinearOperator
        Its method ``solve(B)`` takes a vector or many columns. Its attribute ``inertia`` has the numbers of negative,
        zero and positive eigenvalues of A.

    Raises
    ------
    ValueError
        For bad input, and if the factor does not fit in memory. If A is singular, it is NumPy's ``LinAlgError``.

    Examples
    --------
    >>> import qneig
    >>> factor = qneig.factorize([[0, 2], [2, 0]])
    >>> factor.solve([2, 6]), factor.inertia
    (array([3., 1.]), (1, 0, 1))
    """
    if is_matrix_free(A):
        raise ValueError("a factor needs the entries of A, which is matrix-free: pass a sparse matrix")
    with team_of(threads) as team, quiet_blas():
        return Factorization(stored(team, as_square(A, "A").copy(), "A"))


class Factorization(PublicOperator):
    """What `factorize` returns."""

    def __init__(self, A: Stored) -> None:
        super().__init__(inverse := RefinedInverse(A), A.rows, A.dtype)
        self.inertia = inverse.inertia

    def solve(self, B: Any) -> Array:
        """``A⁻¹ B`` for a vector or for columns, refined to a backward error of a few roundings."""
        B = np.asarray(B.toarray() if hasattr(B, "toarray") else B)
        X = checked_columns(B, self.shape[0], "B").astype(scalar_type(np.float64, B, self), copy=False)
        widest = _WIDEST_ROW // X.itemsize
        width = widest if X.shape[1] > widest // 2 else 8 if X.shape[1] > 1 else 1
        return by_blocks(self._inner.apply, X, width).reshape(B.shape)

    def _matmat(self, X: Any) -> Array:
        return self.solve(X) if X.ndim == 2 else super()._matmat(X)

    def __repr__(self) -> str:
        return f"<The factor of {self.shape[0]} rows: {self._inner.entries:,} entries, inertia {self.inertia}>"
