"""Band Lanczos (Ruhe, 1979) on ``S = (A − σM)⁻¹ M``, whose largest eigenvalues ``μ = 1 / (λ − σ)`` are the wanted ones.

It begins with a few random vectors, and step j appends ``S v_j`` to the basis, made M-orthogonal to all of it. That is
block Lanczos taken one vector at a time. It finds as many copies of an eigenvalue as it had random vectors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from qneig.eigen.bounds import EPS
from qneig.eigen.small.pencil import Definite, SmallPencil

Array = np.ndarray

# Errors are relative to the largest μ. If a wanted one is below this share of it, σ is too near the spectrum.
_BLURRED = 1e-6

# Gram-Schmidt is repeated when it leaves less than this share of a vector's length.
_CANCELLED = 0.5

# The residuals aim at this share of the tolerance, and this multiple of the rounding in the smallest row.
_AIM, _AIM_AT_FLOOR = 0.3, 5

# A run ends after this multiple of the usual steps.
_PATIENCE = 6

# σ is best about this share of the spread of the wanted eigenvalues below the first. This factor off, it is poor.
_SHARE_OF_SPREAD, _POOR = 0.05, 30


def usual_steps(k: int, width: int) -> int:
    """About how many it takes to find k pairs."""
    return 5 * k // 2 + 12 * width + 6


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a run has found."""

    vectors: Array | None  # M-orthonormal, if the wanted pairs have converged
    lowest: float  # the first Ritz value
    distance: float  # how far below it σ would best be
    poor_shift: bool


class _Basis:
    """Its M-orthonormal vectors are the first `size` rows of V."""

    def __init__(self, pencil: SmallPencil, room: int, random: np.random.Generator) -> None:
        self._pencil, self._random, self.size = pencil, random, 0
        self.V = np.empty((room, pencil.rows), pencil.dtype)
        self.MV = self.V if pencil.M is None else np.empty_like(self.V)

    def append(self, w: Array) -> Array:
        """Add what is new in w, or noise if nothing is. Returns the coordinates of w in the longer basis."""
        size, V, MV = self.size, self.V[: self.size], self.MV[: self.size]
        if size == self._pencil.rows:
            return (MV @ w.conj()).conj()
        coordinates = np.zeros(size + 1, w.dtype)
        for _ in range(4):
            along = (MV @ w.conj()).conj()
            w = w - along @ V
            coordinates[:size] += along
            Mw = self._pencil.times_mass(w)
            square = np.vdot(w, Mw).real
            if square > _CANCELLED**2 * (square + np.vdot(along, along).real):
                coordinates[size] = length = square**0.5
                self.V[size] = w / length
                if self._pencil.M is not None:
                    self.MV[size] = Mw / length
                self.size += 1
                return coordinates
        self.append_noise()
        return coordinates

    def append_noise(self) -> None:
        noise = (self._random.random(self._pencil.rows) - 0.5) / np.sqrt(self._pencil.mass)
        self.append(noise.astype(self.V.dtype))


def lanczos(
    pencil: SmallPencil,
    factor: Definite,
    shift: float,
    k: int,
    tol: float,
    width: int,
    random: np.random.Generator,
    stop: Callable[[], object],
) -> Estimate:
    """Run until k pairs have converged, the shift is seen to be poor, or `stop` returns something true.

    `factor` is that of ``A − shift · M``.
    """
    last = min(_PATIENCE * usual_steps(k, width), pencil.rows)
    basis, H = _Basis(pencil, last + width, random), np.zeros((last + width, last), pencil.dtype)
    for _ in range(width):
        basis.append_noise()
    floor, done, steps = _AIM_AT_FLOOR * EPS * pencil.ratios.min(), 0, min(usual_steps(k, width), last)
    while True:
        for j in range(done, steps):
            column = basis.append(factor.solve(basis.MV[j]))
            H[: len(column), j] = column
        mu, Y = (part[..., ::-1][..., : k + 1] for part in np.linalg.eigh(H[:steps, :steps]))
        mu = np.maximum(mu, EPS * mu[0])
        theta, errors = shift + 1 / mu, np.linalg.norm(H[steps : steps + width, :steps] @ Y, axis=0) / mu
        radius, blurred = errors / mu, mu[k - 1] < _BLURRED * mu[0]
        distance = max(_SHARE_OF_SPREAD * (theta[-1] - theta[0]), radius[0], _BLURRED / mu[0])
        too_far, too_near = _POOR * distance * mu[0] < 1, blurred or distance * mu[0] > _POOR
        if not blurred and ((radius <= _AIM * tol * np.abs(theta) + floor) | (errors <= EPS))[:k].all():
            vectors = _purified(pencil, factor, (Y[:, :k] / mu[:k]).T @ basis.MV[:steps])
            return Estimate(vectors, theta[0], distance, too_far or too_near)
        if blurred or steps == last or (too_far and steps > 2 * usual_steps(k, width)) or stop():
            return Estimate(None, theta[0], distance, too_far or too_near)
        done, steps = steps, min(steps + max(4 * width, steps // 6), last)


def _purified(pencil: SmallPencil, factor: Definite, rows: Array) -> Array:
    """The Ritz vectors of the pencil in the span of ``S y``, given ``M y / μ`` as rows.

    A small residual for S can be a large one for A, in the stiff directions. This further product removes those.
    """
    X = factor.solve(rows.T)
    adjoint = X.conj().T
    return X @ scipy.linalg.eigh(adjoint @ pencil.times_stiffness(X), adjoint @ pencil.times_mass(X))[1]
