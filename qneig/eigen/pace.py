"""How bold each step is: the phase, the shifts η, and how far PCG goes."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from qneig.eigen.space import Pairs

Array = np.ndarray

# The paper starts Newton's method once ‖r‖ is below this share of θ.
_BASIN = 1e-2

# A θ has settled when a step lowers it by less than this share of its height above the lower bound.
_SETTLED = 0.3

# With a search space PCG stops once ‖g‖ has fallen by this factor, since the pairs hold each other back beyond it.
# The paper's method has Notay's exits alone, but float32 cannot gain more than the second factor.
_FORCING, _SINGLE_FORCING = 1e-2, 1e-4

# ‖g‖ is not monotone, and a restart loses the Krylov space: with a search space only this large a rise ends PCG.
_RISE = 10.0

# The start takes at most this many steps. Newton's method is safe from wherever it ends.
_LONGEST_START = {"jd": 20, "newton": 300}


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

    def restart(self) -> None:
        self.starting, self.steps, self.previous = True, 0, []

    def next(self, pairs: Pairs, leading: Array, bound: float, single: bool) -> Stride:
        """`bound` is believed to be below every eigenvalue. `single` says that PCG runs in float32."""
        theta, bound = pairs.theta, min(bound, pairs.theta[0])
        fall = np.abs(self.previous - theta) if len(self.previous) == len(theta) else np.full(len(theta), np.inf)
        settled = fall <= _SETTLED * (theta - bound)
        if self.starting:
            ready = pairs.radius <= _BASIN * np.abs(theta) if self.method == "newton" else settled
            self.starting = not (ready | pairs.locked)[leading].all() and self.steps < _LONGEST_START[self.method]
        self.steps, self.previous = self.steps + 1, theta.tolist()
        eta = np.where(settled, theta, np.maximum(theta - fall, bound))
        most = 0 if self.starting else self.max_inner
        if self.method == "jd":
            return Stride(eta, _FORCING, _RISE, most, newton=False)
        return Stride(eta, _SINGLE_FORCING if single else 0.0, 1.0, most, newton=not self.starting)
