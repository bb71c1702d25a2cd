"""What `qneig.eigsh` can find out about a call before it solves anything."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from qneig.arguments import warn
from qneig.linalg.intake import is_matrix_free

# A preconditioner of K does not magnify some vectors by this factor more than K⁻¹ does, relative to the others.
_UNRELATED = 30

# Power steps that draw a random vector towards the eigenvalues nearest sigma.
_POWER_STEPS = 4


def diagonal_shows_lower(A: Any, M: Any, bound: float) -> bool:
    """Whether the diagonals show an eigenvalue below the bound, or Lagrange multipliers among the unknowns."""
    if is_matrix_free(A) or (M is not None and M.shape != A.shape):
        return False
    diagonal = A.diagonal().real
    if (diagonal > 0).all() and bound <= 0:
        return False
    if M is None:
        return bool((diagonal < bound).any())
    rows = np.flatnonzero(diagonal <= 0)
    # Where a semidefinite M has no mass, its whole row is zero.
    massive = M.matvec(np.cos(np.arange(len(diagonal)))) != 0 if is_matrix_free(M) else M.diagonal() != 0
    multipliers = ~massive[rows] & (np.diff((A[rows] != 0).indptr) > (diagonal[rows] != 0))
    lower = not is_matrix_free(M) and bound > -np.inf and (massive & (diagonal < bound * M.diagonal().real)).any()
    return bool(multipliers.any() or lower)


def needs_opinv_alone(A: Any, M: Any, sigma: float, OPinv: Any) -> bool:
    """Whether OPinv is no positive definite approximation of the inverse of ``K = A − σM``.

    Then either an eigenvalue lies below σ, or A is a placeholder, which SciPy never multiplies by.
    """
    P, x = aslinearoperator(OPinv), np.random.default_rng(0).standard_normal(A.shape[0])
    if P.shape != A.shape or (M is not None and M.shape != A.shape):
        return False
    ratios, inverts = [], False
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
            inverts = _parallel(Ky, x)
            if not inverts and (_parallel(Ay, My) or _is_diagonal(A)):
                return True
        ratios.append(of_K / of_inverse)
        x = My / np.linalg.norm(My)
    if unrelated := not inverts and max(ratios) > _UNRELATED * ratios[0]:
        warn("OPinv is far from the inverse of A − sigma·M. As in SciPy, A was ignored and OPinv alone was used")
    return bool(unrelated)


def _parallel(x: np.ndarray, y: np.ndarray) -> bool:
    return bool(abs(np.vdot(x, y)) >= (1 - 1e-8) * np.linalg.norm(x) * np.linalg.norm(y))


def _is_diagonal(A: Any) -> bool:
    x = np.random.default_rng(1).standard_normal(A.shape[0])
    return _parallel(A @ x, x * (A @ np.ones(len(x))))
