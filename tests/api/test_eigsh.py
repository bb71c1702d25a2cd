"""`qneig.eigsh` against SciPy's: the same answers, from the solver that the manual names."""

import inspect

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from spectra import chain, diagonal, fault, grid, path, union

import qneig

scipy_eigsh = sla.eigsh
A, VALUES = grid(17, 13)
N = len(VALUES)
M = sp.diags_array(np.linspace(1, 2, N), format="csr")
INDEFINITE = sp.csr_array(A - sp.eye_array(N))


@pytest.fixture
def delegated(monkeypatch):
    """The calls that reach SciPy."""
    calls = []

    def spy(*arguments, **options):
        calls.append(arguments)
        return scipy_eigsh(*arguments, **options)

    monkeypatch.setattr(sla, "eigsh", spy)
    return calls


def test_the_signature_is_scipys():
    ours, theirs = (
        [(p.name, p.default) for p in inspect.signature(f).parameters.values()] for f in (qneig.eigsh, scipy_eigsh)
    )
    assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize(
    ("matrix", "options", "ours"),
    [
        (A, {"which": "SA"}, True),
        (A, {"which": "SM"}, True),
        (A, {"sigma": 0}, True),
        (A, {"sigma": -0.5, "which": "LA"}, True),
        (A, {"sigma": 0, "M": M}, True),
        (A, {"which": "SA", "M": M, "v0": np.arange(N), "ncv": 30, "tol": 1e-10}, True),
        (A.toarray(), {"which": "SA"}, True),
        (sla.aslinearoperator(A), {"which": "SA"}, True),
        (INDEFINITE, {"which": "SA"}, True),
        (INDEFINITE, {"sigma": -2}, True),
        (INDEFINITE, {"which": "SM"}, False),
        (INDEFINITE, {"sigma": 0}, False),
        (INDEFINITE, {"sigma": -0.5}, False),
        (-A, {"which": "SM"}, False),
        (A, {}, False),
        (A, {"which": "LA"}, False),
        (A, {"which": "BE"}, False),
        (A, {"sigma": 1.0}, False),
        (A, {"sigma": -1.0, "which": "SA"}, False),
        (A, {"sigma": -1.0, "M": M, "mode": "buckling"}, False),
    ],
)
def test_each_call_gives_scipys_answer(matrix, options, ours, delegated):
    expected, directions = scipy_eigsh(matrix, 3, **options)
    values, vectors = qneig.eigsh(matrix, 3, **options)
    assert len(delegated) == (not ours)
    np.testing.assert_allclose(values, expected, rtol=1e-9)
    np.testing.assert_allclose(np.abs(vectors), np.abs(directions), atol=1e-6)
    assert values.flags.writeable
    assert vectors.flags.writeable


def with_multipliers():
    B, mass = sp.eye_array(N, 2), sp.diags_array(1.0 * (np.arange(N + 2) < N), format="csc")
    return sp.block_array([[A, B], [B.T, None]], format="csc"), {"k": 3, "M": mass, "sigma": 0}


def in_single_precision():
    single = A.astype(np.float32)
    return sla.LinearOperator(A.shape, lambda x: single @ x.astype(np.float32), dtype=np.float32), {"which": "SA"}


@pytest.mark.filterwarnings("ignore:k >= N")
@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        with_multipliers(),
        in_single_precision(),
        (A, {"k": 3, "which": "SA", "maxiter": 1e4}),
        (chain(5)[0].toarray(), {"which": "SA"}),
    ],
    ids=["Lagrange multipliers", "float32 operator", "maxiter as a float", "k beyond n"],
)
def test_a_call_that_works_in_scipy_still_works(matrix, options):
    np.testing.assert_allclose(qneig.eigsh(matrix, **options)[0], scipy_eigsh(matrix, **options)[0], rtol=1e-4)


@pytest.mark.parametrize(
    ("matrix", "options"),
    [(A, {"which": "SA"}), (A, {"which": "SM"}), (A, {"sigma": 0}), (INDEFINITE, {"which": "SA"})],
)
def test_values_alone_come_in_scipys_order(matrix, options, delegated):
    ours, theirs = (f(matrix, 3, return_eigenvectors=False, **options) for f in (qneig.eigsh, scipy_eigsh))
    np.testing.assert_allclose(ours, theirs, rtol=1e-11)
    assert not delegated


@pytest.mark.parametrize("options", [{"which": "SM"}, {"sigma": 0}])
def test_every_zero_of_a_singular_matrix_is_found(options, delegated):
    matrix, values = union(*map(path, range(30, 37)))
    assert fault(matrix, None, *qneig.eigsh(matrix, 10, **options), values[:10], tol=1e-13) is None
    assert not delegated


def test_a_small_negative_eigenvalue_far_from_the_others_is_not_taken_for_zero():
    matrix, _ = diagonal([-1e-6, *(1e-8 * np.arange(1, 100))])
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0]
    values = qneig.eigsh(rotation @ matrix @ rotation.T, 3, sigma=0, return_eigenvectors=False)
    np.testing.assert_allclose(np.sort(values), [1e-8, 2e-8, 3e-8], rtol=1e-6)


def test_opinv_preconditions_a_matrix_free_operator(delegated):
    matrix, values = chain(2000)
    inverse = sla.LinearOperator(matrix.shape, sla.splu(matrix.tocsc()).solve, dtype=float)
    found = qneig.eigsh(sla.aslinearoperator(matrix), 3, sigma=0, OPinv=inverse, maxiter=30)[0]
    np.testing.assert_allclose(found, values[:3], rtol=1e-9)
    assert not delegated


def test_running_out_of_steps_raises_scipys_error_with_only_converged_pairs():
    matrix, values = diagonal([1, 2, 3, *np.linspace(50, 100, 300)])  # The first three converge well before the rest.
    counts = set()
    for maxiter in range(1, 100):
        try:
            qneig.eigsh(sla.aslinearoperator(matrix), 10, which="SA", maxiter=maxiter, tol=1e-8)
            break
        except sla.ArpackNoConvergence as error:
            assert f"maxiter = {maxiter} was reached" in str(error)
            counts.add(count := len(error.eigenvalues))
            assert error.eigenvectors.shape == (303, count)
            assert not count or fault(matrix, None, error.eigenvalues, error.eigenvectors, values[:count]) is None
    assert min(counts) == 0 < max(counts) < 10


@pytest.mark.parametrize("which", ["SA", "LA"], ids=["on qneig", "on SciPy"])
def test_the_same_call_gives_the_same_bits(which):
    first, second = (qneig.eigsh(A, 3, which=which, rng=np.random.default_rng(1))[1] for _ in range(2))
    assert np.array_equal(first, second)


@pytest.mark.parametrize("options", [{"which": "smallest"}, {"which": "SA", "k": 0}, {"which": "SA", "M": M[:5, :5]}])
def test_a_bad_call_is_a_value_error_as_in_scipy(options):
    with pytest.raises(ValueError):
        qneig.eigsh(A, **options)
