"""The paper's method by itself. Each test names its route, so no start and no rescue can do the work in its place."""

import numpy as np
import pytest
from spectra import HARD_SPECTRA, grid, path, product, solved

import qneig

# A start already holds their eigenvectors, or one gradient step finds them.
WITHOUT_STEPS = {"a graded diagonal", "the identity", "the zero matrix"}


@pytest.mark.parametrize("method", ["jd", "newton"])
@pytest.mark.parametrize("k", [1, 3, 10])
@pytest.mark.parametrize("name", [name for name in HARD_SPECTRA if name not in WITHOUT_STEPS])
def test_newtons_steps_solve_the_hard_spectra(name, k, method):
    matrix, values = HARD_SPECTRA[name]
    result = solved(matrix, values[:k], method=method, precond="ic", drop_tol=0.02, max_outer=600)
    assert (result.stats.method, result.stats.precond) == (method, "ic")


@pytest.mark.parametrize("method", ["jd", "newton"])
def test_with_exact_corrections_the_convergence_is_at_least_quadratic(method):
    matrix, values = grid(23, 17)
    result = solved(matrix, values[:1], method=method, precond="cholesky", tol=1e-13)
    residuals = np.array([step.residuals[0] for step in result.history if step.phase == method]) / values[0]
    assert 1 <= len(residuals) <= 4
    assert method == "jd" or (residuals[1:] <= np.maximum(residuals[:-1] ** 2, 1e-12)).all()


@pytest.mark.parametrize("update", ["bfgs", "sr1"])
@pytest.mark.parametrize(("method", "k", "share"), [("newton", 1, 0.6), ("jd", 1, 0.8), ("jd", 3, 0.8)])
def test_the_updates_save_iterations(update, method, k, share):
    A = qneig.gallery.benchmark("elasticity3d", 0.02)
    plain, updated = (
        qneig.newton_grassmann(A, k, method=method, drop_tol=1e-2, update=name) for name in ("none", update)
    )
    np.testing.assert_allclose(updated.eigenvalues, plain.eigenvalues, rtol=1e-9)
    assert (updated.stats.method, updated.stats.update) == (method, update)
    assert updated.stats.inner < share * plain.stats.inner


def test_the_start_under_multigrid_keeps_its_vectors_beside_a_null_space():
    matrix, values = product(path(120), path(100))
    start = solved(matrix, values[:10], precond="amg").history[0]
    assert start.eigenvalues[-1] < 10 * values[9]  # That of an unsmoothed vector is 500 times as high.
