"""The start from products alone for one pair, or for a matrix-free operator: Lanczos steps on A itself.

No method takes fewer products. But it finds only one copy of each eigenvalue, so for several pairs the verification has
to look for the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qneig.eigen.kept_space import KeptSpace
from qneig.eigen.lanczos import crowded
from qneig.eigen.newton.correction import Corrections
from qneig.eigen.ritz import RitzPairs
from qneig.eigen.starts.base import Origin, Start
from qneig.krylov.exits import Exit
from qneig.krylov.lanczos import ThickRestartLanczos
from qneig.linalg import blocks, memory
from qneig.linalg.operators import MatrixFree
from qneig.linalg.scalars import Array, squared

# The basis has room for three vectors for each pair and 4 more, or for up to 27 more where that costs little memory.
_PER_PAIR, _LEAST_SPARE, _MOST_SPARE = 3, 4, 27

# The last figure for a costly operator, until the solve turns out to be long: for one pair, and for several.
_MOST_SPARE_IF_COSTLY = 45, 90

# The estimate of a residual aims at this share of its target. It is the residual itself if products are kept.
_AIM, _AIM_IF_COSTLY = 0.5, 0.99

# Lanczos speeds up as it goes, so it needs only about this share of the steps that its last rate suggests.
_AHEAD, _AHEAD_IF_COSTLY = 0.75, 0.6

# With costly products it looks again before it could have arrived at this many powers of e for each step, or while it
# is more than the second figure of them away, before the basis has grown by a third.
_FASTEST, _NEAR = 1.5, 4

# The first steps show both ends of the spectrum roughly.
_OPENING = 10

# One outer step takes about this many products, and this many more for each pair. It is then measured and can be saved.
_STRETCH, _STRETCH_PER_PAIR = 150, 30

# Each restart loses a little of the Krylov space. After this many, PCG on the correction equation is the faster.
_MOST_RESTARTS = 60


@dataclass
class PlainLanczosStart(Start):
    """In a space that keeps its products, the residuals come from the recurrence, and the basis is handed over."""

    def __post_init__(self) -> None:
        self.lanczos: ThickRestartLanczos | None = None
        self.entries: list[tuple[float, float]] = []  # of the Lanczos matrix, if the steps began with a random vector
        self._ended = self._has_converged = self._passed = False

    def fill(self) -> Origin:
        lanczos, A = self._new_lanczos(), self.space.pencil.A
        if isinstance(A, MatrixFree) and A.opening:
            lanczos.Q[0] = A.opening.pop(0)
            lanczos.begin(A.opening)
            A.opening.clear()
        else:
            self.random.fill_balanced(lanczos.Q[0])
            lanczos.begin()
        self.entries = lanczos.entries
        self._run(lanczos, np.zeros(self.space.block.count), self.stop, _OPENING * self.space.keeps_products)
        return Origin.LANCZOS

    def fill_from_sum(self, guess: Array) -> Origin:
        lanczos, lengths = self._new_lanczos(), self.space.team.sum(squared(guess).sum(axis=0)) ** 0.5
        lanczos.Q[0, :, 0] = guess @ (1 / lengths.clip(1e-300))
        lanczos.begin()
        self._run(lanczos, np.zeros(self.space.block.count), self.stop, _OPENING)
        return Origin.GUESS

    def advance(self, pairs: RitzPairs, stop: Callable[[], object]) -> Corrections | None:
        space = self.space
        if self._ended or pairs.live < pairs.wanted:
            return None
        if (lanczos := self.lanczos) is None:  # The space holds a guess, or the vectors of a checkpoint.
            # Their sum has one copy of each eigenvalue, so it would lose the others.
            if crowded(pairs.theta[: pairs.wanted], pairs.resolution[: pairs.wanted], pairs.theta[0], 2):
                return None
            lanczos = self._new_lanczos()
            U = space.room_for(pairs.wanted)
            blocks.combine(space.team, U, np.ones((len(U), 1)), lanczos.Q[0])
            lanczos.begin()
        elif (slow := lanczos.restarts > _MOST_RESTARTS) or self._has_converged:
            del lanczos
            self.release()
            if slow and isinstance(space, KeptSpace) and space.keeps_products:
                space.forget_products()
            space.ritz_pairs()  # Newton's step needs the residuals in their new place.
            return None
        steps, k = np.zeros(len(pairs.theta), int), pairs.wanted
        steps[0] = self._run(lanczos, pairs.floor[:k], stop, _STRETCH + _STRETCH_PER_PAIR * k)
        return Corrections(np.full(len(steps), Exit.LANCZOS), steps, steps < 0, False, False)

    def resume(self, basis: Array, state: dict[str, Any]) -> None:
        if (lanczos := self._new_lanczos()).resume(basis, state):
            self._run(lanczos, np.zeros(self.space.block.count), bool, 0)
        else:
            self.release()

    def release(self) -> None:
        self._ended = True
        if self.lanczos:
            self.lanczos = None
            if not self.space.keeps_products:
                self.space.resize(whole=True)

    def _new_lanczos(self) -> ThickRestartLanczos:
        space, pencil, k = self.space, self.space.pencil, self.space.criterion.wanted
        if not space.keeps_products:
            space.resize(whole=False)
        most = _MOST_SPARE_IF_COSTLY[k > 1] if space.keeps_products else _MOST_SPARE
        spare = np.clip(memory.spare_vectors(pencil) - _PER_PAIR * k, _LEAST_SPARE, [most, _MOST_SPARE])
        room, later_room = np.minimum(_PER_PAIR * k + spare, pencil.size - 1).tolist()
        self.lanczos = ThickRestartLanczos(pencil, room, k, self.random.fill_balanced, later_room)
        return self.lanczos

    def _run(self, lanczos: ThickRestartLanczos, floor: Array, stop: Callable[[], object], most: int) -> int:
        """Take about this many products at most, and put the Ritz vectors into the space. Returns their number.

        `floor` is the rounding floor of each pair, as it was last measured.
        """
        space, k, products, steps, distance = self.space, self.space.criterion.wanted, 0, 0, np.inf
        share, ahead = (_AIM_IF_COSTLY, _AHEAD_IF_COSTLY) if space.keeps_products else (_AIM, _AHEAD)
        while lanczos.size < k:
            products += lanczos.extend(k - lanczos.size, bool)
        while True:
            theta, couplings, Y = lanczos.ritz_pairs(all_=not (steps and space.keeps_products))
            if isinstance(space, KeptSpace) and space.keeps_products:
                space.norm = max(space.norm, lanczos.largest, np.abs(theta).max())
                floor = space.floor / 2
            aim = share * space.criterion.target(theta[:k], np.ones(k), floor)
            before, distance = distance, float(np.log(np.max(np.abs(couplings[:k]) / aim.clip(1e-200), initial=1)))
            # That all wanted values are below the cutoff is news, on which the solve may want to ask for more.
            passed, self._passed = self._passed, theta[k - 1] <= space.criterion.cutoff < np.inf
            if not distance or products >= most or self._passed > passed or stop():
                break
            # The small eigenproblem is dear, so it is next solved shortly before the last rate would reach the aim.
            needed = distance * steps / (before - distance) if distance < before < np.inf else np.inf
            if space.keeps_products:
                needed = min(
                    needed, distance / _FASTEST if distance < _NEAR else max(lanczos.size / 3, distance / _FASTEST)
                )
            steps = lanczos.extend(
                int(min(ahead * needed + 1, most - products if space.keeps_products else most)), stop
            )
            products += steps
        self._has_converged = not distance
        self._hand_over(lanczos, theta, couplings, Y)
        return products

    def _hand_over(self, lanczos: ThickRestartLanczos, theta: Array, couplings: Array, Y: Array) -> None:
        """The more Ritz vectors the check for further copies can build on, the sooner it is done."""
        space, k = self.space, self.space.criterion.wanted
        roomy = self._has_converged and k > 1 and memory.spare_vectors(space.pencil) >= 2 * space.block.room
        count = min(len(theta), space.block.room - 1) if roomy and space.keeps_products else k
        U = space.room_for(count)
        U.fill(0)
        blocks.add_product(space.team, lanczos.Q[: len(Y)], Y[:, :count], U)
        factor = blocks.dot(space.team, U[0], U[0]) ** -0.5 if k == 1 else 1.0  # Its basis is not quite orthonormal.
        blocks.scale(space.team, U[0], factor, U[0])
        if isinstance(space, KeptSpace) and space.keeps_products:
            space.take_over(theta[:count], lanczos.Q[len(Y)], factor * couplings[:count], lanczos.dropped**0.5)
            if self._has_converged:
                self.release()
        else:
            space.adopt(theta[:k])
