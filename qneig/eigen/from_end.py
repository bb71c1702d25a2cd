"""A target or an interval with few eigenvalues between it and an end of the spectrum, solved as that end.

Descent gets more Ritz vectors than are thought to be needed. Those beyond the range that matters only have to show that
they are, so a few too many cost little. Ritz values never rise, so too few show early.
"""

from dataclasses import replace

import numpy as np

from qneig.eigen.descent import Descent
from qneig.eigen.newton.correction import Corrections
from qneig.eigen.problem import Problem
from qneig.eigen.ritz import Measures, RitzPairs
from qneig.eigen.route import Route
from qneig.eigen.solver import Evidence, Observer
from qneig.krylov.lanczos import share_below
from qneig.linalg.scalars import Array


class FromEnd(Descent):
    """The `problem` is one from `Problem.at_end`, and the `request` the user's own."""

    def __init__(self, problem: Problem, route: Route, request: Problem) -> None:
        super().__init__(problem, route)
        self._target, self._sign = request.target, route.sign

    def iterate(self, observer: Observer) -> bool:
        while (done := super().iterate(observer)) and not (self.pairs.converged or self._has_too_few()):
            pass  # The last step moved the end of the range.
        if not self._has_too_few():
            return done
        n, theta, entries = self.pencil.size, self.pairs.theta[: self.options.k], getattr(self.starter, "entries", None)
        ends = np.sort(self._sign * np.array(self._target.core))
        if entries:
            before, through = (n * share_below(entries, end) for end in ends)
        else:  # The eigenvalues further on are taken to be as dense as these.
            before, through = np.clip(len(theta) * (ends - theta[0]) / max(theta[-1] - theta[0], 1e-200), 0, n)
        self.estimate = (float(before), float(n - through))[:: self._sign]
        return False

    def _values(self, pairs: RitzPairs) -> tuple[Array, Array]:
        """The user's Ritz values in ascending order, and the uncertainty of those that have converged."""
        first = pairs[: min(self.options.k, pairs.live)]
        slack = np.where(first.locked, first.bounds, 0)
        return (self._sign * first.theta)[:: self._sign], (slack + first.rounding)[:: self._sign]

    def _cutoff(self, pairs: RitzPairs) -> float:
        """No pair above this matters, as far as these show."""
        return max(self._sign * end for ends in self._target.needed(*self._values(pairs)) for end in ends)

    def _inside(self, pairs: RitzPairs) -> int:
        """How many of the pairs are not above the cutoff."""
        values, slack = self._values(pairs)
        return int(np.count_nonzero(self._sign * values - 2 * slack <= self._cutoff(pairs)))

    def _has_too_few(self) -> bool:
        return self._inside(self.pairs) == self.options.k

    def _gives_up(self, observer: Observer) -> bool:
        return self._has_too_few() or super()._gives_up(observer)

    def _report(self, observer: Observer, pairs: RitzPairs, step: Corrections | None = None, event: str = "") -> None:
        """A basis that keeps its products leaves the pairs above the cutoff rough. Blocks take them as guards."""
        space = self.space
        if self.route.block.room:
            space.criterion = replace(space.criterion, cutoff=self._cutoff(pairs))
            pairs = pairs.under(space.criterion)
        elif not self.verifier.search.running:
            space.criterion = replace(space.criterion, wanted=min(self._inside(pairs) + 1, self.options.k))
            pairs = replace(pairs, wanted=space.criterion.wanted)
        super()._report(observer, pairs, step, event)

    def _chosen(self, pairs: RitzPairs) -> Array:
        values, slack = self._values(pairs)
        chosen = np.isin(np.arange(len(values)), self._target.select(values, slack))
        return chosen[:: self._sign][: pairs.wanted]

    def _shown(self, pairs: RitzPairs) -> Measures:
        shown = super()._shown(pairs)
        return replace(shown, theta=self._sign * shown.theta)[:: self._sign]

    def answer(self) -> tuple[Measures, Array]:
        wanted, X = super().answer()
        return wanted, np.asfortranarray(X[:, :: self._sign])

    def evidence(self) -> Evidence:
        return Evidence(self.route.obstacle)

    def _hand_on(self) -> None:
        """The next problem of a sweep begins afresh, since the last answer lacks the pairs that lead up to it."""
