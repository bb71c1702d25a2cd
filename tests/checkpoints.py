"""Small problems with known eigenvalues, for the tests of checkpoints."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import qneig


def grid(rows=30, columns=23):
    """The five-point Laplacian, and its eigenvalues in ascending order."""
    lines = [sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m)) for m in (rows, columns)]
    values = [2 - 2 * np.cos(np.pi * np.arange(1, m + 1) / (m + 1)) for m in (rows, columns)]
    return sp.csr_array(sp.kronsum(*lines)), np.sort(np.add.outer(*values).ravel())


class Counted(LinearOperator):
    """Counts the vectors that it is applied to, and calls `hook` with that count before each."""

    def __init__(self, matrix, hook=None):
        super().__init__(matrix.dtype, matrix.shape)
        self.matrix, self.hook, self.count = matrix, hook, 0

    def _matvec(self, x):
        self.count += 1
        if self.hook:
            self.hook(self.count)
        return self.matrix @ x


def stopped(A, k=1, steps=3, **options):
    """The result of a run that ends at its limit."""
    with pytest.raises(qneig.ConvergenceError, match="max_outer") as error:
        qneig.newton_grassmann(A, k, max_outer=steps, **options)
    return error.value.result


def assert_right(result, A, values, k, M=None, tol=1e-8):
    U = result.eigenvectors
    MU = U if M is None else M @ U
    assert result.converged
    np.testing.assert_allclose(result.eigenvalues, values[:k], rtol=1e-9)
    np.testing.assert_allclose(U.conj().T @ MU, np.eye(k), atol=1e-9)
    residuals = np.linalg.norm(A @ U - MU * result.eigenvalues, axis=0)
    floor = 100 * np.finfo(float).eps * np.linalg.norm(abs(A) @ abs(U) + abs(A.diagonal()).min() * abs(U), axis=0)
    assert (residuals <= tol * np.abs(values[:k]) * np.linalg.norm(MU, axis=0) + floor).all()
