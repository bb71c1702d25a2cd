"""Recovers the positions of the nodes of a solid from its stiffness matrix, so that multigrid can keep its rotations.

A rotation about the axis ω moves the node at x by ``ω × x``, and takes no energy. Summed over the three axes, the
energy of these motions is ``xᵀ K' x``, where K' has the 3 × 3 block ``tr(B) I − Bᵀ`` wherever K has the block B. So the
true positions are a null vector of K'. We find it by LOBPCG on ``K' x = μ L x``. Here L is the scalar Laplacian made of
the traces of the blocks, and its multigrid is the preconditioner. The result has an arbitrary origin and scale, which
do not matter. It need not be accurate: errors make multigrid slower, and no answer wrong.

Where fixed nodes have been removed, the elements beside them are incomplete. Couplings within that rim are replaced by
plain springs, which keeps K' positive semidefinite and bends the result only nearby.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from qneig.jit import kernel, signed
from qneig.linalg import blocks, deadline, dense
from qneig.linalg.nodal import Nodal
from qneig.linalg.products import selection
from qneig.linalg.sparse import Array, Arrays, Csr
from qneig.linalg.team import Team
from qneig.precond.multigrid.levels import Multigrid

# A node is on the rim if a translation leaves a force of this share of its couplings on it.
_UNBALANCED = 1e-3

# The stiffness of a spring within the rim, for a block of unit norm.
_SPRING = 0.3

# The share of its diagonal that is added to L, to keep translations within bounds.
_GROUNDING = 1e-7

# LOBPCG ends when a step lowers μ by less than this share of it, or when μ is this small.
_STALLED, _SMALL, _MOST_STEPS = 0.02, 3e-4, 60

# The start is smoothed this often. From a rough one, LOBPCG may stall at a false minimum on a slender part.
_SMOOTHINGS = 2


@kernel
def _find_rim(lo: int, hi: int, K: Arrays, rim: Array) -> None:
    starts, _, values = K
    for i in range(lo, hi):
        for r in range(3):
            x = y = z = size = 0.0
            for B in values[starts[i] : starts[i + 1]]:
                x, y, z, size = x + B[r, 0], y + B[r, 1], z + B[r, 2], size + abs(B[r, r])
            rim[i] |= abs(x) + abs(y) + abs(z) > _UNBALANCED * size


@kernel
def _laplacian(lo: int, hi: int, K: Arrays, rim: Array, L: Array) -> None:
    starts, nodes, values = K
    for i in range(lo, hi):
        total, own = 0.0, -1
        for p in range(starts[i], starts[i + 1]):
            B, j = values[p], nodes[p]
            if j == i:
                own = signed(p)
                continue
            L[p] = 2 / 3 * (B[0, 0] + B[1, 1] + B[2, 2])
            if rim[i] and rim[j]:
                squares = 0.0
                for value in B.flat:
                    squares += value * value
                L[p] = -_SPRING * squares**0.5
            total -= L[p]
        if own >= 0:
            L[own] = abs(total) * (1 + _GROUNDING) if total else 1.0


@kernel
def _forces(lo: int, hi: int, K: Arrays, L: Array, rim: Array, X: Array, KX: Array, LX: Array) -> None:
    """``K' x`` and ``L x``, from the differences of positions, so that a translation gives exactly zero."""
    starts, nodes, values = K
    for i in range(lo, hi):
        kx = ky = kz = lx = ly = lz = 0.0
        for p in range(starts[i], starts[i + 1]):
            B, j = values[p], nodes[p]
            x, y, z = X[j, 0] - X[i, 0], X[j, 1] - X[i, 1], X[j, 2] - X[i, 2]
            lx, ly, lz = lx + L[p] * x, ly + L[p] * y, lz + L[p] * z
            if rim[i] and rim[j]:
                kx, ky, kz = kx + L[p] * x, ky + L[p] * y, kz + L[p] * z
            else:
                kx += (B[1, 1] + B[2, 2]) * x - B[1, 0] * y - B[2, 0] * z
                ky += (B[0, 0] + B[2, 2]) * y - B[0, 1] * x - B[2, 1] * z
                kz += (B[0, 0] + B[1, 1]) * z - B[0, 2] * x - B[1, 2] * y
        KX[i, 0], KX[i, 1], KX[i, 2], LX[i, 0], LX[i, 1], LX[i, 2] = kx, ky, kz, lx, ly, lz


def recover_positions(team: Team, K: Nodal) -> Array | None:
    """None if the matrix turns out not to be that of a solid."""
    (starts, nodes, _), n = K.arrays, len(K.arrays[0]) - 1
    rim, L = np.zeros(n, bool), Csr(starts, nodes, np.zeros(len(nodes)), n)
    team.run(_find_rim, K.bounds, K.arrays, rim)
    team.run(_laplacian, K.bounds, K.arrays, rim, L.data)
    try:
        P = Multigrid(team, L, np.where((diagonal := L.diagonal()) > 0, diagonal, 1), np.float64)
    except dense.NotDefiniteError:
        return None
    # The iterate, the preconditioned residual and the last step, each with its products. A fourth lane is padding.
    V, KV, LV = np.zeros((3, 3, n, 4))
    residual, mu = np.zeros((n, 4)), np.inf
    residual[:, :3] = np.random.default_rng(0).uniform(-1, 1, (n, 3)) * (diagonal > 0)[:, None]
    body = connected_components(L.to_scipy(), directed=False)[1]
    members = selection(body, body.max() + 1).to_scipy()

    def centred(X: Array) -> Array:
        """P would raise the translation of a body above all else."""
        return X - (members.T @ X / np.bincount(body)[:, None]).take(body, axis=0)

    for _ in range(_SMOOTHINGS):
        P.apply(centred(residual), V[1])
        residual = V[1].copy()
    for _ in range(_MOST_STEPS):
        deadline.check()
        P.apply(centred(residual), V[1])
        V[1] = centred(V[1])
        team.run(_forces, K.bounds, K.arrays, L.data, rim, V[1], KV[1], LV[1])
        H, G = blocks.grams(team, V.reshape(3, -1, 1), *KV.reshape(3, -1, 1), *LV.reshape(3, -1, 1)).reshape(2, 3, 3)
        try:
            C = dense.orthonormalise((G + G.T) / 2)
        except dense.NotDefiniteError:
            return None
        values, Y = np.linalg.eigh(C.T @ (H + H.T) @ C / 2)
        y = C @ Y[:, 0]
        for W in (V, KV, LV):
            W[2] = y[1] * W[1] + y[2] * W[2]
            W[0] = y[0] * W[0] + W[2]
        before, mu = mu, values[0]
        if mu < _SMALL or before - mu < _STALLED * mu:
            break
        residual = KV[0] - mu * LV[0]
    return V[0, :, :3].copy()
