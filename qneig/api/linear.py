"""`pcg`: one positive definite linear system."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from qneig.api.checks import kind_of, team_of
from qneig.api.preconditioners import as_preconditioner
from qneig.arguments import check_function, check_integer, check_number
from qneig.krylov.exits import Exit
from qneig.krylov.plain import PlainPCG, norm
from qneig.linalg.dense import NotDefiniteError
from qneig.linalg.intake import as_square, is_complex, is_matrix_free
from qneig.linalg.operands import as_operator, as_vector
from qneig.linalg.operators import Operator, Preconditioner
from qneig.linalg.pencil import Transform
from qneig.linalg.scalars import Array
from qneig.linalg.team import quiet_blas
from qneig.precond.definite import check_diagonal, initial_preconditioner
from qneig.precond.table import USER
from qneig.results import ConvergenceError, LinearResult, UnsuitableProblemError

# PCG's own residual drifts from the true one, so one run aims no lower than this. Another may follow.
_DEEPEST = 1e-15

_BREAKDOWNS = {
    Exit.CURVATURE: "A is not positive definite: PCG found a direction with dᴴAd ≤ 0",
    Exit.INDEFINITE: "the preconditioner M is not positive definite",
    Exit.OVERFLOW: "PCG overflowed: rescale A and M",
}


def pcg(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    M: Any = "auto",
    rtol: float = 1e-8,
    atol: float = 0.0,
    maxiter: int | None = None,
    callback: Callable[[float], object] | None = None,
    threads: int | None = None,
) -> LinearResult:
    """Solve ``A x = b`` by preconditioned conjugate gradients, until ``‖b − Ax‖ ≤ max(rtol·‖b‖, atol)``.

    The test is made on the true residual, not on the one that the iteration carries along.

    Parameters
    ----------
    A : sparse matrix or array, ndarray, or LinearOperator
        Real symmetric or complex Hermitian, and positive definite.
    b, x0 : array of shape (n,)
        The right-hand side, and the start, which is zero by default.
    M : str, None or LinearOperator
        The preconditioner: one of the names that `newton_grassmann` takes as `precond`, or a positive definite
        approximation of A⁻¹ such as an `LBFGS`.
    rtol, atol : float
        The relative and the absolute tolerance on the residual.
    maxiter : int, optional
        The most iterations. By default 10 n.
    callback : callable, optional
        Gets the norm of the residual after each iteration, where SciPy's ``cg`` passes the iterate.
    threads : int, optional
        As for `newton_grassmann`.

    Returns
    -------
    LinearResult

    Raises
    ------
    ValueError
        For bad input, with the cause.
    ConvergenceError
        When the tolerance is not reached. Its ``result`` holds the last iterate. If PCG finds that A or M is not
        positive definite, the error is a ValueError too.

    Examples
    --------
    >>> import qneig
    >>> qneig.pcg([[2, -1], [-1, 2]], [1, 1]).x.round(12)
    array([1., 1.])
    """
    kind = kind_of(M, name="M")
    check_number("rtol", rtol, below=1)
    check_number("atol", atol)
    check_integer("maxiter", maxiter, 0, optional=True)
    check_function("callback", callback, optional=True)
    A = as_square(A, "A")
    n, transform = A.shape[0], Transform(is_complex(A) or is_complex(M) or np.iscomplexobj(b) or np.iscomplexobj(x0))
    b = transform.inward(as_vector(b, "b", n, transform)[:, None])
    x = transform.inward(as_vector(np.zeros(n) if x0 is None else x0, "x0", n, transform)[:, None])
    if not b.any():
        x.fill(0)

    with team_of(threads) as team, contextlib.nullcontext() if is_matrix_free(A) else quiet_blas():
        operator = as_operator(team, A, "A", n, transform)
        try:
            check_diagonal(operator, "A")
            P = None if kind == USER else initial_preconditioner(operator, "A", kind, "auto")[0]
        except NotDefiniteError as error:
            raise ValueError(str(error)) from None
        P, target = P or as_preconditioner(M, "M", n, transform), max(rtol * norm(b), atol)
        reason, residual, steps = _solve(operator, P, b, x, target, 10 * n if maxiter is None else maxiter, callback)

    result = LinearResult(transform.outward(x)[:, 0], residual, residual <= target, steps)
    if result.converged:
        return result
    if reason in _BREAKDOWNS:
        raise UnsuitableProblemError(_BREAKDOWNS[reason], result)
    state = f"the residual is {residual:.2e}, and has to reach {target:.2e}"
    if reason == Exit.MAX_INNER:
        raise ConvergenceError(f"maxiter = {steps} was reached: {state}. Allow more, or use a stronger M", result)
    raise ConvergenceError(f"rounding errors have stalled PCG: {state}. Loosen rtol", result)


def _solve(
    A: Operator, P: Preconditioner, b: Array, x: Array, target: float, most: int, callback: Any
) -> tuple[Exit, float, int]:
    """Improve the block x in place, starting again from the true residual for as long as that helps."""
    solver, Ax = PlainPCG(A.team, A.rows, x.dtype), np.empty_like(x)
    reason, residual, steps = Exit.TOLERANCE, np.inf, 0

    def report(reduction: float) -> None:
        if callback:
            callback(reduction * residual)

    while True:
        A.apply(x, Ax)
        r = (b - Ax)[:, 0]
        before, residual = residual, norm(r)
        if residual <= target or reason != Exit.TOLERANCE or not residual < before:
            return reason, residual, steps
        solution = solver.solve(A, P, r, max(target / residual / (2 if steps else 1), _DEEPEST), most - steps, report)
        x[:, 0] += solution.s
        reason, steps = solution.exit, steps + solution.steps
