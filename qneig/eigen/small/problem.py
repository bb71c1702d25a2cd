"""The methods that suit a small problem, and their costs in the units of `qneig.precond.kind.Forecast`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qneig.eigen.carryover import Carryover
from qneig.eigen.options import Options
from qneig.eigen.route import StartKind
from qneig.eigen.small.pencil import SmallMatrix, SmallPencil, Solve
from qneig.factor.analysis import Size
from qneig.linalg import memory
from qneig.linalg.intake import assembled, check_structure, is_complex, is_matrix_free, matrix_free, user_function
from qneig.linalg.operators import MatrixFree
from qneig.linalg.pencil import Pencil, Transform
from qneig.linalg.sparse import Csr
from qneig.linalg.team import Team

# A method may cost as much as importing Numba and loading the kernels does, which even a filled cache does not spare.
BUDGET = 3e8

# On more rows than this the kernels are several times as fast, which soon repays their loading.
MOST_ROWS = 5000

# A larger operator may be costly, and so needs what only descent has: progress, limits, and every product put to use.
# SciPy's calls have no use for the first two.
FEW_ROWS = 300

# A dense matrix has no such limits, since nothing beats LAPACK on it. It has to fit in memory this many times.
_DENSE_COPIES = 4

# The calls from Python that a Lanczos start takes, however small.
_CALLS = 2e6

# Lanczos begins with one random vector, and takes more if the count shows further copies. It ends with k of them.
_WIDTHS = 1, 2, 8

# Complex arithmetic takes this many times as long, and so does LAPACK when it finds every eigenvector.
_COMPLEX, _ALL_VECTORS = 3, 2

# All attempts together may cost this multiple of the budget for one.
_ATTEMPTS = 2

# Nothing foretells the steps of Lanczos on A itself. It is tried first, for these multiples of the cost of the next
# method, if that pays for the last figure times the usual steps over a factor.
_TRIAL, _LONG_TRIAL, _LEAST_STEPS = 0.5, 2, 6

# An interval is taken to hold this many eigenvalues until they have been counted.
_IN_INTERVAL = 12


class Method(NamedTuple):
    start: StartKind
    width: int
    cost: float
    steps: int = 0  # the most products, for Lanczos on A itself


@dataclass(eq=False)
class SmallProblem:
    """What its attempts share. The matrices are as `as_square` returns them."""

    A: Any
    M: Any
    options: Options
    team: Team
    given_constraints: Any  # an array, or a sparse one
    carryover: Carryover
    factor: tuple[Solve, float] | None = None  # that of the last run of Lanczos, and its shift

    def __post_init__(self) -> None:
        self.is_operator = is_matrix_free(self.A) or is_matrix_free(self.M)
        self.is_dense = isinstance(self.A, np.ndarray)
        self.methods = methods(self.A, self.M, self.options, self.given_constraints.shape[1])
        dearest = max((each.cost for each in self.methods[:2] if self.is_dense), default=0.0)
        self.allowance = _ATTEMPTS * max(BUDGET, 2 * dearest)  # what further attempts may cost

    @cached_property
    def operator(self) -> tuple[Pencil, Transform]:
        """For a matrix-free A and no M."""
        A, unit = self._checked(self.A, self.options.names.A)
        return Pencil(A, None, A.rows, is_complex(self.A), self.options.names), Transform(is_complex(self.A), unit)

    def _checked(self, B: Any, name: str) -> tuple[MatrixFree, float]:
        product = user_function(B, name, Transform(is_complex(B)))
        return matrix_free(Team(compiled=False), B.shape[0], product, name, self.options.seed)

    @cached_property
    def pencil(self) -> SmallPencil:
        """With the entries of the matrices, which those of an operator take a product for each row to find."""
        names, C, team = self.options.names, self.given_constraints, Team(self.team.threads, compiled=False)
        probed = {name: self._checked(B, name)[0] for B, name in zip((self.A, self.M), names) if is_matrix_free(B)}
        self._noisy, is_dense = any(B.noise for B in probed.values()), self.is_dense
        A, M = assembled(self.A, names.A), assembled(self.M, names.M)
        A = SmallMatrix(team, A.astype(complex) if is_complex(C) or is_complex(M) else A, names.A, is_dense)
        M = None if M is None else SmallMatrix(team, M, names.M, is_dense)
        A.products = probed[names.A].products + A.rows if names.A in probed else 0
        return SmallPencil(A, M, A.rows, is_complex(A), names, C, is_dense)

    @cached_property
    def is_plain(self) -> bool:
        """The entries of a noisy operator would give false error bounds, but SciPy's calls return none."""
        with np.errstate(all="ignore"):
            return self.pencil.is_plain() and bool(self.options.drop_in or not self._noisy)


def usual_steps(k: int, width: int) -> int:
    """About how many vectors Lanczos over a factor takes to find k pairs."""
    return 5 * k // 2 + 12 * width + 6


def _is_small(A: Any, operator: bool, options: Options) -> bool:
    rows = A.shape[0]
    if operator:
        limited = options.max_matvecs is not None or options.max_time is not None
        return not limited and rows <= min(MOST_ROWS, MOST_ROWS if options.drop_in else FEW_ROWS)
    if MOST_ROWS and rows > FEW_ROWS and isinstance(A, np.ndarray):
        return _DENSE_COPIES * A.nbytes <= memory.affordable_bytes()
    return bool(rows <= MOST_ROWS)


def methods(A: Any, M: Any, options: Options, constraints: int) -> list[Method]:
    """Those within the budget, in the order in which to try them."""
    rows, given, k = A.shape[0], [A] if M is None else [A, M], options.k
    dense, operator = isinstance(A, np.ndarray), any(map(is_matrix_free, given))
    if any(B.shape != A.shape for B in given) or not _is_small(A, operator, options):
        return []
    for B, name in zip(given, options.names):
        if sp.issparse(B):
            check_structure(B, name)
    factor, extra = _COMPLEX if any(map(is_complex, given)) else 1, rows * constraints**2
    cost = _dense_cost(rows, k, M is not None) * (_ALL_VECTORS if options.interior or constraints else 1)
    fits = not options.max_memory or _DENSE_COPIES * 16 * rows**2 <= options.max_memory
    found = [Method(StartKind.LAPACK, 0, factor * (cost + extra))] * fits
    if not (operator or (options.which == "buckling" and options.interior)):
        # Where LAPACK is sure to be cheaper, a closer guess at the factor is not worth its time.
        sparse = cost > _CALLS and all(map(sp.issparse, given)) and A.nnz
        size = _factor_size(A, M) if sparse else Size(rows, rows**2 / 2, rows**3 / 3)
        k = _IN_INTERVAL if options.interval else k
        for width in sorted({min(k, each) for each in (*_WIDTHS[dense or options.interior :], k)}):
            cost = _lanczos_cost(size, k, width, dense) + extra + 4 * constraints * size.entries
            found.append(Method(StartKind.BLOCK_LANCZOS, width, factor * cost))
    found.sort(key=lambda method: method.cost)
    found = [method for method in found if (dense and not operator) or method.cost <= BUDGET]
    if M is None and rows > 4 * k + 60 and not (constraints or options.interior or options.certify):
        step = 2e4 + factor * (rows * (10 + k) + (0 if operator else A.size / (4 if dense else 1)))
        affordable = min(found[0].cost if found else BUDGET, BUDGET) / step
        if operator:  # Every other method would take a product for each row.
            steps = max(_LONG_TRIAL * affordable, _LEAST_STEPS * usual_steps(k, 1), rows)
        else:
            steps = (_LONG_TRIAL if options.drop_in == "products" else _TRIAL) * affordable
        if steps >= _LEAST_STEPS * usual_steps(k, 1):
            found.insert(0, Method(StartKind.LANCZOS, 1, 0.0, int(steps)))
    return found


def _dense_cost(rows: int, k: int, generalised: bool) -> float:
    """Of LAPACK's reduction to a tridiagonal matrix, and of k vectors."""
    return (0.11 if generalised else 0.06) * rows**3 + 25 * rows**2 + k * rows * (300 + 0.1 * rows)


def _factor_size(A: sp.csr_array, M: sp.csr_array | None) -> Size:
    """A guess for ``A − σM``, from the mean bandwidth in a breadth-first order."""
    K = A if M is None or M.nnz <= A.nnz else M
    rows = np.arange(K.shape[0])
    position = np.empty_like(rows)
    position[reverse_cuthill_mckee(K, symmetric_mode=True)] = rows
    filled = np.flatnonzero(np.diff(K.indptr))
    first = np.minimum.reduceat(position[K.indices[: K.nnz]], K.indptr[filled])
    front = np.maximum(position[filled] - first, 0).sum() / len(rows)
    return Size.estimate(Csr(K.indptr, K.indices, K.data[: K.nnz], len(rows)), float(front))


def _lanczos_cost(size: Size, k: int, width: int, dense: bool) -> float:
    """Of a run, its factor, and for a sparse matrix the factor that counts the eigenvalues."""
    steps = min(1.3 * usual_steps(k, width), size.rows)
    factor = size.flops / 50 + 10 * size.entries if dense else 0.5 * size.flops + 40 * size.entries + 300 * size.rows
    step = (0.7 if dense else 2) * size.entries + size.rows * (20 + 0.4 * steps) + 2e4
    return _CALLS + (1 if dense else 2) * factor + (steps + k) * step + 0.5 * steps**3
