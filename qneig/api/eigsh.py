"""A drop-in replacement for `scipy.sparse.linalg.eigsh`."""

from __future__ import annotations

import inspect
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse.linalg as sla

from qneig.api.eigenpairs import newton_grassmann
from qneig.linalg.intake import as_square, is_matrix_free
from qneig.results import ConvergenceError, EigenResult

# Older versions have no `rng`.
_SCIPY_TAKES = inspect.signature(sla.eigsh).parameters


def eigsh(
    A: Any,
    k: int = 6,
    M: Any = None,
    sigma: float | None = None,
    which: str = "LM",
    v0: Any = None,
    ncv: int | None = None,
    maxiter: int | None = None,
    tol: float = 0,
    return_eigenvectors: bool = True,
    Minv: Any = None,
    OPinv: Any = None,
    mode: str = "normal",
    rng: Any = None,
) -> Any:
    """SciPy's ``eigsh``, on qneig whenever the call asks for the leftmost pairs.

    These calls run on qneig:

    - ``which="SA"`` with no `sigma`;
    - ``which="SM"`` with no `sigma`, if no eigenvalue turns out to be negative;
    - ``which="LM"`` or ``"LA"`` with ``sigma ≤ 0`` and ``mode="normal"``, if no eigenvalue turns out to be below sigma.

    Every other call goes to SciPy unchanged, and so does one with k above the size of A, with Lagrange multipliers
    among the unknowns, or with an operator in single precision.

    Parameters
    ----------
    A, k, M, sigma, which, v0, ncv, maxiter, tol, return_eigenvectors, Minv, OPinv, mode, rng
        As in SciPy. On qneig `tol` bounds the residual, and 0 means down to the rounding floor; `maxiter` counts outer
        steps; `v0` is a hint; `OPinv` is the preconditioner of a matrix-free A; `ncv` and `Minv` are not needed.

    Returns
    -------
    w : ndarray, shape (k,)
        The eigenvalues. On qneig they ascend, except that with neither `sigma` nor vectors they descend, as SciPy's do.
    v : ndarray, shape (n, k)
        The eigenvectors, unless `return_eigenvectors` is false.

    Raises
    ------
    scipy.sparse.linalg.ArpackNoConvergence
        With the pairs that did converge.
    """
    bound = _lower_bound(sigma, which, mode)
    if bound is not None and _suits_qneig(A, k, M, bound):
        steps = None if maxiter is None else int(maxiter)
        precond = OPinv if OPinv is not None and sigma is not None and is_matrix_free(A) else "auto"
        try:
            result = newton_grassmann(
                A, k, M=M, tol=max(tol, 0), x0=v0, precond=precond, max_outer=steps, seed=_seed(rng)
            )
        except ConvergenceError as error:
            if not _is_below(error.result, bound):
                raise _no_convergence(error) from error
        else:
            if not _is_below(result, bound):
                if return_eigenvectors:
                    return result.eigenvalues.copy(), result.eigenvectors.copy("K")
                return result.eigenvalues[:: -1 if sigma is None else 1].copy()
    newer = {}
    if "rng" in _SCIPY_TAKES:
        newer["rng"] = rng
    elif rng is not None and v0 is None:
        v0 = np.random.default_rng(rng).uniform(-1, 1, A.shape[0])
    return sla.eigsh(A, k, M, sigma, which, v0, ncv, maxiter, tol, return_eigenvectors, Minv, OPinv, mode, **newer)


def _seed(rng: Any) -> int:
    if rng is None:
        return 0
    return int(rng if isinstance(rng, Integral) else np.random.default_rng(rng).integers(2**31))


def _lower_bound(sigma: float | None, which: str, mode: str) -> float | None:
    """The call asks for the leftmost pairs if no eigenvalue is below this. None if it does not in any case."""
    if sigma is None:
        return {"SA": -np.inf, "SM": 0.0}.get(which)
    leftmost = which in ("LM", "LA") and mode == "normal" and np.isrealobj(sigma) and sigma <= 0
    return float(sigma) if leftmost else None


def _suits_qneig(A: Any, k: int, M: Any, bound: float) -> bool:
    """False if the diagonals already show an eigenvalue below the bound, or for what only SciPy accepts."""
    A, M = as_square(A, "A"), None if M is None else as_square(M, "M")
    operators = [matrix for matrix in (A, M) if is_matrix_free(matrix)]
    if k > A.shape[0] or any(operator.dtype in (np.float32, np.complex64) for operator in operators):
        return False
    if operators or (M is not None and M.shape != A.shape):
        return True
    diagonal = A.diagonal().real
    mass = np.ones(len(diagonal)) if M is None else M.diagonal().real
    multipliers = (mass == 0) & (diagonal <= 0) & (np.diff(A.indptr) > 0)
    return not (multipliers.any() or (bound > -np.inf and (diagonal < bound * mass).any()))


def _is_below(result: EigenResult, bound: float) -> bool:
    """A zero eigenvalue may come out negative, by as much as the rounding floor."""
    length = np.linalg.norm(result.eigenvectors[:, 0])  # At least 1 / ‖Mu‖.
    return bool(result.eigenvalues[0] + result.history[-1].targets[0] * length < bound)


def _no_convergence(error: ConvergenceError) -> Exception:
    result = error.result
    last = result.history[-1]
    count = int(np.argmin([*np.less_equal(last.residuals, last.targets), False]))
    count = 0 if count == len(result.eigenvalues) else count  # Then it is their being leftmost that is in doubt.
    # What went wrong, without the advice, which is in terms of the arguments of `newton_grassmann`.
    state = str(error).partition(". ")[0].replace("max_outer", "maxiter")
    message = f"{state}. Raise maxiter or tol, or call qneig.newton_grassmann, which takes a preconditioner"
    return sla.ArpackNoConvergence(message, result.eigenvalues[:count].copy(), result.eigenvectors[:, :count].copy())
