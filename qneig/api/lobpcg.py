"""A drop-in replacement for `scipy.sparse.linalg.lobpcg`."""

from typing import Any

import numpy as np
import scipy.sparse.linalg as sla

from qneig.api import drop_in
from qneig.api.drop_in import HandOver, in_precision, is_count, is_single, require
from qneig.api.eigsh_selection import Problem
from qneig.arguments import warn
from qneig.linalg.intake import as_square, is_matrix_free
from qneig.results import ConvergenceError

# SciPy warns of a problem with fewer rows than this for each pair.
_ROWS_PER_PAIR = 5

# The relative tolerance in double and in single precision, if none is given: about the root of a rounding error.
_TOL = 1e-8, 1e-4


@drop_in.backed_by_scipy
def lobpcg(
    A: Any,
    X: Any,
    B: Any = None,
    M: Any = None,
    Y: Any = None,
    tol: float | None = None,
    maxiter: int | None = None,
    largest: bool = True,
    verbosityLevel: int = 0,
    retLambdaHistory: bool = False,
    retResidualNormsHistory: bool = False,
    restartControl: int = 20,
) -> Any:
    """SciPy's ``lobpcg``, solved by qneig from the start X, with the preconditioner M and the constraints Y.

    Parameters
    ----------
    A, X, B, M, Y, tol, maxiter, largest, verbosityLevel, retLambdaHistory, retResidualNormsHistory, restartControl
        As in SciPy. `maxiter` counts outer steps. If those run out, there is a warning, and the best pairs are
        returned. The manual lists the few calls that go to SciPy.

    Returns
    -------
    w : ndarray, shape (k,)
        The eigenvalues. They descend if they are the `largest`, and ascend otherwise.
    v : ndarray, shape (n, k)
    """
    if verbosityLevel or retLambdaHistory or retResidualNormsHistory:
        raise HandOver("the call asks for a record of LOBPCG's own iterations")
    require(isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "fc" and 0 < X.shape[1] <= len(X))
    require((Y is None or len(getattr(Y, "shape", ())) == 2) and (maxiter is None or is_count(maxiter)))
    (n, k), single = X.shape, is_single(X) and all(C is None or is_single(C) for C in (A, B))
    options = {"x0": X, "constraints": Y, "max_outer": maxiter and int(maxiter)}
    options |= {"tol": 0, "atol": float(tol)} if tol and tol > 0 else {"tol": _TOL[single]}
    with drop_in.handing_over():
        A, B, M = (C if C is None else _matrix(C, X, name) for C, name in ((A, "A"), (B, "B"), (M, "M")))
        problem = Problem(A, B, options | {"precond": "auto" if M is None else M})
        try:
            result = problem.result(k, which="largest" if largest else "smallest")
        except ConvergenceError as error:
            if maxiter is None or (result := error.result).stats.outer < maxiter or len(result.eigenvalues) < k:
                raise
            warn(f"Exited at iteration {maxiter} with residuals of up to {result.residuals.max():.1e}. Raise maxiter")
    warn_if_dense(n - (0 if Y is None else Y.shape[1]), k)
    order, kind = slice(None, None, -1 if largest else 1), complex if np.iscomplexobj(X) else result.eigenvectors.dtype
    return in_precision((np.array(result.eigenvalues[order]), np.array(result.eigenvectors[:, order], kind)), single)


def warn_if_dense(rows: int, k: int) -> None:
    """Programs filter this warning of SciPy's by its first words, or expect it."""
    if rows < _ROWS_PER_PAIR * k:
        warn(f"The problem size {rows} is small for {k} pairs, so a dense solver from scipy.linalg would do as well")


def _matrix(given: Any, X: np.ndarray, name: str) -> Any:
    """Unlike SciPy's other calls, this one also takes a function of a block of columns."""
    if callable(given) and not is_matrix_free(given):
        dtype, function = np.asarray(given(X[:, :1].copy())).dtype, given
        given = sla.LinearOperator((len(X),) * 2, lambda x: function(x.reshape(-1, 1)), None, function, dtype)
    return as_square(drop_in.from_pydata(given), name, keep_dense=True)
