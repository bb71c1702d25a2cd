"""The start under an exact factor: block Lanczos steps on ``B = (A − σM)⁻¹ M``.

All pairs share one Krylov space, which grows by one block a step. That takes far fewer solves than an equation for each
pair, as long as the space fits in memory and the eigenvalues of B are not too far apart. Newton's method does the rest.
"""

from __future__ import annotations

import numpy as np

from qneig.linalg import blocks
from qneig.linalg.memory import affordable_entries
from qneig.linalg.pencil import Pencil
from qneig.precond.base import Array, Preconditioner

# The lanes of the one block. The space holds no more copies of an eigenvalue than this.
WIDTH = 8

# Eigenvalues may pass for copies of one if they are within this share of θ − σ, or this multiple of the tolerance.
_CLOSE, _UNRESOLVED = 1e-3, 100

# The rounding errors of a solve are relative to B's largest eigenvalue. Directions below this share of it, as all are
# beside a null space, are too blurred to show that nothing was missed.
_BLURRED = 1e-6

# The estimate of a residual aims this far below the tolerance, since it is in another norm. A looser tolerance is
# not followed: the last copy of an eigenvalue may start with a small share, and needs the steps to show.
_AIM, _LOOSEST = 0.2, 1e-8


def crowded(theta: Array, resolution: Array, shift: float) -> bool:
    """Whether one of these eigenvalues may have more copies than a Lanczos space holds, and more are wanted."""
    if len(theta) <= WIDTH:
        return False
    close = _CLOSE * np.abs(theta - shift) + _UNRESOLVED * resolution
    return bool((theta[WIDTH - 1 :] - theta[: 1 - WIDTH] <= close[WIDTH - 1 :]).any())


def most_steps(pencil: Pencil, count: int) -> int:
    """How many steps towards `count` vectors there is room for, which may be none."""
    columns = 4 * count + 6 * WIDTH
    short_of_memory = pencil.team.any(2 * columns * pencil.rows > affordable_entries())
    return 0 if short_of_memory or 4 * columns >= pencil.size else columns // WIDTH


class Lanczos:
    """``B Q[:steps] = Q[: steps + 1] T``, with the blocks of Q M-orthonormal."""

    def __init__(self, pencil: Pencil, inverse: Preconditioner, most: int) -> None:
        self._pencil, self._team, self._inverse, self._most = pencil, pencil.team, inverse, most
        self._Q, self._MX = blocks.allocate((most + 1, pencil.rows, WIDTH)), blocks.allocate((pencil.rows, WIDTH))
        self._T = np.zeros(((most + 1) * WIDTH, most * WIDTH))
        self.steps = 0

    def run(self, X: Array, wanted: int, tol: float, shift: float, out: Array) -> bool:
        """From the random block X, fill the stack `out` with the leftmost Ritz vectors, if they can be trusted."""
        # A first solve rids X of whatever has no mass.
        self._inverse.apply(self._times_mass(X), self._Q[0])
        if self._orthonormalise(0) is None:
            return False
        count, aim = len(out) * WIDTH, _AIM * min(tol, _LOOSEST)
        for step in range(1, self._most + 1):
            if not self._extend():
                return False
            m = step * WIDTH
            # The small eigenproblem is solved only when it may end the run, and less often as it grows dear.
            if step < self._most and (m < max(count, 2 * wanted + 2 * WIDTH) or step % (1 + step // 16)):
                continue
            mu, Y = np.linalg.eigh(self._T[:m, :m])
            mu, Y = mu[::-1][:count], Y[:, ::-1][:, :count]
            if not mu[-1] > _BLURRED * mu[0]:
                return False
            # B y / μ is smoother than the Ritz vector y, and its residual is that of y divided by μ².
            C = self._T[: m + WIDTH, :m] @ Y / mu
            if (np.linalg.norm(C[m:], axis=0) <= aim * np.abs(1 + shift * mu))[:wanted].all():
                break
        blocks.rotate(self._team, self._Q[: self.steps + 1], C)
        out[:] = self._Q[: len(out)]
        return True

    def _times_mass(self, X: Array) -> Array:
        if self._pencil.M is None:
            return X
        self._pencil.M.apply(X, self._MX)
        return self._MX

    def _extend(self) -> bool:
        Q, j = self._Q, self.steps
        column = self._T[:, j * WIDTH : (j + 1) * WIDTH]
        self._inverse.apply(self._times_mass(Q[j]), Q[j + 1])
        for first in (max(j - 1, 0), 0):  # The three-term recurrence, and then the rounding errors that it leaves.
            C = blocks.grams(self._team, Q[first : j + 1], self._times_mass(Q[j + 1]))[0]
            blocks.combine(self._team, Q[first : j + 1], -C, Q[j + 1])
            column[first * WIDTH : (j + 1) * WIDTH] += C
        R = self._orthonormalise(j + 1)
        if R is None or R.diagonal().min() < _BLURRED**2 * np.abs(self._T).max():
            return False
        column[(j + 1) * WIDTH : (j + 2) * WIDTH], self.steps = R, j + 1
        return True

    def _orthonormalise(self, j: int) -> Array | None:
        """R with ``X = Q[j] R`` for the X that was there, by Cholesky's QR twice. None if X is short of rank."""
        X, R = self._Q[j : j + 1], np.eye(WIDTH)
        for _ in range(2):
            G = blocks.grams(self._team, X, self._times_mass(X[0]))[0]
            if not np.isfinite(G).all() or not (sizes := np.linalg.eigvalsh(G))[0] > _BLURRED**2 * sizes[-1]:
                return None
            upper = np.linalg.cholesky(G).T
            blocks.rotate(self._team, X, np.linalg.inv(upper))
            R = upper @ R
        return R
