"""The pairs that have converged, and the Newton steps that new vectors take before they join them.

A Newton step with the shift σ in place of θ is ``u ← u − (A − σM)⁻¹ r``. It removes the errors along far eigenvectors,
which are those that Lanczos leaves and that weigh most in a residual r.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from qneig.eigen.measure import ORTHONORMAL, Meter
from qneig.eigen.ritz import Criterion, Measures
from qneig.eigen.slicing.inverse import Inverse
from qneig.linalg import blocks
from qneig.linalg.operators import by_blocks, times
from qneig.linalg.pencil import Pencil, Transform
from qneig.linalg.scalars import EPS, Array

# The most Newton steps that new vectors get.
_STEPS = 4

# Unit vectors are dependent if a unit combination of them has a squared norm below this.
_DEPENDENT = 1e-3

# A quick bound on the rounding errors is worked out more carefully if it is above this share of θ.
_WIDE = 1e-6


class LockedPairs:
    """In ascending order. The vectors are in the user's numbering."""

    def __init__(
        self, pencil: Pencil, transform: Transform, criterion: Criterion, constraints: Array, width: int
    ) -> None:
        self.pencil, self.team, self.transform, self.criterion = pencil, pencil.team, transform, criterion
        self.border, self._width = times(pencil.M, constraints), width
        fixed = blocks.stack_of(constraints, width), blocks.stack_of(self.border, width)
        self.meter = Meter(pencil, fixed if constraints.shape[1] else None)
        self.measures = Measures.joined([])
        self._vectors: list[Array] = []

    @property
    def slack(self) -> Array:
        """How far each θ may be from its eigenvalue, given that its residual is small."""
        error, rounding = self.measures.residual_error, self.measures.rounding_error
        return np.minimum(error, 1e-12 * np.abs(self.measures.theta) + 25 * rounding) + 4 * rounding

    def vectors(self, chosen: Array) -> Array:
        X = np.empty((len(chosen), self.pencil.rows), self.pencil.dtype)
        for row, index in zip(X, chosen):
            row[:] = self._vectors[index]
        return X.T

    def add(self, X: Array, inverse: Inverse | None) -> Measures:
        """Lock those of the pairs in the span of X that converge. Returns the others.

        Locked vectors that turn out not to be orthogonal to X join it, and may be among the others.
        """
        for step in range(_STEPS + 1 if X.shape[1] else 0):
            measures, R, MX = self._measure(X)
            blur = max(2 * ORTHONORMAL, measures.blur.max())
            overlapping = np.flatnonzero(self._overlaps(MX) > blur)
            if len(overlapping) or np.abs(self.team.sum(X.conj().T @ MX) - np.eye(X.shape[1])).max() > blur:
                X = self.ritz_vectors(np.hstack([X, self._unlock(overlapping)]))
                measures, R, MX = self._measure(X)
            if measures.locked.all() or step == _STEPS or inverse is None:
                # The residual may be too large on rows of great mass, where it does no harm, if the steps were sound.
                if step == _STEPS and inverse and not inverse.fell_short:
                    allowed = self.criterion.tol * np.abs(measures.theta) + 25 * measures.rounding_error
                    exact = measures.residual_error <= allowed
                    measures = replace(measures, target=np.maximum(measures.target, measures.residual * exact))
                self._lock(X, measures)
                return measures[~measures.locked]
            X[:, ~measures.locked] -= self._solve(inverse, R[:, ~measures.locked])
            X = self.ritz_vectors(X)
        return Measures.joined([])

    def _lock(self, X: Array, measures: Measures) -> None:
        vectors = self._vectors + [X[:, j].copy() for j in np.flatnonzero(measures.locked)]
        measures = Measures.joined([self.measures, measures[measures.locked]])
        order = np.argsort(measures.theta, kind="stable")
        self._vectors, self.measures = [vectors[j] for j in order], measures[order]

    def _unlock(self, chosen: Array) -> Array:
        X, kept = self.vectors(chosen), np.setdiff1d(np.arange(len(self._vectors)), chosen)
        self._vectors, self.measures = [self._vectors[j] for j in kept], self.measures[kept]
        return X

    def _overlaps(self, MX: Array) -> Array:
        """For each locked vector, its largest inner product with these."""
        parts = np.array_split(np.arange(len(self._vectors)), 1 + len(self._vectors) // 64)
        return np.abs(self.team.sum(np.vstack([self.vectors(part).conj().T @ MX for part in parts]))).max(axis=1)

    def _solve(self, inverse: Inverse, X: Array) -> Array:
        return self.transform.outward(by_blocks(inverse.apply, self.transform.inward(X), self._width))

    def ritz_vectors(self, X: Array) -> Array:
        """Those of the span of X, whose columns may be dependent."""
        if not X.shape[1]:
            return X
        measures, R, MX = self._measure(X)
        H, G = (self.team.sum(X.conj().T @ Y) for Y in (R + MX * measures.theta, MX))
        # Of the two products that give an entry, one may have far smaller rounding errors, and needs them so.
        H = np.where(measures.target <= measures.target[:, None], H, H.conj().T)
        scale = np.abs(G.diagonal()).clip(1e-300) ** -0.5
        squares, C = eigh(scale[:, None] * G * scale)
        C = scale[:, None] * C[:, squares > _DEPENDENT] / np.sqrt(squares[squares > _DEPENDENT])
        return X @ (C @ eigh(C.conj().T @ H @ C)[1])

    def _measure(self, X: Array) -> tuple[Measures, Array, Array]:
        """The measures of M-normalised vectors, their residuals, and M times them."""
        X, w, parts = self.transform.inward(X), self._width, []
        R, MX = np.empty(X.shape, X.dtype), X if self.pencil.M is None else np.empty(X.shape, X.dtype)
        U, AU, MU = self.pencil.allocate(3, len(X), w)
        for first in range(0, X.shape[1], w):
            count = min(w, X.shape[1] - first)
            U[:, :count], U[:, count:] = X[:, first : first + w], 0
            parts.append(self._measure_block(U, AU, MU, np.arange(w) < count))
            R[:, first : first + w] = AU[:, :count]
            if self.pencil.M is not None:
                MX[:, first : first + w] = MU[:, :count]
        return Measures.joined(parts), self.transform.outward(R), self.transform.outward(MX)

    def _measure_block(self, U: Array, R: Array, MU: Array, active: Array) -> Measures:
        pencil = self.pencil
        measures = self.meter(U, R, U if pencil.M is None else MU, active, self.criterion)
        if pencil.stored and pencil.M and (measures.rounding_error > _WIDE * np.abs(measures.theta)).any():
            rounding = self.meter.sharpened(measures, [U]).rounding_error
            measures = replace(measures, rounding_error=rounding + 2 * EPS * pencil.outlier_scale)
        return measures[active]
