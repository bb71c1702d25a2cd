"""The ends of the ranges that matter, and the inertia counts there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qneig.eigen.buckling import Buckling, mechanism
from qneig.eigen.slicing.locked import LockedPairs
from qneig.eigen.slicing.shifts import Shifts
from qneig.eigen.targets import Loads, Range, Target
from qneig.linalg import memory
from qneig.linalg.scalars import EPS

# An end may be an eigenvalue. A count keeps this share of its size away from it.
_APART = 1e-8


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
