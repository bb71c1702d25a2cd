"""Turns the solver's Ritz pairs into the user's eigenpairs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qneig.eigen.random_vectors import RandomVectors
from qneig.eigen.ritz import RitzPairs
from qneig.eigen.solver import Solver
from qneig.linalg.pencil import Transform
from qneig.linalg.team import Team

Array = np.ndarray

# The sign is that of the first entry with this share of the largest size. Symmetry makes the largest itself a tie.
_LARGE = 0.618


@dataclass(frozen=True, eq=False)
class Answer:
    """In the user's numbering and units."""

    values: Array
    vectors: Array
    residuals: Array
    bounds: Array
    notes: tuple[str, ...]


def note_on_rows(random: RandomVectors, transform: Transform, X: Array) -> tuple[str, ...]:
    """The note on decoupled rows, for vectors in the user's numbering."""
    pencil, alone = random.pencil, random.decoupled
    if (mass_discs := pencil.mass_discs()) is None or not pencil.team.any(alone):
        return ()
    weights = transform.outward(np.where(alone, mass_discs[0], 0.0)[:, None])[:, 0]
    share = weights[weights > 0] @ np.square(np.abs(X[weights > 0])).sum(axis=1)
    rows, share = pencil.team.sum(np.array([np.count_nonzero(alone), share]))
    return decoupled_note(int(rows), pencil.size, share)


def decoupled_note(rows: int, size: int, share: float) -> tuple[str, ...]:
    """For a matrix with this many decoupled `rows` of `size`, on which the vectors' masses sum to `share`."""
    count = round(share)
    if not count or rows == size:
        return ()
    return (
        f"{count} of these pairs {'comes' if count == 1 else 'come'} from decoupled rows, of which the matrix has "
        f"{rows}: rows with nothing off the diagonal, such as fixed unknowns or isolated vertices. "
        "To leave them out, pass --drop-decoupled, or solve A[keep][:, keep] (and likewise M) "
        "with keep = np.flatnonzero((A != 0).sum(axis=1) > 1).",
    )


def fix_phases(team: Team, X: Array) -> None:
    for x in X.T:
        sizes = np.abs(x)
        first = np.flatnonzero(sizes >= _LARGE * team.max(sizes))[:1]
        offers = team.gather(x[first])
        for entry in np.concatenate(offers)[:1]:
            if entry != abs(entry):
                x *= np.sign(entry) if np.isrealobj(x) else abs(entry) / entry
                if not any(map(len, offers[: team.rank])):
                    x[first] = abs(entry)


def answer(solver: Solver, pairs: RitzPairs, transform: Transform) -> Answer:
    """For the pairs that the solver measured last. It can carry on afterwards."""
    count = min(pairs.wanted, pairs.live)
    theta, X, residual = pairs.theta[:count], solver.space.vectors(count), pairs.residual[:count]
    bounds = pairs.bounds[:count]
    if (np.diff(theta) < 0).any():
        order = np.argsort(theta, kind="stable")
        moved = np.flatnonzero(order != np.arange(count))
        theta, residual, bounds, X[:, moved] = theta[order], residual[order], bounds[order], X[:, order[moved]]
    if transform.order is not None:
        for column in np.hsplit(X, count):  # One at a time, since a second copy would be the peak of the solve.
            column[:] = transform.outward(column)
    notes = note_on_rows(solver.random, transform, X)
    fix_phases(solver.pencil.team, X)
    if transform.mass_unit != 1:
        X *= transform.mass_unit**-0.5
    theta, bounds = theta * transform.value_unit + 0.0, bounds * transform.value_unit
    return Answer(theta, X, residual * transform.residual_unit, bounds, notes)
