import numpy as np
import pytest
import scipy.sparse as sp
from spectra import grid, path, solved, union

import qneig
from qneig.linalg.sparse import Csr
from qneig.linalg.team import Team
from qneig.precond.fsai import inverse_factor


def factor(K, first=0, stop=None):
    K = sp.csr_array(K)
    return inverse_factor(Team(), Csr.from_scipy(K), K.diagonal(), first, stop or K.shape[0]).to_scipy().toarray()


def test_the_factor_meets_its_defining_equations():
    B = sp.random_array((60, 60), density=0.05, random_state=0)
    K = (B @ B.T + sp.diags_array(np.logspace(-2, 2, 60))).toarray()
    G = factor(K)
    np.testing.assert_array_equal(G != 0, np.tril(K) != 0)
    np.testing.assert_allclose((G @ K)[np.tril(K, -1) != 0], 0, atol=1e-12)
    np.testing.assert_allclose(np.diag(G @ K @ G.T), 1)
    np.testing.assert_array_equal(factor(K, 20, 45), G[20:45])


def test_a_long_row_keeps_its_strongest_couplings():
    K, couplings = np.eye(200), np.random.default_rng(0).uniform(-0.05, 0.05, 199)
    K[-1, :-1] = K[:-1, -1] = couplings
    kept = factor(K)[-1, :-1] != 0
    assert 0 < kept.sum() < 199
    assert np.abs(couplings[kept]).min() > np.abs(couplings[~kept]).max()


@pytest.mark.parametrize("K", [[[1.0, -1], [-1, 1]], [[1.0, 3, 1], [3, 1, 2], [1, 2, 1]]])
def test_it_stays_positive_definite_when_the_matrix_is_not(K):
    G = factor(np.array(K))
    assert np.linalg.eigvalsh(G.T @ G).min() > 0.1


@pytest.mark.parametrize("problem", [grid(40, 31), union(path(2), path(300))])
def test_it_takes_less_work_than_the_diagonal(problem):
    A, values = problem
    fsai, jacobi = (solved(A, values[:1], precond=name).stats for name in ("fsai", "jacobi"))
    assert fsai.precond == "fsai"
    assert fsai.matvecs < 0.75 * jacobi.matvecs


def test_gamg_says_that_it_needs_mpi():
    with pytest.raises(ValueError, match="only under MPI"):
        qneig.newton_grassmann(grid(10, 10)[0], precond="gamg")
