"""The outer loop: solve ``J s = −F`` to a relative residual η, backtrack along s, and update the preconditioner."""

import math
from collections.abc import Callable

import numpy as np

from qneig.jit.clock import Stopwatch
from qneig.krylov.exits import Exit
from qneig.krylov.plain import PlainPCG, Solution
from qneig.linalg.dense import NotDefiniteError
from qneig.linalg.operators import Operator
from qneig.nonlinear.preconditioner import AdaptivePreconditioner
from qneig.nonlinear.system import Array, Breakdown, Point, System
from qneig.results import ConvergenceError, NewtonResult, NewtonStep, Stats, UnsuitableProblemError

_EPSILON = float(np.finfo(float).eps)

# Eisenstat and Walker's second choice is η = γ (‖F‖ / ‖F_old‖)². With this cap their safeguard never applies.
_GAMMA, _LOOSEST = 0.9, 0.1

# Rounding x alone changes F by about ε ‖|J||x|‖, so nothing much below that can be asked.
_FLOOR = 4 * _EPSILON

# A solve has stalled after this many steps without a new low of ‖F‖.
_PATIENCE = 20

# Armijo's share of the predicted decrease that a step has to achieve.
_SUFFICIENT = 1e-4

# Past the lowest point, the energy may climb at this share of the slope at which it first fell.
_OVERSHOOT = 0.5

# A trial that raises ‖F‖ by this factor is so far out that halving would take long to come back.
_WILD = 1e3

_NO_SOLUTION = "There may be no solution, as past a turning point; otherwise start closer to it"


class Solver:
    """`watch` was started when the call was made."""

    def __init__(
        self,
        system: System,
        preconditioner: AdaptivePreconditioner,
        watch: Stopwatch,
        callback: Callable[[NewtonStep], object] | None,
    ) -> None:
        self.system, self.preconditioner, self.options = system, preconditioner, preconditioner.options
        self.watch, self.callback = watch, callback
        self.pcg = PlainPCG(system.team, system.rows)
        self.history: list[NewtonStep] = []
        self.J: Operator | None = None
        self.floor, self._inner, self._products = 0.0, 0, 0

    def run(self, x0: Array) -> NewtonResult:
        self.here = self.before = self.start = self.system.at(x0)
        try:
            self._record()
            if self.start.residual == math.inf:
                entry = np.isfinite(self.start.F).argmin()
                raise Breakdown(f"F is not finite at x0: NaN or infinity in entry {entry}")
            failure = self._iterate()
        except NotDefiniteError as error:
            message = f"{error}, at step {len(self.history)}. {_NO_SOLUTION}. Check the signs of F and jac too"
            raise UnsuitableProblemError(message, self._result(False)) from None
        except Breakdown as error:
            raise UnsuitableProblemError(str(error), self._result(False)) from None
        if failure:
            raise ConvergenceError(failure, self._result(False))
        return self._result(True)

    def _iterate(self) -> str:
        """Why the solve failed, or nothing."""
        error = 0.0  # in x, as the last step suggests
        while not self._converged(error):
            if limit := self._limit():
                return f"{limit}: {self._state()}. Allow more, and carry on with this result as x0"
            here, J = self.here, self._linearise()
            if self._converged(error):  # The rounding floor is known only now.
                break
            forcing = self._forcing()
            solution = self._solve(J, forcing)
            found = None if self._stalled() else backtrack(self.system, here, solution.s)
            if found is None:
                self.system.check_differences(J)
                return "" if self._converged(np.abs(solution.s).max()) else self._stall()
            self.before, (self.here, length) = here, found
            self.preconditioner.learn(self.here.x - here.x, self.here.F - here.F)
            error = np.abs(solution.s).max() * (self.here.residual / here.residual)
            self._record(forcing, length, solution.exit.label)
        return ""

    @property
    def target(self) -> float:
        return max(self.options.tol * self.start.residual, self.options.atol, self.floor)

    def _converged(self, error: float) -> bool:
        """A wild start makes ``tol ‖F(x0)‖`` easy to meet far from the solution, so x must have settled as well."""
        if self.here.residual <= self.options.atol:
            return True
        if self.here.residual > self.target or self.J is None:
            return False
        # The iterate before counts too, or a solution of zero would leave no room for error.
        size = max(np.abs(self.here.x).max(), np.abs(self.before.x).max())
        allowed = math.sqrt(max(self.options.tol, _EPSILON)) * size + _EPSILON * np.abs(self.start.x).max()
        if error > allowed:
            return False
        # One PCG iteration sees what the last step could not: rows that were hidden by much larger ones.
        P = self.preconditioner.P or self.preconditioner.for_jacobian(self.J)
        probe = self.pcg.solve(self.J, P, self.here.F, 0, 1, lambda _: False)
        return bool(np.abs(probe.s).max() <= allowed)

    def _linearise(self) -> Operator:
        self._products, self.J = self._matvecs(), None
        self.J = self.system.jacobian(self.here)
        if unit := np.abs(self.here.x).max():
            X = self.here.x[:, None] / unit
            size = self.J.apply_and_size(X, np.empty_like(X), np.ones(1, bool))[0]
            self.floor = float(_FLOOR * unit * size) if size < math.inf else 0.0
        return self.J

    def _forcing(self) -> float:
        if not isinstance(self.options.forcing, str):
            return float(self.options.forcing)
        residual = self.here.residual
        fall = min(residual / self.history[-2].residual, 1) if len(self.history) > 1 else 1
        enough = 0.5 * self.target / residual if residual > self.target else _EPSILON
        return min(max(_GAMMA * fall**2, enough, _EPSILON), _LOOSEST)

    def _solve(self, J: Operator, forcing: float) -> Solution:
        preconditioner = self.preconditioner
        while True:
            P = preconditioner.for_jacobian(J)
            solution = self.pcg.solve(
                J, P, -self.here.F, forcing, preconditioner.iteration_limit(forcing), lambda _: self._late()
            )
            self._inner += solution.steps
            if solution.exit not in (Exit.INDEFINITE, Exit.OVERFLOW):
                break
            if not preconditioner.repair(solution.exit):
                raise Breakdown(
                    "PCG overflowed: rescale F and x"
                    if solution.exit == Exit.OVERFLOW
                    else "the preconditioner is not positive definite: precond must approximate the inverse Jacobian"
                )
        if solution.exit in (Exit.CURVATURE, Exit.MAX_INNER):
            self.system.check_differences(J)
        if solution.exit == Exit.CURVATURE:
            raise NotDefiniteError("the Jacobian is not positive definite: PCG found a direction with dᵀJd ≤ 0")
        preconditioner.review(solution)
        return solution

    def _late(self) -> bool:
        return self.options.max_time is not None and self.watch.seconds >= self.options.max_time

    def _limit(self) -> str:
        if self.options.max_outer is not None and len(self.history) > self.options.max_outer:
            return f"max_outer = {self.options.max_outer} was reached"
        return f"max_time = {self.options.max_time:g} s was reached" if self._late() else ""

    def _stalled(self) -> bool:
        return len(self.history) - min(self.history, key=lambda step: step.residual).outer > _PATIENCE

    def _state(self) -> str:
        if self.here.residual <= self.target:
            return f"‖F‖ is {self.here.residual:.2e}, but x is still moving"
        return f"‖F‖ is {self.here.residual:.2e}, and has to reach {self.target:.2e}"

    def _stall(self) -> str:
        return (
            f"progress has stalled: {self._state()}. If that is as accurate as F can be computed, set atol above it. "
            f"If not, check that F is finite nearby and that jac is its derivative. {_NO_SOLUTION}"
        )

    def _matvecs(self) -> int:
        return self._products + (self.J.products if self.J else 0)

    def _record(self, forcing: float = 0.0, length: float = 0.0, reason: str = "") -> None:
        record = NewtonStep(
            outer=len(self.history),
            residual=self.here.residual,
            target=self.target,
            forcing=forcing,
            length=length,
            inner=self._inner - sum(step.inner for step in self.history),
            exit=reason,
            matvecs=self._matvecs(),
            evaluations=self.system.evaluations,
            seconds=self.watch.seconds,
            event="; ".join(self.preconditioner.events),
        )
        self.preconditioner.events.clear()
        self.history.append(record)
        if self.callback:
            self.callback(record)

    def _result(self, converged: bool) -> NewtonResult:
        preconditioner, team, here = self.preconditioner, self.system.team, self.here
        stats = Stats(
            outer=len(self.history) - 1,
            inner=self._inner,
            matvecs=self._matvecs(),
            seconds=self.watch.seconds,
            setup_seconds=preconditioner.setup_seconds,
            method="newton",
            precond=preconditioner.plan.kind,
            update=preconditioner.P.name if preconditioner.P else "none",
            reason=f"{preconditioner.plan.reason}: {preconditioner.P.P0.description}" if preconditioner.P else "",
            events=(*(step.event for step in self.history if step.event), *preconditioner.events),
            reductions=team.reductions,
            threads=team.threads,
            compile_seconds=self.watch.compile_seconds,
        )
        return NewtonResult(here.x.reshape(self.system.shape), here.residual, converged, tuple(self.history), stats)


def backtrack(system: System, here: Point, s: Array) -> tuple[Point, float] | None:
    """The first acceptable ``x + t s`` from t = 1 down, and t. None if x has stopped moving before one is found.

    F is the gradient of a convex energy. PCG's iterates always lead down in that, but in ‖F‖ only once they are
    accurate. The energy itself is unknown, but it has fallen if its slope ``F(x + t s)ᵀs`` is still negative. A step
    may also go a little past the lowest point, if it lowers ‖F‖.
    """
    length, t = np.abs(s).max(), 1.0
    if not 0 < length < np.inf:
        return None
    direction = s / length
    slope, least = here.F @ direction, np.finfo(float).eps * min(length, np.abs(here.x).max() or length)
    while t * length > least:
        trial = system.at(here.x + t * s)
        if trial.residual > _WILD * here.residual or trial.residual == np.inf:
            t /= 10
            continue
        new_slope, lower = trial.F @ direction, trial.residual < (1 - _SUFFICIENT * t) * here.residual
        if slope <= new_slope <= _SUFFICIENT * slope or (lower and new_slope <= -_OVERSHOOT * slope):
            return trial, t
        t /= 2
    return None
