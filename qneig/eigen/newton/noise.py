"""Notices when the noise in matrix-free products keeps the residuals from falling, as with float32 inside.

The noise is measured on random vectors, and may be far smaller on an eigenvector. So the solve aims at the user's
tolerance for as long as it makes progress. Only then is the rounding floor raised to the level that was reached.
"""

from dataclasses import dataclass, replace

import numpy as np

from qneig.eigen.ritz import Criterion, RitzPairs

# Noise can explain residuals of up to this multiple of its own size.
_NEAR = 10

# The residuals have stopped falling after this many steps without a new low.
_PATIENCE, _NEW_LOW = 6, 0.8

# The floor is put at this multiple of the lowest level, since the residuals go on wavering.
_ROOM = 2


@dataclass
class NoiseWatch:
    noise: float  # the relative error of a product
    lowest: float = np.inf  # so far, of the worst residual relative to the size of its product
    idle: int = 0

    def review(self, pairs: RitzPairs, awaited: np.ndarray, criterion: Criterion) -> Criterion:
        """The criterion to go on with."""
        if not (self.noise and (open_ := awaited & ~pairs.locked).any()):
            return criterion
        level = float((pairs.residual * criterion.floor(1.0) / np.maximum(pairs.floor, 1e-300))[open_].max())
        if level > _NEAR * self.noise:
            self.lowest, self.idle = np.inf, 0
            return criterion
        self.lowest, self.idle = (level, 0) if level < _NEW_LOW * self.lowest else (self.lowest, self.idle + 1)
        if self.idle < _PATIENCE:
            return criterion
        reached, self.lowest, self.idle = self.lowest, np.inf, 0
        return replace(criterion, noise=_ROOM * max(reached, criterion.noise))
