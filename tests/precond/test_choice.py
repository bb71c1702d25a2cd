"""Building P0 from a plan, choosing the plan, and changing it when progress is slow."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from kernels import as_matrix
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import laplacian
from scipy.spatial import Delaunay
from spectra import chain, diagonal, grid, path, product, solved

import qneig
from qneig.api.eigenpairs import route_for
from qneig.gallery.benchmarks import grounded_laplacian, power_law
from qneig.krylov.lanczos import extreme_eigenvalues
from qneig.linalg import memory
from qneig.linalg.intake import make_pencil
from qneig.linalg.team import Team
from qneig.precond import costs
from qneig.precond.choice import Chooser
from qneig.precond.context import Context
from qneig.precond.jacobi import Jacobi
from qneig.precond.kind import Work
from qneig.precond.multigrid.kind import MultigridKind
from qneig.precond.plan import Plan

pytestmark = pytest.mark.usefixtures("compiled_route")

A, VALUES = grid(13, 11)
N = len(VALUES)
M = sp.csr_array(sp.eye_array(N) - A / 10)


def builder(A, M=None):
    return Chooser(Context(make_pencil(Team(), A, M)[0]), "auto")


def test_cholesky_and_jacobi_invert_the_shifted_matrix_and_its_diagonal():
    K = (A + 0.7 * M).toarray()
    for kind, expected in [("cholesky", np.linalg.inv(K)), ("jacobi", np.diag(1 / K.diagonal()))]:
        assert_allclose(as_matrix(builder(A, M).build(Plan(kind, "", -0.7))[0], N), expected, atol=1e-13)


@pytest.mark.parametrize("kind", ["cholesky", "amg", "ic", "jacobi"])
@pytest.mark.parametrize("matrix", [A - sp.eye_array(N), A - 4 * sp.eye_array(N), -A, 0 * A])
def test_p0_is_positive_definite_whatever_the_matrix(matrix, kind):
    maker = builder(matrix)
    P = as_matrix(maker.build(Plan(kind, "", drop_tol=1e-2))[0], N)
    assert np.linalg.eigvalsh(P)[0] > 0


@pytest.mark.parametrize("kind", ["cholesky", "amg", "ic", "jacobi"])
def test_p0_of_a_singular_matrix_serves_the_solver(kind):
    matrix, values = path(N)
    solved(matrix, values[:3], precond=kind)


def test_the_shift_of_a_factor_retreats_below_the_spectrum():
    assert builder(A - sp.eye_array(N)).build(Plan("cholesky", ""))[1].shift < VALUES[0] - 1


@pytest.mark.parametrize("shift", [-3, 0, 3])
@pytest.mark.parametrize("mass", [None, sp.diags_array(np.linspace(1, 9, N)), sp.eye_array(N) + A / 10])
def test_gershgorins_bound_is_below_the_spectrum(mass, shift):
    K = A + shift * sp.eye_array(N)
    assert (
        builder(K, mass).context.lower_bound() <= la.eigvalsh(K.toarray(), None if mass is None else mass.toarray())[0]
    )


def test_lanczos_finds_the_extremes_of_the_preconditioned_matrix_from_inside():
    def extremes(steps):
        P, g = Jacobi(Team(), A.diagonal(), np.float64), np.random.default_rng(0).normal(size=(N, 1))
        return extreme_eigenvalues(Team(), lambda x, y: np.copyto(y, A @ x), P.apply, g, steps)

    low, high = extremes(5)
    assert VALUES[0] / 4 < low < high < VALUES[-1] / 4
    assert_allclose(extremes(80), VALUES[[0, -1]] / 4, rtol=1e-8)


@pytest.mark.parametrize(
    ("matrix", "kind"),
    [
        (grid(30, 30, 30)[0], "amg"),
        (chain(5000)[0], "cholesky"),
        (A @ A, "cholesky"),
        (diagonal(np.arange(300))[0], "jacobi"),
        (grounded_laplacian(power_law(5000, np.random.default_rng(0))), "jacobi"),
        (sla.aslinearoperator(A), "none"),
    ],
    ids=["cube", "chain", "plate", "diagonal", "no separators", "matrix-free"],
)
def test_the_first_choice_follows_the_structure_and_not_the_units(matrix, kind):
    assert route_for(matrix).plan.kind == route_for(1e20 * matrix).plan.kind == kind


def test_the_first_choice_weighs_the_number_of_pairs():
    matrix = grid(30, 30, 30)[0]
    assert [route_for(matrix, k).plan.kind for k in (1, 100)] == ["amg", "cholesky"]


@pytest.mark.parametrize("k", [1, 2, 10])
def test_a_map_of_districts_gets_its_small_factor(k):
    """One of them is a lake, with many neighbours."""
    points, lake = np.random.default_rng(0).random((30_000, 2)), np.array([0.5, 0.5])
    mesh = Delaunay(np.vstack([points[np.linalg.norm(points - lake, axis=1) > 0.2], lake]))
    indptr, indices = mesh.vertex_neighbor_vertices
    W = sp.csr_array((np.ones(len(indices)), indices, indptr))
    assert route_for(sp.csr_array(laplacian(W)), k).plan.kind == "cholesky"


@pytest.mark.parametrize("scrambled", [False, True])
def test_multigrid_is_left_before_the_first_step_if_it_fails_its_trial(monkeypatch, scrambled):
    """Scaled unknowns take the constants out of the near null space."""
    line, values = chain(60)
    mass = sp.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=line.shape)
    K = sp.csr_array(sp.kron(line, mass) + 2.2 * sp.kron(mass, line))  # It has a few positive couplings.
    D = sp.diags_array(10 ** (scrambled * np.random.default_rng(0).uniform(-0.5, 0.5, K.shape[0])))
    masses = 1 - values / 6
    expected = np.sort((np.outer(values, masses) + 2.2 * np.outer(masses, values)).ravel())
    monkeypatch.setattr(costs, "MESH", costs.MESH._replace(setup=0, sweeps=15))  # As for a large problem.
    stats = solved(sp.csr_array(D @ K @ D), expected[:6], M=sp.csr_array(D @ D)).stats
    assert (stats.precond, stats.method) == (("cholesky", "block-lanczos") if scrambled else ("amg", "jd"))
    assert any("trial" in event for event in stats.events) == scrambled


def rounded(matrix, values, monkeypatch):
    """A solve on a machine with room for the factor in float32 alone."""
    size = builder(matrix).context.analysis.size
    monkeypatch.setattr(memory, "machine_memory", lambda: int(size.bytes(single=True) + size.bytes()))
    return solved(matrix, values[:3], precond="cholesky").stats


def test_newtons_steps_make_up_for_a_factor_in_float32(monkeypatch):
    stats = rounded(*grid(15, 14, 13), monkeypatch)
    assert "entries in float32" in stats.reason and stats.inner > 0


def test_float32_is_not_planned_for_a_free_body(monkeypatch):
    held, free = grid(15, 14, 13)[0], product(product(path(15), path(14)), path(13))[0]
    size = builder(held).context.analysis.size
    monkeypatch.setattr(memory, "machine_memory", lambda: int(size.bytes(single=True) + size.bytes()))
    plans = [Chooser(builder(matrix).context, "cholesky").first(Work()) for matrix in (held, free)]
    assert [plan.rounded for plan in plans] == [True, False]


def test_a_factor_that_float32_spoils_is_not_used(monkeypatch):
    line, values = chain(900)
    P0, plan = builder(line @ line).build(Plan("cholesky", "", rounded=True))
    assert not plan.rounded and "float32" not in P0.description
    with pytest.raises(ValueError, match="too many for this machine's memory"):
        rounded(line @ line, values**2, monkeypatch)


def test_a_factor_that_would_exhaust_memory_is_never_made(monkeypatch):
    matrix, values = grid(30, 30)
    plate = matrix @ matrix
    assert solved(plate, values[:1] ** 2).stats.precond == "cholesky"
    monkeypatch.setattr(memory, "machine_memory", lambda: 400_000)
    assert solved(plate, values[:1] ** 2).stats.precond != "cholesky"
    with pytest.raises(ValueError, match="too many for this machine's memory"):
        qneig.newton_grassmann(plate, precond="cholesky")


def test_only_auto_strengthens_a_slow_p0_and_says_so(monkeypatch):
    monkeypatch.setattr(Chooser, "first", lambda self, *known: Plan("jacobi", "a poor guess"))
    matrix, values = chain(80)
    auto, named = (solved(matrix @ matrix, values[:1] ** 2, precond=kind).stats for kind in ("auto", "jacobi"))
    assert (auto.precond, named.precond) == ("cholesky", "jacobi")
    assert "progress was slow" in auto.events[0]
    assert "jacobi was slow" in auto.reason
    assert auto.matvecs < named.matvecs / 3


def test_auto_goes_on_to_the_next_kind_when_memory_runs_out(monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    matrix, values = grid(30, 30, 30)
    monkeypatch.setattr(MultigridKind, "build", exhausted)
    assert solved(matrix, values[:1]).stats.precond != "amg"
    with pytest.raises(MemoryError):
        qneig.newton_grassmann(matrix, precond="amg")


def test_a_grid_with_a_wide_stencil_is_seen_to_be_one():
    line = sp.diags_array([0.1, -1, 4, -1, 0.1], offsets=range(-2, 3), shape=(24, 24))
    with Team() as team:
        assert Context(make_pencil(team, sp.kronsum(sp.kronsum(line, line), line))[0]).stencil
        solid = Context(make_pencil(team, qneig.gallery.benchmark("elasticity3d", 0.3))[0])
        assert Chooser(solid, "auto").kind("amg").family is costs.BRICKS
