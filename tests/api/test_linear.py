"""The public PCG."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import qneig

A = qneig.gallery.laplacian((30, 25))
B = np.random.default_rng(0).standard_normal(750)


@pytest.mark.parametrize("unit", [1.0, 1e-100, 1e100])
@pytest.mark.parametrize("M", ["auto", "amg", "cholesky", "ic", "jacobi", None])
def test_the_true_residual_meets_the_tolerance(M, unit):
    result = qneig.pcg(A * unit, B, M=M, rtol=1e-12)
    residual = np.linalg.norm(B - unit * (A @ result.x))
    assert result.converged and residual <= 1.01e-12 * np.linalg.norm(B)
    assert result.residual == pytest.approx(residual, rel=0.2)


def test_the_iterates_are_scipys():
    P, ours, theirs = qneig.IncompleteCholesky(A), [], []
    result = qneig.pcg(sla.aslinearoperator(A), B, M=P, rtol=1e-6, callback=ours.append)
    sla.cg(A, B, M=P, rtol=1e-6, callback=lambda x: theirs.append(np.linalg.norm(B - A @ x)))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    assert result.iterations == len(ours)


def test_threads_share_the_work():
    K = qneig.gallery.laplacian((400, 300))
    x = np.random.default_rng(0).standard_normal(K.shape[0])
    np.testing.assert_allclose(qneig.pcg(K, K @ x, rtol=1e-12, threads=3).x, x, atol=1e-7)


def test_complex_systems():
    phases = sp.diags_array(np.exp(1j * np.arange(750)))
    H = phases @ A @ phases.conj()
    for K, b, M in [(H, B, "auto"), (H, 1j * B, qneig.IncompleteCholesky(H)), (A, B + 1j, qneig.IncompleteCholesky(A))]:
        np.testing.assert_allclose(K @ qneig.pcg(K, b, M=M, rtol=1e-11).x, b, atol=1e-9)


def test_a_start_is_used_and_left_alone():
    x = qneig.pcg(A, B, rtol=1e-12).x
    assert qneig.pcg(A, B, x).iterations == 0
    assert not qneig.pcg(A, 0 * B, x).x.any() and x.any()


@pytest.mark.parametrize(
    ("options", "cause"), [({"maxiter": 3, "M": "amg"}, "maxiter = 3"), ({"rtol": 1e-30}, "stalled")]
)
def test_an_unfinished_solve_raises_with_its_iterate(options, cause):
    with pytest.raises(qneig.ConvergenceError, match=cause) as caught:
        qneig.pcg(A, B, **options)
    result = caught.value.result
    assert not result.converged and np.linalg.norm(B - A @ result.x) < 0.5 * np.linalg.norm(B)


@pytest.mark.parametrize(
    ("arguments", "M", "cause"),
    [
        ((-A, B), "auto", "A is not positive definite"),
        ((A - sp.eye_array(750), B), "cholesky", "A is not positive definite"),
        ((A - sp.eye_array(750), B), None, "A is not positive definite"),
        ((A, B), -sp.eye_array(750), "M is not positive definite"),
        ((sp.triu(A), B), "auto", "not symmetric"),
        ((A, B[1:]), "auto", "shape"),
        ((A, B * np.inf), "auto", "not finite"),
        ((A, B), np.eye(3), "sizes must agree"),
        ((sla.aslinearoperator(A), B), "ic", "matrix-free"),
    ],
)
def test_bad_input(arguments, M, cause):
    with pytest.raises(ValueError, match=cause):
        qneig.pcg(*arguments, M=M)
