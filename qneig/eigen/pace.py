"""How bold each step is: the phase, the shifts η, and how far PCG goes."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from qneig.eigen.space import Pairs
from qneig.precond.initial import Plan

Array = np.ndarray

# The paper starts Newton's method once ‖r‖ is below this share of θ.
_BASIN = 1e-2

# A θ has settled when a step lowers it by less than this share of its height above the lower bound.
_SETTLED = 0.3

# With a search space PCG stops once ‖g‖ has fallen by this factor, since the pairs hold each other back beyond it.
# The second is for the slowest lane of a block, by which time the others have gone further.
_FORCING, _BLOCK_FORCING = 3e-3, 1e-2

# The paper's method has Notay's exits alone, but float32 cannot gain more than this factor.
_SINGLE_FORCING = 1e-4

# ‖g‖ is not monotone, and a restart loses the Krylov space: with a search space only this large a rise ends PCG.
_RISE = 10.0

# A residual that grows by this factor is taken as a sign of a tie, and answered with this many of Newton's steps.
_SETBACK, _POLISHING_STEPS = 5.0, 12

# The start takes at most this many steps. Newton's method is safe from wherever it ends.
_LONGEST_START = {"jd": 20, "newton": 300}

# Under multigrid a start that one gradient step did not end goes on with this many inner iterations a step. They cost
# less than outer steps, and are too few to single out the eigenvalue nearest η.
_STARTING_INNER = 3


@dataclass(frozen=True, eq=False)
class Stride:
    eta: Array
    forcing: float
    rise: float
    most: int  # inner iterations; 0 is a plain preconditioned gradient step
    newton: bool  # take the paper's step, if the operator turns out to be positive definite


@dataclass
class Pace:
    """A search begins with gradient steps, which cannot be drawn to a higher eigenvalue as Newton's can."""

    method: str
    max_inner: int
    starting: bool = True
    steps: int = 0
    previous: list[float] = field(default_factory=list)  # θ before the last step
    best: float = np.inf  # the lowest ratio of residual to target so far, for the worst pair
    polishing: int = 0  # Newton steps that are left before the search space is used again

    def restart(self) -> None:
        self.starting, self.steps, self.previous, self.best, self.polishing = True, 0, [], np.inf, 0

    def next(self, pairs: Pairs, leading: Array, plan: Plan) -> Stride:
        theta, bound = pairs.theta, min(plan.shift, pairs.theta[0])  # σ is believed to be below every eigenvalue.
        fall = np.abs(self.previous - theta) if len(self.previous) == len(theta) else np.full(len(theta), np.inf)
        still = fall <= pairs.rounding
        settled = still | (fall <= _SETTLED * (theta - bound))
        if self.starting:
            ready = still | (pairs.radius <= _BASIN * np.abs(theta)) if self.method == "newton" else settled
            self.starting = not (ready | pairs.locked)[leading].all() and self.steps < _LONGEST_START[self.method]
        self.steps, self.previous = self.steps + 1, theta.tolist()
        self._watch_for_ties(float(pairs.excess[leading].max()), bool(still[leading & ~pairs.locked].all()))
        # η stays clear of θ's rounding errors, or further copies of the eigenvalue would make J singular.
        eta = np.where(settled, theta, np.maximum(theta - fall, bound))
        tied = np.abs(theta - theta[:, None]) <= pairs.rounding
        eta -= 2 * (tied * pairs.rounding).max(axis=1)
        hurried = plan.kind == "amg" and self.method == "jd" and self.steps > 1
        most = min(self.max_inner, _STARTING_INNER * hurried) if self.starting else self.max_inner
        if self.method == "jd":
            forcing = _FORCING if len(theta) == 1 else _BLOCK_FORCING
            return Stride(eta, forcing, _RISE, most, newton=self.polishing > 0 and not self.starting)
        return Stride(eta, _SINGLE_FORCING if plan.single else 0.0, 1.0, most, newton=not self.starting)

    def _watch_for_ties(self, excess: float, still: bool) -> None:
        """Rayleigh-Ritz cannot tell a converged vector from a rough copy whose θ is the same to rounding, and mixes
        them. Newton's own step makes no such choice, so it takes over when a residual jumps while θ stands still.
        """
        if not self.polishing and still and excess > _SETBACK * self.best:
            self.polishing, self.best = _POLISHING_STEPS, excess
        else:
            self.polishing, self.best = max(0, self.polishing - 1), min(excess, self.best) if still else excess
