"""Sequences of nearby problems, by `qneig.Sweep` and through ``x0``."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from spectra import chain, fault, first_fault_along, grid, heisenberg, nearest, random_sequence, union

import qneig
from qneig.eigen.verify.curvature_test import CurvatureTest
from qneig.factor import analysis
from qneig.gallery.structures import elasticity
from qneig.precond.multigrid import aggregation, kind

A, VALUES = grid(41, 37)
N = A.shape[0]
RAMP = sp.diags_array(np.linspace(0, 1, N))


def assert_right(result, matrix, expected, M=None):
    assert fault(matrix, M, result.eigenvalues, result.eigenvectors, expected, blur=1e-13) is None


def calls_of(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: (calls.append(name), function(*arguments))[1])
    return calls


@pytest.fixture(scope="module")
def rings():
    """The first excited state turns from a triplet into a singlet near 0.24."""
    matrices = [heisenberg(12, second) for second in (0.22, 0.235, 0.24, 0.2425, 0.245, 0.25, 0.27)]
    return [(H, np.linalg.eigvalsh(H.toarray())) for H in matrices]


@pytest.mark.parametrize("through_x0", [False, True], ids=["sweep", "x0"])
@pytest.mark.parametrize("how", ["auto", "matrix-free", "ic", "jacobi", "cholesky"])
def test_a_state_of_another_symmetry_that_drops_below_is_found(rings, how, through_x0):
    options = {} if how == "matrix-free" else {"precond": how}
    sweep, result, overlaps = qneig.Sweep(2, **options), None, []
    for H, values in rings:
        operator, last = sla.aslinearoperator(H) if how == "matrix-free" else H, result
        result = qneig.newton_grassmann(operator, 2, x0=last, **options) if through_x0 else sweep.solve(operator)
        assert_right(result, H, values[:2])
        overlaps += [abs(last.eigenvectors[:, 1] @ result.eigenvectors[:, 1])] if last else []
    assert sorted(np.round(overlaps, 1)) == [0, 1, 1, 1, 1, 1]


@pytest.mark.parametrize("precond", ["auto", "amg", "ic", "cholesky"])
def test_a_jump_to_an_unrelated_matrix_of_the_same_pattern(precond):
    rng, sweep = np.random.default_rng(0), qneig.Sweep(4, precond=precond)
    scaling = sp.diags_array(10 ** rng.uniform(-1, 1, N))
    for B in (A, A + 1e-4 * RAMP, scaling @ A @ scaling + sp.diags_array(rng.uniform(-0.5, 0, N)), A, 1e9 * A):
        B = sp.csr_array((B + B.T) / 2)
        expected = np.linalg.eigvalsh(B.toarray())[:4]
        assert fault(B, None, (result := sweep.solve(B)).eigenvalues, result.eigenvectors, expected, 1e-12) is None


@pytest.mark.parametrize("seed", range(12))
def test_random_sequences(seed):
    assert first_fault_along(random_sequence(seed, rows=500), through_x0=seed % 3 == 0) is None


@pytest.mark.parametrize("precond", ["amg", "cholesky"])
def test_the_pattern_the_size_and_the_type_may_change(precond):
    phases, order = sp.diags_array(np.exp(1j * np.arange(N))), np.random.default_rng(0).permutation(N)
    sweep, (smaller, fewer) = qneig.Sweep(3, precond=precond), grid(35, 33)
    for B, M, values, comparable in [
        (A, None, VALUES, False),
        (A[order][:, order], None, VALUES, True),
        (phases @ A @ phases.conj(), None, VALUES, True),
        (A, 2 * sp.eye_array(N), VALUES / 2, True),
        (smaller, None, fewer, False),
        (smaller.toarray(), None, fewer, True),
    ]:
        assert_right(sweep.solve(B, M), B, values[:3], M)
        assert (sweep.overlaps is not None) == comparable


@pytest.mark.parametrize("form", [lambda M: M, sla.aslinearoperator], ids=["stored", "matrix-free"])
def test_the_overlaps_are_with_the_mass_as_it_was_solved(form):
    M, sweep = sp.csr_array(sp.eye_array(N) - A / 16), qneig.Sweep(2)
    for _ in range(2):
        sweep.solve(A, form(M))
    M.data *= 5
    np.testing.assert_allclose(sweep.overlaps, np.eye(2), atol=1e-6)


def test_a_stored_zero_that_becomes_an_entry_in_place():
    B, sweep = sp.csr_array(A + sp.eye_array(N, k=700) + sp.eye_array(N, k=-700)), qneig.Sweep(3, precond="cholesky")
    far = B.data == 1
    for value in (0.0, 1e-4, 0.0):
        B.data[far] = value
        assert_right(sweep.solve(B), B, np.linalg.eigvalsh(B.toarray())[:3])


def test_overlaps_follow_two_modes_through_their_crossing():
    (first, low), (second, high), sweep = chain(600), chain(500), qneig.Sweep(2)
    M, gap = 3 * sp.eye_array(1100), high[0] - low[0]
    for shift, expected in [(0.8 * gap, None), (0.9 * gap, np.eye(2)), (1.1 * gap, np.eye(2)[::-1])]:
        sweep.solve(union((first + shift * sp.eye_array(600), low), (second, high))[0], M)
        assert sweep.overlaps is None if expected is None else np.allclose(sweep.overlaps, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("request_", "select"),
    [
        ({"k": 3, "which": "largest"}, lambda values: values[-3:]),
        ({"k": 3, "sigma": 0.31}, lambda values: nearest(values, 0.31, 3)),
        ({"interval": (0.3, 0.35)}, lambda values: values[(values > 0.3) & (values < 0.35)]),
        ({"k": 3, "certify": True, "method": "newton", "update": "sr1", "precond": "ic"}, lambda values: values[:3]),
    ],
)
def test_every_request(request_, select):
    sweep = qneig.Sweep(**request_)
    for shift in (0, 0.004, 0.008):
        assert_right(sweep.solve(B := A + shift * sp.eye_array(N)), B, select(VALUES + shift))


def test_the_order_is_found_once_and_the_shift_goes_among_the_eigenvalues(monkeypatch):
    calls, sweep = calls_of(monkeypatch, analysis, "minimum_degree"), qneig.Sweep(8, precond="cholesky")
    results = [sweep.solve(A + 1e-3 * step * RAMP) for step in range(3)]
    again = qneig.newton_grassmann(A + 4e-3 * RAMP, 8, precond="cholesky", x0=results[-1])
    assert len(calls) == 1
    assert again.stats.reductions < results[0].stats.reductions > results[-1].stats.reductions


def test_multigrid_is_kept_and_is_rebuilt_on_the_same_aggregates(monkeypatch):
    aggregated, located = (
        calls_of(monkeypatch, aggregation, "tentative_for"),
        calls_of(monkeypatch, kind, "recover_positions"),
    )
    field, sweep = np.random.default_rng(0).uniform(-1, 1, (12, 6, 6)), qneig.Sweep(3, precond="amg")
    reasons = [sweep.solve(elasticity(np.exp(size * field))).stats.reason for size in (0.1, 0.2, 0.3, 6)]
    kept = ["earlier problem" in reason for reason in reasons]
    assert kept == [False, True, True, False]
    assert len(located) == 1 and len(aggregated) <= 2


def test_a_smooth_path_is_extrapolated():
    sweep = qneig.Sweep(3, precond="amg")
    firsts = [max(sweep.solve(A + 2e-3 * np.sin(0.2 * step) * RAMP).history[0].residuals) for step in range(6)]
    assert firsts[-1] < 1e-2 * firsts[1]


def test_a_problem_that_is_refused_leaves_the_sweep_usable():
    sweep = qneig.Sweep(2)
    sweep.solve(A)
    for bad, match in [(sp.triu(A), "not symmetric"), (np.ones((3, 4)), "not square"), ("A.mtx", "read_matrix")]:
        with pytest.raises(ValueError, match=match):
            sweep.solve(bad)
    assert_right(sweep.solve(A), A, VALUES[:2])
    np.testing.assert_allclose(sweep.overlaps, np.eye(2), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"k": 0}, ValueError, "k must be"),
        ({"which": "lowest"}, ValueError, "which must be"),
        ({"sigma": 1.0, "interval": (0, 1)}, ValueError, "only one"),
        ({"precond": "ilu"}, ValueError, "precond must be"),
        ({"checkpoint": "run.h5"}, ValueError, "holds one problem"),
        ({"M": A}, TypeError, r"sweep.solve\(A, M\)"),
        ({"tolerance": 1e-6}, TypeError, "'tolerance'"),
    ],
)
def test_bad_options_are_refused_at_once(options, error, match):
    with pytest.raises(error, match=match):
        qneig.Sweep(**options)


def test_the_same_sequence_gives_the_same_bits():
    first, second = (
        [sweep.solve(A + 1e-3 * t * RAMP) for t in range(3)][-1] for sweep in (qneig.Sweep(3), qneig.Sweep(3))
    )
    assert np.array_equal(first.eigenvectors, second.eigenvectors)


@pytest.mark.parametrize("precond", ["auto", "amg"])
def test_a_pickled_sweep_goes_on_from_its_last_answer(precond):
    sweep = pickle.loads(pickle.dumps(qneig.Sweep(3, precond=precond, tol=1e-10)))
    cold = sweep.solve(A + 1e-3 * RAMP)
    sweep.solve(A + 1e-9 * RAMP)
    copy = pickle.loads(pickle.dumps(sweep))
    assert repr(copy) == repr(sweep) and np.array_equal(copy.overlaps, sweep.overlaps)
    warm = copy.solve(A)
    assert_right(warm, A, VALUES[:3])
    np.testing.assert_allclose(copy.overlaps, np.eye(3), atol=1e-6)
    assert precond == "auto" or warm.stats.matvecs < 0.7 * cold.stats.matvecs


@pytest.mark.parametrize("precond", ["auto", "ic", "amg"])
def test_buckling_under_a_load_that_moves_and_then_turns_round(precond):
    K, sweep, last = grid(21, 17)[0], qneig.Sweep(3, which="buckling", precond=precond), None
    for phase, size in ((0, 1), (0.01, 1), (0.02, 1), (0.02, 1e4), (3, 1e-3)):
        G = sp.diags_array(size * np.cos(np.arange(K.shape[0]) / 90 + phase))
        result, expected = sweep.solve(K, G), 1 / scipy.linalg.eigvalsh(G.toarray(), K.toarray())[:-4:-1]
        np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-9)
        if last:
            np.testing.assert_allclose(sweep.overlaps, abs(last.eigenvectors.T @ K @ result.eigenvectors), atol=1e-12)
        last = result
    with pytest.raises(ValueError, match=r"sweep.solve\(K, G\)"):
        sweep.solve(K)


@pytest.mark.parametrize("couplings", [False, True], ids=["diagonal", "couplings"])
def test_a_small_move_needs_no_check_until_it_could_close_the_gap(couplings, monkeypatch):
    """The second part is decoupled, so no guess knows of it. Its lowest eigenvalue begins above the guards."""
    monkeypatch.setattr("qneig.eigen.verify.verifier.Verifier._try_to_count", lambda *arguments: "it is too dear")
    checks, passes = [], CurvatureTest.passes
    monkeypatch.setattr(CurvatureTest, "passes", lambda *given, **more: checks.append(1) or passes(*given, **more))
    part, lift = grid(9, 8)[0], VALUES[20] - grid(9, 8)[1][0]
    B, sweep = sp.block_diag([A, part + lift * sp.eye_array(72)], format="csr"), qneig.Sweep(3, precond="ic")
    for step in range(6):
        B.setdiag(B.diagonal() + 1e-5)
        assert_right(sweep.solve(B), B, VALUES[:3] + 1e-5 * (step + 1))
    assert len(checks) == 1
    entries = B.tocoo()
    B.data[(entries.row >= N) & ((entries.row != entries.col) == couplings)] -= VALUES[20] / (3.7 if couplings else 1)
    expected = np.sort(np.r_[np.linalg.eigvalsh(B[N:, N:].toarray()), VALUES + 6e-5])[:3]
    assert expected[0] < VALUES[0]
    assert_right(sweep.solve(B), B, expected)
