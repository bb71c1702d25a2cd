"""The search for an eigenvalue that was missed.

A random start has a share of every eigenvector, but a user's start may have none of the leftmost. So once the wanted
pairs have converged, the guards are drawn afresh and the first one is iterated until it settles above them. If it
falls below one of them instead, it takes that one's place, and the search is made again.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from qneig.eigen.space import Pairs

# A guard has settled when its residual leaves room for no more than this share of a lower eigenvector. Descent
# would by then have raised that share a long way, from the about even one in a random vector.
_SETTLED = 1e-2

# Searches that have to come back empty for a certificate.
SEARCHES = 3


@dataclass
class Check:
    owed: int = 0  # searches that have yet to come back empty
    empty: int = 0  # searches that have, since the last one that found something
    hinted: bool = False  # the start was a user's
    narrow: bool = False  # the start came from Lanczos steps on one block, which may have fewer lanes than k
    before: list[float] = field(default_factory=list)  # the wanted θ when the running search began, if one is running

    @property
    def running(self) -> bool:
        return bool(self.before)

    def leading(self, pairs: Pairs) -> np.ndarray:
        """Marks the pairs that the solve is waiting for."""
        return np.arange(len(pairs.theta)) < min(pairs.live, pairs.wanted + self.running)

    def settled(self, pairs: Pairs) -> bool:
        k = pairs.wanted
        if not self.running or pairs.live <= k:
            return True
        return bool(pairs.locked[k] or pairs.radius[k] <= _SETTLED * (pairs.theta[k] - pairs.theta[k - 1]))

    def open(self, pairs: Pairs) -> None:
        self.before = pairs.theta[: pairs.wanted].tolist()

    def close(self, pairs: Pairs) -> bool:
        """End the running search, if any, on these converged pairs. Returns whether another is owed."""
        if self.running:
            k = pairs.wanted
            empty = bool((pairs.theta[:k] >= self.before - pairs.resolution[:k]).all())
            self.owed, self.empty, self.before = self.owed - empty, (self.empty + 1) * empty, []
        return self.owed > 0
