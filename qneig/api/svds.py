"""A drop-in replacement for `scipy.sparse.linalg.svds`, by the eigenvectors of ``AᴴA`` or ``A Aᴴ``."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from qneig.api.drop_in import (
    FEW_ITERATIONS,
    SINGLE_TOL,
    HandOver,
    drop_in,
    from_pydata,
    in_precision,
    is_count,
    is_real,
    is_single,
    require,
    seed_of,
)  # fmt: skip
from qneig.api.eigsh_selection import Problem, as_operator
from qneig.api.lobpcg import warn_if_dense
from qneig.linalg.intake import is_matrix_free
from qneig.linalg.scalars import adjoint
from qneig.results import ConvergenceError

# For the largest values of a dense A, AᴴA is formed if it has at most this many rows: one product of two matrices is
# then faster than those with vectors would be. The smallest take many more of those, and so justify the second figure.
_DENSE_ROWS = {"LM": 500, "SM": 5000}

# For them a sparse AᴴA is formed too, so that it can be factored, unless it may have this many times the entries of A.
_FILL = 200


@drop_in
def svds(
    A: Any,
    k: int = 6,
    ncv: int | None = None,
    tol: float = 0,
    which: str = "LM",
    v0: Any = None,
    maxiter: int | None = None,
    return_singular_vectors: bool | str = True,
    solver: str = "arpack",
    rng: Any = None,
    options: Any = None,
    *,
    random_state: Any = None,
) -> Any:
    """SciPy's ``svds``, solved by qneig whichever `solver` is named. The manual lists the few calls that go to SciPy.

    Parameters
    ----------
    A, k, ncv, tol, which, v0, maxiter, return_singular_vectors, solver, rng, options, random_state
        As in SciPy. `v0` is a hint.

    Returns
    -------
    u, s, vh : ndarray
        As in SciPy: the singular values ascend, and `return_singular_vectors` says which vectors come with them.
    """
    A, which, solver, wanted = from_pydata(A), str(which).upper(), str(solver).lower(), return_singular_vectors
    require(len(getattr(A, "shape", ())) == 2 and np.dtype(getattr(A, "dtype", None)).kind in "iufc")
    n, propack, wide = min(A.shape), solver == "propack", A.shape[0] < A.shape[1]
    require(solver in ("arpack", "lobpcg", "propack") and which in ("LM", "SM") and wanted in (True, False, "u", "vh"))
    require(is_count(k, 1, n - (not propack)) and (ncv is None or solver != "arpack" or is_count(ncv, k + 1, n - 1)))
    require(is_real(tol) and 0 <= tol < np.inf and (maxiter is None or is_count(maxiter)))
    require(v0 is None or (np.asarray(v0).dtype.kind in "fc" and np.shape(v0) == (A.shape[0] if propack else n,)))
    if maxiter is not None and maxiter < FEW_ITERATIONS:
        raise HandOver(f"maxiter = {maxiter} asks for whatever a few of SciPy's iterations give")
    if solver == "lobpcg":
        warn_if_dense(n, int(k))

    X, gram = _tall_and_gram(A, wide, which)
    seed = seed_of(random_state if rng is None else rng) if v0 is None else 0
    v0 = X.rmatvec(np.asarray(v0)) if v0 is not None and len(v0) > n else v0
    tol = max(min(tol**2, SINGLE_TOL**0.5), SINGLE_TOL * is_single(A))
    problem = Problem(
        gram, None, {"tol": tol, "x0": v0, "max_outer": maxiter and int(maxiter), "seed": seed, "drop_in": True}
    )
    try:
        V = problem.pairs(int(k), which="largest" if which == "LM" else "smallest")[1]
    except (ConvergenceError, ValueError) as error:
        raise HandOver(f"qneig's solve failed: {error}") from error

    # The singular values of X V are accurate even where their squares are lost in rounding.
    U, s, Wh = scipy.linalg.svd(X.matmat(V), full_matrices=False, overwrite_a=True, check_finite=False)
    U, s, V = U[:, ::-1], s[::-1], V @ adjoint(Wh[::-1])
    U, V = (V, U) if wide else (U, V)
    found = U if wanted != "vh" else None, s, adjoint(V) if wanted != "u" else None
    return in_precision(found if wanted else s, is_single(A))


def _tall_and_gram(A: Any, wide: bool, which: str) -> tuple[Any, Any]:
    """Whichever of A and Aᴴ has no more columns than rows, as an operator X, and ``XᴴX``."""
    if is_matrix_free(A):
        X = sla.aslinearoperator(A).H if wide else sla.aslinearoperator(A)
        return X, sla.LinearOperator((X.shape[1],) * 2, lambda x: X.rmatvec(X.matvec(x)), dtype=X.dtype)
    A = (A if sp.issparse(A) and A.format in ("csr", "csc") else A.tocsr()) if sp.issparse(A) else np.asarray(A)
    A = A.astype(complex if A.dtype.kind == "c" else float, copy=False)
    flipped = A.T.conj() if A.dtype.kind == "c" else A.T
    X, XH = (flipped, A) if wide else (A, flipped)
    if sp.issparse(X):
        forms = which == "SM" and np.square(np.diff(X.tocsr().indptr), dtype=float).sum() <= _FILL * X.nnz
    else:
        forms = X.shape[1] <= _DENSE_ROWS[which]
    gram = XH @ X if forms else sla.LinearOperator((X.shape[1],) * 2, lambda x: XH @ (X @ x), dtype=X.dtype)
    gram = sp.csr_array(gram) if sp.issparse(gram) else as_operator(gram) if which == "LM" else gram
    return sla.LinearOperator(X.shape, X.dot, XH.dot, X.dot, X.dtype), gram
