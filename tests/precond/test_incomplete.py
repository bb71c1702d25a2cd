"""Incomplete Cholesky against a dense twin, and as a SciPy operator."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import qneig
from qneig.gallery.grids import diffusion

A = diffusion(np.random.default_rng(0).lognormal(size=(9, 8)))


def dense(P):
    return P @ np.eye(P.shape[0])


def twin(A, drop_tol):
    """L Lᵀ by the paper's drop rule, on a unit diagonal."""
    root = np.sqrt(np.diag(A))
    K, L = A / np.outer(root, root), np.zeros_like(A)
    for j in range(len(A)):
        column = K[j:, j] - L[j:, :j] @ L[j, :j]
        kept = K[j:, j] != 0 if drop_tol is None else abs(column) >= drop_tol * abs(K[j:, j]).sum()
        kept[0] = True
        L[j:, j] = kept * column / np.sqrt(column[0])
    return L @ L.T * np.outer(root, root)


@pytest.mark.parametrize("drop_tol", [None, 0.1, 1e-2, 1e-4, 0.0])
def test_the_factor_follows_the_drop_rule(drop_tol):
    P = qneig.IncompleteCholesky(A, drop_tol)
    np.testing.assert_allclose(P @ twin(A.toarray(), drop_tol), np.eye(72), atol=1e-11)


def test_a_failed_pivot_still_gives_a_definite_operator():
    kershaw = np.array([[3, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])
    P = qneig.IncompleteCholesky(kershaw)
    assert "raised" in repr(P)
    assert np.linalg.eigvalsh(dense(P))[0] > 0


def test_auto_is_stronger_than_no_fill():
    auto = qneig.IncompleteCholesky(A, "auto")
    conditions = [np.linalg.cond(P @ A.toarray()) for P in (auto, qneig.IncompleteCholesky(A))]
    assert auto.drop_tol > 0 and conditions[0] < conditions[1] / 2


@pytest.mark.parametrize("convert", [np.float32, np.int64, sp.coo_matrix, lambda K: K * 1e-200])
def test_any_type_and_unit(convert):
    K = qneig.gallery.laplacian((5, 4)).toarray()
    other = convert(K)
    expected = dense(qneig.IncompleteCholesky(K)) * K.max() / other.max()
    np.testing.assert_allclose(dense(qneig.IncompleteCholesky(other)), expected)


@pytest.mark.parametrize("drop_tol", [None, 0.05])
def test_a_hermitian_matrix_gives_a_hermitian_operator_for_scipy(drop_tol):
    rng = np.random.default_rng(1)
    upper = sp.csr_array(sp.triu(A, 1))
    upper.data = upper.data * np.exp(1j * rng.random(upper.nnz))
    H = upper + upper.conj().T + sp.diags_array(A.diagonal())
    P, b = qneig.IncompleteCholesky(H, drop_tol), rng.standard_normal(72) + 1j * rng.standard_normal(72)
    np.testing.assert_allclose(dense(P), dense(P).conj().T, atol=1e-14)
    np.testing.assert_allclose(P @ b, dense(P) @ b, atol=1e-13)
    plain, fast = [], []
    sla.cg(H, b, callback=plain.append)
    assert sla.cg(H, b, M=P, callback=fast.append)[1] == 0 and len(fast) < len(plain) / 2
    value = sla.lobpcg(H, b[:, None], M=P, largest=False, tol=1e-7, maxiter=200)[0]
    np.testing.assert_allclose(value, np.linalg.eigvalsh(H.toarray())[:1])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((sp.triu(A),), "not symmetric"),
        ((A[:-1],), "not square"),
        ((np.diag([1, np.nan]),), "NaN"),
        ((sla.aslinearoperator(A),), "matrix-free"),
        ((A, -1), "drop_tol"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        qneig.IncompleteCholesky(*arguments)


def test_a_matrix_of_the_wrong_sign_is_pointed_out():
    with pytest.warns(UserWarning, match="not positive definite") as caught:
        qneig.IncompleteCholesky(-A)
    assert caught[0].filename == __file__
