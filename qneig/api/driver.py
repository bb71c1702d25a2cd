"""The driver of every eigensolve: it follows the route that is chosen, and asks for another if that one fails."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from qneig.arguments import warn
from qneig.eigen.advice import cut_short, failure
from qneig.eigen.answer import empty_result, result_of
from qneig.eigen.buckling import mechanism
from qneig.eigen.descent import Descent
from qneig.eigen.from_end import FromEnd
from qneig.eigen.monitor import Monitor
from qneig.eigen.problem import Problem
from qneig.eigen.route import Cause, Loop, Route, Setback, StartKind
from qneig.eigen.router import choose_route, guess_for
from qneig.eigen.slicing.solver import SlicingSolver
from qneig.eigen.small.solver import SmallSolver
from qneig.eigen.solver import Solver
from qneig.eigen.space import UnboundedError
from qneig.eigen.verify.hypotheses import check_mass
from qneig.jit.clock import Stopwatch
from qneig.linalg.deadline import Interrupted, enforced
from qneig.linalg.scalars import Array
from qneig.precond.choice import NoShiftError, PoorChoiceError
from qneig.results import EigenResult

if TYPE_CHECKING:
    from qneig.checkpoint.checkpointer import Checkpointer


@dataclass(eq=False)
class Driver:
    problem: Problem
    monitor: Monitor
    checkpointer: Checkpointer | None

    def solve(self) -> EigenResult:
        """Raises ConvergenceError unless the pairs converge."""
        setbacks: list[Setback] = []
        try:
            with self.monitor.interrupts.watched(), enforced(self.monitor.overdue):
                while route := self._next_route(setbacks):
                    if isinstance(outcome := self._attempt(route, setbacks), EigenResult):
                        return self.problem.checked(outcome, route.loop is Loop.SMALL)
                    setbacks.append(outcome)
        except Interrupted as limit:
            earlier = [result for each in setbacks if (result := getattr(each.error, "result", None))]
            raise cut_short(
                str(limit), earlier[-1] if earlier else empty_result(self.monitor, self.problem.A.shape[0])
            ) from None
        # A rescue that stalls as well has less to tell than the route that it was to rescue.
        stalls = [each for each in setbacks if each.error and each.cause is Cause.SLOW is setbacks[-1].cause]
        error = (stalls or setbacks[-1:])[0].error
        assert error
        raise error

    def _next_route(self, setbacks: list[Setback]) -> Route | None:
        watch, before = Stopwatch(), self.problem.intake_seconds
        route = choose_route(self.problem, setbacks)
        self.monitor.add(setup_seconds=watch.seconds - (self.problem.intake_seconds - before))
        return route

    def _attempt(self, route: Route, setbacks: list[Setback]) -> EigenResult | Setback:
        """A failed allocation leads to a route with a smaller P0."""
        problem, budget = self.problem, self.problem.budget
        budget.reserved, budget.preconditioner = route.reserved, route.plan.memory
        try:
            return self._follow(route, setbacks)
        except MemoryError:
            # Other ranks know nothing of it, and an operator may have raised it.
            if problem.distributed or route.loop is Loop.SMALL or not problem.pencil.stored:
                raise
            if self.checkpointer and self.monitor.history:  # A new start would replace what is saved.
                raise
        budget.ceiling = route.plan.memory / 2
        return Setback(route, Cause.MEMORY, MemoryError(f"{Cause.MEMORY.value}, and {budget.needs(route.memory)}"))

    def _follow(self, route: Route, setbacks: list[Setback]) -> EigenResult | Setback:
        monitor = self.monitor
        vars(monitor).pop("solver", None)  # Its memory is needed for the next.
        monitor.solver = solver = self._solver(route)
        if route.loop is not Loop.SMALL:
            solver.doubt = check_mass(self.problem.context, solver.options.certify or bool(solver.options.interval))
        try:
            result = self._run(solver, guess_for(self.problem, route, setbacks))
        except PoorChoiceError:
            setback = Setback(route, Cause.POOR_CHOICE)
        except (UnboundedError, NoShiftError) as error:
            buckles = self.problem.options.which == "buckling"
            setback = Setback(
                route, Cause.UNBOUNDED, mechanism("it has a motion that takes no energy") if buckles else error
            )
        else:
            if result and result.converged:
                return result
            setback = self._setback(solver, result)
        monitor.add(solver.pencil.A.products, solver.setup_seconds)
        solver.pencil.A.products = 0
        return setback

    def _solver(self, route: Route) -> Solver:
        problem, monitor = self.problem, self.monitor
        if route.loop is Loop.SMALL and problem.small:
            return SmallSolver(problem.small, route)
        problem.small, monitor.event = None, route.event
        if route.assembles:
            monitor.add(problem.pencil.A.products + problem.pencil.size)
            self.problem = problem = problem.assembled()
        if route.end:
            monitor.add(problem.pencil.A.products)
            problem.pencil.A.products = 0
            return FromEnd(problem.at_end(*route.end), route, problem)
        if route.loop is Loop.DESCENT:
            monitor.listeners += [problem.buckling] if problem.buckling else []
            return Descent(problem, route)
        followed = ("none", "jd") if route.start is StartKind.HARMONIC else ("none",)
        if unused := [
            name for name, value in problem.options.named.items() if name != "precond" and value not in followed
        ]:
            warn(f"{' and '.join(unused)} cannot be followed: this problem needs shift-and-invert, with no Newton step")
        return SlicingSolver(problem, route)

    def _run(self, solver: Solver, guess: Array | None) -> EigenResult | None:
        """Solve from the checkpoint, or else from the start. A small route that fails has nothing to show."""
        monitor, checkpointer = self.monitor, self.checkpointer
        if checkpointer:
            checkpointer.attach(monitor)
            if result := checkpointer.finished():
                return result
        if not (checkpointer and checkpointer.resume()):
            solver.start(guess, monitor.used_up)
        with (checkpointer or monitor).guarding():
            done = solver.run(checkpointer or monitor)
            result = result_of(monitor, done) if monitor.history else None
            if checkpointer:
                checkpointer.save(result)
        return result

    def _setback(self, solver: Solver, result: EigenResult | None) -> Setback:
        if result is None:
            return Setback(solver.route, Cause.DOUBT if solver.in_doubt else Cause.SLOW)
        if solver.estimate and not self.monitor.stop():
            return Setback(solver.route, Cause.TOO_FEW, estimate=solver.estimate)
        limit, way_on = self.monitor.stop(), self.checkpointer.advice if self.checkpointer else ""
        cause = Cause.LIMIT if limit or solver.needed_tol else Cause.DOUBT if solver.in_doubt else Cause.SLOW
        if cause is Cause.SLOW and self.problem.buckling:
            self.problem.buckling.check_stalled(solver.answer()[0])
        return Setback(solver.route, cause, failure(solver, result, limit, way_on))
