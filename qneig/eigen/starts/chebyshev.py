"""The start for several pairs from products alone: subspace iteration with a Chebyshev filter, in float32.

The filter damps the spectrum from the highest Ritz value upwards. After the first step it is applied as a correction to
each Ritz vector (see `qneig.krylov.chebyshev`), so it can reach the tolerance by itself. It favours each eigenvector
over all higher ones, and a block holds every copy of an eigenvalue, so no pair can be passed over.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qneig.eigen.newton.correction import Corrections
from qneig.eigen.ritz import RitzPairs
from qneig.eigen.starts.base import Origin, Start
from qneig.krylov.chebyshev import Polynomial, chebyshev, growth
from qneig.krylov.exits import Exit
from qneig.linalg.operators import Preconditioner
from qneig.linalg.scalars import Array
from qneig.linalg.sparse import Csr

# A product costs little more for a row of this many bytes, one cache line, than for a narrower one.
_ROW_BYTES = 64

# A step aims to shrink a residual by e to this power, which float32 can resolve, or to this factor below its target.
_GAIN, _OVERSHOOT = 10.0, 4

# The filter favours the lowest eigenvector over the other wanted ones. That may magnify its share in a filtered vector
# to e to this power, before the vectors get too nearly dependent. The share is at least the rounding of float32.
_MOST_BIAS, _SINGLE_ROUNDING = 8.0, 1e-7

# The degree of the first step, and the most for any step. Until the gap is known, it at most doubles at each.
_FIRST_DEGREE, _MOST_DEGREE = 32, 300

# Where the guards leave no gap, the filter begins so far above the wanted pairs that a step gains e to this power.
_LEAST_GAIN = 3.0

# A polynomial of this degree as the preconditioner spares the curvature test most of its projections.
_CHECK_DEGREE = 10

# Newton's steps take over after this many steps of the highest degree, or this many that have not halved the residuals.
_MOST_LONG_STEPS, _PATIENCE = 8, 4


def _cut_for(theta: float, rate: float, top: float) -> float:
    """The lower end of the damped interval for which `growth` at θ is this rate."""
    return float(theta + (top - theta) * np.tanh(rate / 2) ** 2)


@dataclass
class FilterStart(Start):
    def __post_init__(self) -> None:
        self._limit, self._long_steps, self._idle, self._best = _FIRST_DEGREE, 0, 0, np.inf
        self._memory = np.empty(0)

    def fill(self) -> Origin:
        stack = self.space.room_for(count := self.space.block.count)
        for panels in self._groups(list(range(len(stack)))):
            for panel, part in zip(panels, np.hsplit(self._filtered_noise(len(panels)), len(panels))):
                stack[panel] = part
        self.rayleigh_ritz(count)
        return Origin.RANDOM

    def guards(self, count: int) -> Array:
        groups = self._groups(list(range(-(-count // self.space.width))))
        return np.hstack([self._filtered_noise(len(panels)).copy() for panels in groups])[:, :count]

    def _filtered_noise(self, panels: int) -> Array:
        density, work = self.preconditioner.context.density, self._work(panels)
        last, top = density.above(self.space.block.count), self._top
        if density.lowest <= last < top:
            for degree in range(_FIRST_DEGREE, 1, -2):
                interval = _cut_for(last, _GAIN / degree, top), top
                if degree * (growth(density.lowest, interval) - growth(last, interval)) <= _MOST_BIAS:
                    break
            self.random.draw(work[0])
            work[1].fill(0)
            Y, _ = self._filter(work, np.full(work[0].shape[1], density.lowest), interval, degree, self.stop)
            if np.isfinite(Y).all():
                return Y
        return self.random.draw(work[0])

    def advance(self, pairs: RitzPairs, stop: Callable[[], object]) -> Corrections | None:
        space, k, m, top = self.space, pairs.wanted, len(pairs.theta), self._top
        # Once the gap is known, a long step will pay.
        resolved = pairs.radius[k - 1] < pairs.highest - pairs.theta[k - 1]
        self._limit = _MOST_DEGREE if resolved else min(2 * self._limit, _MOST_DEGREE)
        cut = max(pairs.highest, _cut_for(pairs.theta[k - 1], _LEAST_GAIN / self._limit, top))
        if pairs.live < k or cut >= top or self._is_slow(pairs):
            self.release()
            return None
        rates, corrected = growth(pairs.theta, (cut, top)), ~pairs.locked
        gains = np.minimum(np.log(_OVERSHOOT * np.maximum(pairs.excess[:k], 1)), _GAIN) * corrected[:k]
        # A guard gets the highest degree that any wanted pair needs.
        needed = np.pad(gains / rates[:k], (0, m - k), constant_values=(gains / rates[:k]).max())
        error = np.clip(pairs.radius[0] / (cut - pairs.theta[0]), _SINGLE_ROUNDING, 1)
        most_bias = _MOST_BIAS - np.log(error)
        steps, placed, masks = np.zeros(m, int), 0, corrected.reshape(-1, space.width)
        for panels in self._groups(np.flatnonzero(masks.any(axis=1)).tolist()):
            lanes = np.concatenate([np.arange(m)[space.lanes(panel)] for panel in panels])
            bias = most_bias / max(rates[0] - rates[min(lanes[-1], k - 1)], 1e-300)
            degree = int(np.ceil(min(needed[lanes].max(), self._limit, bias)))
            norms, work = pairs.residual[lanes] * corrected[lanes], self._work(len(panels))
            scales = np.divide(1, norms, out=np.zeros(len(lanes)), where=norms > 0).reshape(len(panels), -1)
            work[0].fill(0)
            for panel, part, scale in zip(panels, np.hsplit(work[1], len(panels)), scales):
                np.multiply(space.residuals(panel), scale, out=part, casting="same_kind")
            S, done = self._filter(work, np.minimum(pairs.theta[lanes], cut), (cut, top), degree, stop)
            if not np.isfinite(S).all():
                S[:], self._idle = 0, _PATIENCE
            for part in np.hsplit(S, len(panels)):
                space.correction(placed)[:], placed = part, placed + 1
            steps[lanes] = done * corrected[lanes]
        self._long_steps += steps.max() == _MOST_DEGREE
        space.expand(pairs, corrected, newton=False, keep_direction=False)
        return Corrections(np.full(m, Exit.DEGREE), steps, corrected, False, False)

    def check_preconditioner(self, pairs: RitzPairs) -> Preconditioner | None:
        lowest, top = float(pairs.theta[pairs.wanted - 1]), self._top
        cut = _cut_for(lowest, _LEAST_GAIN / 2 / _CHECK_DEGREE, top)
        return (
            Polynomial(self.space.pencil.A, self._matrix, lowest, (cut, top), _CHECK_DEGREE)
            if lowest < cut < top
            else None
        )

    def release(self) -> None:
        self._memory = np.empty(0)

    @cached_property
    def _matrix(self) -> Csr:
        return self.preconditioner.context.A.matrix.astype(self.preconditioner.plan.dtype)

    def _filter(
        self, work: Any, theta: Array, interval: tuple[float, float], degree: int, stop: Callable[[], object]
    ) -> tuple[Array, int]:
        A = self.preconditioner.pencil.A
        Y, done = chebyshev(A.team, self._matrix, work, theta, interval, degree, stop)
        A.products += done * len(theta)
        return Y, done

    @cached_property
    def _top(self) -> float:
        """A bound on the largest eigenvalue."""
        context = self.preconditioner.context
        return min(context.density.highest, float(np.add(*context.A.discs()).max()))

    def _is_slow(self, pairs: RitzPairs) -> bool:
        distance = float(np.log2(np.clip(pairs.excess[: pairs.wanted], 1, 1e100)).max())
        if self._idle < _PATIENCE:
            self._best, self._idle = (distance, 0) if distance < self._best - 1 else (self._best, self._idle + 1)
        return self._idle >= _PATIENCE or self._long_steps >= _MOST_LONG_STEPS

    def _groups(self, panels: list[int]) -> list[list[int]]:
        """Those that are filtered as one block. The highest need the highest degree, so they go together."""
        size = max(1, _ROW_BYTES // (self.space.width * self.preconditioner.P.W.itemsize))
        return [panels[max(stop - size, 0) : stop] for stop in range(len(panels), 0, -size)][::-1]

    def _work(self, panels: int) -> list[Array]:
        """Three blocks as wide as so many panels. The space lends as many of them as it can."""
        space, precision = self.space, self.preconditioner.plan.dtype
        lent, size = space.scratch(precision).reshape(-1), space.pencil.rows * panels * space.width
        if self._memory.size < (own := (3 - len(lent) // size) * size):
            self._memory = space.pencil.allocate(own, precision=precision)
        shape = -1, space.pencil.rows, panels * space.width
        return [*lent[: 3 * size - own].reshape(shape), *self._memory[:own].reshape(shape)]
