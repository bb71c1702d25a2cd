"""The small dense eigenproblem of a Rayleigh-Ritz step.

``H y = θ G y`` is solved as ``G y = μ B y`` with ``B = H − σG`` positive definite and ``θ = σ + 1/μ``. The wanted
pairs then have the largest μ, so neither a huge H nor a singular G costs them any accuracy.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpstrf, dsyev, zheev, zpstrf

from qneig.jit import kernel
from qneig.linalg.scalars import Array, adjoint, hermitian_part, squared

# A direction is left out when less than this share of its squared norm is new. The Gram matrix, with errors of up to
# about 1e-12, then still knows it to two digits.
DEPENDENT = 1e-10

# LAPACK's errors are relative to the largest μ. When a wanted μ is below this share of it, Jacobi's method takes over.
_GRADED = 1e-4

# A θ below this share of its distance from σ has lost too many digits to the shift.
_BLURRED = 1e-5

_FEW = 48


class NotDefiniteError(ArithmeticError):
    """A Gram matrix has an eigenvalue that is negative beyond rounding."""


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
                if S[p, q].imag != 0:  # A change of phase makes this entry real.
                    phase = S[p, q] * (1 / abs(S[p, q]))
                    for j in range(m):
                        S[q, j], Q[q, j] = S[q, j] * (phase if j != q else 1.0), Q[q, j] * phase.conjugate()
                    S[p, q] = abs(S[p, q])
                first, second, coupling = S[p, p].real, S[q, q].real, S[p, q].real
                ratio = (second - first) / (2 * coupling)
                t = math.copysign(1.0, ratio) / (abs(ratio) + math.hypot(1.0, ratio))
                c = 1 / math.sqrt(1 + t * t)
                s, first, second = c * t, first - t * coupling, second + t * coupling
                for j in range(m):
                    S[p, j], S[q, j] = c * S[p, j] - s * S[q, j], s * S[p, j] + c * S[q, j]
                    Q[p, j], Q[q, j] = c * Q[p, j] - s * Q[q, j], s * Q[p, j] + c * Q[q, j]
                S[p, p], S[q, q], S[p, q], S[q, p] = first, second, 0.0, 0.0
                for j in range(m):
                    S[j, p], S[j, q] = S[p, j].conjugate(), S[q, j].conjugate()
        if rotations == 0:
            return


def _orthonormal(S: Array) -> Array:
    """C with ``Cᴴ S C = I``, for a Gram matrix whose diagonal is at most 1, leaving out dependent columns."""
    diagonal, L, pivots, rank = S.diagonal().real, S, np.arange(len(S)), 0
    if diagonal.max(initial=0) > DEPENDENT:  # LAPACK takes any positive number as its first pivot.
        L, order, rank, _ = (zpstrf if np.iscomplexobj(S) else dpstrf)(S, DEPENDENT, lower=True)
        pivots = order - 1
    if (diagonal[pivots[rank:]] - squared(L[rank:, :rank]).sum(axis=1) < -1e4 * DEPENDENT).any():
        raise NotDefiniteError
    C = np.zeros((len(S), rank), S.dtype)
    C[pivots[:rank]] = np.linalg.inv(adjoint(np.tril(L[:rank, :rank])))
    return C


def eigenpairs(H: Array) -> tuple[Array, Array]:
    """From its lower triangle. For a small H the QR algorithm beats divide and conquer, which wakes BLAS's threads."""
    if len(H) > _FEW:
        return np.linalg.eigh(H)
    return (zheev if np.iscomplexobj(H) else dsyev)(H, lower=True)[:2]


def orthonormalise(B: Array, lead: int = 0) -> Array:
    """C with ``Cᴴ B C = I``. Dependent columns are left out, but none of the first `lead` in favour of a later one."""
    diagonal = B.diagonal().real
    if (diagonal < 0).any():
        raise NotDefiniteError
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(B)), where=diagonal > 0)
    B = scale[:, None] * B * scale
    first = _orthonormal(B[:lead, :lead])
    coupling = adjoint(first) @ B[:lead, lead:]
    second = _orthonormal(B[lead:, lead:] - adjoint(coupling) @ coupling)
    C = np.zeros((len(B), first.shape[1] + second.shape[1]), B.dtype)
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
    S = adjoint(C) @ G @ C
    mu, Q = np.linalg.eigh(S)
    if len(mu) and mu[-min(wanted, len(mu))] < _GRADED * mu[-1]:
        S, Q = np.ascontiguousarray(hermitian_part(S)), np.eye(len(S), dtype=S.dtype)
        _jacobi(S, Q)
        mu, Q = S.diagonal().real, Q.T
    order = np.argsort(-mu, kind="stable")
    Y, mu = C @ Q[:, order], mu[order]
    massive = mu > 1e-2 * DEPENDENT * (np.abs(G.diagonal()) @ squared(Y))
    finite = int(np.argmin([*massive, False]))
    k = min(wanted, finite)
    if lowest < -gap / 4 and (np.abs(lowest - gap + 1 / mu[:k]) < _BLURRED * gap).any():
        Y[:, :k] = _sharpened(Y[:, :k] / np.sqrt(mu[:k]), H) * np.sqrt(mu[:k])
    return Ritz(Y, mu, B, finite)


def _sharpened(Y: Array, H: Array) -> Array:
    """Diagonalise H itself on these G-orthonormal columns: a σ far below zero blurs the θ that are near it."""
    S, Q = np.ascontiguousarray(hermitian_part(adjoint(Y) @ H @ Y)), np.eye(Y.shape[1], dtype=Y.dtype)
    _jacobi(S, Q)
    return Y @ Q[np.argsort(S.diagonal().real, kind="stable")].T
