"""Chooses the shift η and the inner tolerance of each Newton step.

Newton's method converges to whichever eigenvalue is nearest. So a solve begins with preconditioned gradient steps,
which always descend, and η stays below θ until θ has settled::

    η = θ                       once a step lowers θ by only a small share of θ − σ
    η = max(θ − fall, σ)        before that, where the fall is that of the last step
"""

from dataclasses import dataclass, field

import numpy as np

from qneig.eigen.newton.preconditioner import AdaptivePreconditioner
from qneig.eigen.ritz import RitzPairs
from qneig.linalg.scalars import Array

# The paper starts Newton's method once ‖r‖ is below this share of θ.
_BASIN = 1e-2

# θ has settled when a step lowers it by less than this share of its height above σ.
_SETTLED = 0.3

# With a search space, PCG stops once its residual has fallen by this factor.
# Beyond that, the pairs hold each other back.
_FORCING = 6e-3

# A residual that grows by this factor is a sign of a tie between Ritz values. This many plain Newton steps follow.
_SETBACK, _STEPS_AFTER_TIE = 5.0, 12

# The gradient phase takes at most this many steps.
_MOST_GRADIENT_STEPS = 300

# Under multigrid, each gradient step after the first is replaced by this many PCG iterations. They cost less than outer
# steps, and are too few to single out the eigenvalue nearest η.
_STARTING_INNER = 3


@dataclass(frozen=True, eq=False)
class StepSettings:
    eta: Array
    forcing: float  # the factor by which PCG is to cut its residual
    rise: float  # the factor by which that residual may rise above its lowest value
    max_inner: int  # 0 makes it a preconditioned gradient step
    newton: bool  # take the paper's step u + s, if the equation turns out to be positive definite
    first: bool  # it is the first step from new vectors


@dataclass
class StepControl:
    method: str
    max_inner: int
    starting: bool = True  # in the gradient phase
    steps: int = 0
    previous: list[float] = field(default_factory=list)  # θ before the last step
    best: float = np.inf  # the lowest ratio of residual to target so far, for the worst pair
    newton_steps: int = 0  # plain Newton steps that are left before the search space is used again

    def restart(self) -> None:
        self.starting, self.steps, self.previous, self.best, self.newton_steps = True, 0, [], np.inf, 0

    def next(
        self, pairs: RitzPairs, awaited: Array, preconditioner: AdaptivePreconditioner, from_guess: bool
    ) -> StepSettings:
        theta, bound = pairs.theta, preconditioner.plan.shift
        if bound > theta[0]:  # P0 tells nothing of where the spectrum ends, so the spread of θ has to set the scale.
            bound = theta[0] - (pairs.highest - theta[0]) * preconditioner.traits.identity
        fall = np.abs(self.previous - theta) if len(self.previous) == len(theta) else np.full(len(theta), np.inf)
        still = fall <= pairs.rounding
        if from_guess and self.method == "jd" and not self.previous:  # θ cannot fall by more than about its residual.
            fall = pairs.radius
        settled = still | (fall <= _SETTLED * (theta - bound))
        if self.starting:
            ready = still | (pairs.radius <= _BASIN * np.abs(theta)) if self.method == "newton" else settled
            self.starting = not (ready | pairs.locked)[awaited].all() and self.steps < _MOST_GRADIENT_STEPS
        self.steps, self.previous, first = self.steps + 1, theta.tolist(), self.steps == 0
        self._watch_for_ties(float(pairs.excess[awaited].max()), bool(still[awaited & ~pairs.locked].all()))
        # η stays clear of θ's rounding errors, or further copies of the eigenvalue would make the equation singular.
        eta = np.where(settled, theta, np.maximum(theta - fall, bound))
        tied = np.abs(theta - theta[:, None]) <= pairs.rounding
        eta -= 2 * (tied * pairs.rounding).max(axis=1)
        most = self.max_inner
        if self.starting:
            most = min(most, _STARTING_INNER * (preconditioner.traits.multilevel and self.method == "jd" and not first))
        if self.method == "jd":
            # PCG's residual is not monotone, and a restart loses the Krylov space. So a rise does not end it.
            return StepSettings(eta, _FORCING, np.inf, most, self.newton_steps > 0 and not self.starting, first)
        return StepSettings(eta, 0.0, 1.0, most, not self.starting, first)  # The paper's method: Notay's exits alone.

    def _watch_for_ties(self, excess: float, still: bool) -> None:
        """Rayleigh-Ritz cannot tell a converged vector from a rough copy whose θ is the same to rounding, and mixes
        them. The plain Newton step makes no such choice, so it takes over when a residual jumps while θ stands still.
        """
        if not self.newton_steps and still and excess > _SETBACK * self.best:
            self.newton_steps, self.best = _STEPS_AFTER_TIE, excess
        else:
            self.newton_steps, self.best = max(0, self.newton_steps - 1), min(excess, self.best) if still else excess
