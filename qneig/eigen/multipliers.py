"""Lagrange multipliers in buckling, where the pencil (−G, K) needs a semidefinite K.

With the constraints C and their multipliers μ, the problem is the first line. The second has the same u, with
θ = −1/λ and μ = s λ ν, and is one with multipliers like any other::

    K₀ u + Cᴴ μ = λ G u         C u = 0
    −G u + s Cᴴ ν = θ K₀ u      s C u = 0
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from qneig.linalg.intake import check_structure, is_matrix_free, nearest_unit, repaired
from qneig.linalg.pencil import Negated
from qneig.linalg.scalars import Array


@dataclass(frozen=True, eq=False)
class Multipliers:
    rows: Array = field(default_factory=lambda: np.empty(0, int))  # in the user's numbering
    scale: float = 1.0  # s, which gives the constraints about the size of G

    def restore(self, X: Array, theta: Array) -> None:
        """Turn ν into μ in these eigenvectors. θ is in the user's units."""
        X[self.rows] *= -self.scale / theta


def moved_to_load(A: Any, K: Any) -> tuple[Any, Any, Multipliers]:
    """The second pencil, from ``A = −G`` and K. That is the first as it was, unless the entries show multipliers."""
    unchanged = A, K, Multipliers()
    if is_matrix_free(A) or is_matrix_free(K) or A.shape != K.shape:
        return unchanged
    if sp.issparse(K):
        check_structure(K, "K")
    if (K.diagonal().real > 0).all():
        return unchanged
    check_structure(A := sp.csr_array(A), "G")
    A, K = repaired(A, Negated("G")), repaired(sp.csr_array(K), "K")
    bare = (K.diagonal().real <= 0) & (abs(A).sum(axis=1) == 0)
    marked = bare & (abs(K) @ ~bare > 0)  # The master node of a rigid link is bare too, but touches only multipliers.
    on, off = sp.diags_array(1.0 * marked), sp.diags_array(1.0 * ~marked)
    C, D = on @ K @ off, on @ K @ on
    # In ``C u + D μ = 0`` the second term has to vanish. It does if D C = 0, as for doubled multipliers.
    if not (marked.any() and A.count_nonzero()) or (D @ C).count_nonzero():
        return unchanged
    scale = nearest_unit(abs(A).max() / abs(C).max())
    D *= nearest_unit(abs(C).max() / (abs(D).max() or np.inf))  # Its size is free, and must not swamp C.
    A, K = sp.csr_array(A + scale * (C + C.conj().T + D)), sp.csr_array(off @ K @ off)
    return A, K, Multipliers(np.flatnonzero(marked), scale)
