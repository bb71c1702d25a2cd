"""The outer loop: Newton's method on the Grassmann manifold, with or without a search space.

Each step measures the Ritz pairs, solves a correction equation for each one that is not locked, lets the
preconditioner learn from it, and moves on: to the span of U + S (``method="newton"``), or to the best vectors of a
space that holds S (``method="jd"``).
"""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Protocol

import numpy as np

from qneig.eigen import lanczos
from qneig.eigen.audit import Audit
from qneig.eigen.check import Check
from qneig.eigen.correction import Corrections, Corrector
from qneig.eigen.mass import mass_rank
from qneig.eigen.options import Options
from qneig.eigen.pace import Pace
from qneig.eigen.space import Criterion, Pairs, SearchSpace, UnboundedError
from qneig.eigen.start import WHOLE_SPACE, Starts, block_shape, mass_orthonormal
from qneig.eigen.supervisor import Supervisor
from qneig.precond.auto import Chooser
from qneig.precond.initial import Plan

Array = np.ndarray

# Complex vectors are combinations of the real ones, so those have to be this much better than the test.
_COMPLEX_SHARE = 0.35

# Below this share the rounding floor cannot be met.
_LEAST_SHARE = 0.01

# A tolerance that leaves room for a start which favours some low modes a thousandfold.
_TIGHT = 1e-6


class Observer(Protocol):
    def __call__(self, pairs: Pairs, step: Corrections | None, event: str) -> None:
        """Hear of the pairs that a step led to. The solver is then between steps, and can be saved."""

    def stop(self) -> str:
        """Why the solve should stop now, or nothing. Asked before every outer step and every inner iteration."""


def _least_block(chooser: Chooser, plan: Plan, options: Options) -> int:
    """Where reading P0 takes most of an iteration, guards cost little, and they save many iterations."""
    long_rows = plan.kind == "cholesky" or (plan.kind == "amg" and chooser.large_system)
    return 6 if long_rows and options.method != "newton" and chooser.pencil.size > 1000 else 1


class Solver:
    """Call `start` or `qneig.eigen.snapshot.restore`, then `run`. Each eigenvalue occurs `copies` times over."""

    def __init__(self, chooser: Chooser, options: Options, constraints: Array, copies: int = 1) -> None:
        self.pencil = pencil = chooser.pencil
        self.options, wanted = options, options.k * copies
        self.criterion = Criterion(wanted, options.tol, 1.0 if copies == 1 else _COMPLEX_SHARE)
        self.starts = Starts(pencil, options.seed)
        self.constraints = mass_orthonormal(pencil, constraints)
        chooser.width = block_shape(wanted)[1]
        self.first_plan, fixed = chooser.first(), self.constraints.shape[1]
        width, block = block_shape(max(wanted, _least_block(chooser, self.first_plan, options)))
        self.whole = pencil.size <= WHOLE_SPACE * (block + fixed + 1)
        available = mass_rank(pencil, self.starts, pencil.size if self.whole else block + fixed + 1) - fixed
        if wanted > available:
            kind = "eigenvalues" if pencil.M is None else "finite eigenvalues"
            where = " outside the constraints" if fixed else ""
            raise ValueError(
                f"k = {options.k} is too large: there are only {available // copies} {kind}{where}. Ask for fewer"
            )
        self._block = available if self.whole else min(block, available)
        self._checking_block = max(self._block, min(wanted + 1, available))
        self.space = SearchSpace(pencil, width, pencil.size if self.whole else self._checking_block, self.constraints)
        self.supervisor = Supervisor(chooser, options, self.starts, self._block)
        self.corrector = Corrector(self.space)
        self.pace = Pace("newton" if options.method == "newton" else "jd", options.max_inner)
        self.check = Check()
        self.audit = Audit(self.space, self.supervisor, self.starts, self.constraints, self.first_plan.kind)

    @property
    def phase(self) -> str:
        return "check" if self.check.running else "start" if self.pace.starting else self.pace.method

    @property
    def description(self) -> str:
        return self.supervisor.description + (", and a block Lanczos start" if self.check.narrow else "")

    @property
    def block(self) -> int:
        return self._checking_block if self.check.running else self._block

    def start(self, hint: Array | None = None) -> None:
        self.supervisor.install(self.first_plan)
        if hint is not None and not self.whole:
            self.check.hinted = True
            self.take(hint, self.criterion.wanted)
        elif not self.whole and self._smooth_start():
            # Beside a null space the vectors can be so nearly dependent that rounding makes them look indefinite.
            with contextlib.suppress(UnboundedError):
                self.space.restart(0, self.block, self.block)
            if self.space.live == self.block:
                return
        self.fill()

    def _smooth_start(self) -> bool:
        """Let P0 alone bring random vectors near the answer, if it is strong enough: outer steps cost more."""
        space, supervisor = self.space, self.supervisor
        stack, kind = space.V[: -(-self.block // space.width)], supervisor.plan.kind
        if kind == "amg":
            # Each cycle cuts the share of a low mode that P0 treats badly, and that has to stay above the tolerance.
            cycles = 1 if not supervisor.chooser.even("amg") else 2 if self.options.tol > _TIGHT else 3
            self.starts.smooth(stack, supervisor.P, cycles, space.scratch(supervisor.plan.dtype))
        elif kind == "cholesky" and self.options.method == "auto":
            self.check.narrow = self._lanczos_start(stack)
        return kind == "amg" or self.check.narrow

    def _lanczos_start(self, stack: Array) -> bool:
        most, criterion, supervisor = lanczos.most_steps(self.pencil, self.block), self.criterion, self.supervisor
        if not most or self.space.width != lanczos.WIDTH or self.space.fixed:
            return False
        krylov, X = lanczos.Lanczos(self.pencil, supervisor.P.P0, most), self.starts.random(lanczos.WIDTH)
        return krylov.run(X, criterion.wanted, criterion.share * criterion.tol, supervisor.plan.shift, stack)

    def fill(self) -> None:
        """Make up the block from U and random vectors."""
        self.space.restart_from(self.space.live, self._fresh(self.block), self.block)

    def take(self, X: Array, keep: int, pairs: Pairs | None = None) -> None:
        """Keep the leftmost Ritz vectors of the span of U and X."""
        for first in range(0, X.shape[1], self._block):
            self.space.restart_from(self.space.live, X[:, first : first + self._block], keep, pairs)

    def run(self, observer: Observer) -> tuple[Pairs, bool]:
        """The last pairs, and whether they are the answer."""
        space, supervisor, check, step = self.space, self.supervisor, self.check, None
        while True:
            pairs = space.measure(self.criterion)
            leading, done = check.leading(pairs), pairs.converged and check.settled(pairs)
            event = supervisor.review(pairs, leading, step) if step and not done else ""
            observer(pairs, step, event)
            if done and not check.close(pairs) and self.audit.passes(pairs, check):
                return pairs, True
            if observer.stop() or supervisor.stalled or self.audit.failed:
                return pairs, False
            if done:
                step = None
                self._search_again(pairs)
                continue
            stride = self.pace.next(pairs, leading, supervisor.plan)
            self.corrector.excluded = self._avoided()
            step = self.corrector.solve(pairs, leading, stride, supervisor.P, observer.stop, supervisor.close_shift)
            brief = step.brief(supervisor.plan.kind == "amg") or self.pace.steps == 1
            space.extract(pairs, step.corrected, stride.newton and step.definite, brief)
            if space.live < self._block:
                self.fill()

    def tighten(self) -> bool:
        """Aim lower, since the complex vectors made of the last answer missed the test. False if that is no use."""
        self.criterion = replace(self.criterion, share=_COMPLEX_SHARE * self.criterion.share)
        self.supervisor.forget_progress()
        return self.criterion.share > _LEAST_SHARE

    def release(self) -> None:
        """Give up the work space of the inner iterations, to make room for a copy of the vectors."""
        self.corrector = Corrector(self.space)

    def _fresh(self, count: int) -> Array:
        return self.starts.identity() if self.whole else self.starts.random(count)

    def _avoided(self) -> Array:
        """P0 is exact on decoupled rows, so they would draw every search to themselves: each second one avoids them."""
        return np.flatnonzero(self.starts.decoupled if self.check.running and self.check.empty % 2 else [])

    def _search_again(self, pairs: Pairs) -> None:
        """Go on from vectors that are known to be lower, or else with new guards."""
        if (leads := self.audit.leads(self.starts.noise(self._block))) is not None:
            self.take(leads, self._block, pairs)
        else:
            self.check.open(pairs)
            guards = self._fresh(self.block - pairs.wanted)
            guards[self._avoided()] = 0
            self.space.restart_from(pairs.wanted, guards, self.block)
        self.pace.restart()
        self.supervisor.forget_progress()
