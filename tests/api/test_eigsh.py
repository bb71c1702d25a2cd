"""`qneig.eigsh` against SciPy's: the same answers, from the solver that the manual names."""

import inspect

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from spectra import chain, diagonal, fault, grid, path, union

import qneig

pytestmark = pytest.mark.usefixtures("either_route")

scipy_eigsh = sla.eigsh
A, VALUES = grid(17, 13)
N = len(VALUES)
M = sp.diags_array(np.linspace(1, 2, N), format="csr")
INDEFINITE = sp.csr_array(A - sp.eye_array(N))
BOTH_SIGNS = sp.csr_array(A - 3.99 * sp.eye_array(N))
WHICH, MODES = ("LM", "SM", "LA", "SA", "BE"), ("normal", "buckling", "cayley")


def inverse_of(matrix):
    return sla.LinearOperator(matrix.shape, sla.splu(sp.csc_array(matrix)).solve, dtype=float)


@pytest.fixture
def delegated(monkeypatch):
    """The calls that reach SciPy."""
    calls = []

    def spy(*arguments, **options):
        calls.append(arguments)
        return scipy_eigsh(*arguments, **options)

    monkeypatch.setattr(sla._eigen, "eigsh", spy)
    return calls


def test_the_signature_is_scipys():
    ours, theirs = (
        [(p.name, p.default) for p in inspect.signature(f).parameters.values()] for f in (qneig.eigsh, scipy_eigsh)
    )
    assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (A, {"which": "SA", "M": M, "v0": np.arange(N), "ncv": 30, "tol": 1e-10}),
        (A.toarray(), {"which": "SA"}),
        (sla.aslinearoperator(A), {"which": "SA"}),
        (-A, {"which": "SM"}),
        (A, {}),
        (A, {"sigma": 0}),
        (A, {"sigma": 1.0}),
        (A, {"sigma": -0.5, "which": "LA"}),
        (A, {"sigma": -1.0, "which": "SA"}),
        (A, {"sigma": -1.0, "M": M, "mode": "buckling"}),
        (INDEFINITE, {"sigma": 0}),
        (A, {"sigma": 1.0, "OPinv": inverse_of(A - sp.eye_array(N))}),
        (INDEFINITE, {"sigma": -2}),
        (A, {"sigma": 0.13, "which": "SA"}),
        (A, {"sigma": 7.8, "which": "LA"}),
        *((matrix, {"which": which}) for which in WHICH for matrix in (A, INDEFINITE)),
        (BOTH_SIGNS, {"which": "LM"}),
        *((BOTH_SIGNS, {"which": which, "M": M}) for which in WHICH if which != "SM"),
        *((A, {"which": which, "sigma": 0, "M": M}) for which in ("LM", "LA")),
        *((INDEFINITE, {"which": which, "sigma": sigma}) for which in WHICH if which != "SM" for sigma in (-0.5, 1.1)),
        *(
            (A, {"which": which, "sigma": 2.1, "M": M, "mode": mode})
            for which in WHICH
            if which != "SM"
            for mode in MODES
        ),
        *((A, {"which": which, "sigma": -3.1, "M": INDEFINITE, "mode": "buckling"}) for which in WHICH),
    ],
    ids=lambda value: " ".join(str(v) for v in value.values() if np.isscalar(v)) if isinstance(value, dict) else "",
)
def test_each_call_gives_scipys_answer(matrix, options, delegated):
    expected, directions = scipy_eigsh(matrix, 3, **{"ncv": 60, "v0": np.cos(np.arange(N) ** 2)} | options)
    values, vectors = qneig.eigsh(matrix, 3, **options)
    assert not delegated
    np.testing.assert_allclose(values, expected, rtol=1e-9)
    np.testing.assert_allclose(np.abs(vectors), np.abs(directions), atol=1e-6)
    assert values.flags.writeable
    assert vectors.flags.writeable


@pytest.mark.parametrize("mode", MODES)
def test_the_smallest_magnitudes_of_each_mode_on_which_scipy_is_slow(mode, delegated):
    values = scipy.linalg.eigvalsh(A.toarray(), M.toarray())
    nu = {"normal": 1, "buckling": values, "cayley": values + 2.1}[mode] / (values - 2.1)
    found = qneig.eigsh(A, 3, M, sigma=2.1, which="SM", mode=mode)[0]
    np.testing.assert_allclose(found, values[np.sort(np.argsort(np.abs(nu))[:3])])
    assert not delegated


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
    [
        (A, {"which": "SA"}),
        (A, {"which": "SM"}),
        (A, {"sigma": 0}),
        (BOTH_SIGNS, {"which": "LM"}),
        *((INDEFINITE, {"which": which}) for which in WHICH),
    ],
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


@pytest.mark.usefixtures("compiled_route")  # The other takes no steps.
def test_running_out_of_steps_raises_scipys_error_with_only_converged_pairs():
    # The first three converge well before the rest, though not in the first step.
    matrix, values = diagonal([49.985, 49.99, 49.995, *50 + 50 * np.linspace(0, 1, 3000) ** 1.5])
    counts = set()
    for maxiter in range(1, 100):
        try:
            qneig.eigsh(sla.aslinearoperator(matrix), 10, which="SA", maxiter=maxiter, tol=1e-8)
            break
        except sla.ArpackNoConvergence as error:
            assert f"maxiter = {maxiter} was reached" in str(error)
            counts.add(count := len(error.eigenvalues))
            assert error.eigenvectors.shape == (3003, count)
            assert not count or fault(matrix, None, error.eigenvalues, error.eigenvectors, values[:count]) is None
    assert min(counts) == 0 < max(counts) < 10


@pytest.mark.parametrize("which", ["SA", "LA"])
def test_the_same_call_gives_the_same_bits(which):
    first, second = (qneig.eigsh(A, 3, which=which, rng=np.random.default_rng(1))[1] for _ in range(2))
    assert np.array_equal(first, second)


@pytest.mark.parametrize(
    "options", [{"which": "smallest"}, {"which": "SA", "k": 0}, {"which": "SA", "M": M[:5, :5]}, {"v0": [1.0]}]
)
def test_a_bad_call_is_a_value_error_as_in_scipy(options):
    with pytest.raises(ValueError):
        qneig.eigsh(A, **options)


def test_zeros_that_float32_has_made_negative_are_all_found(delegated):
    matrix = union(*map(path, [8] * 39 + [600]))[0]
    root = sp.diags_array(np.random.default_rng(0).uniform(0.5, 1, matrix.shape[0]))
    for stored in (single := sp.csr_array(root @ matrix @ root, dtype=np.float32), single.astype(float)):
        assert np.abs(qneig.eigsh(stored, 10, which="SM")[0]).max() < 1e-7
    assert not delegated


def raises(x):
    raise NotImplementedError


@pytest.mark.parametrize(
    "placeholder", [sp.eye_array(N), M, sp.csr_array((N, N)), sla.LinearOperator(A.shape, raises, dtype=float)]
)
def test_opinv_alone_is_used_beside_a_placeholder(placeholder):
    np.testing.assert_allclose(qneig.eigsh(placeholder, 3, sigma=0, OPinv=inverse_of(A))[0], VALUES[:3])


@pytest.mark.parametrize("kind", [sp.csr_array, sla.aslinearoperator])
@pytest.mark.parametrize(
    "rough", [sp.eye_array(N) / 4, qneig.IncompleteCholesky(A, drop_tol=None)], ids=["Jacobi", "IC"]
)
def test_a_rough_opinv_beside_a_real_matrix_is_a_preconditioner(kind, rough, delegated):
    np.testing.assert_allclose(qneig.eigsh(kind(A), 3, sigma=0, OPinv=rough)[0], VALUES[:3])
    assert not delegated


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (sla.aslinearoperator(INDEFINITE), {"sigma": 0, "OPinv": inverse_of(INDEFINITE)}),
        (chain(3)[0].toarray(), {"which": "SA"}),
        (grid(50, 41)[0], {"sigma": 0, "maxiter": 5}),
        (A, {"sigma": 0, "tol": 1}),
    ],
    ids=["indefinite operator", "k = n", "maxiter", "tol"],
)
@pytest.mark.filterwarnings("ignore:k >= N")
def test_calls_that_scipy_answers_at_once(matrix, options):
    ours, theirs = (f(matrix, 3, return_eigenvectors=False, **options) for f in (qneig.eigsh, scipy_eigsh))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


@pytest.mark.parametrize("which", ["LM", "BE"])
@pytest.mark.parametrize("form", [np.asarray, sla.aslinearoperator])
def test_two_ends_that_share_an_eigenvalue_give_orthogonal_vectors(which, form):
    X = np.random.default_rng(0).normal(size=(80, 2))
    vectors = qneig.eigsh(form(X @ X.T), 7, which=which)[1]
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(7), atol=1e-6)


def test_odd_spellings_that_scipy_takes(delegated):
    found = qneig.eigsh(A, np.int32(3), sigma=np.array(0.0), v0=np.ones((1, N)), tol=np.array(1e-9))[0]
    np.testing.assert_allclose(found, VALUES[:3])
    assert not delegated


def test_an_array_of_pydatas_package(delegated):
    sparse = pytest.importorskip("sparse")
    found = qneig.eigsh(sparse.GCXS.from_scipy_sparse(A), 3, sparse.eye(N), sigma=0)[0]
    np.testing.assert_allclose(found, VALUES[:3])
    assert not delegated


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_the_largest_of_a_dense_matrix_come_from_one_triangle(order, dtype, delegated):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(400, 30)) + (1j * rng.normal(size=(400, 30)) if dtype is np.complex128 else 0)) / np.arange(
        1, 31
    )
    K = np.array(X @ X.conj().T, dtype, order=order)
    values, vectors = qneig.eigsh(K, 4, which="LA")
    accuracy = 300 * np.finfo(dtype).eps * values[-1]
    np.testing.assert_allclose(values, scipy.linalg.svdvals(X)[3::-1] ** 2, atol=accuracy, rtol=0)
    np.testing.assert_allclose(K @ vectors, vectors * values, atol=accuracy, rtol=0)
    assert not delegated
    K[(7, 7) if dtype is np.complex128 and order == "F" else (7, 300)] += 1j if dtype is np.complex128 else 1
    with pytest.warns(UserWarning, match="not (symmetric|Hermitian)"):
        qneig.eigsh(K, 4, which="LA")


def test_a_matrix_that_is_not_quite_symmetric_still_gives_its_largest_eigenvalues():
    with pytest.warns(UserWarning, match="not symmetric"):
        np.testing.assert_allclose(qneig.eigsh(A + 1e-9 * sp.eye_array(N, k=1), 2)[0], VALUES[-2:])


def test_a_shift_far_from_zero_loses_no_digits_in_single_precision():
    matrix = sp.csr_array(grid(45, 31)[0] + 1e4 * sp.eye_array(45 * 31), dtype=np.float32)
    values, vectors = qneig.eigsh(matrix, 3, sigma=1e4)
    assert np.linalg.norm(matrix @ vectors - vectors * values, axis=0).max() < 1e-8


@pytest.mark.parametrize("mass", [None, M])
@pytest.mark.parametrize("form", [sp.csr_array, sla.aslinearoperator])
def test_a_lone_eigenvalue_just_beyond_those_of_the_other_end_is_among_the_largest_magnitudes(form, mass):
    values = np.r_[-0.9901, np.linspace(-0.9, 0.9, N - 4), 0.99, 0.995, 1]
    matrix = sp.diags_array(values * (1 if mass is None else mass.diagonal()))
    np.testing.assert_allclose(qneig.eigsh(form(matrix), 3, mass)[0], values[[0, -2, -1]])
