"""Where shifts go: for the next search, and for the inertia counts at the ends of the ranges that matter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qneig.eigen.buckling import Buckling, mechanism
from qneig.eigen.slicing.locked import LockedPairs
from qneig.eigen.slicing.search import Findings
from qneig.eigen.slicing.shifts import Shifts
from qneig.eigen.targets import Loads, Range, Target
from qneig.linalg import memory
from qneig.linalg.scalars import EPS, Array

# A shift goes at most this share of the way across a gap. The very middle is too often an eigenvalue.
_MIDDLE = 0.47

# Away from zero, a shift goes this many times as far out after a search that saw nothing there.
_LEAP = 100

# From this share of a typical row beside an eigenvalue with many copies, a search soon ends, and its count is sure.
_BESIDE = 1e-8

# The bisection for the left end of the spectrum takes at most this many counts.
_MOST_BISECTIONS = 40


# An end may be an eigenvalue. A count keeps this share of its size away from it.
_APART = 1e-8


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


@dataclass
class Ends:
    """No count is nearer to an end than `least`."""

    target: Target
    shifts: Shifts
    locked: LockedPairs
    least: float
    widened: list[Range] | None = None  # an interval's ranges, out to shifts that are clear of its ends

    def needed(self) -> list[Range]:
        return self.widened or self.target.needed(self.locked.measures.theta, self.locked.slack)

    def margin(self, end: float) -> float:
        return _APART * abs(end) + self.least

    def check_supports(self, buckling: Buckling, both_signs: bool, stop: Callable[[], object]) -> None:
        """A load factor of zero is an infinite θ, which no search finds. Raises ValueError if there is one."""
        shifts = self.shifts
        if shifts.obstacle:
            inverse = shifts.move(shifts.edge(-np.inf))
            buckling.check_solves(inverse, inverse.shift, stop)
            return
        for way in (-np.inf, np.inf)[: 1 + both_signs]:
            shifts.edge(way)
            extra = shifts.coverage.counts[-np.inf] + shifts.dependent - len(buckling.multipliers.rows)
            if extra > 0 or not shifts.is_sure(way):
                raise mechanism("inertia counts show a load factor that cannot be told from zero")

    def prepare(self, looks_far: bool) -> None:
        """Bring the target's centre near the spectrum. Widen an interval, and count its eigenvalues.

        Only an ill-conditioned M has eigenvalues beyond `Shifts.far`. Where no count can show them, they are sought
        only if the request `looks_far`, or has an end out there.
        """
        target, shifts, coverage = self.target, self.shifts, self.shifts.coverage
        if shifts.obstacle:
            huge = any(shifts.far < abs(end) < np.inf for ends in self.needed() for end in ends)
            far = shifts.edge(np.inf) if huge or looks_far else shifts.far
            coverage.searched += [(-np.inf, -far), (far, np.inf)]
        if np.isinf(way := shifts.beyond_edge(target.centre)):
            target.centre = shifts.edge(way)
        if target.count is None:
            self.count_infinite_loads()
            ranges = self.count()
            if not shifts.obstacle:
                self._check_memory(sum(coverage.counts[high] - coverage.counts[low] for low, high in ranges))

    def count(self) -> list[Range]:
        """Count at the ends of the needed ranges. Returns the ranges between those shifts."""
        if self.target.count is None:
            self.widened = [(self._beside(low, -1), self._beside(high, 1)) for low, high in self.needed()]
            return self.widened
        # The last wanted value stays outside the range, with any number of copies.
        ranges = [(self._beside(low, 1), self._beside(high, -1)) for low, high in self.needed() if low < high]
        return [(low, high) for low, high in ranges if low < high]

    def count_infinite_loads(self) -> None:
        """Once infinite loads are in reach, count short of them: G may have any number of null vectors."""
        if not isinstance(target := self.target, Loads) or self.shifts.obstacle:
            return
        self.shifts.coverage.drop_doubtful_counts(self.locked.measures.theta, self.locked.slack)
        for side, limit in enumerate(target.limits):
            if any(limit in ends for ends in self.needed()):
                target.limits[side] = moved = self._beside(limit, 2 * side - 1)
                for index, (low, high) in enumerate(ranges := self.widened or []):
                    ranges[index] = moved if low == limit else low, moved if high == limit else high

    def _beside(self, shift: float, way: int) -> float:
        """Count just to this side, clear of the locked values. Returns the shift, which is all that MINRES gets."""
        shifts, values, slack = self.shifts, self.locked.measures.theta, self.locked.slack
        if np.isfinite(shift) and shift not in shifts.coverage.counts:
            shift += way * self.margin(shift)
            while (near := np.abs(values - shift) <= 2 * slack).any():
                shift += way * (4 * slack[near].max() + EPS * abs(shift) + 1e-300)
        return shift if shifts.obstacle else shifts.count(shift, way * np.inf)

    def _check_memory(self, count: int) -> None:
        pencil = self.shifts.pencil
        needed = 2 * pencil.dtype.itemsize * count * max(pencil.team.gather(pencil.rows))
        if pencil.team.any(needed > 1.5 * memory.affordable_bytes()):
            raise memory.MemoryLimitError(
                f"the interval holds {count:,} eigenvalues, and finding their vectors would take "
                f"{needed / 1e9:,.1f} GB of memory. Split it into narrower intervals"
            )
