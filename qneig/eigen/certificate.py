"""Shows that no eigenvalue was missed.

By Sylvester's law of inertia, the negative pivots of ``A − σM = L D Lᵀ`` count the eigenvalues below σ. With σ just
under the last cluster of the answer, that count has to be the number of returned values below σ. The others are then
right too: the eigenvalues that they stand for are above σ, and a Ritz value is never below its eigenvalue. So a
cluster that k cuts through needs no more vectors.
"""

from __future__ import annotations

import numpy as np

from qneig.eigen.solver import Observer, Solver
from qneig.eigen.space import EPS, Pairs
from qneig.eigen.start import times
from qneig.linalg.pencil import Frame
from qneig.results import Certificate

# σ keeps these multiples of the tolerance away from every θ, the next one whenever a count is void.
_MARGINS = (4, 1e2, 3e3)

# A count may cost as much as reading this many entries: a few minutes.
_MOST_COST = 5e11

# Independent random searches that have to come back empty, for evidence; and tries at finding what a count has shown.
_SEARCHES = 3


def _shift_below_last_cluster(pairs: Pairs, margin: np.ndarray) -> tuple[float, int]:
    """σ, and how many of the wanted θ are below it."""
    theta, below = pairs.theta, pairs.wanted - 1
    shift = theta[below] - margin[below]
    while below and theta[below - 1] + margin[below - 1] > shift:
        below -= 1
        shift = min(shift, theta[below] - margin[below])
    return float(shift), below


def _count(solver: Solver, pairs: Pairs, shift: float) -> int | None:
    """The eigenvalues below the shift, or None if pivoting or its rounding errors void the count."""
    pencil, analysis = solver.pencil, solver.supervisor.chooser.builder.analysis
    K, k = pencil.shifted(shift), pairs.wanted
    empty = K.indptr[1:] == K.indptr[:-1]  # A row with neither stiffness nor mass has no eigenvalue.
    factor = analysis.factor(K, K.diagonal() + empty, definite=False)
    if factor is None:
        return None
    # The count is exact for a matrix within rounding of K, which must not carry an eigenvalue across σ.
    moved = EPS * np.array([factor.rounding(u) for u in solver.space.vectors(k).T])
    if not (moved < np.abs(pairs.theta[:k] - shift) / 2).all():
        return None
    count = int(np.count_nonzero(factor.pivots < 0))
    if solver.constraints.size:  # The inertia of K bordered by MC, less the border's own negative eigenvalues.
        MC = np.ascontiguousarray(times(pencil.M, solver.constraints).T)
        solved = np.empty_like(MC)
        for column, solution in zip(MC, solved):
            factor.solve(column[:, None], solution[:, None])
        count -= int(np.count_nonzero(np.linalg.eigvalsh(MC @ solved.T) <= 0))
    return count


def _inertia(solver: Solver, pairs: Pairs) -> tuple[float, int, int] | str:
    """σ with the counted and the returned eigenvalues below it, or why there is no count."""
    chooser = solver.supervisor.chooser
    if not solver.pencil.stored:
        return "the entries of the matrix are not at hand"
    if chooser.factor_cost(_MOST_COST) > _MOST_COST:
        return "a factorisation is too dear"
    for factor in _MARGINS:
        margin = factor * np.maximum(pairs.resolution, EPS * np.abs(pairs.theta))
        shift, below = _shift_below_last_cluster(pairs, np.where(margin > 0, margin, EPS))
        count = _count(solver, pairs, shift)
        if count is not None and count >= below:
            return shift, count, below
    return "every factorisation was too unstable to count with"


def certify(solver: Solver, observer: Observer, pairs: Pairs, frame: Frame) -> tuple[Pairs, Certificate | None]:
    """Search on until the converged pairs are shown to be the leftmost. No certificate means that they are not."""
    fruitless = 0
    while fruitless < _SEARCHES:
        found = _inertia(solver, pairs)
        if not isinstance(found, str) and found[1] == found[2]:
            shift, count = found[0] * frame.value_unit, found[1] // frame.copies
            statement = (
                f"Proved by inertia: {count} eigenvalue{' lies' if count == 1 else 's lie'} below {shift:.10g}, "
                "just under the last one returned, so none was missed."
            )
            return pairs, Certificate("inertia", True, shift, count, statement)
        solver.check.owed, before = _SEARCHES if isinstance(found, str) else 1, pairs.theta[: pairs.wanted]
        pairs, done = solver.run(observer)
        if not done:
            break
        if isinstance(found, str):
            statement = (
                f"{_SEARCHES} random searches outside the returned vectors found no lower eigenvalue. "
                f"This is evidence, not proof: {found}."
            )
            return pairs, Certificate("random search", False, None, None, statement)
        fruitless += bool((pairs.theta + pairs.resolution)[: pairs.wanted].sum() >= before.sum())
    return pairs, None
