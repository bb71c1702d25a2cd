"""The sparse kernels against SciPy, on one thread and on three."""

import numpy as np
import pytest
import scipy.sparse as sp
from kernels import WIDTHS, EagerTeam, random_sparse, random_symmetric
from numpy.testing import assert_allclose, assert_array_equal
from spectra import chain, grid, solved, union

from qneig.linalg import products
from qneig.linalg.intake import make_pencil
from qneig.linalg.sparse import Csr, renumber
from qneig.linalg.summary import BreadthFirst, Summary
from qneig.linalg.team import Team


@pytest.fixture(params=[1, 3])
def team(request):
    with EagerTeam(request.param) as team:
        yield team


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("add", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", WIDTHS)
def test_the_product_with_a_block(team, rng, width, dtype, add):
    A, X, Y = random_sparse(rng, 101, 67), *(rng.normal(size=(n, width)).astype(dtype) for n in (67, 101))
    expected = A @ X + add * Y
    Csr.from_scipy(A).astype(dtype).multiply(team, X, Y, add)
    assert_allclose(Y, expected, rtol=0, atol=50 * np.finfo(dtype).eps)


@pytest.mark.parametrize("width", WIDTHS)
def test_the_size_of_the_rounding_errors(team, rng, width):
    A, X, Y = random_sparse(rng, 101, 101), rng.normal(size=(101, width)), np.empty((101, width))
    size = Csr.from_scipy(A).multiply_and_size(team, X, 0.3, Y)
    assert_allclose(Y, A @ X, atol=1e-14)
    assert_allclose(size, np.linalg.norm(abs(A) @ abs(X) + 0.3 * abs(X), axis=0), rtol=1e-13)


@pytest.mark.parametrize("density", [0, 0.02, 0.5], ids=["empty", "sparse", "outgrows its room"])
def test_the_product_of_two_matrices(team, rng, density):
    A, B = random_sparse(rng, 101, 67), random_sparse(rng, 67, 90, density)
    product = products.multiply(team, Csr.from_scipy(A), Csr.from_scipy(B))
    assert_allclose(product.to_scipy().toarray(), (A @ B).toarray(), atol=1e-14)
    assert product.entries == (A @ B).nnz


def test_transpose_and_diagonal(rng):
    A, S = random_sparse(rng, 101, 67), random_symmetric(rng, 50, 0.4)
    assert_array_equal(products.transpose(Csr.from_scipy(A)).to_scipy().toarray(), A.T.toarray())
    assert_array_equal(Csr.from_scipy(S).diagonal(), S.diagonal())


def test_the_survey_finds_gershgorins_discs(team, rng):
    A = random_symmetric(rng, 101, 0.2)
    summary = Summary.of(team, Csr.from_scipy(A))
    assert_array_equal(summary.diagonal, A.diagonal())
    assert_allclose(summary.radius, abs(A).sum(axis=1) - abs(A.diagonal()), atol=1e-13)
    assert (summary.canonical, summary.symmetric, summary.finite) == (True, True, True)


def test_the_survey_sees_one_bit_of_asymmetry_anywhere(team):
    A = sp.coo_array(grid(5, 4)[0])
    for p in np.flatnonzero((A.row != A.col) & (A.data != 0)):
        for value in (np.nextafter(A.data[p], 0), -A.data[p], 0.0):
            B = A.copy()
            B.data[p] = value
            assert not Summary.of(team, Csr.from_scipy(B.tocsr())).symmetric


def test_the_survey_is_not_fooled_by_asymmetries_that_cancel(team):
    A = sp.csr_array([[1.0, 2, 0], [3, 1, 3], [0, 2, 1]])
    assert not Summary.of(team, Csr.from_scipy(A)).symmetric


def test_a_sweep_recovers_the_band_of_shuffled_chains(team, rng):
    shuffle = rng.permutation(150)
    A = union(chain(100), chain(49), (sp.eye_array(1), [1]))[0][shuffle][:, shuffle]
    order = BreadthFirst.of(Csr.from_scipy(A)).order
    assert sorted(order) == list(range(150))
    banded = renumber(team, Csr.from_scipy(A), order).to_scipy()
    assert_array_equal(banded.toarray(), A[order][:, order].toarray())
    assert sp.triu(banded, 3).count_nonzero() == 0


def test_a_large_shuffled_problem_is_renumbered_and_answered_in_the_users_numbering(rng):
    A, values = grid(150, 140)
    shuffle, masses = rng.permutation(len(values)), sp.diags_array(rng.uniform(1, 2, len(values)))
    A, M = masses @ A[shuffle][:, shuffle] @ masses, masses @ masses
    assert make_pencil(Team(), A, M)[1].order is not None
    first = solved(A, values[:1], M, tol=1e-10)
    solved(A, values[1:2], M, constraints=first.eigenvectors)
