"""How far a Ritz value can be from an eigenvalue, and when that is too far to pass in silence.

For a Ritz pair (θ, u) with the residual r, some eigenvalue is within ``‖M^(−1/2) r‖`` of θ. Rounding adds to that::

    bound = ‖M^(−1/2) r‖ + 2 ε |u|ᵀ (|A| + |θ||M|) |u|

The second term covers the errors in computing θ, and the effect of one rounding in each entry of A and M.

M may be singular, and solving with it is dear. So the first term is replaced by ``2 ‖W^(1/2) u‖ ‖W^(−1/2) r‖``, for a
positive diagonal W that is close to the diagonal of M. The error is of second order in r, so that is ample.
"""

import numpy as np

from qneig.arguments import warn
from qneig.eigen.ritz import Measures
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import EPS, Array

# A bound above this share of the eigenvalues' scale gives a warning.
LOOSE = 1e-2

_POINTER = "see the error bounds"


def mass_weights(stiffness: Array, mass: Array, typical: float) -> Array:
    """W, from the diagonals of A and M and a `typical` ratio of the two. It follows any scaling of the unknowns."""
    weights = mass + np.abs(stiffness) / typical
    return np.where(weights > 0, weights, 1.0)


def rounding_bound(magnitude: Array) -> Array:
    """The second term of the bound, from ``|u|ᵀ (|A| + |θ||M|) |u|`` or anything above it."""
    return 2 * EPS * magnitude


def eigenvalue_scale(wanted: Measures, pencil: Pencil) -> float:
    """What the bounds are compared with: the largest eigenvalue returned.

    If all of them may be zeros, it is the size that the first nonzero eigenvalue has on a mesh with as many rows.
    """
    sizes = np.abs(wanted.theta)
    return pencil.typical_ratio / pencil.size if (sizes <= wanted.bounds).all() else float(sizes.max())


def is_narrow(wanted: Measures, pencil: Pencil) -> bool:
    """Whether the bounds give no cause for a warning."""
    return not len(wanted.theta) or bool(wanted.bounds.max() <= LOOSE * eigenvalue_scale(wanted, pencil))


def loose_bounds_note(bounds: Array, scale: float, tol: float, atol: float = 0.0) -> str:
    """What to tell the user of these bounds, or nothing. `atol` is given if it is what the residuals meet."""
    if not (count := np.count_nonzero(bounds > LOOSE * scale)):
        return ""
    subject = (
        "The eigenvalue may be inaccurate" if len(bounds) == 1 else f"{count} of these eigenvalues may be inaccurate"
    )
    cause = (
        f"tol = {tol:g} allows that. Lower it."
        if bounds.max() <= 10 * tol * scale
        else f"atol = {atol:g} allows that."
        if atol
        else "Rounding errors in the largest entries of the matrices are that large. Look for very stiff links, "
        "needle-shaped elements or a mesh that is finer than needed."
    )
    return f"{subject}: {_POINTER}. {cause}"


def warn_of_loose_bounds(notes: tuple[str, ...]) -> None:
    """Repeat the note of `loose_bounds_note` as a warning, if it is among these."""
    for note in notes:
        if _POINTER in note:
            warn(note)
