"""Orders are permutations that cut the fill, and the tree counts that fill exactly."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from kernels import EagerTeam, random_symmetric
from scipy.spatial import Delaunay
from skfem.models import laplace, mass
from spectra import grid

from qneig.factor.analysis import Analysis, Size
from qneig.factor.dissection import Dissection
from qneig.factor.minimum_degree import minimum_degree
from qneig.factor.nodes import node_graph, same_pattern
from qneig.factor.separator import CUT, Separator
from qneig.factor.symbolic import Tree
from qneig.linalg import deadline
from qneig.linalg.sparse import INDEX, Csr
from qneig.linalg.summary import BreadthFirst
from qneig.linalg.team import Team


def graph_of(A):
    K = Csr.from_scipy(sp.csr_array(A))
    return node_graph(Team(), [K], same_pattern(Team(), K))


def fill_by_elimination(graph, order):
    edges = sp.csr_array(
        (np.ones(len(graph.indices)), graph.indices.astype(int), graph.indptr.astype(int)), (graph.size,) * 2
    )
    filled, weights = edges.toarray()[np.ix_(order, order)] > 0, graph.weights[order].astype(int)
    for j in range(len(order)):
        below = j + 1 + np.flatnonzero(filled[j + 1 :, j])
        filled[np.ix_(below, below)] = True
    return weights @ np.tril(filled, -1) @ weights + weights @ (weights + 1) // 2


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.integers(1, 120), st.floats(0, 0.3), st.integers(1, 3))
def test_each_order_is_a_permutation_and_its_tree_counts_the_fill(seed, n, density, unknowns):
    A = random_symmetric(np.random.default_rng(seed), n, density) + sp.eye_array(n)
    graph = graph_of(sp.kron(A, np.ones((unknowns, unknowns))))
    for order in [minimum_degree(graph), Dissection(graph).order(Team())]:
        assert sorted(order) == list(range(graph.size))
        assert Tree.of(graph, order).entries == fill_by_elimination(graph, order)


@pytest.mark.parametrize("sides", [(70, 60), (16, 15, 14)])
def test_minimum_degree_is_better_than_superlus(sides):
    A = grid(*sides)[0]
    theirs = sla.splu(A.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}).L.nnz
    assert Tree.of(graph_of(A), minimum_degree(graph_of(A))).entries < theirs


def test_minimum_degree_can_be_broken_off_and_is_the_same_in_short_calls(monkeypatch):
    graph, looks = graph_of(grid(16, 15, 14)[0]), []
    whole = minimum_degree(graph)
    monkeypatch.setattr("qneig.factor.minimum_degree._WORK_PER_CALL", 1000)
    with deadline.enforced(lambda: looks.append(0)):
        assert np.array_equal(minimum_degree(graph), whole) and len(looks) > 20


def test_a_full_row_goes_last():
    A = sp.lil_array(grid(30, 30)[0])
    A[7, :] = A[:, 7] = 1
    assert minimum_degree(graph_of(A))[-1] == 7


def test_unknowns_with_one_pattern_are_one_node_in_any_order():
    A = grid(7, 6, 5)[0]
    assert graph_of(sp.kron(A, np.ones((3, 3)))).size == graph_of(sp.kron(np.ones((3, 3)), A)).size == 210


def test_quadratic_elements_are_dissected_by_their_corners():
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 10)] * 3)
    basis = skfem.Basis(mesh, skfem.ElementTetP2())
    graph = graph_of(abs(laplace.assemble(basis)) + abs(mass.assemble(basis)))
    corners = Dissection(graph)
    assert corners.graph.size <= mesh.nvertices
    assert Tree.of(graph, corners.order(Team())).flops < 0.8 * Tree.of(graph, minimum_degree(graph)).flops


def test_dissection_is_used_where_it_repays_its_time(monkeypatch):
    flat, bulky = (Csr.from_scipy(grid(*sides)[0]) for sides in [(150, 150), (36, 36, 36)])
    calls, dissect = [], Dissection.order
    monkeypatch.setattr(Dissection, "order", lambda *arguments: calls.append(0) or dissect(*arguments))
    assert Analysis(Team(), [flat]).size.flops and not calls
    analysis = Analysis(Team(), [bulky])
    expected = analysis.expected_size.flops
    assert not calls and 0.5 < expected / analysis.size.flops < 2 and calls
    graph = graph_of(bulky.to_scipy())
    assert Tree.of(graph, minimum_degree(graph)).flops > 1.5 * analysis.size.flops


def test_the_cuts_of_a_cube_are_smaller_than_its_planes():
    graph, whole = graph_of(grid(24, 23, 22)[0]), np.arange(24 * 23 * 22, dtype=INDEX)
    assert np.count_nonzero(Separator(graph).sides(whole, whole, 0) == CUT) < 0.8 * 23 * 22


def test_the_cut_finds_the_neck_of_an_unstructured_mesh():
    """No front of a search passes through it: the two blocks are joined by five edges at random places."""
    rng, points = np.random.default_rng(0), np.random.default_rng(1).uniform(size=(3000, 3))
    block = abs(
        laplace.assemble(skfem.Basis(skfem.MeshTet(points.T, Delaunay(points).simplices.T), skfem.ElementTetP1()))
    )
    neck = sp.coo_array((np.ones(5), rng.integers(3000, size=(2, 5))), block.shape)
    graph, whole = graph_of(sp.block_array([[block, neck], [neck.T, block]])), np.arange(6000, dtype=INDEX)
    assert np.count_nonzero(Separator(graph).sides(whole, whole, 9) == CUT) <= 5


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.integers(70, 900), st.floats(0, 8), st.integers(0, 9))
def test_no_edge_joins_the_sides_of_a_cut(seed, n, degree, depth):
    A = sp.coo_array(random_symmetric(np.random.default_rng(seed), n, degree / n / 2) + sp.eye_array(n))
    graph, part = node_graph(Team(), [Csr.from_scipy(A.tocsr())], np.arange(n, dtype=INDEX)), np.arange(n, dtype=INDEX)
    side = Separator(graph).sides(part, part, depth)
    assert not (side[A.row] + side[A.col] == 1).any() and np.bincount(side)[:CUT].min() >= 0.15 * n


def test_a_clique_has_no_cut_and_a_full_row_joins_that_of_a_mesh():
    whole, mesh = np.arange(400, dtype=INDEX), sp.lil_array(grid(40, 10)[0])
    mesh[7, :] = mesh[:, 7] = 1
    clique, mesh = (node_graph(Team(), [Csr.from_scipy(sp.csr_array(A))], whole) for A in (np.ones((400, 400)), mesh))
    assert Separator(clique).sides(whole, whole, 0) is None
    cut = Separator(mesh).sides(whole, whole, 0) == CUT
    assert cut[7] and cut.sum() <= 11


def test_dissection_is_the_same_on_any_number_of_threads_and_can_be_broken_off():
    dissection, looks = Dissection(graph_of(grid(19, 18, 17)[0])), itertools.count()
    with EagerTeam(3) as team:
        assert np.array_equal(dissection.order(team), dissection.order(Team()))
    with deadline.enforced(lambda: "late" * (next(looks) == 20)), pytest.raises(deadline.Interrupted):
        dissection.order(Team())


def test_stages_are_kept_unless_an_ending_without_them_is_cheaper():
    graph, stages = graph_of(grid(40, 3)[0]), np.zeros(120, int)
    stages[np.random.default_rng(0).permutation(120)[:60]] = 1 + np.arange(60)
    kept, free = minimum_degree(graph, stages), minimum_degree(graph, stages, [1])
    assert not stages[kept[:30]].any() and not stages[free[:30]].any()
    assert Tree.of(graph, free).flops < 0.8 * Tree.of(graph, kept).flops


def test_the_guess_is_within_a_small_factor_for_flat_and_bulky_graphs():
    """The long edges on the rim of a Delaunay mesh make the front of a search several times too long."""
    points = np.random.default_rng(0).normal(size=(20_000, 2))
    starts, neighbours = Delaunay(points).vertex_neighbor_vertices
    ragged = sp.csr_array((np.ones(len(neighbours)), neighbours, starts)) + sp.eye_array(20_000)
    for A in (ragged, grid(130, 120)[0], grid(25, 24, 23)[0]):
        K = Csr.from_scipy(sp.csr_array(A))
        assert 0.5 < Size.estimate(K, BreadthFirst.of(K).front).entries / Analysis(Team(), [K]).size.entries < 2
