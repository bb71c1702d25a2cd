"""Further steps for pairs that pass the stopping test, but whose error bounds are still wide.

That happens when a few huge entries, such as those of a stiff link or a needle triangle, raise the rounding floor above
the eigenvalues. It also happens when some unknowns are scaled so far down that the norm of a residual ignores them.

The refinement switches to accurate products, and takes preconditioned gradient steps as LOBPCG does. It judges a
residual r by ``rᵀ P0 r``, which is about the error of θ, and is blind both to the stiff directions and to scaling.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qneig.eigen.bounds import eigenvalue_scale
from qneig.eigen.newton.correction import CorrectionEquation
from qneig.eigen.newton.loop import Report
from qneig.eigen.newton.preconditioner import AdaptivePreconditioner
from qneig.eigen.newton.step_control import StepSettings
from qneig.eigen.random_vectors import RandomVectors
from qneig.eigen.ritz import RitzPairs
from qneig.eigen.space import SearchSpace
from qneig.linalg import blocks
from qneig.linalg.scalars import Array

# The error of θ is about the square of its relative bound. So a bound of √tol is enough, down to this tolerance.
_TIGHTEST = 1e-8

# The steps aim at this share of that bound.
_AIM = 0.03

# They end after this many that have not halved the error.
_PATIENCE = 40


class Refinement:
    def __init__(self, space: SearchSpace, preconditioner: AdaptivePreconditioner, random: RandomVectors) -> None:
        self.space, self.pencil, self.preconditioner, self._random = space, space.pencil, preconditioner, random
        self._enough, self.begun = max(space.criterion.tol, _TIGHTEST) ** 0.5, False

    def is_due(self, pairs: RitzPairs) -> bool:
        """Whether these converged pairs need the steps. They are taken once in a solve."""
        return not self.begun and self.pencil.stored and self._is_wide(self.sharpened(pairs))

    def run(self, pairs: RitzPairs, correction: CorrectionEquation, report: Report, stop: Callable[[], object]) -> bool:
        """Refine the pairs, and report what each step leads to. False if `stop` has ended it."""
        space, k, best, idle, self.begun = self.space, pairs.wanted, np.inf, 0, True
        event = "the error bounds were wide, so the pairs were refined with more accurate products"
        self.preconditioner.make_exact(float(pairs.theta[0]))
        space.use_accurate_products()
        pairs = space.ritz_pairs(afresh=True)
        gradient = StepSettings(pairs.theta, 0.0, 1.0, max_inner=0, newton=False, first=False)
        while idle < _PATIENCE and pairs.live >= k:
            scale, energy = eigenvalue_scale(self.sharpened(pairs).of_wanted, self.pencil), self._energies()[:k].max()
            if energy <= (_AIM * self._enough) ** 2 * scale:
                break
            best, idle = (energy, 0) if energy < best / 2 else (best, idle + 1)
            unlocked, everyone = replace(pairs, target=0 * pairs.target), np.arange(len(pairs.theta)) < pairs.live
            step = correction.solve(unlocked, everyone, gradient, np.empty(0, np.intp), None, bool)
            space.expand(pairs, step.corrected, newton=False, keep_direction=True)
            report(pairs := space.ritz_pairs(afresh=True), step, event)
            if stop():
                return False
            event = ""
        self.preconditioner.forget_progress()
        return True

    def sharpened(self, pairs: RitzPairs) -> RitzPairs:
        """The pairs that were measured last, with tighter bounds if the quick ones are wide."""
        if not (self.pencil.stored and self._is_wide(pairs)):
            return pairs
        pairs = self.space.meter.sharpened(pairs, self.space.room_for(self.space.live))
        if not (self.begun and np.isfinite(blur := self.preconditioner.P.P0.backward_error)):
            return pairs
        # P0 is at least the inverse of A − σM, for a σ that is lower than its own by the factor's errors.
        sigma = self.preconditioner.plan.shift - blur * self.space.stiffest(self._random)
        error = 2 * np.sqrt(np.abs(pairs.theta - sigma) * self._energies())
        return replace(pairs, residual_error=np.minimum(pairs.residual_error, error))

    def _is_wide(self, pairs: RitzPairs) -> bool:
        return bool(pairs.of_wanted.bounds.max() > self._enough * eigenvalue_scale(pairs.of_wanted, self.pencil))

    def _energies(self) -> Array:
        """``rᵀ P0 r`` for each Ritz vector."""
        space, energies = self.space, []
        (U, MU), (G, Z) = space.deflation, self.pencil.allocate(2, *space.V[0].shape)
        for panel in range(space.panels):
            G[:] = space.residuals(panel)
            blocks.combine(space.team, MU, -blocks.grams(space.team, U, G)[0], G)  # P0 would magnify what is along U.
            self.preconditioner.P.P0.apply(G, Z)
            energies.append(blocks.dots(space.team, G, Z)[0])
        return np.abs(np.concatenate(energies))
