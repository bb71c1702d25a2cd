"""What one solve hands on to the next, in a sweep or through ``x0``.

A solve takes what still fits its problem, and verifies its pairs as after any guess.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from qneig.eigen.newton.preconditioner import KeptPreconditioner
from qneig.eigen.starts.span import Span
from qneig.eigen.weyl import Barrier
from qneig.linalg.operators import Stored
from qneig.linalg.pencil import Pencil, Transform
from qneig.linalg.scalars import Array
from qneig.precond.kind import Work
from qneig.precond.plan import Plan
from qneig.precond.structure import Structure


@dataclass(eq=False)
class Carryover:
    """With `whole` it also keeps P0 and the last few answers, which take as much memory as the solve did."""

    whole: bool = False
    structure: Structure = field(default_factory=Structure)
    eigenvalues: Array | None = None  # the wanted ones of the last solve, in its pencil's units
    span: Span | None = None
    guards: Array | None = None  # those of the last solve, if there is no span and its start gains much from them
    plans: dict[Work, Plan] = field(default_factory=dict)  # the last P0 that "auto" came to, and for what
    preconditioner: KeptPreconditioner | None = None
    barrier: Barrier | None = None  # what the last curvature test of a sweep has shown
    # A plain start's coefficients, in the user's units.
    lanczos: list[tuple[float, float]] = field(default_factory=list)
    ends_at_a_gap: bool = False  # the guards showed that the last eigenvalue has no further copy: for `gradients`
    _patterns: tuple[object, ...] = ()
    _transform: Transform = field(default_factory=Transform)

    def fit_to(self, pencil: Pencil, transform: Transform) -> None:
        """Drop whatever does not suit the next problem."""
        matrices = pencil.A, pencil.M
        patterns = pencil.size, *(B.summary.pattern if isinstance(B, Stored) else B is None for B in matrices)
        before, self._transform = self._transform, transform
        same_rows = self._patterns[:1] == patterns[:1] and _same_order(before.order, transform.order)
        if not same_rows or before.is_complex != transform.is_complex:
            self.span = self.guards = None
        if pencil.team.any(not same_rows or patterns != self._patterns or before.is_complex != transform.is_complex):
            self.structure, self.plans, self.preconditioner = Structure(aggregates=[] if self.whole else None), {}, None
        if (before.unit, before.mass_unit) != (transform.unit, transform.mass_unit):
            self.preconditioner = None
        if self.eigenvalues is not None:
            self.eigenvalues = self.eigenvalues * (before.value_unit / transform.value_unit)
        self._patterns = patterns

    def lightened(self) -> Carryover:
        """A copy that is small enough to live as long as a result does."""
        structure = self.structure.lightened()
        return replace(self, whole=False, structure=structure, span=None, preconditioner=None, barrier=None)


def _same_order(first: Array | None, second: Array | None) -> bool:
    return first is second if first is None or second is None else np.array_equal(first, second)
