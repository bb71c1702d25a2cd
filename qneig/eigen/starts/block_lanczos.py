"""The start under an exact factor: runs of block Lanczos steps, which often reach the tolerance by themselves.

Keeping a Krylov space orthogonal costs the square of its size. So many pairs are found in slices. After each slice its
vectors are locked, and A − σM is factored again with σ just above them::

    while pairs are missing:
        run Lanczos outside the locked vectors, for one slice, and lock what has converged
        if another factor is cheaper than the steps that it saves, move σ up
        if the run was too slow, as it is on a cluster far from σ, move σ up to that cluster

A new factor is accepted only if it has no more negative pivots than there are locked eigenvalues below its shift.
Buckling begins with σ at −∞, which is a factor of K alone, and mostly needs no other.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from qneig.eigen.buckling import check_softest_motion, shift_below_loads, shift_for_stiffness
from qneig.eigen.lanczos import Found, Goal, first_crowded, room_for, run
from qneig.eigen.route import Block
from qneig.eigen.starts.base import Origin, Start, add_random, rayleigh_quotient
from qneig.krylov.block_lanczos import BlockLanczos
from qneig.linalg import memory
from qneig.linalg.scalars import EPS, Array
from qneig.precond.cholesky import STEP_CALLS, best_lanczos
from qneig.precond.context import Context
from qneig.precond.plan import Plan

# The estimate of a residual aims at this share of the tolerance, since it is in another norm. A looser tolerance than
# the second figure is not followed: the last copy of an eigenvalue needs the steps to show.
_AIM, _LOOSEST = 0.3, 1e-8

# The errors of a factor in float32 make it pointless to aim lower than this.
_AIM_IN_FLOAT32 = 1e-4

# The last slice may have this many times the pairs of the others.
_LAST_SLICE = 1.3

# The next shift goes into the widest gap among this many of the last locked eigenvalues.
_LAST_FEW = 6

# After a slow run, σ stays below the first open Ritz value by its radius, and by this share of the spread of the open
# ones. It moves only if that brings it this many times nearer to the last of them, and at most so often.
_OF_SPREAD, _NEARER, _MOST_APPROACHES = 0.05, 3, 4

# A shift among known eigenvalues goes to one of these shares of the way from the first to the last: to the one that is
# furthest from any of them, if that is by this share of the last, and this multiple of the rounding errors.
_AMONG, _CLEAR, _FLOORS = np.linspace(0.45, 0.65, 9), 1e-4, 1e3

# From a guess, Newton's steps take this many sweeps for each factor of e, and the check this many on one block.
_SWEEPS_PER_FOLDING, _SWEEPS_TO_CHECK = 1.3, 7


def newton_cost(context: Context, block: Block, tol: float, last: Array) -> float:
    """Of Newton's steps over a factor and their check, from a guess whose last vector is this one."""
    theta, radius = rayleigh_quotient(context.pencil, last)
    foldings = np.log(max(radius / (tol * abs(theta) + _FLOORS * _floor(context)), 1))
    blocks = -(-block.count // block.width)
    sweep = context.sweep_cost(0, block.count) + blocks * (context.analysis.size.solve_cost() + STEP_CALLS)
    return _SWEEPS_PER_FOLDING * foldings * sweep + _SWEEPS_TO_CHECK * sweep / blocks


def _floor(context: Context) -> float:
    """About the least rounding error in an eigenvalue: ε times the softest diagonal entry over the mean mass."""
    A, M = context.A, context.pencil.mass_discs()
    stiffness, mass = A.team.sum(np.array([A.least_diagonal * A.rows, M[0].sum() if M else A.rows]))
    return float(EPS * max(stiffness / mass, context.pencil.outlier_scale))


class BlockLanczosStart(Start):
    @cached_property
    def _floor(self) -> float:
        return _floor(self.preconditioner.context)

    def plan(self, expected: Array | None) -> Plan:
        """The plan for P0, with the shift among the `expected` eigenvalues if that is possible.

        From there the last wanted eigenvalue stands out far more, which saves steps.
        """
        plan, wanted = self.preconditioner.first_plan, self.space.criterion.wanted
        if self._on_stiffness_alone(plan):  # It has to show a mechanism.
            return replace(plan, rounded=False)
        if expected is None or len(expected) < max(wanted, 2) or not self._can_shift(plan) or self._slices(plan) > 1:
            return plan
        shifts = expected[0] + _AMONG * (expected[wanted - 1] - expected[0])
        clearances = np.abs(shifts[:, None] - expected).min(axis=1)
        if not clearances.max() > _FLOORS * self._floor + _CLEAR * abs(expected[wanted - 1]):
            return plan
        return replace(plan, shift=float(shifts[clearances.argmax()]), passed=wanted - 1)

    def _on_stiffness_alone(self, plan: Plan) -> bool:
        return self.space.criterion.inverted and plan.shift <= shift_for_stiffness(self.space.pencil)

    def _can_shift(self, plan: Plan) -> bool:
        return self.preconditioner.first_traits.counts_inertia and self.space.pencil.stored and not plan.rounded

    def _slices(self, plan: Plan) -> int:
        context, wanted = self.preconditioner.context, self.space.criterion.wanted
        return best_lanczos(context.analysis.size, wanted)[0] if self._can_shift(plan) else 1

    def fill(self) -> Origin:
        space, count = self.space, self.space.block.count
        wanted, plan = self.space.criterion.wanted, self.preconditioner.plan
        if self._on_stiffness_alone(plan):
            check_softest_motion(space.pencil, self.preconditioner.P.P0)
        size, w = -(-wanted // self._slices(plan)), space.width
        steps = min(6 * (size + count - wanted) + 13 * w, space.pencil.size // 2) // w
        largest = min(wanted, int(_LAST_SLICE * size))
        # In buckling, a restart would lose the loads of the other sign, and K would magnify its rounding errors.
        room = steps if space.criterion.inverted else min(room_for(largest, largest + count - wanted, w), steps)
        affordable = min(space.team.gather(memory.spare_bytes() // (2 * max(space.V[0].nbytes, 1))))
        if steps * w < 2 * size + 4 * w or affordable < room:
            self._shift_back(plan)
            return add_random(space, self.random, count)
        if size == wanted and not (plan.rounded or space.criterion.inverted):  # A is needed only to measure the pairs.
            self.preconditioner.context.release_entries(count)
        theta, converged = self._find(
            BlockLanczos(space.pencil, w, steps, self.stop, space.criterion.inverted, room), size
        )
        if converged < wanted and not self.stop() and self._shift_back(plan):
            space.clear(0, len(theta))
            return self.fill()
        if len(theta) == count and converged >= wanted and (np.diff(theta) > -self._floor).all():
            space.adopt(theta)
        else:
            self.last_run = None
            self.rayleigh_ritz(len(theta))
        return Origin.LANCZOS if len(theta) else Origin.RANDOM

    def _shift_back(self, plan: Plan) -> bool:
        """If this plan has its shift among the eigenvalues, build the first plan instead, and return True."""
        if among := plan.shift > self.preconditioner.first_plan.shift:
            self.preconditioner.build(self.preconditioner.first_plan)
        return among

    def _find(self, lanczos: BlockLanczos, size: int) -> tuple[Array, int]:
        """Write Ritz vectors into the space, in slices of this size. Returns their θ, and how many have converged."""
        space, count = self.space, self.space.block.count
        preconditioner, criterion, Z = self.preconditioner, self.space.criterion, space.room_for(count)
        tol = _AIM_IN_FLOAT32 if preconditioner.plan.rounded else _AIM * min(criterion.tol, _LOOSEST)
        locked, in_slice, slow = np.empty(0), 0, 0
        while True:
            missing = criterion.wanted - len(locked)
            wanted = missing if missing < _LAST_SLICE * size else max(size - in_slice, 1)
            returned = count - len(locked) if wanted == missing else min(wanted + 2 * space.width, count - len(locked))
            goal = Goal(wanted, returned, tol, self._floor, max(preconditioner.plan.passed - len(locked), 0))
            found = run(lanczos, preconditioner.P.P0, preconditioner.plan.shift, self.random, goal, Z, len(locked))
            self.last_run, slow = (len(locked), preconditioner.plan.shift), slow + found.exhausted
            lost = slow > _MOST_APPROACHES or (goal.below and (found.exhausted or found.converged <= goal.below))
            if found.converged >= missing or lost or (found.exhausted and not self._approach(locked, found)):
                return np.append(locked, found.theta), len(locked) + found.converged
            locked, in_slice = np.append(locked, found.theta[: found.converged]), in_slice + found.converged
            space.clear(len(locked), len(locked) - found.converged + len(found.theta))
            if found.converged >= wanted:
                last, in_slice = locked[-_LAST_FEW - 1 :], 0
                if len(last) > 1 and not self._may_lack_copies(locked):
                    self._move_shift(locked, float(last[np.diff(last).argmax() :][:2].mean()))

    def _approach(self, locked: Array, found: Found) -> bool:
        """After a run that was too slow: put σ just below its first open pair, if that is much nearer."""
        preconditioner, plan, first = self.preconditioner, self.preconditioner.plan, found.converged
        known, rest = np.append(locked, found.theta[:first]), found.theta[first:]
        if self.stop() or not (self._can_shift(plan) or self._on_stiffness_alone(plan)):
            return False
        shift = rest[0] - max(found.radius[first], _OF_SPREAD * (rest[-1] - rest[0])) if len(rest) else -np.inf
        if self._on_stiffness_alone(plan):
            # Loads of the other sign may have drowned the wanted ones.
            if not (len(rest) and shift > 2 * rest[0] and self._can_shift(plan)):
                shift = shift_below_loads(self.space.pencil, preconditioner.P.P0, exact=True)[0]
            preconditioner.context.first_shift = lowest = min([shift, *2 * known])
            preconditioner.first_plan = replace(plan, shift=float(lowest))
        elif len(rest) < 2 or _NEARER * (rest[-1] - shift) > rest[-1] - plan.shift or self._may_lack_copies(known):
            return False
        self._move_shift(known, float(shift))
        return self.preconditioner.plan.shift > plan.shift

    def _may_lack_copies(self, theta: Array) -> bool:
        """With more copies of one of these locked eigenvalues than a run finds, σ must not pass it."""
        crowded = first_crowded(theta, self._floor, 0.0, self.space.width)
        return not (np.diff(theta) > -self._floor).all() or crowded < np.inf

    def _move_shift(self, locked: Array, shift: float) -> None:
        passed = int(np.count_nonzero(locked < shift))
        self.preconditioner.build(replace(self.preconditioner.plan, shift=shift, passed=passed))
