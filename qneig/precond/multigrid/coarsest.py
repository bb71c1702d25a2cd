"""The exact solve that ends a V-cycle."""

import numpy as np
import scipy.sparse as sp

from qneig.factor.analysis import Analysis, Size
from qneig.factor.small import SmallFactor
from qneig.linalg.dense import NotDefiniteError
from qneig.linalg.operators import Preconditioner
from qneig.linalg.products import transpose
from qneig.linalg.scalars import scalar_type
from qneig.linalg.sparse import Array, Csr, inverse_permutation
from qneig.linalg.summary import BreadthFirst
from qneig.linalg.team import Team
from qneig.precond.cholesky import Exact
from qneig.precond.incomplete import Triangular

# A coarse level is factored as soon as that takes no more entries and flops than this, for each fine entry. Systems are
# allowed more flops: each further level represents their bending worse.
_FACTOR_ENTRIES, _FACTOR_FLOPS = 0.45, 30

# For a scalar problem further levels are as good as a factor, and cheaper than ordering more rows than this.
_MOST_ROWS = 3000

# A pivot below minus this share of the fine diagonal entries that it was summed from shows that K is indefinite.
NEGATIVE = 1e-5


class _SmallExact(Preconditioner):
    """Needs one short kernel, where the factor of `qneig.factor` would be two fifths of all that multigrid compiles."""

    def __init__(self, factor: SmallFactor) -> None:
        self._order, self._position = factor.order, inverse_permutation(factor.order)
        self._triangular = Triangular(Csr.from_scipy(factor.cholesky()), np.float64, "")

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        X = G.take(self._order, axis=0).astype(scalar_type(np.float64, G), copy=False)
        self._triangular.apply(X, X)
        with np.errstate(over="ignore"):  # The solver sees the infinity, and changes to float64.
            Z[:] = X.take(self._position, axis=0)


def factor_if_cheap(
    team: Team, K: Csr, diagonal: Array, weight: Array, fine_entries: int, unknowns: int
) -> Preconditioner | None:
    """The inverse of K with this `diagonal`, which `weight` has the scale of. Raises NotDefiniteError."""
    if K.entries > _FACTOR_ENTRIES * fine_entries or (unknowns == 1 and K.rows > _MOST_ROWS):
        return None
    guess = Size.estimate(K, BreadthFirst.of(K).front)
    if guess.entries > _FACTOR_ENTRIES * fine_entries or guess.flops > _FACTOR_FLOPS * unknowns**2 * fine_entries:
        return None
    additions = [diagonal - K.diagonal() + share * weight for share in (0, 1e-3 * NEGATIVE, NEGATIVE)]
    if unknowns == 1:
        for extra in additions:
            if (small := SmallFactor.of(K.to_scipy() + sp.diags_array(extra))) and not small.negative:
                return _SmallExact(small)
    else:
        # Rounding leaves a Galerkin product not quite symmetric, so its graph takes in that of its transpose.
        analysis = Analysis(team, [K, transpose(K)], unknowns, guess)
        for extra in additions:
            if factor := analysis.factor(0.0, extra, definite=True):
                return Exact(factor)
    raise NotDefiniteError
