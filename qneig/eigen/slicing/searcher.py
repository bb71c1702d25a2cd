"""Makes each search of a slicing by the route's method: Lanczos on the inverse, a filter, or Jacobi-Davidson."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from qneig.eigen.problem import Problem
from qneig.eigen.route import Route, StartKind
from qneig.eigen.slicing.filter import Filter
from qneig.eigen.slicing.harmonic import JacobiDavidson
from qneig.eigen.slicing.locked import LockedPairs
from qneig.eigen.slicing.search import SLICE, Findings, Search
from qneig.eigen.targets import Target
from qneig.krylov.block_lanczos import BlockLanczos
from qneig.krylov.minres import LostDefiniteness
from qneig.linalg import memory
from qneig.linalg.scalars import Array

# A Krylov space has room for this many vectors for each pair, and for this many more blocks. That of a filter has twice
# as many. However short memory is, it has room for the third figure of steps.
_VECTORS_PER_PAIR, _SPARE_BLOCKS, _LEAST_STEPS = 3, 24, 12


class Searcher:
    """`method` is that of the last search, as `qneig.results.Stats` names it."""

    def __init__(self, problem: Problem, route: Route, locked: LockedPairs) -> None:
        self._pencil, self._constraints, self._locked = problem.pencil, problem.constraints, locked
        self._by_jacobi_davidson, self._least_room = route.start is StartKind.HARMONIC, route.block.count
        self.filter = Filter(problem.pencil.A, problem.density) if route.start is StartKind.FILTERED else None
        self.method = "filtered-lanczos" if self.filter else "shift-invert"

    def run(
        self, search: Search, Z: Array, enough: Callable[[Findings], bool], target: Target, left: int,
        stop: Callable[[], object],
    ) -> tuple[Findings, Array]:  # fmt: skip
        """As `Search.by_lanczos`. `left` is the dimension of the space outside Z and the constraints."""
        wanted, locked, inverse = min(target.count or 0, SLICE), self._locked, search.inverse
        expected = min(max((target.count or 0) - len(locked.measures.theta), 0), SLICE)
        if self._by_jacobi_davidson:
            steps = JacobiDavidson(search, np.hstack([self._constraints, Z]), expected, locked.meter, locked.criterion)
            self._by_jacobi_davidson = False  # If it breaks down or passes over a pair, exact solves go on from here.
            with suppress(LostDefiniteness):
                findings, self.method = steps.run(enough, stop), "jd"
                self._by_jacobi_davidson = bool(stop()) or not (steps.passed_over or inverse.fell_short)
                inverse.loose = True
                return findings
            del steps  # Its memory is needed for Lanczos.
        inverse.loose = bool(self.filter)
        lanczos = BlockLanczos(self._pencil, search.width, self._steps(wanted or SLICE, search.width, left), stop)
        if not self.filter:
            self.method = "shift-invert"
            return search.by_lanczos(Z, lanczos, enough, expected)
        low, high = map(self.filter.density.below, target.core)
        return self.filter.search(search, Z, lanczos, enough, wanted or min(int(high - low), SLICE))

    def _steps(self, pairs: int, width: int, left: int) -> int:
        pencil, room = self._pencil, (_VECTORS_PER_PAIR * pairs + 8 * _SPARE_BLOCKS) * (2 if self.filter else 1)
        affordable = min(pencil.team.gather(memory.spare_bytes() // (2 * pencil.dtype.itemsize * max(pencil.rows, 1))))
        return max(min(room, max(affordable, self._least_room), 2 * left // 3) // width, _LEAST_STEPS)
