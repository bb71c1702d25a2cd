"""A drop-in replacement for `scipy.sparse.linalg.eigsh`."""

from __future__ import annotations

import inspect
import re
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse.linalg as sla

from qneig.api.eigenpairs import newton_grassmann
from qneig.api.eigsh_checks import diagonal_shows_lower, needs_opinv_alone
from qneig.eigen.advice import NoiseError
from qneig.eigen.space import UnboundedError
from qneig.linalg.intake import as_square, is_matrix_free
from qneig.results import ConvergenceError, Step

# Older versions have no `rng`.
_SCIPY_TAKES = inspect.signature(sla.eigsh).parameters

_SINGLE = (np.float32, np.complex64)

# As shares of a typical row: how far rounding the entries to float32 moves an eigenvalue, and how far below the bound
# an eigenvalue may be put down to some such rounding.
_SINGLE_ROUNDING, _JUST_BELOW = 4e-7, 1e-5

# This many pairs may always be found in order to pick the nearest k from them.
_MOST_PAIRS = 300

# SciPy takes any `tol`. A looser one than this would leave doubt about which pairs were found.
_LOOSEST = 1e-2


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
    among the unknowns, with an operator in single precision, or with an `OPinv` beside a placeholder for A.

    Parameters
    ----------
    A, k, M, sigma, which, v0, ncv, maxiter, tol, return_eigenvectors, Minv, OPinv, mode, rng
        As in SciPy. On qneig `tol` bounds the residual, and 0 means as far down as rounding or the noise in an
        operator allows; `v0` is a hint; `OPinv` is the preconditioner of a matrix-free A; `Minv` is not needed.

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
    inverse = None if sigma is None else OPinv
    failure = None
    if bound is not None and _suits_qneig(A, k, M, bound, inverse):
        # One of ARPACK's iterations solves with a whole basis, where a step of qneig may solve once.
        steps = None if maxiter is None else int(maxiter) * (1 if sigma is None else ncv or max(2 * k + 1, 20))
        precond = inverse if inverse is not None and is_matrix_free(A) else "auto"
        options = {"tol": min(max(tol, 0), _LOOSEST), "x0": v0, "precond": precond, "max_outer": steps}
        try:
            found = _nearest_from_above(A, k, M, bound, which != "LA", options | {"seed": _seed(rng)})
        except ConvergenceError as error:
            failure = _no_convergence(error, maxiter)
            if maxiter is None and inverse is None:
                raise failure from error
        else:
            if found and return_eigenvectors:
                return found
            if found:
                descending = sigma is None and not (isinstance(A, np.ndarray) and k == len(A))
                return found[0][:: -1 if descending else 1].copy()
    newer = {}
    if "rng" in _SCIPY_TAKES:
        newer["rng"] = rng
    elif rng is not None and v0 is None:
        v0 = np.random.default_rng(rng).uniform(-1, 1, A.shape[0])
    try:
        return sla.eigsh(A, k, M, sigma, which, v0, ncv, maxiter, tol, return_eigenvectors, Minv, OPinv, mode, **newer)
    except sla.ArpackNoConvergence:
        if failure is None:
            raise
        raise failure from None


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


def _suits_qneig(A: Any, k: int, M: Any, bound: float, OPinv: Any) -> bool:
    """False if a glance shows an eigenvalue below the bound, or for what only SciPy accepts."""
    A, M = as_square(A, "A"), None if M is None else as_square(M, "M")
    if k > A.shape[0] or any(is_matrix_free(B) and B.dtype in _SINGLE for B in (A, M)):
        return False
    return not (diagonal_shows_lower(A, M, bound) or (OPinv is not None and needs_opinv_alone(A, M, bound, OPinv)))


class _PassedBound(Exception):
    """A Ritz value has fallen far below the bound, so an eigenvalue lies there too."""


def _nearest_from_above(
    A: Any, k: int, M: Any, bound: float, either_side: bool, options: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray] | None:
    """The k pairs nearest the bound, or None unless the eigenvalues are all above it or about there.

    Rounding in the entries leaves the zeros of a semidefinite matrix on both sides of zero. With `either_side`, those
    just below the bound are candidates too, and further pairs are found until the nearest k are sure to be among them.
    """
    A, M = as_square(A, "A"), None if M is None else as_square(M, "M")
    reach = _row_size(A) / (_row_size(M) or 1.0) if bound > -np.inf else 0.0

    def watch(step: Step) -> None:
        if step.eigenvalues[0] < bound - _JUST_BELOW * reach:
            raise _PassedBound

    count = k
    while count <= max(8 * k, _MOST_PAIRS):
        try:
            result = newton_grassmann(A, count, M=M, callback=watch, **options)
        except NoiseError as error:
            result = error.result
        except (_PassedBound, UnboundedError):
            return None
        assert result.error_bounds is not None
        distances = result.eigenvalues - bound
        rounding = result.error_bounds + _SINGLE_ROUNDING * reach * (A.dtype in _SINGLE)
        if count == k and (distances >= -rounding).all():
            return result.eigenvalues.copy(), result.eigenvectors.copy("K")
        if not either_side:
            return None
        nearest = np.sort(np.argsort(np.abs(distances), kind="stable")[:k])
        if distances[-1] >= np.abs(distances[nearest]).max() or count == A.shape[0]:
            return result.eigenvalues[nearest], result.eigenvectors[:, nearest]
        count = min(2 * count + 8, A.shape[0])
    return None


def _row_size(A: Any) -> float:
    """The typical size of a row of A, where None is the identity."""
    if A is None:
        return 1.0
    sizes = np.abs(A @ np.random.default_rng(0).choice([-1.0, 1.0], A.shape[0]))
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0


def _no_convergence(error: ConvergenceError, maxiter: int | None) -> Exception:
    result = error.result
    last = result.history[-1]
    count = int(np.argmin([*np.less_equal(last.residuals, last.targets), False]))
    count = 0 if count == len(result.eigenvalues) else count  # Then it is their being leftmost that is in doubt.
    # What went wrong, without the advice, which is in terms of the arguments of `newton_grassmann`.
    state = re.sub(r"max_outer = \d+", f"maxiter = {maxiter}", str(error).partition(". ")[0])
    message = f"{state}. Raise maxiter or tol, or call qneig.newton_grassmann, which takes a preconditioner"
    return sla.ArpackNoConvergence(message, result.eigenvalues[:count].copy(), result.eigenvectors[:, :count].copy())
