"""A checked eigenproblem. Each form of it that a route may need is made when it is first asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from qneig.arguments import TooManyPairsError
from qneig.eigen.buckling import Buckling
from qneig.eigen.carryover import Carryover
from qneig.eigen.density_of_states import DensityOfStates
from qneig.eigen.mass import mass_orthonormal
from qneig.eigen.multipliers import Multipliers, moved_to_load
from qneig.eigen.options import Options
from qneig.eigen.projector import SparseProjector
from qneig.eigen.random_vectors import RandomVectors
from qneig.eigen.small.problem import SmallProblem
from qneig.eigen.targets import Target, target_of
from qneig.jit.clock import Stopwatch
from qneig.linalg.intake import assembled
from qneig.linalg.memory import Budget
from qneig.linalg.operators import Borrowed, MatrixFree
from qneig.linalg.pencil import Pencil, Transform
from qneig.linalg.scalars import Array
from qneig.linalg.team import Team
from qneig.precond.choice import Chooser
from qneig.precond.context import Context
from qneig.results import EigenResult

# Sparse constraints are made dense if they have no more columns than this. With no more entries than the second figure
# as a dense matrix, they also are if they leave about the third figure of dimensions or fewer.
_FEW_CONSTRAINTS, _DENSE_ENTRIES, _FEW_LEFT = 64, 2e7, 400


@dataclass(eq=False)
class Problem:
    """The matrices and the columns are this rank's rows, in the user's numbering. `prepare` makes the pencil."""

    team: Team
    A: Any
    M: Any
    options: Options
    prepare: Callable[[Any, Any], tuple[Context, Transform]]
    given_guess: Array | None
    given_constraints: Any  # an array, or a sparse one
    near_null_space: Array
    carryover: Carryover
    budget: Budget
    distributed: bool = False
    checkpointed: bool = False
    resumes_slicing: bool = False
    resumes_end: tuple[int, int] | None = None  # as in `Route`
    diagonal: Array | None = None  # of a matrix-free A
    intake_seconds: float = 0.0  # that went into checking the matrices

    def assembled(self) -> Problem:
        """The same with the entries of the operators in their place."""
        return replace(self, A=assembled(self.A, "A"), M=assembled(self.M, "M"), diagonal=None)

    def at_end(self, sign: int, k: int) -> Problem:
        """The k leftmost pairs of A times a sign. Its pencil is made once for each sign."""
        source = self if sign > 0 else self._negated
        problem = replace(source, options=replace(self.options, k=k), given_guess=None, carryover=Carryover())
        vars(problem).update(_prepared=source._prepared, constraints=source.constraints)
        return problem

    @cached_property
    def small(self) -> SmallProblem | None:
        return SmallProblem(self.A, self.M, self.options, self.team, self.given_constraints, self.carryover)

    @cached_property
    def _prepared(self) -> tuple[Context, Transform, Buckling | None]:
        A, M, multipliers, options = self.A, self.M, Multipliers(), self.options
        if options.which == "buckling" and not self.distributed:
            A, M, multipliers = self._timed(moved_to_load, A, M)
        _ = self.budget.total  # It is measured before the matrices are copied.
        context, transform = self._timed(self.prepare, A, M)
        if projector := self._timed(self._projector, context.pencil, transform):
            context.pencil = replace(context.pencil, projector=projector)
            if projector.in_null_space:
                context.first_shift = projector.first_shift(context.pencil)
        self.carryover.fit_to(context.pencil, transform)
        if self.diagonal is not None and isinstance(context.pencil.A, MatrixFree):
            context.pencil.A.diagonal = self.diagonal / transform.unit
        context.structure = self.carryover.structure
        if self.near_null_space.shape[1]:
            context.near_null_space = transform.span(self._scaled(self.near_null_space))
        return (
            context,
            transform,
            Buckling(context, transform, options, multipliers) if options.which == "buckling" else None,
        )

    def _projector(self, pencil: Pencil, transform: Transform) -> SparseProjector | None:
        """For constraints that are not made dense."""
        G, options, n = self.given_constraints, self.options, pencil.size
        if not sp.issparse(G) or G.shape[1] <= _FEW_CONSTRAINTS:
            return None
        may_be_dense = n * G.shape[1] <= _DENSE_ENTRIES
        if may_be_dense and n - G.shape[1] < _FEW_LEFT + 8 * options.k:
            return None
        projector = SparseProjector(pencil, G if transform.order is None else G[transform.order])
        # Only dense constraints, or those in the null space of A, allow an inertia count.
        counts = pencil.stored and (options.certify or options.interior)
        return None if may_be_dense and counts and not projector.in_null_space else projector

    def release_copies(self, multiplied_in: type | None = None) -> None:
        """Where memory is short, give up what a P0 other than a factor does not need: see `Borrowed`.

        That is less while P0 has yet to be built, than once it is known in which precision it will be `multiplied_in`.
        """
        borrowed = [B for B in (self.pencil.A, self.pencil.M) if isinstance(B, Borrowed)]
        if borrowed:
            vars(self.context).pop("analysis", None)
        for B in borrowed:
            if multiplied_in or B is self.pencil.M:
                B.release(multiplied_in is np.float32)

    def checked(self, result: EigenResult, small: bool) -> EigenResult:
        """Raises ValueError if these converged pairs are not what was asked for."""
        options, found = self.options, len(result.eigenvalues)
        if options.above is not None and found < options.k:
            raise TooManyPairsError(f"k = {options.k} is too large: there are only {found} above {options.above:g}")
        if options.which == "buckling" and not small and self.buckling:
            self.buckling.check(result)
        return result

    @property
    def context(self) -> Context:
        return self._prepared[0]

    @property
    def transform(self) -> Transform:
        return self._prepared[1]

    @property
    def buckling(self) -> Buckling | None:
        return self._prepared[2]

    @property
    def pencil(self) -> Pencil:
        return self.context.pencil

    @cached_property
    def chooser(self) -> Chooser:
        return Chooser(self.context, self.options.precond)

    @cached_property
    def random(self) -> RandomVectors:
        return RandomVectors(self.pencil, self.options.seed)

    @cached_property
    def constraints(self) -> Array:
        """Those that the pencil has no projector for, as its M-orthonormal columns."""
        C = self.given_constraints[:, :0] if self.pencil.projector else self.given_constraints
        return mass_orthonormal(self.pencil, self.transform.span(self._scaled(C.toarray() if sp.issparse(C) else C)))

    @cached_property
    def target(self) -> Target:
        return target_of(self.options, self.transform.value_unit, self.pencil.typical_ratio)

    @cached_property
    def density(self) -> DensityOfStates:
        return DensityOfStates(self.pencil)

    @cached_property
    def _negated(self) -> Problem:
        return replace(
            self, A=-self.A, diagonal=None if self.diagonal is None else -self.diagonal, carryover=Carryover()
        )

    @cached_property
    def guess(self) -> Array | None:
        return None if self.given_guess is None else self._scaled(self.given_guess)

    def _timed(self, intake: Callable[..., Any], *arguments: Any) -> Any:
        watch = Stopwatch()
        made = intake(*arguments)
        self.intake_seconds += watch.seconds
        return made

    def _scaled(self, X: Array) -> Array:
        """A copy of a user's columns, whose largest entries are about 1."""
        largest = np.max(self.team.gather(np.abs(X).max(axis=0, initial=0)), axis=0)
        return X / np.exp2(np.frexp(largest)[1] - 1.0)
