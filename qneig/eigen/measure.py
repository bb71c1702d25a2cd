"""Measures vectors, on every route: their Rayleigh quotients, true residuals, targets and error bounds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from qneig.eigen.bounds import mass_weights, rounding_bound
from qneig.eigen.ritz import Criterion, Measures, Pairs
from qneig.jit import kernel
from qneig.linalg import blocks
from qneig.linalg.blocks import real_zero
from qneig.linalg.lanes import Lanes, entry, inner, lanes_of, put, row
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import EPS, Array, squared

# Converged vectors are M-orthonormal to this. If M is a stiffness matrix, they are so to the rounding errors in uᵀMu,
# and if it is matrix-free, to this multiple of its noise.
ORTHONORMAL, _NOISY = 1e-10, 10

# The rounding floor covers the errors in the sum of a row of up to this length. For longer rows they are measured.
_LONG = 200

# Scaling a vector by this factor changes all its roundings.
_STRETCH = 0.7

# The floor is this many times the measured errors.
_ROOM = 4


@kernel
def _squares(lo: int, hi: int, weights: Array, U: Array, R: Array, lanes: Lanes, sums: Array) -> None:
    """The sums of u², w u² and r² / w, in one pass. Each row of `weights` has w and 1 / w."""
    plain, weighted, residual = real_zero(U, lanes), real_zero(U, lanes), real_zero(U, lanes)
    for i in range(lo, hi):
        u, r = row(U, i, lanes), row(R, i, lanes)
        plain += inner(u, u)
        weighted += entry(weights, 2 * i) * inner(u, u)
        residual += entry(weights, 2 * i + 1) * inner(r, r)
    put(sums, 0, plain)
    put(sums, 1, weighted)
    put(sums, 2, residual)


class Meter:
    """`fixed` has two stacks: the M-orthonormal constraints, and M times them."""

    def __init__(self, pencil: Pencil, fixed: tuple[Array, Array] | None = None) -> None:
        self.pencil, self.team, self.fixed = pencil, pencil.team, fixed
        self._growth = 1.0  # the factor by which long rows have been seen to raise the rounding floor

    def __call__(
        self,
        U: Array,
        R: Array,
        MU: Array,
        active: Array,
        criterion: Criterion,
        quotients: Callable[[], Array] | None = None,
    ) -> Measures:
        """For the `active` lanes of the block U. It leaves the residuals in R, and M U in MU, which is U without an M.

        A caller that needs more inner products with A U, which R then holds, may take them all in `quotients`.
        """
        pencil = self.pencil
        size = pencil.A.apply_and_size(U, R, active)
        mass_size = 0 * size if pencil.M is None else pencil.M.apply_and_size(U, MU, active)
        pairs = self.from_products(U, R, MU, active, criterion, self._growth * size, mass_size, quotients)
        longest = 0 if pencil.A.noise else pencil.A.longest_row
        near = active & ~pairs.locked & (pairs.target < 2 * pairs.floor) & (pairs.residual < longest * pairs.floor)
        if longest < _LONG or not near.any():
            return pairs
        growth = (_ROOM * self._product_errors(U, near) / np.maximum(pairs.floor, 1e-300))[near].max(initial=1)
        self._growth, added = self._growth * growth, (growth - 1) * pairs.floor
        return replace(pairs, floor=pairs.floor + added, target=pairs.target + added)

    def _product_errors(self, U: Array, active: Array) -> Array:
        """About the rounding errors in A U. They grow with the length of a row whose entries share a sign."""
        stretched, AU, AS = self.pencil.allocate(3, *U.shape)
        blocks.scale(self.team, U, _STRETCH, stretched)
        self.pencil.A.apply(U, AU, active)
        self.pencil.A.apply(stretched, AS, active)
        return blocks.subtract(self.team, AS, 1 / _STRETCH, AU)[0]

    def from_products(
        self, U: Array, R: Array, MU: Array, active: Array, criterion: Criterion, size: Array, mass_size: Array,
        quotients: Callable[[], Array] | None = None,
    ) -> Measures:  # fmt: skip
        """The same, where R and MU hold the products already. The sizes set the rounding floor."""
        pencil, team = self.pencil, self.team
        energy, norm = quotients() if quotients else blocks.dots(team, U, R, MU)
        theta = np.divide(energy, norm, out=np.zeros(len(norm)), where=active & (norm != 0))
        if self.fixed:  # What the constraints' multipliers take up is no residual.
            blocks.combine(team, self.fixed[1], -blocks.grams(team, self.fixed[0], R)[0], R)
        pencil.remove_reactions(R)
        residual, mass = blocks.subtract(team, MU, theta, R)
        size = size + pencil.outlier_scale * mass
        length, error, blur = mass, residual, 0 * mass
        if pencil.M is not None:
            length, weighted, error = self._weighted_norms(U, R)
            error, blur = 2 * weighted * error, EPS * np.minimum(length * mass_size, 4 * weighted**2)
            blur = np.maximum(blur, _NOISY * pencil.M.noise)
        both, mass = size + np.abs(theta) * mass_size, np.where(active, mass, 1.0)
        floor = criterion.floor(both)
        target = criterion.target(theta, mass, floor)
        return Measures(theta, residual, target, mass, size, floor, error, rounding_bound(length * both), blur)

    def sharpened(self, pairs: Pairs, vectors: Sequence[Array] | Array) -> Pairs:
        """With a tighter bound on the rounding errors, from the entries of A and M and the pairs' blocks of vectors."""
        A, M = (
            np.concatenate([B.magnitudes(U) for U in vectors]) if B else 1.0 for B in (self.pencil.A, self.pencil.M)
        )
        return replace(pairs, rounding_error=rounding_bound(A + np.abs(pairs.theta) * M))

    @cached_property
    def _weights(self) -> Array:
        pencil, W = self.pencil, np.ones(self.pencil.rows)
        if mass := pencil.mass_discs():
            stiffness = discs[0] if (discs := pencil.A.discs()) else pencil.A.typical_size * (mass[0] == 0)
            usual = np.sign(pencil.team.sum(np.array([np.sign(stiffness[mass[0] > 0]).sum()]))[0])
            multipliers = (usual * stiffness <= 0) & (mass[0] == 0)  # Doubled ones have a diagonal of the other sign.
            if hasattr(pencil.A, "squares_times") and pencil.team.any(multipliers):
                # A Lagrange multiplier counts with the stiffness that it gets once its unknowns are eliminated.
                flexibility = np.divide(
                    1, np.abs(stiffness), out=np.zeros(len(W)), where=~multipliers & (stiffness != 0)
                )
                stiffness = np.where(multipliers, pencil.A.squares_times(flexibility), stiffness)
            W = mass_weights(stiffness, mass[0], pencil.typical_ratio)
        return np.stack([W, 1 / np.maximum(W, 1e-300)], axis=1)

    def _weighted_norms(self, U: Array, R: Array) -> Array:
        """‖u‖, ``‖W^(1/2) u‖`` and ``‖W^(−1/2) r‖``: see `qneig.eigen.bounds`."""
        if not self.team.compiled:
            return np.sqrt([squared(U).sum(axis=0), self._weights[:, 0] @ squared(U), self._weights[:, 1] @ squared(R)])
        ranges, shape = blocks.ranges(self.team, U, 2), (3, U.shape[1])
        return np.sqrt(self.team.total(_squares, ranges, shape, self._weights, U, R, lanes_of(U)))
