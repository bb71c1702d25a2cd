"""Orders are permutations that cut the fill, and the tree counts that fill exactly."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from kernels import random_symmetric
from skfem.models import laplace, mass
from spectra import grid

from qneig.factor import dissection, metis
from qneig.factor.analysis import Analysis
from qneig.factor.minimum_degree import minimum_degree
from qneig.factor.nodes import node_graph, same_pattern
from qneig.factor.tree import Tree
from qneig.linalg import deadline
from qneig.linalg.sparse import Csr
from qneig.linalg.team import Team

needs_metis = pytest.mark.skipif(not metis.available(), reason="PyMetis has no wheel for this platform")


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
    for order in [minimum_degree(graph), *([dissection.Dissection(graph).order()] if metis.available() else [])]:
        assert sorted(order) == list(range(graph.size))
        assert Tree.of(graph, order).entries == fill_by_elimination(graph, order)


@pytest.mark.parametrize("sides", [(70, 60), (16, 15, 14)])
def test_minimum_degree_is_about_as_good_as_superlus(sides):
    A = grid(*sides)[0]
    theirs = sla.splu(A.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}).L.nnz
    assert Tree.of(graph_of(A), minimum_degree(graph_of(A))).entries < 1.2 * theirs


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


@needs_metis
def test_quadratic_elements_are_dissected_by_their_corners():
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 10)] * 3)
    basis = skfem.Basis(mesh, skfem.ElementTetP2())
    graph = graph_of(abs(laplace.assemble(basis)) + abs(mass.assemble(basis)))
    corners = dissection.Dissection(graph)
    assert corners.vertices <= mesh.nvertices
    assert Tree.of(graph, corners.order()).flops < 0.8 * Tree.of(graph, minimum_degree(graph)).flops


@needs_metis
def test_dissection_is_used_where_it_repays_its_time(monkeypatch):
    flat, bulky = (Csr.from_scipy(grid(*sides)[0]) for sides in [(150, 150), (36, 36, 36)])
    calls, dissect = [], metis.nested_dissection
    monkeypatch.setattr(metis, "nested_dissection", lambda *graph: calls.append(0) or dissect(*graph))
    assert Analysis(Team(), [flat]).size.flops and not calls
    analysis = Analysis(Team(), [bulky])
    expected = analysis.expected_size.flops
    assert not calls and 0.5 < expected / analysis.size.flops < 2 and calls
    monkeypatch.setattr(metis, "available", lambda: False)
    assert Analysis(Team(), [bulky]).size.flops > 1.5 * analysis.size.flops


@needs_metis
def test_the_order_is_the_same_where_no_child_process_can_find_it(monkeypatch):
    graph = graph_of(grid(9, 8, 7)[0])
    with monkeypatch.context() as patch:
        patch.delattr(metis, "_in_this_process")
        order = metis.nested_dissection(graph.indptr, graph.indices)
    for module, name, broken in [(metis, "_PROGRAM", "1 / 0"), (sys, "executable", "/nowhere/python")]:
        monkeypatch.setattr(module, name, broken)
        assert np.array_equal(metis.nested_dissection(graph.indptr, graph.indices), order)


@needs_metis
def test_a_sigterm_during_dissection_reaches_its_handler_from_any_thread():
    """The signal goes to a thread that is not ordering, where the handler of METIS would crash."""
    code = """if True:
        import os, signal, subprocess, sys, threading, qneig
        from qneig.factor.metis import nested_dissection

        A = qneig.gallery.laplacian((40, 40, 40))
        A.setdiag(0)
        A.eliminate_zeros()
        signal.signal(signal.SIGTERM, lambda *arguments: sys.exit(7))
        threading.Thread(target=threading.Event().wait, daemon=True).start()
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
        subprocess.Popen(f"sleep 0.3; kill -TERM {os.getpid()}", shell=True)
        for _ in range(100):
            nested_dissection(A.indptr, A.indices)
    """
    assert subprocess.run([sys.executable, "-c", code]).returncode == 7
