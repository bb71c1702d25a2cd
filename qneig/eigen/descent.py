"""The solver for an end of the spectrum: a start, Newton's steps from where it ends, and the verification."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from qneig.arguments import warn
from qneig.eigen.descent_route import with_plan
from qneig.eigen.kept_space import KeptSpace
from qneig.eigen.newton.correction import CorrectionEquation, Corrections
from qneig.eigen.newton.loop import NewtonLoop
from qneig.eigen.newton.noise import NoiseWatch
from qneig.eigen.newton.preconditioner import AdaptivePreconditioner
from qneig.eigen.newton.step_control import StepControl
from qneig.eigen.problem import Problem
from qneig.eigen.ritz import Criterion, Measures, RitzPairs
from qneig.eigen.route import Route, StartKind
from qneig.eigen.router import has_rescue, is_hopeless
from qneig.eigen.solver import Evidence, News, Observer, Solver
from qneig.eigen.space import SearchSpace, UnboundedError
from qneig.eigen.starts.base import DavidsonStart, Origin, RandomStart, SmoothedStart, Start
from qneig.eigen.starts.block_lanczos import BlockLanczosStart
from qneig.eigen.starts.chebyshev import FilterStart
from qneig.eigen.starts.plain_lanczos import PlainLanczosStart
from qneig.eigen.starts.span import Span
from qneig.eigen.verify.refinement import Refinement
from qneig.eigen.verify.verifier import Verifier
from qneig.krylov.exits import Exit
from qneig.linalg.deadline import Interrupted, enforced
from qneig.linalg.operators import MatrixFree
from qneig.linalg.scalars import Array
from qneig.precond.kind import Work
from qneig.precond.plan import Plan
from qneig.precond.table import IDENTITY, STRONGEST
from qneig.results import Step

_STARTS: dict[StartKind, type[Start]] = {
    StartKind.RANDOM: RandomStart,
    StartKind.DAVIDSON: DavidsonStart,
    StartKind.SMOOTHED: SmoothedStart,
    StartKind.BLOCK_LANCZOS: BlockLanczosStart,
    StartKind.LANCZOS: PlainLanczosStart,
    StartKind.CHEBYSHEV: FilterStart,
}

# The exits that stand in the history for outer steps with no PCG, and the name of their method.
_METHODS = {Exit.DEGREE.label: "chebyshev", Exit.LANCZOS.label: "lanczos", Exit.DAVIDSON.label: "davidson"}

# A residual within this factor of the errors in its own products cannot be expected to fall any further.
_NEAR_NOISE = 30

# A guard that is this many times its residual above an eigenvalue holds next to nothing of a copy of that.
_CLEAR_GAP = 10

# A Ritz vector has run off into the null space of M if its mass has this relative error, and its θ is this multiple of
# a typical row. That shows Lagrange multipliers in an operator, whose entries cannot.
_BLURRED, _REMOTE = 1e-8, 1e9

_UNSURE = (
    "M is singular or nearly so, and no check could rule out a lower mode with very little mass. "
    "Stored matrices and certify=True allow a count"
)


class Descent(Solver):
    pairs: RitzPairs  # as they were last reported

    def __init__(self, problem: Problem, route: Route) -> None:
        self.problem, self.route, self.options, self.transform = problem, route, problem.options, problem.transform
        self.pencil, self.random, self.constraints = problem.pencil, problem.random, problem.constraints
        self.random.reach = max(0.0, -route.plan.shift)
        options, work = problem.options, Work(problem.options.k, route.block.count)
        kind = KeptSpace if route.block.room else SearchSpace
        criterion = Criterion.of(options, self.pencil, self.transform)
        self.space = space = kind(self.pencil, route.block, self.constraints, criterion)
        self.preconditioner = AdaptivePreconditioner(problem.chooser, route.plan, options, self.random, work)
        self.verifier = Verifier(space, self.preconditioner, self.random, options.certify)
        self.verifier.carryover = problem.carryover
        self.refinement = Refinement(space, self.preconditioner, self.random)
        control = StepControl(route.extraction, options.max_inner)
        correction = CorrectionEquation(space, self.preconditioner)
        self.newton = NewtonLoop(
            space, self.preconditioner, control, correction, NoiseWatch(self.pencil.noise), self.verifier
        )
        self.starter = _STARTS[route.start](space, self.preconditioner, self.random)
        self._turned_down = False  # the verification has refused the pairs in the space
        self._cut_short = False  # the observer has stopped their refinement, or only a count could confirm them

    def start(self, guess: Array | None, stop: Callable[[], object]) -> None:
        preconditioner, carryover = self.preconditioner, self.problem.carryover
        guess = None if self.space.block.whole else guess
        if guess is not None and carryover.preconditioner:
            preconditioner.adopt(carryover.preconditioner)
        carryover.preconditioner = None
        if not preconditioner.first_traits.exact:
            self.problem.release_copies()
        if not preconditioner.stale:
            preconditioner.build(self.starter.plan(carryover.eigenvalues if guess is None else None))
            if not self.problem.checkpointed:  # A resumed run has to come to the same route with no trial.
                self.problem.chooser.confirm(preconditioner.P.P0, preconditioner.plan, self.route.work)
        if not preconditioner.traits.exact:
            self.problem.release_copies(preconditioner.plan.dtype)
        self.suit_start_to_p0(stop)
        self.random.reach = max(0.0, -preconditioner.plan.shift)
        origin = self.starter.fill() if guess is None else self._fill_from(self.transform.span(guess))
        self.verifier.search.origin = origin
        if isinstance(self.pencil.A, MatrixFree):
            self.pencil.A.opening.clear()

    def suit_start_to_p0(self, stop: Callable[[], object]) -> None:
        self.route = with_plan(self.problem, self.route, self.preconditioner.plan)
        self.starter = _STARTS[self.route.start](self.space, self.preconditioner, self.random, stop)

    def _fill_from(self, guess: Array) -> Origin:
        space, k, span, guards = self.space, self.options.k, self.problem.carryover.span, self.problem.carryover.guards
        if span and span.fits(space) and space.keeps_products:
            span.enter(space, k)
            self.verifier.replenish()
            return Origin.GUESS
        if isinstance(self.starter, PlainLanczosStart) and self.route.from_sum:
            return self.starter.fill_from_sum(guess)
        if span and span.fits(space):
            return self.starter.fill_after(span.write_ritz_vectors(space, k, space.block.count))
        if guards is not None and guess.shape[1] == k:
            guess = np.hstack([guess, guards[:, : space.block.count - k]])
        return self.starter.fill_from(guess)

    def iterate(self, observer: Observer) -> bool:
        verifier, report, give_up = self.verifier, partial(self._report, observer), partial(self._gives_up, observer)
        if self._cut_short or (self._turned_down and give_up()):
            return False
        if self._turned_down:
            verifier.add_vectors(self.pairs)
            self.newton.control.restart()
            self.preconditioner.forget_progress()
        report(self.space.ritz_pairs())
        starting = not (self.newton.control.steps or verifier.search.running or self.refinement.begun)
        while starting and not (verifier.converged(self.pairs) or give_up()):
            if not (step := self.starter.advance(self.pairs, observer.stop)):
                break
            report(self.space.ritz_pairs(), step)
        return verifier.converged(self.newton.run(self.pairs, report, observer.stop, give_up))

    def verify(self, observer: Observer) -> bool:
        self.starter.release()
        self.newton.correction.release()
        self._turned_down = False
        if not self.options.atol and self.refinement.is_due(self.pairs):
            report = partial(self._report, observer)
            self._cut_short = not self.refinement.run(self.pairs, self.newton.correction, report, observer.stop)
            return False
        with self.problem.budget.beside_preconditioner():
            self._turned_down = not self.verifier.accepts(self.pairs, self.starter, observer.must_pause)
        if self.verifier.unsure and not self._turned_down:
            self.in_doubt = self._cut_short = not self.pencil.stored and has_rescue(self.problem)
            if not (self.in_doubt or self.pencil.team.rank):
                warn(_UNSURE)
        return not (self._turned_down or self.in_doubt)

    def run(self, observer: Observer) -> bool:
        try:
            done = super().run(observer)
        except Interrupted:  # In a count, or in the set-up of another P0.
            done, preconditioner, plan = False, self.preconditioner, self.preconditioner.plan
            if not hasattr(preconditioner, "P"):  # A checkpoint needs one, and the plan to go on with.
                with enforced(str):
                    preconditioner.build(Plan(IDENTITY, ""))
                preconditioner.plan = plan
            self._report(observer, self.space.ritz_pairs(afresh=True))
        if done:
            self.pairs, k = self.refinement.sharpened(self.pairs), self.pairs.wanted
            reached = (self.pairs.resolution / np.maximum(np.abs(self.pairs.theta), 1e-200))[:k].max()
            self.needed_tol = reached if self.space.criterion.noise and self.options.tol else 0.0
            self.space.release()
            self._hand_on()
        elif self.pairs.locked[: self.space.width].all():  # Their residuals may be an earlier step's.
            self.pairs = self.space.ritz_pairs(afresh=True)
        self.newton.correction.release()
        return done

    def _gives_up(self, observer: Observer) -> bool:
        stuck = self.preconditioner.stalled or self.verifier.failed
        return bool(observer.stop() or stuck or is_hopeless(self.problem, self.route))

    def _report(self, observer: Observer, pairs: RitzPairs, step: Corrections | None = None, event: str = "") -> None:
        self.pairs, control = pairs, self.newton.control
        self.preconditioner.note_start(pairs)
        remote, unit = pairs.theta[0] < -_REMOTE * self.pencil.typical_ratio, self.transform.value_unit
        if remote and pairs.blur[0] > _BLURRED and not self.pencil.stored:
            raise UnboundedError()
        if isinstance(self.starter, PlainLanczosStart):
            self.problem.carryover.lanczos = [(alpha * unit, beta * unit) for alpha, beta in self.starter.entries]
        if step:  # The residual of an interrupted test belongs to the pairs before it.
            self.verifier.curvature_test.residual = None
        method = "davidson" if step and step.met(Exit.DAVIDSON) else "start" if control.starting else control.method
        phase = "check" if self.verifier.search.running else method
        inner, exit = (int(step.steps.sum()), step.exit) if step else (0, "")
        observer(News(phase, self._shown(pairs), step is not None, inner, exit, event, pairs.converged))

    def _chosen(self, pairs: RitzPairs) -> Array:
        """Marks the wanted pairs that are not beyond the cutoff."""
        wanted = pairs.of_wanted
        return ~(wanted.theta > self.options.cutoff / self.transform.value_unit + wanted.bounds)

    def _shown(self, pairs: RitzPairs) -> Measures:
        return pairs.of_wanted[self._chosen(pairs)]

    def _hand_on(self) -> None:
        """Put what would help the next problem of a sequence into the carryover."""
        carryover, origin, theta = self.problem.carryover, self.verifier.search.origin, self.pairs.of_wanted.theta
        carryover.eigenvalues = theta
        carryover.ends_at_a_gap = origin is not Origin.GUESS and not self.constraints.shape[1] and self._sees_a_gap()
        carryover.plans = {self.route.work: self.preconditioner.plan} if self.options.precond == "auto" else {}
        if carryover.whole:
            carryover.preconditioner = self.preconditioner.keep(from_guess=origin is Origin.GUESS)
            # Where Lanczos was faster than a guess, it most likely will be again.
            by_lanczos = origin is Origin.LANCZOS or (self.route.block.room and self.route.start is StartKind.LANCZOS)
            carryover.span = None if by_lanczos else Span.after(carryover.span, self.space, theta)
        else:
            carryover.guards = self.space.guards(len(theta)) if self.route.start is StartKind.CHEBYSHEV else None

    def _sees_a_gap(self) -> bool:
        """Random vectors reveal as many copies of an eigenvalue as a block has lanes, so one lane has to be spare."""
        pairs, k = self.pairs, self.options.k
        reach = pairs.bounds[:k] + pairs.bounds[k - 1]
        if pairs.live <= k or np.count_nonzero(pairs.theta[k - 1] - pairs.theta[:k] <= reach) >= self.space.width:
            return False
        return bool(pairs.theta[k] - pairs.theta[k - 1] > _CLEAR_GAP * (pairs.radius[k] + pairs.bounds[k - 1]))

    def answer(self) -> tuple[Measures, Array]:
        X, wanted = self.space.vectors(len(chosen := self._chosen(self.pairs))), self._shown(self.pairs)
        X = X if chosen.all() else X[:, chosen]
        if self.transform.order is not None:
            for column in np.hsplit(X, X.shape[1]):  # One at a time: a second copy would be the peak of the solve.
                column[:] = self.transform.outward(column)
        return wanted, X

    def evidence(self) -> Evidence:
        return self.verifier.evidence()

    @property
    def notes(self) -> tuple[str, ...]:
        return (f"{_UNSURE}.",) * self.verifier.unsure

    @property
    def setup_seconds(self) -> float:
        return self.preconditioner.setup_seconds

    def what_ran(self, history: Sequence[Step]) -> tuple[str, str, str, str]:
        preconditioner, start, origin = self.preconditioner, self.route.start, self.verifier.search.origin
        steps = [step for step in history[1:] if step.phase != "check"]
        if last := next((step for step in reversed(steps) if step.inner), None):
            method = last.phase if last.phase != "start" else _METHODS.get(last.exit, "gradient")
        elif steps or origin is not Origin.LANCZOS:
            method = "gradient" if steps else "rayleigh-ritz"
        else:
            method = "block-lanczos" if self.space.width > 1 else "lanczos"
        corrected = any(step.exit not in _METHODS and step.inner for step in history)
        by_products = start in (StartKind.LANCZOS, StartKind.CHEBYSHEV)
        started = (
            f", and {start.value}"
            if by_products or (start is StartKind.BLOCK_LANCZOS and origin is Origin.LANCZOS)
            else ""
        )
        reason = f"{preconditioner.plan.reason}: {preconditioner.description}{started}"
        return method, preconditioner.plan.kind, preconditioner.P.name if corrected else "none", reason

    def diagnosis(self) -> tuple[str, str, str]:
        wanted, traits = self.pairs.of_wanted, self.preconditioner.traits
        worst, state = int(wanted.excess.argmax()), f"{wanted.locked.sum()} of {self.pairs.wanted} pairs converged"
        if self.pairs.converged:
            state += ", but are not yet known to be the leftmost"
        else:
            state += f", and the worst residual is {wanted.excess[worst]:.2g} times its target"
        if self.preconditioner.was_indefinite and not traits.from_entries:
            state += ", and PCG found that the preconditioner is not positive definite"
        if not self.pairs.converged and _NEAR_NOISE * self.pencil.noise * wanted.size[worst] > wanted.residual[worst]:
            advice = "The products are not accurate enough. Compute them in float64 and to full accuracy"
        elif not traits.from_entries and self.options.precond != IDENTITY:
            advice = "Pass a positive definite approximation of A⁻¹ as precond, its diagonal, or A as a sparse matrix"
        else:
            advice = "Ask for fewer pairs" if traits.exact else f"Try precond={STRONGEST!r}"
        return "progress has stalled", state, f"{advice}, or loosen tol"
