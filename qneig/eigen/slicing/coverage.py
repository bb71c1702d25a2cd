"""Which parts of the real line are known to hold no eigenvalue but those that were found."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from qneig.eigen.targets import Range
from qneig.linalg.scalars import Array


@dataclass
class Coverage:
    """A Lanczos run is evidence for the range that it searched. Two inertia counts are proof, and overrule it."""

    searched: list[Range] = field(default_factory=list)
    counts: dict[float, int] = field(default_factory=dict)  # for each shift, the eigenvalues below it plus a constant

    def missing(self, values: Array, low: float, high: float) -> int:
        """How many eigenvalues between two counted shifts are not among the ascending `values`."""
        return self.counts[high] - self.counts[low] - int(np.diff(np.searchsorted(values, [low, high]))[0])

    def gaps(self, values: Array, needed: list[Range], also: tuple[Range, ...] = ()) -> list[Range]:
        """The parts of the needed ranges that are not covered, not even by the ranges in `also`."""
        proved = [ends for ends in pairwise(sorted(self.counts)) if not self.missing(values, *ends)]
        covered, gaps = sorted([*self.searched, *proved, *also, (np.inf, np.inf)]), []
        for low, high in needed:
            for start, end in covered:
                if low < min(start, high):
                    gaps.append((low, min(start, high)))
                low = max(low, end)
        return gaps

    def drop_doubtful_counts(self, values: Array, slack: Array) -> None:
        """A count is void if it is not known on which side of its shift an eigenvalue lies."""
        self.counts = {shift: count for shift, count in self.counts.items() if (np.abs(values - shift) > slack).all()}

    def reopen(self, low: float, high: float) -> None:
        """Forget that this range was searched."""
        parts = [part for start, end in self.searched for part in ((start, min(end, low)), (max(start, high), end))]
        self.searched = [(start, end) for start, end in parts if start < end]

    def reopen_where_missing(self, values: Array) -> None:
        """Reopen each searched range in which the counts show another eigenvalue."""
        for ends in pairwise(sorted(self.counts)):
            if self.missing(values, *ends) > 0 and not self.gaps(values, [ends]):
                self.reopen(*ends)
