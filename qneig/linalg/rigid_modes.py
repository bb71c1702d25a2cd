"""The rigid-body modes of a structure: the translations and rotations that take no energy."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from qneig.linalg.nodal import node_layout
from qneig.linalg.sparse import Array, Csr


def rigid_modes(positions: Array, directions: Array) -> Array:
    """The modes as columns. Unknown i belongs to a node at ``positions[i]``, in a plane or in space.

    Its direction is 0, 1 or 2 for a displacement along x, y or z, and 3, 4 or 5 for a rotation about that axis.
    """
    x, rows = np.pad(positions, ((0, 0), (0, 3 - positions.shape[1]))), np.arange(len(positions))
    modes, moving = np.zeros((len(x), 6)), directions < 3
    modes[rows, directions] = 1
    for step, sign in ((1, 1), (2, -1)):  # ω × x
        modes[rows[moving], 3 + (directions[moving] + step) % 3] = sign * x[moving, (directions[moving] - step) % 3]
    return modes[:, [0, 1, 5]] if positions.shape[1] == 2 else modes


def modes_from_coordinates(coordinates: Any, rows: int, A: Any = None) -> Array:
    """For a user's coordinates: one row for each node, or for each unknown. A shows how the unknowns are ordered."""
    x = np.asarray(coordinates)
    if x.dtype.kind not in "iuf" or x.ndim != 2 or x.shape[1] not in (2, 3):
        raise ValueError(f"coordinates must be real numbers in 2 or 3 columns, not {x.dtype} in the shape {x.shape}")
    if not np.isfinite(x).all():
        raise ValueError("coordinates holds NaN or infinity")
    (count, d), whole = x.shape, sp.issparse(A) and A.shape[0] == A.shape[1] and A.dtype.kind != "c"
    found, by_component = node_layout(Csr.from_scipy(A)) if whole else (1, False)
    size = (found if found > 1 else d) if count == rows else rows // max(count, 1)
    if size not in (d, d * (d + 1) // 2) or rows % size or count not in (rows, rows // size):
        raise ValueError(
            f"coordinates has {count:,} rows, which does not fit the {rows:,} unknowns of A: it needs a row for each "
            f"node, and each node {d} or {d * (d + 1) // 2} unknowns. Leave out the nodes whose unknowns were removed. "
            "Where only some of a node's unknowns were removed, pass near_null_space instead"
        )
    unknown = np.arange(rows)
    direction, node = np.divmod(unknown, rows // size) if by_component else np.divmod(unknown, size)[::-1]
    return rigid_modes(x if count == rows else x[node], np.array([0, 1, 5] if d == 2 else range(6))[direction])
