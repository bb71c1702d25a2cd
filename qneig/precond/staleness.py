"""Decides when a P0 that was built for an earlier matrix has to be built again.

A fresh P0 sets the rate: the iterations that it takes to cut a residual by a factor of e. As P0 goes stale, iterations
beyond that rate are counted as waste. P0 is rebuilt once the waste has reached the cost of building it. Whatever the
matrices to come, that takes at most about twice the work of the best schedule.
"""

import math
from dataclasses import dataclass

# What a good P0 takes, for as long as no solve has set the rate.
_USUAL_RATE = 1.0


@dataclass
class Staleness:
    """Make a new one with each P0. `setup` is what building that costs, in iterations."""

    setup: float
    age: int = 0  # the matrices that P0 has served
    rate: float = 0.0
    waste: float = 0.0

    @property
    def due(self) -> bool:
        return self.waste >= self.setup

    def record(self, iterations: float, foldings: float) -> None:
        """Hear of a solve that cut its residual by e to the power `foldings`. The first one sets the rate."""
        if self.age and self.rate:
            self.waste += max(iterations - self.rate * foldings, 0)
        else:
            self.rate = iterations / foldings

    def limit(self, foldings: float) -> int:
        """The iterations after which such a solve would have been cheaper with a new P0, twice over."""
        return 2 * math.ceil((self.rate or _USUAL_RATE) * foldings + self.setup)
