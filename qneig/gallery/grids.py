"""Second-order operators on regular grids."""

from collections.abc import Sequence
from functools import reduce
from numbers import Integral

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter

from qneig.arguments import check_choice

BOUNDARIES = ("dirichlet", "neumann", "periodic")

# In cells. Long enough to form channels and barriers, short enough that a grid holds many of them.
CORRELATION_LENGTH = 4.0

# A grid of a few cells is smoothed almost flat. Past this many deviations its mean is removed, or exp would overflow.
FLAT_FIELD = 50.0


def laplacian(shape: int | Sequence[int], boundary: str = "dirichlet") -> sp.csr_array:
    """The unscaled finite-difference Laplacian of a chain or a grid: 3, 5 or 7 points in 1, 2 or 3 dimensions.

    Parameters
    ----------
    shape : int or sequence of int
        Points along each axis. The last axis runs fastest in the numbering.
    boundary : {"dirichlet", "neumann", "periodic"}
        The first is positive definite. The others are the singular Laplacians of the grid graph and the torus.

    Returns
    -------
    scipy.sparse.csr_array

    See Also
    --------
    laplacian_eigenvalues : Its spectrum, in closed form.
    """
    chains = [_chain(n, boundary) for n in _sides(shape, boundary)]
    return sp.csr_array(reduce(lambda slow, fast: sp.kronsum(fast, slow, format="csr"), chains))


def laplacian_eigenvalues(shape: int | Sequence[int], boundary: str = "dirichlet") -> np.ndarray:
    """Every eigenvalue of ``laplacian(shape, boundary)``, from the closed form.

    Parameters
    ----------
    shape, boundary
        As for `laplacian`.

    Returns
    -------
    ndarray
        Ascending, and repeated as often as they occur.
    """
    spectra = []
    for n in _sides(shape, boundary):
        j = np.arange(n)
        angles = {"dirichlet": (j + 1) / (2 * n + 2), "neumann": j / (2 * n), "periodic": j / n}[boundary]
        spectra.append(4 * np.sin(np.pi * angles) ** 2)
    return np.sort(reduce(np.add.outer, spectra), axis=None)


def lognormal_field(shape: tuple[int, ...], sigma: float, rng: np.random.Generator) -> np.ndarray:
    """A smooth positive random field whose logarithm has standard deviation `sigma`."""
    field = gaussian_filter(rng.standard_normal(shape), CORRELATION_LENGTH)
    if abs(field.mean()) > FLAT_FIELD * field.std():
        field -= field.mean()
    return np.exp(sigma * field / field.std())


def diffusion(conductivity: np.ndarray) -> sp.csr_array:
    """Cell-centred −div(k grad u), with harmonic averages on the faces and Dirichlet walls."""
    n = conductivity.size
    index = np.arange(n).reshape(conductivity.shape)
    diagonal = np.zeros(conductivity.shape)
    rows, cols, faces = [], [], []
    for axis in range(conductivity.ndim):
        k, i, d = (np.moveaxis(a, axis, 0) for a in (conductivity, index, diagonal))
        face = 2 * k[1:] * k[:-1] / (k[1:] + k[:-1])
        d[1:] += face
        d[:-1] += face
        d[0] += k[0]
        d[-1] += k[-1]
        rows.append(i[1:].ravel())
        cols.append(i[:-1].ravel())
        faces.append(face.ravel())
    lower = sp.coo_array((-np.concatenate(faces), (np.concatenate(rows), np.concatenate(cols))), shape=(n, n))
    return sp.csr_array(lower + lower.T + sp.diags_array(diagonal.ravel()))


def _sides(shape: int | Sequence[int], boundary: str) -> list[int]:
    check_choice("boundary", boundary, BOUNDARIES)
    sides = np.atleast_1d(shape).tolist()
    if not sides or not all(isinstance(n, Integral) and int(n) >= 1 for n in sides):
        raise ValueError(f"shape must be one or more positive integers, not {shape!r}")
    return sides


def _chain(n: int, boundary: str) -> sp.csr_array:
    """DᵀD, where D takes the difference across each link of the chain."""
    if boundary == "dirichlet":
        D = sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1)
    else:
        links = n if boundary == "periodic" else n - 1
        points = sp.eye_array(n, format="csr")
        D = points[np.arange(1, links + 1) % n] - points[:links]
    return sp.csr_array(D.T @ D)
