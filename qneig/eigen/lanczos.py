"""Eigenpairs from a run of block Lanczos steps on ``B = (A − σM)⁻¹ M``, whose eigenvalues are ``μ = 1 / (λ − σ)``.

All pairs share one Krylov space, which takes far fewer solves than an equation for each pair. The rounding errors of a
solve are relative to the largest μ, so one run resolves only the μ within a millionth of that. A null space of A, whose
μ are huge, therefore takes a short run of its own. It is then locked, and the next run finds the rest.

Buckling takes ``B = (A − σM)⁻¹ G`` with ``G = −A``, and so ``μ = −λ / (λ − σ)``. That still works as σ goes to −∞,
where the factor is that of K alone, so it needs no estimate of the loads.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, eigh

from qneig.eigen.random_vectors import RandomVectors
from qneig.krylov.block_lanczos import BlockLanczos
from qneig.linalg.operators import Preconditioner
from qneig.linalg.scalars import Array, adjoint, hermitian_part

# A run resolves the μ above this share of the largest.
RESOLVED = 1e-6

# A restart keeps this many blocks beyond the wanted pairs. The basis then grows by their number, or by this many
# blocks. That takes about 5% more solves than a basis of twice the size, which is slower to touch and to read.
_SPARE_BLOCKS, _LEAST_GROWTH = 2, 4

# A run is given up after this share of its steps, unless its errors have this share of the digits that it needs.
_REVIEW_AT, _NEARLY = 2 / 3, 0.6

# Eigenvalues may pass for copies of one if they are within this share of θ − σ, or this multiple of the tolerance.
_CLOSE, _TOO_CLOSE = 1e-3, 100


def eigenpairs_of(T: Array) -> tuple[Array, Array]:
    """For a matrix that is Hermitian but for rounding."""
    try:
        return eigh(hermitian_part(T), driver="evd", check_finite=False)
    except LinAlgError:  # Divide and conquer can fail on a many-fold eigenvalue.
        return eigh(hermitian_part(T), driver="ev", check_finite=False)


def first_crowded(theta: Array, resolution: Array | float, shift: float, width: int) -> float:
    """The first of these ascending eigenvalues that may have more copies, or infinity.

    A run finds no more copies than its block is wide.
    """
    if len(theta) < width:
        return np.inf
    close = (_CLOSE * np.abs(theta - shift) + _TOO_CLOSE * resolution)[width - 1 :]
    first = theta[: len(theta) - width + 1]
    return float(first[theta[width - 1 :] - first <= close].min(initial=np.inf))


def crowded(theta: Array, resolution: Array | float, shift: float, width: int) -> bool:
    """Whether more copies of one of these eigenvalues may be wanted."""
    return len(theta) > width and first_crowded(theta, resolution, shift, width) < np.inf


@dataclass(frozen=True)
class Goal:
    wanted: int  # pairs that have to converge
    count: int  # pairs to return, with those that follow them as guards
    tol: float  # for the residual, relative to |θ|
    floor: float  # a residual that is small enough for any θ, in the units of θ
    below: int = 0  # how many of the wanted eigenvalues are below the shift


@dataclass(frozen=True, eq=False)
class Found:
    theta: Array  # of the vectors that a run returns, in ascending order
    radius: Array  # how far each may be from an eigenvalue
    converged: int  # how many of the first have converged
    exhausted: bool  # the run ended for lack of room or time, so another would do no better


def _kept_blocks(wanted: int, count: int, w: int) -> int:
    return -(-max(wanted + _SPARE_BLOCKS * w, count) // w)


def room_for(wanted: int, count: int, w: int) -> int:
    """The blocks of the basis, for runs that want and return up to so many pairs."""
    return _kept_blocks(wanted, count, w) + max(wanted // w, _LEAST_GROWTH)


def run(
    lanczos: BlockLanczos,
    inverse: Preconditioner,
    shift: float,
    random: RandomVectors,
    goal: Goal,
    Z: Array,
    locked: int,
) -> Found:
    """Find the `goal.below` pairs below the shift and those just above it.

    The search is outside the span of the first `locked` columns of the stack Z. The other columns have to be zero. The
    Ritz vectors are written there.
    """
    w = lanczos.width
    found, C, due = nothing = Found(np.empty(0), np.empty(0), 0, True), np.empty((w, 0)), 0
    for step, (T, last) in enumerate(lanczos.steps(inverse.apply, random.fill_balanced, Z[: -(-locked // w)]), 1):
        if (full := T.shape[1] == lanczos.room * w) or last or step >= due:
            found, C, due, Y = _ritz(-T if lanczos.on_A else T, step, shift, goal, lanczos)
            if last or due < 0 or not found.exhausted:
                break
            if full:
                lanczos.restart(_invariant(T[:-w], Y, w * _kept_blocks(goal.wanted, goal.count, w)))
                found, C = nothing[:2]  # C was for the old basis, and the next step may overflow.
    Q, R = np.linalg.qr(C)
    lanczos.add_combinations(Q * np.sign(R.diagonal().real), Z, locked)
    return found


def _invariant(T: Array, Y: Array, kept: int) -> Array:
    """The first eigenvectors Y of the Hermitian part of T, corrected to first order so that T itself keeps their span.

    The other part holds rounding errors that are relative to the largest μ. Cutting them off would spoil the smallest.
    """
    S = adjoint(Y) @ T @ Y
    E, gaps = S[kept:, :kept], S.diagonal()[:kept].real - S.diagonal()[kept:, None].real
    return np.linalg.qr(Y[:, :kept] + Y[:, kept:] @ np.divide(E, gaps, out=0 * E, where=np.abs(gaps) > np.abs(E)))[0]


def _ritz(T: Array, steps: int, shift: float, goal: Goal, lanczos: BlockLanczos) -> tuple[Found, Array, int, Array]:
    """The Ritz pairs, their coefficients in Q, the step at which to look again, and T's eigenvectors by their worth.

    That step is negative if the run is too slow to go on with.
    """
    m, w, on_A = T.shape[1], lanczos.width, lanczos.on_A
    mu, Y = eigenpairs_of(T[:m])
    resolved = int(np.count_nonzero(mu > RESOLVED * np.abs(mu).max()))
    # Those below the shift have μ < 0, or for buckling μ < −1. Until all have shown, no pair counts as converged.
    below = min(goal.below, int(np.count_nonzero(mu < -RESOLVED * np.abs(mu).max() - on_A)))
    order, resolved = np.r_[np.arange(below)[::-1], np.arange(below, m)[::-1]], below + resolved
    mu, Y = mu[order[: min(resolved, goal.count)]], Y[:, order]
    # We return B y / μ in place of the Ritz vector y. Its residual is the part in the last block, divided by μ.
    C = T @ Y[:, : len(mu)] / mu
    theta = shift * mu / (1 + mu) if on_A else shift + 1 / mu
    # A relative error of μ is one of θ in this unit.
    unit, errors = np.abs(theta / (1 + mu) if on_A else 1 / mu), np.linalg.norm(C[m:], axis=0)
    allowed = goal.tol * np.abs(theta) / unit + np.minimum(goal.floor / unit, goal.tol)
    converged = int(np.argmin([*(errors <= allowed), False])) * (below == goal.below)
    # The last copy of an eigenvalue may start with a small share, and needs steps to show.
    least = 2 * goal.wanted + 2 * w
    ended = steps * w >= least if converged >= goal.wanted else 0 < converged == resolved < m
    # Where the small problem is dear beside a step: a step seldom brings more converged pairs than the block is wide.
    due = max(steps + (goal.wanted - converged) // w * (10 * m * m > lanczos.size), least // w) if steps > 3 else 0
    if steps >= _REVIEW_AT * lanczos.most and errors[: goal.wanted].max(initial=0) > goal.tol**_NEARLY:
        due = -1
    return Found(theta, errors * unit, converged, not ended), C, due, Y
