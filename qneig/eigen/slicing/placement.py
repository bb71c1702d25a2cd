"""Where the next shift goes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qneig.eigen.slicing.search import Findings
from qneig.eigen.slicing.shifts import Shifts
from qneig.eigen.targets import Range, Target
from qneig.linalg.scalars import Array

# A shift goes at most this share of the way across a gap. The very middle is too often an eigenvalue.
_MIDDLE = 0.47

# Away from zero, a shift goes this many times as far out after a search that saw nothing there.
_LEAP = 100

# From this share of a typical row beside an eigenvalue with many copies, a search soon ends, and its count is sure.
_BESIDE = 1e-8

# The bisection for the left end of the spectrum takes at most this many counts.
_MOST_BISECTIONS = 40


@dataclass
class Placement:
    """A search reaches about `half` eigenvalues to each side of its shift, and `least` is the shortest useful step."""

    shifts: Shifts
    half: float
    least: float

    def move_into(self, gap: Range, target: Target, values: Array, last: Findings | None) -> None:
        """Move the shift into the gap, from the side nearer the centre. `last` is the search at the present shift."""
        (low, high), centre = gap, target.centre
        from_low = np.isfinite(low) and (target.distance(low) <= target.distance(high) or not np.isfinite(high))
        edge, way = (low, 1.0) if from_low else (high, -1.0) if np.isfinite(high) else (centre, 1.0)
        if last:
            step = self._step_after(last, edge, way, values)
        elif self.shifts.obstacle and target.count is None:  # The end of the interval may be an eigenvalue.
            step = abs(centre) or self.shifts.pencil.typical_ratio
        else:
            step = self._step_by_counts(edge, way) or abs(edge - centre)
        step = min(max(step or abs(edge) or self.shifts.pencil.typical_ratio, self.least), _MIDDLE * (high - low))
        self.shifts.move(edge + way * step, way * 1e-3 * step)

    def move_beside(self, value: float, gaps: list[Range]) -> bool:
        """Move the shift just into a gap that ends at this eigenvalue. False if there is none."""
        step = max(_BESIDE * self.shifts.pencil.typical_ratio, self.least)
        for low, high in gaps:
            for end, way in ((low, 1), (high, -1)):
                if 0 <= (end - value) * way < step:
                    step = min(step, _MIDDLE * (high - low))
                    self.shifts.move(end + way * step, way * 1e-3 * step)
                    return True
        return False

    def _step_after(self, last: Findings, edge: float, way: float, values: Array) -> float:
        """How far beyond the edge a shift can be, so that its search still reaches back to it."""
        behind, ahead = (
            np.sort(offsets[offsets > 0]) for offsets in ((edge - values) * way, (last.further - edge) * way)
        )
        if not len(ahead):  # Nothing is in sight on this side.
            leap = _LEAP * edge * way * (not len(last.theta))
            return max(2 * abs(edge - self.shifts.inverse.shift), leap) if self.shifts.inverse else 0.0
        if min(len(last.theta), len(behind)) < self.half / 2:  # The search was slow, so go right up to the next value.
            return float(ahead[0])
        count = min(int(self.half), len(behind))  # The eigenvalues ahead are taken to be as dense as those behind.
        return float(max(behind[count - 1] * self.half / count, ahead[0]))

    def _step_by_counts(self, edge: float, way: float) -> float:
        """The same before any search, from the density between two counts. Zero if there are none."""
        counts = self.shifts.coverage.counts
        beyond = [shift for shift in counts if 0 < (shift - edge) * way < np.inf]
        if not (beyond and edge in counts):
            return 0.0
        nearest = min(beyond, key=lambda shift: shift * way)
        return abs(nearest - edge) * self.half / max(abs(counts[nearest] - counts[edge]), 1)

    def near_left_end(self, wanted: int) -> float:
        """A shift with few eigenvalues below it: just under zero, or else by bisection of its exponent."""
        shifts, counts = self.shifts, self.shifts.coverage.counts
        low, high, shift = -shifts.far, 0.0, -self.least
        for _ in range(_MOST_BISECTIONS):
            shift = shifts.count(shift, -np.inf)
            below = counts[shift] - counts[shifts.count(-np.inf, -np.inf)]
            if below <= wanted + self.half and (below or not high):
                break
            low, high = (low, shift) if below else (shift, high)
            shift = -((low * min(high, 1e-6 * low)) ** 0.5)
            if high - low < 1e-6 * abs(low):
                break
        return shift
