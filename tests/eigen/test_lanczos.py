"""The start under an exact factor: what it saves, and that its narrow block hides no eigenvalue."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from spectra import chain, diagonal, grid, path, product, ring, solved, union

import qneig
from qneig.eigen import lanczos
from qneig.eigen.random_vectors import RandomVectors
from qneig.krylov.block_lanczos import BlockLanczos
from qneig.linalg.intake import make_pencil
from qneig.linalg.team import Team
from qneig.precond.choice import Chooser
from qneig.precond.context import Context
from qneig.precond.plan import Plan

pytestmark = pytest.mark.usefixtures("compiled_route")


def plate(*sides):
    matrix, values = grid(*sides)
    return sp.csr_array(matrix @ matrix), values**2


def run(A, M, wanted, room=0):
    pencil = make_pencil(Team(), A, M)[0]
    inverse = Chooser(Context(pencil), "auto").build(Plan("cholesky", ""))[0]
    out, goal = np.zeros((2, pencil.rows, 8)), lanczos.Goal(wanted, 16, 2e-9, 1e-16)
    found = lanczos.run(BlockLanczos(pencil, 8, 24, room=room), inverse, 0.0, RandomVectors(pencil, 0), goal, out, 0)
    return found, np.hstack(out)[:, : found.converged]


@pytest.mark.parametrize("room", [0, 6], ids=["whole", "restarted"])
@pytest.mark.parametrize("massive", [False, True])
def test_a_run_stops_at_converged_vectors(massive, room):
    A, values = plate(30, 24)
    C = sp.diags_array(np.random.default_rng(1).uniform(0.5, 2, A.shape[0]) if massive else np.ones(A.shape[0]))
    A, M = sp.csr_array(C @ A @ C), sp.csr_array(C @ C)
    found, U = run(A, M if massive else None, 10, room)
    values = values[: found.converged]
    assert found.converged >= 10 and not found.exhausted
    assert_allclose(U.T @ M @ U, np.eye(found.converged), atol=1e-12)
    assert (np.linalg.norm(A @ U - M @ U * values, axis=0) < 1e-8 * values).all()


def test_a_null_space_ends_a_run_of_its_own():
    A = product(path(40), path(30))[0]
    found, U = run(A, None, 10)
    assert found.converged == len(found.theta) == 1
    assert_allclose(abs(U), 1200**-0.5, rtol=1e-12)


@pytest.mark.parametrize("components", [1, 6, 8, 13])
@pytest.mark.parametrize("massive", [False, True])
def test_beside_a_null_space_the_start_still_reaches_the_tolerance(components, massive):
    A, values = union(*(product(path(31 + part), path(23)) for part in range(components)))
    C = sp.diags_array(np.random.default_rng(1).uniform(0.5, 2, A.shape[0]) if massive else np.ones(A.shape[0]))
    result = solved(sp.csr_array(C @ A @ C), values[: components + 7], C @ C if massive else None, precond="cholesky")
    assert (result.stats.method, result.stats.outer) == ("block-lanczos", 0)


def test_a_graded_spectrum_is_found_in_several_runs():
    line, values = chain(1500)
    assert solved(line @ line, values[:60] ** 2, precond="cholesky").stats.inner < 60


@pytest.mark.parametrize(
    "problem", [grid(61, 47), grid(50, 50), product(ring(45), ring(45))], ids=["1", "2", "8 copies"]
)
def test_many_pairs_are_found_in_slices_under_a_moving_shift(problem, factors):
    A, values = problem
    assert solved(A, values[:200], precond="cholesky").stats.method == "block-lanczos"
    # With as many copies as lanes some may be missing, so the shift must not pass them.
    assert any(values[30] < shift < values[170] for shift in factors) == (values[0] > 1e-12)


def test_locked_blocks_take_no_products(monkeypatch):
    A, values = grid(30, 23)
    options = {"precond": "jacobi", "x0": np.linalg.eigh(A.toarray())[1][:, :24]}
    resting = solved(A, values[:35], **options).stats
    monkeypatch.setattr("qneig.eigen.space.SearchSpace._resting_panels", lambda self: 0)
    measured = solved(A, values[:35], **options).stats
    assert resting.matvecs - resting.inner < measured.matvecs - measured.inner - 5 * 24


@pytest.fixture
def factors(monkeypatch):
    """The shift of each factor that is made."""
    shifts, factor = [], Context.factor
    monkeypatch.setattr(
        Context, "factor", lambda self, shift, *rest, **more: shifts.append(shift) or factor(self, shift, *rest, **more)
    )
    return shifts


def test_the_shift_moves_up_to_a_cluster(factors):
    A, values = grid(600, 3)  # Its eigenvalues lie close together, and far from any bound.
    assert solved(A, values[:10], precond="cholesky").stats.method == "block-lanczos"
    assert any(0.99 * values[0] < shift < values[0] for shift in factors)


def test_a_wide_null_space_needs_no_count_once_a_later_run_has_passed_it(factors):
    A, values = union(*(product(path(31 + part), path(23)) for part in range(13)))
    C = sp.diags_array(np.random.default_rng(1).uniform(0.5, 2, A.shape[0]))
    solved(sp.csr_array(C @ A @ C), values[:17], C @ C, precond="cholesky")
    assert len(factors) == 1


def loaded_plate(foundation=0.0, tension=0.0):
    """K, G and the positive loads of a plate on an elastic foundation, which is compressed along and pulled across."""
    (along, x), (across, y) = chain(60), chain(30)
    L, G = sp.kronsum(across, along), sp.kronsum(-tension * across, along)
    K = L @ L + foundation * sp.eye_array(1800)
    loads = ((x[:, None] + y) ** 2 + foundation) / (x[:, None] - tension * y)
    return K, G, np.sort(loads[loads > 0])


@pytest.mark.parametrize("tension", [0.0, 0.1])
def test_buckling_takes_one_factor_and_no_newton_step(tension, factors):
    K, G, loads = loaded_plate(tension=tension)
    result = qneig.buckling(K, G, 6)
    assert_allclose(result.eigenvalues, loads[:6], rtol=1e-8)
    assert (result.stats.method, result.stats.outer, len(factors)) == ("block-lanczos", 0, 1)
    assert qneig.buckling(K, G, 6, certify=True).certificate.proof


@pytest.mark.parametrize("plate", [{"foundation": 0.1}, {"tension": 30.0}, {"tension": 200.0}], ids=str)
def test_buckling_places_a_shift_for_close_loads_or_much_tension(plate, factors):
    K, G, loads = loaded_plate(**plate)
    assert_allclose(qneig.buckling(K, G, 6).eigenvalues, loads[:6], rtol=1e-8)
    assert any(-3 / loads[0] < shift < 0 for shift in factors)


def test_buckling_finds_more_copies_of_a_load_than_lanes():
    line, loads = chain(150)
    K, G = (sp.block_diag([B] * 11, format="csr") for B in (line @ line, line))
    assert_allclose(qneig.buckling(K, G, 13).eigenvalues, np.repeat(loads, 11)[:13], rtol=1e-7)


@pytest.mark.parametrize("loaded", [True, False])
def test_lanczos_on_the_stiffness_alone_names_a_mechanism(loaded):
    K, G, _ = loaded_plate()
    link = sp.csr_array([[1.0, -1], [-1, 1 + 2.0**-52]])
    with pytest.raises(ValueError, match="mechanism"):
        qneig.buckling(sp.block_diag([K, link]), sp.block_diag([G, sp.eye_array(2) * loaded]), 3)


@pytest.mark.parametrize("positive", [0, 2])
def test_lanczos_on_the_stiffness_alone_tells_of_too_few_loads(positive):
    K = loaded_plate()[0]
    with pytest.raises(ValueError, match="only 2 positive" if positive else "no positive"):
        qneig.buckling(K, sp.diags_array(np.where(np.arange(1800) < positive, 1.0, -1.0)), 3)


def test_newton_finishes_what_the_steps_leave(monkeypatch):
    A, values = grid(600, 3)
    monkeypatch.setattr("qneig.eigen.starts.block_lanczos._MOST_APPROACHES", 0)
    result = solved(A, values[:10], precond="cholesky")
    assert result.stats.method == "jd" and "Lanczos" in result.stats.reason


def test_only_the_automatic_method_starts_so():
    A, values = plate(45, 40)
    automatic, named = (solved(A, values[:10], method=method).stats for method in ("auto", "jd"))
    assert (automatic.method, named.method) == ("block-lanczos", "jd") and "Lanczos" not in named.reason
    assert automatic.matvecs < named.matvecs / 3


@pytest.mark.parametrize("tol", [1e-8, 1e-3])
@pytest.mark.parametrize("copies", [3, 4, 5, 7, 8, 9, 12, 30])
def test_more_copies_than_lanes_are_all_found(copies, tol):
    # The copies lie just below the next eigenvalue, so rounding errors have no time to bring them out.
    A, values = union(plate(40, 36), *[diagonal([9e-4])] * copies)
    result = solved(A, values[:10], precond="cholesky", tol=tol)
    assert "Lanczos" in result.stats.reason and result.stats.method != "shift-invert"
    assert np.count_nonzero(np.isclose(result.eigenvalues, 9e-4, rtol=tol, atol=0)) == np.count_nonzero(
        values[:10] == 9e-4
    )


def test_copies_are_found_after_resuming_for_more_pairs(tmp_path):
    A, values = union(plate(40, 36), *[diagonal([9e-4])] * 12)
    qneig.newton_grassmann(A, 8, precond="cholesky", checkpoint=tmp_path / "run.h5")
    solved(A, values[:10], precond="cholesky", checkpoint=tmp_path / "run.h5")


def test_a_cluster_is_crowded_when_it_fills_the_block():
    def crowded(*theta, resolution=0.0):
        return lanczos.crowded(np.array(theta, float), np.full(len(theta), resolution), 0.0, 8)

    assert crowded(1, *[2] * 8, 3)
    assert not crowded(1, *[2] * 7, 3, 4)
    assert crowded(1, *[2] * 7, 3, 4, resolution=0.02)
    assert not crowded(*[2] * 8)


def test_the_start_keeps_to_the_time_limit_and_its_vectors_serve_a_resumed_run(tmp_path):
    A, values = grid(61, 47)
    with pytest.raises(qneig.ConvergenceError, match="max_time"):
        qneig.newton_grassmann(A, 20, precond="cholesky", max_time=0, checkpoint=tmp_path / "run.h5")
    solved(A, values[:20], precond="cholesky", checkpoint=tmp_path / "run.h5")
