"""The start under an exact factor: what it saves, and that its narrow block hides no eigenvalue."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from spectra import diagonal, grid, path, product, solved, union

import qneig
from qneig.eigen import lanczos
from qneig.linalg.intake import make_pencil
from qneig.linalg.team import Team
from qneig.precond.choice import Chooser
from qneig.precond.context import Context
from qneig.precond.plan import Plan


def plate(*sides):
    matrix, values = grid(*sides)
    return sp.csr_array(matrix @ matrix), values**2


def start(A, M, wanted, most=14):
    pencil = make_pencil(Team(), A, M)[0]
    krylov = lanczos.Lanczos(pencil, Chooser(Context(pencil), "auto").build(Plan("cholesky", ""))[0], most)
    out = np.zeros((2, pencil.rows, lanczos.WIDTH))
    trusted = krylov.run(np.random.default_rng(0).normal(size=out[0].shape), wanted, 1e-8, 0.0, out)
    return trusted, krylov.steps, np.hstack(out)[:, :wanted]


@pytest.mark.parametrize("massive", [False, True])
def test_the_steps_stop_at_converged_vectors(massive):
    A, values = plate(30, 24)
    C = sp.diags_array(np.random.default_rng(1).uniform(0.5, 2, A.shape[0]) if massive else np.ones(A.shape[0]))
    A, M = sp.csr_array(C @ A @ C), sp.csr_array(C @ C)
    trusted, steps, U = start(A, M if massive else None, 10)
    assert trusted and steps < 14
    assert_allclose(U.T @ M @ U, np.eye(10), atol=1e-8)
    assert (np.linalg.norm(A @ U - M @ U * values[:10], axis=0) < 1e-8 * values[:10]).all()


def test_a_null_space_blurs_the_rest_and_the_start_is_not_trusted():
    A, values = product(path(40), path(30))
    assert not start(A, None, 10)[0]
    solved(A, values[:10], precond="cholesky")


def test_newton_finishes_what_the_steps_leave():
    A, values = grid(600, 3)  # Its eigenvalues lie close together, and far from any bound.
    result = solved(A, values[:10], precond="cholesky")
    assert result.stats.inner > 0 and "Lanczos" in result.stats.reason


def test_only_the_automatic_method_starts_so():
    A, values = plate(45, 40)
    automatic, named = (solved(A, values[:10], method=method).stats for method in ("auto", "jd"))
    assert "Lanczos" in automatic.reason and "Lanczos" not in named.reason
    assert automatic.matvecs < named.matvecs / 3


@pytest.mark.parametrize("tol", [1e-8, 1e-3])
@pytest.mark.parametrize("copies", [7, 8, 9, 12, 30])
def test_more_copies_than_lanes_are_all_found(copies, tol):
    # The copies lie just below the next eigenvalue, so rounding errors have no time to bring them out.
    A, values = union(plate(40, 36), *[diagonal([9e-4])] * copies)
    result = solved(A, values[:10], precond="cholesky", tol=tol)
    assert "Lanczos" in result.stats.reason


def test_copies_are_found_after_resuming_for_more_pairs(tmp_path):
    A, values = union(plate(40, 36), *[diagonal([9e-4])] * 12)
    qneig.newton_grassmann(A, 8, precond="cholesky", checkpoint=tmp_path / "run.h5")
    solved(A, values[:10], precond="cholesky", checkpoint=tmp_path / "run.h5")


def test_a_cluster_is_crowded_when_it_fills_the_block():
    def crowded(*theta, resolution=0.0):
        return lanczos.crowded(np.array(theta, float), np.full(len(theta), resolution), 0.0)

    assert crowded(1, *[2] * 8, 3)
    assert not crowded(1, *[2] * 7, 3, 4)
    assert crowded(1, *[2] * 7, 3, 4, resolution=0.02)
    assert not crowded(*[2] * 8)
