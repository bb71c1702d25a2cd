"""Turns the solver's Ritz pairs into the user's eigenpairs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qneig.eigen.random_vectors import RandomVectors
from qneig.eigen.ritz import RitzPairs
from qneig.eigen.solver import Solver
from qneig.linalg.operators import Operator, times
from qneig.linalg.pencil import Transform
from qneig.linalg.team import Team

Array = np.ndarray

# The sign is that of the first entry with this share of the largest size. Symmetry makes the largest itself a tie.
_LARGE = 0.618

# As complex vectors, converged pairs overlap by more than this only if they share an eigenvalue.
_RELATED = 1e-4


@dataclass(frozen=True, eq=False)
class Answer:
    """In the user's numbering and units."""

    values: Array
    vectors: Array
    residuals: Array
    bounds: Array
    accurate: bool  # the vectors still pass the solver's test after they were made complex
    notes: tuple[str, ...]


def _times_i(X: Array, transform: Transform) -> Array:
    return transform.inward(1j * transform.outward(X))


def _times_and_size(operator: Operator | None, X: Array) -> tuple[Array, Array]:
    """The product with each column, and the scale of its rounding errors."""
    Y, sizes = np.empty((X.shape[1], len(X), 1)), np.zeros(X.shape[1])
    if operator is None:
        return X, sizes
    for j, x in enumerate(X.T):
        sizes[j] = operator.apply_and_size(np.ascontiguousarray(x)[:, None], Y[j], np.ones(1, bool))[0]
    return Y[:, :, 0].T, sizes


def _complex_pairs(solver: Solver, X: Array, transform: Transform) -> tuple[Array, Array, Array, bool]:
    """Pick one real vector for each complex one by Gram-Schmidt with pivoting, and measure them again."""
    pencil, team, m = solver.pencil, solver.pencil.team, X.shape[1]
    iX = _times_i(X, transform)
    MX = times(pencil.M, X)
    gram, C, chosen = team.sum(X.T @ MX) + 1j * team.sum(iX.T @ MX), np.eye(m, dtype=complex), []
    while (left := np.einsum("ij,ij->j", C.conj(), gram @ C).real).max() > 0.5 / m:
        # The lowest cluster goes first: even a rounding error's share of a high pair can spoil a zero eigenvalue.
        cluster = np.abs(C[:, np.argmax(left > 0.5 / m)].conj() @ gram @ C) > _RELATED
        pivot = (left * cluster).argmax()
        chosen.append(C[:, pivot] / left[pivot] ** 0.5)
        C = C - np.outer(chosen[-1], chosen[-1].conj() @ gram @ C)
    C = np.array(chosen).T
    X = X @ C.real + iX @ C.imag
    (AX, size), (MX, mass_size) = _times_and_size(pencil.A, X), _times_and_size(pencil.M, X)
    theta = team.sum(np.einsum("ij,ij->j", X, AX))
    R = AX - MX * theta
    R -= times(pencil.M, solver.space.constraints) @ team.sum(solver.space.constraints.T @ R)
    residual, mass = np.sqrt(team.sum(np.array([np.square(block).sum(axis=0) for block in (R, MX)])))
    order = np.argsort(theta, kind="stable")[: solver.options.k]
    target = replace(solver.criterion, share=1.0).target(
        theta, mass, size + np.abs(theta) * mass_size + pencil.outlier_scale * mass
    )
    return theta[order], X[:, order], residual[order], bool((residual <= target)[order].all())


def note_on_rows(random: RandomVectors, transform: Transform, X: Array) -> tuple[str, ...]:
    """The note on decoupled rows, for vectors in the user's numbering."""
    pencil, alone = random.pencil, random.decoupled
    if (mass_discs := pencil.mass_discs()) is None or not pencil.team.any(alone):
        return ()
    weights = transform.outward(np.where(alone, mass_discs[0], 0.0)[:, None])[:, 0].real
    share = weights[weights > 0] @ np.square(np.abs(X[weights > 0])).sum(axis=1)
    rows, share = pencil.team.sum(np.array([np.count_nonzero(alone), share]))
    return decoupled_note(int(rows) // transform.copies, pencil.size // transform.copies, share)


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
    theta, X, residual, accurate = pairs.theta[:count], solver.space.vectors(count), pairs.residual[:count], True
    bounds = pairs.bounds[:count]
    if transform.is_complex:
        theta, X, residual, accurate = _complex_pairs(solver, X, transform)
        real = np.minimum(2 * np.arange(len(theta)), count - 1)
        bounds = bounds[real] + np.abs(theta - pairs.theta[real])
    elif (np.diff(theta) < 0).any():
        order = np.argsort(theta, kind="stable")
        moved = np.flatnonzero(order != np.arange(count))
        theta, residual, bounds, X[:, moved] = theta[order], residual[order], bounds[order], X[:, order[moved]]
    if transform.is_complex:
        X = transform.outward(X)
    elif transform.order is not None:
        for column in np.hsplit(X, count):  # One at a time, since a second copy would be the peak of the solve.
            column[:] = transform.outward(column)
    notes = note_on_rows(solver.random, transform, X)
    fix_phases(solver.pencil.team, X)
    if transform.mass_unit != 1:
        X *= transform.mass_unit**-0.5
    theta, bounds = theta * transform.value_unit + 0.0, bounds * transform.value_unit
    return Answer(theta, X, residual * transform.residual_unit, bounds, accurate, notes)
