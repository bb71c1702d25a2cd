"""Matrices of 3 × 3 blocks are recognised, and multiply as their rows do."""

import numpy as np
import pytest
import scipy.sparse as sp
from kernels import WIDTHS, EagerTeam
from numpy.testing import assert_allclose
from spectra import grid

from qneig.gallery.structures import elasticity
from qneig.linalg.nodal import Nodal, unknowns_per_node
from qneig.linalg.sparse import Csr
from qneig.linalg.team import Team


def blocks_with_holes(nodes, columns):
    """Some nodes have no block at all, and a tenth of the entries of each block are missing."""
    rng = np.random.default_rng(0)
    pattern = np.kron(rng.random((nodes, columns)) < 2 / columns, np.ones((3, 3)))
    return sp.csr_array(pattern * rng.normal(size=pattern.shape) * (rng.random(pattern.shape) < 0.9))


def test_the_unknowns_of_a_node_are_found():
    assert unknowns_per_node(Csr.from_scipy(elasticity(np.random.default_rng(0).uniform(1, 2, (5, 5, 5))))) == 3
    assert unknowns_per_node(Csr.from_scipy(grid(6, 6, 6)[0])) == 1


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("shape", [(40, 40), (40, 7), (2, 40)])
def test_the_product_sets_or_adds(shape, threads, width):
    A = blocks_with_holes(*shape)
    X, Y = np.random.default_rng(1).normal(size=(A.shape[1], width)), np.full((A.shape[0], width), np.nan)
    with EagerTeam(threads) as team:
        nodal = Nodal.of(team, Csr.from_scipy(A), np.float64)
        nodal.multiply(team, X, Y)
        assert_allclose(Y, A @ X, atol=1e-13)
        nodal.multiply(team, X, Y, add=True)
        assert_allclose(Y, 2 * A @ X, atol=1e-13)


@pytest.mark.parametrize("A", [grid(6, 6, 6)[0], sp.csr_array(np.ones((6, 4))), sp.csr_array((6, 6))])
def test_other_matrices_stay_in_rows(A):
    assert Nodal.of(Team(), Csr.from_scipy(A), np.float32) is None
