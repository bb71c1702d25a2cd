"""Chebyshev iteration on all lanes of a block. It takes no inner product, so it runs at the speed of the product.

Let p be the Chebyshev polynomial that is small on an interval of unwanted eigenvalues, scaled so that ``p(θ) = 1``.
With the centre c and the half-width e of that interval, and ``t = (θ − c) / e``::

    ρ = 1 / (2t − ρ_old)
    y_next = ρ ((2 / e) ((A − c) y + r) − ρ_old y_old)

From ``y = x`` and ``r = 0`` this gives ``p(A) x``. From ``y = 0`` and the residual r of a Ritz pair (θ, u) it gives
``s = p(A) u − u``, which approximately solves ``(A − θ) s = −r``. The rounding errors in s are relative to r, so
float32 serves for any tolerance.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qneig.jit import kernel
from qneig.linalg import blocks, deadline
from qneig.linalg.blocks import real_zero
from qneig.linalg.lanes import Lanes, lanes_of, put, row, zero
from qneig.linalg.operators import Operator, Preconditioner, Rearranged, Stored
from qneig.linalg.scalars import Array, scalar_type
from qneig.linalg.sparse import Arrays, Csr
from qneig.linalg.team import Team

Interval = tuple[float, float]


@kernel
def _step(lo: int, hi: int, A: Arrays, y: Array, r: Array, factors: Array, old: Array, lanes: Lanes) -> None:
    """``old ← a (Ay + d r) − b y − c old``, for the four rows of `factors`. Ay never leaves the registers."""
    indptr, indices, data = A
    one, nothing = np.uint64(1), real_zero(y, lanes)
    a, b, c = nothing + row(factors, 0, lanes), nothing + row(factors, 1, lanes), nothing + row(factors, 2, lanes)
    d = nothing + row(factors, 3, lanes)
    for i in range(lo, hi):
        even, odd, p, stop = d * row(r, i, lanes), zero(y, lanes), np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        while p + one < stop:
            even += data[p] * row(y, indices[p], lanes)
            odd += data[p + one] * row(y, indices[p + one], lanes)
            p += np.uint64(2)
        if p < stop:
            even += data[p] * row(y, indices[p], lanes)
        put(old, i, a * (even + odd) - b * row(y, i, lanes) - c * row(old, i, lanes))


def growth(theta: Array | float, interval: Interval) -> Array:
    """The logarithm of the factor by which each further degree favours an eigenvalue θ over those in the interval."""
    low, high = interval
    return np.arccosh(1 + 2 * np.maximum(low - theta, 0) / (high - low))


def chebyshev(
    team: Team, A: Csr, work: Array, theta: Array, interval: Interval, degree: int, stop: Callable[[], object]
) -> tuple[Array, int]:
    """`work` has three blocks: y, r and one more. Each θ is at or below the interval.

    Returns the block that holds the result, and the degree that was reached before `stop` returned something true.
    """
    (y, r, old), (low, high) = work, interval
    centre, half, bounds, lanes = (high + low) / 2, (high - low) / 2, A.bounds(team, y.shape[1]), lanes_of(y)
    t, factors = (theta - centre) / half, np.ones((4, len(theta)))
    old.fill(0)
    before, rho = 0 * t, 1 / t
    for step in range(degree):
        factors[0] = rho * (2 if step else 1) / half
        factors[1], factors[2] = centre * factors[0], rho * before
        team.run(_step, bounds, A.arrays, y, r, factors, old, lanes)
        y, old, before, rho = old, y, rho, 1 / (2 * t - rho)
        if stop():
            return y, step + 1
    return y, degree


class ChebyshevSeries:
    """``Z = p(W A) W G`` by Clenshaw's recurrence, for a diagonal W and p's Chebyshev series between these ends."""

    def __init__(self, A: Operator, weights: Array, ends: Interval) -> None:
        self._A, self._weights, self._ends, self._scaled = A, weights, ends, bool((weights != 1).any())
        # The other subclasses are distributed, or are not to keep their entries.
        self._matrix = matrix = A.matrix if type(A) is Stored or type(A) is Rearranged else None
        if matrix and self._scaled:
            self._matrix = matrix.with_data(matrix.data * np.repeat(weights, np.diff(matrix.indptr).astype(np.intp)))

    def apply(self, series: Array, G: Array, Z: Array) -> None:
        A, matrix, team, w, (low, high) = self._A, self._matrix, self._A.team, G.shape[1], self._ends
        (y, old, r), centre, half = blocks.allocate((3, *G.shape), G.dtype), (high + low) / 2, (high - low) / 2
        blocks.scale_rows(team, self._weights, G, r)
        for j in range(len(series))[::-1]:
            deadline.check()
            a = (2 if j else 1) / half
            if matrix:
                factors = np.repeat([[a], [a * centre], [1.0], [series[j] / a]], w, axis=1)
                team.run(_step, matrix.bounds(team, w), matrix.arrays, y, r, factors, old, lanes_of(y))
                y, old, A.products = old, y, A.products + w
            else:
                A.apply(y, Z)
                Z *= a * (self._weights[:, None] if self._scaled else 1.0)
                Z -= old
                Z -= np.multiply(y, a * centre, out=old)
                y, old = np.add(Z, np.multiply(r, series[j], out=old), out=old), y
        Z[:] = y


class Polynomial(Preconditioner):
    """``P = (I − p(A)) (A − θ)⁻¹``, which is positive definite if no eigenvalue is above the interval.

    `matrix` holds the entries of A, in the precision to be used.
    """

    def __init__(self, A: Operator, matrix: Csr, theta: float, interval: Interval, degree: int) -> None:
        self._A, self._matrix, self._theta, self._interval, self._degree = A, matrix, theta, interval, degree
        self._work = np.empty(0)

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        team, w = self._A.team, G.shape[1]
        if self._work.shape[1:] != G.shape:
            self._work = blocks.allocate((3, *G.shape), scalar_type(self._matrix.data.real.dtype, G))
        self._work[0] = 0
        blocks.scale(team, G, -1.0, self._work[1])
        S, _ = chebyshev(team, self._matrix, self._work, np.full(w, self._theta), self._interval, self._degree, bool)
        blocks.scale(team, S, 1.0, Z)
        self._A.products += w * self._degree
