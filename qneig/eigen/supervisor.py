"""Keeps the preconditioner fit: builds it, repairs it, and strengthens it when progress is slow."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from qneig.eigen.correction import Corrections
from qneig.eigen.options import Options
from qneig.eigen.space import Pairs
from qneig.eigen.start import Starts
from qneig.krylov.exits import Exit
from qneig.linalg import blocks
from qneig.precond.auto import Chooser
from qneig.precond.base import extreme_eigenvalues
from qneig.precond.initial import Plan
from qneig.precond.updates import SCALING_MARGIN, SCALING_STEPS, UPDATES, CompactSR1, Update

# Progress is judged over this many sweeps.
_WINDOW = 40

# A solve that needs no more sweeps than this is left alone.
_NEARLY_DONE = 100

# The rate so far is a poor forecast, so a new P0 may cost at most this many times the work done so far.
_TRUST = 3

# A solve has stalled after this many windows in which neither θ nor the residual reached a new low.
_PATIENCE = 25


@dataclass
class Progress:
    """Where the solve stood when the current window began."""

    sweeps: int = 0  # since then
    spent: int = 0  # sweeps in the whole solve
    distance: float = np.inf
    theta: float = np.inf
    best_distance: float = np.inf
    best_sum: float = np.inf
    idle: int = 0  # windows without a new low


def _distance(pairs: Pairs, leading: np.ndarray) -> float:
    """The e-foldings that the residuals have yet to fall, on average over the pairs that are being worked for."""
    return float(np.log(np.clip(pairs.excess[leading], 1, 1e100)).mean())


class Supervisor:
    def __init__(self, chooser: Chooser, options: Options, starts: Starts, block: int) -> None:
        self.chooser, self.options, self.starts, self.pencil = chooser, options, starts, chooser.pencil
        self.progress, self.setup_seconds = Progress(), 0.0
        chooser.width = block

    def install(self, plan: Plan, scale: float | None = None) -> None:
        """Build P0, with an empty window of updates on top. `scale` is that of L-SR1, if it is already known."""
        began, options, pencil = time.perf_counter(), self.options, self.pencil
        self.__dict__.pop("P", None)  # Its memory is needed for the new one.
        P0, plan = self.chooser.build(plan)
        self.plan = plan
        self.P: Update = UPDATES[self._update(plan)](pencil.team, P0, pencil.rows, plan.dtype, options.memory)
        if isinstance(self.P, CompactSR1):
            self.P.guarded = options.scale == "auto"
            self.P.scale = scale or (self._safe_scale() if isinstance(options.scale, str) else options.scale)
        self.setup_seconds += time.perf_counter() - began

    def _update(self, plan: Plan) -> str:
        if self.options.update != "auto":
            return self.options.update
        return "bfgs" if plan.kind in ("ic", "none", "user") or self.options.method == "newton" else "none"

    def _safe_scale(self) -> float:
        """The factor on L that brings λmax(P0 J) below 1. ``A − σM`` bounds J for every shift η ≥ σ."""
        pencil = self.pencil
        g: np.ndarray = self.starts.noise(1).astype(self.plan.dtype)
        Mx = np.empty_like(g)

        def J(x: np.ndarray, y: np.ndarray) -> None:
            pencil.A.apply(x, y)
            if self.plan.shift:
                if pencil.M is not None:
                    pencil.M.apply(x, Mx)
                blocks.subtract(pencil.team, x if pencil.M is None else Mx, self.plan.shift, y)

        extremes = extreme_eigenvalues(pencil.team, J, self.P.P0.apply, g, SCALING_STEPS)
        return (SCALING_MARGIN * (extremes[1] - min(extremes[0], 0))) ** 0.5 or 1.0

    def forget_progress(self) -> None:
        """New random vectors are further from convergence than the ones before, through no fault of P0."""
        self.progress = Progress(spent=self.progress.spent, idle=self.progress.idle)

    @property
    def description(self) -> str:
        shifted = ", shifted" if self.plan.shift else ""
        return f"{self.P.P0.description}{shifted}{', in float32' if self.plan.single else ''}"

    @property
    def close_shift(self) -> float | None:
        """σ, if P is close to ``(A − σM)⁻¹``: plain multigrid on a Laplacian, which trouble would move to float64."""
        plan, chooser = self.plan, self.chooser
        suited = plan.kind == "amg" and plan.single and chooser.even("amg") and not chooser.large_system
        return plan.shift if suited and not self.P.memory else None

    @property
    def stalled(self) -> bool:
        return self.progress.idle >= _PATIENCE

    def review(self, pairs: Pairs, leading: np.ndarray, step: Corrections) -> str:
        """Act on the step that led to these pairs. Returns what was done, if anything."""
        if step.met(Exit.INDEFINITE, Exit.OVERFLOW) and self.P.slots:
            self.P.clear()
            if isinstance(self.P, CompactSR1):
                self.P.guarded = True
            return f"the {self.P.name} update made the preconditioner indefinite, so its pairs were dropped"
        broken = step.met(Exit.OVERFLOW) or (step.met(Exit.INDEFINITE) and self.plan.single)
        if broken and (plan := self.chooser.safer(self.plan)) != self.plan:
            return self._change(plan, "PCG broke down")
        progress = self.progress
        progress.sweeps += int(step.steps.max()) + 1
        progress.spent += int(step.steps.max()) + 1
        if progress.sweeps < _WINDOW and np.isfinite(progress.distance):
            return ""
        before, distance = replace(progress), _distance(pairs, leading)
        self._begin_window(pairs, leading, distance)
        if not np.isfinite(before.distance):
            return ""
        remaining = before.sweeps * distance / max(before.distance - distance, 1e-2 * distance, 1e-300)
        if remaining <= _NEARLY_DONE or self.plan.kind in ("user", "none"):
            return ""
        work = min(remaining, _TRUST * progress.spent) * self.chooser.sweep_cost(self.P.P0.entries)
        scale = float((pairs.size / pairs.mass)[: pairs.live].min())
        condition = scale / max(pairs.highest - self.plan.shift, pairs.highest - pairs.theta[0], 1e-300)
        plan = self._beyond_locked(pairs, work) or self.chooser.stronger(
            self.plan, work, self._better_shift(pairs, before.theta), scale, condition
        )
        return "" if plan == self.plan else self._change(plan, "progress was slow")

    def _begin_window(self, pairs: Pairs, leading: np.ndarray, distance: float) -> None:
        progress, total = self.progress, float(pairs.theta[leading].sum())
        lower = total < progress.best_sum - 1e-2 * pairs.resolution[leading].sum()
        progress.idle = 0 if lower or distance < progress.best_distance - 1e-2 else progress.idle + 1
        progress.best_sum, progress.best_distance = min(total, progress.best_sum), min(distance, progress.best_distance)
        progress.sweeps, progress.distance, progress.theta = 0, distance, float(pairs.theta[0])

    def _beyond_locked(self, pairs: Pairs, work: float) -> Plan | None:
        """An exact factor may be shifted past the locked pairs: it is still positive definite on their complement."""
        plan, first = self.plan, int(np.argmin(pairs.locked[: pairs.live]))
        movable = plan.kind == "cholesky" and self.pencil.stored and self.chooser.builder.counts_pivots
        if not (movable and (first or plan.passed)):
            return None
        theta = pairs.theta[first]
        shift = float(theta - max(pairs.radius[first], (pairs.highest - theta) / 10, 100 * pairs.resolution[first]))
        if pairs.highest - shift < (pairs.highest - plan.shift) / 4 and self.chooser.factor_cost(work) <= work:
            return replace(plan, shift=shift, passed=int(np.count_nonzero(pairs.theta[:first] < shift)))
        return plan if plan.passed else None

    def _better_shift(self, pairs: Pairs, earlier: float) -> float:
        """A σ just below the eigenvalues, if the present one is above them or far below their cluster."""
        lowest, highest, shift = pairs.theta[0], pairs.highest, self.plan.shift
        error = min(pairs.radius[0], 3 * abs(earlier - lowest))
        closer = float(lowest - max(error, (highest - lowest) / 10, 100 * pairs.resolution[0]))
        if lowest < shift - pairs.resolution[0] or highest - closer < (highest - shift) / 4:
            return closer
        return shift

    def _change(self, plan: Plan, why: str) -> str:
        self.install(plan)
        self.progress.distance = np.inf
        return f"{why}: P0 is now {self.description}"
