"""Decides whether converged pairs are the leftmost ones, and searches for a missed pair if they may not be.

Descent from a random start finds the leftmost pairs. There is doubt in seven cases:

- The start was a user's guess, which may be orthogonal to a lower eigenvector.
- The start was Lanczos, and a cluster of eigenvalues in its last run is as large as its block.
- P0 is far from uniform. An incomplete factor is exact on a decoupled row or a soft inclusion. It may magnify that mode
  so much more than a lower mode of the stiff part that the lower one's share falls under the tolerance.
- One part of A is so stiff that P0's rounding errors there exceed the eigenvalues of a soft part.
- M is ill-conditioned, so that a random vector may hold next to nothing of a mode.
- The tolerance is so loose that such a mode could pass it, or some pairs were left rough beyond a cutoff.
- The user asked for a certificate.

The eigenvalues are then counted by inertia (`inertia.py`). Where that is too dear, one solve by PCG
(`curvature_test.py`) and then random searches stand in for the count. After plain Lanczos, which needs no factor,
that solve comes first. In a sweep, an earlier one may still hold (`qneig.eigen.weyl`).
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np

from qneig.eigen.bounds import is_narrow
from qneig.eigen.carryover import Carryover
from qneig.eigen.lanczos import crowded
from qneig.eigen.mass import mass_spectrum
from qneig.eigen.newton.preconditioner import AdaptivePreconditioner
from qneig.eigen.random_vectors import RandomVectors
from qneig.eigen.ritz import RitzPairs
from qneig.eigen.route import Check
from qneig.eigen.solver import Evidence
from qneig.eigen.space import SearchSpace
from qneig.eigen.starts.base import Origin, Start, add_random
from qneig.eigen.verify.curvature_test import CurvatureTest
from qneig.eigen.verify.inertia import Count, count_in
from qneig.eigen.weyl import Barrier
from qneig.linalg import blocks
from qneig.linalg.operators import Stored
from qneig.linalg.scalars import Array

# A guard has settled when its residual leaves room for no more than this share of a lower eigenvector. Descent would by
# then have raised that share a long way, from the about even one in a random vector.
_SETTLED = 1e-2


# A mode whose share is cut by no more than this factor stays far above the tolerance. Multigrid cuts it by about the
# root of what a diagonal does, so it is allowed the square.
_HARMLESS = 1e4

# An eigenvalue may not be passed over from further below than this share of the spacing of the others.
_SHARE_OF_SPACING = 1e-2

# A part is much stiffer than another beyond this factor.
_CONTRAST = 1e7

# Multigrid in float32 sees a zero as 1e-8 of its part's stiffness. Against an eigenvalue at this share of it,
# the three smoothing steps of a start cut the zero's share a millionfold, which is near the tolerance.
_MOST_BLUR = 1e-10

# What a count may cost, in the units of a forecast: minutes for a certificate, and a second where there is real doubt.
# After a user's guess the curvature test is nearly as sure as a count, so the count has to be cheaper still.
_FOR_CERTIFICATE, _IN_DOUBT, _AFTER_GUESS = 5e11, 3e9, 3e8

# A count may always cost this multiple of the solve so far.
_SHARE_OF_SOLVE = 2

# Random searches that have to come back empty for a certificate.
_SEARCHES = 3

# The solve gives up after this many counts in a row that show a missed eigenvalue, with nothing lower found in between.
_MOST_FRUITLESS = 3


@dataclass
class RandomSearch:
    """Once the wanted pairs have converged, the guards are drawn afresh, and the first is iterated until it settles.

    If it does so above the wanted pairs, the search has come back empty. If it falls below one of them, it takes that
    pair's place, and the search has to be made again.
    """

    origin: Origin = Origin.RANDOM  # of the vectors that are to be checked
    needed: int = 0  # searches that have yet to come back empty
    empty: int = 0  # searches that have come back empty since the last one that found something
    before: list[float] = field(default_factory=list)  # the wanted θ when the running search began, if one is running

    @property
    def running(self) -> bool:
        return bool(self.before)

    def settled(self, pairs: RitzPairs) -> bool:
        k = pairs.wanted
        if not self.running or pairs.live <= k:
            return True
        return bool(pairs.locked[k] or pairs.radius[k] <= _SETTLED * (pairs.theta[k] - pairs.theta[k - 1]))

    def begin(self, pairs: RitzPairs) -> None:
        self.before = pairs.theta[: pairs.wanted].tolist()

    def end(self, pairs: RitzPairs) -> None:
        """End the running search, if there is one, on these converged pairs."""
        if self.running:
            k = pairs.wanted
            empty = bool((pairs.theta[:k] >= self.before - pairs.resolution[:k]).all())
            self.needed, self.empty, self.before = self.needed - empty, (self.empty + 1) * empty, []


def first_check(origin: Origin, width: int, wanted: int, certify: bool, stored: bool) -> Check:
    """What is due however the run goes. Plain Lanczos finds one copy of each eigenvalue, and needs no factor."""
    if certify or origin is Origin.GUESS:
        return Check.COUNT if stored else Check.CURVATURE
    return Check.CURVATURE if origin is Origin.LANCZOS and width == 1 and wanted > 1 else Check.IN_DOUBT


class Verifier:
    def __init__(
        self, space: SearchSpace, preconditioner: AdaptivePreconditioner, random: RandomVectors, certify: bool
    ) -> None:
        self.space, self.preconditioner, self.random, self.certify = space, preconditioner, random, certify
        self.search, self.curvature_test = RandomSearch(), CurvatureTest(space, preconditioner, random)
        self.carryover = Carryover()
        self._count: Count | None = None
        self._obstacle = ""  # why there is no count
        self._fruitless, self._last_sum = 0, np.inf
        self.unsure = False  # M has light modes, which no check has ruled out
        self._tested_sum = np.inf  # of the wanted θ at the last curvature test

    @property
    def failed(self) -> bool:
        """Whether a missed eigenvalue is known to exist, and cannot be found."""
        return self._fruitless >= _MOST_FRUITLESS

    @property
    def from_guess(self) -> bool:
        return self.search.origin is Origin.GUESS

    @property
    def vectors(self) -> int:
        """How many Ritz vectors the space should hold now."""
        return self.space.block.searching if self.search.running else self.space.block.count

    @property
    def excluded_rows(self) -> Array:
        """P0 is exact on decoupled rows, so they would draw every search to themselves. Each second one avoids them."""
        return np.flatnonzero(self.random.decoupled if self.search.running and self.search.empty % 2 else [])

    def awaited(self, pairs: RitzPairs) -> Array:
        """Marks the pairs that the solve is waiting for: the wanted ones, and during a search the first guard."""
        return np.arange(len(pairs.theta)) < min(pairs.live, pairs.wanted + self.search.running)

    def replenish(self) -> None:
        """Make up for vectors that a step has lost, because they were dependent."""
        add_random(self.space, self.random, self.vectors)

    def converged(self, pairs: RitzPairs) -> bool:
        return pairs.converged and self.search.settled(pairs)

    def accepts(self, pairs: RitzPairs, start: Start, stop: Callable[[], object]) -> bool:
        """Whether these converged pairs are the answer. If not, call `add_vectors` and iterate further."""
        search, k, self._count = self.search, pairs.wanted, None
        search.end(pairs)
        if search.needed > 0:
            return False
        in_doubt = self._is_in_doubt(pairs, start)
        first = first_check(search.origin, self.space.width, k, self.certify, self.space.pencil.stored)
        # If Newton's steps had to finish what plain Lanczos began, it gave them a guess.
        by_plain_lanczos = search.origin is Origin.LANCZOS and self.space.width == 1
        finished_by_newton = by_plain_lanczos and self.preconditioner.progress.total_sweeps
        rough = self.space.criterion.cutoff < np.inf
        if first is Check.IN_DOUBT and not (in_doubt or finished_by_newton or rough or self._tolerance_may_hide(pairs)):
            return True
        carryover, A = self.carryover, None if in_doubt or rough else self._matrix_of_sweep()
        if A and carryover.barrier and carryover.barrier.confirms(A, pairs.of_wanted):
            return True
        budget = _FOR_CERTIFICATE if self.certify else _IN_DOUBT if in_doubt else _AFTER_GUESS
        count_first = in_doubt or first is Check.COUNT
        if count_first:
            self._obstacle = self._obstacle or self._try_to_count(pairs, budget)
        if self._count is None and not self._were_tested(pairs):
            passed = self.curvature_test.passes(pairs, start, stop, bool(A))
            if not passed and stop():
                return False
            if A and passed:
                carryover.barrier = Barrier(deepcopy(A.matrix), k, self.curvature_test.cleared)
            refuted = self.curvature_test.lower is not None
            self._tested_sum = np.inf if rough and refuted else float(pairs.theta[:k].sum())
            self.unsure = self._has_light_modes() and not (passed and is_narrow(pairs.of_wanted, self.space.pencil))
            if refuted or (passed and not in_doubt):
                return passed
        if not count_first:  # The test has not decided.
            self._obstacle = self._obstacle or self._try_to_count(pairs, budget)
        if self._count is None:
            searches = _SEARCHES if self.certify else 1 + (in_doubt and self.space.team.any(self.random.decoupled))
            search.needed = max(0, searches - search.empty)
            return not search.needed
        self.unsure = False
        total, missed = float(pairs.theta[:k].sum()), self._count.counted > self._count.returned
        lower = total < self._last_sum - pairs.resolution[:k].max()
        self._fruitless, self._last_sum = self._fruitless + 1 if missed and not lower else 0, total
        return not missed

    def _matrix_of_sweep(self) -> Stored | None:
        """A, if it is the whole of a problem of a sweep: a mass matrix or a constraint could move eigenvalues too."""
        pencil = self.space.pencil
        plain = not (pencil.M or pencil.projector or self.space.fixed or self.preconditioner.context.distributed)
        return pencil.A if plain and self.carryover.whole and isinstance(pencil.A, Stored) else None

    def _is_in_doubt(self, pairs: RitzPairs, start: Start) -> bool:
        """Whether there should be a count, if one is affordable."""
        # Each run begins with new noise, so the last one would have shown a copy that an earlier one missed.
        first, shift = start.last_run or (0, self.preconditioner.first_plan.shift)
        found, width = pairs.of_wanted[first:], self.space.width
        shift *= not self.space.criterion.inverted  # Buckling loads are told apart relative to their own size.
        by_block_lanczos = self.search.origin is Origin.LANCZOS and width > 1
        clustered = by_block_lanczos and crowded(found.theta, found.resolution, shift, width)
        return self.certify or clustered or self._has_light_modes() or self._bias(pairs) > _HARMLESS

    def _has_light_modes(self) -> bool:
        """Whether M may have directions of so little mass that a random vector holds next to nothing of their modes.

        In an operator, rows without mass may be those of Lagrange multipliers. Buckling has checks of its own.
        """
        pencil, spectrum = self.space.pencil, mass_spectrum(self.space.pencil)
        return pencil.names.M == "M" and bool(not spectrum.lowest or (spectrum.massless and not pencil.stored))

    def _tolerance_may_hide(self, pairs: RitzPairs) -> bool:
        """Whether a mode that P0 has pushed back could pass the stopping test from well below the last eigenvalue.

        Its share is at least the reciprocal of ``√n`` times the bias, and it adds that times its gap to the residual.
        """
        if self.preconditioner.traits.multilevel or (bias := self._bias(pairs)) <= 1:
            return False
        k, spacing = pairs.wanted, (pairs.highest - pairs.theta[0]) / pairs.live
        return bool(pairs.resolution[k - 1] * self.space.pencil.size**0.5 * bias > _SHARE_OF_SPACING * spacing)

    def _were_tested(self, pairs: RitzPairs) -> bool:
        k = pairs.wanted
        return bool(abs(pairs.theta[:k].sum() - self._tested_sum) <= pairs.resolution[:k].max())

    def add_vectors(self, pairs: RitzPairs) -> None:
        """Give the space vectors that are known to be lower than the answer, or else begin a random search."""
        space, count, self._count = self.space, self._count, None
        lower, self.curvature_test.lower = self.curvature_test.lower, None
        if count and count.factor:
            lower = count.factor.negative_directions(self.random.noise(space.block.count))
        if lower is not None:
            space.absorb(lower / (space.team.max(np.abs(lower)) or 1.0), space.block.count, pairs)
            return
        self.search.begin(pairs)
        guards = self.random.identity() if space.block.whole else self.random.balanced(self.vectors - pairs.wanted)
        guards[self.excluded_rows] = 0
        space.restart_from(pairs.wanted, guards, self.vectors, pairs)

    def evidence(self) -> Evidence:
        """What is known about the pairs that were last accepted."""
        return Evidence(high=self._count.shift, count=self._count.counted) if self._count else Evidence(self._obstacle)

    def _try_to_count(self, pairs: RitzPairs, budget: float) -> str:
        """Returns why there is no count, or nothing."""
        context, budget = self.preconditioner.context, max(budget, _SHARE_OF_SOLVE * self.preconditioner.work_done)
        if obstacle := context.obstacle_to_counting(budget):
            return obstacle
        self._count = count_in(self.space, context, pairs.of_wanted)
        return "" if self._count else "every factorisation was too unstable to count with"

    def _beside_a_stiffer_part(self, pairs: RitzPairs) -> bool:
        """Whether one part of A is so much stiffer than another that P0's errors there could hide a zero."""
        team, preconditioner, A = self.space.team, self.preconditioner, self.space.pencil.A
        if not isinstance(A, Stored) or team.max(A.discs()[0]) <= _CONTRAST * A.least_diagonal:
            return False
        error = min(_MOST_BLUR, 100 * preconditioner.P.P0.backward_error)
        blur = error * self.space.stiffest(self.random)
        return team.any(pairs.resolution[pairs.wanted - 1] < pairs.theta[pairs.wanted - 1] < blur)

    def _bias(self, pairs: RitzPairs) -> float:
        """By how much P0 may favour the wanted modes over another. The test of a kept basis is blind to that.

        P0 magnifies a mode u by ``(Mu)ᵀ P0 Mu``, and no mode by much less than the least ``m_ii / a_ii``.
        """
        space, preconditioner, team = self.space, self.preconditioner, self.space.team
        if pairs.live == space.pencil.size or space.keeps_products:
            return 1.0
        if preconditioner.traits.uniform:  # But it need not have brought back what an earlier P0 cut from the vectors.
            return 1.0 if preconditioner.first_traits.uniform and not self._beside_a_stiffer_part(pairs) else np.inf
        stiffest = space.stiffest(self.random) + abs(preconditioner.plan.shift)
        G, Z = (space.pencil.allocate(*space.V[0].shape, precision=preconditioner.plan.dtype) for _ in range(2))
        gains = []
        for MU in space.deflation[1][space.fixed :]:
            blocks.scale(team, MU, 1.0, G)
            preconditioner.P.P0.apply(G, Z)
            gains += blocks.dots(team, G, Z)[0].tolist()
        bias = team.max(stiffest * max(gains[: pairs.wanted])) if min(gains[: pairs.wanted]) > 0 else np.inf
        return np.nan_to_num(bias, nan=np.inf) ** (0.5 if preconditioner.traits.multilevel else 1)
