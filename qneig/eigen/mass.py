"""Checks that M is semidefinite, and finds how well conditioned it is and how many finite eigenvalues it allows.

All that is said here is about M with its diagonal scaled to 1, if that is known, and without its rows of zeros.
"""

from dataclasses import dataclass
from itertools import islice
from weakref import WeakKeyDictionary

import numpy as np

from qneig.eigen.random_vectors import RandomVectors
from qneig.krylov.lanczos import coefficients, ritz_values, rules_out
from qneig.linalg import dense
from qneig.linalg.operators import times
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array, adjoint, fill_with_noise

# As shares of the largest eigenvalue: how far below zero printing a singular M to a few digits leaves its zeros, and
# how far from zero rounding does.
PRINTED, ROUNDED = 1e-5, 1e-13

# The most Lanczos steps: where a factor can settle what they leave open, where none can, and for a stiffness matrix,
# which the preconditioner of a buckling problem tests as it is built.
_STEPS_IF_STORED, _STEPS_IF_MATRIX_FREE, _STEPS_FOR_STIFFNESS = 300, 4000, 20

# The steps try to show that no eigenvalue is below this share of the lowest Ritz value, at this chance of an error.
_SHARE, _CHANCE = 0.2, 1e-3


@dataclass(frozen=True)
class MassSpectrum:
    lowest: float  # a bound on the eigenvalues; 0 if M is ill-conditioned or singular
    highest: float
    massless: int = 0  # the rows of zeros
    proved: bool = False  # by Gershgorin's discs. Lanczos steps make the bounds very likely only.
    undecided: bool = False  # it is not known whether M is semidefinite
    negative: bool = False  # an eigenvalue was seen that is below zero by more than rounding


_KNOWN: WeakKeyDictionary[Pencil, MassSpectrum] = WeakKeyDictionary()


def mass_spectrum(pencil: Pencil) -> MassSpectrum:
    """It is worked out once for a pencil. Raises ValueError if M is seen to be indefinite."""
    if pencil not in _KNOWN:
        _KNOWN[pencil] = MassSpectrum(1.0, 1.0, proved=True) if pencil.M is None else _examine(pencil)
    return _KNOWN[pencil]


def indefinite_mass(pencil: Pencil, sign: str = "it has a negative eigenvalue") -> ValueError:
    if pencil.names.M != "M":
        hint = "" if pencil.stored else ". If it has Lagrange multipliers, pass stored matrices"
        return ValueError(f"{pencil.names.M} has to be positive definite, but it has a negative eigenvalue{hint}")
    return ValueError(
        f"the mass matrix M is not positive semidefinite: {sign}. If it is a geometric stiffness, use qneig.buckling, "
        "or the command `qneig buckling`"
    )


def _examine(pencil: Pencil) -> MassSpectrum:
    team, massless, diagonal = pencil.team, 0, np.ones(pencil.rows)
    if discs := pencil.mass_discs():
        diagonal, radius = discs
        rows = (diagonal < 0) | (diagonal == 0) & (radius > 0), diagonal == 0
        negative, massless = map(int, team.sum(np.array([np.count_nonzero(each) for each in rows], float)))
        if negative:
            raise indefinite_mass(
                pencil, f"{negative} of its diagonal entries are negative, or zero in a row that is not"
            )
        if (spread := max(team.max(radius[diagonal > 0] / diagonal[diagonal > 0]), 0.0)) < 1 - PRINTED:
            return MassSpectrum(1 - spread, 1 + spread, massless, proved=True)
    inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)[:, None]
    start = fill_with_noise(pencil.allocate(pencil.rows, 1), team.rank) * np.sqrt(diagonal)[:, None]
    assert pencil.M
    steps = coefficients(team, pencil.M.apply, lambda G, Z: np.multiply(G, inverse, out=Z), start)
    entries: list[tuple[float, float]] = []
    most = (
        _STEPS_FOR_STIFFNESS if pencil.names.M != "M" else _STEPS_IF_STORED if pencil.stored else _STEPS_IF_MATRIX_FREE
    )
    while True:
        due = len(entries) + max(4, len(entries) // 4)
        entries += islice(steps, due - len(entries))
        values, exhausted = ritz_values(entries or [(0.0, 0.0)]), len(entries) < due
        lowest, highest = float(values[0]), float(values[-1])
        if lowest < -PRINTED * abs(highest):
            raise indefinite_mass(pencil)
        bound = _SHARE * lowest if lowest > PRINTED * highest else -PRINTED * highest
        if (decided := exhausted or rules_out(entries, bound, pencil.size, _CHANCE)) or len(entries) >= most:
            return MassSpectrum(
                max(bound, 0.0) * decided,
                highest + entries[-1][1] if entries else 0.0,
                massless,
                undecided=not decided,
                negative=lowest < -max(ROUNDED, pencil.M.noise) * highest,
            )


def mass_orthonormal(pencil: Pencil, X: Array) -> Array:
    """An M-orthonormal basis of the span of X."""
    for _ in range(2 if X.shape[1] else 0):
        try:
            X = X @ dense.orthonormalise(pencil.team.sum(adjoint(X) @ times(pencil.M, X)))
        except dense.NotDefiniteError:
            raise indefinite_mass(pencil) from None
    return X


def by_mass(pencil: Pencil, X: Array) -> tuple[Array, Array]:
    """M-orthogonal columns that span what these do, and a mask of those whose mass is more than rounding.

    With an ill-conditioned M, a light direction is lost in the Gram matrix of X, but is a column of its own here.
    """
    if discs := pencil.mass_discs():
        X = X / np.sqrt(np.where(discs[0] > 0, discs[0], 1.0))[:, None]
    masses, Q = np.linalg.eigh(pencil.team.sum(adjoint(X) @ times(pencil.M, X)))
    return X @ Q, masses > ROUNDED * masses[-1]


def mass_rank(random: RandomVectors, enough: int) -> int:
    """The rank of M, or `enough` if it is at least that. Raises ValueError if M is seen to be indefinite."""
    pencil, spectrum = random.pencil, mass_spectrum(random.pencil)
    if spectrum.lowest:
        return min(pencil.size - spectrum.massless, enough)
    X = random.identity() if pencil.size <= enough + 2 else random.noise(enough + 2)
    return min(enough, int(by_mass(pencil, X)[1].sum()))
