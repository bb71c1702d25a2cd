"""What the user gives, checked: the options, F and the Jacobian, and everything that those return."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qneig.arguments import check_choice, check_integer, check_number, check_shared_options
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


@dataclass(frozen=True)
class Options:
    """The arguments of `qneig.inexact_newton` that are plain values. A user's own preconditioner is "user"."""

    tol: float
    atol: float
    forcing: float | str
    precond: str
    drop_tol: float | str | None
    refresh: int | str
    update: str
    memory: int
    scale: float | str
    max_inner: int
    max_outer: int | None
    max_time: float | None

    def __post_init__(self) -> None:
        check_number("atol", self.atol)
        check_number("forcing", self.forcing, positive=True, below=1, also=("auto",))
        if isinstance(self.refresh, str):
            check_choice("refresh", self.refresh, ("auto", "memory", "never"))
        else:
            check_integer("refresh", self.refresh, 1)
        check_shared_options(self)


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
