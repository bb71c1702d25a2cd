"""The search space for a costly operator, which never computes a product twice.

Its basis V is M-orthonormal, and A V is kept beside it. So every residual is a combination of old products, and a step
takes one new product, with the correction of one Ritz vector. A restart keeps the lower half of the Ritz vectors, and
the directions in which the open ones last moved. With no inner iterations, that makes the loop Davidson's method with
the restart of GD+k (Stathopoulos, 2007).

Old products hold rounding errors of about ε‖A‖, or the operator's noise. A pair whose tolerance leaves no room for
those is measured afresh before it is accepted. If it then fails, or if the steps become many, the space gives up its
products and becomes a plain `SearchSpace`, in which PCG takes over.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from qneig.eigen.bounds import eigenvalue_scale
from qneig.eigen.measure import ORTHONORMAL
from qneig.eigen.ritz import Criterion, Measures, RitzPairs
from qneig.eigen.route import Block
from qneig.eigen.space import SearchSpace
from qneig.linalg import blocks, dense, memory
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import EPS, Array, adjoint

# Where that costs little memory, the basis has room for two vectors for each pair and this many more: for one pair, and
# for several.
_MOST_SPARE = 50, 110

# A solve that fills the basis twice gains few products from its size, and pays for that at every step. So it goes on
# with one spare vector for each pair, but at least this many.
_LEAST_SPARE = 24

# A restart keeps the last direction of this many Ritz vectors.
_DIRECTIONS = 2

# A vector is dependent if less than this share of its length is new. Gram-Schmidt is repeated below the second figure.
_DEPENDENT, _CANCELLED = 1e-13, 0.5

# The errors in a combination of old products are within this multiple of ε‖A‖, or of ‖A‖ times the noise.
_ROUNDINGS, _NOISES = 8, 2

# A step reads the whole basis several times. After this many, and this many more for each pair, PCG is far cheaper and
# takes few more products.
_MOST_STEPS, _STEPS_PER_PAIR = 500, 50

# A step within this multiple of the rounding floor may be futile, so it counts this many times.
_NEAR_FLOOR = 10

_ONE = np.ones(1, bool)


def kept_vectors(pencil: Pencil, wanted: int, preconditioned: bool) -> int:
    """The room of the basis. Each of its vectors takes the memory of two, or of three with an M."""
    spare = memory.spare_vectors(pencil) // (2 if pencil.M is None else 3)
    least = _restarted_room(wanted) if preconditioned else 2 * wanted + 2
    return max(least, min(spare, 2 * wanted + _MOST_SPARE[wanted > 1]))


def _restarted_room(wanted: int) -> int:
    return wanted + max(_LEAST_SPARE, wanted)


class KeptSpace(SearchSpace):
    """Its blocks have one vector. The Ritz vectors are ``V Y``, and become the first of V when they are asked for."""

    keeps_products = True

    def __init__(self, pencil: Pencil, block: Block, constraints: Array, criterion: Criterion) -> None:
        super().__init__(pencil, block, constraints, criterion)
        self.norm = 0.0  # about ‖A‖: the largest product with a vector of the basis, or Ritz value
        self.AV, self._previous = self.V[:0].copy(), np.empty((0, 0))  # the last open Ritz vectors, in the basis
        self._Y: tuple[Array, Array] | None = None  # the eigenpairs of H, if they are known
        self._error = 0.0  # that Lanczos has left in the products, as it does if A is not quite symmetric
        self._room, self._restarted = block.room, False  # the size at which the basis is restarted
        self.steps = 0  # so far, with those near the rounding floor counted several times
        self._buffered, self._open = -1, 0  # whose residual is at hand, and who is being corrected
        self.reserve(0)

    def reserve(self, room: int) -> None:
        """Make room for this many vectors of the basis, and for one residual."""
        AV, H, size = self.AV, self.H, self.size
        self._reallocate(room + 1, room + 1, size, product=False)
        self.AV, self.H = self.pencil.allocate(room, self.pencil.rows, 1), np.zeros((room, room), H.dtype)
        self.AV[:size], self.H[:size, :size], self._buffered = AV[:size], H[:size, :size], -1

    def forget_products(self) -> None:
        """Become a plain search space, with the present Ritz vectors."""
        self._settle()
        theta, self.keeps_products, self.AV = self.H.diagonal().real[: self.live].copy(), False, self.AV[:0].copy()
        self.resize(whole=True)
        self.H = np.zeros_like(self.G)
        self.adopt(theta)
        self._drift, self.criterion = np.inf, replace(self.criterion, cutoff=np.inf)

    @property
    def deflation(self) -> tuple[Array, Array]:
        end = self.fixed + (self.size if self.keeps_products else self.panels)
        return self._stack[:end], self._mass[:end]

    def scratch(self, precision: DTypeLike) -> Array:
        return self.pencil.allocate(1, self.pencil.rows, 1) if self.keeps_products else super().scratch(precision)

    def residuals(self, panel: int) -> Array:
        if self.keeps_products and self._buffered != panel:
            self._measure_kept(panel)
        return super().residuals(0 if self.keeps_products else panel)

    def vectors(self, count: int) -> Array:
        self._settle()
        return super().vectors(count)

    def room_for(self, count: int) -> Array:
        if self.keeps_products:
            self._settle()
            if count > len(self.AV):
                self.reserve(count)
        return super().room_for(count)

    def take_over(self, theta: Array, residual: Array, couplings: Array, error: float) -> None:
        """Take the Ritz vectors that Lanczos has written. Their residuals are about these multiples of one vector."""
        self._error = error
        self.size, self.live, self._Y, self._last, self._buffered = len(theta), self.block.count, None, None, -1
        for u, Au, value, coupling in zip(self.V, self.AV, theta, couplings):
            blocks.scale(self.team, u, value, Au)
            blocks.subtract(self.team, residual, -coupling, Au)
        self.H[: self.size, : self.size], self._previous = np.diag(theta), np.empty((0, 0))

    def resume_kept(self, basis: Array, products: Array, live: int, steps: int) -> None:
        """Take over saved Ritz vectors and their products, as many as there is room for."""
        self._grow()
        self.size, self.steps = min(basis.shape[1], self.block.room), steps
        self.live = min(live, self.size)
        self.V[: self.size, :, 0], self.AV[: self.size, :, 0] = basis.T[: self.size], products.T[: self.size]
        for j in range(self.size):
            self._times_mass(self.V[j], self.fixed + j)
            self._record_kept(j)

    def products_hold(self) -> bool:
        """Whether one new product agrees with the old ones, which may be those of a slightly different operator."""
        (x, old, new), C = self.pencil.allocate(3, self.pencil.rows, 1), np.full((self.size, 1), self.size**-0.5)
        blocks.combine(self.team, self.V[: self.size], C, x)
        blocks.combine(self.team, self.AV[: self.size], C, old)
        self.pencil.A.apply(x, new)
        return bool(
            blocks.subtract(self.team, old, 1.0, new)[0, 0]
            <= self._normwise.floor(max(self.norm, self.pencil.A.typical_size))
        )

    def clear_basis(self) -> None:
        self.size, self.live, self._last, self._previous = 0, 0, None, np.empty((0, 0))

    def products(self) -> Array:
        """A times the Ritz vectors, as columns."""
        self._settle()
        return self.AV[: self.size, :, 0].T

    def products_above(self, tau: float) -> tuple[Array, Array]:
        """The Ritz values above τ, and the products with their vectors."""
        self._settle()
        theta = self._ritz_coefficients()[0]
        return theta[theta > tau], self.AV[np.count_nonzero(theta <= tau) : self.size]

    def to_correct(self, pairs: RitzPairs, awaited: Array) -> Array:
        if not self.keeps_products:
            return awaited
        self._grow()
        return awaited & (np.arange(len(awaited)) == self._open)

    def restart_from(self, keep: int, X: Array, live: int, pairs: RitzPairs | None = None) -> None:
        """Here all of the basis stays, unless Ritz vectors are to be dropped."""
        if not self.keeps_products:
            return super().restart_from(keep, X, live, pairs)
        if keep < self.live or live > self.live > 0:  # A search has to begin from its random vector alone.
            self._settle()
            self.size, self._previous, self._Y = min(keep, self.size), np.empty((0, 0)), None
        for x in X.T:
            self._make_room()
            self.V[self.size, :, 0] = x
            self._append()
        self.live, self._last = min(live, self.size), None

    def restart(self, keep: int, total: int, live: int, pairs: RitzPairs | None = None) -> None:
        if not self.keeps_products:
            return super().restart(keep, total, live, pairs)
        self.restart_from(keep, blocks.columns(self.team, self.V[keep:], total - keep), live)

    def expand(self, pairs: RitzPairs, corrected: Array, newton: bool, keep_direction: bool) -> None:
        if not self.keeps_products:
            return super().expand(pairs, corrected, newton, keep_direction)
        j, before = self._open, self._ritz_coefficients()[1][:, self._open : self._open + _DIRECTIONS]
        if self._is_full:
            correction = self.V[self.size].copy()
            self._make_room()
            self.V[self.size], before = correction, self._ritz_coefficients()[1][:, j : j + _DIRECTIONS]
        self._buffered = -1
        if not self._append():  # The preconditioner has given back what the basis holds. The residual is new.
            self._measure_kept(j)
            self.steps += _MOST_STEPS * (not self._append())
        self._previous = before
        self.steps += _NEAR_FLOOR if pairs.residual[j] < _NEAR_FLOOR * pairs.floor[j] else 1
        if self.steps > _MOST_STEPS + _STEPS_PER_PAIR * pairs.wanted:
            self.forget_products()

    def ritz_pairs(self, afresh: bool = False) -> RitzPairs:
        """It measures the pairs in turn, up to the first open one. With `afresh`, or if none is open, it takes all."""
        if not self.keeps_products:
            return super().ritz_pairs(afresh)
        k, theta, last = self.criterion.wanted, self._ritz_coefficients()[0], self._last
        self.norm = max(self.norm, np.abs(theta).max() * (self.pencil.M is None))
        measured: dict[int, Measures] = {}
        if last and last.live == self.live and not afresh:
            for j in range(self._open, min(k, self.live)):
                measured[j] = self._measure_kept(j)
                if not measured[j].locked[0]:
                    arrays = [array.copy() for array in last.arrays]
                    for array, new in zip(arrays, Measures.joined(list(measured.values())).arrays):
                        array[self._open : j + 1] = new
                    return self._pairs(replace(Measures(*arrays), theta=theta[: self.live]), j, orthonormal=False)
        self._settle()
        measures = Measures.joined([measured.get(j) or self._measure_kept(j) for j in range(self.live)])
        if not measures.locked[:k].all() or self.live < k:
            return self._pairs(measures, int(measures.locked.argmin()), orthonormal=False)
        U, MU = self.V[:k, :, 0], self._mass[self.fixed : self.fixed + k, :, 0]
        error = np.abs(self.team.sum(U.conj() @ MU.T) - np.eye(k)).max()
        measures = self._confirmed(measures)
        if not (measures.locked[:k].all() and error < max(ORTHONORMAL, *measures.blur)):
            self.forget_products()
            return super().ritz_pairs()
        return self._pairs(measures, min(k, self.live - 1), orthonormal=True)

    def _pairs(self, measures: Measures, first_open: int, orthonormal: bool) -> RitzPairs:
        theta, self._open = self._ritz_coefficients()[0], first_open
        highest = theta[min(self.live, self.size - 1)]
        self._last = RitzPairs(
            **vars(measures), wanted=self.criterion.wanted, live=self.live, highest=highest, orthonormal=orthonormal
        )
        return self._last

    @property
    def floor(self) -> Array:
        """The rounding floor of a residual from old products."""
        return self._normwise.floor(self.norm)

    @property
    def _normwise(self) -> Criterion:
        return replace(self.criterion, noise=2 * _NOISES * self.pencil.noise)

    @property
    def _relative_error(self) -> float:
        return max(_ROUNDINGS * EPS, _NOISES * self.pencil.noise)

    def _measure_kept(self, j: int) -> Measures:
        """From the old products, against a rounding floor that follows from ‖A‖. It leaves the residual at hand."""
        size, R, MV = self.size, self._residual_room(j), self._mass[self.fixed :]
        y = self._ritz_coefficients()[1][:, j : j + 1]
        if self._is_settled:
            U, MU, R[:] = self.V[j], MV[j], self.AV[j]
        else:
            (U, MU), R[:] = self.pencil.allocate(2, *R.shape), 0
            for stack, block in [(self.AV, R), (self.V, U), (MV, MU)][: 2 if self.pencil.M is None else 3]:
                blocks.combine(self.team, stack[:size], y, block)
        criterion = self._normwise
        sizes = np.array([[self.norm], [self.pencil.M.typical_size**0.5 if self.pencil.M else 0.0]])
        measures = self.meter.from_products(U, R, U if self.pencil.M is None else MU, _ONE, criterion, *sizes)
        return replace(measures, rounding_error=measures.rounding_error * (self._relative_error / (2 * EPS)))

    def _confirmed(self, measures: Measures) -> Measures:
        """With those of these converged pairs measured afresh for which the old products are not accurate enough."""
        criterion, k, usual = self.criterion, self.criterion.wanted, self._relative_error * self.norm
        allowed = criterion.target(measures.theta, measures.mass, 0 * measures.floor)
        error = max(usual, self._error)
        large = self._relative_error**0.5 * self.norm <= eigenvalue_scale(measures[:k], self.pencil)
        if not criterion.tol and large and error <= self.floor:
            return measures  # They are as accurate as the operator allows.
        parts = [measures[j : j + 1] for j in range(self.live)]
        for j in np.flatnonzero((measures.residual + error > allowed / criterion.SHARE)[:k]):
            MU = self.V[j] if self.pencil.M is None else self.V[j].copy()
            parts[j] = self.meter(self.V[j], self._residual_room(-1), MU, _ONE, criterion)
        return Measures.joined(parts)

    def _ritz_coefficients(self) -> tuple[Array, Array]:
        if self._Y is None:
            H = self.H[: self.size, : self.size]
            diagonal = np.count_nonzero(H) == np.count_nonzero(H.diagonal())
            self._is_settled = diagonal and bool((np.diff(H.diagonal().real) >= 0).all())
            self._Y = (H.diagonal().real.copy(), np.eye(self.size)) if self._is_settled else dense.eigenpairs(H)
        return self._Y

    def _settle(self) -> None:
        """Make the basis that of the Ritz vectors."""
        if self.keeps_products and self.size:
            theta, Y = self._ritz_coefficients()
            if not self._is_settled:
                self._combine(Y, np.diag(theta))

    def _combine(self, C: Array, H: Array) -> None:
        """Put ``V C`` in the place of V. H is the projection of A on it."""
        stacks = (self.V, self.AV) if self.pencil.M is None else (self.V, self.AV, self._mass[self.fixed :])
        for stack in stacks:
            blocks.rotate(self.team, stack[: self.size], C)
        self._previous = adjoint(C[: len(self._previous)]) @ self._previous
        self.size, self._Y, self._buffered = len(H), None, -1
        self.H[: self.size, : self.size] = H

    def _grow(self) -> None:
        """Until the first step, the space has only what room a start has asked for."""
        if len(self.AV) < self.block.room:
            self.reserve(self.block.room)

    def _residual_room(self, j: int) -> Array:
        """Where to leave the residual of this pair. Beside a Lanczos basis memory is short, so it is not kept."""
        self._buffered = j if len(self.AV) >= self.block.room else -1
        return self.V[self.size] if len(self.AV) >= self.block.room else self.pencil.allocate(self.pencil.rows, 1)

    @property
    def _is_full(self) -> bool:
        return self.size >= min(self._room, len(self.AV))

    def _make_room(self) -> None:
        """For one more vector, by a restart if the basis is full."""
        self._grow()
        if not self._is_full:
            return
        (theta, Y), count = self._ritz_coefficients(), max(self.live, self.block.count)
        self._room, self._restarted = min(self._room, _restarted_room(count)) if self._restarted else self._room, True
        keep = min((count + self._room) // 2, self._room - 2)
        moved = adjoint(Y[: len(self._previous), keep:]) @ self._previous[:, : self._room - 1 - keep]
        C = np.linalg.qr(moved)[0] if moved.size else moved[:, :0]  # What the last Ritz vectors have beyond these.
        values, Z = np.linalg.eigh(adjoint(C) @ (theta[keep:, None] * C))
        self._combine(np.hstack([Y[:, :keep], Y[:, keep:] @ C @ Z]), np.diag(np.append(theta[:keep], values)))

    def _append(self) -> bool:
        """Make the vector after the basis a part of it, unless it is dependent."""
        team, j, x, (stack, mass), left = self.team, self.size, self.V[self.size], self.deflation, 1.0
        while True:
            C = blocks.grams(team, mass, x)[0]
            blocks.combine(team, stack, -C, x)
            square = blocks.dot(team, x, Mx := self._times_mass(x, self.fixed + j))
            share = (square / (square + np.vdot(C, C).real)) ** 0.5 if square > 0 else 0.0
            if not (left := left * share) > _DEPENDENT:
                return False
            if share > _CANCELLED:
                break
        for block in (x,) if self.pencil.M is None else (x, Mx):
            blocks.scale(team, block, square**-0.5, block)
        self.pencil.A.apply(x, self.AV[j])
        self.size, self._buffered = j + 1, -1
        self._record_kept(j)
        return True

    def _record_kept(self, j: int) -> None:
        column = blocks.grams(self.team, self.V[: j + 1], self.AV[j])[0, :, 0]
        self.H[: j + 1, j], self.H[j, : j + 1], self._Y = column, column.conj(), None
        self.H[j, j], self.norm = column[j].real, max(self.norm, blocks.dot(self.team, self.AV[j], self.AV[j]) ** 0.5)
