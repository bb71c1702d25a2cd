"""Laplacians of random graphs."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

NEIGHBOURS = 10
LINKS_PER_VERTEX = 4

# One vertex in this many is tied to ground, which makes the Laplacian of a connected graph positive definite.
GROUND_SPACING = 1000


def nearest_neighbours(n: int, rng: np.random.Generator) -> sp.csr_array:
    """The adjacency of `n` random points in a box, each joined to its nearest neighbours."""
    points = rng.random((n, 3)) * [1.0, 0.8, 0.6]
    found = min(n, NEIGHBOURS + 1)  # A point finds itself too.
    return _adjacency(np.repeat(np.arange(n), found), cKDTree(points).query(points, found)[1].ravel(), n)


def power_law(n: int, rng: np.random.Generator) -> sp.csr_array:
    """The adjacency of a graph with a few large hubs: each vertex links to earlier ones, mostly to the first."""
    rows = np.repeat(np.arange(1, n), LINKS_PER_VERTEX)
    return _adjacency(rows, (rows * rng.random(rows.size) ** 3).astype(int), n)


def grounded_laplacian(adjacency: sp.csr_array) -> sp.csr_array:
    """The graph's Laplacian, with a few vertices tied to ground."""
    ground = (np.arange(adjacency.shape[0]) % GROUND_SPACING == 0).astype(float)
    return sp.csr_array(sp.diags_array(adjacency.sum(axis=1) + ground) - adjacency)


def _adjacency(rows: np.ndarray, cols: np.ndarray, n: int) -> sp.csr_array:
    keep = rows != cols
    links = sp.csr_array((np.ones(keep.sum()), (rows[keep], cols[keep])), shape=(n, n))
    return (links + links.T).sign()
