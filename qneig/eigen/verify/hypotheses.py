"""What has to be true of M for an inertia count to count eigenvalues, and for an error bound to be a bound."""

from collections.abc import Callable

import numpy as np

from qneig.arguments import warn
from qneig.eigen.bounds import eigenvalue_scale, mass_weights
from qneig.eigen.mass import PRINTED, ROUNDED, indefinite_mass, mass_spectrum
from qneig.eigen.ritz import Measures
from qneig.factor.small import SmallFactor
from qneig.linalg.operators import Stored
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array
from qneig.precond.context import Context

# For a shift of this many typical rows, A − σM is a multiple of M wherever M has mass.
_HUGE = 1e40

# An eigenvalue below this multiple of a typical row, negated, stands for an infinite one.
_REMOTE = 100

# What a factor of M may cost, in the units of a forecast: seconds, or hours where there is no other way.
_AFFORDABLE, _DEAREST = 3e9, 1e13

# A sure bound takes the place of the estimate if it is at most this many times as wide, or within this share of the
# eigenvalues' scale.
_WIDER, _NARROW = 4, 1e-5

# On up to this many rows M is factored in a few milliseconds. That is done for a bound above this share of its θ.
_FEW_ROWS, _SHARP = 1000, 1e-7

ESTIMATED = "The error bounds are estimates: a sure bound needs a better conditioned {} without rows of zeros."


def is_semidefinite(context: Context, share: float) -> bool:
    """Whether M is positive definite once this share of its diagonal is added, as its factor shows."""
    discs, shift = context.pencil.mass_discs(), _HUGE * context.pencil.typical_ratio
    assert discs
    return _is_definite(context, -shift, shift * np.where(discs[0] > 0, share * discs[0], 1.0))


def _is_definite(context: Context, shift: float, extra: Array) -> bool:
    """Whether ``A − σM`` is, with this added to its diagonal."""
    if context.distributed:
        return bool((factor := context.indefinite_factor(shift, extra)) and not factor.negative)
    return context.analysis.factor(shift, extra, definite=True) is not None


def check_mass(context: Context, certify: bool) -> str:
    """Returns why a count would be no proof, or nothing. Raises ValueError if M is indefinite.

    M is factored for a certificate, and where Lanczos steps have not shown that it is positive definite. Printing a
    singular M to a few digits leaves tiny negative eigenvalues. Those give the pencil remote ones, which stand for
    infinite ones, so there is a warning only if they may not be remote.
    """
    pencil, spectrum = context.pencil, mass_spectrum(context.pencil)
    in_doubt = not spectrum.lowest and pencil.names.M == "M"
    if spectrum.proved or not (certify or in_doubt):
        return ""
    can_factor = not context.obstacle_to_counting(_DEAREST if certify or spectrum.undecided else _AFFORDABLE)
    if is_semidefinite(context, ROUNDED) if can_factor else not spectrum.negative:
        return ""
    if can_factor and not is_semidefinite(context, PRINTED):
        raise indefinite_mass(pencil)
    doubt = f"{pencil.names.M} has negative eigenvalues, though so small that they were taken for zeros"
    remote = can_factor and _is_definite(context, -_REMOTE * pencil.typical_ratio, np.zeros(pencil.rows))
    if in_doubt and not (remote or pencil.team.rank):
        warn(f"{doubt}. If they are more than rounding errors, some eigenvalues are missing")
    return doubt


def _exact_errors(pencil: Pencil, theta: Array, U: Array) -> Array | float:
    """``‖M^(−1/2) r‖`` for these pairs, or infinity if the entries of the matrices are not at hand."""
    A, M = (B.matrix.to_scipy() if isinstance(B, Stored) else getattr(B, "entries", None) for B in (pencil.A, pencil.M))
    if A is None or M is None or not (factor := SmallFactor.of(M.astype(U.dtype))) or factor.negative:
        return np.inf
    R = A @ U - M @ U * theta
    return np.sqrt(np.abs(np.sum(R.conj() * factor.solve(R), axis=0)))


def sure_bounds(wanted: Measures, pencil: Pencil, vectors: Callable[[], Array] | None = None) -> Array | None:
    """Error bounds that hold with this M, or None if they would be too wide to be of use.

    With D the diagonal of M and W ≤ c D, ``‖M^(−1/2) r‖`` is at most ``√(c κ) / 2`` times its estimate, where κ is the
    condition number of ``D⁻¹M``. Where M is cheap to factor, that norm itself is found from the pairs' `vectors`.
    """
    spectrum, excess = mass_spectrum(pencil), 1.0
    if pencil.M is None or not len(wanted.theta):
        return wanted.bounds
    if spectrum.massless or not spectrum.lowest:
        return None
    if (mass := pencil.mass_discs()) and (discs := pencil.A.discs()):
        excess = pencil.team.max(mass_weights(discs[0], mass[0], pencil.typical_ratio) / mass[0])
    factor = max((excess * spectrum.highest / spectrum.lowest) ** 0.5 / 2, 1.0)
    errors, cheap = factor * wanted.residual_error, pencil.size <= _FEW_ROWS and pencil.team.ranks == 1
    if vectors and cheap and factor > 1 and (errors > _SHARP * np.abs(wanted.theta)).any():
        errors = np.minimum(errors, _exact_errors(pencil, wanted.theta, vectors()))
    bounds = errors + wanted.rounding_error
    return bounds if factor <= _WIDER or bounds.max() <= _NARROW * eigenvalue_scale(wanted, pencil) else None
