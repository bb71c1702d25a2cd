"""Turns the `which`, `sigma` and `mode` of SciPy's ``eigsh`` into solves, and picks the pairs that SciPy would.

SciPy's `which` chooses among transformed eigenvalues ν:

=============  ===================
no `sigma`     λ
``"normal"``   1 / (λ − σ)
``"cayley"``   (λ + σ) / (λ − σ)
``"buckling"`` λ / (λ − σ)
=============  ===================
"""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_blas_funcs
from scipy.sparse.linalg import LinearOperator

from qneig.api.drop_in import is_single
from qneig.api.eigenpairs import solve_on
from qneig.backend.serial import Backend
from qneig.eigen.advice import NoiseError
from qneig.eigen.carryover import Carryover
from qneig.eigen.small import problem as small
from qneig.krylov.lanczos import coefficients, ritz_values, rules_out
from qneig.linalg.intake import ASYMMETRY, is_complex, is_matrix_free
from qneig.linalg.scalars import Array
from qneig.linalg.team import Team, blas_threads
from qneig.results import EigenResult, Step

Pairs = tuple[Array, Array]

# As shares of a typical row: how far rounding the entries to float32 moves an eigenvalue, and how far below a bound a
# Ritz value has to fall to end a solve at once.
_SINGLE_ROUNDING, _WELL_BELOW = 4e-7, 1e-5

# The chance at which Lanczos steps towards one end may overlook a further eigenvalue at the other.
_CHANCE = 1e-4

# The first number of Lanczos steps shows both ends of a spectrum roughly. Within the second, they rule out eigenvalues
# that are a few hundredths of its width beyond an end.
_OPENING, _MOST_STEPS = 6, 60

# The end of a spectrum that is the lower one once A has been multiplied by a sign.
_END = {1: "smallest", -1: "largest"}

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
        # The idle threads of NumPy's own BLAS would spin on the cores that SciPy's needs.
        quiet = blas_threads(1, "numpy.libs") if isinstance(self.A, _OneTriangle) else nullcontext()
        try:
            with Backend() as backend, quiet:
                return solve_on(backend, self.A, self.M, k=k, **self.options | request)
        except NoiseError as error:
            return error.result

    def pairs(self, k: int, **request: Any) -> Pairs:
        if not k:
            return np.empty(0), np.empty((self.A.shape[0], 0))
        result = self.result(k, **request)
        return result.eigenvalues, result.eigenvectors


def noise(A: Any) -> Array:
    return np.random.default_rng(0).standard_normal(A.shape[0])


class _OneTriangle(LinearOperator):
    """A dense Hermitian matrix, of which SciPy's BLAS reads one triangle."""

    def __init__(self, A: Array) -> None:
        super().__init__(A.dtype, A.shape)
        self._conjugated = not A.flags.f_contiguous  # BLAS takes columns, and the rows are their conjugates.
        self._columns = np.ascontiguousarray(A).T if self._conjugated else A
        self._product = get_blas_funcs("hemv" if is_complex(A) else "symv", [A])

    def _matvec(self, x: Array, lower: bool = False) -> Array:
        y = self._product(1, self._columns, x.conj() if self._conjugated else x, lower=lower)
        return y.conj() if self._conjugated else y


def as_operator(A: Any) -> Any:
    """A dense Hermitian matrix as an operator. Anything else stays as it is.

    A few products give its largest eigenvalues, and together cost less than checking and copying its entries would.
    """
    if not isinstance(A, np.ndarray) or len(A) <= _LAPACK_ROWS or A.dtype.char not in "fdFD":
        return A
    operator, x = _OneTriangle(A), noise(A).astype(A.dtype)
    with np.errstate(all="ignore"):
        upper, lower = (operator._matvec(x, lower) for lower in (False, True))
        error = np.abs(upper - lower) + np.abs(A.diagonal().imag * x)  # BLAS takes the diagonal to be real.
        return operator if error.max() <= ASYMMETRY[is_single(A)] * np.abs(upper).max() < np.inf else A


def select(problem: Problem, k: int, which: str, sigma: float | None, mode: str) -> Pairs:
    """The pairs in ascending order."""
    if sigma is None:
        values, vectors = _without_shift(problem, k, which)
        nu = values
    elif mode == "buckling":
        # For the pencil (M, A), with eigenvalues 1/λ, this is the normal mode with the shift 1/σ and ν times −σ.
        M = sp.eye_array(problem.A.shape[0], format="csr") if problem.M is None else problem.M
        values, vectors = _around(replace(problem, A=M, M=problem.A), k, which, 1 / sigma, flipped=sigma > 0)
        values, nu = 1 / values, 1 / (1 - sigma * values)
    else:
        if mode == "cayley" and which in ("LM", "SM"):
            values, vectors = _cayley_magnitudes(problem, k, sigma if which == "LM" else -sigma)
        else:
            values, vectors = _around(problem, k, which, sigma, flipped=mode == "cayley" and sigma < 0)
        with np.errstate(divide="ignore"):
            nu = (values + sigma if mode == "cayley" else 1.0) / (values - sigma)
    order = np.argsort(np.abs(nu) if which in ("LM", "SM") else nu, kind="stable")
    low = {"SM": k, "SA": k, "BE": k // 2}.get(which, 0)
    chosen = np.concatenate([order[:low], order[len(order) - (k - low) :]])
    chosen = chosen[np.argsort(values[chosen], kind="stable")]
    return values[chosen], vectors[:, chosen]


def leftmost_unless_below(problem: Problem, k: int, bound: float) -> Pairs | None:
    """The k leftmost pairs, or None if an eigenvalue is below the bound by more than rounding."""
    A, M = problem.A, problem.M
    if _diagonal_shows_lower(A, M, bound):
        return None
    reach = cache(lambda: _row_size(A) / (_row_size(M) or 1.0))

    def watch(step: Step) -> None:
        if step.eigenvalues and step.eigenvalues[0] < bound and step.eigenvalues[0] < bound - _WELL_BELOW * reach():
            raise _PassedBound

    try:
        result = problem.result(k, callback=watch)
    except _PassedBound:
        return None
    assert result.error_bounds is not None
    rounding = result.error_bounds + (_SINGLE_ROUNDING * reach() if is_single(A) else 0.0)
    return (result.eigenvalues, result.eigenvectors) if (result.eigenvalues + rounding >= bound).all() else None


def _diagonal_shows_lower(A: Any, M: Any, bound: float) -> bool:
    """Whether the diagonals show an eigenvalue below the bound."""
    if is_matrix_free(A) or is_matrix_free(M):
        return False
    mass, diagonal = 1.0 if M is None else M.diagonal().real, A.diagonal().real
    excess = diagonal - bound if M is None else np.where(mass > 0, diagonal - bound * mass, np.inf)
    # A zero on the diagonal of a semidefinite matrix has only zeros in its row.
    return bool((excess < 0).any() or (not bound and (excess == 0).any() and abs(A[excess == 0]).sum()))


def _row_size(A: Any) -> float:
    """The typical size of a row of A, where None is the identity."""
    if A is None:
        return 1.0
    sizes = np.abs(A @ np.random.default_rng(0).choice([-1.0, 1.0], A.shape[0]))
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0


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
    """Pairs among which are the k furthest from the centre. Lanczos steps show whether the nearer end can matter."""
    A, M, n, carryover = problem.A, problem.M, problem.A.shape[0], Carryover()
    opening = ritz_values([*islice(_lanczos_steps(A, M), _OPENING)] or [(centre, 0.0)])
    sign = 1 if opening[0] + opening[-1] < 2 * centre else -1
    found = problem.pairs(k, which=_END[sign], carryover=carryover)
    reach = (sign * (centre - found[0])).min()
    cutoff = -sign * centre - reach  # Only the eigenvalues of −sign · A below it matter.
    if M is None and is_matrix_free(A) and carryover.lanczos:  # The solve's own steps take no further product.
        entries = [(-alpha - cutoff, beta) for alpha, beta in carryover.lanczos]
    else:
        steps, entries = _lanczos_steps(A, M, -sign, cutoff), []
        while len(entries) < _MOST_STEPS and (more := [*islice(steps, _OPENING)]):
            if rules_out(entries := entries + more, 0.0, n, _CHANCE) or ritz_values(entries)[0] <= 0:
                break
    if reach > 0 and rules_out(entries, 0.0, n, _CHANCE):
        return found
    by_lanczos = reach > 0 and M is None and (is_matrix_free(A) or n <= small.MOST_ROWS)
    return _with_other_end(problem, found, k, _END[-sign], cutoff if by_lanczos else np.inf)


def _lanczos_steps(A: Any, M: Any, sign: int = 1, shift: float = 0.0) -> Iterator[tuple[float, float]]:
    """The coefficients for ``sign · A − shift · M``, scaled by the diagonal of M. There are none if that has a zero."""
    mass = np.full(A.shape[0], _row_size(M)) if M is None or is_matrix_free(M) else M.diagonal().real
    if not (mass > 0).all():
        return iter(())
    root, dtype = mass**-0.5, complex if is_complex(A) or is_complex(M) else float

    def product(X: Array, Y: Array) -> None:
        x = root * X[:, 0]
        Y[:, 0] = root * (sign * (A @ x) - shift * (x if M is None or not shift else M @ x))

    return coefficients(Team(compiled=False), product, None, noise(A)[:, None].astype(dtype))


def _with_other_end(problem: Problem, found: Pairs, k: int, which: str, cutoff: float = np.inf) -> Pairs:
    more = problem.pairs(k, which=which, cutoff=cutoff)
    if np.abs(found[1].conj().T @ (more[1] if problem.M is None else problem.M @ more[1])).max(initial=0) > 1e-6:
        more = problem.pairs(k, which=which, constraints=found[1])  # The ends share an eigenvalue.
    return _joined(found, more)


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


def _cayley_magnitudes(problem: Problem, k: int, pole: float) -> Pairs:
    """Candidates for the largest ``|λ + pole| / |λ − pole|``, which passes 1 at zero and at infinity."""
    if _is_tiny(problem, k):
        return problem.pairs(problem.A.shape[0])
    found = problem.pairs(2 * k, sigma=pole, below=k)
    for end in _END.values() if np.count_nonzero(found[0] * pole >= 0) < k else ():
        found = _joined(found, problem.pairs(k, which=end, constraints=found[1]))
    return found


def _joined(first: Pairs, second: Pairs) -> Pairs:
    return np.concatenate([first[0], second[0]]), np.hstack([first[1], second[1]])
