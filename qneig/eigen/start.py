"""The shape of the block, and the vectors that a search starts from."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qneig.linalg import blocks, dense
from qneig.linalg.operators import Operator
from qneig.linalg.pencil import Pencil
from qneig.precond.updates import Update

Array = np.ndarray

# A problem with no more rows than this many blocks is too small to iterate on: its whole space is the block.
WHOLE_SPACE = 4

# A start is damped on rows that are this many times stiffer than the softest, or they would be all that it holds.
_STIFF = 1e6


def block_shape(wanted: int) -> tuple[int, int]:
    """The width of a block, and the number of Ritz vectors: the wanted ones, and guards.

    Guards widen the gap that sets the rate of convergence, and the vector instructions carry them almost for free.
    """
    if wanted == 1:
        return 1, 1
    if wanted <= 3:
        return 4, 4
    least = wanted + max(1 if wanted < 8 else 2, wanted // 8)
    return 8, -(-least // 8) * 8


def times(operator: Operator | None, X: Array) -> Array:
    """The product with a few columns, one at a time."""
    if operator is None:
        return X
    Y = np.empty((X.shape[1], len(X), 1))
    for x, y in zip(X.T, Y):
        operator.apply(np.ascontiguousarray(x)[:, None], y)
    return Y[:, :, 0].T


def mass_orthonormal(pencil: Pencil, X: Array) -> Array:
    """An M-orthonormal basis of the span of X."""
    for _ in range(2 if X.shape[1] else 0):
        try:
            X = X @ dense.orthonormalise(pencil.team.sum(X.T @ times(pencil.M, X)))
        except dense.NotDefiniteError:
            raise ValueError("the mass matrix M is not positive semidefinite") from None
    return X


def _smallest(values: Array, count: int) -> Array:
    return values if len(values) <= count else np.partition(values, count)[:count].copy()


class Starts:
    """Random vectors with a share of every low eigenvector. Their whole state is the number of `draws` so far."""

    def __init__(self, pencil: Pencil, seed: int) -> None:
        self.pencil, self.seed, self.draws = pencil, seed, 0

    @cached_property
    def decoupled(self) -> Array:
        """Marks the rows that have nothing off the diagonal, as far as that is known."""
        pencil = self.pencil
        if (discs := pencil.A.discs()) is None:
            return np.zeros(pencil.rows, bool)
        alone = discs[1] == 0
        if mass_discs := pencil.mass_discs():
            return alone & (mass_discs[1] == 0)
        return alone & (times(pencil.M, ~alone[:, None] * np.cos(np.arange(pencil.rows))[:, None])[:, 0] == 0)

    def noise(self, count: int) -> Array:
        return self._draw(blocks.allocate((self.pencil.rows, count)))

    def _draw(self, X: Array) -> Array:
        self.draws += 1
        np.random.default_rng([self.seed, self.pencil.team.rank, self.draws]).random(dtype=X.dtype, out=X)
        X -= 0.5
        return X

    def identity(self) -> Array:
        """The whole space."""
        pencil, team = self.pencil, self.pencil.team
        return np.eye(pencil.rows, pencil.size, sum(team.gather(pencil.rows)[: team.rank]))

    def random(self, count: int) -> Array:
        X = self.noise(count)
        if (weights := self._weights(count)) is not None:
            X *= weights[:, None]
        return X

    def smooth(self, stack: Array, P: Update, steps: int, scratch: Array) -> None:
        """Fill a stack with random vectors after inverse iteration with P0, which is cheaper than outer steps."""
        pencil, team, weights = self.pencil, self.pencil.team, self._weights(stack.shape[0] * stack.shape[2])
        G, Z = scratch if len(scratch) == 2 else (scratch[0], np.empty_like(scratch[0]))
        for X in stack:
            self._draw(Z)
            if weights is not None:
                blocks.scale_rows(team, weights.astype(Z.dtype), Z, Z)
            for _ in range(steps):
                if pencil.M is None:
                    G, Z = Z, G
                else:
                    pencil.M.apply(Z, G)
                P.P0.apply(G, Z)
            blocks.scale(team, Z, 1.0, X)
            if team.any(not np.isfinite([Z.min(initial=0), Z.max(initial=0)]).all()):
                X[:] = self.random(X.shape[1])

    def _weights(self, count: int) -> Array | None:
        """Equal mass on each row, but little on a row held by a penalty: no low eigenvector can be large there."""
        team, discs, mass_discs = self.pencil.team, self.pencil.A.discs(), self.pencil.mass_discs()
        if mass_discs is None:
            return None
        weights = None
        if self.pencil.M is not None:
            weights = np.divide(1, np.sqrt(mass_discs[0]), out=np.zeros(self.pencil.rows), where=mass_discs[0] > 0)
        if discs is None:
            return weights
        even = 1.0 if weights is None else weights
        stiffness = (np.abs(discs[0]) + discs[1]) * even**2
        if team.max(stiffness) <= 100 * team.min(stiffness):
            return weights
        few = WHOLE_SPACE * count + 1
        soft = _smallest(np.concatenate(team.gather(_smallest(stiffness[stiffness > 0], few))), few).max()
        held = (discs[0] - discs[1] - 1e-12 * np.abs(discs[0])) * even**2
        return even / np.maximum(np.maximum(1, held / soft), np.sqrt(stiffness / (_STIFF * soft)))
