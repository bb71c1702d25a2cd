"""The largest eigenvalues, those near a target and in an interval, buckling loads, and Lagrange multipliers."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from spectra import chain, diagonal, fault, grid, nearest, path, product, random_case, ring, solved, union

import qneig

pytestmark = pytest.mark.usefixtures("either_route")

A, VALUES = grid(40, 33)
N = len(VALUES)


def between(matrix, values, low, high, M=None, **options):
    result = qneig.newton_grassmann(matrix, M=M, interval=(low, high), **options)
    expected = values[(low <= values) & (values <= high)]
    assert len(result.eigenvalues) == len(expected)
    assert not len(expected) or fault(matrix, M, result.eigenvalues, result.eigenvectors, expected) is None
    return result


def with_phases(matrix):
    T = sp.diags_array(np.exp(1j * np.arange(matrix.shape[0]) ** 2))
    matrix = T @ matrix @ T.conj()
    return sp.csr_array((matrix + matrix.conj().T) / 2)


PROBLEMS = {
    "grid": (A, None, VALUES),
    "copies": (*(copies := product(ring(12), ring(12), ring(12)))[:1], None, copies[1]),
    "mass": (sp.csr_array(1e9 * A), sp.csr_array(sp.eye_array(N) - A / 16), 1e9 * VALUES / (1 - VALUES / 16)),
    "complex": (with_phases(A), None, VALUES),
    "zero diagonal": (sp.csr_array(A - 4 * sp.eye_array(N)), None, VALUES - 4),
    "tiny": (chain(12)[0], None, chain(12)[1]),
}


@pytest.fixture(params=PROBLEMS)
def problem(request):
    return PROBLEMS[request.param]


def test_the_largest(problem):
    matrix, M, values = problem
    result = solved(matrix, values[-5:], M, which="largest", certify=True)
    assert result.which == "largest" and result.history[-1].eigenvalues == pytest.approx(values[-5:])
    assert result.certificate.proof and result.certificate.count == np.count_nonzero(values > result.certificate.shift)


@pytest.mark.parametrize("share", [-3, 0.013, 0.31, 0.997, 40])
def test_the_nearest(problem, share):
    matrix, M, values = problem
    sigma = values[0] + share * np.ptp(values)
    result = solved(matrix, nearest(values, sigma, 7), M, sigma=sigma, certify=True)
    assert result.certificate.proof and (result.which, result.sigma) == ("nearest", sigma)
    assert (np.abs(result.eigenvalues - nearest(values, sigma, 7)) <= result.error_bounds + 1e-15 * values[-1]).all()


def test_a_target_that_is_an_eigenvalue(problem):
    matrix, M, values = problem
    solved(matrix, values[[9]], M, sigma=values[9])


@pytest.mark.parametrize("shares", [(-np.inf, 0.04), (0.201, 0.283), (0.95, np.inf), (-2, -1)])
def test_an_interval(problem, shares):
    matrix, M, values = problem
    result = between(matrix, values, *(values[0] + share * np.ptp(values) for share in shares), M)
    assert result.certificate.proof and result.certificate.count == len(result.eigenvalues)


def test_the_ends_of_an_interval_belong_to_it():
    assert len(between(*diagonal(np.arange(2000) // 3), 5, 7).eigenvalues) == 9
    matrix, _ = union(*map(path, (300, 400, 500)))
    assert len(qneig.newton_grassmann(matrix, interval=(0, 1e-9)).eigenvalues) == 3


def test_the_work_grows_about_linearly_with_the_count():
    matrix, values = grid(70, 61)
    few, many = (between(matrix, values, 1.01, high) for high in (2.01, 3.01))
    assert many.stats.outer / len(many.eigenvalues) < 1.5 * few.stats.outer / len(few.eigenvalues)


def test_more_copies_than_a_block_is_wide():
    between(*diagonal(np.random.default_rng(0).permutation(np.repeat([-1, 0.5, 2], [900, 45, 900]))), 0, 1)


@pytest.mark.parametrize("precond", ["jacobi", "amg", "none"])
def test_without_a_factor_a_count_is_not_called_a_proof(precond):
    matrix, values = grid(30, 23)
    result = between(matrix, values, 0.2, 0.3, precond=precond)
    assert not result.certificate.proof and result.stats.precond == precond and result.stats.inner


def test_a_small_operator_is_assembled():
    result = qneig.newton_grassmann(sla.aslinearoperator(A), 4, sigma=2.1)
    assert fault(A, None, result.eigenvalues, result.eigenvectors, nearest(VALUES, 2.1, 4)) is None
    assert N < result.stats.matvecs < 2 * N


def test_constraints():
    C = np.random.default_rng(0).normal(size=(N, 3))
    Z = scipy.linalg.null_space(C.T)
    values = np.linalg.eigvalsh(Z.T @ (A @ Z))
    result = qneig.newton_grassmann(A, interval=(1, 1.2), constraints=C)
    np.testing.assert_allclose(result.eigenvalues, values[(values > 1) & (values < 1.2)], rtol=1e-9)
    assert result.certificate.proof and np.abs(C.T @ result.eigenvectors).max() < 1e-9


def test_an_interval_that_does_not_fit_is_refused_with_its_count(monkeypatch):
    monkeypatch.setattr("qneig.linalg.memory.affordable_bytes", lambda: 5_000_000)
    with pytest.raises(ValueError, match=f"holds {N:,} eigenvalues"):
        qneig.newton_grassmann(A, interval=(-1, 9))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"interval": (2, 1)}, "interval"),
        ({"interval": 3}, "two real numbers"),
        ({"interval": (0, np.nan)}, "two real numbers"),
        ({"sigma": 1j}, "sigma"),
        ({"which": "LM"}, "which"),
        ({"which": "buckling"}, "which"),
        ({"sigma": 1, "interval": (0, 1)}, "sigma and interval"),
        ({"sigma": 1, "which": "largest"}, "which and sigma"),
        ({"M": sp.csr_array(A - sp.eye_array(N))}, "buckling"),
    ],
)
def test_bad_requests(options, cause):
    with pytest.raises(ValueError, match=cause):
        qneig.newton_grassmann(A, **options)


@pytest.mark.parametrize("doubled", [False, True])
def test_lagrange_multipliers(doubled):
    one, few = sp.eye_array(N, format="csr"), sp.eye_array(30)
    C = one[np.arange(30) * 7] - one[N - 1 - np.arange(30) * 11]
    matrix = sp.block_array([[A, C.T, C.T], [C, -few, few], [C, few, -few]] if doubled else [[A, C.T], [C, None]])
    M, Z = sp.diags_array(1.0 * (np.arange(matrix.shape[0]) < N)), scipy.linalg.null_space(C.toarray())
    values = np.linalg.eigvalsh(Z.T @ (A @ Z))
    assert solved(matrix, values[:5], M, certify=True).certificate.proof
    solved(matrix, values[-2:], M, which="largest")
    between(matrix, values, 1, 1.1, M)


def plate(across):
    (X, first), (Y, second) = chain(24), chain(19)
    factors = np.add.outer(first, second) ** 2 / np.add.outer(first, across * second)
    return sp.kronsum(X, Y) @ sp.kronsum(X, Y), sp.kronsum(X, across * Y), np.sort(factors[factors > 0])


@pytest.mark.parametrize("across", [0, 1, -0.7, -9.3])
@pytest.mark.parametrize("unit", [1, 1e12])
def test_buckling(across, unit):
    K, G, factors = plate(across)
    result = qneig.buckling(unit * K, G, 4, certify=True)
    values, U = result.eigenvalues, result.eigenvectors
    np.testing.assert_allclose(values, unit * factors[:4], rtol=1e-8)
    np.testing.assert_allclose(unit * U.T @ K @ U, np.eye(4), atol=1e-9)
    residuals = np.linalg.norm(unit * K @ U - G @ U * values, axis=0)
    assert (np.maximum(residuals, result.residuals) < 1e-8 * values * np.linalg.norm(G @ U, axis=0)).all()
    assert result.certificate.proof and (result.error_bounds < 1e-5 * values).all()


@pytest.mark.parametrize(("positive", "cause"), [(0, "no positive load factor"), (2, "only 2 positive")])
@pytest.mark.parametrize("rest", [0.0, -1.0])
def test_too_few_positive_loads(positive, cause, rest):
    with pytest.raises(ValueError, match=cause):
        qneig.buckling(A, sp.diags_array(np.where(np.arange(N) < positive, 1, rest)), 3)


def test_buckling_names_its_own_matrices():
    with pytest.raises(ValueError, match=r"^K has to be positive definite"):
        qneig.buckling(-A, A)
    with pytest.raises(ValueError, match=r"^G is not symmetric: G\[0,1\] = -1"):
        qneig.buckling(A, sp.triu(A))


@pytest.mark.parametrize("seed", range(40))
def test_random_problems(seed):
    assert random_case(seed, rows=600).elsewhere(seed).fault() is None


@pytest.mark.parametrize("wanted", [{"interval": (1, 5)}, {"which": "largest", "k": 3, "precond": "jacobi"}], ids=str)
@pytest.mark.parametrize("matrix", [A, with_phases(A)], ids=["real", "complex"])
def test_a_stopped_run_carries_on_from_its_checkpoint(wanted, matrix, tmp_path):
    options = wanted | {"checkpoint": tmp_path / "run.h5"}
    with pytest.raises(qneig.ConvergenceError, match="max_outer"):
        qneig.newton_grassmann(matrix, max_outer=2, **options)
    result = qneig.newton_grassmann(matrix, **options)
    expected = VALUES[-3:] if "k" in wanted else VALUES[(VALUES > 1) & (VALUES < 5)]
    assert fault(matrix, None, result.eigenvalues, result.eigenvectors, expected) is None
    assert result.stats.outer <= qneig.newton_grassmann(matrix, **wanted).stats.outer + 2
    for again in (qneig.load_result(tmp_path / "run.h5"), qneig.newton_grassmann(matrix, **options)):
        assert np.array_equal(again.eigenvectors, result.eigenvectors) and again.history == result.history
    with pytest.raises(ValueError, match="other eigenvalues"):
        qneig.newton_grassmann(matrix, checkpoint=tmp_path / "run.h5")


def test_a_penalty_on_a_zero_diagonal_does_not_widen_an_interval():
    hopping, values = chain(300)[0] - 2 * sp.eye_array(300), chain(300)[1] - 2
    between(sp.block_diag([hopping, [[1e36]]], format="csr"), values, 0.5, 0.6)


def test_vectors_with_large_rounding_errors_do_not_spoil_their_neighbours():
    stiff, soft = product(path(2), chain(150)), chain(200)
    link = sp.kron(sp.eye_array(150), path(2)[0])
    matrix = sp.block_diag([stiff[0] + 2.0**36 * link, soft[0]], format="csr")
    order = np.random.default_rng(0).permutation(500)
    result = qneig.newton_grassmann(matrix[order][:, order], interval=(0.5, 1.5))
    values = np.sort(np.r_[chain(150)[1], soft[1]])
    np.testing.assert_allclose(result.eigenvalues, values[(values > 0.5) & (values < 1.5)], rtol=1e-4)
    assert result.stats.outer <= 3


def test_a_factor_that_rounding_spoils_is_an_error_with_a_result(monkeypatch):
    monkeypatch.setattr("qneig.eigen.slicing.inverse._CONTRACTION", 0)
    with pytest.raises(qneig.ConvergenceError, match="rounding errors spoil") as caught:
        qneig.newton_grassmann(A, interval=(1, 2))
    assert caught.value.result.stats.outer == 0 == len(caught.value.result.eigenvalues)


@pytest.mark.usefixtures("compiled_route")
def test_the_tightest_tolerance_takes_no_further_factor():
    A = grid(80, 81)[0] + sp.diags_array(np.random.default_rng(0).uniform(-4.1, -3.9, 6480))
    assert qneig.newton_grassmann(A, 30, sigma=0, tol=0).stats.reason.endswith("at 1 shift")
