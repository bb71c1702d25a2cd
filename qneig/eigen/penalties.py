"""Rows that are held by a penalty: a diagonal entry that dwarfs the rest of the row and the eigenvalues.

An error on such a row is multiplied by the penalty in the residual, but only by its root in the energy. So PCG and
Rayleigh-Ritz, which minimise energy, cannot see it. These rows are left out of the correction equation instead, and
solved for directly.
"""

import numpy as np

from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array

# Up to this contrast the energy still sees an error well before it matters to the residual.
_CONTRAST = 1e8


class Penalties:
    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self.rows = self._candidates = np.empty(0, np.intp)
        self._stiffness = self._mass = np.empty(0)
        self._anywhere = False
        if (discs := pencil.A.discs()) and (mass_discs := pencil.mass_discs()):
            # A row that is merely decoupled is no penalty, however far above θ it seems: it may hold a wanted pair.
            sizes = np.abs(discs[0]) + discs[1]
            softest = pencil.team.min(sizes[sizes > 0])
            self._candidates = np.flatnonzero(discs[0] > _CONTRAST * np.maximum(discs[1], softest))
            self._stiffness = discs[0][self._candidates]
            self._mass = mass_discs[0][self._candidates] + mass_discs[1][self._candidates]
            self._anywhere = self._count(self._candidates)
        self._chosen, self._needed = np.empty(0), False

    def _count(self, rows: Array) -> bool:
        return bool(self._pencil.team.sum(np.array([float(len(rows))]))[0])

    def select(self, largest: float) -> None:
        """Find the rows for Ritz values of up to this size, which is 0 while they are unknown."""
        if self._anywhere:
            held = (self._stiffness > _CONTRAST * largest * self._mass) & (largest > 0)
            self.rows, self._chosen = self._candidates[held], self._stiffness[held, None]
            self._needed = self._count(self.rows)

    def relax(self, U: Array, work: Array, theta: Array, active: Array) -> None:
        """A Jacobi step on these rows, twice: the first can leave rounding errors far above the answer."""
        pencil = self._pencil
        for _ in range(2 * self._needed):
            if pencil.M is not None:
                pencil.M.apply(U, work, active)
            inertia = theta * (U if pencil.M is None else work)[self.rows]
            pencil.A.apply(U, work, active)
            U[self.rows] -= (work[self.rows] - inertia) / self._chosen
