"""`qneig.svds` and `qneig.lobpcg`. SciPy's own tests, which scripts/scipy_tests.py runs, cover their errors."""

import inspect
import logging

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from spectra import chain, grid

import qneig

A, VALUES = grid(23, 19)
N = len(VALUES)
START = np.random.default_rng(0).normal(size=(N, 3))


@pytest.fixture(autouse=True)
def solved_by_qneig(caplog):
    caplog.set_level(logging.INFO, "qneig")
    yield
    assert not caplog.get_records("call")


def counted(function):
    def call(X):
        call.columns += X.size // len(X)
        return function(X)

    call.columns = 0
    return call


@pytest.mark.parametrize("name", ["svds", "lobpcg"])
def test_the_signature_is_scipys(name):
    ours, theirs = (
        {p.name: p.default for p in inspect.signature(getattr(module, name)).parameters.values()}
        for module in (qneig, sla)
    )
    assert theirs.items() <= ours.items()
    assert list(ours)[:9] == list(theirs)[:9]


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize("which", ["LM", "SM"])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("form", [sp.coo_matrix, np.asarray, sla.aslinearoperator])
@pytest.mark.parametrize("dtype", [float, complex])
def test_singular_triplets(which, wide, form, dtype):
    X = sp.random_array((300, 120), density=0.1, rng=np.random.default_rng(0), dtype=dtype).toarray()
    X, values = X.T if wide else X, scipy.linalg.svdvals(X)[::-1]
    U, s, Vh = qneig.svds(form(X), 4, which=which)
    np.testing.assert_allclose(s, values[-4:] if which == "LM" else values[:4], rtol=1e-12)
    np.testing.assert_allclose(X @ Vh.conj().T, U * s, atol=1e-11)
    np.testing.assert_allclose(U.conj().T @ X, s[:, None] * Vh, atol=1e-11)


def test_every_copy_of_a_singular_value_is_found():
    X = sp.kron(sp.eye_array(3), sp.random_array((400, 300), density=0.05, rng=np.random.default_rng(0)))
    expected = scipy.linalg.svdvals(X.toarray()[:400, :300])[[1, 0, 0, 0]]
    np.testing.assert_allclose(qneig.svds(X, 4, return_singular_vectors=False), expected, rtol=1e-12)


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize("form", [sp.csr_array, lambda B: B.dot], ids=["matrix", "function"])
def test_lobpcg_keeps_to_its_constraints_and_its_order(largest, form):
    B, Y = sp.diags_array(np.linspace(1, 2, N)), np.cos(np.outer(np.arange(N), [0, 3]))
    Z = scipy.linalg.null_space((B @ Y).T)
    expected = scipy.linalg.eigvalsh(Z.T @ A @ Z, Z.T @ B @ Z)[:: -1 if largest else 1][:3]
    values, vectors = qneig.lobpcg(form(A), START, form(B), Y=Y, tol=1e-9, largest=largest)
    np.testing.assert_allclose(values, expected, rtol=1e-12)
    np.testing.assert_allclose(np.c_[vectors, Y].T @ B @ vectors, np.eye(5, 3), atol=1e-9)


def test_lobpcg_gains_from_the_preconditioner_and_from_the_start():
    (L, values), start = chain(N), START[:, :1]

    def solve(X, M=None):
        found, vectors = qneig.lobpcg(product := counted(L.dot), X, M=M, tol=1e-9, largest=False)
        np.testing.assert_allclose(found, values[:1])
        return product.columns, vectors

    inverse = sla.splu(L.tocsc()).solve
    (plain, _), (preconditioned, vectors) = solve(start), solve(start, inverse)
    assert preconditioned < plain / 5
    assert solve(vectors, inverse)[0] < preconditioned


def test_lobpcg_warns_and_returns_its_best_pairs_when_the_steps_run_out():
    L = chain(3000)[0]
    with pytest.warns(UserWarning, match="Exited at iteration 1 "):
        values, vectors = qneig.lobpcg(L.dot, np.cos(np.arange(3000.0) ** 2)[:, None], maxiter=1, largest=False)
    np.testing.assert_allclose(vectors.T @ L @ vectors, [values])
