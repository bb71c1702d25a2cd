"""Which eigenvalues are wanted. Each target picks them from those found so far, and says where others could matter."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from qneig.eigen.mirror import INFINITE_LOAD
from qneig.eigen.options import Options
from qneig.linalg.scalars import Array

Range = tuple[float, float]

# An eigenvalue is not above a number that it is within this share of, or within this share of a typical row.
_EQUAL = 1e-12


class Target(ABC):
    """In both methods `values` ascend, and `slack` is the uncertainty of each."""

    centre: float  # where the search begins
    count: int | None  # how many eigenvalues are wanted, if that is known beforehand

    @abstractmethod
    def select(self, values: Array, slack: Array) -> Array:
        """The indices of the wanted values, in ascending order."""

    @abstractmethod
    def needed(self, values: Array, slack: Array) -> list[Range]:
        """The ranges in which every eigenvalue has to be found. They end short of the last wanted value, of which
        further copies do not matter.
        """

    @property
    def core(self) -> Range:
        """What the wanted eigenvalues lie in, or next to."""
        return self.centre, self.centre

    def distance(self, shift: float) -> float:
        """Of the shifts that are needed, those with the lowest distance are searched first."""
        return abs(shift - self.centre)


@dataclass
class Nearest(Target):
    """No distance from `sigma` is formed, since those from a far one all round to the same number."""

    sigma: float
    count: int

    def __post_init__(self) -> None:
        self.centre = self.sigma

    def select(self, values: Array, slack: Array) -> Array:
        first = int(np.count_nonzero((values[: -self.count] + values[self.count :]) / 2 < self.sigma))
        return np.arange(first, min(first + self.count, len(values)))

    def needed(self, values: Array, slack: Array) -> list[Range]:
        if len(chosen := self.select(values, slack)) < self.count:
            return [(-np.inf, np.inf)]
        first, last = float((values + slack)[chosen].min()), float((values - slack)[chosen].max())
        return [(min(first, 2 * self.sigma - last), max(last, 2 * self.sigma - first))]


@dataclass
class Around(Target):
    """So many just `below` the centre, and so many just `above` it, or as many as there are."""

    centre: float
    below: int
    above: int

    def __post_init__(self) -> None:
        self.count = self.below + self.above

    def select(self, values: Array, slack: Array) -> Array:
        middle = int(np.searchsorted(values, self.centre))
        return np.arange(max(middle - self.below, 0), min(middle + self.above, len(values)))

    def needed(self, values: Array, slack: Array) -> list[Range]:
        middle = int(np.searchsorted(values, self.centre))
        first, last = middle - self.below, middle + self.above - 1
        low = self.centre if not self.below else values[first] + slack[first] if first >= 0 else -np.inf
        high = self.centre if not self.above else values[last] - slack[last] if last < len(values) else np.inf
        return [(low, high)]


@dataclass
class Leftmost(Target):
    count: int
    centre: float = 0.0

    def select(self, values: Array, slack: Array) -> Array:
        return np.arange(min(self.count, len(values)))

    def needed(self, values: Array, slack: Array) -> list[Range]:
        return [(-np.inf, (values - slack)[self.count - 1] if len(values) >= self.count else np.inf)]


@dataclass
class Between(Target):
    """A closed interval. A value that is outside it by less than its uncertainty counts as inside."""

    low: float
    high: float

    def __post_init__(self) -> None:
        ends = [end for end in (self.low, self.high) if np.isfinite(end)]
        self.centre, self.count = min(ends, key=abs, default=0.0), None

    def select(self, values: Array, slack: Array) -> Array:
        return np.flatnonzero((values + slack >= self.low) & (values - slack <= self.high))

    def needed(self, values: Array, slack: Array) -> list[Range]:
        return [(self.low, self.high)]

    @property
    def core(self) -> Range:
        return self.low, self.high


@dataclass
class Loads(Target):
    """Buckling: the θ whose load factors λ = −1/θ the `inner` target wants. `typical` is the size of a typical row."""

    inner: Target
    typical: float

    def __post_init__(self) -> None:
        self.centre, self.count = -1 / self.inner.centre if self.inner.centre else -np.inf, self.inner.count
        self.limits = [-INFINITE_LOAD * self.typical, INFINITE_LOAD * self.typical]  # of the θ of infinite loads

    def select(self, values: Array, slack: Array) -> Array:
        order, loads, errors = self._loads(values, slack)
        return np.sort(order[self.inner.select(loads, errors)])

    def needed(self, values: Array, slack: Array) -> list[Range]:
        """The range of the negative loads comes first."""
        ((low, high),), ranges = self.inner.needed(*self._loads(values, slack)[1:]), []
        if low < 0:
            ranges.append((max(-1 / float(low), self.limits[1]), -1 / float(high) if high < 0 else np.inf))
        if high > 0:
            ranges.append((-1 / float(low) if low > 0 else -np.inf, min(-1 / float(high), self.limits[0])))
        return [(start, end) for start, end in ranges if start <= end]

    def distance(self, shift: float) -> float:
        load, sigma = -1 / float(shift) if shift else np.inf, self.inner.centre
        return abs(load - sigma)

    def _loads(self, values: Array, slack: Array) -> tuple[Array, Array, Array]:
        """The indices of the finite loads in ascending order, those loads, and their uncertainty."""
        finite = (np.abs(values) > slack) & ((values < self.limits[0]) | (values > self.limits[1]))
        order = np.concatenate([np.flatnonzero(finite & (values > 0)), np.flatnonzero(finite & (values < 0))])
        theta, size = values[order], np.abs(values[order])
        return order, -1 / theta, slack[order] / size / (size + slack[order])


def target_of(options: Options, unit: float, typical: float) -> Target:
    """For a pencil whose eigenvalues are in this unit, and whose rows have this `typical` size."""
    if options.which != "buckling":
        return _plain_target(options, unit, typical)
    return Loads(_plain_target(options, 1 / unit, 0.0) if options.interior else Around(0.0, 0, options.k), typical)


def _plain_target(options: Options, unit: float, typical: float) -> Target:
    if options.interval:
        return Between(options.interval[0] / unit, options.interval[1] / unit)
    if options.sigma is None:
        return Leftmost(options.k)
    sigma = float(np.clip(options.sigma / unit, -1e300, 1e300))  # Twice as much is still finite.
    if options.below is None:
        return Nearest(sigma, options.k)
    if options.above is not None:
        sigma += _EQUAL * (abs(sigma) + typical)
    return Around(sigma, options.below, options.k - options.below)
