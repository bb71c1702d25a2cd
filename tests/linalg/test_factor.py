"""The panel LDLᵀ: its solves, its inertia, and its forecast of its own size."""

import numpy as np
import pytest
import scipy.sparse as sp
from kernels import WIDTHS, random_symmetric
from numpy.testing import assert_allclose
from spectra import chain, grid, path, union

from qneig.linalg import factor as factor_module
from qneig.linalg.factor import Analysis
from qneig.linalg.sparse import Csr


def factored(A, order=None, definite=True, shift=0.0):
    K = Csr.from_scipy(sp.csr_array(A))
    return Analysis.of(K, order).factor(K, K.diagonal() - shift, definite)


def dominant(n, density):
    A = random_symmetric(np.random.default_rng(n), n, density)
    return sp.csr_array(A + sp.diags_array(1 + abs(A).sum(axis=1)))


def arrow(n):
    A = sp.lil_array(n * sp.eye_array(n))
    A[0, 1:] = A[1:, 0] = 1
    return sp.csr_array(A)


MATRICES = {
    **{f"{n} full rows": dominant(n, 1) for n in (1, 2, 3, 4, 5, 9)},
    "diagonal": dominant(10, 0),
    "random": dominant(203, 0.02),
    "grid": grid(13, 10)[0],
    "components": union(chain(5), grid(4, 5), chain(2))[0],
    "arrow": arrow(301),
}


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("name", MATRICES)
def test_it_solves_in_any_order(name, width):
    A, rng = MATRICES[name], np.random.default_rng(0)
    B = rng.normal(size=(A.shape[0], width))
    for order in (None, rng.permutation(len(B))):
        factor, X = factored(A, order), np.empty_like(B)
        factor.solve(B, X)
        assert_allclose(X, np.linalg.solve(A.toarray(), B), atol=1e-12)
        assert np.log(factor.pivots).sum() == pytest.approx(np.linalg.slogdet(A.toarray())[1])


def test_the_kernels_python_twin_gives_the_same_factor_in_many_short_calls(monkeypatch):
    whole, starts, twin = factored(MATRICES["random"]), [], factor_module._factor.py_func
    monkeypatch.setattr(factor_module, "_WORK_PER_CALL", 100)
    monkeypatch.setattr(factor_module, "row", lambda block, i, lanes: block[i].copy())
    monkeypatch.setattr(factor_module, "put", lambda block, i, value: block.__setitem__(i, value))
    monkeypatch.setattr(factor_module, "_factor", lambda start, *rest: starts.append(start) or twin(start, *rest))
    assert_allclose(factored(MATRICES["random"]).pivots, whole.pivots, rtol=1e-12)
    assert len(starts) > 5  # Ctrl-C is heard between them.


@pytest.mark.parametrize("name", ["random", "grid", "components"])
def test_negative_pivots_count_the_eigenvalues_below_the_shift(name):
    A = MATRICES[name]
    values = np.linalg.eigvalsh(A.toarray())
    for shift in np.random.default_rng(0).uniform(values[0] - 0.5, values[-1] + 0.5, 20):
        pivots = factored(A, definite=False, shift=shift).pivots
        assert np.count_nonzero(pivots < 0) == np.count_nonzero(values < shift)


def test_the_matrix_is_negative_definite_on_the_negative_directions():
    A, values = grid(13, 10)
    shift = values[4:6].mean()
    X = factored(A, definite=False, shift=shift).negative_directions(np.random.default_rng(0).normal(size=(130, 5)))
    assert np.linalg.eigvalsh(X.T @ (A @ X - shift * X)).max() < 0


def test_a_zero_pivot_or_an_unwanted_negative_one_gives_no_factor():
    assert factored(path(8)[0], np.arange(8), definite=False) is None
    assert factored(chain(8)[0], shift=0.5) is None
    assert factored(chain(8)[0], shift=0.5, definite=False) is not None


def test_the_rounding_estimate_sees_the_growth_from_a_small_pivot():
    def rounding(corner):
        return factored([[corner, 1.0], [1.0, 3.0]], np.arange(2), definite=False).rounding(np.ones(2))

    assert rounding(1.0) == pytest.approx(6)  # |L||D||Lᵀ| is the matrix itself.
    assert rounding(1e-9) == pytest.approx(2e9)


def test_the_forecast_is_exact_and_the_order_cuts_the_fill():
    K = Csr.from_scipy(grid(60, 60)[0])
    analysis = Analysis.of(K)
    assert analysis.entries == analysis.factor(K, K.diagonal(), True).entries
    assert analysis.entries < 0.6 * Analysis.of(K, np.arange(K.rows)).entries
    assert Analysis.of(Csr.from_scipy(arrow(301))).entries < 10 * 301
