"""What `qneig.eigsh` can find out about a call before it solves anything."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from qneig.arguments import warn
from qneig.krylov.lanczos import coefficients
from qneig.linalg.intake import is_complex, is_matrix_free
from qneig.linalg.scalars import EPS
from qneig.linalg.team import Team

# A preconditioner of K does not magnify some vectors by this factor more than K⁻¹ does, relative to the others.
_UNRELATED = 30

# An inverse on a subspace is this many times as accurate there. It removes a mode if it magnifies that by less than the
# second share of what it does to a random vector.
_ON_RANGE, _REMOVED = 1e-5, 1e-2

# Power steps that draw a random vector towards the eigenvalues nearest sigma.
_POWER_STEPS = 4


def diagonal_shows_lower(A: Any, M: Any, bound: float) -> bool:
    """Whether the diagonals show an eigenvalue below the bound."""
    if is_matrix_free(A) or is_matrix_free(M):
        return False
    mass, diagonal = 1.0 if M is None else M.diagonal().real, A.diagonal().real
    excess = diagonal - bound if M is None else np.where(mass > 0, diagonal - bound * mass, np.inf)
    # A zero on the diagonal of a semidefinite matrix has only zeros in its row.
    return bool((excess < 0).any() or (not bound and (excess == 0).any() and abs(A[excess == 0]).sum()))


def row_size(A: Any) -> float:
    """The typical size of a row of A, where None is the identity."""
    if A is None:
        return 1.0
    sizes = np.abs(A @ np.random.default_rng(0).choice([-1.0, 1.0], A.shape[0]))
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0


def lanczos_steps(A: Any, M: Any, sign: int = 1, shift: float = 0.0) -> Iterator[tuple[float, float]]:
    """The coefficients for ``sign · A − shift · M``, scaled by the diagonal of M. There are none if that has a zero."""
    mass = np.full(A.shape[0], row_size(M)) if M is None or is_matrix_free(M) else M.diagonal().real
    if not (mass > 0).all():
        return iter(())
    root, dtype = mass**-0.5, complex if is_complex(A) or is_complex(M) else float

    def product(X: np.ndarray, Y: np.ndarray) -> None:
        x = root * X[:, 0]
        Y[:, 0] = root * (sign * (A @ x) - shift * (x if M is None or not shift else M @ x))

    return coefficients(Team(compiled=False), product, None, _noise(A)[:, None].astype(dtype))


def inverts(A: Any, M: Any, sigma: float, OPinv: Any) -> bool:
    """Whether OPinv is the inverse of ``A − σM``, for a stored A and M."""
    y = aslinearoperator(OPinv).matvec(_noise(A))
    return _parallel(A @ y - sigma * (y if M is None else M @ y), _noise(A))


def needs_opinv_alone(A: Any, M: Any, sigma: float, OPinv: Any) -> bool:
    """Whether OPinv is no positive definite approximation of the inverse of ``K = A − σM``.

    Then an eigenvalue lies below σ, or OPinv holds supports or a projection, or A is a placeholder, which SciPy never
    multiplies by.
    """
    P, x = aslinearoperator(OPinv), _noise(A)
    ratios, exact = [], False
    for step in range(_POWER_STEPS):
        y = P.matvec(x.copy())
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
            if not exact and (is_diagonal or _parallel(Ay, My) or _is_singular(P, x, y, Ky)):
                return True
        ratios.append(of_K / of_inverse)
        x = My / np.linalg.norm(My)
    if unrelated := not exact and max(ratios) > _UNRELATED * ratios[0]:
        warn("OPinv is far from the inverse of A − sigma·M. As in SciPy, A was ignored and OPinv alone was used")
    return bool(unrelated)


def _is_singular(P: Any, x: np.ndarray, y: np.ndarray, Ky: np.ndarray) -> bool:
    """Whether ``y = P x`` has rows of zeros, or P inverts K on its own range though it does not on x."""
    if np.abs(y).min() <= EPS * np.median(np.abs(y)) ** 2 / np.abs(y).max():
        return True
    error, again = (np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in ((Ky, x), (P.matvec(Ky.copy()), y)))
    return bool(again < _ON_RANGE * min(float(error), 1.0))


def passes_over(OPinv: Any, M: Any, U: np.ndarray) -> bool:
    """Whether OPinv all but removes one of these lowest modes, which any approximate inverse would favour."""
    X = np.column_stack([_noise(U), U if M is None else M @ U])
    gains = [float(abs(np.vdot(x, aslinearoperator(OPinv).matvec(x.copy()))) / np.vdot(x, x).real) for x in X.T]
    return bool(min(gains[1:]) < _REMOVED * gains[0])


def _noise(A: Any) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(A.shape[0])


def _parallel(x: np.ndarray, y: np.ndarray) -> bool:
    return bool(abs(np.vdot(x, y)) > (1 - 1e-8) * np.linalg.norm(x) * np.linalg.norm(y))
