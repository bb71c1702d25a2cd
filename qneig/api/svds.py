"""A drop-in replacement for `scipy.sparse.linalg.svds`, by the eigenvectors of ``AᴴA`` or ``A Aᴴ``."""

from contextlib import nullcontext
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from qneig.api import drop_in
from qneig.api.drop_in import in_precision, is_count, is_real, is_single, require
from qneig.api.eigsh_selection import Problem, as_operator
from qneig.api.lobpcg import warn_if_dense
from qneig.linalg.intake import is_matrix_free
from qneig.linalg.scalars import Array, adjoint
from qneig.linalg.team import Team, default_threads, quiet_blas

# A dense AᴴA is formed if it has at most so many rows, and so many more for each wanted value: one product of two
# matrices is then faster than those with vectors would be. The smallest values take far more of those.
_DENSE_ROWS, _ROWS_PER_VALUE = {"LM": 500, "SM": 5000}, 50

# For them a sparse AᴴA is formed too, so that it can be factored, unless it may have this many times the entries of A.
_FILL = 200

# The loosest tolerance for the squares of the singular values.
_LOOSEST = 1e-4


@drop_in.backed_by_scipy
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
    A, which, solver, wanted = drop_in.from_pydata(A), str(which).upper(), str(solver).lower(), return_singular_vectors
    require(len(getattr(A, "shape", ())) == 2 and np.dtype(getattr(A, "dtype", None)).kind in "iufc")
    n, propack = min(A.shape), solver == "propack"
    require(solver in ("arpack", "lobpcg", "propack") and which in ("LM", "SM") and wanted in (True, False, "u", "vh"))
    require(is_count(k, 1, n - (not propack)) and (ncv is None or solver != "arpack" or is_count(ncv, k + 1, n - 1)))
    require(is_real(tol) and 0 <= tol < np.inf and (maxiter is None or is_count(maxiter)))
    require(v0 is None or (np.asarray(v0).dtype.kind in "fc" and np.shape(v0) == (A.shape[0] if propack else n,)))
    drop_in.require_many(maxiter)
    if solver == "lobpcg":
        warn_if_dense(n, int(k))

    X = _tall(A)
    rng = None if v0 is not None else random_state if rng is None else rng
    v0 = sla.aslinearoperator(X).rmatvec(np.asarray(v0)) if v0 is not None and len(v0) > n else v0
    options = drop_in.options_for(A, min(tol**2, _LOOSEST), v0, maxiter, rng) | {"drop_in": "products"}
    with drop_in.handing_over(), Team(default_threads()) as team, quiet_blas() if sp.issparse(X) else nullcontext():
        problem = Problem(_gram(team, X, int(k), which), None, options)
        V = problem.pairs(int(k), which="largest" if which == "LM" else "smallest")[1]

    # The singular values of X V are accurate even where their squares are lost in rounding.
    U, s, Wh = scipy.linalg.svd(X @ V, full_matrices=False, overwrite_a=True, check_finite=False)
    U, s, V = U[:, ::-1], s[::-1], V @ adjoint(Wh[::-1])
    U, V = (V, U) if A.shape[0] < A.shape[1] else (U, V)
    found = U if wanted != "vh" else None, s, adjoint(V) if wanted != "u" else None
    return in_precision(found if wanted else s, is_single(A))


def _tall(A: Any) -> Any:
    """Whichever of A and Aᴴ has no more columns than rows."""
    wide = A.shape[0] < A.shape[1]
    if is_matrix_free(A):
        return sla.aslinearoperator(A).H if wide else sla.aslinearoperator(A)
    X = A if not wide else A.T.conj() if A.dtype.kind == "c" else A.T
    return (sp.csr_array if sp.issparse(A) else np.asarray)(X, dtype=complex if A.dtype.kind == "c" else float)


def _gram(team: Team, X: Any, k: int, which: str) -> Any:
    """``XᴴX``. For a sparse X, each thread takes the share of some of its rows."""
    shape = (n := X.shape[1]), n
    if is_matrix_free(X):
        return sla.LinearOperator(shape, lambda x: X.rmatvec(X.matvec(x)), dtype=X.dtype)
    if not sp.issparse(X) and n <= _DENSE_ROWS[which] + _ROWS_PER_VALUE * k:
        return as_operator(adjoint(X) @ X) if which == "LM" else adjoint(X) @ X
    if sp.issparse(X) and which == "SM" and np.square(np.diff(X.indptr), dtype=float).sum() <= _FILL * X.nnz:
        return sp.csr_array(X.T.conj() @ X)
    bounds = team.split(X.shape[0], 12 * X.nnz if sp.issparse(X) else 0)
    parts = [X[lo:hi] for lo, hi in pairwise(bounds)] if len(bounds) > 2 else [X]
    calls = [(part, part.T) for part in parts]

    def product(x: Array) -> Any:
        return sum(team.map(lambda part, transposed: (transposed @ (part @ x).conj()).conj(), calls))

    return sla.LinearOperator(shape, product, matmat=product, dtype=X.dtype)
