"""Solves with ``K = A − σM`` for a shift σ inside the spectrum: by a factor, or by MINRES.

A factor without pivoting may be inaccurate, and any factor is useless if σ is an eigenvalue. Any σ nearby serves as
well. So pivoting is tried, and then σ is nudged, until the factor P passes this test::

    the spectral radius of I − P K is well below 1

Iterative refinement then makes up for the errors of P. And no matrix on the way from K to P⁻¹ is singular, so the two
have the same inertia: the negative pivots give a true count of the eigenvalues below σ.

Constraints that depend on others make K singular at every σ. Its null vectors then have no mass, so they stand for no
eigenvalue, and ``K x = M u`` still has solutions. P leaves out their pivots, and the test holds on the rest.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from qneig.eigen.bounds import mass_weights
from qneig.eigen.penalties import Penalties
from qneig.krylov.minres import LostDefiniteness, minres
from qneig.linalg import blocks
from qneig.linalg.operators import Action, Preconditioner, by_blocks
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array, adjoint, as_real, squared
from qneig.precond.base import External
from qneig.precond.context import Context, IndefiniteFactor

# The most that a step of refinement may leave of an error, and the steps of the power method that estimate this.
_CONTRACTION, _POWER_STEPS = 0.03, 3

# An estimate below this needs no further step.
_SURE = 1e-6

# Solves are refined down to a backward error of the first figure, or of the second where that is too rough.
ROUGH, _FINE = 1e-10, 1e-15
_MOST_REFINEMENTS = 8

# Each nudge is this many times the last, up to this share of a typical row.
_GROWTH, _FURTHEST = 100, 0.02

# A factor with zero pivots has to solve ``K x = M u`` to this relative residual. A null vector with mass leaves 1.
_CONSISTENT = 1e-4

# MINRES aims at one of these relative residuals, and takes at most this many iterations for each row.
_MINRES_TOL, _LOOSE_TOL, _MINRES_PER_ROW = 1e-13, 1e-3, 10

# A solve that leaves more of a random vector than this may have left all that is along an eigenvector near the shift.
_ROUGHEST = 1e-6


class Inverse(Preconditioner):
    """K⁻¹, on the vectors that are orthogonal to the columns of a `border` if there is one."""

    below: int | None = None  # how many eigenvalues are below the shift, up to a constant, if that is known
    fewest = 0  # no shift has a lower count than this, so at this count no eigenvalue is below the shift
    dependent = 0  # how many constraints depend on others: the null vectors that A and M share, apart from empty rows
    iterations = 0  # of MINRES, so far
    loose = False  # whether the solves are only for Newton's steps, so that MINRES need not be exact
    fell_short = False  # MINRES has run out of iterations, so a search may have overlooked any eigenvalue

    def __init__(self, pencil: Pencil, shift: float) -> None:
        self.pencil, self.team, self.shift = pencil, pencil.team, shift
        self._border = self._solved = np.empty((pencil.rows, 0))

    def constrain(self, border: Array, width: int) -> None:
        """Eliminate the border by its Schur complement, whose inertia corrects the count."""
        if not border.shape[1]:
            return
        solved = by_blocks(self._solve, border, width)
        schur = self.team.sum(adjoint(border) @ solved)
        self._border, self._solved = border, solved @ np.linalg.inv(schur)
        if self.below is not None:
            self.below -= int(np.count_nonzero(np.linalg.eigvalsh(schur) < 0))

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        self._solve(G, Z)
        self.pencil.constrain(Z)
        for _ in range(2 * bool(self._border.shape[1])):
            Z -= self._solved @ self.team.sum(adjoint(self._border) @ Z)

    def _solve(self, B: Array, X: Array) -> None:
        raise NotImplementedError


class Direct(Inverse):
    """It is of use only if it has `passed` the test."""

    def __init__(self, context: Context, shift: float, factor: IndefiniteFactor, width: int, fine: bool) -> None:
        super().__init__(context.pencil, shift)
        self._factor, self.dependent = factor, factor.zero
        self.below = factor.negative - self.pencil.constrained_below(shift)
        self.fewest = max(context.nonpositive - factor.zero, 0)
        self.description, weights = f"a factor with {factor.entries:,} entries", _weights(context, shift)
        B, X, R = self.pencil.allocate(3, self.pencil.rows, width)
        backward = self._trial(weights, B, X, R)  # Forces on all rows stir any null vector that the factor has kept.
        contraction = self._contraction(weights, X, R)
        if self.dependent:  # Only forces on the rows with mass have a solution.
            backward = self._trial(weights * ~context.massless, B, X, R)
        aim, self._refinements = _FINE if fine else ROUGH, 0
        if contraction < 1 and backward > aim:
            steps = np.log(aim / backward) / np.log(max(contraction, 1e-16))
            self._refinements = min(int(np.ceil(steps)), _MOST_REFINEMENTS)
        self.passed = contraction < _CONTRACTION
        if not (backward <= ROUGH or context.needs_pivoting):  # One more factor costs less than refining each solve.
            self.passed, context.needs_pivoting = False, True
        if self.passed and self.dependent:
            self._solve(B, X)
            self.pencil.apply_shifted(shift, X, R)
            self.passed = not self.team.any(~(np.abs(R - B).max(axis=1) < _CONSISTENT * np.sqrt(weights)))

    def _trial(self, weights: Array, B: Array, X: Array, R: Array) -> float:
        """Make a random B, ``X = P B`` and ``R = K X``. Returns the backward error of that solve."""
        np.random.default_rng(self.team.rank).random(out=as_real(B))
        as_real(B)[:] -= 0.5
        blocks.scale_rows(self.team, np.sqrt(weights), B, B)
        self._factor.solve(B, X)
        size = self.pencil.A.apply_and_size(X, R, np.ones(B.shape[1], bool))
        self.pencil.apply_shifted(self.shift, X, R)
        residual, product = blocks.subtract(self.team, R, 1.0, B.copy())
        return float((residual / (size + product)).max())

    def _contraction(self, weights: Array, X: Array, R: Array) -> float:
        """About the spectral radius of ``I − P K``, by the power method from X, where ``R = K X``."""

        def norms(Y: Array) -> Array:
            return np.sqrt(self.team.sum(weights @ squared(Y)))

        for step in range(_POWER_STEPS):  # X ← (I − P K) X
            if step:
                self.pencil.apply_shifted(self.shift, X, R)
            self._factor.solve(R, R)
            blocks.subtract(self.team, X, 1.0, R)
            after = norms(R)
            if not _SURE < (contraction := float((after / norms(X)).max())) < np.inf:
                break
            blocks.scale(self.team, R, 1 / np.maximum(after, 1e-300), X)
        return contraction

    def _solve(self, B: Array, X: Array) -> None:
        self._factor.solve(B, X)
        for _ in range(self._refinements):
            self.pencil.apply_shifted(self.shift, X, R := np.empty_like(X))
            blocks.subtract(self.team, B, 1.0, R)
            self._factor.solve(R, R)
            blocks.subtract(self.team, R, 1.0, X)


class Iterative(Inverse):
    def __init__(self, pencil: Pencil, shift: float, P0: Preconditioner, stop: Callable[[], object]) -> None:
        super().__init__(pencil, shift)
        self._P0, self._stop, self.description = P0, stop, f"MINRES with {P0.description}"
        (penalties := Penalties(pencil)).select(abs(shift) or pencil.typical_ratio)
        self._held, discs = penalties.rows, pencil.A.discs()
        self._diagonal = discs[0][self._held, None] if discs else 1.0

    def precondition(self, R: Array, Z: Array) -> None:
        """R is projected in place. Otherwise what rounding leaves outside the constraints would grow in MINRES."""
        self.pencil.remove_reactions(R, of_product=False)
        # Rows with a penalty get their diagonal. Under a P0 that knows nothing of them, they would drown all others.
        held = R[rows := self._held]
        R[rows] = 0
        self._P0.apply(R, Z)
        R[rows], Z[rows] = held, held / self._diagonal
        self.pencil.constrain(Z)

    def minres(self, shift: Array | float, P: Action, B: Array, X: Array, tol: float) -> None:
        K, most = partial(self.pencil.apply_shifted, shift), _MINRES_PER_ROW * self.pencil.size + 100
        try:
            iterations, residual = minres(self.team, K, P, B, X, tol, most, self._stop)
        except LostDefiniteness as error:  # The user's P0 is at fault only if it fails without the projections too.
            self._P0.apply(error.r, X)
            if isinstance(self._P0, External) and (blocks.dots(self.team, error.r, X) < 0).any():
                message = "precond has to be positive definite, also for eigenvalues inside the spectrum"
                raise ValueError(message) from None
            raise
        self.iterations += B.shape[1] * iterations
        self.fell_short |= not residual <= max(2 * tol, _ROUGHEST)

    def _solve(self, B: Array, X: Array) -> None:
        self.minres(self.shift, self.precondition, B, X, _LOOSE_TOL if self.loose else _MINRES_TOL)


def factor_near(context: Context, shift: float, nudge: float, width: int, fine: bool) -> Direct | None:
    """A factor that passes the test: at the shift, or moved from it by a growing multiple of `nudge`."""
    offset, extra = 0.0, 1.0 * context.empty_rows(context.A.discs()[0])
    while abs(offset) <= _FURTHEST * max(context.pencil.typical_ratio, abs(shift)):
        with np.errstate(all="ignore"):
            for factor in context.indefinite_factors(shift + offset, extra):
                inverse = factor and Direct(context, shift + offset, factor, width, fine)
                if inverse and inverse.passed:
                    return inverse
                del factor, inverse  # Their memory is needed for the next.
        offset = _GROWTH * offset or nudge
    return None


def _weights(context: Context, shift: float) -> Array:
    """For norms that depend neither on the units of the unknowns nor on those of the constraints."""
    pencil, diagonal, mass = context.pencil, context.A.discs()[0], context.pencil.mass_discs()
    assert mass
    if not context.has_multipliers:
        return mass_weights(diagonal, mass[0], pencil.typical_ratio)
    # Multipliers may be the typical rows. So each unknown is weighted by about its own pivot, and each multiplier by
    # the pivot that it has once its unknowns are eliminated.
    weights = mass_weights(diagonal, (abs(shift) + pencil.typical_ratio * (diagonal == 0)) * mass[0], 1.0)
    pivots = context.A.squares_times(~context.multipliers / weights)
    return np.where(context.multipliers & (pivots > 0), pivots, weights)
