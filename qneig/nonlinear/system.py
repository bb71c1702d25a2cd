"""The user's F and Jacobian, with everything that they return checked, and backtracking along a Newton step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qneig.krylov.plain import norm
from qneig.linalg.intake import is_matrix_free
from qneig.linalg.operands import as_operator
from qneig.linalg.operators import MatrixFree, Operator
from qneig.linalg.pencil import Transform
from qneig.linalg.scalars import Array
from qneig.linalg.team import Team
from qneig.precond.definite import check_diagonal

# Forward differences keep about eight digits. An asymmetry this large is not their error.
_DIFFERENCE_ASYMMETRY = 1e-3

# Armijo's share of the predicted decrease that a step has to achieve.
_SUFFICIENT = 1e-4

# Past the lowest point, the energy may climb at this share of the slope at which it first fell.
_OVERSHOOT = 0.5

# A trial that raises ‖F‖ by this factor is so far out that halving would take long to come back.
_WILD = 1e3


class Breakdown(Exception):
    """The problem is not of the kind that the method solves, at least where the iteration has got to."""


@dataclass(frozen=True, eq=False)
class Point:
    x: Array
    F: Array
    residual: float  # ‖F‖; infinite if F is not finite


class System:
    """`jac` is a function of x, a constant matrix, or None for differences. Both see x in the user's `shape`."""

    def __init__(self, team: Team, F: Callable[[Array], Any], jac: Any, shape: tuple[int, ...]) -> None:
        self.team, self._F, self._jac, self.shape, self.rows = team, F, jac, shape, math.prod(shape)
        self.evaluations = 0

    def at(self, x: Array) -> Point:
        self.evaluations += 1
        try:
            with np.errstate(all="ignore"):  # A trial step may well overflow. It is then shortened.
                value = np.asarray(self._F(x.reshape(self.shape).copy()))
        except OverflowError:
            value = np.full(self.rows, np.inf)
        if value.dtype.kind not in "biuf" or value.size != self.rows:
            raise ValueError(
                f"F must return {self.rows} real numbers, one for each unknown, "
                f"not {value.dtype} in the shape {value.shape}"
            )
        value = np.array(value, float, order="C").ravel()  # F may reuse its array.
        return Point(x, value, norm(value))

    def jacobian(self, point: Point) -> Operator:
        if self._jac is None:
            return MatrixFree(self.team, self.rows, self._differences(point))
        constant = not callable(self._jac) or is_matrix_free(self._jac)
        matrix = self._jac if constant else self._jac(point.x.reshape(self.shape).copy())
        try:
            J = as_operator(self.team, matrix, "J", self.rows, Transform())
        except ValueError as error:
            raise Breakdown(f"the Jacobian cannot be used: {error}") from None
        check_diagonal(J, "the Jacobian")
        return J

    def check_differences(self, J: Operator) -> None:
        """Test a Jacobian by differences for symmetry. Noise in F can fail it, so it only explains other trouble."""
        if self._jac is not None:
            return
        u, v = np.random.default_rng(0).standard_normal((2, self.rows, 1))
        Ju, Jv = np.empty_like(u), np.empty_like(v)
        J.apply(u, Ju)
        J.apply(v, Jv)
        if abs(np.vdot(u, Jv) - np.vdot(v, Ju)) > _DIFFERENCE_ASYMMETRY * (norm(Ju) + norm(Jv)):
            raise Breakdown("the Jacobian is not symmetric, or F is too rough for finite differences: pass jac")

    def _differences(self, point: Point) -> Callable[[Array], Array]:
        reach = math.sqrt(np.finfo(float).eps) * (math.sqrt(self.rows) + norm(point.x))

        def product(V: Array) -> Array:
            h = reach / (norm(V) or 1.0)
            near = self.at(point.x + h * V[:, 0])
            if near.residual == math.inf:
                raise Breakdown("F is not finite right beside the iterate, so finite differences fail: pass jac")
            return ((near.F - point.F) / h)[:, None]

        return product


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
