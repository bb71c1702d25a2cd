"""Incomplete Cholesky and the quasi-Newton updates, as SciPy LinearOperators."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from qneig.arguments import check_integer, check_number, warn
from qneig.linalg.intake import as_square, is_complex, is_matrix_free, stored, user_function
from qneig.linalg.operands import as_fitting, as_operator, as_vector
from qneig.linalg.operators import MatrixFree, Preconditioner, by_blocks
from qneig.linalg.pencil import Transform
from qneig.linalg.scalars import Array
from qneig.linalg.team import Team
from qneig.precond.base import External, Identity
from qneig.precond.definite import initial_preconditioner, scale_for
from qneig.precond.table import INCOMPLETE
from qneig.precond.updates import CompactBFGS, CompactSR1, Update


class PublicOperator(LinearOperator):
    """A preconditioner behind SciPy's interface."""

    _is_preconditioner = True  # so that `newton_grassmann` can refuse it as a mass matrix

    def __init__(self, inner: Preconditioner, rows: int, dtype: np.dtype) -> None:
        super().__init__(dtype, (rows, rows))
        self._inner = inner

    def _apply(self, X: Array) -> Array:
        if np.iscomplexobj(X) and self.dtype.kind != "c":
            return self._apply(X.real) + 1j * self._apply(X.imag)
        return by_blocks(self._inner.apply, X.astype(self.dtype, copy=False), 1)

    def _matvec(self, x: Array) -> Array:
        """SciPy passes the shape (n,) or (n, 1), and since 1.18 also a batch (..., n)."""
        return self._apply(np.asarray(x).reshape(-1, self.shape[0]).T).T.reshape(x.shape)

    def _matmat(self, X: Any) -> Array:
        X = np.asarray(X.toarray() if hasattr(X, "toarray") else X)
        return self._matvec(X.swapaxes(-1, -2)).swapaxes(-1, -2)

    def _adjoint(self) -> LinearOperator:
        return self


def as_preconditioner(P: Any, name: str, rows: int, transform: Transform) -> Preconditioner:
    """A user's approximate inverse, for a problem with this many rows. One of ours is applied without copies."""
    P = as_fitting(P, name, rows, transform)
    if isinstance(P, PublicOperator) and is_complex(P) == transform.is_complex:
        return P._inner
    return External(MatrixFree(Team(), rows, user_function(aslinearoperator(P), name, transform)))


class IncompleteCholesky(PublicOperator):
    """The preconditioner ``(L Lᴴ)⁻¹``, for an incomplete Cholesky factor L of A in the order of its rows.

    When a pivot fails, the diagonal is raised and the factorisation starts again, so the operator is always positive
    definite. Its ``repr`` gives the fill and any such raise.

    Parameters
    ----------
    A : sparse matrix or array, or ndarray
        Real symmetric or complex Hermitian, of any number type. The factor is in double precision.
    drop_tol : float, None or "auto"
        None is IC(0), which keeps the pattern of A. Otherwise, with A scaled to a unit diagonal, an entry of column j
        is dropped when it is below ``drop_tol * ‖A(j:n, j)‖₁``. "auto" finds a tolerance within a bound on the fill.

    Attributes
    ----------
    drop_tol : float or None
        The tolerance that was used.

    Examples
    --------
    >>> import numpy as np, qneig, scipy.sparse.linalg
    >>> A = qneig.gallery.laplacian((30, 30))
    >>> x, info = scipy.sparse.linalg.cg(A, np.ones(900), M=qneig.IncompleteCholesky(A, 1e-2))
    """

    def __init__(self, A: Any, drop_tol: float | str | None = None) -> None:
        check_number("drop_tol", drop_tol, also=("auto", None))
        A = as_square(A, "A")
        if is_matrix_free(A):
            raise ValueError("incomplete Cholesky needs the entries of A, which is matrix-free: give a sparse matrix")
        matrix = stored(Team(), A, "A")
        if (diagonal := matrix.summary.diagonal).min() < 0:
            warn(
                f"A is not positive definite: it has {diagonal.min():.6g} on its diagonal. The preconditioner is "
                "positive definite all the same, so it is no approximation of the inverse of A. Check the sign of A"
            )
        P0, plan, _ = initial_preconditioner(matrix, "A", INCOMPLETE, drop_tol, single=False)
        super().__init__(P0, A.shape[0], matrix.matrix.dtype)
        self.drop_tol = plan.drop_tol

    def __repr__(self) -> str:
        return f"<IncompleteCholesky of {self.shape[0]} rows: {self._inner.description}>"


class _QuasiNewton(PublicOperator):
    _inner: Update
    _form: type[Update]

    def __init__(self, P0: Any, memory: int = 10, *, A: Any = None, scale: float | str = "auto") -> None:
        check_integer("memory", memory, 0)
        check_number("scale", scale, positive=True, also=("auto",))
        team, transform = Team(), Transform()
        if isinstance(P0, Integral):
            check_integer("the size given as P0", P0, 1)
            rows = int(P0)
            initial: Preconditioner = Identity()
        else:
            rows = as_square(P0, "P0").shape[0]
            initial = as_preconditioner(P0, "P0", rows, transform)
        super().__init__(self._form(team, initial, rows, np.float64, memory), rows, np.dtype(float))
        if isinstance(self._inner, CompactSR1):
            self._inner.guarded = scale == "auto"
        if not isinstance(scale, str):
            self._inner.scale = float(scale)
        elif A is not None:
            self._inner.scale = scale_for(as_operator(team, A, "A", rows, transform), initial)

    @property
    def scale(self) -> float:
        """The factor on L in ``P0 = (L Lᵀ)⁻¹``: P0 is divided by its square."""
        return self._inner.scale

    @property
    def pairs(self) -> int:
        """How many pairs the window holds."""
        return len(self._inner.slots)

    def update(self, s: Any, y: Any) -> bool:
        """Take in a pair with ``y ≈ A s``, so that ``P @ y == s``. In a full window it replaces the oldest.

        They are real vectors, and are copied. Returns False if the pair failed the update's test, and was left out.
        """
        s, y = as_vector(s, "s", self.shape[0]), as_vector(y, "y", self.shape[0])
        size = np.abs(y).max()
        return bool(size) and self._inner.learn(s[:, None] / size, y[:, None] / size)

    def clear(self) -> None:
        """Forget every pair."""
        self._inner.clear()

    def __repr__(self) -> str:
        window = f"{self.pairs} of {self._inner.memory} pairs"
        return f"<{type(self).__name__} of {self.shape[0]} rows with {window}, over {self._inner.P0.description}>"


class LBFGS(_QuasiNewton):
    """A preconditioner that learns from pairs (s, y) by the compact limited-memory BFGS formula.

    It stays positive definite: a pair with ``sᵀy ≤ 0`` is left out. It stores two vectors for each pair.

    Parameters
    ----------
    P0 : LinearOperator, sparse matrix, ndarray or int
        A real positive definite approximation of the *inverse* of the matrix. A number n is the identity of that size.
    memory : int
        How many pairs to keep.
    A : sparse matrix, ndarray or LinearOperator, optional
        The matrix, for ``scale="auto"``. Give it if P0 is not in the units of A⁻¹.
    scale : float or "auto"
        P0 is divided by its square. "auto" brings λmax(P0 A) just below 1, and is 1 without `A`.

    Attributes
    ----------
    pairs : int
        How many pairs it holds. `update` adds one, and `clear` forgets all.
    scale : float
        The factor that is in use.

    Examples
    --------
    >>> import numpy as np, qneig
    >>> P = qneig.LBFGS(2)
    >>> P.update([1.0, 0.0], [2.0, -1.0])
    True
    >>> np.allclose(P @ [2.0, -1.0], [1.0, 0.0])
    True
    """

    _form = CompactBFGS
    __init__ = _QuasiNewton.__init__  # Or on Python 3.10 `help` shows the signature of `LinearOperator.__new__`.


class LSR1(_QuasiNewton):
    """A preconditioner that learns from pairs (s, y) by the compact limited-memory SR1 formula.

    It stores one vector for each pair, and costs half as much to apply as `LBFGS`. A pair is left out if
    ``|yᵀ(s − Py)| < 1e-4 ‖y‖ ‖s − Py‖``.

    Parameters
    ----------
    P0, memory, A
        As for `LBFGS`, whose attributes and methods it has too.
    scale : float or "auto"
        The factor on L in ``P0 = (L Lᵀ)⁻¹``. "auto" estimates the one that brings λmax(P0 A) below 1, or takes 1
        without `A`, and leaves out any pair that could still make the operator indefinite. A number gives the plain
        formula, which may turn indefinite.
    """

    _form = CompactSR1
    __init__ = _QuasiNewton.__init__
