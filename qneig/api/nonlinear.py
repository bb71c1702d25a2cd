"""`inexact_newton`: checks the arguments, and wires the solver to them."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from qneig.api.checks import kind_of, team_of
from qneig.api.preconditioners import as_preconditioner
from qneig.arguments import check_function
from qneig.jit.clock import Stopwatch
from qneig.linalg.operands import as_vector
from qneig.linalg.pencil import Transform
from qneig.linalg.team import quiet_blas
from qneig.nonlinear.preconditioner import AdaptivePreconditioner
from qneig.nonlinear.solver import Solver
from qneig.nonlinear.system import Options, System
from qneig.precond.table import USER
from qneig.results import NewtonResult, NewtonStep


def inexact_newton(
    F: Callable[[np.ndarray], Any],
    x0: Any,
    jac: Any = None,
    *,
    tol: float = 1e-10,
    atol: float = 0.0,
    forcing: float | str = "auto",
    precond: Any = "auto",
    drop_tol: float | str | None = "auto",
    refresh: int | str = "auto",
    update: str = "auto",
    memory: int = 4,
    scale: float | str = "auto",
    max_inner: int = 2000,
    max_outer: int | None = 200,
    max_time: float | None = None,
    callback: Callable[[NewtonStep], object] | None = None,
    threads: int | None = None,
) -> NewtonResult:
    """Solve ``F(x) = 0``, where the Jacobian J is symmetric positive definite, by Newton's method with PCG.

    It has converged when ``‖F‖ ≤ atol``, or when ``‖F‖ ≤ tol·‖F(x0)‖`` and the estimated error of x is below ``√tol``
    times the largest entry of the last two iterates. The rounding floor ``4ε ‖|J||x|‖`` also counts as small enough.

    Parameters
    ----------
    F : callable
        Maps a real array in the shape of `x0` to as many real numbers.
    x0 : array or NewtonResult
        The start. Steps from a poor one are shortened by backtracking.
    jac : callable or matrix, optional
        Maps x to the Jacobian: a sparse matrix, an ndarray or a LinearOperator. Without it, products with the Jacobian
        are finite differences of F, which suit unknowns of size one or more.
    tol, atol : float
        The relative and the absolute tolerance on ‖F‖.
    forcing : float or "auto"
        The relative residual to which each linear system is solved. "auto" is Eisenstat and Walker's choice.
    precond, drop_tol, memory, scale, max_inner, max_outer, max_time, callback, threads
        As for `newton_grassmann`. An operator as `precond` is a positive definite approximation of J⁻¹.
    refresh : int, "auto", "memory" or "never"
        When P0 is rebuilt from the current Jacobian: every so many steps, every `memory` steps, or with "auto" once
        the old one has wasted as much work as a new one costs.
    update : {"auto", "bfgs", "sr1", "none"}
        The quasi-Newton update that improves P0 with the pair ``s = x₊ − x``, ``y = F₊ − F`` of each step.

    Returns
    -------
    NewtonResult

    Raises
    ------
    ValueError
        For bad input, with the cause.
    ConvergenceError
        When the solve runs out of steps or time, or stalls. Its ``result`` holds the last iterate. If F is not finite
        at x0, or a Jacobian is not symmetric positive definite, the error is a ValueError too.

    Examples
    --------
    >>> import qneig
    >>> problem = qneig.gallery.bratu((198, 198))
    >>> result = qneig.inexact_newton(problem.F, problem.x0, jac=problem.jac)
    >>> print(f"{result.x.min():.4f}")
    -7.2989
    """
    watch, kind = Stopwatch(), kind_of(precond, drop_tol)
    options = Options(
        tol, atol, forcing, kind, drop_tol, refresh, update, memory, scale, max_inner, max_outer, max_time
    )
    check_function("F", F)
    check_function("callback", callback, optional=True)
    if isinstance(jac, bool | str):
        raise ValueError(f"jac must be a function of x or a matrix, not {jac!r}. Leave it out for finite differences")
    x0 = np.atleast_1d(x0.x if isinstance(x0, NewtonResult) else x0)
    x = as_vector(x0, "x0")
    user = as_preconditioner(precond, "precond", len(x), Transform()) if kind == USER else None

    # Without a Jacobian the work is in F, which may well need BLAS's threads.
    with team_of(threads) as team, contextlib.nullcontext() if jac is None else quiet_blas():
        return Solver(System(team, F, jac, x0.shape), AdaptivePreconditioner(options, user), watch, callback).run(x)
