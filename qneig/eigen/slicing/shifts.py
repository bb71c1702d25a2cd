"""Makes the inverse of ``A − σM`` for one shift after another, and keeps the counts that their factors give."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from qneig.eigen.route import Route
from qneig.eigen.slicing.inverse import Inverse, Iterative, factor_near
from qneig.eigen.targets import Range
from qneig.jit.clock import Stopwatch
from qneig.linalg.operators import times
from qneig.linalg.scalars import Array
from qneig.precond.choice import Chooser

# As shares of a typical row: the first nudge of a factor's shift, and how far MINRES always keeps from a given shift.
_NUDGE, _ASIDE = 1e-10, 1e-6

# Rounding blurs a large eigenvalue of an ill-conditioned M. A shift with no factor moves by this share of itself.
_BLUR = 0.2

# Without an M, every eigenvalue is well within this multiple of the largest row of A. With one, the ends of the
# spectrum are sought at these further multiples. Beyond the last, the mass of an eigenvector is nearly all rounding.
_FAR, _FURTHER = 1e3, (1, 1e3, 1e6, 1e9, 1e11)

# As multiples of a row of A: a mass beside which its couplings vanish, and a change that gives a zero pivot a sign.
_INFINITE, _SIGN = 1e40, 1e-12


@dataclass
class Coverage:
    """The parts of the real line that are known to hold no eigenvalue but those that were found.

    A Lanczos run is evidence for the range that it searched. Two inertia counts are proof, and overrule it.
    """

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


class BreakdownError(ArithmeticError):
    """No shift near the one in its argument has a usable factor."""


class Shifts:
    """`plan` names the P0 in use. After `move`, `inverse` is the inverse for a shift at or near the one asked for."""

    def __init__(self, chooser: Chooser, route: Route, border: Array, stop: Callable[[], object]) -> None:
        watch, self.obstacle, self.width = Stopwatch(), route.obstacle, route.block.width
        self.context, self.pencil, self._border, self._stop = chooser.context, chooser.pencil, border, stop
        self._everything, self.description = self.pencil.size - border.shape[1], "no solve"
        if not self.obstacle:
            self._everything -= self.pencil.constrained_below(np.inf)
        self.inverse: Inverse | None = None
        self.dependent = 0  # constraints that depend on others
        self._edges: dict[float, float] = {}
        self._limits: dict[float, int | None] = {-np.inf: 0, np.inf: self._everything} if self.pencil.M is None else {}
        self.coverage, self.fine, self.made, self._iterations = Coverage(), False, 0, 0
        built = chooser.build(route.plan) if self.obstacle else None
        self._P0, self.plan = built and built[0], built[1] if built else route.plan
        self.setup_seconds = watch.seconds

    @property
    def iterations(self) -> int:
        return self._iterations + (self.inverse.iterations if self.inverse else 0)

    def move(self, shift: float, nudge: float = np.inf) -> Inverse:
        """If the shift has to be nudged, that is in the direction of `nudge`, and at first by no more than its size."""
        watch, scale = Stopwatch(), self.pencil.typical_ratio
        self._iterations, self.inverse = self.iterations, None  # Its memory is needed for the new one.
        inverse: Inverse | None
        if self._P0:
            aside = _ASIDE * scale
            inverse = Iterative(self.pencil, shift + np.clip(nudge, -aside, aside), self._P0, self._stop)
        else:
            size = max(min(abs(nudge), _NUDGE * scale), 1e-13 * abs(shift), 1e-100)
            inverse = factor_near(self.context, shift, np.copysign(size, nudge), self.width, self.fine)
            if inverse is None and self.pencil.M and abs(shift) > scale:
                aside = np.copysign(_BLUR * shift, nudge)
                inverse = factor_near(self.context, shift + aside, aside, self.width, self.fine)
        if inverse is None:
            raise BreakdownError(shift)
        inverse.constrain(self._border, self.width)
        if inverse.below is not None:
            below = self.coverage.counts[float(inverse.shift)] = inverse.below
            self.dependent = inverse.dependent
            for way, limit in ((-np.inf, inverse.fewest), (np.inf, self._everything)):
                if below == limit:
                    self.coverage.counts[way] = self._limits[way] = below
        self.inverse, self.made, self.description = inverse, self.made + 1, inverse.description
        self.setup_seconds += watch.seconds * (not self._P0)
        return inverse

    def count(self, shift: float, nudge: float) -> float:
        """Make sure of a count at this shift, which may be infinite. Returns the shift at which it was made."""
        if shift not in self.coverage.counts and np.isfinite(shift := self.beyond_edge(shift)):
            return float(self.move(shift, nudge).shift)
        if shift not in self.coverage.counts:
            self.edge(shift)
        return shift

    def beyond_edge(self, shift: float) -> float:
        """The same shift, or an infinite one if it is far beyond the spectrum."""
        way = float(np.copysign(np.inf, shift))
        return way if abs(shift) > self.far and abs(shift) > abs(self.edge(way)) else shift

    def edge(self, way: float) -> float:
        """A shift with no eigenvalue between it and this infinity, which then has a count. But see `is_sure`."""
        counts = self.coverage.counts
        if self.pencil.M is None or self.obstacle:
            if not self.obstacle:
                counts[way] = self._everything if way > 0 else 0
            return float(np.copysign(self.far * (1 if self.pencil.M is None else _FURTHER[-1]), way))
        for multiple in _FURTHER if way not in self._edges else ():
            try:
                shift = float(self.move(np.copysign(multiple * self.far, way), way).shift)
            except BreakdownError:
                if multiple == 1:
                    raise
                break
            below, self.inverse = counts.pop(shift), None  # So far out, it would mislead the placement of shifts.
            if multiple == 1 or (below - counts[way]) * np.sign(way) > 0 or below == self._limit(way):
                counts[way], self._edges[way] = below, shift
            if self.is_sure(way):
                break
        return self._edges[way]

    def is_sure(self, way: float) -> bool:
        """Whether the count at this infinity is known to take in every eigenvalue, however little mass it has."""
        return self.coverage.counts[way] == self._limit(way)

    def _limit(self, way: float) -> int | None:
        """The count at this infinity if M is definite on its nonzero rows. No shift has one beyond that."""
        context, team, sign = self.context, self.pencil.team, np.sign(way)
        if way not in self._limits and team.any(context.massless):
            diagonal, radius = context.A.discs()
            signs = _SIGN * np.where(diagonal != 0, np.abs(diagonal), radius)
            extra = sign * np.where(context.massless, signs, -_INFINITE * (np.abs(diagonal) + radius + self.far))
            factor = context.indefinite_factor(0.0, extra + context.empty_rows(diagonal))
            left_out = self._border.shape[1] if way > 0 else self.dependent
            self._limits[way] = factor.negative - left_out if factor else None
        return self._limits.get(way, self._everything if way > 0 else 0)

    def is_singular(self) -> bool:
        """Whether even a shift that outweighs all of A has no factor: then A and M share a null vector."""
        return self.pencil.M is not None and not factor_near(self.context, -self.far, -self.far, self.width, True)

    @cached_property
    def far(self) -> float:
        """A number that no eigenvalue exceeds in size, unless M is ill-conditioned."""
        pencil, team = self.pencil, self.pencil.team
        if (discs := pencil.A.discs()) and (mass := pencil.mass_discs()):
            return _FAR * team.max((np.abs(discs[0]) + discs[1])[mass[0] > 0] / mass[0][mass[0] > 0]) or 1.0
        x = np.random.default_rng(team.rank).choice([-1.0, 1.0], (pencil.rows, 1)).astype(pencil.dtype)
        return _FAR * team.max(np.abs(times(pencil.A, x))) / (pencil.M.typical_size if pencil.M else 1.0) or 1.0
