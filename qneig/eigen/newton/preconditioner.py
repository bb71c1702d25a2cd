"""The eigensolver's preconditioner: P0 with the quasi-Newton updates on top, rebuilt when it fails or is slow.

Progress is judged every few dozen sweeps, where a sweep is one PCG iteration on all vectors. The rate at which the
residuals fell in that window gives the work that is left. A better P0 is built if its forecast is below that work.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qneig.eigen.options import Options
from qneig.eigen.random_vectors import RandomVectors
from qneig.eigen.ritz import RitzPairs
from qneig.jit.clock import Stopwatch
from qneig.krylov.exits import Exit
from qneig.krylov.projected import Iterations
from qneig.linalg.scalars import Array, scalar_type
from qneig.precond.choice import Chooser
from qneig.precond.given import GivenDiagonal
from qneig.precond.kind import Work
from qneig.precond.plan import Plan
from qneig.precond.staleness import Staleness
from qneig.precond.updates import UPDATES, CompactSR1, Update, safe_scale

# Progress is judged over this many sweeps.
_WINDOW = 40

# A solve that needs no more sweeps than this is left alone.
_NEARLY_DONE = 100

# The rate so far is a poor guide, so a new P0 may cost at most this many times the work done so far.
_TRUST = 3

# To refine pairs whose error bounds are wide, a factor may always cost this much: some seconds.
_AFFORDABLE = 1e10

# A solve has stalled after this many windows in which neither θ nor the residuals reached a new low.
_PATIENCE = 25

# The most update pairs that one block gives in one step, so that those in memory span several steps.
_UPDATES_PER_BLOCK = 2

# Lifting needs θ − σ to span less than this factor. Beside a null space, P would magnify what is left along U.
_SPREAD = 1e3


def _distance(pairs: RitzPairs, chosen: Array) -> float:
    return float(np.log(np.clip(pairs.excess[chosen], 1, 1e100)).mean())


@dataclass
class Progress:
    """The distance is the mean of ``log(residual / target)`` over the pairs that the solve is waiting for."""

    sweeps: int = 0  # in the current window
    total_sweeps: int = 0
    distance: float = np.inf  # when the current window began
    theta: float = np.inf  # the lowest Ritz value at that time
    best_distance: float = np.inf
    best_sum: float = np.inf  # of the Ritz values
    idle_windows: int = 0  # since the last new low


@dataclass(frozen=True, eq=False)
class KeptPreconditioner:
    """P0 and its update pairs, for the next problem of a sweep."""

    P: Update
    plan: Plan
    staleness: Staleness


class AdaptivePreconditioner:
    """After `build`, P is the preconditioner, and `plan` and `traits` describe its P0."""

    def __init__(self, chooser: Chooser, plan: Plan, options: Options, random: RandomVectors, work: Work) -> None:
        self.chooser, self.context, self.pencil = chooser, chooser.context, chooser.pencil
        self.first_plan, self.first_traits = plan, chooser.traits(plan.kind)
        self.options, self._random, self._work = options, random, work
        self.progress, self.setup_seconds = Progress(), 0.0
        self.stale = False  # P0 was built for an earlier matrix
        self._first_distance = 0.0  # that of `Progress`, from where the solve began
        self._check = 0.0, 0.0
        self.was_indefinite = False  # PCG has found that P0 itself is not positive definite

    def build(self, plan: Plan, scale: float | None = None) -> None:
        """Build P0, with no update pairs on top. `scale` is that of L-SR1, if it is already known."""
        watch, options, pencil = Stopwatch(), self.options, self.pencil
        self.__dict__.pop("P", None)  # Its memory is needed for the new one.
        P0, self.plan = self.chooser.build(plan)
        if isinstance(P0, GivenDiagonal):
            P0.expect(options.k)
        self.traits, self.stale = self.chooser.traits(self.plan.kind), False
        self._staleness: Staleness | None = None
        update, dtype = UPDATES[self.chooser.update(self.plan, options)], scalar_type(self.plan.dtype, pencil)
        self.P: Update = update(pencil.team, P0, pencil.rows, dtype, options.memory)
        if isinstance(self.P, CompactSR1):
            self.P.guarded = options.scale == "auto"
            self.P.scale = scale or (self._safe_scale() if isinstance(options.scale, str) else options.scale)
        self.setup_seconds += watch.seconds

    def adopt(self, kept: KeptPreconditioner) -> None:
        """Take over the P0 of an earlier matrix. It is rebuilt if it turns out to be slow."""
        self.P, self.plan, self._staleness, self.stale = kept.P, kept.plan, kept.staleness, True
        self.traits = replace(self.chooser.traits(kept.plan.kind), exact=False, counts_inertia=False, liftable=False)
        if not self.P.memory:  # Update pairs hold products with P0, so they allow no change to it.
            watch = Stopwatch()
            self.chooser.kind(self.plan.kind).refresh(self.P.P0, self.plan)
            self.setup_seconds += watch.seconds

    def update(self, S: Array, Y: Array, Z: Array, sound: Array) -> None:
        """Take in update pairs from the `sound` lanes. The highest converge most slowly, so theirs are taken."""
        self.P.apply_initial(Y, Z, sound)
        for lane in np.flatnonzero(sound)[-_UPDATES_PER_BLOCK:]:
            self.P.learn(*(np.ascontiguousarray(block[:, lane, None]) for block in (S, Y, Z)))

    def follow(self, theta: float, lowest: float) -> None:
        """Suit P0 to this Ritz value, if it can follow one. `lowest` is the lowest of them."""
        if isinstance(self.P.P0, GivenDiagonal):
            self.P.P0.follow(theta, lowest)

    def keep(self, from_guess: bool) -> KeptPreconditioner | None:
        """After a solve: what the next one could adopt, unless a new P0 is due.

        Under MPI there is nothing, since a P0 belongs to the communicator of its own solve.
        """
        sweeps, traits = self.progress.total_sweeps, self.traits
        if not traits.from_entries or traits.identity or self.plan.passed or self.context.distributed:
            return None
        staleness = self._staleness or Staleness(self.chooser.kind(self.plan.kind).rebuilding_cost(self._work))
        if sweeps and from_guess:  # A solve from random vectors has another rate.
            staleness.record(sweeps + self._check[0], max(self._first_distance + self._check[1], 1.0))
        staleness.age += 1
        return None if staleness.due else KeptPreconditioner(self.P, self.plan, staleness)

    def note_check(self, iterations: int, foldings: float) -> None:
        """The curvature test iterates on one block, and is as slow under a stale P0 as the solve is."""
        share = 1 / -(-self._work.vectors // 8)
        self._check = share * iterations, share * foldings

    def note_start(self, pairs: RitzPairs) -> None:
        self._first_distance = self._first_distance or _distance(pairs, np.arange(min(pairs.wanted, pairs.live)))

    @property
    def description(self) -> str:
        shifted = self.plan.shift and not self.traits.identity
        remarks = {"shifted": shifted, "in float32": self.plan.single, "from an earlier problem": self.stale}
        return ", ".join([self.P.P0.description, *(remark for remark, holds in remarks.items() if holds)])

    @property
    def stalled(self) -> bool:
        return self.progress.idle_windows >= _PATIENCE

    @property
    def work_done(self) -> float:
        """In the units of a forecast. Nothing is known of the cost of a matrix-free operator."""
        sweeps = self.progress.total_sweeps
        return sweeps * self.context.sweep_cost(self.P.P0.entries, self._work.vectors) if self.context.stored else 0.0

    def allows_lifting(self, pairs: RitzPairs) -> bool:
        """Whether P is near ``(A − σM)⁻¹`` on every Ritz vector: see `qneig.krylov.projected`.

        P0 has to suit it, with no updates on top. Any trouble would have moved P0 to float64.
        """
        suited, shift = self.traits.liftable and self.plan.single, self.plan.shift
        return suited and not self.P.memory and pairs.highest - shift < _SPREAD * (pairs.theta[0] - shift)

    def make_exact(self, lowest: float) -> None:
        """Move to float64, and to an exact factor if one is affordable. `lowest` is the lowest Ritz value."""
        plan, budget = self.plan, max(_AFFORDABLE, _TRUST * self.work_done)
        if not self.traits.from_entries:
            return
        if plan.passed:
            plan = replace(plan, shift=min(self.first_plan.shift, lowest), passed=0)
        if (plan := self.chooser.most_exact(plan, self.traits, budget)) != self.plan or self.stale:
            self.build(plan)

    def forget_progress(self) -> None:
        """New random vectors are further from convergence than the ones before, through no fault of P0."""
        self.progress = Progress(total_sweeps=self.progress.total_sweeps, idle_windows=self.progress.idle_windows)

    def review(self, pairs: RitzPairs, awaited: Array, step: Iterations) -> str:
        """Repair or strengthen the preconditioner, after the step that led to these pairs. Returns what was done."""
        self.was_indefinite |= step.met(Exit.INDEFINITE) and not self.P.slots
        if step.met(Exit.INDEFINITE, Exit.OVERFLOW) and self.P.slots:
            self.P.clear()
            if isinstance(self.P, CompactSR1):
                self.P.guarded = True
            return f"the {self.P.name} update made the preconditioner indefinite, so its pairs were dropped"
        if self.stale and self._staleness:
            self.progress.total_sweeps += int(step.steps.max()) + 1
            slow = self.progress.total_sweeps > self._staleness.limit(self._first_distance)
            if slow or step.met(Exit.INDEFINITE, Exit.OVERFLOW):
                self.progress, self._first_distance = Progress(), 0.0
                return self._change(self.first_plan, "the preconditioner of the last problem was slow")
            return ""
        broken = step.met(Exit.OVERFLOW) or (step.met(Exit.INDEFINITE) and self.plan.single)
        if broken and (plan := self.chooser.safer(self.plan)) != self.plan:
            return self._change(plan, "PCG broke down")
        if self.traits.exact and step.met(Exit.INDEFINITE):  # Only rounding does that, so each such step is judged.
            self.progress.sweeps += _WINDOW
        earlier_theta = self.progress.theta
        remaining = self._remaining_sweeps(pairs, awaited, int(step.steps.max()) + 1)
        if remaining <= _NEARLY_DONE or not self.traits.from_entries:
            return ""
        budget = min(remaining / self.progress.total_sweeps, _TRUST) * self.work_done
        scale = float((pairs.size / pairs.mass)[: pairs.live].min())
        condition = scale / max(pairs.highest - self.plan.shift, pairs.highest - pairs.theta[0], 1e-300)
        plan = self._shifted_past_locked(pairs, budget) or self.chooser.stronger(
            self.plan, self._work, budget, self._better_shift(pairs, earlier_theta), scale, condition
        )
        return "" if plan == self.plan else self._change(plan, "progress was slow")

    def _remaining_sweeps(self, pairs: RitzPairs, awaited: Array, sweeps: int) -> float:
        """Count the sweeps of a step. At the end of a window, extrapolate its rate; within one, return 0."""
        progress = self.progress
        progress.sweeps += sweeps
        progress.total_sweeps += sweeps
        if progress.sweeps < _WINDOW and np.isfinite(progress.distance):
            return 0
        distance = _distance(pairs, awaited)
        remaining = progress.sweeps * distance / max(progress.distance - distance, 1e-2 * distance, 1e-300)
        total = float(pairs.theta[awaited].sum())
        lower = total < progress.best_sum - 1e-2 * pairs.resolution[awaited].sum()
        progress.idle_windows = 0 if lower or distance < progress.best_distance - 1e-2 else progress.idle_windows + 1
        progress.best_sum, progress.best_distance = min(total, progress.best_sum), min(distance, progress.best_distance)
        progress.sweeps, progress.distance, progress.theta = 0, distance, float(pairs.theta[0])
        return remaining

    def _shifted_past_locked(self, pairs: RitzPairs, budget: float) -> Plan | None:
        """An exact factor may be shifted past the locked pairs: it is still positive definite on their complement."""
        plan, first = self.plan, int(np.argmin(pairs.locked[: pairs.live]))
        if not (self.traits.counts_inertia and self.pencil.stored and (first or plan.passed)):
            return None
        theta = pairs.theta[first]
        shift = float(theta - max(pairs.radius[first], (pairs.highest - theta) / 10, 100 * pairs.resolution[first]))
        if pairs.highest - shift < (pairs.highest - plan.shift) / 4 and self.context.factor_cost(budget) <= budget:
            return replace(plan, shift=shift, passed=int(np.count_nonzero(pairs.theta[:first] < shift)))
        return plan if plan.passed else None

    def _better_shift(self, pairs: RitzPairs, earlier_theta: float) -> float:
        """A σ just below the Ritz values, if the present one is above them or far below their cluster."""
        lowest, highest, shift = pairs.theta[0], pairs.highest, self.plan.shift
        error = min(pairs.radius[0], 3 * abs(earlier_theta - lowest))
        closer = float(lowest - max(error, (highest - lowest) / 10, 100 * pairs.resolution[0]))
        if lowest < shift - pairs.resolution[0] or highest - closer < (highest - shift) / 4:
            return closer
        return shift

    def _change(self, plan: Plan, why: str) -> str:
        self.build(plan)
        self.progress.distance = np.inf
        return f"{why}: P0 is now {self.description}"

    def _safe_scale(self) -> float:
        """``A − σM`` bounds the operator J of the correction equation for every shift η ≥ σ."""
        J, noise = partial(self.pencil.apply_shifted, self.plan.shift), self._random.noise(1).astype(self.P.W.dtype)
        return safe_scale(self.pencil.team, J, self.P.P0, noise)
