"""What a few Lanczos steps from a random vector tell about the spectrum of A.

Their Ritz values and the squares of the first entries of the Ritz vectors are the nodes and weights of a Gauss rule for
the density of the eigenvalues. So about ``n · weight`` eigenvalues lie around each node.
"""

from itertools import islice

import numpy as np

from qneig.krylov.lanczos import coefficients
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import fill_with_noise

# The largest eigenvalue may exceed its estimate by the residual of that, and by this share of the spectrum's width.
_MARGIN = 0.02

# At the end of a dense spectrum, the second node is about this many times as far from that end as the first.
_SECOND_NODE = 4


class Density:
    """Call `refine` before anything else. It keeps three vectors until `finish`."""

    def __init__(self, pencil: Pencil) -> None:
        self._size, start = pencil.size, fill_with_noise(pencil.allocate(pencil.rows, 1), pencil.team.rank)
        self._lanczos = coefficients(pencil.team, pencil.A.apply, None, start)
        self._coefficients: list[tuple[float, float]] = []

    def refine(self, steps: int) -> None:
        """Go on until there have been this many steps."""
        self._coefficients += islice(self._lanczos, max(steps - len(self._coefficients), 0))
        self._exhausted = len(self._coefficients) < steps
        alphas, betas = np.array(self._coefficients or [(0.0, 0.0)]).T
        self._nodes, Y = np.linalg.eigh(np.diag(alphas) + np.diag(betas[:-1], -1))
        self._counts, residuals = self._size * np.square(Y[0]), np.abs(betas[-1] * Y[-1])
        self.lowest = float(self._nodes[0] - residuals[0])
        self.highest = float(self._nodes[-1] + residuals[-1] + _MARGIN * (self._nodes[-1] - self._nodes[0]))

    def finish(self) -> None:
        self._lanczos.close()

    def above(self, count: int) -> float:
        """A number that most likely has at least this many eigenvalues below it."""
        return float(self._nodes[min(int(np.searchsorted(np.cumsum(self._counts), count)) + 1, len(self._nodes) - 1)])

    def gap(self, first: int, last: int) -> float:
        """About how far the eigenvalue number `last` is above number `first`, as a share of the spectrum's width.

        Below the first node, the count of eigenvalues is taken to follow the power law that the first two nodes show.
        """
        nodes, counts = self._nodes, np.cumsum(self._counts) - self._counts / 2
        if self._exhausted:  # The nodes stand for clusters that are too narrow to be resolved.
            return 0.0
        heights = nodes - nodes[0] + (nodes[1] - nodes[0]) / (_SECOND_NODE - 1)
        counts = np.log(np.maximum(counts, 1e-300))
        power, numbers = (counts[1] - counts[0]) / np.log(_SECOND_NODE), np.log([first, last])
        below = heights[0] * np.exp(np.minimum(numbers - counts[0], 0) / max(power, 0.25))
        low, high = np.where(numbers < counts[0], below, np.interp(numbers, counts, heights))
        return float((high - low) / heights[-1])
