"""Watches a solve along all its routes: keeps its history, tells the callback, and holds it to its limits."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace

from qneig.eigen.interrupts import Interrupts
from qneig.eigen.options import Options
from qneig.eigen.solver import News, Solver
from qneig.jit.clock import Stopwatch
from qneig.linalg.team import Team
from qneig.results import EigenResult, Stats, Step

# A set-up may run on for this many seconds after the solve should have stopped. If it ends by then, there are pairs.
_GRACE = 1.5


class Monitor:
    """`watch` was started when the call was made. The `listeners` get each record of the history."""

    solver: Solver  # the one that is running

    def __init__(
        self, team: Team, options: Options, watch: Stopwatch, listeners: list[Callable[[Step], object]]
    ) -> None:
        self.team, self.options, self.watch, self.listeners = team, options, watch, listeners
        self.interrupts, self._telling = Interrupts(), team.any(bool(listeners) or options.which == "buckling")
        self.verifying = False  # the last pairs have converged, and have yet to be verified
        self.history: list[Step] = []
        self.steps = 0  # in this run
        self._matvecs_of_other_runs = 0
        self.event = ""  # for the next record
        self._earlier = Stats(0, 0, 0, 0.0, 0.0, "", "", "")  # the counts beside those of the solver and the watch

    def follow(self, earlier: EigenResult) -> None:
        """Carry on the history and the counts of earlier runs."""
        self.history, self._matvecs_of_other_runs = list(earlier.history), earlier.stats.matvecs
        self._earlier, own = earlier.stats, self._earlier
        self.add(own.matvecs, own.setup_seconds)

    def add(self, matvecs: int = 0, setup_seconds: float = 0.0) -> None:
        """Count work that the running solver does not know of."""
        earlier = self._earlier
        self._earlier = replace(
            earlier, matvecs=earlier.matvecs + matvecs, setup_seconds=earlier.setup_seconds + setup_seconds
        )

    @property
    def matvecs(self) -> int:
        return self._earlier.matvecs + self.solver.pencil.A.products

    @property
    def seconds(self) -> float:
        return self._earlier.seconds + self.watch.seconds

    def __call__(self, news: News) -> None:
        if record := self.record(news):
            self.tell(record)

    def record(self, news: News) -> Step | None:
        """Add the news to the history, if it is a step."""
        self.verifying, wanted, transform = news.converged, news.wanted, self.solver.transform
        if self.history and not news.stepped:
            return None
        record = Step(
            outer=len(self.history),
            phase=news.phase,
            eigenvalues=tuple((wanted.theta * transform.value_unit).tolist()),
            residuals=tuple((wanted.residual * transform.residual_unit).tolist()),
            targets=tuple((wanted.target * transform.residual_unit).tolist()),
            locked=int(wanted.locked.sum()),
            inner=news.inner,
            exit=news.exit,
            matvecs=self.matvecs,
            seconds=self.seconds,
            event=self.event or news.event,
        )
        self.history.append(record)
        self.steps, self.event = self.steps + news.stepped, ""
        return record

    def tell(self, record: Step) -> None:
        with self.team.together() if self._telling else nullcontext():
            for listener in self.listeners:
                listener(record)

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
        options = self.options
        if self.interrupted:
            return "interrupted"
        if options.max_outer is not None and self.steps >= options.max_outer:
            return f"max_outer = {options.max_outer} was reached"
        return self.used_up()

    def must_pause(self) -> bool:
        return self.interrupted or bool(self.used_up())

    def overdue(self) -> str:
        """Why work that leaves no pairs should be broken off. Ranks could not agree on that in the middle of it."""
        self.interrupts.raise_if_lost()
        limit = self.options.max_time
        if self.team.ranks > 1:
            return ""
        if self.interrupts.waited > _GRACE:
            return "interrupted"
        late = limit is not None and self.watch.seconds > limit + _GRACE
        return f"max_time = {limit:g} s was reached" if late else ""

    def used_up(self) -> str:
        """Which of this run's budgets, of products and of time, is used up."""
        self.interrupts.raise_if_lost()
        products, seconds = self.options.max_matvecs, self.options.max_time
        if products is not None and self.matvecs - self._matvecs_of_other_runs >= products:
            return f"max_matvecs = {products} was reached"
        late = seconds is not None and self.team.heard("time", self.watch.seconds >= seconds)
        return f"max_time = {seconds:g} s was reached" if late else ""

    def stats(self) -> Stats:
        earlier, history, team = self._earlier, self.history, self.team
        return Stats(
            len(history) - 1,
            sum(step.inner for step in history),
            self.matvecs,
            self.seconds,
            earlier.setup_seconds + self.solver.setup_seconds,
            *self.solver.what_ran(history),
            events=tuple(step.event for step in history if step.event),
            reductions=earlier.reductions + team.reductions,
            threads=team.threads,
            ranks=team.ranks,
            compile_seconds=earlier.compile_seconds + self.watch.compile_seconds,
        )
