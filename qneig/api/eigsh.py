"""A drop-in replacement for `scipy.sparse.linalg.eigsh`."""

import re
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse.linalg as sla

from qneig.api import drop_in
from qneig.api.drop_in import HandOver, from_pydata, is_real, require
from qneig.api.eigsh_selection import Pairs, Problem, as_operator, leftmost_unless_below, noise, select
from qneig.arguments import warn
from qneig.linalg.intake import as_square, is_matrix_free
from qneig.linalg.scalars import EPS, Array
from qneig.results import ConvergenceError

# SciPy takes any `tol`. A looser one than this would leave doubt about which pairs were found.
_LOOSEST = 1e-2

# A preconditioner of K does not magnify some vectors by this factor more than K⁻¹ does, relative to the others.
_UNRELATED = 30

# An inverse on a subspace is this many times as accurate there. It removes a mode if it magnifies that by less than the
# second share of what it does to a random vector.
_ON_RANGE, _REMOVED = 1e-5, 1e-2

# Power steps that draw a random vector towards the eigenvalues nearest sigma.
_POWER_STEPS = 4


@drop_in.backed_by_scipy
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
    """SciPy's ``eigsh``, solved by qneig for every `which`, `sigma` and `mode`.

    A few calls go to SciPy unchanged, chiefly those whose `OPinv` stands in for A. The manual lists them.

    Parameters
    ----------
    A, k, M, sigma, which, v0, ncv, maxiter, tol, return_eigenvectors, Minv, OPinv, mode, rng
        As in SciPy. On qneig `tol` bounds the residual, and 0 means as far down as rounding or the noise in an
        operator allows; `v0` is a hint; `OPinv` is the preconditioner of a matrix-free A; `Minv` is not needed.

    Returns
    -------
    w : ndarray, shape (k,)
        The eigenvalues. They ascend, except that with neither `sigma` nor vectors they are in SciPy's order.
    v : ndarray, shape (n, k)
        The eigenvectors, unless `return_eigenvectors` is false.

    Raises
    ------
    scipy.sparse.linalg.ArpackNoConvergence
        With the pairs that did converge.
    """
    given, A, M = A, from_pydata(A), from_pydata(M)
    A, M = as_square(A, "A", keep_dense=True), None if M is None else as_square(M, "M", keep_dense=True)
    require(_is_valid(A, M, k, sigma, which, mode) and is_real(tol))
    if v0 is not None and np.size(v0) != A.shape[0]:  # ARPACK would write beyond its end.
        raise ValueError(f"v0 has {np.size(v0)} entries, but A has {A.shape[0]} rows")
    # One of ARPACK's iterations solves with a whole basis, where a step of qneig may solve once.
    steps = None if maxiter is None else int(maxiter) * (1 if sigma is None else ncv or max(2 * k + 1, 20))
    if sigma is None and M is None and which in ("LA", "LM"):
        A = as_operator(A)
    options = drop_in.options_for(A, min(tol, _LOOSEST), v0 if v0 is None else np.ravel(v0), steps, rng, sigma)
    problem = Problem(A, M, options | {"drop_in": "products" if sigma is None else "factor"})
    final = _is_leftmost(sigma, which, mode) and OPinv is None  # SciPy would do no better.
    with nullcontext() if final else drop_in.handing_over():
        try:
            values, vectors = _solve(problem, int(k), which, sigma if sigma is None else float(sigma), mode, OPinv)
        except ConvergenceError as error:
            if final and maxiter is None:
                raise _no_convergence(error, maxiter) from error
            raise HandOver("qneig did not converge") from _no_convergence(error, maxiter)
    if return_eigenvectors:
        return np.array(values), np.array(vectors)
    whole = isinstance(given, np.ndarray) and k == len(given)
    return np.array(values if whole or sigma is not None else _in_scipys_order(values, which))


def _is_valid(A: Any, M: Any, k: Any, sigma: Any, which: str, mode: str) -> bool:
    """False for a call that SciPy refuses, or answers in a way of its own."""
    sizes = isinstance(k, Integral) and 0 < int(k) <= A.shape[0] and (M is None or M.shape == A.shape)
    shift = sigma is None or (np.isrealobj(sigma) and (mode == "normal" or (mode in ("buckling", "cayley") and sigma)))
    return bool(sizes and shift and which in ("LM", "SM", "LA", "SA", "BE"))


def _is_leftmost(sigma: float | None, which: str, mode: str) -> bool:
    """Whether the call asks for the leftmost pairs, if A is semidefinite."""
    return which in ("SA", "SM") if sigma is None else which in ("LM", "LA") and mode == "normal" and sigma <= 0


def _solve(problem: Problem, k: int, which: str, sigma: float | None, mode: str, OPinv: Any) -> Pairs:
    A, M, steps, leftmost = problem.A, problem.M, problem.options["max_outer"], _is_leftmost(sigma, which, mode)
    if sigma is None and not leftmost:
        require(k < A.shape[0])
        drop_in.require_many(steps)
    if sigma is None or OPinv is None or _inverts(A, M, sigma, OPinv := sla.aslinearoperator(OPinv)):
        return select(problem, k, which, sigma, mode)
    if leftmost and not _needs_opinv_alone(A, M, sigma, OPinv):
        if is_matrix_free(A):
            problem = replace(problem, options=problem.options | {"precond": OPinv})
        if (found := leftmost_unless_below(problem, k, sigma)) and not _passes_over(OPinv, M, found[1]):
            return found
    raise HandOver("OPinv stands in for A, or serves a shift inside the spectrum")


def _in_scipys_order(values: Array, which: str) -> Array:
    """The order in which SciPy returns the eigenvalues alone, when there is no shift."""
    if which in ("LM", "SM"):
        values = values[np.argsort(np.abs(values), kind="stable")]
    return values[::-1] if which in ("SA", "SM") else values


def _no_convergence(error: ConvergenceError, maxiter: int | None) -> Exception:
    result = error.result
    last = result.history[-1]
    way = -1 if result.which == "largest" else 1
    count = int(np.argmin([*np.less_equal(last.residuals, last.targets)[::way], False]))
    count = 0 if count == len(result.eigenvalues) else count  # Then it is their being the wanted ones that is in doubt.
    kept = np.sort(np.arange(len(result.eigenvalues))[::way][:count])
    # What went wrong, without the advice, which is in terms of the arguments of `newton_grassmann`.
    state = re.sub(r"max_outer = \d+", f"maxiter = {maxiter}", str(error).partition(". ")[0])
    message = f"{state}. Raise maxiter or tol, or call qneig.newton_grassmann, which takes a preconditioner"
    return sla.ArpackNoConvergence(message, result.eigenvalues[kept], result.eigenvectors[:, kept])


def _inverts(A: Any, M: Any, sigma: float, OPinv: Any) -> bool:
    """Whether A and M are stored, and OPinv is the inverse of ``A − σM``."""
    if is_matrix_free(A) or is_matrix_free(M):
        return False
    y = OPinv.matvec(noise(A))
    return _parallel(A @ y - sigma * (y if M is None else M @ y), noise(A))


def _needs_opinv_alone(A: Any, M: Any, sigma: float, OPinv: Any) -> bool:
    """Whether OPinv is no positive definite approximation of the inverse of ``K = A − σM``.

    Then an eigenvalue lies below σ, or OPinv holds supports or a projection, or A is a placeholder, which SciPy never
    multiplies by.
    """
    x, ratios, exact = noise(A), [], False
    for step in range(_POWER_STEPS):
        y = OPinv.matvec(x.copy())
        try:
            Ay = A @ y
        except Exception:  # A placeholder may raise anything.
            return True
        My = y if M is None else M @ y
        Ky, of_inverse = Ay - sigma * My, np.vdot(x, y).real
        if not (of_inverse > 0 and (of_K := np.vdot(y, Ky).real) > 0):
            return True
        if step == 0:
            exact, is_diagonal = _parallel(Ky, x), _parallel(A @ x, x * (A @ np.ones(len(x))))
            if not exact and (is_diagonal or _parallel(Ay, My) or _is_singular(OPinv, x, y, Ky)):
                return True
        ratios.append(of_K / of_inverse)
        x = My / np.linalg.norm(My)
    if unrelated := not exact and max(ratios) > _UNRELATED * ratios[0]:
        warn("OPinv is far from the inverse of A − sigma·M. As in SciPy, A was ignored and OPinv alone was used")
    return bool(unrelated)


def _is_singular(P: Any, x: Array, y: Array, Ky: Array) -> bool:
    """Whether ``y = P x`` has rows of zeros, or P inverts K on its own range though it does not on x."""
    if np.abs(y).min() <= EPS * np.median(np.abs(y)) ** 2 / np.abs(y).max():
        return True
    error, again = (np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in ((Ky, x), (P.matvec(Ky.copy()), y)))
    return bool(again < _ON_RANGE * min(float(error), 1.0))


def _passes_over(OPinv: Any, M: Any, U: Array) -> bool:
    """Whether OPinv all but removes one of these lowest modes, which any approximate inverse would favour."""
    X = np.column_stack([noise(U), U if M is None else M @ U])
    gains = [float(abs(np.vdot(x, OPinv.matvec(x.copy()))) / np.vdot(x, x).real) for x in X.T]
    return bool(min(gains[1:]) < _REMOVED * gains[0])


def _parallel(x: Array, y: Array) -> bool:
    return bool(abs(np.vdot(x, y)) > (1 - 1e-8) * np.linalg.norm(x) * np.linalg.norm(y))
