"""Newton's method on the Grassmann manifold, with or without a search space.

A Newton step takes the Ritz pairs (θ, u), with residuals ``r = Au − θMu``, and solves the correction equation

    Πᵀ (A − ηM) Π s = −r,        Π = I − U Uᵀ M,

for each pair that has not converged. U holds all the Ritz vectors, and the shift η is at or just below θ. Each solution
gives an update pair (s, y), which improves the preconditioner. The next Ritz pairs come from the span of U + S
(``method="newton"``), or from a search space that holds U and S (``method="jd"``, Jacobi-Davidson).

For a costly operator the same loop runs with no inner iterations, over a space that keeps its products
(`qneig.eigen.kept_space`). The correction is then ``s = −Π P r`` for one pair at a time, which is Davidson's method.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from qneig.eigen.newton.correction import CorrectionEquation, Corrections
from qneig.eigen.newton.noise import NoiseWatch
from qneig.eigen.newton.preconditioner import AdaptivePreconditioner
from qneig.eigen.newton.step_control import StepControl, StepSettings
from qneig.eigen.ritz import RitzPairs
from qneig.eigen.space import SearchSpace
from qneig.linalg.scalars import Array

Report = Callable[[RitzPairs, Corrections, str], None]  # hears of the pairs that a step led to, and of any event

# An outer step of Davidson's method takes this many products, and this many more for each pair.
_STRETCH, _STRETCH_PER_PAIR = 10, 2


class Goal(Protocol):
    """Which pairs the loop works towards."""

    def converged(self, pairs: RitzPairs) -> bool: ...

    def awaited(self, pairs: RitzPairs) -> Array: ...

    def replenish(self) -> None: ...

    @property
    def from_guess(self) -> bool: ...

    @property
    def excluded_rows(self) -> Array: ...


@dataclass
class NewtonLoop:
    space: SearchSpace
    preconditioner: AdaptivePreconditioner
    control: StepControl
    correction: CorrectionEquation
    noise: NoiseWatch
    goal: Goal

    def run(
        self, pairs: RitzPairs, report: Report, stop: Callable[[], object], give_up: Callable[[], object]
    ) -> RitzPairs:
        """Step from these pairs until they converge. `stop` is asked within a step, and `give_up` between two."""
        goal = self.goal
        while not (goal.converged(pairs) or give_up()):
            pairs, step = (self._davidson_steps if self.space.keeps_products else self._step)(pairs, stop)
            event = "" if goal.converged(pairs) else self.preconditioner.review(pairs, goal.awaited(pairs), step)
            report(pairs, step, event)
        return pairs

    def _step(self, pairs: RitzPairs, stop: Callable[[], object]) -> tuple[RitzPairs, Corrections]:
        space, goal = self.space, self.goal
        awaited = space.to_correct(pairs, goal.awaited(pairs))
        settings = self._settings(pairs, awaited)
        step = self.correction.solve(pairs, awaited, settings, goal.excluded_rows, self.preconditioner.update, stop)
        space.expand(pairs, step.corrected, step.newton, step.keep_direction)
        goal.replenish()
        return space.ritz_pairs(), step

    def _davidson_steps(self, pairs: RitzPairs, stop: Callable[[], object]) -> tuple[RitzPairs, Corrections]:
        """One outer step, whose inner iterations are steps on single pairs. All pairs are measured at its end."""
        taken, most = 0, min(self.control.max_inner, _STRETCH + _STRETCH_PER_PAIR * pairs.wanted)
        while True:
            (pairs, step), taken = self._step(pairs, stop), taken + 1
            if (done := self.goal.converged(pairs) or not self.space.keeps_products) or taken >= most or stop():
                return pairs if done else self.space.ritz_pairs(afresh=True), replace(step, steps=taken * step.steps)

    def _settings(self, pairs: RitzPairs, awaited: Array) -> StepSettings:
        if self.space.keeps_products:
            self.preconditioner.follow(float(pairs.theta[awaited][0]), float(pairs.theta[0]))
            return StepSettings(pairs.theta, 0.0, 1.0, max_inner=0, newton=False, first=False)
        self.space.criterion = self.noise.review(pairs, awaited, self.space.criterion)
        return self.control.next(pairs, awaited, self.preconditioner, self.goal.from_guess)
