"""The paper's nonlinear problems, ``A u = λ g(u)`` with g taken entry by entry."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from qneig.gallery.grids import laplacian, lognormal_field
from qneig.gallery.structures import darcy
from qneig.linalg.scalars import Array

# The paper's starting value for every unknown.
START = 0.1

# The standard deviation of the logarithm of the conductivity. Newton then takes about as many steps as in the paper.
HETEROGENEITY = 1.0


class NonlinearProblem:
    """``F(u) = A u − λ g(u)``. Solve it with ``qneig.inexact_newton(problem.F, problem.x0, jac=problem.jac)``.

    Attributes
    ----------
    A : scipy.sparse.csr_array
        The linear part.
    lam : float
        λ.
    x0 : ndarray
        The paper's start, 0.1 everywhere.
    """

    def __init__(self, A: Any, lam: float, g: Callable[[Array], Array], slope: Callable[[Array], Array]) -> None:
        A = sp.csr_array(A) if sp.issparse(A) or np.ndim(A) == 2 else laplacian(A)
        if A.shape[0] != A.shape[1]:
            raise ValueError(f"A is not square: its shape is {A.shape}")
        if A.dtype.kind == "c":
            raise ValueError("A is complex, but the nonlinear problems are real")
        if not math.isfinite(lam):
            raise ValueError(f"lam must be finite, not {lam!r}")
        n, entries = A.shape[0], A.tocoo()
        # Every diagonal entry is stored, so that a Jacobian is A with other numbers.
        rows, columns = (np.append(index, np.arange(n, dtype=index.dtype)) for index in (entries.row, entries.col))
        self.A = sp.csr_array((np.concatenate([entries.data, np.zeros(n)]), (rows, columns)), A.shape)
        self.lam, self.x0, self._g, self._slope = lam, np.full(n, START), g, slope
        self._diagonal = np.flatnonzero(self.A.indices == np.repeat(np.arange(n), np.diff(self.A.indptr)))

    def F(self, u: Array) -> Array:
        """The residual ``A u − λ g(u)``, for u of the shape (n,)."""
        return self.A @ u - self.lam * self._g(u)

    def jac(self, u: Array) -> sp.csr_array:
        """The Jacobian ``A − λ diag(g′(u))``, as a new CSR array."""
        J = self.A.copy()
        J.data[self._diagonal] -= self.lam * self._slope(u)
        return J


def bratu(A: Any = (198, 198), lam: float = -1.0) -> NonlinearProblem:
    """The discrete Bratu problem ``A u = λ exp(u)``.

    Parameters
    ----------
    A : matrix, or the shape of a grid
        A symmetric positive definite matrix. A shape stands for its unscaled `laplacian`; the paper's is (499, 1497).
    lam : float
        With λ ≤ 0 there is one solution. On an m × m grid there is none past the turning point, λ ≈ 6.8 / (m + 1)².

    Returns
    -------
    NonlinearProblem
    """
    return NonlinearProblem(A, lam, np.exp, np.exp)


def phi2(A: Any = (198, 198), lam: float = -1.0) -> NonlinearProblem:
    """The modified PHI-2 problem ``A u = λ u³``. With λ ≤ 0 its only solution is zero.

    Parameters
    ----------
    A, lam
        As for `bratu`.

    Returns
    -------
    NonlinearProblem
    """
    return NonlinearProblem(A, lam, lambda u: u * u * u, lambda u: 3 * u * u)


def darcy_bratu(shape: Sequence[int] = (81, 65, 51), lam: float = -1.0, seed: int = 0) -> NonlinearProblem:
    """Bratu's problem, with A from Darcy flow through a cube of lognormal conductivity, on linear tetrahedra.

    The head is zero on one face, and nothing flows through the others. A has about 14.5 entries a row.

    Parameters
    ----------
    shape : three ints
        Unknowns along each axis, at least two. The default gives the 268,515 of the paper's problem.
    lam : float
        As for `bratu`.
    seed : int
        Selects the conductivity and the mesh.

    Returns
    -------
    NonlinearProblem
    """
    sides = np.asarray(shape)
    if sides.shape != (3,) or sides.dtype.kind not in "iu" or sides.min() < 2:
        raise ValueError(f"shape must be three integers of at least 2, not {shape!r}")
    rng = np.random.default_rng(seed)
    conductivity = lognormal_field((shape[0], shape[1] - 1, shape[2] - 1), HETEROGENEITY, rng)
    return bratu(darcy(conductivity, rng).stiffness, lam)
