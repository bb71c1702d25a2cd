"""`buckling`: the load factors of a structure."""

from typing import Any

from qneig.api.eigenpairs import check_keywords, solve_on
from qneig.backend import backend_for_matrix
from qneig.results import EigenResult


def buckling(K: Any, G: Any, k: int = 1, **options: Any) -> EigenResult:
    """Find the k smallest positive λ of ``K u = λ G u``: the multiples of a load at which a structure buckles.

    If your program writes ``(K + λ K_G) u = 0``, pass ``G = −K_G``. Besides the errors of `newton_grassmann`,
    there is a ValueError if the structure is a mechanism, or if fewer than k load factors are positive.

    Parameters
    ----------
    K : sparse matrix or array, ndarray, LinearOperator, or petsc4py Mat
        The stiffness matrix, which has to be positive definite. It may be bordered by Lagrange multipliers, on whose
        rows G is zero.
    G : same kinds as K
        The geometric stiffness of the load. It may be indefinite or singular.
    k : int
        How many load factors to find.
    options
        The keywords of `newton_grassmann`, but for `M` and `which`. With `sigma` you get the k load factors nearest to
        it, of either sign, and with `interval` all that are in it. An operator as `precond` approximates the inverse
        of K.

    Returns
    -------
    EigenResult
        The vectors are K-orthonormal, and the residuals are ``‖Ku − λGu‖``.

    Examples
    --------
    >>> import numpy as np, qneig
    >>> qneig.buckling(np.diag([2.0, 3.0, 8.0]), np.diag([-1.0, 1.0, 4.0]), k=2).eigenvalues.round(12)
    array([2., 3.])
    """
    check_keywords("buckling", options, "which")
    if G is None:
        raise ValueError("G must be a matrix, not None")
    with backend_for_matrix(K) as backend:
        return solve_on(backend, K, G, k=k, which="buckling", **options)
