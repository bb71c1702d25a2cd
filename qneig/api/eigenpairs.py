"""`newton_grassmann`: checks the arguments, and wires the solver to them."""

from __future__ import annotations

import contextlib
import math
import os
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from qneig.api.advice import explain
from qneig.api.choices import kind_of, team_of, warn_of_unused
from qneig.api.journal import Journal
from qneig.api.setting import Setting, setting_for
from qneig.arguments import check_function, check_number
from qneig.eigen.answer import answer
from qneig.eigen.certificate import certificate_of
from qneig.eigen.options import Options
from qneig.eigen.solver import Solver
from qneig.eigen.space import Pairs
from qneig.eigen.start import block_shape
from qneig.linalg.intake import is_complex, make_pencil
from qneig.linalg.team import Team
from qneig.precond.auto import Chooser
from qneig.precond.initial import KINDS, Builder
from qneig.results import ConvergenceError, EigenResult, Step

if TYPE_CHECKING:
    from qneig.api.keeper import Keeper


def newton_grassmann(
    A: Any,
    k: int = 1,
    *,
    M: Any = None,
    tol: float = 1e-8,
    x0: Any = None,
    constraints: Any = None,
    method: str = "auto",
    precond: Any = "auto",
    drop_tol: float | str | None = "auto",
    update: str = "auto",
    memory: int = 10,
    scale: float | str = "auto",
    max_inner: int = 50,
    max_outer: int | None = None,
    max_time: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    certify: bool = False,
    callback: Callable[[Step], object] | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> EigenResult:
    """Find the k smallest eigenvalues of ``A u = λ M u``, and their eigenvectors.

    A pair has converged when ``‖Au − θMu‖ ≤ tol·|θ|·‖Mu‖ + 100 ε ‖|A||u| + d|u|‖``, where d is the smallest nonzero
    ``|A_ii|``. The second term is the rounding floor, which lets a zero eigenvalue converge.

    Parameters
    ----------
    A : sparse matrix or array, ndarray, LinearOperator, or petsc4py Mat
        Real symmetric or complex Hermitian. It may be singular or indefinite. With a Mat, which has to be real, all
        its ranks make the call, and `x0`, `constraints` and the eigenvectors hold each rank's own rows.
    k : int
        How many pairs to find.
    M : same kinds as A, optional
        The mass matrix: positive semidefinite. Where it has no mass, A must be positive definite.
    tol : float
        The relative tolerance on the residual.
    x0 : array of shape (n,) or (n, m), or EigenResult, optional
        A guess. It is only a hint: the result is the leftmost pairs even if it is orthogonal to them.
    constraints : array of shape (n,) or (n, m), or EigenResult, optional
        Seek pairs that are M-orthogonal to these columns. Residuals are then taken within that subspace.
    method : {"auto", "jd", "newton"}
        "newton" takes the step ``u ← (u + s) / ‖u + s‖``. "jd" takes the best vectors of a search space.
    precond : {"auto", "amg", "cholesky", "fsai", "ic", "jacobi", "none"} or LinearOperator
        The initial preconditioner P0. An operator must be a positive definite approximation of ``(A − σM)⁻¹``, for a
        σ at or below the eigenvalues. With a Mat, also "gamg" or a PETSc PC.
    drop_tol : float, None or "auto"
        The drop tolerance of "ic", or None for IC(0). With ``precond="auto"``, giving it selects "ic".
    update : {"auto", "bfgs", "sr1", "none"}
        The quasi-Newton update that improves P0 at each step.
    memory : int
        How many pairs the update keeps.
    scale : float or "auto"
        For "sr1": the factor on the Cholesky factor of P0 that keeps the update positive definite. 1.0 turns it off.
    max_inner : int
        The most PCG iterations in one step.
    max_outer : int, optional
        The most steps. Without it the solve ends only by converging or stalling.
    max_time : float, optional
        The most seconds.
    checkpoint : path, optional
        An HDF5 file to save the solve to: at intervals, on any stop (KeyboardInterrupt included), and at the end. If
        it exists the solve carries on from it, in place of `x0`, also to a larger k or a tighter `tol`. The history
        and the counts then cover all runs, while `max_outer` and `max_time` apply to each.
    checkpoint_every : float
        The seconds between saves. 0 saves at every step.
    certify : bool
        Show that no eigenvalue was missed, by the inertia of a factorisation where that is affordable.
    callback : callable, optional
        Gets each record of the history as it is made.
    seed : int
        Seeds the random start. The same input, seed and thread count give the same bits.
    threads : int, optional
        By default ``QNEIG_NUM_THREADS``, ``OMP_NUM_THREADS`` or the like, and otherwise the cores at hand, up to 8.
        With a Mat, one for each rank.

    Returns
    -------
    EigenResult

    Raises
    ------
    ValueError
        For bad input, with the cause. That includes a checkpoint that is damaged, in use, or another problem's.
    ConvergenceError
        When the solve runs out of steps or time, or stalls. Its ``result`` holds the best pairs so far.

    Examples
    --------
    >>> import numpy as np, qneig
    >>> qneig.newton_grassmann(np.array([[2.0, -1.0], [-1.0, 2.0]]), k=2).eigenvalues.round(12)
    array([1., 3.])
    """
    began = time.perf_counter()
    with setting_for(A, threads) as setting:
        with setting.team.together():
            if getattr(k, "ndim", 0):
                raise ValueError("k, the second argument, is a count: pass a mass matrix as M=, and a guess as x0=")
            kind = kind_of(precond, (*KINDS, "gamg"), drop_tol)
            options = Options(
                k, tol, method, kind, drop_tol, update, memory, scale,
                max_inner, max_outer, max_time, bool(certify), seed,
            )  # fmt: skip
            if scale != "auto" and update != "sr1":
                warn_of_unused("scale", "update='sr1'")
            _check_observers(callback, checkpoint, checkpoint_every)
        setting.agree(**vars(options), M=M is None, checkpoint=checkpoint and os.fspath(checkpoint))
        setting.take(A, M)
        with setting.team.together():
            if k > (n := setting.size):
                raise ValueError(f"k = {k} is too large: A has {n} rows, so only {n} eigenvalues. Ask for fewer")
            hint, fixed = _columns(x0, setting.rows, "x0"), _columns(constraints, setting.rows, "constraints")
        setting.agree(x0=(x0 is None, hint.shape[1], hint.dtype), constraints=fixed.shape[1])
        hint, fixed = _scaled(setting.team, hint), _scaled(setting.team, fixed)

        with _keeping(setting, checkpoint, checkpoint_every) as keeper, setting.blas():
            chooser, frame = setting.pose(options, precond if kind == "user" else None, is_complex(fixed))
            solver = Solver(chooser, options, frame.span(fixed), frame.copies)
            journal = Journal(solver, frame, began, callback)
            if keeper:
                keeper.attach(journal)
                if result := keeper.finished():
                    return result
            if not (keeper and keeper.resume()):
                solver.start(None if x0 is None else frame.span(hint))
            with keeper.guarding() if keeper else journal.guarding():
                pairs, result = _finish(solver, journal, keeper)
            if result.converged:
                return result
            message = explain(solver, pairs, journal.stop(), keeper.advice if keeper else "")
    raise ConvergenceError(message, result)


def _check_observers(callback: Any, checkpoint: Any, checkpoint_every: Any) -> None:
    check_function("callback", callback, optional=True)
    if checkpoint is not None and not (isinstance(checkpoint, str | os.PathLike) and os.fspath(checkpoint)):
        raise ValueError(f"checkpoint must be the path of a file, not {checkpoint!r}")
    check_number("checkpoint_every", checkpoint_every, also=(math.inf,))


def _keeping(
    setting: Setting, checkpoint: str | os.PathLike[str] | None, every: float
) -> contextlib.AbstractContextManager[Keeper | None]:
    if checkpoint is None:
        return contextlib.nullcontext()
    from qneig.api.keeper import Keeper  # A solve with no checkpoint is spared the imports.

    return Keeper(setting, checkpoint, every)


def _finish(solver: Solver, journal: Journal, keeper: Keeper | None) -> tuple[Pairs, EigenResult]:
    while True:  # Complex vectors are combined from real ones, and may then miss the test.
        pairs, done = solver.run(keeper or journal)
        solver.release()
        found = answer(solver, pairs, journal.frame)
        if not done or found.accurate or not solver.tighten():
            break
    certificate = certificate_of(solver.audit, journal.frame) if done and solver.options.certify else None
    result = journal.result(found, done and found.accurate, certificate)
    if keeper:
        keeper.save(pairs, result)
    return pairs, result


def _columns(X: Any, n: int, name: str) -> np.ndarray:
    if X is None:
        return np.empty((n, 0))
    X = getattr(X, "eigenvectors", X)
    try:
        X = np.asarray(X.toarray() if hasattr(X, "toarray") else X)
    except ValueError:
        raise ValueError(f"{name} must be one array: of eigenvalues and eigenvectors, pass the vectors alone") from None
    if X.dtype.kind not in "biufc" or X.ndim not in (1, 2) or len(X) != n:
        raise ValueError(
            f"{name} must be numbers in the shape ({n},) or ({n}, m), not {X.dtype} in the shape {X.shape}"
        )
    if not np.isfinite(X).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return (X[:, None] if X.ndim == 1 else X).astype(complex if X.dtype.kind == "c" else float, copy=False)


def _scaled(team: Team, X: np.ndarray) -> np.ndarray:
    """A copy of a user's columns, whose largest entries are about 1."""
    largest = np.max(team.gather(np.abs(X).max(axis=0, initial=0)), axis=0)
    return X / np.exp2(np.frexp(largest)[1] - 1.0)


def auto_choice(A: Any, M: Any = None, k: int = 1) -> tuple[str, str]:
    """The P0 that "auto" would begin with, and why."""
    with team_of(None) as team:
        pencil, frame = make_pencil(team, A, M)
        plan = Chooser(Builder(pencil), "auto", "auto", block_shape(k * frame.copies)[1]).first()
    return plan.kind, plan.reason
