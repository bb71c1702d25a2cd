"""Turns the `which`, `sigma` and `mode` of SciPy's ``eigsh`` into solves, and picks the pairs that SciPy would.

SciPy's `which` chooses among transformed eigenvalues ν:

=============  ===================
no `sigma`     λ
``"normal"``   1 / (λ − σ)
``"cayley"``   (λ + σ) / (λ − σ)
``"buckling"`` λ / (λ − σ)
=============  ===================
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_blas_funcs
from scipy.sparse.linalg import LinearOperator

from qneig.api.eigenpairs import solve_on
from qneig.api.eigsh_probes import diagonal_shows_lower, estimate_ends, extremes, row_size
from qneig.backend.serial import Backend
from qneig.eigen.advice import NoiseError
from qneig.eigen.carryover import Carryover
from qneig.eigen.small import problem as small
from qneig.krylov.lanczos import ritz_values, rules_out
from qneig.linalg.intake import ASYMMETRY, is_complex, is_matrix_free
from qneig.linalg.scalars import Array
from qneig.results import EigenResult, Step

Pairs = tuple[Array, Array]

# As shares of a typical row: how far rounding the entries to float32 moves an eigenvalue, and how far below a bound a
# Ritz value has to fall to end a solve at once.
_SINGLE_ROUNDING, _WELL_BELOW = 4e-7, 1e-5

# The chance at which Lanczos steps towards one end may overlook a further eigenvalue at the other.
_CHANCE = 1e-4

# So many Lanczos steps show both ends of a spectrum roughly.
_OPENING = 10

# LAPACK finds the pairs of a dense matrix with at most this many rows sooner than Lanczos does.
_LAPACK_ROWS = 80


class _PassedBound(Exception):
    """A Ritz value has fallen well below the bound, so an eigenvalue lies there too."""


@dataclass(frozen=True)
class Problem:
    """A and M are as `as_square` returns them, and `options` are further arguments of `newton_grassmann`."""

    A: Any
    M: Any
    options: dict[str, Any]

    def result(self, k: int, **request: Any) -> EigenResult:
        if self.A.shape[0] <= min(small.FEW_ROWS, small.MOST_ROWS):  # A preconditioner would need kernels.
            request |= {"precond": "auto", "drop_in": self.options.get("drop_in", "products")}
        try:
            with Backend() as backend:
                return solve_on(backend, self.A, self.M, k=k, **self.options | request)
        except NoiseError as error:
            return error.result

    def pairs(self, k: int, **request: Any) -> Pairs:
        if not k:
            return np.empty(0), np.empty((self.A.shape[0], 0))
        result = self.result(k, **request)
        return result.eigenvalues, result.eigenvectors


def as_operator(A: Any) -> Any:
    """A dense Hermitian matrix as an operator that reads one triangle. Anything else stays as it is.

    A few products give its largest eigenvalues, and together cost less than checking and copying its entries would.
    """
    if not isinstance(A, np.ndarray) or len(A) <= _LAPACK_ROWS:
        return A
    by_columns = A if A.flags.f_contiguous else np.ascontiguousarray(A).T  # That is the conjugate of A.
    half_product = get_blas_funcs("hemv" if is_complex(A) else "symv", [A])

    def product(x: Array) -> Array:
        if A.flags.f_contiguous:
            return half_product(1, by_columns, x, lower=True)
        return half_product(1, by_columns, x.conj(), lower=True).conj()

    x = np.random.default_rng(0).standard_normal(len(A)).astype(A.dtype)
    with np.errstate(all="ignore"):
        y = get_blas_funcs("gemv", [A])(1, by_columns, x, trans=not A.flags.f_contiguous)
        hermitian = np.abs(product(x) - y).max() <= ASYMMETRY[A.dtype.char in "fF"] * np.abs(y).max() < np.inf
    return LinearOperator(A.shape, product, dtype=A.dtype) if hermitian else A


def select(problem: Problem, k: int, which: str, sigma: float | None, mode: str) -> Pairs:
    """The pairs in ascending order."""
    if sigma is not None and mode == "buckling":
        # For the pencil (M, A), with eigenvalues 1/λ, this is the normal mode with the shift 1/σ and ν times −σ.
        M = sp.eye_array(problem.A.shape[0], format="csr") if problem.M is None else problem.M
        values, vectors = _around(replace(problem, A=M, M=problem.A), k, which, 1 / sigma, flipped=sigma > 0)
        return _pick((1 / values, vectors), k, which, 1 / (1 - sigma * values))
    if sigma is None:
        found = _without_shift(problem, k, which)
        return _pick(found, k, which, found[0])
    if mode == "normal":
        found = _around(problem, k, which, sigma, flipped=False)
        return _pick(found, k, which, _quotient(1.0, found[0] - sigma))
    if _is_tiny(problem, k):
        found = problem.pairs(problem.A.shape[0])
    elif which in ("LM", "SM"):
        found = problem.pairs(2 * k, sigma=sigma if which == "LM" else -sigma, below=k)
        if np.count_nonzero(found[0] * sigma * (1 if which == "LM" else -1) >= 0) < k:  # ν passes 1 at infinity.
            for end in ("smallest", "largest"):
                found = _joined(found, problem.pairs(k, which=end, constraints=found[1]))
    else:
        found = _around(problem, k, which, sigma, flipped=sigma < 0)
    return _pick(found, k, which, _quotient(found[0] + sigma, found[0] - sigma))


def leftmost_unless_below(problem: Problem, k: int, bound: float) -> Pairs | None:
    """The k leftmost pairs, or None if an eigenvalue is below the bound by more than rounding."""
    A, M = problem.A, problem.M
    if diagonal_shows_lower(A, M, bound):
        return None
    reach = cache(lambda: row_size(A) / (row_size(M) or 1.0))

    def watch(step: Step) -> None:
        if step.eigenvalues and step.eigenvalues[0] < bound and step.eigenvalues[0] < bound - _WELL_BELOW * reach():
            raise _PassedBound

    try:
        result = problem.result(k, callback=watch)
    except _PassedBound:
        return None
    assert result.error_bounds is not None
    rounding = result.error_bounds + (_SINGLE_ROUNDING * reach() if A.dtype in (np.float32, np.complex64) else 0.0)
    return (result.eigenvalues, result.eigenvectors) if (result.eigenvalues + rounding >= bound).all() else None


def _is_tiny(problem: Problem, k: int) -> bool:
    """Whether the pairs of two ends and the middle could overlap, so that it is simplest to find them all."""
    return problem.A.shape[0] <= 4 * k


def _without_shift(problem: Problem, k: int, which: str) -> Pairs:
    if which in ("SA", "LA"):
        return problem.pairs(k, which="smallest" if which == "SA" else "largest")
    if which == "SM":
        return leftmost_unless_below(problem, k, 0.0) or problem.pairs(k, sigma=0.0)
    if _is_tiny(problem, k):
        return problem.pairs(problem.A.shape[0])
    if which == "BE":
        return _with_other_end(problem, problem.pairs(k // 2), k - k // 2, "largest")
    return _furthest(problem, k, 0.0)


def _furthest(problem: Problem, k: int, centre: float) -> Pairs:
    """Pairs among which are the k furthest from the centre."""
    by_lanczos = is_matrix_free(problem.A) or _LAPACK_ROWS + 4 * k < problem.A.shape[0] <= small.MOST_ROWS
    if by_lanczos and problem.M is None and (pairs := _furthest_by_lanczos(problem, k, centre)):
        return pairs
    lowest, highest, factor = estimate_ends(problem.A, problem.M)
    upper = highest - centre > centre - lowest
    first, second = ("largest", "smallest") if upper else ("smallest", "largest")
    found, other_end = problem.pairs(k, which=first), lowest if upper else highest
    reach = max((centre - other_end * by) * (1 if upper else -1) for by in (factor, 1 / factor))
    if np.isfinite(factor) and reach < np.abs(found[0] - centre).min():
        return found
    return _with_other_end(problem, found, k, second)


def _with_other_end(problem: Problem, found: Pairs, k: int, which: str, cutoff: float = np.inf) -> Pairs:
    more = problem.pairs(k, which=which, cutoff=cutoff)
    if np.abs(found[1].conj().T @ (more[1] if problem.M is None else problem.M @ more[1])).max(initial=0) > 1e-6:
        more = problem.pairs(k, which=which, constraints=found[1])  # The ends share an eigenvalue.
    return _joined(found, more)


def _furthest_by_lanczos(problem: Problem, k: int, centre: float) -> Pairs | None:
    """The same for an operator or a small matrix. The steps towards one end show whether the other can matter."""
    carryover, n = Carryover(), problem.A.shape[0]

    def watch(step: Step) -> None:
        if not step.outer and carryover.lanczos and sum(ritz_values(carryover.lanczos)[[0, -1]]) > -2 * centre:
            raise _PassedBound  # They are the coefficients of −A, and the lower end of A is the further.

    try:
        # The route for small problems takes no step that could be watched, so the end is chosen beforehand.
        if n <= small.MOST_ROWS and sum(extremes(problem.A, np.ones(n), _OPENING)) < 2 * centre:
            raise _PassedBound
        sign, found = -1, problem.pairs(k, which="largest", callback=watch, carryover=carryover)
    except _PassedBound:
        sign, found = 1, problem.pairs(k, carryover=(carryover := Carryover()))
    if not (reach := (sign * (centre - found[0])).min()) > 0:
        return None
    # With A times −sign, the other end is the lower one.
    cutoff, entries = -sign * centre - reach, [(-alpha, beta) for alpha, beta in carryover.lanczos]
    if rules_out(entries, cutoff, n, _CHANCE):
        return found
    return _with_other_end(problem, found, k, "largest" if sign > 0 else "smallest", cutoff)


def _around(problem: Problem, k: int, which: str, sigma: float, flipped: bool) -> Pairs:
    """Candidates for ``ν = 1 / (λ − σ)``, or for its negative if `flipped`."""
    if which == "LM" or (which == "LA" and not flipped):
        if sigma <= 0 and (found := leftmost_unless_below(problem, k, sigma)):
            return found
        if which == "LM":
            return problem.pairs(k, sigma=sigma)
    if _is_tiny(problem, k):
        return problem.pairs(problem.A.shape[0])
    if which == "SM":
        return _furthest(problem, k, sigma)
    high = {"LA": k, "SA": 0, "BE": k - k // 2}[which]
    below = high if flipped else k - high
    found = problem.pairs(k, sigma=sigma, below=below)
    # Past the last eigenvalue on one side, ν goes on at the far end of the other side.
    short_below = np.count_nonzero(found[0] < sigma) < below
    return _with_other_end(problem, found, k - len(found[0]), "largest" if short_below else "smallest")


def _joined(first: Pairs, second: Pairs) -> Pairs:
    return np.concatenate([first[0], second[0]]), np.hstack([first[1], second[1]])


def _quotient(numerator: Array | float, denominator: Array) -> Array:
    with np.errstate(divide="ignore"):
        return numerator / denominator


def _pick(found: Pairs, k: int, which: str, nu: Array) -> Pairs:
    order = np.argsort(np.abs(nu) if which in ("LM", "SM") else nu, kind="stable")
    low = {"SM": k, "SA": k, "BE": k // 2}.get(which, 0)
    chosen = np.concatenate([order[:low], order[len(order) - (k - low) :]])
    chosen = chosen[np.argsort(found[0][chosen], kind="stable")]
    return found[0][chosen], found[1][:, chosen]
