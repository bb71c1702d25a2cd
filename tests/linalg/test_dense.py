"""The small eigenproblem, where LAPACK alone would lose the wanted pairs."""

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

from qneig.linalg import dense


def leftmost(H, G, wanted, lowest=0.0, gap=1.0):
    ritz = dense.ritz(H, G, 0, wanted, lowest, gap)
    Y = ritz.Y[:, :wanted] / ritz.mu[:wanted] ** 0.5
    assert_allclose(Y.T @ G @ Y, np.eye(wanted), atol=1e-9)
    return np.diag(Y.T @ H @ Y), ritz.finite


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_dependent_columns_are_left_out_whatever_their_lengths():
    X = normal(30, 5) @ normal(5, 9) * np.logspace(-60, 60, 9)
    X[:, 3] = 0
    Q = X @ dense.orthonormalise(X.T @ X)
    assert_allclose(Q.T @ Q, np.eye(5), atol=1e-12)


def test_leading_columns_are_kept_before_later_ones():
    X = normal(30, 4)
    X = np.hstack([X, X[:, :2] @ normal(2, 2)])
    C = dense.orthonormalise(X.T @ X, lead=2)
    assert C.shape == (6, 4)
    assert not C[2:, :2].any()
    assert not C[4:].any()


@pytest.mark.parametrize("B", [[[-1.0]], [[1, 1.001], [1.001, 1]]])
def test_an_indefinite_gram_matrix_is_refused(B):
    with pytest.raises(dense.NotDefiniteError):
        dense.orthonormalise(np.array(B))


def test_a_shift_above_the_spectrum_retreats():
    H, X = normal(12, 12), normal(40, 12)
    H, G = H + H.T, X.T @ X
    assert_allclose(leftmost(H, G, 4, lowest=5.0, gap=0.1)[0], la.eigvalsh(H, G)[:4], rtol=1e-10)


def test_a_singular_mass_leaves_the_finite_pairs():
    C = normal(8, 8)
    values, finite = leftmost(C.T @ np.diag(np.arange(1.0, 9)) @ C, C[:3].T @ C[:3], 3)
    assert_allclose(values, [1, 2, 3], rtol=1e-10)
    assert finite == 3


def test_nearly_converged_graded_pairs_keep_their_relative_accuracy():
    sizes = np.array([1e3, 1, 1e9, 1e6])
    coupled = np.eye(4) + 1e-3 * np.minimum.outer(sizes, sizes) / np.maximum.outer(sizes, sizes)
    H = sizes[:, None] * coupled * sizes
    assert_allclose(leftmost(H, np.eye(4), 4)[0], np.sort(H.diagonal()), rtol=1e-10)
