"""What buckling needs beyond the leftmost eigenvalues θ = −1/λ of the pencil (−G, K)."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qneig.eigen.mirror import INFINITE_LOAD
from qneig.eigen.multipliers import Multipliers
from qneig.eigen.options import Options
from qneig.eigen.ritz import Measures
from qneig.krylov.lanczos import extreme_eigenvalues
from qneig.linalg.operators import Preconditioner, by_blocks
from qneig.linalg.pencil import Pencil, Transform
from qneig.linalg.scalars import EPS, Array, squared
from qneig.precond.choice import Chooser, NoShiftError
from qneig.precond.context import Context
from qneig.precond.kind import Work, block_shape
from qneig.results import EigenResult, Step

# For a shift of this many typical rows, −G − σK is a multiple of K.
_HUGE = 1e13

_LANCZOS_STEPS = 25

# The shift is this multiple of the estimate of θ₁, which errs on the high side.
_MARGIN = {True: 1.2, False: 2.0}

# It is at least this share of the largest |θ|, since the steps cannot tell a smaller θ₁ from zero.
_LEAST_SHIFT = 1e-4

# Steps of inverse iteration towards the softest motion of K. With a factor, each gains many digits on a null vector.
_INVERSE_STEPS = 2

# A force with entries from −½ to ½ has a part along any null vector. Its square is above this in all but 1 case in 400.
_UNBALANCED = 1e-6

# Solves converge to a load only if it is about this multiple of its rounding errors.
_BLURRED = 30

# The positive loads are counted if the Ritz values of this step do not show enough of them.
_DOUBT_AT = 5


def mechanism(sign: str) -> ValueError:
    return ValueError(
        f"the structure is a mechanism, or too near to one for float64: {sign}. K has to be positive definite, so "
        "look for a missing support, a loose part or a very soft spring"
    )


def _noise(pencil: Pencil) -> Array:
    return (np.random.default_rng(pencil.team.rank).random((pencil.rows, 1)) - 0.5).astype(pencil.dtype)


def _roots(pencil: Pencil) -> Array:
    """Of the diagonal of K, as a column, or ones if that is not known."""
    return np.sqrt(np.abs(discs[0] if (discs := pencil.mass_discs()) else np.ones(pencil.rows)))[:, None]


def shift_for_stiffness(pencil: Pencil) -> float:
    """The σ at which P0 is an inverse of K alone."""
    return -_HUGE * pencil.typical_ratio


def check_softest_motion(pencil: Pencil, inverse: Preconditioner) -> None:
    """Raise ValueError if inverse iteration with K finds a motion whose energy is lost in rounding."""
    team, K, roots = pencil.team, pencil.M, _roots(pencil)
    force = roots * _noise(pencil)
    assert K
    for _ in range(_INVERSE_STEPS):
        u = by_blocks(inverse.apply, force, 1)
        u /= team.max(np.abs(u)) or 1.0
        force = roots**2 * u
    bound = K.apply_and_size(u, force, np.ones(1, bool))[0] * np.sqrt(team.sum(squared(u).sum(axis=0)))[0]
    energy = abs(team.sum(u.conj().T @ force)[0, 0])
    if energy < EPS * bound and (not pencil.stored or energy < EPS * K.magnitudes(u)[0]):
        raise mechanism("it has a motion that takes no more energy than the rounding errors in K")


def shift_below_loads(pencil: Pencil, inverse: Preconditioner, exact: bool) -> tuple[float, float]:
    """A σ just below θ₁, and about the largest |θ|, by Lanczos steps with the P0 for `shift_for_stiffness`."""
    ends = extreme_eigenvalues(pencil.team, pencil.A.apply, inverse.apply, _noise(pencil), _LANCZOS_STEPS)
    lowest, highest = (-shift_for_stiffness(pencil) * end for end in ends)
    largest = max(abs(lowest), abs(highest)) or 1.0
    return min(_MARGIN[exact] * lowest, -_LEAST_SHIFT * largest), largest


class Buckling:
    """Pass it each step: it raises ValueError once too few loads are positive."""

    largest = 0.0  # an estimate of the largest |θ|, if there is one

    def __init__(self, context: Context, transform: Transform, options: Options, multipliers: Multipliers) -> None:
        self._context, self._unit, self._options, self.multipliers = context, transform.value_unit, options, multipliers
        pencil = context.pencil
        self._unplaced = pencil.stored and not context.has_multipliers
        if pencil.stored and not len(multipliers.rows):
            diagonal, radius = context.A.discs()
            if pencil.team.any(context.massless & ((diagonal != 0) | (radius > 0))):
                raise mechanism("G loads an unknown whose row of K is zero")
        if self._unplaced:
            # The entries say little of θ₁, which is lower than their ratios by up to the condition number of K.
            context.first_shift = shift_for_stiffness(pencil)

    def place_shift(self) -> bool:
        """Move the first shift to just below θ₁, which takes a P0 for K. False if there was nothing to do.

        Every start needs that, except block Lanczos.
        """
        if not self._unplaced:
            return False
        context, k, self._unplaced = self._context, self._options.k, False
        context.first_shift = shift_for_stiffness(context.pencil)
        chooser = Chooser(context, self._options.precond)
        plan = replace(chooser.first(Work(k, block_shape(k)[1], True)), single=False, rounded=False)
        with contextlib.suppress(NoShiftError):  # The descent comes upon the same, and has a rescue.
            P0, plan = chooser.build(plan)
            if (traits := chooser.traits(plan.kind)).from_entries:
                check_softest_motion(context.pencil, P0)
                context.first_shift, self.largest = shift_below_loads(context.pencil, P0, traits.exact)
        return True

    def check_solves(self, inverse: Preconditioner, shift: float, stop: Callable[[], object]) -> None:
        """Where no count can show a mechanism, MINRES has to. At this `shift`, the `inverse` is all but that of K."""
        pencil = self._context.pencil
        g, roots = _noise(pencil), _roots(pencil)
        check_softest_motion(pencil, inverse)
        pencil.apply_shifted(shift, by_blocks(inverse.apply, roots * g, 1), R := np.empty_like(g))
        left = pencil.team.sum(squared((R / np.where(roots > 0, roots, 1) - g)[roots > 0]).sum(keepdims=True))[0]
        if not (left < _UNBALANCED or stop()):
            raise mechanism("MINRES finds no displacement that balances a random force")

    def __call__(self, step: Step) -> None:
        context = self._context
        in_doubt = step.outer == _DOUBT_AT and step.phase != "slice" and step.eigenvalues[-1] >= 0
        if in_doubt and (self.largest or self._unplaced) and not context.obstacle_to_counting():
            shift = -INFINITE_LOAD * context.pencil.typical_ratio
            if factor := context.indefinite_factor(shift, 1.0 * context.empty_rows(context.A.discs()[0])):
                self._check_count(factor.negative)

    def check(self, result: EigenResult) -> None:
        """Raise ValueError unless these θ stand for as many loads as were asked for."""
        theta = result.eigenvalues
        bounds = result.error_bounds
        typical = self._context.pencil.typical_ratio * self._unit
        assert bounds is not None
        self.check_resolved(theta / self._unit, bounds / self._unit)
        if not self._options.interior:
            self._check_count(int(np.count_nonzero(theta + bounds < -INFINITE_LOAD * typical)))

    def check_stalled(self, pairs: Measures) -> None:
        """Raise ValueError if a solve stalled on a load that rounding blurs."""
        self.check_resolved(pairs.theta, _BLURRED * pairs.rounding_error)

    def check_resolved(self, theta: Array, errors: Array) -> None:
        """An error as large as θ makes a small θ an infinite load, and a large one a load that may be zero."""
        if (lost := (np.abs(theta) <= errors) & (np.abs(theta) > self._context.pencil.typical_ratio)).any():
            raise mechanism(f"a load factor of about {-1 / (theta[lost][0] * self._unit):.2g} cannot be told from zero")

    def _check_count(self, positive: int) -> None:
        if positive < (k := self._options.k):
            found = f"only {positive}" if positive else "no"
            advice = "Ask for fewer" if positive else "This load causes no buckling"
            raise ValueError(
                f"K u = λ G u has {found} positive load factor{'s' * (positive > 1)}, but k = {k}. {advice}. "
                "If your program writes (K + λ K_G) u = 0, then G is −K_G"
            )
