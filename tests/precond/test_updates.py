"""The quasi-Newton updates against their dense formulas."""

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from two_loop import TwoLoopBFGS

import qneig
from qneig.linalg.operators import MatrixFree
from qneig.linalg.team import Team
from qneig.precond.base import External

N, MEMORY = 24, 3


def definite(rng, low, high):
    Q = np.linalg.qr(rng.standard_normal((N, N)))[0]
    return Q * np.geomspace(low, high, N) @ Q.T


def dense(P):
    return P @ np.eye(P.shape[0])


def bfgs(P, s, y):
    V = np.eye(N) - np.outer(y, s) / (y @ s)
    return V.T @ P @ V + np.outer(s, s) / (y @ s)


def sr1(P, s, y):
    error = s - P @ y
    return P + np.outer(error, error) / (y @ error)


def formula(update, P, pairs):
    for s, y in pairs:
        P = update(P, s, y)
    return P


@pytest.fixture
def case():
    """P0, and pairs from a Jacobian that changes, so that SᵀY is not symmetric."""
    rng = np.random.default_rng(0)
    J, steps = definite(rng, 1, 50), rng.standard_normal((3 * MEMORY, N))
    return definite(rng, 0.01, 0.1), [(s, J @ s + rng.random(N) * s) for s in steps]


@pytest.mark.parametrize(("kind", "update"), [(qneig.LBFGS, bfgs), (qneig.LSR1, sr1)])
def test_the_compact_form_is_the_dense_formula_as_the_window_slides(case, kind, update):
    P0, pairs = case
    P = kind(P0, MEMORY, scale=1.25)
    for count, (s, y) in enumerate(pairs, 1):
        assert P.update(s, y)
        assert P.pairs == min(count, MEMORY)
        np.testing.assert_allclose(dense(P), formula(update, P0 / 1.25**2, pairs[:count][-MEMORY:]), atol=1e-11)
        np.testing.assert_allclose(P @ y, s, atol=1e-10)
    P.clear()
    np.testing.assert_allclose(dense(P), P0 / 1.25**2, atol=1e-15)


def test_the_two_loop_recursion_is_the_compact_form(case):
    (P0, pairs), team = case, Team()
    compact = qneig.LBFGS(P0, MEMORY)
    reference = TwoLoopBFGS(team, External(MatrixFree(team, N, P0.__matmul__)), N, np.float64, MEMORY)
    G, Z = np.random.default_rng(1).standard_normal((2, N, 1))
    for s, y in pairs:
        assert compact.update(s, y) and reference.learn(s[:, None].copy(), y[:, None].copy())
        reference.apply(G, Z)
        np.testing.assert_allclose(compact @ G, Z, atol=1e-12)


def test_scaling_keeps_sr1_definite_where_the_plain_formula_is_not():
    A = qneig.gallery.laplacian((8, 8)).toarray()
    P0 = qneig.IncompleteCholesky(A)
    # Along this mix of the two extreme eigenvectors of P0 A, SR1's denominator is just below zero.
    values, vectors = np.linalg.eig(dense(P0) @ A)
    low, high = (vectors[:, pick(values.real)].real for pick in (np.argmin, np.argmax))
    gain, loss = (A @ s @ (s - P0 @ (A @ s)) for s in (low, high))
    s = low + 1.02 * np.sqrt(-gain / loss) * high

    plain, scaled, guarded = qneig.LSR1(P0, scale=1.0), qneig.LSR1(P0, A=A), qneig.LSR1(P0)
    assert plain.update(s, A @ s) and np.linalg.eigvalsh(dense(plain))[0] < 0
    assert not guarded.update(s, A @ s)
    assert values.real.max() < scaled.scale**2 < 1.2 * values.real.max()
    for step in (s, *np.random.default_rng(0).standard_normal((15, 64))):
        assert scaled.update(step, A @ step)
        assert np.linalg.eigvalsh(dense(scaled))[0] > 0


def test_pairs_that_fail_the_tests_are_left_out(case):
    P0, [(s, y), *_] = case
    assert not qneig.LBFGS(P0).update(s, -y)
    assert not qneig.LBFGS(P0).update(s, 0 * y)
    assert not qneig.LBFGS(P0, memory=0).update(s, y)
    assert not qneig.LSR1(P0, scale=1.0).update(P0 @ y + s - y * (s @ y) / (y @ y), y)


@pytest.mark.parametrize("kind", [qneig.LBFGS, qneig.LSR1])
def test_solutions_speed_up_the_next_systems_in_scipy(kind):
    A = qneig.gallery.laplacian((40, 40))
    P0 = qneig.IncompleteCholesky(A)
    counts = []
    for P in (P0, kind(P0, A=A)):
        b, steps = np.ones(1600), []
        for _ in range(6):
            x, info = sla.cg(A, b, M=P, rtol=1e-8, callback=steps.append)
            assert info == 0
            if P is not P0:
                P.update(x, b)
            b = x
        counts.append(len(steps))
    assert counts[1] < 0.8 * counts[0]
    value = sla.lobpcg(A, np.random.default_rng(0).random((1600, 2)), M=P, largest=False, tol=1e-7, maxiter=200)[0]
    np.testing.assert_allclose(value, qneig.gallery.laplacian_eigenvalues((40, 40))[:2])


def test_number_types():
    P = qneig.LBFGS(np.eye(3, dtype=np.float32))
    assert P.update(np.array([1, 0, 0]), np.array([2, 1, 0], np.float32))
    np.testing.assert_allclose(P @ np.array([2, 1, 0]), [1, 0, 0], atol=1e-15)
    np.testing.assert_allclose(P.H @ np.array([2j, 1j, 0]), [1j, 0, 0], atol=1e-15)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: qneig.LBFGS(np.eye(2, dtype=complex)), "P0 is complex"),
        (lambda: qneig.LBFGS(2).update([1j, 0], [1, 0]), "s is complex"),
        (lambda: qneig.LBFGS(2).update([1, 0], [1, np.nan]), "y is not finite"),
        (lambda: qneig.LBFGS(2).update([1, 0, 0], [1, 0]), "shape"),
        (lambda: qneig.LBFGS(2, memory=-1), "memory"),
        (lambda: qneig.LSR1(2, scale=0), "scale"),
        (lambda: qneig.LSR1(2, A=np.eye(3)), "sizes must agree"),
        (lambda: qneig.LSR1(np.ones((2, 3))), "not square"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
