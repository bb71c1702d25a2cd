"""What a solve returns, and what it raises when it runs out of steps or time."""

from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from qneig.display.reports import eigen_report, hertz, participation_report
from qneig.display.tables import Block, as_html, as_text


class _NotATuple:
    """SciPy's solvers return tuples, so their users try to unpack a result."""

    def __iter__(self) -> NoReturn:
        wanted = ".eigenvalues and .eigenvectors" if isinstance(self, EigenResult) else ".x"
        raise TypeError(f"{type(self).__name__} is not a tuple: use its {wanted}")


@dataclass(frozen=True)
class Step:
    """One outer step of the eigensolver: the state that it reached, and what that took.

    Attributes
    ----------
    outer : int
        The number of the step. Step 0 is the starting guess.
    phase : str
        ``"start"``, ``"newton"``, ``"jd"``, ``"davidson"``, ``"check"`` while searching for a missed eigenvalue, or
        ``"slice"`` for a search around a shift inside the spectrum. A slice lists only the pairs that have converged.
    eigenvalues, residuals, targets : tuple of float
        For each wanted pair its estimate, ``‖Au − θMu‖``, and the value that this has to fall below.
    locked : int
        How many wanted pairs have converged.
    inner : int
        PCG iterations in this step, summed over the pairs.
    exit : str
        Why PCG stopped, for the pair that kept it going longest. Empty if PCG did not run.
    matvecs : int
        Products with A since the solve began.
    seconds : float
        Time since the solve began.
    event : str
        A change of preconditioner or a recovery in this step. Usually empty.
    """

    outer: int
    phase: str
    eigenvalues: tuple[float, ...]
    residuals: tuple[float, ...]
    targets: tuple[float, ...]
    locked: int
    inner: int
    exit: str
    matvecs: int
    seconds: float
    event: str = ""


@dataclass(frozen=True)
class Stats:
    """What ran, why, and how much work it took.

    Attributes
    ----------
    outer, inner, matvecs : int
        Outer steps, PCG iterations and products with A. The last two count each vector of a block.
    seconds, setup_seconds : float
        The time of the solve without compiling, and the part of it that went into choosing and building P0.
    method : str
        What was running at the end: ``"jd"`` or ``"newton"`` if such a step was taken, and otherwise ``"lapack"``,
        ``"block-lanczos"``, ``"lanczos"``, ``"chebyshev"``, ``"gradient"``, ``"rayleigh-ritz"``, ``"shift-invert"``,
        ``"filtered-lanczos"`` or ``"davidson"``.
    precond, update : str
        The last P0, and the quasi-Newton update under which PCG ran, if it did.
    reason : str
        Why that P0 was chosen, and what it is.
    events : tuple of str
        Changes of preconditioner and recoveries, in order.
    reductions : int
        Global sums. Under MPI each is one message round.
    threads, ranks : int
        The threads that the kernels could use on each MPI rank, and the ranks.
    compile_seconds : float
        The further time that went into compiling kernels. It is 0 once they are cached.
    """

    outer: int
    inner: int
    matvecs: int
    seconds: float
    setup_seconds: float
    method: str
    precond: str
    update: str
    reason: str = ""
    events: tuple[str, ...] = ()
    reductions: int = 0
    threads: int = 1
    ranks: int = 1
    compile_seconds: float = 0.0


@dataclass(frozen=True)
class Certificate:
    """What ``certify=True`` established about eigenvalues that might have been missed.

    Attributes
    ----------
    method : str
        ``"inertia"`` or ``"random search"``.
    proof : bool
        True for a count by inertia just below the last eigenvalue. A random search is evidence only.
    shift : float or None
        The σ at which eigenvalues were counted.
    count : int or None
        How many eigenvalues lie below `shift`; for the largest, above it; and for a target or an interval, between
        the two shifts in the statement.
    statement : str
        The finding in words.
    """

    method: str
    proof: bool
    shift: float | None
    count: int | None
    statement: str


@dataclass(frozen=True, eq=False)
class Participation:
    """How much of a structure's mass each mode u moves, for a rigid motion r in each direction.

    Attributes
    ----------
    directions : tuple of str
        Those of ``"x"``, ``"y"``, ``"z"``, ``"rx"``, ``"ry"`` and ``"rz"`` that are known. The last three are
        rotations about the axes through the origin. The arrays have a column for each.
    factors, effective_masses : ndarray, shape (k, directions)
        The participation factors ``uᵀ M r``, for ``uᵀ M u = 1``, and their squares.
    total_masses : ndarray, shape (directions,)
        ``rᵀ M r``: the mass of the rows that M has, or for a rotation their moment of inertia.
    cumulative_fractions : ndarray, shape (k, directions)
        The running totals of the effective masses, divided by the total masses.
    """

    directions: tuple[str, ...]
    factors: np.ndarray
    effective_masses: np.ndarray
    total_masses: np.ndarray
    cumulative_fractions: np.ndarray

    def __post_init__(self) -> None:
        for name in ("factors", "effective_masses", "cumulative_fractions"):  # JSON loses the shape of an empty array.
            object.__setattr__(self, name, np.reshape(getattr(self, name), (-1, len(self.directions))))

    def __repr__(self) -> str:
        return as_text(participation_report(self, whole=False))

    def _repr_html_(self) -> str:
        return as_html(participation_report(self, whole=False))


@dataclass(frozen=True, eq=False)
class EigenResult(_NotATuple):
    """Eigenpairs of ``A u = λ M u``.

    It prints as a table, in a terminal and in a notebook. The property `frequencies` gives the eigenvalues in hertz.

    Attributes
    ----------
    eigenvalues : ndarray, shape (k,)
        Ascending, and repeated as often as they occur.
    eigenvectors : ndarray, shape (n, k)
        M-orthonormal. The first large entry of each is real and positive.
    residuals : ndarray, shape (k,)
        ``‖Au − θMu‖``, computed from the returned vectors.
    converged : bool
        False only in the result that a `ConvergenceError` or an unfinished checkpoint holds.
    certificate : Certificate or None
        What ``certify=True`` established. An interval always has one, which says how its count is known.
    history : tuple of Step
        One record for each outer step.
    stats : Stats
        What ran, and how much work it took.
    notes : tuple of str
        What a user should know about these pairs, such as that they come from decoupled rows.
    error_bounds : ndarray, shape (k,)
        How far each eigenvalue can be from an exact one, rounding included. None in a file that has no bounds.
    which : str
        What was asked for: ``"smallest"``, ``"largest"``, ``"nearest"``, ``"above"``, ``"interval"`` or ``"buckling"``.
    sigma, interval, above : float, tuple of float, or None
        Those arguments of the request. `sigma` also holds the number that `above` does.
    labels : tuple of str or None
        What the matrix file called each row. Only `load_result` sets it.
    participation : Participation or None
        The effective modal masses, if the command line saved them. For any other result call `qneig.participation`.
    """

    eigenvalues: np.ndarray
    eigenvectors: np.ndarray
    residuals: np.ndarray
    converged: bool
    certificate: Certificate | None
    history: tuple[Step, ...]
    stats: Stats
    notes: tuple[str, ...] = ()
    error_bounds: np.ndarray | None = field(default=None, kw_only=True)
    which: str = field(default="smallest", kw_only=True)
    sigma: float | None = field(default=None, kw_only=True)
    interval: tuple[float, float] | None = field(default=None, kw_only=True)
    above: float | None = field(default=None, kw_only=True)
    labels: tuple[str, ...] | None = field(default=None, kw_only=True)
    participation: Participation | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for array in (self.eigenvalues, self.eigenvectors, self.residuals, self.error_bounds):
            if array is not None:
                array.flags.writeable = False

    @property
    def frequencies(self) -> np.ndarray:
        """``√λ / 2π`` for each eigenvalue: hertz, if the model's unit of time is the second.

        A converged λ within its error bound of zero gives 0, as for a rigid-body mode. Any other negative λ gives a
        negative frequency.
        """
        bounds = self.error_bounds if self.converged and self.error_bounds is not None else 0.0
        return np.where(np.abs(self.eigenvalues) <= bounds, 0.0, hertz(self.eigenvalues))

    def __repr__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        return as_html(self._report())

    def _report(self) -> list[Block]:
        return eigen_report(self, f"EigenResult ({len(self.eigenvectors):,} rows)", self.labels, whole=False)


@dataclass(frozen=True)
class NewtonStep:
    """One step of `inexact_newton`: the state that it reached, and what that took.

    Attributes
    ----------
    outer, inner, exit, seconds
        As in `Step`.
    residual, target : float
        ‖F‖, and the value that it has to fall below.
    forcing : float
        The relative residual that PCG was asked for.
    length : float
        The share of the Newton step that was taken: 1 unless it backtracked.
    matvecs, evaluations : int
        Products with Jacobians, and calls of F, since the solve began.
    event : str
        A change of preconditioner, a pair that was left out, or a recovery in this step. Usually empty.
    """

    outer: int
    residual: float
    target: float
    forcing: float
    length: float
    inner: int
    exit: str
    matvecs: int
    evaluations: int
    seconds: float
    event: str = ""


@dataclass(frozen=True, eq=False)
class NewtonResult(_NotATuple):
    """A solution of ``F(x) = 0``.

    Attributes
    ----------
    x : ndarray
        In the shape of x0.
    residual : float
        ``‖F(x)‖``.
    converged, history, stats, labels
        As in `EigenResult`. The history holds a `NewtonStep` for each step.
    """

    x: np.ndarray = field(repr=False)
    residual: float
    converged: bool
    history: tuple[NewtonStep, ...] = field(repr=False)
    stats: Stats
    labels: tuple[str, ...] | None = field(default=None, repr=False, kw_only=True)


@dataclass(frozen=True, eq=False)
class LinearResult(_NotATuple):
    """A solution of ``A x = b``.

    Attributes
    ----------
    x : ndarray, shape (n,)
        The solution.
    residual : float
        ``‖b − Ax‖``, computed from the returned x.
    converged : bool
        False only in the result that a `ConvergenceError` holds.
    iterations : int
        The PCG iterations.
    """

    x: np.ndarray = field(repr=False)
    residual: float
    converged: bool
    iterations: int


class ConvergenceError(RuntimeError):
    """A solve stopped before it converged. The message says why, and what to try.

    Attributes
    ----------
    result : EigenResult, NewtonResult or LinearResult
        The best approximation so far, with ``converged=False``.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class UnsuitableProblemError(ConvergenceError, ValueError):
    """Bad input that showed only during a solve, such as a Jacobian that is not positive definite."""
