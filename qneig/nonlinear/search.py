"""Backtracking along a Newton step."""

from __future__ import annotations

import numpy as np

from qneig.nonlinear.system import Array, Point, System

# Armijo's share of the predicted decrease that a step has to achieve.
_SUFFICIENT = 1e-4

# A trial that raises ‖F‖ by this factor is so far out that halving would take long to come back.
_WILD = 1e3


def backtrack(system: System, here: Point, s: Array) -> tuple[Point, float] | None:
    """The first acceptable ``x + t s`` from t = 1 down, and t. None if x has stopped moving before one is found.

    A step is acceptable if it lowers ‖F‖, or the energy whose gradient F is. PCG's iterates always lead down in energy,
    but in ‖F‖ only once they are accurate. The energy itself is unknown, but where it is convex it has fallen
    if its slope ``F(x + t s)ᵀs`` is still negative.
    """
    length, t = np.abs(s).max(), 1.0
    if not 0 < length < np.inf:
        return None
    direction = s / length
    slope, least = here.F @ direction, np.finfo(float).eps * min(length, np.abs(here.x).max() or length)
    while t * length > least:
        trial = system.at(here.x + t * s)
        if trial.residual < (1 - _SUFFICIENT * t) * here.residual:
            return trial, t
        wild = trial.residual > _WILD * here.residual
        if not wild and slope < trial.F @ direction <= _SUFFICIENT * slope:
            return trial, t
        t /= 10 if wild else 2
    return None
