"""Solves the correction equation ``Πᵀ (A − ηM) Π s = −r`` for each Ritz pair that has not converged.

The equations of one block are solved together by projected PCG, which ends with some residual g. Each gives an update
pair: s, and ``y = J s = −r − g``. The preconditioner takes these in at once, so the next block gains from them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qneig.eigen.newton.preconditioner import AdaptivePreconditioner
from qneig.eigen.newton.step_control import StepSettings
from qneig.eigen.ritz import RitzPairs
from qneig.eigen.space import SearchSpace
from qneig.krylov.exits import Exit
from qneig.krylov.projected import Equations, Iterations, ProjectedPCG
from qneig.linalg import blocks
from qneig.linalg.scalars import Array, is_single
from qneig.precond.updates import Update

# PCG aims at this share of the target, so that the next Rayleigh-Ritz step does not lift a pair back over it.
_AIM = 0.5

# Until a residual is within this factor of the rounding floor, float32 cannot even hold its rounding errors.
_NEAR_FLOOR = 1e3

# PCG that is done within this many iterations has lost little by being restarted.
_BRIEF = 20


@dataclass(frozen=True, eq=False)
class Corrections(Iterations):
    """The corrections themselves are in the search space, where `SearchSpace.expand` finds them."""

    corrected: Array  # marks the Ritz vectors that got one
    newton: bool  # the plain Newton step was asked for, and is safe
    keep_direction: bool  # PCG ran so long that the direction of this step is worth keeping for the next


class CorrectionEquation:
    def __init__(self, space: SearchSpace, preconditioner: AdaptivePreconditioner) -> None:
        self.space, self.team, self.preconditioner = space, space.team, preconditioner
        self.release()

    def release(self) -> None:
        """Give up the work space, to make room for the verification or the answer. It is made again when needed."""
        self._dtype: np.dtype | None = None
        self._rounded: dict[int, Array] = {}
        self.__dict__.pop("pcg", None)

    def solve(
        self,
        pairs: RitzPairs,
        awaited: Array,
        settings: StepSettings,
        excluded_rows: Array,
        learn: Callable[[Array, Array, Array, Array], None] | None,
        stop: Callable[[], object],
    ) -> Corrections:
        """PCG runs until the `awaited` pairs are done. The other pairs of a block only keep them company.

        `learn` gets the blocks S and Y of each block of equations, a spare block, and a mask of the sound lanes.
        """
        space, preconditioner, P, m = self.space, self.preconditioner, self.preconditioner.P, len(pairs.theta)
        U, MU = self._prepare(P.W.dtype)
        corrected, run = np.zeros(m, bool), Iterations(np.full(m, Exit.IDLE), np.zeros(m, int))
        pcg, placed, held = self.pcg, 0, np.union1d(space.penalties.rows, excluded_rows)
        # Lifting pays if U is several blocks wide. It can keep out nothing but Ritz vectors.
        lifting = not settings.newton and preconditioner.allows_lifting(pairs) and space.panels > 1
        lifting = lifting and not (space.fixed or self.team.any(len(held)))
        for panel in range(space.panels):
            lanes = space.lanes(panel)
            if pairs.locked[lanes].all() or (space.width == 1 and not awaited[panel]) or (placed and stop()):
                continue
            norm, target, R = pairs.residual[lanes], _AIM * pairs.target[lanes], space.residuals(panel)
            active, eta = norm > target, settings.eta[lanes]
            factors = np.divide(-1, norm, out=np.zeros(len(norm)), where=active)
            blocks.scale(self.team, R, factors, pcg.g)
            # Uᵀr is only rounding error, but on a singular matrix P would raise it above all the rest.
            if (
                not (is_single(pcg.g) or space.keeps_products)
                or (pairs.radius < _NEAR_FLOOR * pairs.rounding)[lanes][active].any()
            ):
                blocks.combine(self.team, MU, -blocks.grams(self.team, U, pcg.g)[0], pcg.g)
            if settings.max_inner:
                leading = awaited[lanes] & active if (awaited[lanes] & active).any() else active
                lift = eta - preconditioner.plan.shift if lifting else None
                scalars = pairs.theta[lanes], eta, norm, pairs.mass[lanes], target
                equations = Equations(active, leading, *scalars, held, settings.forcing, settings.rise, lift)
                outcome = pcg.solve(U, MU, P, equations, settings.max_inner, stop)
                run.exits[lanes], run.steps[lanes] = outcome.exits, outcome.steps
                if (
                    learn
                    and P.memory
                    and (sound := leading & (outcome.steps > 0) & (outcome.exits < Exit.CURVATURE)).any()
                ):
                    blocks.scale(self.team, R, factors, pcg.d)
                    blocks.subtract(self.team, pcg.g, 1.0, pcg.d)
                    learn(pcg.s, pcg.d, pcg.z, sound)
            elif not self._gradient_step(U, MU, P, active, held):
                run.exits[lanes] = Exit.OVERFLOW
            elif space.keeps_products:
                run.exits[lanes], run.steps[lanes] = Exit.DAVIDSON, 1
            blocks.scale(self.team, pcg.s, norm * active, space.correction(placed))
            corrected[lanes], placed = active, placed + 1
        # Near the leftmost pairs the equations are positive definite. Under a weak P0, PCG that found otherwise was
        # brief only because it was cut short.
        definite = not run.met(Exit.CURVATURE, Exit.INDEFINITE, Exit.OVERFLOW)
        brief = settings.first or ((definite or preconditioner.traits.multilevel) and 0 < run.steps.max() <= _BRIEF)
        return Corrections(run.exits, run.steps, corrected, settings.newton and definite, not brief)

    def _prepare(self, dtype: np.dtype) -> tuple[Array, Array]:
        """Make the work space for inner iterations in this precision. Returns U and MU in that precision."""
        if self._dtype is None or self._dtype != dtype:
            self._dtype, self.pcg = dtype, ProjectedPCG(self.space.pencil, self.space.scratch(dtype))
            self._rounded = {}
        U, MU = self.space.deflation
        if dtype == U.dtype:
            return U, MU
        for which, stack in enumerate([U] if self.space.pencil.M is None else [U, MU]):
            if which not in self._rounded or self._rounded[which].shape != stack.shape:
                self._rounded[which] = blocks.allocate(stack.shape, dtype)
            for block, rounded in zip(stack, self._rounded[which]):
                blocks.scale(self.team, block, 1.0, rounded)
        return self._rounded[0], self._rounded.get(1, self._rounded[0])

    def _gradient_step(self, U: Array, MU: Array, P: Update, active: Array, held: Array) -> bool:
        """``s = Π P g``. False if that overflowed."""
        s = self.pcg.s
        P.apply(self.pcg.g, s, active)
        s[held] = 0
        if self.space.keeps_products:  # That basis projects what it takes in.
            C = blocks.dots(self.team, s, s)
        else:
            C = blocks.grams(self.team, MU, s)[0]
            blocks.combine(self.team, U, -C, s)
        if not (finite := bool(np.isfinite(C).all())):
            s.fill(0)
        return finite
