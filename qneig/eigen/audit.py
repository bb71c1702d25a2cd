"""Decides whether converged pairs may be taken for the leftmost ones.

Descent from a random start finds the leftmost pairs unless the preconditioner favours others. An incomplete one can:
it is exact on a decoupled row or a soft inclusion, and may lift that mode so far above a lower one of the stiff part
that the lower one's share falls under the tolerance. Where P0 is uneven enough for that, after a start from a user's
vectors, where a cluster is larger than the block of a Lanczos start, and whenever a certificate is asked for, the
eigenvalues are counted. Where counting is too dear, random searches stand in for it.
"""

from __future__ import annotations

import numpy as np

from qneig.eigen.check import SEARCHES, Check
from qneig.eigen.inertia import Count, count_below
from qneig.eigen.lanczos import crowded
from qneig.eigen.space import Pairs, SearchSpace
from qneig.eigen.start import Starts, times
from qneig.eigen.supervisor import Supervisor
from qneig.linalg import blocks

Array = np.ndarray

# A mode whose share is cut by no more than this stays far above the tolerance. Multigrid has the root of the
# unevenness that a diagonal has, so it is allowed the square.
_HARMLESS = 1e4

# What a count may cost, in entries read: minutes for a certificate, a second where P0 is uneven, and less after a
# user's start, where a search is nearly as sure. This multiple of the solve so far is always allowed.
_ASKED, _UNASKED, _INSTEAD_OF_SEARCH, _SHARE = 5e11, 3e9, 3e8, 2

# Counts in a row that may show a miss with nothing lower found in between.
_MOST_FRUITLESS = 3


class Audit:
    def __init__(
        self, space: SearchSpace, supervisor: Supervisor, starts: Starts, constraints: Array, first_kind: str
    ) -> None:
        self.space, self.supervisor, self.starts, self.constraints = space, supervisor, starts, constraints
        self._first_kind = first_kind
        self.count: Count | None = None
        self.obstacle = ""  # why there is no count
        self._fruitless, self._total = 0, np.inf

    @property
    def failed(self) -> bool:
        """A missed eigenvalue is known to exist, and cannot be found."""
        return self._fruitless >= _MOST_FRUITLESS

    def passes(self, pairs: Pairs, check: Check) -> bool:
        """If not, either `check` is owed a search, or `leads` has vectors below the answer."""
        asked, self.count = self.supervisor.options.certify, None
        k = pairs.wanted
        narrow = check.narrow and crowded(pairs.theta[:k], pairs.resolution[:k], self.supervisor.plan.shift)
        doubtful = asked or narrow or self._uneven(pairs)
        if not (doubtful or check.hinted):
            return True
        if not self.obstacle:
            self.obstacle = self._count(pairs, _ASKED if asked else _UNASKED if doubtful else _INSTEAD_OF_SEARCH)
        if self.count is None:
            needed = SEARCHES if asked else 1 + (doubtful and self.space.team.any(self.starts.decoupled))
            check.owed = max(0, needed - check.empty)
            return not check.owed
        total = float(pairs.theta[:k].sum())
        lower = total < self._total - pairs.resolution[:k].max()
        missed = self.count.counted > self.count.returned
        self._fruitless, self._total = self._fruitless + 1 if missed and not lower else 0, total
        return not missed

    def leads(self, noise: Array) -> Array | None:
        """Random vectors on which ``A − σM`` is negative, if the last count showed a miss."""
        count, self.count = self.count, None
        return None if count is None or count.factor is None else count.factor.negative_directions(noise)

    def _count(self, pairs: Pairs, budget: float) -> str:
        supervisor, chooser = self.supervisor, self.supervisor.chooser
        if not self.space.pencil.stored:
            return "the entries of the matrix are not at hand"
        spent = supervisor.progress.spent * chooser.sweep_cost(supervisor.P.P0.entries)
        budget = max(budget, _SHARE * spent)
        if chooser.factor_cost(budget) > budget:
            return chooser.no_factor
        self.count = count_below(self.space, chooser.builder.analysis, self.constraints, pairs)
        return "" if self.count else "every factorisation was too unstable to count with"

    def _stiffest(self) -> float:
        """About the largest ``a_ii / m_ii`` among the coupled rows of this rank."""
        pencil = self.space.pencil
        if (discs := pencil.A.discs()) and (mass_discs := pencil.mass_discs()):
            counted = (mass_discs[0] > 0) & (discs[1] > 0)
            counted[self.space.penalties.rows] = False
            return float((np.abs(discs[0][counted]) / mass_discs[0][counted]).max(initial=0))
        x = self.starts.noise(1)
        stiffness, mass = (np.abs(times(operator, x)).max(initial=0) for operator in (pencil.A, pencil.M))
        return float(stiffness / mass) if mass else 0.0

    def _uneven(self, pairs: Pairs) -> bool:
        """P0 lifts a mode u by ``(Mu)ᵀ P0 Mu``, and no mode by much less than the least ``m_ii / a_ii``."""
        space, supervisor, pencil, kind = self.space, self.supervisor, self.space.pencil, self.supervisor.plan.kind
        if pairs.live == pencil.size:
            return False
        if kind != "user" and supervisor.chooser.even(kind):
            # What an earlier P0 has cut from the vectors, this one need not have brought back.
            return kind != self._first_kind and not supervisor.chooser.even(self._first_kind)
        stiffest = self._stiffest() + abs(supervisor.plan.shift)
        G, Z = (blocks.allocate(space.V[0].shape, supervisor.plan.dtype) for _ in range(2))
        lift = []
        for MU in space.deflation[1][space.fixed :]:
            blocks.scale(pencil.team, MU, 1.0, G)
            supervisor.P.P0.apply(G, Z)
            lift += blocks.grams(pencil.team, G[None], Z)[0].diagonal().tolist()
        harmless = _HARMLESS ** (2 if kind in ("amg", "gamg") else 1)
        return pencil.team.any(
            not stiffest * max(lift[: pairs.wanted]) <= harmless or not min(lift[: pairs.wanted]) > 0
        )
