"""The eight problems that speed is measured on, at any size, and the random graphs among them."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from qneig.arguments import check_choice, check_number
from qneig.gallery.grids import diffusion, lognormal_field
from qneig.gallery.structures import elasticity

NEIGHBOURS = 10
LINKS_PER_VERTEX = 4

# One vertex in this many is tied to ground, which makes the Laplacian of a connected graph positive definite.
GROUND_SPACING = 1000


def _plate(shape: tuple[int, ...]) -> sp.csr_array:
    """A simply supported plate: the square of the 2D Laplacian."""
    membrane = diffusion(np.ones(shape))
    return membrane @ membrane


# Each problem's grid at scale 1 (a graph has one side, its vertex count), and how to build it on a grid.
_RECIPES: dict[str, tuple[tuple[int, ...], Callable[[tuple[int, ...], np.random.Generator], sp.csr_array]]] = {
    "poisson2d": ((900, 830), lambda shape, rng: diffusion(np.ones(shape))),
    "poisson3d": ((80, 80, 80), lambda shape, rng: diffusion(np.ones(shape))),
    "darcy2d": ((320, 241), lambda shape, rng: diffusion(lognormal_field(shape, 2.0, rng))),
    "darcy3d": ((81, 65, 51), lambda shape, rng: diffusion(lognormal_field(shape, 2.0, rng))),
    "elasticity3d": ((60, 28, 22), lambda shape, rng: elasticity(lognormal_field(shape, 1.0, rng))),
    "plate2d": ((130, 110), lambda shape, rng: _plate(shape)),
    "knn3d": ((200_000,), lambda shape, rng: grounded_laplacian(nearest_neighbours(shape[0], rng))),
    "powerlaw": ((100_000,), lambda shape, rng: grounded_laplacian(power_law(shape[0], rng))),
}

BENCHMARKS = tuple(_RECIPES)


def benchmark(name: str, scale: float = 1.0, seed: int = 0) -> sp.csr_array:
    """One of the symmetric positive definite matrices in `BENCHMARKS`.

    ============  ===============  ========================================================
    Name          Rows at scale 1  Problem
    ============  ===============  ========================================================
    poisson2d     747,000          Five-point Laplacian
    poisson3d     512,000          Seven-point Laplacian on a cube, with triple eigenvalues
    darcy2d       77,120           Diffusion with a lognormal conductivity
    darcy3d       268,515          The same in three dimensions
    elasticity3d  120,060          A clamped block with a lognormal Young's modulus
    plate2d       14,300           A simply supported plate, of fourth order
    knn3d         200,000          Grounded Laplacian of a nearest-neighbour graph
    powerlaw      100,000          Grounded Laplacian of a graph with hubs
    ============  ===============  ========================================================

    Parameters
    ----------
    name : str
        One of `BENCHMARKS`.
    scale : float
        Multiplies the number of rows, as nearly as the grid allows.
    seed : int
        Selects the random coefficients or graph.

    Returns
    -------
    scipy.sparse.csr_array
        With sorted 32-bit indices.
    """
    check_choice("name", name, BENCHMARKS)
    check_number("scale", scale, positive=True)
    sides, build = _RECIPES[name]
    shape = tuple(max(2, round(side * scale ** (1 / len(sides)))) for side in sides)
    matrix = sp.csr_array(build(shape, np.random.default_rng(seed)))
    matrix.sum_duplicates()
    if matrix.nnz > np.iinfo(np.int32).max:
        return matrix
    return sp.csr_array((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape)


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
