"""P0 for a linear system, as opposed to an eigenproblem: never shifted, and applied to vectors in float64."""

from dataclasses import replace

import numpy as np

from qneig.linalg.dense import NotDefiniteError
from qneig.linalg.operators import Operator, Preconditioner, Stored
from qneig.linalg.pencil import Pencil
from qneig.precond.base import Rounded
from qneig.precond.choice import Chooser
from qneig.precond.context import Context
from qneig.precond.kind import Traits, Work
from qneig.precond.plan import Plan
from qneig.precond.table import IDENTITY
from qneig.precond.updates import safe_scale

# With rows of a size in this range, P0 applied to a residual between 1e-16 and 1 stays within float32.
_SINGLE_SIZES = (1e-12, 1e12)


def check_diagonal(J: Operator, name: str) -> None:
    """Raise NotDefiniteError if a glance shows that J is not positive definite."""
    if isinstance(J, Stored) and (diagonal := J.summary.diagonal).min() <= 0:
        raise NotDefiniteError(
            f"{name} is not positive definite: it has {diagonal.min():.6g} on its diagonal, in row {diagonal.argmin()}"
        )


def initial_preconditioner(
    J: Operator, name: str, kind: str, drop_tol: float | str | None, sweeps: float = 0, single: bool = True
) -> tuple[Preconditioner, Plan, Traits]:
    """P0 of the given kind, or "auto". Raises NotDefiniteError if building it shows that J is not positive definite.

    `sweeps` is how many iterations the first choice is known to need; a stronger one is taken if that pays.
    `single` allows float32.
    """
    if not isinstance(J, Stored) and kind not in ("auto", IDENTITY):
        raise ValueError(
            f"the preconditioner {kind!r} needs the entries of {name}, which is matrix-free: "
            "give a sparse matrix, or a LinearOperator as the preconditioner"
        )
    chooser = Chooser(Context(Pencil(J, None, J.rows, J.dtype.kind == "c"), drop_tol), kind)
    plan = replace(chooser.first(Work()), shift=0.0)
    if sweeps and isinstance(J, Stored):
        budget = sweeps * chooser.context.sweep_cost(2 * J.matrix.entries, 1)
        plan = chooser.stronger(plan, Work(), budget, shift=0.0, scale=J.summary.typical_size(), condition=np.inf)
    single = single and isinstance(J, Stored) and _SINGLE_SIZES[0] < J.summary.typical_size() < _SINGLE_SIZES[1]
    # Rounding pays only where P0 is much more to read than the two vectors.
    P0, plan = chooser.build(replace(plan, single=plan.single and single and plan.kind != "jacobi", rounded=False))
    if plan.shift:
        raise NotDefiniteError(f"{name} is not positive definite: building {plan.kind!r} met a negative pivot")
    return (Rounded(J.team, P0) if plan.single else P0), plan, chooser.traits(plan.kind)


def scale_for(J: Operator, P0: Preconditioner) -> float:
    return safe_scale(J.team, J.apply, P0, np.random.default_rng(0).standard_normal((J.rows, 1)))
