"""Solves ``Πᴴ (A − θM) Π x = Πᴴ b`` for an eigenvalue θ and a column b, with ``Π = I − U Uᴴ M``, a block at a time.

That is the correction equation with another right-hand side. If U holds the leftmost eigenvectors it is positive
definite, and projected PCG solves it. Otherwise, with ``K = A − σM`` for a σ amid the eigenvalues of U, it becomes::

    (I − (θ − σ) K⁻¹ M) x = K⁻¹ b

This operator has the eigenvalue ``(λ − θ) / (λ − σ)`` for each λ outside U, which is positive on both sides of those.
So conjugate gradients solve it in the inner product of M. Either way, the true residual decides when to stop.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qneig.eigen.penalties import Penalties
from qneig.eigen.ritz import Criterion
from qneig.eigen.slicing.inverse import Inverse, Iterative, factor_near
from qneig.krylov.projected import Equations, ProjectedPCG
from qneig.linalg import blocks
from qneig.linalg.operators import by_blocks
from qneig.linalg.scalars import Array
from qneig.precond.base import Rounded
from qneig.precond.choice import Chooser, NoShiftError
from qneig.precond.kind import Work
from qneig.precond.plan import Plan
from qneig.results import ConvergenceError

# Takes a block of unit residuals, their eigenvalues, and how far each has to fall (1 if not at all). Returns a step.
Method = Callable[[Array, Array, Array], Array]

# A method runs this many iterations at most. It is started again for as long as that halves a residual.
_MOST_ITERATIONS = 3000

# It aims this far below the target, since the residual that it carries along drifts from the true one.
_AIM = 0.5

# PCG leaves out the rows with a penalty, and cannot see past what it leaves on them. The next start takes that up.
_DEEPEST_WITH_PENALTIES = 1e-6

# The rounding floor counts up to this share of the right-hand side. Beyond it the equation is as good as singular.
_HIGHEST_FLOOR = 0.1

# PCG is told that its residuals have this size. The next Newton iterate then plays no part in when it stops.
_TINY = 1e-30

# A factor magnifies the errors along U. So its shift keeps this share of their size away from the eigenvalues, and this
# many error bounds. Below them, it also keeps this share of their spread.
_SHARE_OF_SIZE, _BOUNDS, _SHARE_OF_SPREAD = 1e-6, 1e3, 0.01

# The equations are solved as accurately as the eigenvalues are known, within these limits.
_TIGHTEST, _LOOSEST = 1e-10, 1e-6


class AdjointEquations:
    """`theta` and U are eigenpairs of the chooser's pencil, with this error `bound`. There are `count` equations."""

    def __init__(self, chooser: Chooser, theta: Array, U: Array, bound: float, count: int) -> None:
        self.chooser, self.pencil, self.team = chooser, chooser.pencil, chooser.pencil.team
        self.theta, self.width, scale = theta, 1 if count == 1 else 4 if count <= 4 else 8, np.abs(theta).max() or 1.0
        self.aside = float(max(_SHARE_OF_SIZE * scale, _BOUNDS * bound))  # how far a shift keeps from an eigenvalue
        self.tol = min(max(bound / scale, _TIGHTEST), _LOOSEST)
        self.U = self.MU = blocks.stack_of(U, self.width)
        if M := self.pencil.M:
            self.MU = blocks.stack_of(by_blocks(M.apply, U, self.width), self.width)

    def at_the_left_end(self, theta: Array, B: Array, earlier: Plan | None) -> Array | None:
        """The solutions for these eigenvalues and columns, or None if PCG fails. `earlier` is the solve's own P0."""
        if not self.chooser.context.has_multipliers:
            with contextlib.suppress(NoShiftError):
                return self._solve(self._projected_pcg(self._plan(earlier, len(theta))), theta, B)
        return None

    def amid(self, run: Array, theta: Array, B: Array) -> Array:
        """The same for some of a `run` of eigenvalues, between which the pencil has no others."""
        inverse = self._inverse(float(run.min() + run.max()) / 2)
        if inverse and (X := self._solve(self._shift_and_invert(inverse), theta, B)) is not None:
            return X
        raise ConvergenceError(
            "the equations for the derivatives of the eigenvectors did not converge. An eigenvalue that the result "
            "lacks may be very near one that it has: ask for more pairs, or lower tol"
        )

    def _solve(self, method: Method, theta: Array, B: Array) -> Array | None:
        solutions, (b, x) = np.empty_like(B), self.pencil.allocate(2, len(B), self.width)
        sizes = np.abs(B).max(axis=0).clip(np.finfo(float).tiny)  # The square of a column could underflow.
        # The highest eigenvalues take the most iterations, so it is the lowest that get a block which is not full.
        for stop in range(len(theta), 0, -self.width):
            columns = slice(max(stop - self.width, 0), stop)
            count, values = stop - columns.start, np.zeros(self.width)
            b[:, :count], b[:, count:], x[:], values[:count] = B[:, columns] / sizes[columns], 0, 0, theta[columns]
            if not self._refine(method, values, b, x):
                return None
            solutions[:, columns] = x[:, :count] * sizes[columns]
        return solutions

    def _refine(self, method: Method, theta: Array, b: Array, x: Array) -> bool:
        team, before, (r, Mx) = self.team, np.full(self.width, np.inf), self.pencil.allocate(2, *b.shape)
        first, everyone = np.sqrt(blocks.dots(team, b, b)[0]), np.ones(self.width, bool)
        while True:
            size, M = self.pencil.A.apply_and_size(x, r, everyone), self.pencil.M
            size += np.abs(theta) * (M.apply_and_size(x, Mx, everyone) if M else np.linalg.norm(x, axis=0))
            blocks.subtract(team, Mx if M else x, theta, r)
            np.subtract(b, r, out=r)
            blocks.combine(team, self.MU, -blocks.grams(team, self.U, r)[0], r)
            norm = np.sqrt(blocks.dots(team, r, r)[0])
            target = np.minimum(self.tol * first + Criterion(0, 0.0).floor(size), _HIGHEST_FLOOR * first)
            if (done := norm <= target).all():
                return True
            if not (done | (norm < before / 2)).all():
                return False
            before, norm = np.where(done, np.inf, norm), np.where(done, np.inf, norm)
            blocks.scale(team, r, 1 / norm, r)
            step = method(r, theta, np.where(done, 1.0, _AIM * target / norm))
            blocks.subtract(team, step, -np.where(done, 0.0, norm), x)

    def _plan(self, earlier: Plan | None, count: int) -> Plan:
        """The eigenvalues are known, so an exact factor gets a shift just below them, unless float32 forbids that."""
        if earlier and not self.chooser.traits(earlier.kind).exact:
            return earlier
        if not self.chooser.traits((plan := self.chooser.first(Work(count, count), earlier)).kind).exact:
            return plan
        near = float(self.theta.min() - max(_SHARE_OF_SPREAD * np.ptp(self.theta), self.aside))
        return replace(plan, shift=min(plan.shift, near) if plan.rounded else near)

    def _projected_pcg(self, plan: Plan) -> Method:
        P0, plan = self.chooser.build(plan)
        P = Rounded(self.team, P0) if plan.single else P0
        pcg, w = ProjectedPCG(self.pencil, self.pencil.allocate(1, *self.U.shape[1:])), self.width
        (penalties := Penalties(self.pencil)).select(float(np.abs(self.theta).max()))
        held, diagonal = penalties.rows, self.chooser.context.A.summary.diagonal
        deepest = _DEEPEST_WITH_PENALTIES if len(held) else 0.0

        def step(r: Array, theta: Array, fall: Array) -> Array:
            pcg.g[:], pcg.g[held], active = r, 0, fall < 1
            scalars = theta, theta, np.full(w, _TINY), np.zeros(w), _TINY * np.maximum(fall, deepest)
            equations = Equations(active, active, *scalars, held, forcing=0.0, rise=np.inf)
            pcg.solve(self.U, self.MU, P, equations, _MOST_ITERATIONS, lambda: pcg.met_trouble)
            penalties.relax(pcg.s, pcg.z, theta, active)
            pcg.s[held] += r[held] / diagonal[held, None]
            return np.zeros_like(r) if pcg.met_trouble else pcg.s

        return step

    def _inverse(self, centre: float) -> Inverse | None:
        """By a factor if the solve could have one, and otherwise by MINRES. The centre may be an eigenvalue."""
        chooser, aside = self.chooser, min(self.aside, _SHARE_OF_SIZE * self.pencil.typical_ratio)
        exact = chooser.name == "auto" or chooser.traits(chooser.name).exact
        if obstacle := chooser.context.obstacle_to_counting() if exact else "another P0 was named":
            return Iterative(self.pencil, centre + aside, chooser.build(chooser.for_minres(centre, obstacle))[0], bool)
        return factor_near(chooser.context, centre + aside, aside, self.width, fine=False)

    def _shift_and_invert(self, inverse: Inverse) -> Method:
        team, M = self.team, self.pencil.M
        inverse.constrain(blocks.columns(team, self.MU, len(self.theta)), self.width)

        def mass(X: Array) -> Array:
            return by_blocks(M.apply, X, self.width) if M else X

        def step(b: Array, theta: Array, fall: Array) -> Array:
            x, r, d, v = self.pencil.allocate(4, *b.shape)
            inverse.apply(b, r)
            first = rho = blocks.dots(team, r, mass(r))[0]
            d[:] = r
            for _ in range(_MOST_ITERATIONS):
                if not (running := rho > fall**2 * first).any():
                    break
                inverse.apply(Md := mass(d), v)
                v[:] = d - (theta - inverse.shift) * v
                alpha = np.divide(rho, blocks.dots(team, Md, v)[0], out=np.zeros(len(rho)), where=running)
                x += alpha * d
                r -= alpha * v
                before, rho = rho, blocks.dots(team, r, mass(r))[0]
                d[:] = r + np.divide(rho, before, out=np.zeros(len(rho)), where=running) * d
            return x + r  # That is K⁻¹ (b + (θ − σ) M x), which is also right where there is no mass.

        return step
