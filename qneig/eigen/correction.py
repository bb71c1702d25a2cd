"""The Newton step: one correction equation for each pair that has not converged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from qneig.eigen.pace import Stride
from qneig.eigen.space import Pairs, SearchSpace
from qneig.krylov.exits import Exit
from qneig.krylov.projected import Equations, Outcome, ProjectedPCG
from qneig.linalg import blocks
from qneig.precond.updates import Update

Array = np.ndarray

# PCG aims below the target, so that the next Rayleigh-Ritz step does not lift a pair back over it.
_AIM = 0.5

# Until a residual is within this factor of the rounding floor, float32 cannot even hold its rounding errors.
_NEAR_FLOOR = 1e3

# PCG that is done within this many steps has lost little by being restarted.
_BRIEF = 20

# U is lifted only if θ − σ spans less than this factor. Beside a null space P would magnify what is left along U.
_SPREAD = 1e3

# The most pairs (s, y) that one block adds to the window in one step, so that it spans several steps.
_PAIRS_PER_BLOCK = 2


@dataclass(frozen=True, eq=False)
class Corrections:
    corrected: Array  # marks the columns of U that got one
    exits: Array
    steps: Array

    @property
    def exit(self) -> str:
        return Exit(self.exits[self.steps.argmax()]).label if self.steps.any() else ""

    @property
    def definite(self) -> bool:
        """Whether every equation behaved as it does near the leftmost pairs, where Newton's own step is safe."""
        return not self.met(Exit.CURVATURE, Exit.INDEFINITE, Exit.OVERFLOW)

    def brief(self, strong: bool) -> bool:
        """Under a weak P0, PCG that ends early on negative curvature is brief only because it was cut short."""
        return (strong or self.definite) and 0 < self.steps.max() <= _BRIEF

    def met(self, *exits: Exit) -> bool:
        return bool(np.isin(self.exits, exits).any())


class Corrector:
    """Solves the correction equations block by block, and hands each (s, y) to the preconditioner."""

    def __init__(self, space: SearchSpace) -> None:
        self.space, self.team = space, space.team
        self.excluded = np.empty(0, np.intp)  # rows on which no correction is made, besides those under a penalty
        self.dtype: DTypeLike | None = None  # The work space is made when it is first needed.

    def _use(self, dtype: DTypeLike) -> None:
        self.dtype, self.pcg = dtype, ProjectedPCG(self.space.pencil, self.space.scratch(dtype))
        self._rounded: dict[int, Array] = {}

    def _deflation(self) -> tuple[Array, Array]:
        """U and MU in the precision of the inner iterations."""
        U, MU = self.space.deflation
        if self.dtype == np.float64:
            return U, MU
        for which, stack in enumerate([U] if self.space.pencil.M is None else [U, MU]):
            if which not in self._rounded or self._rounded[which].shape != stack.shape:
                self._rounded[which] = blocks.allocate(stack.shape, self.pcg.s.dtype)
            for block, rounded in zip(stack, self._rounded[which]):
                blocks.scale(self.team, block, 1.0, rounded)
        return self._rounded[0], self._rounded.get(1, self._rounded[0])

    def solve(
        self, pairs: Pairs, leading: Array, stride: Stride, P: Update, stop: Callable[[], object], shift: float | None
    ) -> Corrections:
        """`leading` marks the pairs that the step is for. The inner iterations have the precision of P.

        `shift` is σ if P is known to be near ``(A − σM)⁻¹`` on every low mode.
        """
        if self.dtype is None or self.dtype != P.W.dtype:
            self._use(P.W.dtype)
        space, pcg, m = self.space, self.pcg, len(pairs.theta)
        U, MU = self._deflation()
        corrected, exits, steps = np.zeros(m, bool), np.full(m, Exit.IDLE), np.zeros(m, int)
        placed, held = 0, np.union1d(space.penalties.rows, self.excluded)
        lift = None if shift is None or stride.newton else self._lift(pairs, stride.eta, shift, held)
        for panel in range(space.panels):
            lanes = space.lanes(panel)
            if pairs.locked[lanes].all() or (space.width == 1 and not leading[panel]) or (placed and stop()):
                continue
            norm, target, R = pairs.residual[lanes], _AIM * pairs.target[lanes], space.residuals(panel)
            active = norm > target
            factors = np.divide(-1, norm, out=np.zeros(len(norm)), where=active)
            blocks.scale(self.team, R, factors, pcg.g)
            # Uᵀr is only rounding error, but on a singular matrix P would raise it above all the rest.
            if self.dtype == np.float64 or (pairs.radius < _NEAR_FLOOR * pairs.rounding)[lanes][active].any():
                blocks.combine(self.team, MU, -blocks.grams(self.team, U, pcg.g)[0], pcg.g)
            if stride.most:
                lead = leading[lanes] & active if (leading[lanes] & active).any() else active
                equations = Equations(
                    active,
                    lead,
                    pairs.theta[lanes],
                    stride.eta[lanes],
                    norm,
                    pairs.mass[lanes],
                    target,
                    held,
                    stride.forcing,
                    stride.rise,
                    None if lift is None else lift[lanes],
                )
                outcome = pcg.solve(U, MU, P, equations, stride.most, stop)
                exits[lanes], steps[lanes] = outcome.exits, outcome.steps
                self._teach(P, R, factors, outcome, lead)
            else:
                P.apply(pcg.g, pcg.s, active)
                pcg.s[held] = 0
                C = blocks.grams(self.team, MU, pcg.s)[0]
                blocks.combine(self.team, U, -C, pcg.s)
                if not np.isfinite(C).all():
                    exits[lanes] = Exit.OVERFLOW
                    pcg.s.fill(0)
            blocks.scale(self.team, pcg.s, norm * active, space.correction(placed))
            corrected[lanes], placed = active, placed + 1
        return Corrections(corrected, exits, steps)

    def _lift(self, pairs: Pairs, eta: Array, shift: float, held: Array) -> Array | None:
        """``η − σ``, if U is wide enough for lifting to pay, and nothing but Ritz vectors has to be kept out."""
        space, narrow = self.space, pairs.highest - shift < _SPREAD * (pairs.theta[0] - shift)
        return eta - shift if narrow and space.panels > 1 and not (space.fixed or self.team.any(len(held))) else None

    def _teach(self, P: Update, R: Array, factors: Array, outcome: Outcome, leading: Array) -> None:
        """``y = J s = −r − g``. The highest pairs are the slowest, so theirs are the directions worth keeping."""
        sound = leading & (outcome.steps > 0) & (outcome.exits < Exit.CURVATURE)
        if not (P.memory and sound.any()):
            return
        S, Y, Z = self.pcg.s, self.pcg.d, self.pcg.z
        blocks.scale(self.team, R, factors, Y)
        blocks.subtract(self.team, self.pcg.g, 1.0, Y)
        P.apply_initial(Y, Z, sound)
        for lane in np.flatnonzero(sound)[-_PAIRS_PER_BLOCK:]:
            P.learn(*(np.ascontiguousarray(block[:, lane, None]) for block in (S, Y, Z)))
