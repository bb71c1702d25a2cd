"""`qneig.gradients`, against dense perturbation theory and finite differences."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from derivatives import change_of, changes_of_pairs, membrane, slope
from scipy.sparse.linalg import aslinearoperator
from spectra import chain, grid, heisenberg, path, product

import qneig
from qneig.adjoint.equations import AdjointEquations
from qneig.eigen.slicing.inverse import Inverse
from qneig.precond.context import Context

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("either_route")]

PAIR_FIELDS = "eigenvalues", "eigenvectors", "residuals", "error_bounds"


def check(A, M, result, rtol=1e-6):
    """For random derivatives by the eigenvalues, and then by the eigenvectors."""
    rng, values, U = np.random.default_rng(1), result.eigenvalues, result.eigenvectors
    by_values, by_U = rng.standard_normal(len(values)), rng.standard_normal((*U.shape, 2)) @ [1, 1j]
    by_U = by_U if np.iscomplexobj(U) else by_U.real
    to_values = qneig.gradients(A, result, M, eigenvalues=by_values)
    to_vectors = qneig.gradients(A, result, M, eigenvectors=by_U)
    mass, nothing = sp.eye_array(len(U)) if M is None else M, sp.csr_array(A.shape)
    for which, B in enumerate([A] if M is None else [A, M]):
        change = change_of(B, 2)
        d_values, d_U = zip(*changes_of_pairs(result, A, mass, *((nothing, change) if which else (change, nothing))))
        for found, terms in ((to_values, by_values * d_values), (to_vectors, (by_U.T.conj() * d_U).sum(axis=1).real)):
            assert slope(found[which], change) == pytest.approx(terms.sum(), rel=0, abs=rtol * np.abs(terms).sum())
    assert M is not None or to_values[1] is to_vectors[1] is None


@pytest.fixture
def by_pcg_alone(monkeypatch):
    """Or else shift-and-invert could stand in for a PCG that is broken."""
    monkeypatch.delattr(AdjointEquations, "amid")


@pytest.mark.parametrize(
    ("k", "precond"), [(1, "auto"), (3, "auto"), (11, "cholesky"), (5, "amg"), (2, "ic"), (1, "jacobi"), (3, "none")]
)
def test_the_smallest_pairs_with_each_preconditioner(k, precond, by_pcg_alone):
    A, M = membrane()
    check(A, M, qneig.newton_grassmann(A, k, M=M, precond=precond, tol=1e-10))


@pytest.mark.parametrize("options", [{}, {"sigma": 1.0}])
def test_a_solve_with_no_factor_has_gradients_with_none(options, monkeypatch):
    A, M = membrane((14, 11))
    monkeypatch.delattr(Context, "analysis")
    check(A, M, qneig.newton_grassmann(A, 2, M=M, precond="ic", tol=1e-10, **options))


@pytest.mark.parametrize("phases", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize(
    "options",
    [{"k": 3}, {"k": 3, "which": "largest"}, {"sigma": 1.0}, {"k": 6, "sigma": 2.0}, {"interval": (0.5, 0.8)}],
    ids=str,
)
def test_every_request(options, phases):
    A, M = membrane(phases=phases)
    check(A, M, qneig.newton_grassmann(A, M=M, tol=1e-10, **options))


def test_inside_the_spectrum_a_block_takes_few_solves(monkeypatch):
    A, M = membrane()
    result, solves, apply = qneig.newton_grassmann(A, M=M, interval=(0.5, 0.6)), [], Inverse.apply
    monkeypatch.setattr(Inverse, "apply", lambda *arguments: solves.append(apply(*arguments)))
    qneig.gradients(A, result, M, eigenvectors=result.eigenvectors**2)
    assert 4 < len(result.eigenvalues) <= 8 and len(solves) < 40


@pytest.mark.parametrize("precond", ["auto", "ic"])
def test_buckling_under_a_load_of_both_signs(precond, by_pcg_alone):
    K = membrane()[0]
    G = sp.csr_array(sp.diags_array(np.cos(np.arange(K.shape[0]) / 90)) + K / 50)
    check(K, G, qneig.buckling(K, G, 3, precond=precond, tol=1e-10))


def test_buckling_loads_of_both_signs():
    K = membrane()[0]
    G = sp.csr_array(sp.diags_array(np.cos(np.arange(K.shape[0]) / 40)))
    plus, minus = qneig.buckling(K, G, 2, tol=1e-11), qneig.buckling(K, -G, 2, tol=1e-11)
    joined = {name: np.hstack([getattr(each, name) for each in (minus, plus)]) for name in PAIR_FIELDS}
    joined["eigenvalues"][:2] *= -1
    check(K, G, dataclasses.replace(plus, sigma=0.0, **joined))


@pytest.mark.parametrize("k", [2, 12])
@pytest.mark.parametrize("phases", [False, True], ids=["real", "complex"])
def test_dense_matrices_get_every_entry(phases, k):
    A, M = (B.toarray() for B in membrane((4, 3), phases=phases))
    result, by_U = qneig.newton_grassmann(A, k, M=M), np.random.default_rng(0).standard_normal((12, k))
    check(A, M, result)
    to_A, to_M = qneig.gradients(A, result, M, eigenvectors=by_U)
    assert (type(to_A), to_A.dtype, to_M.dtype) == (np.ndarray, A.dtype, float)
    change = change_of(np.ones_like(A), 0)
    d_U = [du for _, du in changes_of_pairs(result, A, M, change, 0 * M)]
    assert slope(to_A, change) == pytest.approx((by_U.T * d_U).sum().real)


@pytest.mark.parametrize("options", [{}, {"sigma": 0.7}, {"precond": "ic"}], ids=str)
def test_unknowns_with_no_mass(options):
    A = membrane()[0]
    M = sp.diags_array(1.0 * (np.arange(A.shape[0]) % 3 > 0), format="csr")
    check(A, M, qneig.newton_grassmann(A, 4, M=M, tol=1e-10, **options))


def test_a_fixed_unknown_that_is_kept_with_a_negative_diagonal():
    A, M = (scipy.linalg.block_diag(B.toarray(), entry) for B, entry in zip(membrane((5, 4)), (-1, 0)))
    result, change = qneig.newton_grassmann(A, M=M), change_of(np.ones_like(A), 0)
    ((_, du),) = changes_of_pairs(result, A, M, change, 0 * M)
    assert slope(qneig.gradients(A, result, M, eigenvectors=np.ones((21, 1)))[0], change) == pytest.approx(du.sum())


def test_lagrange_multipliers():
    K, M = membrane()
    ties = sp.random_array((9, K.shape[0]), density=0.02, rng=np.random.default_rng(0))
    A, M = sp.block_array([[K, ties.T], [ties, None]], format="csr"), sp.block_diag([M, sp.csr_array((9, 9))], "csr")
    check(A, M, qneig.newton_grassmann(A, 4, M=M, tol=1e-10))


@pytest.mark.parametrize(("k", "precond"), [(1, "cholesky"), (4, "cholesky"), (4, "amg")])
def test_a_singular_matrix(k, precond, by_pcg_alone):
    L = product(path(23), path(17))[0]
    check(L, None, qneig.newton_grassmann(L, k, precond=precond, tol=1e-10))


def test_a_beam_in_the_units_of_steel(by_pcg_alone):
    K, M = qneig.gallery.cantilever(30)
    check(K, M, qneig.newton_grassmann(K, 3, M=M, tol=1e-10))


@pytest.mark.parametrize("precond", ["ic", "cholesky"])
@pytest.mark.parametrize("penalty", [1e9, 1e36])
def test_unknowns_that_a_penalty_holds(penalty, precond, by_pcg_alone):
    A, M = membrane()
    A = sp.csr_array(A - M + sp.diags_array(penalty * (np.arange(A.shape[0]) % 50 == 0)))
    check(A, M, qneig.newton_grassmann(A, 5, M=M, precond=precond, tol=1e-10))


def test_a_fiedler_vector_that_was_found_under_a_constraint():
    L = product(path(23), path(17))[0]
    check(L, None, qneig.newton_grassmann(L, constraints=np.ones(L.shape[0]), tol=1e-10))


def test_a_matrix_that_the_solver_renumbers(monkeypatch):
    monkeypatch.setattr("qneig.linalg.intake._RENUMBER_FROM", 0)
    order = np.random.default_rng(0).permutation(23 * 17)
    A, M = (B[order][:, order] for B in membrane())
    check(A, M, qneig.newton_grassmann(A, 3, M=M, tol=1e-10))


@pytest.mark.parametrize("phases", [False, True], ids=["real", "complex"])
def test_the_derivative_is_hermitian_on_the_stored_entries(phases):
    A, last = membrane(phases=phases)[0].tocoo(), 23 * 17 - 1
    places = np.r_[A.row, A.row, 0, last], np.r_[A.col, A.col, last, 0]
    given = sp.coo_array((np.r_[A.data / 2, A.data / 2, 0, 0], places))
    result = qneig.newton_grassmann(given, 5)
    to_A = qneig.gradients(given, result, eigenvalues=np.arange(5), eigenvectors=result.eigenvectors**2)[0]
    assert to_A.nnz == A.nnz + 2 and to_A[0, last] != 0 and given.nnz == 2 * A.nnz + 2
    assert (to_A != to_A.conj().T).nnz == 0


SQUARE = grid(14, 14)[0]  # Its second and third eigenvalues are equal.
WEIGHTS = np.random.default_rng(0).standard_normal((196, 1))


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("split", [0, 1e-12, 1e-7, 1e-3])
def test_a_loss_that_is_smooth_across_a_repeated_eigenvalue(split, precision):
    A, M = SQUARE + split * sp.diags_array(WEIGHTS[:, 0]), sp.eye_array(196, format="csr")
    result, changes = qneig.newton_grassmann(A, 4, M=M, tol=1e-11), (change_of(A, 1), change_of(M, 2))
    by_values, by_U = 2 * result.eigenvalues, 2 * WEIGHTS * result.eigenvectors
    found = qneig.gradients(A, result, M, by_values.astype(precision), by_U.astype(precision))

    def loss(step):
        matrices = ((B + step * change).toarray() for B, change in zip((A, M), changes))
        values, U = scipy.linalg.eigh(*matrices, subset_by_index=(0, 3))
        return (values**2).sum() + (WEIGHTS * U**2).sum()

    assert sum(map(slope, found, changes)) == pytest.approx((loss(1e-6) - loss(-1e-6)) / 2e-6, rel=1e-5)


def test_a_small_gap_does_not_magnify_the_rounding_of_a_smooth_loss():
    A = SQUARE + 5e-5 * sp.diags_array(WEIGHTS[:, 0])
    result = qneig.newton_grassmann(A, 4, tol=1e-11)
    exact, rounded = (qneig.gradients(A, result, None, None, (WEIGHTS * result.eigenvectors).astype(t)) for t in "df")
    np.testing.assert_allclose(rounded[0].data, exact[0].data, rtol=0, atol=2e-7 * abs(exact[0]).max())


@pytest.mark.parametrize("loss", [{"eigenvalues": [0, 1, 0, 0]}, {"eigenvectors": WEIGHTS * [0, 1, 1, 0]}])
def test_a_loss_that_is_not_smooth_there_gets_a_warning(loss):
    with pytest.warns(UserWarning, match="the loss tells its pairs apart") as caught:
        to_A = qneig.gradients(SQUARE, qneig.newton_grassmann(SQUARE, 4), **loss)[0]
    assert np.abs(to_A.data).max() < 100 and caught[0].filename == __file__


@pytest.mark.parametrize("by_vectors", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"k": 2},
        {"k": 2, "precond": "ic"},
        {"k": 2, "which": "largest"},
        {"sigma": 0.2},
        {"constraints": qneig.newton_grassmann(SQUARE.toarray()).eigenvectors},
    ],
    ids=lambda options: " ".join(options),
)
def test_a_cluster_that_k_cuts_through_gets_a_warning(options, by_vectors):
    result = qneig.newton_grassmann(SQUARE, **options)
    by_U = 2 * WEIGHTS * result.eigenvectors if by_vectors else None
    with pytest.warns(UserWarning, match="k cuts through a cluster"):
        to_A = qneig.gradients(SQUARE, result, None, np.ones(len(result.eigenvalues)), by_U)[0]
    assert np.abs(to_A.data).max() < 100


@pytest.mark.parametrize("precond", ["cholesky", "jacobi", "none"])
def test_a_second_copy_of_the_only_eigenvalue_is_found(precond):
    """The solve's own random vector has nothing of that copy in it."""
    A = sp.block_diag([chain(150)[0]] * 2, "csr")
    with pytest.warns(UserWarning, match="k cuts through a cluster"):
        qneig.gradients(A, qneig.newton_grassmann(A, precond=precond), eigenvalues=[1])


def test_equations_that_do_not_converge_are_an_error(monkeypatch):
    monkeypatch.setattr("qneig.adjoint.equations._MOST_ITERATIONS", 1)
    A = sp.csr_array(SQUARE + 1e-5 * sp.diags_array(WEIGHTS[:, 0]))
    with pytest.raises(qneig.ConvergenceError, match="ask for more pairs"):
        qneig.gradients(A, qneig.newton_grassmann(A, 2), eigenvectors=WEIGHTS * [0, 1])


def test_a_cut_cluster_does_no_harm_to_a_loss_that_ignores_it():
    both, first = (qneig.newton_grassmann(SQUARE, k, tol=1e-11) for k in (2, 1))
    found = qneig.gradients(SQUARE, both, eigenvectors=WEIGHTS * [1, 0])[0]
    np.testing.assert_allclose(found.data, qneig.gradients(SQUARE, first, eigenvectors=WEIGHTS)[0].data, atol=1e-8)


def test_a_neighbour_that_is_near_but_distinct_is_no_cut():
    A = sp.csr_array(SQUARE + 1e-5 * sp.diags_array(WEIGHTS[:, 0]))
    check(A, None, qneig.newton_grassmann(A, 2, tol=1e-12), rtol=1e-5)


def test_a_result_from_a_file_or_a_sweep():
    A, M = membrane()
    sweep = qneig.Sweep(3, tol=1e-10)
    sweep.solve(A + M / 100, M)
    check(A, M, sweep.solve(A, M))
    check(A, M, dataclasses.replace(sweep.solve(A, M), error_bounds=None))


@pytest.mark.parametrize("options", [{}, {"sigma": 1.0}], ids=str)
def test_all_the_pairs_of_a_matrix(options):
    A, M = membrane((3, 2))
    check(A, M, qneig.newton_grassmann(A, 6, M=M, **options))


def test_a_hamiltonian_with_no_preconditioner(by_pcg_alone):
    H = heisenberg(10, 0.1)
    check(H, None, qneig.newton_grassmann(H, tol=1e-10))


def test_the_size_of_the_loss_does_not_matter():
    A, M = membrane()
    result = qneig.newton_grassmann(A, 2, M=M)
    plain, tiny = (qneig.gradients(A, result, M, None, size * result.eigenvectors**2)[0] for size in (1, 1e-200))
    np.testing.assert_allclose(1e200 * tiny.data, plain.data, atol=1e-10)


def test_an_empty_interval_has_a_gradient_of_zero():
    A = chain(50)[0]
    to_A = qneig.gradients(A, qneig.newton_grassmann(A, interval=(-2, -1)), eigenvalues=[])[0]
    assert to_A.nnz == A.nnz and not to_A.data.any()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda A, M, r: {"A": A + 1e-6 * M}, "does not hold eigenpairs of these matrices"),
        (lambda A, M, r: {"A": 2 * A, "M": 2 * M}, "does not hold eigenpairs"),
        (lambda A, M, r: {"M": None}, "does not hold eigenpairs"),
        (lambda A, M, r: {"result": qneig.newton_grassmann(A, 2, M=M, constraints=M.diagonal())}, "under constraints"),
        (lambda A, M, r: {"A": A[1:, 1:]}, "A has 390 rows"),
        (lambda A, M, r: {"A": sp.triu(A)}, "not symmetric"),
        (lambda A, M, r: {"M": aslinearoperator(M)}, "M, which is matrix-free"),
        (lambda A, M, r: {"result": M}, "must be an EigenResult"),
        (lambda A, M, r: {"result": dataclasses.replace(r, converged=False)}, "have converged"),
        (lambda A, M, r: {"eigenvalues": None}, "there is no loss"),
        (lambda A, M, r: {"eigenvalues": [1, 2, 3]}, r"in the shape \(2,\)"),
        (lambda A, M, r: {"eigenvalues": [1, np.nan]}, "NaN"),
        (lambda A, M, r: {"eigenvectors": 1j * r.eigenvectors}, "real numbers"),
    ],
)
def test_what_has_no_gradient_is_refused(change, cause):
    A, M = membrane()
    result = qneig.newton_grassmann(A, 2, M=M)
    with pytest.raises(ValueError, match=cause):
        qneig.gradients(**{"A": A, "M": M, "result": result, "eigenvalues": [1, 1]} | change(A, M, result))


@pytest.mark.parametrize("precond", ["cholesky", "amg"])
def test_a_gap_that_the_solve_has_seen_spares_the_search(precond, monkeypatch):
    A, M = membrane((40, 30))
    result = qneig.newton_grassmann(A, 4, M=M, precond=precond)
    monkeypatch.delattr("qneig.api.gradients.solve_on")
    assert slope(qneig.gradients(A, result, M, np.ones(4))[0], A) == pytest.approx(result.eigenvalues.sum())


def test_a_sweep_forgets_the_gap_of_its_last_problem():
    sweep = qneig.Sweep(2)
    sweep.solve(grid(150, 90)[0])
    with pytest.warns(UserWarning, match="k cuts through a cluster"):
        qneig.gradients(SQUARE, sweep.solve(SQUARE), eigenvalues=[1, 1])
