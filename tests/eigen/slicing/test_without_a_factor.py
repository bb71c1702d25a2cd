"""A target or an interval where there is no factor: from an end, by a filter, or by Jacobi-Davidson."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from checkpoints import Counted, stopped
from spectra import chain, diagonal, fault, grid, nearest, product, random_case, ring, union

import qneig
from qneig.api.eigenpairs import route_for
from qneig.eigen import router
from qneig.eigen.route import StartKind
from qneig.eigen.slicing.harmonic import JacobiDavidson

A, VALUES = grid(31, 23)
N = len(VALUES)
CONSISTENT = sp.csr_array(sp.eye_array(N) - A / 12)
SCALES = sp.diags_array(np.geomspace(1, 3, N))


@pytest.fixture(autouse=True)
def no_factor(compiled_route, monkeypatch):
    monkeypatch.setattr(router, "_ASSEMBLABLE", 0)


def right(matrix, M, expected, given=None, **options):
    result = qneig.newton_grassmann(matrix if given is None else given, max(len(expected), 1), M=M, **options)
    assert fault(matrix, M, result.eigenvalues, result.eigenvectors, expected) is None
    return result


def requests(values, place):
    middle = values[place : place + 2].mean()
    yield nearest(values, middle, 3), {"sigma": middle}
    yield values[place + 1 : place + 4], {"above": middle}
    yield values[place + 1 : place + 5], {"interval": (middle, values[place + 4 : place + 6].mean())}


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("place", [2, 18, N - 20])
def test_near_an_end_descent_does_it(place, stored):
    for expected, request in requests(VALUES, place):
        options = {"precond": "amg"} if stored else {"given": Counted(A)}
        result = right(A, None, expected, **request, **options)
        assert all(step.phase != "slice" for step in result.history)


@pytest.mark.parametrize("given", ["stored", "operator", "diagonal mass", "complex"])
def test_in_the_middle_a_filter_does_it(given):
    S = (
        SCALES
        if given == "diagonal mass"
        else sp.diags_array(np.exp(1j * np.arange(N)))
        if given == "complex"
        else None
    )
    matrix, M = A if S is None else S @ A @ S.conj(), S @ S if given == "diagonal mass" else None
    for expected, request in requests(VALUES, 200):
        result = right(matrix, M, expected, Counted(A) if given == "operator" else None, precond="none", **request)
        assert result.stats.method == "filtered-lanczos" and result.stats.matvecs < 40_000


@pytest.mark.parametrize("precond", ["jacobi", "ic"])
def test_with_a_consistent_mass_jacobi_davidson_does_it(precond):
    for expected, request in requests(VALUES / (1 - VALUES / 12), 150):
        result = right(A, CONSISTENT, expected, precond=precond, **request)
        assert result.stats.method == "jd" and result.history[-1].phase == "slice" and result.stats.inner


def test_jacobi_davidson_takes_fewer_products_than_exact_solves(monkeypatch):
    expected, request = nearest(VALUES / (1 - VALUES / 12), 2.5, 10), {"sigma": 2.5}
    loose = right(A, CONSISTENT, expected, precond="jacobi", **request)
    monkeypatch.setattr(router, "_inside", lambda problem, last: router._slicing(problem, "it is tested"))
    exact = right(A, CONSISTENT, expected, precond="jacobi", **request)
    assert exact.stats.method == "shift-invert" and 1.5 * loose.stats.matvecs < exact.stats.matvecs


def test_an_eigenvalue_that_jacobi_davidson_passes_over_is_found(monkeypatch):
    def blind(self, X):
        X[-1] = 0
        expand(self, X)

    expand, sigma = JacobiDavidson._expand, VALUES[150:152].mean()
    monkeypatch.setattr(JacobiDavidson, "_expand", blind)
    matrix, values = union((A, VALUES), diagonal([sigma + 0.003]))
    right(matrix, None, nearest(values, sigma, 3), sigma=sigma, precond="jacobi")


def with_penalties(matrix):
    """Three more rows, which change no eigenvalue but add huge ones."""
    coupling = -sp.eye_array(matrix.shape[0], 3)
    return sp.block_array([[matrix, coupling], [coupling.T, 1e36 * sp.eye_array(3)]], format="csr")


def test_penalties_do_not_break_minres_with_no_preconditioner():
    matrix, values = grid(15, 13)
    M, values = sp.block_diag([sp.eye_array(len(values)) - matrix / 12, sp.eye_array(3)]), values / (1 - values / 12)
    right(with_penalties(matrix), sp.csr_array(M), nearest(values, 2.5, 2), sigma=2.5, precond="none")


def test_exact_solves_take_over_when_projected_minres_breaks_down(monkeypatch):
    monkeypatch.setattr(JacobiDavidson, "_precondition", lambda self, U, MU, R, Z: np.negative(R, out=Z))
    expected, request = next(requests(VALUES / (1 - VALUES / 12), 150))
    result = right(A, CONSISTENT, expected, precond=sla.aslinearoperator(SCALES), **request)
    assert result.stats.method == "shift-invert"


def test_an_indefinite_preconditioner_of_the_user_is_blamed():
    signs = sla.aslinearoperator(sp.diags_array(np.cos(np.arange(N))))
    with pytest.raises(ValueError, match="precond has to be positive definite"):
        qneig.newton_grassmann(A, 3, M=CONSISTENT, sigma=5.9, precond=signs)


def test_an_interval_is_not_called_empty_beside_penalties():
    """They are all that the Lanczos steps for the density of states see, so no filter can be made from that."""
    case = random_case(147, 500).elsewhere(147)
    assert "penalty" in case.label and "interval" in case.options and len(case.expected)
    case.options |= {"precond": "none", "certify": False}
    assert case.fault() is None


def test_solves_that_run_out_of_iterations_clear_no_range(monkeypatch):
    """The diagonal is so graded that MINRES sees nothing of its lowest entries."""
    monkeypatch.setattr("qneig.eigen.slicing.inverse._MINRES_PER_ROW", 0)
    monkeypatch.setattr("qneig.eigen.slicing.solver._PATIENCE", 6)
    monkeypatch.setattr(router, "_inside", lambda problem, last: router._slicing(problem, "it is tested"))
    matrix = diagonal(np.logspace(-6, 4, 400))[0]
    with pytest.raises(qneig.ConvergenceError, match="MINRES"):
        qneig.newton_grassmann(matrix, interval=(1e-5, 2e-5), precond="none")


HARD = {
    "a symmetric spectrum, around an eigenvalue": (*chain(301), 2.0, 5),
    "ten copies": (*union(*[ring(50)] * 5), 1.3, 12),
    "a gap": (*union(chain(300), (chain(300)[0] + 9 * sp.eye_array(300), chain(300)[1] + 9)), 6.4, 4),
    "a square": (*product(chain(16), chain(16)), 4.0, 18),
}


@pytest.mark.parametrize("precond", ["none", "jacobi"])
@pytest.mark.parametrize("name", HARD)
def test_hard_spectra(name, precond):
    matrix, values, sigma, k = HARD[name]
    result = qneig.newton_grassmann(matrix, k, sigma=sigma, precond=precond)
    assert fault(matrix, None, result.eigenvalues, result.eigenvectors, result.eigenvalues) is None
    np.testing.assert_allclose(np.sort(abs(result.eigenvalues - sigma)), np.sort(abs(values - sigma))[:k], atol=1e-8)


@pytest.mark.parametrize(("place", "precond"), [(18, "jacobi"), (N - 20, "jacobi"), (200, "none"), (200, "jacobi")])
def test_a_stopped_run_resumes(place, precond, tmp_path):
    expected, request = next(requests(VALUES, place))
    options = request | {"precond": precond, "checkpoint": tmp_path / "run.h5"}
    first = stopped(A, 3, steps=0 if place == 200 else 5, **options)
    result = right(A, None, expected, **options)
    assert result.history[: len(first.history)] == first.history
    assert right(A, None, expected, **options).stats == result.stats


def test_a_dear_factor_is_passed_over_for_a_low_target_but_not_for_a_proof(monkeypatch):
    monkeypatch.setattr(router, "_CHEAP_FACTOR", 0)
    matrix, values = grid(60, 59, 58)
    assert route_for(matrix, 2, sigma=values[5]).end
    assert route_for(matrix, 2, sigma=values[5], certify=True).plan.kind == "cholesky"
    assert route_for(matrix, 2, sigma=6.0, max_memory=6e8).start is StartKind.FILTERED
