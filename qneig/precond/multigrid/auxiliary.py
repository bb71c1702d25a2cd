"""Auxiliary-space multigrid for edge elements (Hiptmair and Xu), from the matrices alone.

A field is a smooth part plus a gradient. The smoother deals with what is rough, and the projector of the constraints
with the gradients. That leaves the smooth fields, which are sums of nodal functions times a few fixed fields t. The
usual t are the three constant ones. We have no coordinates, and take the gradients of smooth potentials instead.
"""

import numpy as np
import scipy.sparse as sp

from qneig.linalg.products import galerkin, transpose
from qneig.linalg.sparse import Array, Csr
from qneig.linalg.team import Team
from qneig.precond.multigrid.cycle import VCycle
from qneig.precond.multigrid.levels import Multigrid
from qneig.precond.multigrid.smoother import GaussSeidel
from qneig.precond.multigrid.transfer import transfer

# Three gradients are dependent on whole surfaces, and four only on curves.
FIELDS = 4


class AuxiliarySpace(VCycle):
    """`nodes` marks the two nodes of each edge, and the columns of `fields` are the t."""

    def __init__(self, team: Team, K: Csr, diagonal: Array, dtype: type, nodes: sp.csr_array, fields: Array) -> None:
        super().__init__(dtype)
        parts = [sp.csr_array(sp.diags_array(t) @ nodes) for t in fields.T]
        blocks = [galerkin(team, K, Csr.from_scipy(part), 1).to_scipy() for part in parts]
        # The unknowns of a node go side by side, so that a transfer passes over the edges once.
        order = np.arange(len(parts) * nodes.shape[1]).reshape(len(parts), -1).T.ravel()
        # The corrections for the fields overlap, so their mean is taken.
        nodal = len(parts) * sp.block_diag(blocks, format="csr")[order][:, order]
        P = Csr.from_scipy(sp.hstack(parts, format="csr")[:, order].sorted_indices())
        sizes = nodal.diagonal().real
        self.smoothers.append(GaussSeidel(team, K, diagonal, 1, dtype))
        self.transfers.append(transfer(team, P, transpose(P), 1, dtype))
        self.coarsest = Multigrid(team, Csr.from_scipy(nodal), np.where(sizes > 0, sizes, 1), dtype)
        self.entries = 2 * (K.entries + P.entries) + self.coarsest.entries
        self.description = f"smoothing on the edges, and on the nodes {self.coarsest.description}"
