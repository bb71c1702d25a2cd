"""Finds a shift σ that is below the spectrum, and near enough to it for Lanczos to be quick."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from qneig.eigen.bounds import EPS
from qneig.eigen.small.lanczos import Estimate
from qneig.eigen.small.pencil import Definite, SmallPencil

# A zero eigenvalue is rounded by less than these shares of the largest: in float64, and if A was made in float32.
_ROUNDINGS = 10 * EPS, 1e-6


def first_shifts(pencil: SmallPencil) -> Iterator[float]:
    """Gershgorin's bound unless it is negative. Then zero, since A may still be semidefinite, and then the bound."""
    bound, largest = pencil.lower_bound, float(pencil.ratios.max())
    if bound > -_ROUNDINGS[0] * largest:
        # The bound may be an eigenvalue, as for a graph. The next is then seldom nearer than on a path of this length.
        yield (0.0 if pencil.consistent else bound) - pencil.ratios.min() / pencil.rows**2 - _ROUNDINGS[0] * largest
    elif pencil.like_a_graph:
        yield -pencil.ratios.min() / pencil.rows**2 - _ROUNDINGS[0] * largest
    if pencil.A.diagonal.min() >= 0:
        yield from (-share * largest for share in _ROUNDINGS)
    yield from (min(bound, 0.0) * multiple - _ROUNDINGS[1] * largest for multiple in (1, 10, 1e4))


def better_shifts(estimate: Estimate) -> Iterator[float]:
    """After a run with a poor shift. Its first Ritz value may still be well above the eigenvalue."""
    return (estimate.lowest - multiple * estimate.distance for multiple in (1, 8, 64))


def first_definite(pencil: SmallPencil, shifts: Iterable[float]) -> tuple[Definite, float] | None:
    """The first shift that makes ``A − σM`` positive definite, after its factor."""
    for shift in shifts:
        if factor := pencil.definite_factor(shift):
            return factor, shift
    return None
