"""The paper's limited-memory quasi-Newton updates of an initial preconditioner P0.

Each pair (s, y) with ``y ≈ J s`` makes the preconditioner exact in one more direction: ``P y = s``. A pair is
written to the slot of the one that it replaces, and only the small matrices know the order, so the window slides
without copying a vector. One application of a compact form takes one global sum, whatever the window holds.

The formulas are the paper's. For complex vectors, read each transpose as a conjugate transpose.
"""

import numpy as np
from numpy.typing import DTypeLike

from qneig.krylov.lanczos import extreme_eigenvalues
from qneig.linalg import blocks
from qneig.linalg.operators import Action, Preconditioner
from qneig.linalg.scalars import Array, adjoint
from qneig.linalg.team import Team

# BFGS needs sᵀy > 0. A smaller cosine than this is rounding error.
LEAST_CURVATURE = 1e-12

# The paper's r in the SR1 skip test.
_SR1_SKIP = 1e-4

# Lanczos finds λmax(P0 J) from below, so the scaling aims this much higher.
_SCALING_STEPS, _SCALING_MARGIN = 10, 1.1


def safe_scale(team: Team, J: Action, P0: Preconditioner, noise: Array) -> float:
    """The factor on L, for ``P0 = (L Lᵀ)⁻¹``, that brings λmax(P0 J) just below 1. `noise` has shape (n, 1)."""
    lowest, highest = extreme_eigenvalues(team, J, P0.apply, noise, _SCALING_STEPS)
    return (_SCALING_MARGIN * (highest - min(lowest, 0))) ** 0.5 or 1.0


class Update(Preconditioner):
    """``P = γ P0 + W N Wᵀ``, with a small symmetric N. This class itself ignores every pair, so P stays P0.

    `scale` multiplies the factor L of ``P0 = (L Lᵀ)⁻¹``, so ``γ = 1 / scale²``.
    """

    name = "none"
    vectors_per_pair = 0

    def __init__(
        self, team: Team, P0: Preconditioner, rows: int, dtype: DTypeLike, memory: int, scale: float = 1.0
    ) -> None:
        self.team, self.P0, self.scale = team, P0, scale
        self.memory = memory if self.vectors_per_pair else 0
        self.W = blocks.allocate((self.vectors_per_pair * memory, rows, 1), dtype)
        self.clear()

    def clear(self) -> None:
        """Forget every pair."""
        self.slots: list[int] = []  # oldest first
        self.small = np.zeros((self.vectors_per_pair, 0, 0))  # the recursively built matrices, oldest pair first
        self.N = np.zeros((0, 0))

    @property
    def window(self) -> Array:
        return self.W[: self.vectors_per_pair * len(self.slots)]

    def apply_initial(self, G: Array, Z: Array, active: Array | None = None) -> None:
        self.P0.apply(G, Z, active)
        if self.scale != 1:
            blocks.scale(self.team, Z, self.scale**-2, Z)

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        self.apply_initial(G, Z, active)
        if self.slots:
            blocks.combine(self.team, self.window, self.N @ blocks.grams(self.team, self.window, G)[0], Z)

    def learn(self, s: Array, y: Array, z: Array | None = None) -> bool:
        """Take in a pair of (n, 1) blocks, unless it fails the test. `z` is ``apply_initial(y)``, if known."""
        if not self.memory:
            return False
        if z is None:
            z = np.empty_like(y)
            self.apply_initial(y, z)
        return self._learn(s, y, z)

    def _learn(self, s: Array, y: Array, z: Array) -> bool:
        raise NotImplementedError

    def _staying(self) -> list[int]:
        """The slots that a new pair would leave alone."""
        return self.slots[len(self.slots) == self.memory :]

    def _bordered(self, which: int, column: Array, corner: float) -> Array:
        """One of the small matrices, less a pair that has to leave, with a new last row and column."""
        m = len(column)
        old = self.small[which, len(self.slots) - m :, len(self.slots) - m :]
        return np.block([[old, column[:, None]], [column.conj(), corner]])

    def _store(self, vectors: list[Array], factor: float, small: list[Array]) -> None:
        slot = self.slots.pop(0) if len(self.slots) == self.memory else len(self.slots)
        self.slots.append(slot)
        for at, vector in enumerate(vectors, self.vectors_per_pair * slot):
            blocks.scale(self.team, vector, factor, self.W[at])
        self.small = np.array(small)
        self.refresh()

    def refresh(self) -> None:
        """Form N from the small matrices, in the order of the slots."""
        if self.slots:
            per = self.vectors_per_pair
            position = np.argsort(np.concatenate([per * np.array(self.slots) + kind for kind in range(per)]))
            self.N = self._middle()[np.ix_(position, position)]

    def _middle(self) -> Array:
        raise NotImplementedError


class CompactBFGS(Update):
    """Algorithm 2: ``P = P0 + [S Z] [[R⁻ᵀ H R⁻¹, −R⁻ᵀ], [−R⁻¹, 0]] [S Z]ᵀ``.

    Here ``Z = P0 Y``, R is the upper triangle of ``Sᵀ Y``, and ``H = diag(R) + Yᵀ Z``.
    """

    name = "bfgs"
    vectors_per_pair = 2

    def _learn(self, s: Array, y: Array, z: Array) -> bool:
        (ss,), (sy,) = blocks.dots(self.team, s, s, y)
        (yy,), (zy,) = blocks.dots(self.team, y, y, z)
        if not (sy > LEAST_CURVATURE * ss**0.5 * yy**0.5 and np.isfinite(zy)):
            return False
        factor = sy**-0.5  # A pair may be scaled freely. With sᵀy = 1, R has a unit diagonal.
        Sy, Zy = factor * blocks.grams(self.team, self.window, y).reshape(-1, 2)[self._staying()].T
        self._store([s, z], factor, [np.triu(self._bordered(0, Sy, 1.0)), self._bordered(1, Zy, 1 + zy / sy)])
        return True

    def _middle(self) -> Array:
        R, H = self.small
        inverse = np.linalg.inv(R)
        return np.block([[adjoint(inverse) @ H @ inverse, -adjoint(inverse)], [-inverse, np.zeros_like(R)]])


class CompactSR1(Update):
    """Algorithm 3: ``P = P0 + Q M⁻¹ Qᵀ`` with ``Q = S − P0 Y``, and M symmetric with the upper triangle of ``Qᵀ Y``.

    P is positive definite if M is, which scaling P0 below J⁻¹ ensures for as long as J stays the same. With `guarded`,
    a pair that would spoil this all the same is left out.
    """

    name = "sr1"
    vectors_per_pair = 1
    guarded = False

    def _learn(self, s: Array, y: Array, z: Array) -> bool:
        q = s - z
        (yy,), (qy,) = blocks.dots(self.team, y, y, q)
        staying = self._staying()
        Qy = blocks.grams(self.team, self.window, y)[0, staying, 0]
        M = self._bordered(0, Qy, qy)
        # The skip test, on s − P y for the P that the staying pairs make.
        weights, error = np.zeros((len(self.slots), 1), M.dtype), q.copy()
        weights[staying, 0] = np.linalg.lstsq(M[:-1, :-1], Qy, rcond=None)[0] if staying else 0
        blocks.combine(self.team, self.window, -weights, error)
        denominator = qy - np.vdot(Qy, weights[staying, 0]).real
        least = _SR1_SKIP * yy**0.5 * blocks.dot(self.team, error, error) ** 0.5
        if not (denominator if self.guarded else abs(denominator)) > least:
            return False
        factor = max(abs(qy), abs(denominator)) ** -0.5
        M[-1] *= factor
        M[:, -1] *= factor
        if np.linalg.cond(M) * np.finfo(s.dtype).eps > 0.1:
            return False
        self._store([q], factor, [M])
        return True

    def _middle(self) -> Array:
        return np.linalg.inv(self.small[0])


UPDATES = {kind.name: kind for kind in (Update, CompactBFGS, CompactSR1)}
