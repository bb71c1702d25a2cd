"""The Ritz pairs of one step, and the test that says which of them have converged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import numpy as np

from qneig.eigen.options import Options
from qneig.linalg.pencil import Pencil, Transform
from qneig.linalg.scalars import EPS, Array

# Half of the floor that is documented.
_ROUNDING_FLOOR = 50 * EPS

# Noisy products can be brought down to this multiple of their noise.
NOISE_FLOOR = 10

# A Ritz vector holds next to nothing of an eigenvector that is further away than its residual over this figure.
_CLEAR_OF_CUTOFF = 0.1

Pairs = TypeVar("Pairs", bound="Measures")


@dataclass(frozen=True)
class Criterion:
    """``‖Au − θMu‖ ≤ max(tol |θ| ‖Mu‖, atol) + 100 ε (‖|A||u| + d|u|‖ + |θ| ‖|M||u|‖)`` for the leftmost pairs.

    d is the smallest nonzero ``|A_ii|``. The second term is the rounding floor.
    `noise` replaces 100 ε once noisy products have been seen to allow no less: see `qneig.eigen.newton.noise`.
    """

    # The test is met with room to spare, so that it still holds when a user recomputes it with other rounding.
    SHARE: ClassVar[float] = 0.95

    wanted: int
    tol: float
    noise: float = 0.0
    atol: float = 0.0
    inverted: bool = False  # `atol` is for the residual over |θ|, as with buckling
    cutoff: float = np.inf  # a pair above this is wanted only so far as to show that it is

    @classmethod
    def of(cls, options: Options, pencil: Pencil, transform: Transform) -> Criterion:
        """With ``tol=0`` the floor is as high as the noise from the first."""
        inverted = options.which == "buckling"
        atol = options.atol / transform.residual_unit * (transform.value_unit if inverted else 1.0)
        noise = 0.0 if options.tol else NOISE_FLOOR * pencil.noise
        return cls(options.k, options.tol, noise, atol, inverted, options.cutoff / transform.value_unit)

    def floor(self, size: Array | float) -> Array:
        """`size` is the sum of the two norms in the rounding floor."""
        return max(_ROUNDING_FLOOR, self.noise) * np.asarray(size)

    def target(self, theta: Array, mass: Array, floor: Array) -> Array:
        target = self.SHARE * self.tol * np.abs(theta) * mass
        if self.atol:
            target = np.maximum(target, self.SHARE * self.atol * (np.abs(theta) if self.inverted else 1.0))
        if self.cutoff < np.inf:
            target = np.maximum(target, _CLEAR_OF_CUTOFF * (theta - self.cutoff) * mass)
        return target + floor


@dataclass(frozen=True, eq=False)
class Measures:
    """What `qneig.eigen.measure` finds out about M-normalised vectors u. Each array has an entry for each."""

    theta: Array
    residual: Array  # ‖Au − θMu‖
    target: Array  # what the residual has to fall below
    mass: Array  # ‖Mu‖
    size: Array  # ‖|A||u| + d|u|‖, the scale of the rounding errors in Au
    floor: Array  # the rounding floor
    residual_error: Array  # the two terms of the error bound: see `qneig.eigen.bounds`
    rounding_error: Array
    blur: Array  # the errors in uᵀMu

    @property
    def arrays(self) -> list[Array]:
        return [getattr(self, name) for name in Measures.__match_args__]

    @staticmethod
    def joined(parts: Sequence[Measures]) -> Measures:
        nothing = [np.empty(0)] * len(Measures.__match_args__)
        return Measures(*map(np.concatenate, zip(nothing, *(part.arrays for part in parts))))

    def __getitem__(self, chosen: Array | slice) -> Measures:
        return Measures(*(array[chosen] for array in self.arrays))

    def under(self: Pairs, criterion: Criterion) -> Pairs:
        """With the targets of another tolerance."""
        return replace(self, target=criterion.target(self.theta, self.mass, self.floor))

    @property
    def locked(self) -> Array:
        """Marks the pairs that have converged."""
        return self.residual <= self.target

    @property
    def excess(self) -> Array:
        """The residual as a multiple of its target."""
        return self.residual / np.maximum(self.target, 1e-200)

    @property
    def rounding(self) -> Array:
        """The rounding floor in the units of θ."""
        return self.floor / self.mass

    @property
    def bounds(self) -> Array:
        """How far each θ can be from an eigenvalue."""
        return self.residual_error + self.rounding_error

    @property
    def radius(self) -> Array:
        """The residual in the units of θ."""
        return self.residual / self.mass

    @property
    def resolution(self) -> Array:
        """The target in the units of θ."""
        return self.target / self.mass


@dataclass(frozen=True, eq=False)
class RitzPairs(Measures):
    """The wanted pairs, and then the guards. The arrays are padded to whole blocks: only `live` entries count."""

    wanted: int
    live: int
    highest: float  # the highest Ritz value that is kept
    orthonormal: bool

    @property
    def converged(self) -> bool:
        return self.orthonormal and self.live >= self.wanted and bool(self.locked[: self.wanted].all())

    @property
    def of_wanted(self) -> Measures:
        return self[: min(self.wanted, self.live)]
