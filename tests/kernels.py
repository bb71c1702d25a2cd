"""What the tests of the compiled kernels share."""

import numpy as np
import scipy.sparse as sp

from qneig.linalg.team import Team

# The widths of the blocks for k = 1, 3 and 10. Any other would be compiled for the tests alone.
WIDTHS = (1, 4, 8)


class EagerTeam(Team):
    """Shares out even the smallest task."""

    def parts(self, traffic):
        return self.threads


def random_sparse(rng, rows, columns, density=0.05):
    """With rows of every parity of length, some of them empty."""
    entries = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density)
    entries[::7] = 0
    return sp.csr_array(entries)


def random_symmetric(rng, n, density=0.03):
    half = random_sparse(rng, n, n, density)
    return sp.csr_array(half + half.T)


def applied(P, G):
    Z = np.full_like(G, np.nan)
    P.apply(G, Z)
    return Z


def as_matrix(P, n, dtype=np.float64, width=8):
    """A preconditioner's entries, from its action on the identity."""
    identity = np.eye(n, n + -n % width, dtype=dtype)
    return np.hstack([applied(P, block.copy()) for block in np.hsplit(identity, -(-n // width))])[:, :n].astype(float)
