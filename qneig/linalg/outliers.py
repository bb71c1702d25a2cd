"""Rows that are almost zero beside the rest, as a Gaussian kernel gives for the outliers of a data set.

Each has an eigenvalue as tiny as itself, and an eigenvector that is almost a unit vector. For the usual rounding floor,
the other entries of that vector would have to be as tiny too, and no combination of vectors in floating point leaves
them so. With such rows the floor is therefore that of a typical row, as in a dense eigensolver.
"""

from __future__ import annotations

import numpy as np

from qneig.linalg.operators import Stored, typical
from qneig.linalg.sparse import Array

# A row is almost zero below this share of a typical one.
_NEGLIGIBLE = 1e-10

# This many such rows, all within this factor of each other, are a soft part of the model. Its eigenvalues do count.
_SOFT_ROWS, _SOFT_SPREAD = 10, 1e6


def outlier_scale(A: Stored, mass: Array) -> float:
    """The size of a typical row of ``M⁻¹A`` if there are such rows, and otherwise zero. `mass` is M's diagonal."""
    team, (diagonal, radius) = A.team, A.discs()
    if not team.any(A.least_diagonal < _NEGLIGIBLE * A.typical_size):
        return 0.0
    coupled = (radius > 0) & (mass > 0)
    couplings = radius[coupled] / mass[coupled]  # Unlike the diagonal, these know nothing of penalties.
    scale = typical(team, float(np.median(couplings)) if len(couplings) else 0.0)
    sizes = couplings + np.abs(diagonal[coupled]) / mass[coupled]
    tiny = sizes[sizes < _NEGLIGIBLE * scale]
    count = sum(team.gather(len(tiny)))
    soft_part = count >= _SOFT_ROWS and team.max(tiny) < _SOFT_SPREAD * team.min(tiny)
    return scale if count and not soft_part else 0.0
