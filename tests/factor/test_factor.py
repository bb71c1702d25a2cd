"""The supernodal L D Lᴴ: its entries, its solves, its inertia, and its forecast of its own size."""

import gc
import itertools
import threading
import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from kernels import WIDTHS, EagerTeam, random_symmetric
from numpy.testing import assert_allclose
from spectra import chain, grid, path, union

from qneig.factor import numeric
from qneig.factor.analysis import Analysis
from qneig.factor.nodes import node_graph, same_pattern
from qneig.factor.solve import Factor
from qneig.factor.symbolic import WIDEST, Pattern, Tree
from qneig.gallery.structures import elasticity
from qneig.linalg import deadline
from qneig.linalg.sparse import Csr
from qneig.linalg.team import Team


def pattern_of(A, order):
    """For an order of the nodes, or a seed for a random one."""
    K = Csr.from_scipy(sp.csr_array(abs(A)))
    node = same_pattern(Team(), K)
    graph = node_graph(Team(), [K], node)
    order = np.random.default_rng(order).permutation(graph.size) if np.isscalar(order) else order
    return Pattern.of(graph, node, Tree.of(graph, order))


def factored(A, order=None, definite=True, shift=0.0, team=None, dtype=np.float64):
    K, team = Csr.from_scipy(sp.csr_array(A)), team or Team()
    extra = np.full(K.rows, -shift)
    if order is None:
        return Analysis(team, [K]).factor(0.0, extra, definite, dtype)
    pattern = pattern_of(A, order)
    parts = numeric.eliminate(team, pattern, [K], 0.0, extra, dtype, definite)
    return parts and Factor(team, pattern, *parts)


def dense_lower(pattern, L):
    lower = np.zeros((len(pattern.order),) * 2, L.dtype)
    for s in range(pattern.panels):
        rows = pattern.rows[pattern.starts[s] : pattern.starts[s + 1]]
        panel = L[pattern.offsets[s] : pattern.offsets[s + 1]].reshape(len(rows), -1)
        lower[rows, pattern.columns[s] : pattern.columns[s + 1]] = panel
    return np.tril(lower, -1) + np.eye(len(lower))


def dominant(n, density):
    A = random_symmetric(np.random.default_rng(n), n, density)
    return sp.csr_array(A + sp.diags_array(1 + abs(A).sum(axis=1)))


def arrow(n):
    A = sp.lil_array(n * sp.eye_array(n))
    A[0, 1:] = A[1:, 0] = 1
    return sp.csr_array(A)


MATRICES = {
    **{f"{n} full rows": sp.csr_array(np.eye(n) + 0.3) for n in (1, 2, 5, 3 * WIDEST + 1)},
    "diagonal": dominant(10, 0),
    "random": dominant(503, 0.01),
    "grid": grid(13, 10)[0],
    "solid": elasticity(np.random.default_rng(0).uniform(1, 2, (5, 4, 6))),
    "components": union(chain(5), grid(4, 5), chain(2))[0],
    "arrow": arrow(301),
}


@pytest.fixture(params=[1, 2, 5])
def team(request, monkeypatch):
    """Threads share even the smallest panel, and work in many short calls."""
    monkeypatch.setattr(numeric, "_WORK_PER_THREAD", 100)
    monkeypatch.setattr(numeric, "_WORK_PER_CALL", 1e4)
    with EagerTeam(request.param) as team:
        yield team


@pytest.mark.parametrize("name", MATRICES)
def test_it_solves_in_any_order_and_at_any_width(name, team):
    A = MATRICES[name]
    for order in (None, 0):
        factor = factored(A, order, team=team)
        assert np.log(factor.pivots).sum() == pytest.approx(np.linalg.slogdet(A.toarray())[1])
        for width in WIDTHS:
            B = np.random.default_rng(0).normal(size=(A.shape[0], width))
            X = np.empty_like(B)
            factor.solve(B, X)
            assert_allclose(X, np.linalg.solve(A.toarray(), B), atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_the_product_of_the_factors_is_the_shifted_pencil(dtype, team):
    A, M = MATRICES["solid"], dominant(MATRICES["solid"].shape[0], 0.002)
    if dtype == np.complex128:
        phases = sp.diags_array(np.exp(1j * np.arange(A.shape[0])))
        A = sp.csr_array(phases @ A @ phases.conj())
    pattern = pattern_of(abs(A) + abs(M), 1)
    matrices = [Csr.from_scipy(sp.csr_array(B.real)).with_data(B.data) for B in (A, M)]
    L, D = numeric.eliminate(team, pattern, matrices, -0.5, np.zeros(A.shape[0]), dtype, True)
    L, K = dense_lower(pattern, L), (A + 0.5 * M).toarray()[np.ix_(pattern.order, pattern.order)]
    assert_allclose(L * D @ L.conj().T, K, atol=300 * np.finfo(dtype).eps)


def test_the_width_of_the_processors_vectors_does_not_change_the_factor(monkeypatch):
    pivots = []
    for features in ("+avx2", "+avx512f"):
        monkeypatch.setattr(numeric, "processor", lambda features=features: ("", "", features))
        pivots.append(factored(MATRICES["solid"]).pivots)
    assert_allclose(*pivots, rtol=1e-12)


def test_a_dense_block_is_cut_into_panels():
    assert factored(sp.csr_array(np.eye(1000) + 0.3)).entries < 0.56 * 1000**2


def test_a_zero_that_is_stored_on_one_side_only_is_no_entry():
    A = sp.coo_array(grid(9, 8)[0])
    A = sp.csr_array((np.append(A.data, 0.0), (np.append(A.row, 70), np.append(A.col, 3))))
    assert np.log(factored(A).pivots).sum() == pytest.approx(np.linalg.slogdet(A.toarray())[1])


@pytest.mark.parametrize("name", ["random", "grid", "solid", "components"])
def test_negative_pivots_count_the_eigenvalues_below_the_shift(name):
    A = MATRICES[name]
    values = np.linalg.eigvalsh(A.toarray())
    for shift in np.random.default_rng(0).uniform(values[0] - 0.5, values[-1] + 0.5, 20):
        assert factored(A, definite=False, shift=shift).negative == np.count_nonzero(values < shift)


def test_the_matrix_is_negative_definite_on_the_negative_directions(team):
    A, values = grid(13, 10)
    shift = values[4:6].mean()
    noise = np.random.default_rng(0).normal(size=(130, 5))
    X = factored(A, definite=False, shift=shift, team=team).negative_directions(noise)
    assert np.linalg.eigvalsh(X.T @ (A @ X - shift * X)).max() < 0


def test_a_zero_pivot_or_an_unwanted_negative_one_gives_no_factor(team):
    assert factored(path(8)[0], np.arange(8), definite=False, team=team) is None
    assert factored(MATRICES["solid"], shift=0.5, team=team) is None
    assert factored(MATRICES["solid"], shift=0.5, definite=False, team=team) is not None


def test_the_rounding_estimate_sees_the_growth_from_a_small_pivot():
    def rounding(corner):
        return factored(np.array([[corner, 1.0], [1.0, 3.0]]), np.arange(2), definite=False).rounding(np.ones((2, 1)))

    assert rounding(1.0) == pytest.approx([6])  # |L||D||Lᵀ| is the matrix itself.
    assert rounding(1e-9) == pytest.approx([2e9])


@pytest.mark.parametrize("pivoted", [False, True])
def test_a_factorisation_stops_at_its_deadline_and_leaves_nothing_behind(team, pivoted, monkeypatch):
    K, before, begun, run = Csr.from_scipy(grid(14, 13, 12)[0]), set(threading.enumerate()), [], numeric.Elimination.run
    analysis, looks = Analysis(team, [K]), itertools.count()
    assert analysis.size.flops
    monkeypatch.setattr(numeric.Elimination, "run", lambda self: begun.append(weakref.ref(self)) or run(self))
    with team, deadline.enforced(lambda: "late" * (next(looks) == 3)), pytest.raises(deadline.Interrupted):
        analysis.pivoted_factor(0.0, np.zeros(K.rows)) if pivoted else analysis.factor(0.0, np.zeros(K.rows), True)
    for thread in set(threading.enumerate()) - before:
        thread.join()
    gc.collect()
    assert begun[0]() is None


@pytest.mark.parametrize("A", [chain(50_000)[0], grid(200, 190)[0], elasticity(np.ones((12, 11, 10)))])
def test_its_forecast_of_memory_bounds_what_it_allocates(A):
    analysis, block = Analysis(Team(), [Csr.from_scipy(A)]), np.ones((A.shape[0], 8))
    factored(MATRICES["grid"]).solve(block[:130], block[:130])  # Loading the kernels is no part of it.
    forecast = analysis.size.bytes()
    tracemalloc.start()
    analysis.factor(0.0, np.ones(A.shape[0]), True).solve(block, block)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 * forecast < peak < forecast
