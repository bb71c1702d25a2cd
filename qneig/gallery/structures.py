"""Finite element models: elastic structures, and Darcy flow on linear tetrahedra."""

from itertools import permutations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qneig.arguments import check_integer

POISSON_RATIO = 0.3

# The cantilever, in SI units: a steel bar of 1 m with a square section of 20 mm.
LENGTH = 1.0
BENDING_STIFFNESS = 210e9 * 0.02**4 / 12
MASS_PER_LENGTH = 7850 * 0.02**2

# Inner nodes move by up to this share of a cell along each axis. With right angles everywhere, the couplings along
# diagonals would vanish and leave the seven-point stencil. Below 1/6 no tetrahedron can turn over.
JITTER = 0.15


def cantilever(elements: int = 50) -> tuple[sp.csr_array, sp.csr_array]:
    """Stiffness and consistent mass of a steel bar, 1 m long and 20 mm square, that is clamped at one end.

    The model is an Euler-Bernoulli beam on cubic elements, in SI units, so that ``sqrt(λ) / 2π`` is a frequency in
    hertz. Beam theory puts the first three at 16.710, 104.72 and 293.22 Hz.

    Parameters
    ----------
    elements : int
        Each adds a node with two unknowns: the deflection, then the slope.

    Returns
    -------
    K, M : scipy.sparse.csr_array
    """
    check_integer("elements", elements, 1)
    h = LENGTH / elements
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness = units * np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    mass = units * np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    unknowns = 2 * np.arange(elements, dtype=np.int32)[:, None] + np.arange(4, dtype=np.int32)
    K = _assemble(unknowns, np.full(elements, BENDING_STIFFNESS / h**3), stiffness)[2:, 2:]
    M = _assemble(unknowns, np.full(elements, MASS_PER_LENGTH * h / 420), mass)[2:, 2:]
    K.eliminate_zeros()
    M.eliminate_zeros()
    return K, M


def elasticity(modulus: np.ndarray) -> sp.csr_array:
    """3D linear elasticity on unit bricks, each with its own Young's modulus, clamped on the first face."""
    nx, ny, nz = modulus.shape
    nodes = np.arange((nx + 1) * (ny + 1) * (nz + 1), dtype=np.int32).reshape(nx + 1, ny + 1, nz + 1)
    corners = np.stack([nodes[i : i + nx, j : j + ny, k : k + nz].ravel() for i, j, k in np.ndindex(2, 2, 2)], 1)
    unknowns = (3 * corners[:, :, None] + np.arange(3, dtype=np.int32)).reshape(-1, 24)
    first_free = 3 * nodes[0].size
    matrix = _assemble(unknowns, modulus.ravel(), _brick_stiffness())[first_free:, first_free:]
    return (matrix + matrix.T) / 2


def _assemble(unknowns: np.ndarray, weights: np.ndarray, element: np.ndarray) -> sp.csr_array:
    """The sum over e of ``weights[e] * element``, placed at the rows and columns ``unknowns[e]``."""
    size = len(element)
    rows, cols = np.repeat(unknowns, size, 1).ravel(), np.tile(unknowns, size).ravel()
    return sp.csr_array((np.outer(weights, element.ravel()).ravel(), (rows, cols)))


def _brick_stiffness() -> np.ndarray:
    """The unit trilinear brick with Young's modulus 1, by 2 × 2 × 2 Gauss points."""
    nu = POISSON_RATIO
    lam, mu = nu / ((1 + nu) * (1 - 2 * nu)), 0.5 / (1 + nu)
    signs = 2.0 * np.array(list(np.ndindex(2, 2, 2))) - 1
    stiffness = np.zeros((8, 3, 8, 3))
    for point in signs / np.sqrt(3):
        factors = (1 + signs * point) / 2
        grad = signs * factors.prod(axis=1, keepdims=True) / factors
        stiffness += lam * np.einsum("ai,bj->aibj", grad, grad) + mu * np.einsum("aj,bi->aibj", grad, grad)
        stiffness += mu * np.einsum("ak,bk,ij->aibj", grad, grad, np.eye(3))
    return stiffness.reshape(24, 24) / 8


class Discretisation(NamedTuple):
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
