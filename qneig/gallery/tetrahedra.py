"""Darcy flow on linear tetrahedral finite elements."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
import scipy.sparse as sp

# Inner nodes move by up to this share of a cell along each axis. With right angles everywhere, the couplings along
# diagonals would vanish and leave the seven-point stencil. Below 1/6 no tetrahedron can turn over.
JITTER = 0.15


@dataclass(frozen=True, eq=False)
class Discretisation:
    stiffness: sp.csr_array
    points: np.ndarray  # the place of each unknown
    volumes: np.ndarray  # the lumped mass


def darcy(conductivity: np.ndarray, rng: np.random.Generator) -> Discretisation:
    """``−div(k grad u)`` on the unit cube, with u = 0 on the face x = 0 and no flow through the others.

    Each cell has its own k, and is cut into six tetrahedra along its diagonal, so an inner node has 14 neighbours.
    """
    cells = np.array(conductivity.shape)
    grid = np.indices(cells + 1).reshape(3, -1).T
    points = (grid + rng.uniform(-JITTER, JITTER, grid.shape) * (grid % cells > 0)) / cells
    nodes = np.arange(len(grid), dtype=np.int32).reshape(cells + 1)
    stiffness, volumes = sp.csr_array((nodes.size, nodes.size)), np.zeros(nodes.size)
    for axes in permutations(np.eye(3, dtype=int)):  # A tetrahedron is a walk along one edge in each direction.
        walk = np.cumsum([(0, 0, 0), *axes], axis=0)
        corners = np.stack([nodes[tuple(map(slice, offset, offset + cells))].ravel() for offset in walk], axis=1)
        gradients, volume = _geometry(points[corners])
        elements = np.einsum("eai,ebi->eab", gradients, gradients) * (conductivity.ravel() * volume)[:, None, None]
        places = np.repeat(corners, 4, 1).ravel(), np.tile(corners, 4).ravel()
        stiffness += sp.csr_array((elements.ravel(), places), stiffness.shape)
        volumes += np.bincount(corners.ravel(), np.repeat(volume / 4, 4), nodes.size)
    free = slice(nodes[0].size, None)
    stiffness = stiffness[free, free]
    return Discretisation(sp.csr_array((stiffness + stiffness.T) / 2), points[free], volumes[free])


def _geometry(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each tetrahedron the gradients of its four hat functions, and its volume."""
    edges = corners[:, 1:] - corners[:, :1]
    normals = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
    determinant = np.einsum("ei,ei->e", edges[:, 0], normals[:, 0])
    gradients = normals / determinant[:, None, None]
    return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1), np.abs(determinant) / 6
