"""The small dense eigenproblem of a Rayleigh-Ritz step.

``H y = θ G y`` is solved as ``G y = μ B y`` with ``B = H − σG`` positive definite and ``θ = σ + 1/μ``. The wanted
pairs then have the largest μ, so neither a huge H nor a singular G costs them any accuracy.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qneig.linalg.jit import kernel

Array = np.ndarray

# A direction is left out when less than this share of its squared norm is new. The Gram matrix, with errors of up to
# about 1e-12, then still knows it to two digits.
DEPENDENT = 1e-10

# LAPACK's errors are relative to the largest μ. When a wanted μ is below this share of it, Jacobi's method takes over.
_GRADED = 1e-4

# A θ below this share of its distance from σ has lost too many digits to the shift.
_BLURRED = 1e-5


class NotDefiniteError(ArithmeticError):
    """A Gram matrix has an eigenvalue that is negative beyond rounding."""


@kernel
def _pivoted_cholesky(S: Array, L: Array, pivots: Array) -> int:
    """``S ≈ L Lᵀ``, with the largest remaining diagonal entry as each pivot. S keeps the remaining diagonal."""
    m = len(S)
    for rank in range(m):
        best = 0
        for i in range(m):
            if S[i, i] > S[best, best]:
                best = i
        if not S[best, best] > DEPENDENT:
            return rank
        pivots[rank], root = best, math.sqrt(S[best, best])
        for i in range(m):
            value = S[best, i] if i != best else root * root
            for j in range(rank if i != best else 0):
                value -= L[i, j] * L[best, j]
            L[i, rank] = value / root
            S[i, i] -= L[i, rank] * L[i, rank]
    return m


@kernel
def _jacobi(S: Array, Q: Array) -> None:
    """Diagonalise S by plane rotations, gathered in the rows of Q. Small eigenvalues keep their relative accuracy."""
    m = len(S)
    for _ in range(30):
        rotations = 0
        for p in range(m):
            for q in range(p + 1, m):
                if abs(S[p, q]) <= 1e-16 * math.sqrt(abs(S[p, p])) * math.sqrt(abs(S[q, q])):
                    continue
                rotations += 1
                ratio = (S[q, q] - S[p, p]) / (2 * S[p, q])
                t = math.copysign(1.0, ratio) / (abs(ratio) + math.hypot(1.0, ratio))
                c = 1 / math.sqrt(1 + t * t)
                s, first, second = c * t, S[p, p] - t * S[p, q], S[q, q] + t * S[p, q]
                for j in range(m):
                    S[p, j], S[q, j] = c * S[p, j] - s * S[q, j], s * S[p, j] + c * S[q, j]
                    Q[p, j], Q[q, j] = c * Q[p, j] - s * Q[q, j], s * Q[p, j] + c * Q[q, j]
                S[p, p], S[q, q], S[p, q], S[q, p] = first, second, 0.0, 0.0
                for j in range(m):
                    S[j, p], S[j, q] = S[p, j], S[q, j]
        if rotations == 0:
            return


def _orthonormal(S: Array) -> Array:
    """C with ``Cᵀ S C = I``, for a Gram matrix whose diagonal is at most 1, leaving out dependent columns."""
    S, L, pivots = S.copy(), np.zeros(S.shape), np.empty(len(S), np.int64)
    rank = _pivoted_cholesky(S, L, pivots)
    if S.diagonal().min(initial=0) < -1e4 * DEPENDENT:
        raise NotDefiniteError
    C = np.zeros((len(S), rank))
    C[pivots[:rank]] = np.linalg.inv(np.tril(L[pivots[:rank], :rank]).T)
    return C


def orthonormalise(B: Array, lead: int = 0) -> Array:
    """C with ``Cᵀ B C = I``. Dependent columns are left out, but none of the first `lead` in favour of a later one."""
    diagonal = B.diagonal()
    if (diagonal < 0).any():
        raise NotDefiniteError
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(B)), where=diagonal > 0)
    B = scale[:, None] * B * scale
    first = _orthonormal(B[:lead, :lead])
    coupling = first.T @ B[:lead, lead:]
    second = _orthonormal(B[lead:, lead:] - coupling.T @ coupling)
    C = np.zeros((len(B), first.shape[1] + second.shape[1]))
    C[:lead, : first.shape[1]] = first
    C[:lead, first.shape[1] :] = -first @ (coupling @ second)
    C[lead:, first.shape[1] :] = second
    return scale[:, None] * C


@dataclass(frozen=True, eq=False)
class Ritz:
    """All solutions of the small problem, leftmost first. The columns of Y are B-orthonormal."""

    Y: Array
    mu: Array
    B: Array
    finite: int  # how many leading columns have a mass that is more than rounding


def ritz(H: Array, G: Array, lead: int, wanted: int, lowest: float, gap: float) -> Ritz:
    """Solve with ``σ = lowest − gap``, moving σ further down for as long as B is not positive definite."""
    for _ in range(40):
        B = H - (lowest - gap) * G
        try:
            C = orthonormalise(B, lead)
            break
        except NotDefiniteError:
            gap *= 8
    else:
        raise NotDefiniteError
    S = C.T @ G @ C
    mu, Q = np.linalg.eigh(S)
    if len(mu) and mu[-min(wanted, len(mu))] < _GRADED * mu[-1]:
        S, Q = (S + S.T) / 2, np.eye(len(S))
        _jacobi(S, Q)
        mu, Q = S.diagonal(), Q.T
    order = np.argsort(-mu, kind="stable")
    Y, mu = C @ Q[:, order], mu[order]
    massive = mu > 1e-2 * DEPENDENT * (np.abs(G.diagonal()) @ np.square(Y))
    finite = int(np.argmin([*massive, False]))
    k = min(wanted, finite)
    if lowest < -gap / 4 and (np.abs(lowest - gap + 1 / mu[:k]) < _BLURRED * gap).any():
        Y[:, :k] = _sharpened(Y[:, :k] / np.sqrt(mu[:k]), H) * np.sqrt(mu[:k])
    return Ritz(Y, mu, B, finite)


def _sharpened(Y: Array, H: Array) -> Array:
    """Diagonalise H itself on these G-orthonormal columns: a σ far below zero blurs the θ that are near it."""
    S, Q = Y.T @ H @ Y, np.eye(Y.shape[1])
    S = (S + S.T) / 2
    _jacobi(S, Q)
    return Y @ Q[np.argsort(S.diagonal(), kind="stable")].T
