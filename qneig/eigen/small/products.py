"""Finds the leftmost pairs of a small matrix or operator by Lanczos steps on A itself.

A run finds one copy of each eigenvalue. So the pairs are lifted out of the way, by adding ``ρ U Uᴴ`` to A, and steps
from another random vector have to show that what is left has no eigenvalue below the last pair. If it has, a further
run finds it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from qneig.eigen.random_vectors import RandomVectors
from qneig.eigen.ritz import Criterion
from qneig.krylov.lanczos import ThickRestartLanczos, coefficients, ritz_values, rules_out
from qneig.linalg.operators import MatrixFree
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array, adjoint

# The basis has room for two vectors for each pair, and this many more.
_SPARE = 24

# The estimate of a residual aims at this share of its target. Lanczos speeds up as it goes, so the Ritz pairs are next
# formed after the second share of the steps that its last rate suggests.
_AIM, _AHEAD = 0.5, 0.7

# The check reaches this share of the way from the last eigenvalue but one to the last.
_SLACK = 0.1

# The chance at which the check may overlook an eigenvalue.
_CHANCE = 1e-4


@dataclass(eq=False)
class Products:
    pencil: Pencil
    random: RandomVectors
    criterion: Criterion
    stop: Callable[[], object]
    norm: float = 0.0  # of A, as far as the steps have shown it
    entries: list[tuple[float, float]] = field(default_factory=list)  # of the first run's Lanczos matrix

    def find(self, start: Array, known: Sequence[Array] = ()) -> Array | None:
        """The eigenvectors, without those beyond the cutoff. The products of the first steps may be `known`."""
        k, cutoff, pencil = self.criterion.wanted, self.criterion.cutoff, self.pencil
        theta, U, least = np.empty(0), np.empty((pencil.rows, 0)), 0
        while not self.stop():
            limit = min([cutoff, *theta[k - 1 :]])
            values, residuals, V = self._run(pencil, start, known, limit, least)
            new, top = np.flatnonzero(values[:k] <= limit), values[-1]
            order = np.argsort(theta := np.append(theta, values[new]), kind="stable")[:k]
            theta, U = theta[order], np.hstack([U, V[:, new]])[:, order]
            # Further copies of the last eigenvalue do not matter.
            last = theta[-1] if len(theta) == k else cutoff
            below = theta[theta < last - 8 * self._target(theta, np.inf)] if len(theta) == k else [cutoff]
            if self.stop() or not len(below):
                return None if self.stop() else U
            # Lifting a rough Ritz vector too shortens the check. It raises a missed eigenvalue by at most `raises`.
            slack, gaps = _SLACK * (last - below[-1]), values - last
            raises = (top - values) * (residuals / np.where(gaps > 0, gaps, np.nan)) ** 2
            rough = np.flatnonzero((raises < slack / 2 / len(values)) & (not least))
            rough = rough[rough < V.shape[1]]
            start, known = self.random.noise(1), ()
            checked = self._lifted(top - np.append(theta, values[rough]), np.hstack([U, V[:, rough]]))
            if not (least := self._steps_to_reach(checked, start.copy(), below[-1] + slack)):
                return None if self.stop() else U
            pencil = self._lifted(top - theta, U)
        return None

    def _target(self, theta: Array, cutoff: float) -> Array:
        """A product with an operator has no rounding floor but that of its norm. That of a matrix may be lower."""
        size = np.abs(theta) + (self.norm if isinstance(A := self.pencil.A, MatrixFree) else A.typical_size / 2)
        return replace(self.criterion, cutoff=cutoff).target(theta, np.ones(len(theta)), self.criterion.floor(size))

    def _run(
        self, pencil: Pencil, start: Array, known: Sequence[Array], cutoff: float, least: int
    ) -> tuple[Array, ...]:
        """Ritz values, residuals and first vectors, when those below the cutoff have converged, after `least` steps."""
        k, distance = self.criterion.wanted, np.inf
        lanczos = ThickRestartLanczos(pencil, room := 2 * k + _SPARE, k, self.random.draw, room)
        lanczos.Q[0], self.entries = start, self.entries or lanczos.entries
        lanczos.begin(known)
        taken = steps = lanczos.extend(k + _SPARE // 3, bool)
        while True:
            theta, couplings, Y = lanczos.ritz_pairs(all_=lanczos.size == room or not self.norm or cutoff < np.inf)
            self.norm = max(self.norm, lanczos.largest, np.abs(theta).max())
            excess = np.abs(couplings[:k]) / (_AIM * self._target(theta[:k], cutoff)).clip(1e-200)
            before, distance = distance, float(np.log(excess.max(initial=1)))
            if (not distance and taken >= least) or self.stop():
                U = (Y[:, : k + _SPARE // 2].T @ lanczos.Q[: len(Y), :, 0]).T
                return theta, np.abs(couplings), U / np.linalg.norm(U, axis=0)
            needed = distance * steps / (before - distance) if distance < before < np.inf else taken / 3
            taken += (steps := lanczos.extend(int(_AHEAD * needed) + 1, bool))

    def _lifted(self, rho: Array, U: Array) -> Pencil:
        pencil, rows = self.pencil, np.ascontiguousarray(adjoint(U))
        lifts = np.asfortranarray(U * rho)

        def product(X: Array) -> Array:
            pencil.A.apply(X, Y := np.empty_like(X))
            return Y + np.dot(lifts, np.dot(rows, X))

        return replace(pencil, A=MatrixFree(pencil.team, pencil.rows, product))

    def _steps_to_reach(self, pencil: Pencil, start: Array, bound: float) -> int:
        """After which a Ritz value is at or below the bound. Zero if the steps show that no eigenvalue is."""
        steps = coefficients(pencil.team, pencil.A.apply, None, start)
        entries: list[tuple[float, float]] = []
        while not (self.stop() or rules_out(entries, bound, pencil.size, _CHANCE)):
            due = len(entries) + 2 + len(entries) // 8
            entries += islice(steps, due - len(entries))
            if ritz_values(entries)[0] <= bound:
                return len(entries)
            if len(entries) < due:  # The Krylov space is exhausted, but for rounding. That is no proof.
                steps, entries = coefficients(pencil.team, pencil.A.apply, None, self.random.noise(1)), []
        return 0
