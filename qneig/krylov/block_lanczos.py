"""Block Lanczos steps on ``B = (A − σM)⁻¹ M``, in the inner product of M. The basis Q grows by one block a step::

    W = B Q[j]
    W −= Q[j] T[j, j] + Q[j − 1] T[j − 1, j]          the three-term recurrence
    W −= [Z, Q] [Z, Q]ᴴ M W                           the rounding errors that it leaves, and the locked vectors Z
    Q[j + 1] T[j + 1, j] = W                          with Q[j + 1] M-orthonormal

A run finds as many copies of an eigenvalue as its block is wide. ``(A − σM)⁻¹ A = I + σB`` has the same Krylov space,
and may take the place of B.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count

import numpy as np

from qneig.linalg import blocks
from qneig.linalg.operators import Action
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array, adjoint

# A block is orthonormalised again if the squared length of one of its directions fell below this share of the largest.
_CANCELLED, _MOST_PASSES = 1e-4, 5


class BlockLanczos:
    """Takes up to `most` steps on blocks of w vectors. A run ends early if `stop` says so.

    With `room` for fewer steps, the caller has to `restart` whenever that is full. With `on_A`, B is ``(A − σM)⁻¹ A``.
    """

    def __init__(
        self, pencil: Pencil, w: int, most: int, stop: Callable[[], object] = bool, on_A: bool = False, room: int = 0
    ) -> None:
        self._pencil, self._team, self.width, self.most, self._stop = pencil, pencil.team, w, most, stop
        self.size, self.on_A, self.room, self._identity = pencil.size, on_A, room or most, np.eye(w)
        self._Q, self._MX = pencil.allocate(self.room + 1, pencil.rows, w), pencil.allocate(pencil.rows, w)
        self._times_mass = partial(pencil.times_mass, room=self._MX)

    def steps(self, solve: Action, draw: Callable[[Array], Array], locked: Array) -> Iterator[tuple[Array, bool]]:
        """Make a run from a block of noise, in the M-orthogonal complement of the stack `locked`.

        `solve` applies ``(A − σM)⁻¹``. After step j it yields T, for which ``B Q[:j] = Q[: j + 1] T``, and whether that
        step is the last.
        """
        w, X = self.width, draw(self._Q[1])
        self._locked, self._T = locked, np.zeros(((self.room + 1) * w, self.room * w), X.dtype)
        self._length = self._kept = 0  # the blocks to which B has been applied, and those that a restart left
        if len(locked):
            self._remove(locked, X, self._times_mass(X))
        self._apply(solve, X, self._Q[0])  # This first solve also rids X of whatever has no mass.
        last = not self._orthonormalise(0, np.zeros((w, w), X.dtype))
        for step in count(1):
            if last:
                return
            last = not self._extend(solve, self._length) or step == self.most or bool(self._stop())
            self._length = j = self._length + 1
            if not np.isfinite((T := self._T[: (j + 1) * w, : j * w])[:, -w:]).all():
                return
            yield T, last

    def restart(self, Y: Array) -> None:
        """Keep only ``Q Y``, for whole blocks of eigenvectors Y of T, and the last block (Wu and Simon)."""
        (m, kept), j, T = Y.shape, self._length, self._T
        self._length = self._kept = kept // self.width
        blocks.rotate(self._team, self._Q[:j], Y)
        blocks.scale(self._team, self._Q[j], 1.0, self._Q[self._kept])
        TY = T[: m + self.width, :m] @ Y
        T.fill(0)
        T[: kept + self.width, :kept] = np.vstack([adjoint(Y) @ TY[:m], TY[m:]])

    def add_combinations(self, C: Array, Z: Array, first: int) -> None:
        """Add ``Q C`` to the columns of the stack Z from `first` on."""
        blocks.add_product(self._team, self._Q[: len(C) // self.width], C, Z, first)

    def _apply(self, solve: Action, X: Array, W: Array) -> Array:
        """``W = B X``. Returns M X."""
        if self.on_A:
            self._pencil.A.apply(X, self._MX)
        solve(MX := self._MX if self.on_A else self._times_mass(X), W)
        return self._times_mass(X) if self.on_A else MX

    def _remove(self, stack: Array, X: Array, MX: Array) -> Array:
        C = blocks.grams(self._team, stack, MX)[0]
        blocks.combine(self._team, stack, -C, X)
        return C

    def _extend(self, solve: Action, j: int) -> bool:
        w = self.width
        Q, here = self._Q, slice(j * w, (j + 1) * w)
        column, first = self._T[: (j + 2) * w, here], j - 1 if j > self._kept else 0
        MQ = self._apply(solve, Q[j], Q[j + 1])
        column[here] = blocks.grams(self._team, MQ[None], Q[j + 1])[0]
        column[first * w : j * w] = self._T[here, first * w : j * w].T.conj()
        blocks.combine(self._team, Q[first : j + 1], -column[first * w : -w], Q[j + 1])
        return self._orthonormalise(j + 1, column)

    def _orthonormalise(self, j: int, column: Array) -> bool:
        """Make block j M-orthonormal, and orthogonal to all before it. `column` takes the coefficients.

        False if that fails, as when the Krylov space is exhausted.
        """
        team, w, X, R = self._team, self.width, self._Q[j], self._identity
        for _ in range(_MOST_PASSES):
            self._pencil.constrain(X)
            MX = self._times_mass(X)
            products = blocks.grams(team, self._Q[: j + 1], MX)[0]
            C, G = products[:-w], products[-w:]
            if not 0 < (largest := max(G.diagonal().real.tolist())) < np.inf:
                column[-w:] = largest * R
                return False
            removed = np.vstack([C, self._remove(self._locked, X, MX)]) if len(self._locked) else C
            blocks.combine(team, self._Q[:j], -C, X)
            G = G - adjoint(removed) @ removed
            column[: j * w] += C @ R
            if w > 1:
                squares, V = np.linalg.eigh(G)
                least, lengths = squares[0], np.sqrt(np.maximum(squares, 1e-14 * largest))
                blocks.rotate(team, X[None], V / lengths)
                column[-w:] = R = adjoint(V * lengths) @ R
            else:  # The same on plain numbers, since small problems spend much of their time here.
                length = max(least := G.item().real, 1e-14 * largest) ** 0.5
                blocks.scale(team, X, 1 / length, X)
                column[-w:] = R = length * R
            if least > _CANCELLED * largest:
                return True
        return False
