"""Seeded random vectors, for the starts and for the search for missed pairs."""

from functools import cached_property

import numpy as np

from qneig.linalg.operators import times
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array, fill_with_noise

# A problem with no more rows than this many times its Ritz vectors is too small to iterate on.
WHOLE_SPACE = 4

# A start is damped on rows that are this many times stiffer than the softest, or they would be all that it holds.
_STIFF = 1e6


def _smallest(values: Array, count: int) -> Array:
    return values if len(values) <= count else np.partition(values, count)[:count].copy()


class RandomVectors:
    """Their whole state is the number of `draws` so far, which a checkpoint stores."""

    def __init__(self, pencil: Pencil, seed: int) -> None:
        self.pencil, self.seed, self.draws = pencil, seed, 0
        self.reach = 0.0  # the wanted eigenvalues may be this large, so rows up to that stiffness are not damped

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
        return self.draw(self.pencil.allocate(self.pencil.rows, count))

    def draw(self, X: Array) -> Array:
        """Fill X with noise."""
        self.draws += 1
        return fill_with_noise(X, [self.seed, self.pencil.team.rank, self.draws])

    def identity(self) -> Array:
        """This rank's rows of the identity: a basis of the whole space."""
        pencil, team = self.pencil, self.pencil.team
        return np.eye(pencil.rows, pencil.size, sum(team.gather(pencil.rows)[: team.rank]), pencil.dtype)

    def balanced(self, count: int) -> Array:
        """Noise that is weighted so that every low eigenvector has about the same share in it."""
        return self.fill_balanced(self.pencil.allocate(self.pencil.rows, count))

    def fill_balanced(self, X: Array) -> Array:
        self.draw(X)
        if (weights := self.weights(X.shape[1])) is not None:
            X *= weights[:, None]
        return X

    def weights(self, count: int) -> Array | None:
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
        soft = max(soft, self.reach, self.pencil.outlier_scale)
        held = (discs[0] - discs[1] - 1e-12 * np.abs(discs[0])) * even**2
        return even / np.maximum(np.maximum(1, held / soft), np.sqrt(stiffness / (_STIFF * soft)))
