"""`newton_grassmann`: checks the arguments, and wires the solver to them."""

from __future__ import annotations

import contextlib
import inspect
import math
import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import scipy.sparse as sp

from qneig.api.checks import checked_columns, checked_diagonal, checked_modes, kind_of, warn_of_unused
from qneig.api.compile_ahead import compiling_ahead
from qneig.api.driver import Driver
from qneig.api.progress import reporting
from qneig.arguments import TooManyPairsError, check_choice, check_function, check_integer, check_number
from qneig.backend import backend_for_matrix
from qneig.backend.serial import Backend
from qneig.eigen.bounds import warn_of_loose_bounds
from qneig.eigen.carryover import Carryover
from qneig.eigen.mirror import mirrored, mirrored_step
from qneig.eigen.monitor import Monitor
from qneig.eigen.options import Options
from qneig.eigen.problem import Problem
from qneig.eigen.route import Route
from qneig.eigen.router import choose_route
from qneig.jit.clock import Stopwatch
from qneig.linalg.intake import is_complex
from qneig.linalg.memory import Budget, within
from qneig.precond.kind import block_shape
from qneig.precond.table import USER
from qneig.results import ConvergenceError, EigenResult, Step

if TYPE_CHECKING:
    from qneig.checkpoint.checkpointer import Checkpointer

_CHECKPOINT_EVERY = 60.0

# What the solve of each living result found out beside its pairs, in case that result comes back as x0.
_LEFT_BY: WeakKeyDictionary[EigenResult, Carryover] = WeakKeyDictionary()


def newton_grassmann(
    A: Any,
    k: int = 1,
    *,
    M: Any = None,
    which: str = "smallest",
    sigma: float | None = None,
    interval: tuple[float, float] | None = None,
    above: float | None = None,
    tol: float = 1e-8,
    atol: float = 0.0,
    x0: Any = None,
    constraints: Any = None,
    near_null_space: Any = None,
    coordinates: Any = None,
    diagonal: Any = None,
    method: str = "auto",
    precond: Any = "auto",
    drop_tol: float | str | None = "auto",
    update: str = "auto",
    memory: int = 10,
    scale: float | str = "auto",
    max_inner: int = 50,
    max_outer: int | None = None,
    max_time: float | None = None,
    max_matvecs: int | None = None,
    max_memory: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = _CHECKPOINT_EVERY,
    certify: bool = False,
    callback: Callable[[Step], object] | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> EigenResult:
    """Find eigenvalues of ``A u = λ M u``, by default the k smallest, and their eigenvectors.

    A pair has converged when ``‖Au − θMu‖ ≤ max(tol·|θ|·‖Mu‖, atol) + 100 ε (‖|A||u| + d|u|‖ + |θ|·‖|M||u|‖)``, where
    d is the smallest nonzero ``|A_ii|``. The last term is the rounding floor, which lets a zero eigenvalue converge.
    The result's ``error_bounds`` say how accurate that makes the eigenvalues, and there is a warning if they are wide.

    Parameters
    ----------
    A : sparse matrix or array, ndarray, LinearOperator, or petsc4py Mat
        Real symmetric or complex Hermitian. It may be singular or indefinite. With a Mat, which has to be real, all
        its ranks make the call, and `x0`, `constraints` and the eigenvectors hold each rank's own rows.
    k : int
        How many pairs to find.
    M : same kinds as A, optional
        The mass matrix: positive semidefinite. Unknowns with no mass on which A is not positive definite are taken as
        Lagrange multipliers.
    which : {"smallest", "largest"}
        The end of the spectrum, algebraically. Give at most one of `which`, `sigma`, `interval` and `above`.
    sigma : float, optional
        Find the k eigenvalues nearest this number.
    interval : (float, float), optional
        Find every eigenvalue from the first number to the second, whatever k is. Either may be infinite.
    above : float, optional
        Find the k smallest eigenvalues that are greater than this number.
    tol : float
        The relative tolerance on the residual. 0 asks for what rounding, or the noise in an operator, allows.
    atol : float
        A residual that is small enough, whatever the eigenvalue. The vectors are M-normalised.
    x0 : array of shape (n,) or (n, m), or EigenResult, optional
        A guess. It is only a hint: the result is the wanted pairs even if it is orthogonal to them.
    constraints : array or sparse matrix of shape (n, m), vector, or EigenResult, optional
        Seek pairs that are M-orthogonal to these columns. Residuals are then taken within that subspace. A sparse
        matrix, such as the discrete gradient of edge elements, may have any number of columns.
    near_null_space : array of shape (n, m), optional
        Motions that take almost no energy, such as rigid-body modes. Multigrid keeps them on its coarse levels. They
        affect the speed alone.
    coordinates : array of shape (nodes, 2) or (nodes, 3), optional
        The positions of a structure's nodes, from which its rigid-body modes follow. With neither this nor
        `near_null_space`, those of a solid are recovered from A.
    diagonal : array of shape (n,), optional
        The diagonal of a matrix-free A, or an approximation of it. It gives the first vectors, and the preconditioner
        ``|diagonal − θ|⁻¹``, which follows the Ritz value θ.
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
        The most seconds, not counting those that go into compiling.
    max_matvecs : int, optional
        The most products with A. The first k + 3 are always taken, and a step on a block of vectors is finished.
    max_memory : int, optional
        The most bytes that the solve may add to the process. The route is chosen to fit.
    checkpoint : path, optional
        An HDF5 file to save the solve to: at intervals, on any stop (KeyboardInterrupt included), and at the end. If
        it exists the solve carries on from it, in place of `x0`, also to a larger k or a tighter `tol`. The history
        and the counts then cover all runs, while `max_outer`, `max_time` and `max_matvecs` apply to each.
    checkpoint_every : float
        The seconds between saves. 0 saves at every step.
    certify : bool
        Show that no eigenvalue was missed, by the inertia of a factorisation where that is affordable.
    callback : callable, optional
        Gets each record of the history as it is made.
    seed : int
        Seeds the random start. The same input, seed and thread count give the same bits.
    threads : int, optional
        By default ``QNEIG_NUM_THREADS``, ``OMP_NUM_THREADS`` or the like, and otherwise the cores at hand.
        With a Mat, one for each rank.
    progress : bool
        Show on standard error how the solve is going: a live line on a terminal or in a notebook.

    Returns
    -------
    EigenResult

    Raises
    ------
    ValueError
        For bad input, with the cause. That includes a checkpoint that is damaged, in use, or another problem's,
        and a solve that cannot fit in memory.
    ConvergenceError
        When the solve runs out of steps, time or products, or stalls. Its ``result`` holds the best pairs so far.

    Examples
    --------
    >>> import numpy as np, qneig
    >>> qneig.newton_grassmann(np.array([[2.0, -1.0], [-1.0, 2.0]]), k=2).eigenvalues.round(12)
    array([1., 3.])
    """
    arguments = dict(locals())
    check_choice("which", which, ("smallest", "largest"))
    with backend_for_matrix(A) as backend:
        return solve_on(backend, **arguments)


def check_keywords(caller: str, keywords: Iterable[str], *excluded: str) -> None:
    """For a function that passes on those of `newton_grassmann`."""
    if unknown := set(keywords) - (inspect.signature(newton_grassmann).parameters.keys() - {"A", "M", *excluded}):
        raise TypeError(f"{caller}() got an unexpected keyword argument {min(unknown)!r}")


def solve_on(
    backend: Backend, A: Any, M: Any, *, checkpoint: Any = None, checkpoint_every: float = _CHECKPOINT_EVERY,
    checkpoint_extras: tuple[Any, ...] = (), callback: Any = None, progress: bool = False, **arguments: Any,
) -> EigenResult:  # fmt: skip
    """`newton_grassmann` on an open back end. `checkpoint_extras` end the arguments of `Checkpointer`."""
    watch, team, which = Stopwatch(), backend.team, arguments.get("which", "smallest")
    with team.together():
        check_function("callback", callback, optional=True)
        if checkpoint is not None and not (isinstance(checkpoint, str | os.PathLike) and os.fspath(checkpoint)):
            raise ValueError(f"checkpoint must be the path of a file, not {checkpoint!r}")
        check_number("checkpoint_every", checkpoint_every, also=(math.inf,))
    backend.agree(checkpoint=checkpoint and os.fspath(checkpoint))
    with reporting(progress, callback, quiet=team.rank > 0) as tell:
        problem = _problem(backend, A, M, **arguments)
        monitor = Monitor(team, problem.options, watch, [lambda step: tell(mirrored_step(which, step))] if tell else [])
        with (
            _saving(backend, checkpoint, checkpoint_every, *checkpoint_extras) as checkpointer,
            backend.limit_blas(),
            within(problem.budget),
            compiling_ahead(team, block_shape(problem.options.k)[0]),
        ):
            if checkpointer:
                problem.checkpointed, problem.resumes_slicing = True, checkpointer.holds_slices
                problem.resumes_end = checkpointer.saved_end
            try:
                result = Driver(problem, monitor, checkpointer).solve()
            except ConvergenceError as error:
                error.result = error.result and mirrored(which, error.result)
                raise
    if team.rank == 0:
        warn_of_loose_bounds(result.notes)
    _LEFT_BY[result := mirrored(which, result)] = problem.carryover.lightened()
    return result


def route_for(A: Any, k: int = 1, M: Any = None, **arguments: Any) -> Route:
    """The route that `newton_grassmann` would begin with."""
    with Backend() as backend:
        return route_on(backend, A, M, k=k, **arguments)


def route_on(
    backend: Backend, A: Any, M: Any, checkpoint: Any = None, checkpoint_every: float = 0, **arguments: Any
) -> Route:
    """The same for `solve_on`. A checkpoint is neither read nor written."""
    problem = _problem(backend, A, M, **arguments)
    problem.checkpointed = checkpoint is not None
    with within(problem.budget):
        route = choose_route(problem)
    assert route
    return route


def checked_options(precond: Any = "auto", threads: int | None = None, certify: Any = False, **plain: Any) -> Options:
    """Raises ValueError for an argument that is wrong whatever the matrix. `plain` has fields of `Options`."""
    check_integer("threads", threads, 1, optional=True)
    if getattr(plain.get("k"), "ndim", 0):
        raise ValueError("k, the second argument, is a count: pass a mass matrix as M=, and a guess as x0=")
    options = Options(precond=kind_of(precond, plain.get("drop_tol", "auto"), mpi=True), certify=bool(certify), **plain)
    if options.scale != "auto" and options.update != "sr1":
        warn_of_unused("scale", "update='sr1'")
    return options


def _problem(
    backend: Backend, A: Any, M: Any, *, x0: Any = None, constraints: Any = None, near_null_space: Any = None,
    coordinates: Any = None, diagonal: Any = None, carryover: Carryover | None = None, **arguments: Any,
) -> Problem:  # fmt: skip
    with (team := backend.team).together():
        options = checked_options(**arguments)
    backend.agree(**vars(options), M=M is None)
    backend.take(*(M, A) if options.which == "buckling" else (A, M), arguments.get("threads"), options.names)
    with team.together():
        if options.k > (n := backend.size):
            raise TooManyPairsError(
                f"k = {options.k} is too large: {backend.names.A} has {n} rows, so only {n} eigenvalues. Ask for fewer"
            )
        guess = checked_columns(x0, backend.rows, "x0")
        fixed = checked_columns(backend.own_rows(constraints), backend.rows, "constraints", keep_sparse=True)
        modes = checked_modes(backend, near_null_space, coordinates)
        diagonal = None if diagonal is None else checked_diagonal(diagonal, backend, options)
    backend.agree(x0=(x0 is None, guess.shape[1], guess.dtype), constraints=(fixed.shape[1], sp.issparse(fixed)))
    backend.agree(near_null_space=modes.shape[1], diagonal=diagonal is None)
    if carryover is None:
        left = _LEFT_BY.get(x0) if isinstance(x0, EigenResult) and x0.which == options.request else None
        carryover = left.lightened() if left and not backend.distributed else Carryover()
    carryover.ends_at_a_gap = False
    user = arguments["precond"] if options.precond == USER else None
    prepare = partial(
        backend.prepare, drop_tol=options.drop_tol, precond=user, complex_vectors=is_complex(fixed), seed=options.seed
    )
    budget = Budget(team, options.max_memory, backend.ranks_on_node)
    given = backend.A, backend.M, options, prepare, None if x0 is None else guess, fixed, modes
    return Problem(team, *given, carryover, budget, backend.distributed, diagonal=diagonal)


def _saving(backend: Backend, path: Any, *settings: Any) -> contextlib.AbstractContextManager[Checkpointer | None]:
    if path is None:
        return contextlib.nullcontext()
    from qneig.checkpoint.checkpointer import Checkpointer  # A solve with no checkpoint is spared the imports.

    backend.make_sparse()  # Its fingerprints are those of sparse matrices.
    return Checkpointer(backend, path, *settings)
