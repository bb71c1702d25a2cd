"""The factor with pivoting: it is stable, its inertia is exact, and it knows a singular matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from kernels import WIDTHS, EagerTeam, random_symmetric
from spectra import grid, path, product

from qneig.factor import numeric, pivoting
from qneig.factor.analysis import Analysis, Symbolic
from qneig.factor.nodes import node_graph
from qneig.factor.symbolic import Tree
from qneig.linalg.memory import MemoryLimitError
from qneig.linalg.sparse import INDEX, Csr
from qneig.linalg.team import Team


def analysed(A, team=None):
    return Analysis(team or Team(), [Csr.from_scipy(sp.csr_array(A))])


def factored(A, team=None):
    return analysed(A, team).pivoted_factor(0.0, np.zeros(A.shape[0]))


def backward_error(A, factor, width=8):
    """For right-hand sides in the range of A."""
    B = np.ascontiguousarray(A @ np.random.default_rng(0).normal(size=(A.shape[0], width)))
    factor.solve(B, X := np.empty_like(B))
    return np.linalg.norm(A @ X - B) / np.linalg.norm(abs(A) @ abs(X))


def inertia(A):
    values = np.linalg.eigvalsh(A.toarray())
    zero = abs(values) < 1e-13 * abs(values).max()
    assert (abs(values[~zero]) > 1e-9 * abs(values).max()).all()
    return np.count_nonzero(values[~zero] < 0), np.count_nonzero(zero), np.count_nonzero(values[~zero] > 0)


def sparse(rows, columns, per_row):
    rng = np.random.default_rng(rows)
    return sp.csr_array(rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < per_row / columns))


def bordered(K, C, corner=None):
    return sp.block_array([[K, C.T], [C, corner]], format="csr")


def with_phases(A):
    T = sp.diags_array(np.exp(1j * np.arange(A.shape[0]) ** 2))
    return sp.csr_array(T @ A @ T.conj())


K, C = grid(15, 14)[0], sparse(70, 210, 3) + sp.eye_array(70, 210)
MATRICES = {
    "one row": sp.csr_array([[-2.0]]),
    "a swap": sp.csr_array([[0.0, 3.0], [3.0, 0.0]]),
    "definite": K,
    "shifted": K - 3.3 * sp.eye_array(210),
    "full": sparse(450, 450, 450) + sparse(450, 450, 450).T,
    "graded diagonal": random_symmetric(np.random.default_rng(0), 300, 0.02) + sp.diags_array(np.logspace(-9, 0, 300)),
    "zero diagonal": bordered(None, sparse(200, 200, 3) + 2 * sp.eye_array(200)),
    "zero diagonal, singular": bordered(None, sparse(150, 200, 8)),
    "saddle point": bordered(K, C),
    "noise for a zero block": bordered(K, C, -1e-20 * sp.eye_array(70)),
    "dependent constraints": bordered(K, sp.vstack([C, sparse(40, 70, 3) @ C])),
    "more multipliers than unknowns": bordered(K, sp.vstack([C, C / 3, C / 7, C])),
    "free": product(path(15), path(14))[0],
}


@pytest.fixture(params=[1, 3])
def team(request, monkeypatch):
    """Threads share even the smallest panel, work in many short calls, and often run out of room."""
    monkeypatch.setattr(numeric, "_WORK_PER_THREAD", 100)
    monkeypatch.setattr(numeric, "_WORK_PER_CALL", 1e4)
    monkeypatch.setattr(pivoting, "_SPARE", 0)
    with EagerTeam(request.param) as team:
        yield team


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("kind", [sp.csr_array, with_phases])
def test_it_solves_and_counts(name, kind, team):
    A = kind(MATRICES[name])
    factor = factored(A, team)
    assert factor.inertia == inertia(A)
    assert max(backward_error(A, factor, width) for width in WIDTHS) < 2e-12


@pytest.mark.parametrize("name", ["shifted", "zero diagonal", "saddle point", "dependent constraints", "free"])
def test_the_units_of_the_rows_do_not_matter(name):
    A = MATRICES[name]
    S = sp.diags_array(10 ** np.random.default_rng(0).uniform(-8, 8, A.shape[0]))
    assert factored(S @ A @ S).inertia == inertia(A)


@pytest.mark.parametrize("stiffness", [1e-30, 1e10, 1e30])
def test_constraints_of_size_one_hold_beside_any_stiffness(stiffness):
    B = np.r_[np.ones(210), np.zeros(70)][:, None]
    exact = np.linalg.solve(bordered(K, C).toarray(), B)
    factored(bordered(stiffness * K, C)).solve(B, B)
    np.testing.assert_allclose(np.r_[stiffness * B[:210], B[210:]], exact, atol=1e-11 * abs(exact).max())


def test_it_factors_the_shifted_pencil():
    M = sp.csr_array(sp.eye_array(210) - K / 16)
    analysis = Analysis(Team(), [Csr.from_scipy(sp.csr_array(B)) for B in (K, M)])
    shifted = K - 2.9 * M + sp.diags_array(extra := np.linspace(0, 1, 210))
    assert backward_error(shifted, analysis.pivoted_factor(2.9, extra)) < 1e-13


def test_the_roundings_in_a_long_row_do_not_hide_a_null_vector():
    weights = np.full(30_000, 0.1)
    star = bordered(sp.diags_array(weights), sp.csr_array(-weights[None]), sp.csr_array([[3000.0]]))
    assert factored(star).inertia == (0, 1, 30_000)


def test_an_ill_conditioned_matrix_is_not_singular():
    assert factored(MATRICES["free"] - 1e-12 * sp.eye_array(210)).inertia == (1, 0, 209)


def test_only_the_null_vectors_on_the_marked_rows_are_dropped():
    """The order ends with the rigid mode. Otherwise that would blur the null vectors after it, which then stay."""
    ties = sp.diags_array([1.0, -1.0], offsets=[0, 100], shape=(5, 210))
    A = bordered(MATRICES["free"] / 3, sp.vstack([ties, sparse(3, 5, 5) @ ties]))
    K, rows = Csr.from_scipy(A), np.arange(218, dtype=INDEX)
    known = Symbolic(rows, Tree.of(node_graph(Team(), [K], rows), np.roll(rows, 8)))
    factor = Analysis(Team(), [K], known=known).pivoted_factor(0.0, np.zeros(218))
    factor.drop_null_pivots(np.arange(218) >= 210)
    assert (inertia(A)[1], factor.zero) == (4, 3)


def test_a_zero_diagonal_is_matched_and_so_causes_little_fill():
    A = bordered(None, grid(40, 40)[0])
    assert factored(A).entries < 1.5 * analysed(A).factor(0.0, np.full(3200, 9.0), True).entries


def test_a_factor_that_outgrows_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(pivoting, "affordable_bytes", lambda: 10_000)
    with pytest.raises(MemoryLimitError, match="pivoting"):
        factored(MATRICES["saddle point"])
