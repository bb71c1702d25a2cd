"""The cheap check for a missed eigenvalue: one solve by PCG, with a random right-hand side.

No eigenvalue below τ was missed if ``J = A − τM`` is positive definite on the complement of the Ritz vectors. Suppose
that it is not. Then the preconditioned J has an eigenvector x with an eigenvalue of at most zero. For as long as PCG
meets only positive curvature, the component of its residual along x cannot shrink::

    ‖g‖ ≥ |xᴴ g| / ‖x‖ ≥ |xᴴ g₀| / ‖x‖

For a random g₀ the right side is about the size of one entry of g₀, whatever the preconditioner. So if PCG brings ‖g‖
well below that size, it is very unlikely that such an x exists. That takes three to six digits, where converging a
further eigenpair takes ten. The lanes of a block are independent trials, so with more lanes each needs fewer digits.

If PCG meets negative curvature, its direction is lower than the last Ritz vector, and the solve goes on from there.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qneig.eigen.kept_space import KeptSpace
from qneig.eigen.newton.preconditioner import AdaptivePreconditioner
from qneig.eigen.random_vectors import RandomVectors
from qneig.eigen.ritz import RitzPairs
from qneig.eigen.space import SearchSpace
from qneig.eigen.starts.base import Start
from qneig.eigen.verify.inertia import MARGINS
from qneig.krylov.exits import Exit
from qneig.krylov.projected import Equations, ProjectedPCG
from qneig.linalg import blocks
from qneig.linalg.scalars import Array
from qneig.precond.base import Identity, Rounded
from qneig.precond.given import GivenDiagonal

# The most that the chance can be of passing over an eigenvalue just below τ. For a lower one it is far less.
_CHANCE = 1e-4

# Along any unit vector, noise that is uniform in (−½, ½) has a density of at most √2 (Ball, 1986).
_DENSITY = 2**0.5

# τ may be raised by this share of the way up to the last guard, so that guards can be projected out, or float32 used.
_RAISE = 0.15

# For a sweep's later problems, τ goes this share of the way from the last wanted eigenvalue to the next.
_INTO_GAP = 0.8

# Rounding to float32 moves an eigenvalue by less than this share of the size of its product.
_SINGLE_BLUR = 2e-7

_MOST_ITERATIONS = 3000

# PCG's exits are for a Newton step. For a residual this small its nonlinear terms vanish.
_TINY = 1e-60


@dataclass
class CurvatureTest:
    """A test that was interrupted leaves its `residual`. The bound holds across restarts, so it can go on from that."""

    space: SearchSpace
    preconditioner: AdaptivePreconditioner
    random: RandomVectors
    residual: Array | None = None
    lower: Array | None = None  # columns with a Rayleigh quotient below τ, if the last test came upon any
    cleared: float = -np.inf  # the last test found nothing else below this

    def passes(self, pairs: RitzPairs, start: Start, stop: Callable[[], object], into_gap: bool = False) -> bool:
        """Whether it shows that these converged pairs are the leftmost. If it shows that they are not, see `lower`."""
        tau, self.lower = float(pairs.theta[pairs.wanted - 1] - MARGINS[0] * pairs.resolution[pairs.wanted - 1]), None
        if isinstance(self.space, KeptSpace) and self.space.keeps_products:
            wanted, cutoff = pairs.of_wanted, self.space.criterion.cutoff
            for beyond in wanted.theta[wanted.theta - wanted.bounds > cutoff][:1]:
                tau = float(cutoff + _RAISE * (beyond - cutoff))  # An eigenvalue at the cutoff itself is wanted.
            return self._passes_beside_basis(self.space, tau, pairs, stop)
        k, aim = pairs.wanted, tau
        if into_gap and pairs.live > k and self.residual is None:
            aim += _INTO_GAP * max(pairs.theta[k] - pairs.radius[k] - pairs.theta[k - 1], 0)
        quick = _quick_settings(pairs, aim, self.preconditioner.plan.single)
        exits, directions = self._solve(pairs, *quick, start, stop)
        self.cleared = aim if (exits == Exit.TOLERANCE).all() else -np.inf
        if Exit.CURVATURE in exits and quick[0] > tau:  # That may be an eigenvalue between the two τ.
            exits, directions = self._solve(pairs, tau, np.arange(len(pairs.theta)) < pairs.wanted, False, start, stop)
        if Exit.CURVATURE in exits:
            self.lower = directions[:, exits == Exit.CURVATURE]
        return bool((exits == Exit.TOLERANCE).all())

    def _passes_beside_basis(self, space: KeptSpace, tau: float, pairs: RitzPairs, stop: Callable[[], object]) -> bool:
        """The same test on the Schur complement of J outside the whole basis, whose products are known.

        That has no negative eigenvalue unless J has more than the basis shows, and it is far better conditioned than J.
        Under a diagonal P0 the noise is scaled to be white for it, and the smaller residual of MINRES is the bound.
        """
        team, pencil, P0 = space.team, space.pencil, self.preconditioner.P.P0
        self.preconditioner.follow(tau, float(pairs.theta[0]))
        (theta, AV), (U, MU), (g, z, d) = space.products_above(tau), space.deflation, pencil.allocate(3, pencil.rows, 1)
        if self.residual is not None:
            g[:] = self.residual
        elif isinstance(P0, GivenDiagonal):
            blocks.scale_rows(team, P0.weights**-0.5, self.random.draw(g), g)
        else:
            self.random.draw(g)
        self.residual = g
        white = isinstance(P0, GivenDiagonal | Identity)
        small = (_CHANCE / np.pi) ** 0.5 / _DENSITY if pencil.is_complex else _CHANCE / (2 * _DENSITY)
        rho, reached = np.inf, 0.0  # the reciprocal of the squared residual
        for _ in range(_MOST_ITERATIONS):
            blocks.combine(team, MU, -blocks.grams(team, U, g)[0], g)
            P0.apply(g, z)
            before, rho = rho, blocks.dot(team, g, z)
            reached = reached + 1 / max(rho, 1e-300) if white else 1 / max(blocks.dot(team, g, g), 1e-300)
            if reached * small**2 > 1 or not rho > 0 or stop():
                break
            blocks.combine(team, U, -blocks.grams(team, MU, z)[0], z)
            blocks.subtract(team, d, -rho / before, z)
            d, z = z, d
            pencil.apply_shifted(tau, d, z)
            blocks.combine(team, AV, -blocks.grams(team, AV, d)[0] / (theta - tau)[:, None], z)
            if not (curvature := blocks.dot(team, d, z)) > 0:
                self.lower, self.residual = d, None
                return False
            blocks.subtract(team, z, rho / curvature, g)
        self.residual = g if reached * small**2 <= 1 and stop() else None
        return bool(reached * small**2 > 1)

    def _solve(
        self, pairs: RitzPairs, tau: float, deflated: Array, single: bool, start: Start, stop: Callable[[], object]
    ) -> tuple[Array, Array]:
        """Why PCG stopped in each lane, and its last directions. The vectors that are `deflated` are left out."""
        space, team, w, plan = self.space, self.space.team, self.space.width, self.preconditioner.plan
        precision, P0 = np.float32 if single else np.float64, self.preconditioner.P.P0
        if self.preconditioner.traits.identity:
            P = start.check_preconditioner(pairs) or P0
        else:
            P = Rounded(team, P0) if plan.single and not single else P0
        U, MU = space.deflation
        if single or not deflated[pairs.wanted : pairs.live].all():
            mask = np.append(np.ones(space.fixed * w), deflated).reshape(-1, w)
            U = _masked(space, U, mask, precision)
            MU = U if space.pencil.M is None else _masked(space, MU, mask, precision)
        pcg, length = ProjectedPCG(space.pencil, space.scratch(precision)), (space.pencil.size / 12) ** 0.5
        if self.residual is None:
            blocks.scale(team, self.random.draw(pcg.g), 1 / length, pcg.g)
        else:
            pcg.g[:] = self.residual
        space.pencil.remove_reactions(pcg.g, of_product=False)
        blocks.combine(team, MU, -blocks.grams(team, U, pcg.g)[0], pcg.g)
        ones, everyone, small = np.ones(w), np.ones(w, bool), _CHANCE ** (1 / w) / (2 * _DENSITY) / length
        scalars = tau * ones, tau * ones, _TINY * ones, ones, _TINY * small * ones
        equations = Equations(everyone, everyone, *scalars, np.empty(0, np.intp), 0.0, np.inf)
        try:
            outcome = pcg.solve(U, MU, P, equations, _MOST_ITERATIONS, lambda: pcg.met_trouble or stop())
        except BaseException:
            self.residual = None if pcg.met_trouble else pcg.g.copy()
            raise
        self.preconditioner.note_check(int(outcome.steps.max()), -np.log(small))
        self.residual = pcg.g.copy() if outcome.met(Exit.INTERRUPTED) and not pcg.met_trouble else None
        return outcome.exits, pcg.d


def _quick_settings(pairs: RitzPairs, tau: float, single: bool) -> tuple[float, Array, bool]:
    """A higher τ, a mask of the Ritz vectors that are projected out, and whether float32 will do.

    Projecting out a guard speeds up PCG. To make up for its residual r, τ has to rise by ``r² / (θ − τ)``.
    """
    k, live = pairs.wanted, pairs.live
    room = _RAISE * (pairs.theta[live - 1] - tau)
    rises = np.square(np.maximum(pairs.radius, pairs.residual_error)[k:live]) / (pairs.theta[k:live] - tau).clip(1e-300)
    deflated = np.arange(len(pairs.theta)) < k
    deflated[k:live] = rises <= room / max(live - k, 1)
    blur = _SINGLE_BLUR * (pairs.size / pairs.mass)[:k].max()
    single = single and blur <= room
    return float(tau + rises[deflated[k:live]].sum() + single * blur), deflated, bool(single)


def _masked(space: SearchSpace, stack: Array, mask: Array, precision: type) -> Array:
    copy = space.pencil.allocate(*stack.shape, precision=precision)
    for block, factors, target in zip(stack, mask, copy):
        blocks.scale(space.team, block, factors, target)
    return copy
