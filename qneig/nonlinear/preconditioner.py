"""Keeps the preconditioner fit for a Jacobian that changes: updates it, repairs it, and rebuilds P0 when that pays.

`qneig.precond.staleness` has the rule for that.
"""

import math
from collections import deque

import numpy as np

from qneig.jit.clock import Stopwatch
from qneig.krylov.exits import Exit
from qneig.krylov.plain import Solution, norm
from qneig.linalg.operators import Operator, Preconditioner, Stored
from qneig.linalg.scalars import Array
from qneig.nonlinear.system import Options
from qneig.precond.base import Identity
from qneig.precond.definite import initial_preconditioner, scale_for
from qneig.precond.kind import Traits
from qneig.precond.plan import Plan
from qneig.precond.staleness import Staleness
from qneig.precond.table import IDENTITY, USER
from qneig.precond.updates import UPDATES, CompactSR1, Update

# A fresh P0 that needs this many iterations gives way to a stronger one, if a few more such solves would pay for it.
_SLOW, _SOLVES_AHEAD = 150, 5


class AdaptivePreconditioner:
    """`user` is the P0 that the user passed, if any. `events` collects what was done, for the history."""

    def __init__(self, options: Options, user: Preconditioner | None) -> None:
        self.options, self.user = options, user
        self.plan = Plan(options.precond, "no system had to be solved")
        self.traits = Traits(from_entries=False)
        self.P: Update | None = None
        self.events: list[str] = []
        self.setup_seconds = 0.0
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=options.memory)  # to teach a new P0
        self._staleness = Staleness(self.traits.setup_sweeps)
        self._sweeps, self._outgrown = 0, False
        self._single, self._guarded = True, options.scale == "auto"

    def for_jacobian(self, J: Operator) -> Update:
        if self.P is None or (self.traits.from_entries and self._due()):
            return self._build(J)
        return self.P

    def iteration_limit(self, forcing: float) -> int:
        """The most iterations for the next solve. Past a point, a new P0 is cheaper than going on with a stale one."""
        if self.options.refresh != "auto" or not self._staleness.age or not self.traits.from_entries:
            return self.options.max_inner
        return min(self.options.max_inner, self._staleness.limit(-math.log(forcing)))

    def review(self, solution: Solution) -> None:
        self._staleness.record(solution.steps, -math.log(min(max(solution.reduction, 1e-16), 0.9)))
        if self._staleness.age:
            return
        if self.options.refresh == "auto" and solution.steps >= max(_SLOW, self._sweeps // _SOLVES_AHEAD + 1):
            self._sweeps, self._outgrown = _SOLVES_AHEAD * solution.steps, True

    def learn(self, s: Array, y: Array) -> None:
        """End a step, whose pair is ``s = x₊ − x`` and ``y = F₊ − F``."""
        self._staleness.age += 1
        if self.P and self.P.memory and (size := norm(y)):
            pair = s[:, None] / size, y[:, None] / size
            if not self.P.learn(*pair):
                self.events.append(f"the {self.P.name} update left out a pair")
            elif self.options.refresh != "never" and self.traits.from_entries:
                self._pairs.append(pair)

    def repair(self, reason: Exit) -> bool:
        """Deal with a preconditioner that was indefinite or overflowed. False if nothing is left to try."""
        if self.P and self.P.slots:
            self.P.clear()
            self._pairs.clear()
            self._guarded = True
            if isinstance(self.P, CompactSR1):
                self.P.guarded = True
            self.events.append(
                f"the {self.P.name} update made the preconditioner indefinite, so its pairs were dropped"
            )
            return True
        if self.plan.single:
            self.P, self._single = None, False
            self.events.append(f"PCG broke down ({reason.label}): P0 is now in float64")
            return True
        return False

    def _due(self) -> bool:
        refresh = self.options.refresh
        if refresh == "auto":
            return self._outgrown or self._staleness.due
        if isinstance(refresh, str):
            return refresh == "memory" and self._staleness.age >= max(self.options.memory, 1)
        return self._staleness.age >= refresh

    def _build(self, J: Operator) -> Update:
        watch, options, before = Stopwatch(), self.options, self.P and self.plan.kind
        self.P = None  # Its memory is needed for the new one.
        if self.user:
            P0, self.plan = self.user, Plan(USER, "it was passed")
        elif options.precond == "auto" and not isinstance(J, Stored):
            P0, self.plan = Identity(), Plan(IDENTITY, "the Jacobian is matrix-free")
        else:
            P0, self.plan, self.traits = initial_preconditioner(
                J, "the Jacobian", options.precond, options.drop_tol, self._sweeps, self._single
            )
        if before and before != self.plan.kind:
            self.events.append(f"P0 is now {P0.description}")
        self.P = P = UPDATES[self._update()](J.team, P0, J.rows, np.float64, options.memory)
        if isinstance(P, CompactSR1):
            P.guarded = self._guarded
        if not isinstance(options.scale, str):
            P.scale = options.scale
        elif isinstance(P, CompactSR1) or (P.memory and not self.traits.from_entries):
            P.scale = scale_for(J, P0)  # Even BFGS needs a P0 in the units of J⁻¹.
        for pair in self._pairs:
            P.learn(*pair)
        self._staleness, self._outgrown = Staleness(self.traits.setup_sweeps), False
        self.setup_seconds += watch.seconds
        return P

    def _update(self) -> str:
        if self.options.update != "auto":
            return self.options.update
        # Multigrid and exact factors leave no small eigenvalues for an update to lift.
        return "none" if self.traits.multilevel or self.traits.exact else "bfgs"
