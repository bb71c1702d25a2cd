"""Backtracking along a Newton step."""

import numpy as np

from qneig.nonlinear.system import Array, Point, System

# Armijo's share of the predicted decrease that a step has to achieve.
_SUFFICIENT = 1e-4

# Past the lowest point, the energy may climb at this share of the slope at which it first fell.
_OVERSHOOT = 0.5

# A trial that raises ‖F‖ by this factor is so far out that halving would take long to come back.
_WILD = 1e3


def backtrack(system: System, here: Point, s: Array) -> tuple[Point, float] | None:
    """The first acceptable ``x + t s`` from t = 1 down, and t. None if x has stopped moving before one is found.

    F is the gradient of a convex energy. PCG's iterates always lead down in that, but in ‖F‖ only once they are
    accurate. The energy itself is unknown, but it has fallen if its slope ``F(x + t s)ᵀs`` is still negative. A step
    may also go a little past the lowest point, if it lowers ‖F‖.
    """
    length, t = np.abs(s).max(), 1.0
    if not 0 < length < np.inf:
        return None
    direction = s / length
    slope, least = here.F @ direction, np.finfo(float).eps * min(length, np.abs(here.x).max() or length)
    while t * length > least:
        trial = system.at(here.x + t * s)
        if trial.residual > _WILD * here.residual or trial.residual == np.inf:
            t /= 10
            continue
        new_slope, lower = trial.F @ direction, trial.residual < (1 - _SUFFICIENT * t) * here.residual
        if slope <= new_slope <= _SUFFICIENT * slope or (lower and new_slope <= -_OVERSHOOT * slope):
            return trial, t
        t /= 2
    return None
