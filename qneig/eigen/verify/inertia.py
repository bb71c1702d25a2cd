"""Counts the eigenvalues below the answer.

By Sylvester's law of inertia, the negative pivots of ``A − σM = L D Lᴴ`` count the eigenvalues below σ. With σ just
under the last cluster of the answer, that count has to be the number of returned values below σ. The others are then
right too: the eigenvalues that they stand for are above σ, and a Ritz value is never below its eigenvalue. So a
cluster that k cuts through needs no more vectors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qneig.eigen.bounds import LOOSE, eigenvalue_scale
from qneig.eigen.ritz import Measures
from qneig.eigen.space import SearchSpace
from qneig.factor.solve import Factor
from qneig.linalg.operators import by_blocks, times
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import EPS, Array, adjoint
from qneig.precond.context import Context

# σ keeps these multiples of the tolerance away from every θ, the next one whenever a count is void.
MARGINS = (4, 1e2, 3e3)


@dataclass(frozen=True, eq=False)
class Count:
    shift: float
    counted: int  # eigenvalues below the shift
    returned: int  # wanted Ritz values below it
    factor: Factor | None  # kept if one was missed, since it shows where


def shift_below_last_cluster(theta: Array, margin: Array) -> tuple[float, int]:
    """σ, and how many of these wanted θ are below it."""
    below = len(theta) - 1
    shift = theta[below] - margin[below]
    while below and theta[below - 1] + margin[below - 1] > shift:
        below -= 1
        shift = min(shift, theta[below] - margin[below])
    return float(shift), below


def is_close(shift: float, wanted: Measures, pencil: Pencil) -> bool:
    """Whether a count at this shift is near enough to the last θ to prove anything."""
    return bool(max(wanted.theta[-1] - shift, wanted.bounds.max()) <= LOOSE * eigenvalue_scale(wanted, pencil))


def count_below(
    wanted: Measures,
    factor_at: Callable[[float], Any],
    vectors: Sequence[Array] | Array,
    border: Array | None = None,
    pencil: Pencil | None = None,
) -> Count | None:
    """None if a zero pivot, or the growth that small ones cause, voids every attempt.

    `vectors` are the pairs' blocks, on which that growth is measured. A factor that pivots needs none. The `border` is
    M times the constraints.
    """
    for multiple in MARGINS:
        margin = multiple * np.maximum(wanted.resolution, EPS * np.abs(wanted.theta))
        shift, below = shift_below_last_cluster(wanted.theta, np.where(margin > 0, margin, EPS))
        if (factor := factor_at(shift)) is None:
            continue
        # The count is exact for a matrix within rounding of K, which must not carry an eigenvalue across σ.
        moved = EPS * np.concatenate([factor.rounding(U) for U in vectors])[: len(margin)] if len(vectors) else 0.0
        count = factor.negative
        if pencil and border is not None:
            # K loses these negative eigenvalues on the vectors that are orthogonal to the border.
            schur = pencil.team.sum(adjoint(border) @ by_blocks(factor.solve, border, 1))
            count -= int(np.count_nonzero(np.linalg.eigvalsh(schur) <= 0)) + pencil.constrained_below(shift)
        if (moved < np.abs(wanted.theta - shift) / 2).all() and count >= below:
            # Beside sparse constraints, nearly all of a factor's negative directions are theirs.
            shows = count > below and not (pencil and pencil.projector)
            return Count(shift, count, below, factor if shows and type(factor) is Factor else None)
    return None


def count_in(space: SearchSpace, context: Context, wanted: Measures) -> Count | None:
    """`count_below` for the first pairs of a search space."""
    border, vectors = times(space.pencil.M, space.constraints), space.room_for(len(wanted.theta))
    if context.pivots:
        extra = 1.0 * context.empty_rows(context.A.summary.diagonal)
        return count_below(wanted, lambda shift: context.indefinite_factor(shift, extra), [], border, space.pencil)
    return count_below(wanted, lambda shift: context.factor(shift, 0.0, definite=False), vectors, border, space.pencil)
