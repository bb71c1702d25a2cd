"""The start under an exact factor: runs of block Lanczos steps, which often reach the tolerance by themselves.

Keeping a Krylov space orthogonal costs the square of its size. So many pairs are found in slices. After each slice its
vectors are locked, and A − σM is factored again with σ just above them::

    while pairs are missing:
        run Lanczos outside the locked vectors, for one slice, and lock what has converged
        if another factor is cheaper than the steps that it saves, move σ up

A new factor is accepted only if it has no more negative pivots than there are locked eigenvalues below its shift.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qneig.eigen.bounds import EPS
from qneig.eigen.lanczos import BlockLanczos, Goal, crowded, run
from qneig.eigen.preconditioner import AdaptivePreconditioner
from qneig.eigen.ritz import Criterion
from qneig.eigen.space import SearchSpace
from qneig.eigen.starts import Origin, RandomStart, Start
from qneig.linalg import memory
from qneig.precond.base import Array
from qneig.precond.cholesky import best_lanczos

# The estimate of a residual aims at this share of the tolerance, since it is in another norm. A looser tolerance than
# the second figure is not followed: the last copy of an eigenvalue needs the steps to show.
_AIM, _LOOSEST = 0.3, 1e-8

# The errors of a factor in float32 make it pointless to aim lower than this.
_AIM_IN_FLOAT32 = 1e-4

# The next shift goes into the widest gap among this many of the last locked eigenvalues.
_LAST_FEW = 6


@dataclass
class LanczosStart(Start):
    preconditioner: AdaptivePreconditioner
    criterion: Criterion
    stop: Callable[[], object]

    @property
    def description(self) -> str:
        return ", and a block Lanczos start"

    def fill(self, space: SearchSpace, count: int) -> Origin:
        context, wanted = self.preconditioner.context, self.criterion.wanted
        movable = self.preconditioner.traits.counts_inertia and space.pencil.stored
        slices = (
            best_lanczos(context.analysis.size, wanted)[0] if movable and not self.preconditioner.plan.rounded else 1
        )
        size = -(-wanted // slices)
        columns = min(4 * (size + count - wanted) + 9 * space.width, space.pencil.size // 2)
        room = min(space.team.gather(memory.affordable_bytes() // (2 * space.V.itemsize * max(space.pencil.rows, 1))))
        if space.width == 1 or space.fixed or min(columns, room) < 2 * size + 4 * space.width:
            return RandomStart(self.random).fill(space, count)
        theta, converged = self._find(
            BlockLanczos(space.pencil, space.width, min(columns, room) // space.width, self.stop), space, count, size
        )
        if len(theta) == count and converged >= wanted and (np.diff(theta) > -self._floor()).all():
            space.adopt(theta)
        else:
            self.rayleigh_ritz(space, len(theta), count)
        return Origin.LANCZOS if len(theta) else Origin.RANDOM

    def _find(self, lanczos: BlockLanczos, space: SearchSpace, count: int, size: int) -> tuple[Array, int]:
        """Write Ritz vectors into the space, in slices of this size. Returns their θ, and how many have converged."""
        preconditioner, criterion, Z = self.preconditioner, self.criterion, space.room_for(count)
        tol = _AIM_IN_FLOAT32 if preconditioner.plan.rounded else _AIM * min(criterion.tol, _LOOSEST)
        locked, in_slice = np.empty(0), 0
        while True:
            missing = criterion.wanted - len(locked)
            wanted = missing if missing < 1.3 * size else max(size - in_slice, 1)
            returned = count - len(locked) if wanted == missing else min(wanted + 2 * space.width, count - len(locked))
            goal = Goal(wanted, returned, tol, self._floor())
            found = run(lanczos, preconditioner.P.P0, preconditioner.plan.shift, self.random, goal, Z, len(locked))
            if found.converged >= missing or found.exhausted:
                return np.append(locked, found.theta), len(locked) + found.converged
            locked, in_slice = np.append(locked, found.theta[: found.converged]), in_slice + found.converged
            space.clear(len(locked), len(locked) - found.converged + len(found.theta))
            if found.converged >= wanted:
                self._move_shift(locked, space.width)
                in_slice = 0

    def _move_shift(self, theta: Array, width: int) -> None:
        """Put σ between two of the last of these locked eigenvalues."""
        plan, last = self.preconditioner.plan, theta[-_LAST_FEW - 1 :]
        # With more copies of an eigenvalue than a run finds, some may be missing below the shift.
        if len(last) > 1 and (np.diff(theta) > -self._floor()).all() and not crowded(theta, self._floor(), 0.0, width):
            widest = int(np.diff(last).argmax())
            shift = float(last[widest : widest + 2].mean())
            self.preconditioner.build(replace(plan, shift=shift, passed=int(np.count_nonzero(theta < shift))))

    def _floor(self) -> float:
        """About the least rounding error in an eigenvalue: ε times the softest diagonal entry over the mean mass."""
        A, M = self.preconditioner.context.A, self.preconditioner.pencil.mass_discs()
        stiffness, mass = A.team.sum(np.array([A.least_diagonal * A.rows, M[0].sum() if M else A.rows]))
        return float(EPS * max(stiffness / mass, self.preconditioner.pencil.outlier_scale))
