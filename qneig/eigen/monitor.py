"""Watches a solve: keeps its history, tells the callback, and holds it to its limits."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace

import numpy as np

from qneig.eigen.answer import Answer, answer
from qneig.eigen.bounds import eigenvalue_scale, loose_bounds_note
from qneig.eigen.correction import Corrections
from qneig.eigen.interrupts import Interrupts
from qneig.eigen.ritz import RitzPairs
from qneig.eigen.solver import Observer, Solver
from qneig.linalg.jit.clock import Stopwatch
from qneig.linalg.pencil import Transform
from qneig.results import Certificate, EigenResult, Stats, Step


class Monitor:
    """`watch` was started when the call was made."""

    def __init__(
        self, solver: Solver, transform: Transform, watch: Stopwatch, callback: Callable[[Step], object] | None
    ) -> None:
        self.solver, self.transform, self.watch, self.callback = solver, transform, watch, callback
        self.team, self.interrupts = solver.pencil.team, Interrupts()
        self._telling = self.team.any(callback is not None)
        self.history: list[Step] = []
        self.steps = 0  # in this run
        self.limited_by_noise = False  # the pairs are as good as noisy products allow, but miss the tolerance
        self._earlier = Stats(0, 0, 0, 0.0, 0.0, "", "", "")

    def follow(self, earlier: EigenResult) -> None:
        """Carry on the history and the counts of earlier runs."""
        self.history, self._earlier = list(earlier.history), earlier.stats

    @property
    def matvecs(self) -> int:
        return self._earlier.matvecs + self.solver.pencil.A.products

    @property
    def seconds(self) -> float:
        return self._earlier.seconds + self.watch.seconds

    def __call__(self, pairs: RitzPairs, step: Corrections | None, event: str) -> None:
        if record := self.record(pairs, step, event):
            self.tell(record)

    def record(self, pairs: RitzPairs, step: Corrections | None, event: str) -> Step | None:
        """Add to the history. Pairs that no step led to are news only at the very start."""
        if step is None and self.history:
            return None
        self.steps += step is not None
        transform, count = self.transform, min(pairs.wanted, pairs.live)

        def users(values: np.ndarray, unit: float) -> tuple[float, ...]:
            return tuple((values[transform.copies - 1 : count : transform.copies] * unit).tolist())

        record = Step(
            outer=len(self.history),
            phase=self.solver.phase,
            eigenvalues=users(pairs.theta, transform.value_unit),
            residuals=users(pairs.residual, transform.residual_unit),
            targets=users(pairs.target, transform.residual_unit),
            locked=int(pairs.locked[:count].sum()) // transform.copies,
            inner=int(step.steps.sum()) if step else 0,
            exit=step.exit if step else "",
            matvecs=self.matvecs,
            seconds=self.seconds,
            event=event,
        )
        self.history.append(record)
        return record

    def tell(self, record: Step) -> None:
        with self.team.together() if self._telling else nullcontext():
            if self.callback:
                self.callback(record)

    @contextmanager
    def deferring(self) -> Iterator[None]:
        """Turn an interrupt of any rank into a stop of all, and raise it on all when the block ends."""
        with self.interrupts.deferred():
            yield
            with self.team.together():
                if self.interrupts.pending is not None:
                    raise self.interrupts.pending

    def guarding(self) -> AbstractContextManager[None]:
        """One process with nothing to save can be interrupted anywhere."""
        return self.deferring() if self.team.ranks > 1 else nullcontext()

    @property
    def interrupted(self) -> bool:
        return self.team.heard("signal", self.interrupts.pending is not None)

    def stop(self) -> str:
        options = self.solver.options
        if self.interrupted:
            return "interrupted"
        if options.max_outer is not None and self.steps >= options.max_outer:
            return f"max_outer = {options.max_outer} was reached"
        return f"max_time = {options.max_time:g} s was reached" if self.out_of_time() else ""

    def out_of_time(self) -> bool:
        limit = self.solver.options.max_time
        return limit is not None and self.team.heard("time", self.watch.seconds >= limit)

    def run(self, observer: Observer) -> tuple[RitzPairs, EigenResult]:
        """Run the solver to its end, under this monitor or under an observer that passes everything on to it."""
        solver = self.solver
        while True:  # Complex vectors are combined from real ones, and may then miss the test.
            pairs, done = solver.run(observer)
            if not done and pairs.locked[: solver.space.width].all():  # Their residuals may be an earlier step's.
                pairs = solver.space.ritz_pairs(solver.criterion, afresh=True)
            solver.release()
            found = answer(solver, pairs, self.transform)
            if not done or found.accurate or not solver.tighten():
                break
        certificate = solver.verifier.certificate(pairs, self.transform) if done and solver.options.certify else None
        if done and (note := self._loose_bounds_note(found)):
            found = replace(found, notes=(*found.notes, note))
        self.limited_by_noise = done and found.accurate and bool(solver.criterion.noise)
        return pairs, self.result(found, done and found.accurate and not self.limited_by_noise, certificate)

    def _loose_bounds_note(self, found: Answer) -> str:
        pencil = self.solver.pencil
        scale = eigenvalue_scale(
            found.values, found.bounds, pencil.typical_ratio * self.transform.value_unit, pencil.size
        )
        return loose_bounds_note(found.bounds, scale, self.solver.options.tol)

    def result(self, found: Answer, converged: bool, certificate: Certificate | None = None) -> EigenResult:
        solver, preconditioner = self.solver, self.solver.preconditioner
        stats = Stats(
            outer=len(self.history) - 1,
            inner=sum(step.inner for step in self.history),
            matvecs=self.matvecs,
            seconds=self.seconds,
            setup_seconds=self._earlier.setup_seconds + preconditioner.setup_seconds,
            method=solver.control.method,
            precond=preconditioner.plan.kind,
            update=preconditioner.P.name,
            reason=f"{preconditioner.plan.reason}: {solver.description}",
            events=tuple(step.event for step in self.history if step.event),
            reductions=self._earlier.reductions + solver.pencil.team.reductions,
            threads=self.team.threads,
            ranks=self.team.ranks,
            compile_seconds=self._earlier.compile_seconds + self.watch.compile_seconds,
        )
        history = tuple(self.history)
        return EigenResult(
            found.values,
            found.vectors,
            found.residuals,
            converged,
            certificate,
            history,
            stats,
            found.notes,
            error_bounds=found.bounds,
        )
