"""The route for small problems gives the right answer, or none."""

import contextlib

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from spectra import chain, diagonal, fault, grid, nearest, path, product, random_case, ring, shifted, solved, union

import qneig
from qneig.eigen.random_vectors import RandomVectors
from qneig.eigen.route import StartKind
from qneig.eigen.small import problem as small_problem

BY_LAPACK, BY_LANCZOS = grid(7, 6), grid(37, 28)
BOTH = pytest.mark.parametrize("problem", [BY_LAPACK, BY_LANCZOS], ids=["LAPACK", "Lanczos"])


def is_small(result):
    return result.stats.reason.startswith("the problem is small")


SPECTRA = {
    "one row": (diagonal([3.0]), 1),
    "every eigenvalue": (chain(9), 9),
    "double eigenvalues": (grid(30, 30), 10),
    "k cuts a triple": (grid(10, 10, 10), 3),
    "sixfold": (grid(10, 10, 10), 17),
    "singular": (product(path(31), ring(30)), 5),
    "twelve components": (union(*[path(70)] * 12), 14),
    "identity": (diagonal(np.ones(900)), 4),
    "indefinite": (shifted(grid(31, 30), -3), 4),
    "barely indefinite": (shifted(grid(31, 30), -0.03), 4),
    "far from zero": (shifted(grid(31, 30), 1e4), 4),
    "beam": ((chain(600)[0] @ chain(600)[0], chain(600)[1] ** 2), 3),
}


@pytest.mark.parametrize("tol", [1e-8, 0])
@pytest.mark.parametrize("name", SPECTRA)
def test_known_spectra(name, tol):
    (A, values), k = SPECTRA[name]
    result = solved(A, values[:k], tol=tol)
    assert is_small(result)
    assert (abs(result.eigenvalues - values[:k]) <= result.error_bounds + 4e-16 * abs(values[:k])).all()


def test_random_problems_are_solved_rightly_or_handed_over():
    taken = 0
    for seed in range(150):
        case = random_case(seed, rows=500)
        case.matrix_free, case.options = False, {"tol": 1e-8 * (seed % 2), "seed": seed, "max_outer": 0}
        with contextlib.suppress(qneig.ConvergenceError):
            if is_small(found := case.solve()):
                taken += 1
                assert not fault(case.A, case.M, found.eigenvalues, found.eigenvectors, case.expected, case.blur), seed
    assert taken > 100


@BOTH
@pytest.mark.parametrize("mass", ["none", "lumped", "consistent", "complex"])
def test_the_result_is_that_of_the_compiled_solver(problem, mass):
    A, n = problem[0], len(problem[1])
    lumped, upper = sp.diags_array(2 + np.cos(np.arange(n))), sp.eye_array(n, k=1)
    M = {"none": None, "lumped": lumped, "consistent": lumped - A / 8, "complex": lumped + 0.3j * (upper - upper.T)}
    small, compiled = (qneig.newton_grassmann(A, 3, M=M[mass], certify=True, method=each) for each in ("auto", "jd"))
    assert is_small(small)
    assert not is_small(compiled)
    np.testing.assert_allclose(small.eigenvalues, compiled.eigenvalues, rtol=1e-10)
    np.testing.assert_allclose(small.eigenvectors, compiled.eigenvectors, atol=1e-6)
    np.testing.assert_allclose(small.history[-1].targets, compiled.history[-1].targets, rtol=1e-4)
    assert small.certificate.proof
    assert small.certificate.count == compiled.certificate.count == 2


def over_a_factor(width):
    return small_problem.Method(StartKind.BLOCK_LANCZOS, width, 0.0)


def test_a_call_of_scipys_counts_the_eigenvalues_though_nothing_is_in_doubt(monkeypatch):
    A, values = union(grid(22, 19), shifted(grid(20, 17), -0.02))
    draw = RandomVectors.draw

    def blind_at_first(random, X):  # to the second grid
        draw(random, X)[418:] *= random.pencil.team.compiled or X.shape[1] > 2
        return X

    monkeypatch.setattr(RandomVectors, "draw", blind_at_first)
    np.testing.assert_allclose(qneig.eigsh(A, 3, sigma=0)[0], values[:3])


def test_a_copy_that_lanczos_misses_is_never_passed_over(monkeypatch):
    A, values = union(*[grid(12, 11)] * 2)
    draw = RandomVectors.draw

    def blind_if_narrow(random, X):  # to the second grid
        draw(random, X)[132:] *= X.shape[1] != 2
        return X

    monkeypatch.setattr(RandomVectors, "draw", blind_if_narrow)
    monkeypatch.setattr(small_problem, "methods", lambda *problem: [over_a_factor(2)])
    assert not is_small(solved(A, values[:4]))
    monkeypatch.setattr(small_problem, "methods", lambda *problem: [over_a_factor(2), over_a_factor(4)])
    assert is_small(solved(A, values[:4]))


def doubtful():
    A, n = BY_LAPACK[0], 42
    first = 1.0 * (np.arange(n) == 0)
    link = sp.csr_array(np.outer(*[np.roll(first, 17) - np.roll(first, 24)] * 2))
    ties, mass = sp.csr_array([first, 2 * first]), sp.diags_array(1.0 * (np.arange(n + 2) < n))
    yield pytest.param(sp.block_array([[A, ties.T], [ties, None]]), mass, id="a repeated constraint")
    yield pytest.param(A, path(n)[0] + 1e-9 * sp.eye_array(n), id="nearly singular M")
    yield pytest.param(A + 2e12 * link, None, id="stiff link")
    yield pytest.param(aslinearoperator(grid(20, 19)[0]), None, id="a larger operator")


@pytest.mark.filterwarnings("ignore:.*error bounds")
@pytest.mark.parametrize(("A", "M"), list(doubtful()))
def test_a_doubtful_problem_goes_to_the_compiled_solver(A, M):
    assert not is_small(qneig.newton_grassmann(A, 1, M=M))


def awkward(kind, sides):
    """A, M, the finite eigenvalues but those of penalties, and their unit."""
    A, rng = grid(*sides)[0].toarray(), np.random.default_rng(0)
    M, some = np.diag(rng.uniform(1, 3, len(A))) - A / 10, np.arange(len(A)) % 4 == 1
    one, unit = np.eye(len(A)), 1e-160 if kind == "extreme units" else 1.0
    Z, C = one[:, ~some], one[some] - 0.4 * one[np.roll(some, 1)]
    if kind == "massless rows":
        M[some], M[:, some], Z[some] = 0, 0, -np.linalg.solve(A[some][:, some], A[some][:, ~some])
    elif kind != "penalties":
        Z = scipy.linalg.null_space(C) if "multipliers" in kind else one
    values, D = scipy.linalg.eigvalsh(Z.T @ A @ Z, Z.T @ M @ Z), np.eye(len(C))
    A = {
        "penalties": A + np.diag(1e30 * some),
        "multipliers": np.block([[A, 1e-8 * C.T], [1e-8 * C, 0 * D]]),
        "doubled multipliers": np.block([[A, C.T, C.T], [C, -D, D], [C, D, -D]]),
    }.get(kind, A)
    return sp.csr_array(A * unit**0.5), sp.csr_array(np.pad(M, (0, len(A) - len(M))) / unit**0.5), values, unit


@pytest.mark.parametrize("sides", [(4, 3), (25, 24)], ids=["LAPACK", "Lanczos"])
@pytest.mark.parametrize("kind", ["massless rows", "penalties", "multipliers", "doubled multipliers", "extreme units"])
def test_awkward_matrices_are_solved_and_proved_without_kernels(kind, sides):
    A, M, values, unit = awkward(kind, sides)
    low, high = values[[1, 2]] @ [0.4, 0.6], values[5:7].mean()
    for options, expected in [
        ({"k": 8}, values[:8]),
        ({"k": 3, "sigma": low * unit}, nearest(values, low, 3)),
        ({"k": 2, "above": high * unit}, values[6:8]),
        ({"interval": (low * unit, high * unit)}, values[2:6]),
        *[({"k": 2, "which": "largest"}, values[-2:])] * (kind != "penalties"),
    ]:
        result = qneig.newton_grassmann(A, M=M, certify=True, **options)
        assert is_small(result)
        assert result.certificate.proof
        np.testing.assert_allclose(result.eigenvalues / unit, expected, rtol=1e-10)


def test_an_interval_without_an_end_has_every_finite_eigenvalue_beside_massless_rows():
    A = scipy.linalg.block_diag(np.diag([1.0, 2.0, 3.0]), [[1.0, 2.0], [2.0, 1.0]])  # indefinite on those rows
    result = qneig.newton_grassmann(sp.csr_array(A), M=np.diag([1.0, 1, 1, 0, 0]), interval=(1.5, np.inf))
    assert is_small(result)
    np.testing.assert_allclose(result.eigenvalues, [2, 3])


@pytest.mark.parametrize(
    "options",
    [{"method": "jd"}, {"precond": "ic"}, {"drop_tol": 0.1}, {"update": "bfgs"}],
)
def test_what_the_user_names_still_runs(options):
    assert not is_small(qneig.newton_grassmann(BY_LAPACK[0], **options))


def test_a_checkpoint_is_still_written(tmp_path):
    qneig.newton_grassmann(BY_LAPACK[0], checkpoint=tmp_path / "run.h5")
    assert (tmp_path / "run.h5").exists()


def forced(monkeypatch, start, width):
    steps = 10_000 * (start is StartKind.LANCZOS)
    monkeypatch.setattr(small_problem, "methods", lambda *problem: [small_problem.Method(start, width, 0.0, steps)])


@pytest.fixture(params=[(StartKind.LAPACK, 0), (StartKind.BLOCK_LANCZOS, 4)], ids=["LAPACK", "Lanczos"])
def each_method(request, monkeypatch):
    forced(monkeypatch, *request.param)


REQUESTS = {
    "a target": ({"k": 5, "sigma": 1.3}, lambda values: nearest(values, 1.3, 5)),
    "a target below all": ({"k": 2, "sigma": -0.1}, lambda values: values[:2]),
    "above a number": ({"k": 4, "above": 0.9}, lambda values: values[values > 0.9][:4]),
    "an interval": ({"interval": (1.0, 1.4)}, lambda values: values[(values > 1) & (values < 1.4)]),
    "an interval from the end": ({"interval": (-np.inf, 0.3)}, lambda values: values[values < 0.3]),
    "an empty interval": ({"interval": (-2, -1)}, lambda values: values[:0]),
    "the smallest": ({"k": 3}, lambda values: values[:3]),
}


@pytest.mark.usefixtures("each_method")
@pytest.mark.parametrize("extra", ["nothing", "mass", "constraints", "complex constraints and mass"])
@pytest.mark.parametrize("name", REQUESTS)
def test_each_request_is_solved_and_proved(name, extra):
    (A, _), (options, pick), n = grid(17, 13), REQUESTS[name], 221
    M, C, Z = sp.eye_array(n) - A / 16 * ("mass" in extra), None, np.eye(n)
    if "constraints" in extra:
        C = np.cos(np.outer(np.arange(n), [0, 0.01, 0.01])) + (0.5j if "complex" in extra else 0)  # of rank 2
        Z = scipy.linalg.null_space((M @ C).conj().T)
    expected = pick(scipy.linalg.eigvalsh(Z.conj().T @ A @ Z, Z.conj().T @ M @ Z))
    given = sp.csr_array(C) if extra == "constraints" else C
    result = qneig.newton_grassmann(A, M=M if "mass" in extra else None, constraints=given, certify=True, **options)
    assert is_small(result)
    assert result.certificate.proof
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-11)
    assert C is None or np.abs(C.conj().T @ M @ result.eigenvectors).max(initial=0) < 1e-10


@pytest.mark.usefixtures("each_method")
def test_eigenvalues_at_the_target_or_at_the_ends_of_an_interval_count():
    A, values = grid(15, 15)
    for options, expected in [
        ({"interval": (values[4], values[9])}, values[4:10]),
        ({"sigma": values[4], "k": 3}, nearest(values, values[4], 3)),
    ]:
        result = qneig.newton_grassmann(A, **options)
        assert is_small(result)
        np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-12)


def test_copies_inside_the_spectrum_are_counted_before_they_are_trusted(monkeypatch):
    A, values = union(*[grid(12, 11)] * 5)
    expected, draw = nearest(values, 2.2, 6), RandomVectors.draw

    def blind(random, X):  # to the last two grids
        draw(random, X)[396:] *= random.pencil.team.compiled
        return X

    result = qneig.newton_grassmann(A, 6, sigma=2.2)
    assert is_small(result)
    np.testing.assert_allclose(result.eigenvalues, expected)
    forced(monkeypatch, StartKind.BLOCK_LANCZOS, 2)
    monkeypatch.setattr(RandomVectors, "draw", blind)
    result = qneig.newton_grassmann(A, 6, sigma=2.2)
    assert not is_small(result)
    np.testing.assert_allclose(result.eigenvalues, expected)


def test_the_edge_of_a_band_is_not_passed_over_for_a_lone_eigenvalue_that_is_a_little_further():
    A, values = diagonal(np.r_[-1, 1 / np.linspace(1e-2, 1.0002, 900)])
    np.testing.assert_allclose(qneig.newton_grassmann(A, 1, sigma=0).eigenvalues, nearest(values, 0, 1))


@pytest.mark.parametrize("name", ["sixfold", "k cuts a triple", "singular", "identity", "indefinite"])
@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_products_alone_find_every_copy(name, form, monkeypatch):
    (A, values), k = SPECTRA[name]
    forced(monkeypatch, StartKind.LANCZOS, 1)
    result = qneig.newton_grassmann(form(A), k)
    assert result.stats.reason.endswith("from products alone")
    assert fault(A, None, result.eigenvalues, result.eigenvectors, values[:k]) is None


def test_a_start_that_is_another_eigenvector_does_not_hide_the_lowest():
    A, values = diagonal(np.r_[1, 1 + 1e-10, np.linspace(2, 9, 998)])
    found = qneig.eigsh(aslinearoperator(A), 1, which="SA", v0=np.eye(1000)[1])[0]
    np.testing.assert_allclose(found, values[:1], rtol=1e-13)


@pytest.mark.parametrize("options", [{"k": 3}, {"k": 2, "sigma": 2.0}])
def test_a_small_operator_is_solved_and_its_products_are_counted(options):
    (A, values), products = BY_LAPACK, []
    result = qneig.newton_grassmann(
        LinearOperator(A.shape, lambda x: products.append(1) or A @ x, dtype=float), **options
    )
    assert is_small(result)
    assert len(products) <= result.stats.matvecs <= len(products) + options["k"]  # The last are with its entries.
    np.testing.assert_allclose(result.eigenvalues, nearest(values, options.get("sigma", 0), options["k"]))


@pytest.mark.parametrize("options", [{"k": 3}, {"k": 3, "sigma": -1.5}, {"interval": (-1.5, 1.5)}])
def test_buckling_loads_are_those_of_the_compiled_solver(options):
    K, G = BY_LAPACK[0], sp.diags_array(np.cos(np.arange(42) / 9) * 2)
    small, compiled = (qneig.buckling(K, G, **options, certify=True, precond=name) for name in ("auto", "cholesky"))
    assert is_small(small)
    assert small.certificate.proof
    np.testing.assert_allclose(small.eigenvalues, compiled.eigenvalues, rtol=1e-10)


@BOTH
@pytest.mark.parametrize("options", [{}, {"sigma": 2.0}])
def test_rows_without_mass_are_as_if_condensed(problem, options):
    A, heavy = problem[0].toarray(), np.arange(len(problem[1])) % 3 > 0
    condensed = np.linalg.inv(np.linalg.inv(A)[heavy][:, heavy])
    result = qneig.newton_grassmann(problem[0], 3, M=sp.diags_array(1.0 * heavy), **options)
    assert is_small(result)
    np.testing.assert_allclose(result.eigenvalues, nearest(np.linalg.eigvalsh(condensed), options.get("sigma", 0), 3))


@BOTH
def test_bad_input_gets_the_same_diagnosis(problem):
    A, n = problem[0], len(problem[1])
    spot, one = sp.coo_array(([1.0], ([0], [3])), A.shape), sp.eye_array(n)
    for bad, M in [(A + spot, None), (A + np.nan * spot, None), (A, one + spot), (A, A - 3 * one), (A, np.eye(3))]:
        messages = []
        for method in ("auto", "jd"):
            with pytest.raises(ValueError, match=r"[AM]") as error:
                qneig.newton_grassmann(bad, M=M, method=method)
            messages.append(str(error.value))
        assert messages[0] == messages[1]


@BOTH
def test_the_callback_the_history_the_seed_and_the_input(problem):
    (A, values), heard = problem, []
    before, misleading = A.copy(), scipy.linalg.eigh(A.toarray(), subset_by_index=(3, 5))[1]
    result = solved(A, values[:3], callback=heard.append, x0=misleading, max_outer=0)
    assert is_small(result)
    assert tuple(heard) == result.history
    assert (heard[0].outer, heard[0].locked, heard[0].eigenvalues) == (0, 3, tuple(result.eigenvalues))
    assert np.array_equal(solved(A, values[:3]).eigenvectors, result.eigenvectors)
    assert np.array_equal(A.data, before.data)


def test_the_time_limit_holds():
    with pytest.raises(qneig.ConvergenceError, match="max_time"):
        qneig.newton_grassmann(BY_LANCZOS[0], 10, max_time=0)


@BOTH
def test_decoupled_rows_are_noted(problem):
    A, values = union(problem, diagonal([1e-3, 0.0, 50]))
    result = solved(A, values[:3])
    assert is_small(result)
    assert result.notes == qneig.newton_grassmann(A, 3, method="jd").notes != ()


@pytest.mark.parametrize("form", [np.asarray, sp.coo_matrix, sp.csc_array, sp.lil_array])
@pytest.mark.parametrize("dtype", [np.int32, np.float32, np.complex64])
def test_any_storage_and_type(form, dtype):
    A, values = BY_LAPACK
    np.testing.assert_allclose(qneig.newton_grassmann(form(A.toarray().astype(dtype)), 2).eigenvalues, values[:2])


@pytest.mark.parametrize("dtype", [float, complex, np.float32])
@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("mass", [None, sp.diags_array, np.diag])
def test_a_dense_matrix_is_factored_by_lapack(dtype, copies, mass):
    rng, n = np.random.default_rng(0), 600
    values = np.sort(np.r_[0, [1e-3] * copies, rng.uniform(2e-3, 1, n - 1 - copies)])
    Q = np.linalg.qr(rng.standard_normal((n, n)) + (1j * rng.standard_normal((n, n)) if dtype is complex else 0))[0]
    A = ((Q * values) @ Q.conj().T).astype(dtype)
    A, M = (A + A.conj().T) / 2, mass and mass(np.full(n, 2.0))
    A[0, 1] *= 1 + 2 * np.finfo(dtype).eps  # Rounding often leaves a dense matrix so.
    given, result = A.copy(), qneig.newton_grassmann(A, 5, M=M, certify=dtype is complex)
    assert "A is dense: Lanczos" in result.stats.reason and np.array_equal(A, given)
    expected, blur = values[:5] / (2 if mass else 1), 1e-6 if dtype is np.float32 else 1e-14
    assert (
        fault(A.astype(Q.dtype) / 2 + A.conj().T / 2, M, result.eigenvalues, result.eigenvectors, expected, blur)
        is None
    )


@pytest.mark.parametrize(("entry", "match"), [(np.nan, "not finite"), (2.0, r"not symmetric: A\[\d+,\d+\] = [12]")])
@pytest.mark.parametrize("which", ["smallest", "largest"])
def test_a_bad_dense_matrix_is_refused(entry, match, which):
    A = np.ones((200, 200))
    A[150, 3] = entry
    with pytest.raises(ValueError, match=match):
        qneig.newton_grassmann(A, which=which)
