"""Eigenpairs from a run of block Lanczos steps on ``B = (A − σM)⁻¹ M``, whose eigenvalues are ``μ = 1 / (λ − σ)``.

All pairs share one Krylov space, which takes far fewer solves than an equation for each pair. The rounding errors of a
solve are relative to the largest μ, so one run resolves only the μ within a millionth of that. A null space of A, whose
μ are huge, therefore takes a short run of its own. It is then locked, and the next run finds the rest.

Buckling takes ``B = (A − σM)⁻¹ G`` with ``G = −A``, and so ``μ = −λ / (λ − σ)``. That still works as σ goes to −∞,
where the factor is that of K alone, so it needs no estimate of the loads.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, eigh

from qneig.eigen.random_vectors import RandomVectors
from qneig.krylov.block_lanczos import BlockLanczos
from qneig.linalg.operators import Preconditioner
from qneig.linalg.scalars import Array, hermitian_part

# A run resolves the μ above this share of the largest.
RESOLVED = 1e-6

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
    found, C, due = Found(np.empty(0), np.empty(0), 0, True), np.empty((w, 0)), 0
    for T, last in lanczos.steps(inverse.apply, random.fill_balanced, Z[: -(-locked // w)]):
        if last or T.shape[1] >= due * w:
            found, C, due = _ritz(-T if lanczos.on_A else T, shift, goal, lanczos.size, lanczos.on_A)
            if not found.exhausted:
                break
    lanczos.add_combinations(C, Z, locked)
    return found


def _ritz(T: Array, shift: float, goal: Goal, rows: int, on_A: bool) -> tuple[Found, Array, int]:
    """The Ritz pairs, their coefficients in Q, and the step at which to look again."""
    m = T.shape[1]
    w, steps = len(T) - m, m // (len(T) - m)
    mu, Y = eigenpairs_of(T[:m])
    resolved = int(np.count_nonzero(mu > RESOLVED * np.abs(mu).max()))
    # Those below the shift have μ < 0, or for buckling μ < −1. Until all have shown, no pair counts as converged.
    below = min(goal.below, int(np.count_nonzero(mu < -RESOLVED * np.abs(mu).max() - on_A)))
    chosen = np.r_[np.arange(below)[::-1], np.arange(m - resolved, m)[::-1]][: goal.count]
    mu, Y, resolved = mu[chosen], Y[:, chosen], below + resolved
    # We return B y / μ in place of the Ritz vector y. Its residual is the part in the last block, divided by μ.
    C = T @ Y / mu
    theta = shift * mu / (1 + mu) if on_A else shift + 1 / mu
    # A relative error of μ is one of θ in this unit.
    unit, errors = np.abs(theta / (1 + mu) if on_A else 1 / mu), np.linalg.norm(C[m:], axis=0)
    allowed = goal.tol * np.abs(theta) / unit + np.minimum(goal.floor / unit, goal.tol)
    converged = int(np.argmin([*(errors <= allowed), False])) * (below == goal.below)
    # The last copy of an eigenvalue may start with a small share, and needs steps to show.
    least = 2 * goal.wanted + 2 * w
    ended = m >= least if converged >= goal.wanted else 0 < converged == resolved < m
    # Where the small problem is dear beside a step: a step seldom brings more converged pairs than the block is wide.
    due = max(steps + (goal.wanted - converged) // w * (m * m > rows), least // w) if steps > 3 else 0
    Q, R = np.linalg.qr(C)
    return Found(theta, errors * unit, converged, not ended), Q * np.sign(R.diagonal().real), due
