"""Multigrid keeps the rotations of a solid: given, from coordinates, or recovered from the matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import skfem
from command_line import run
from kernels import EagerTeam, applied, as_matrix
from numpy.testing import assert_allclose
from skfem.models.elasticity import linear_elasticity
from spectra import solved

import qneig
from qneig.krylov.lanczos import extreme_eigenvalues
from qneig.linalg import products
from qneig.linalg.intake import make_pencil
from qneig.linalg.nodal import Nodal, node_layout
from qneig.linalg.rigid_modes import modes_from_coordinates
from qneig.linalg.sparse import Csr
from qneig.linalg.team import Team
from qneig.precond.multigrid import coarsest, kind, levels, slivers
from qneig.precond.multigrid.aggregation import system_prolongator
from qneig.precond.multigrid.couplings import Couplings
from qneig.precond.multigrid.positions import recover_positions

pytestmark = pytest.mark.usefixtures("compiled_route")


def bar(element, cells, clamped=True, flatten=False):
    """The stiffness of a slender bar on an irregular mesh, and the positions of its nodes."""
    mesh = skfem.MeshTet.init_tensor(*(np.arange(count + 1.0) for count in cells))
    mesh = skfem.MeshTet(mesh.p + np.random.default_rng(0).uniform(-0.15, 0.15, mesh.p.shape), mesh.t)
    if flatten:  # A corner of each of a few elements goes nearly into the plane of the others.
        for a, b, c, d in mesh.t.T[::97]:
            x, normal = mesh.p.T, np.cross(mesh.p[:, c] - mesh.p[:, b], mesh.p[:, d] - mesh.p[:, b])
            x[a] -= 0.999 * normal * (normal @ (x[a] - x[b])) / (normal @ normal)
    basis = skfem.Basis(mesh, skfem.ElementVector(element))
    K, free = sp.csr_array(linear_elasticity().assemble(basis)), basis.doflocs[0] > (0.2 if clamped else -1)
    return sp.csr_array((K + K.T)[free][:, free]), basis.doflocs.T[free][::3]


def by_component(K):
    order = np.arange(K.shape[0]).reshape(-1, 3).T.ravel()
    return sp.csr_array(K[order][:, order])


K, X = bar(skfem.ElementTetP2(), (24, 2, 2))
VALUES = sla.eigsh(K.tocsc(), 3, sigma=0, v0=np.ones(K.shape[0]))[0]
TRANSLATIONS = np.tile(np.eye(3), (len(X), 1))


@pytest.mark.parametrize("arrange", [lambda K: K, by_component], ids=["by node", "by component"])
def test_the_modes_of_a_free_body_take_no_energy(arrange):
    K, x = bar(skfem.ElementTetP1(), (5, 3, 3), clamped=False)
    modes = modes_from_coordinates(x, K.shape[0], arrange(K))
    assert np.linalg.matrix_rank(modes) == 6
    assert_allclose(arrange(K) @ modes, 0, atol=1e-12)


def test_the_modes_of_a_plane_frame_turn_its_joints_too():
    modes = modes_from_coordinates([[2.0, 5.0]], 3)
    assert modes.tolist() == [[1, 0, -5], [0, 1, 2], [0, 0, 1]]


@pytest.mark.parametrize("element", [skfem.ElementTetP1(), skfem.ElementTetP2()], ids=["linear", "quadratic"])
def test_the_positions_are_recovered_up_to_origin_and_scale(element):
    K, x = bar(element, (6, 5, 4), clamped=False)
    found = recover_positions(Team(), Nodal.of(Team(), Csr.from_scipy(K), np.float32))
    x, found = x - x.mean(axis=0), found - found.mean(axis=0)
    assert abs(np.vdot(x, found)) > 0.995 * np.linalg.norm(x) * np.linalg.norm(found)


def test_the_coarse_level_holds_the_rigid_modes():
    K, x = bar(skfem.ElementTetP1(), (9, 4, 4), clamped=False)
    modes = modes_from_coordinates(x, K.shape[0])
    K, diagonal = Csr.from_scipy(K), K.diagonal()
    P, (_, coarse) = system_prolongator(Team(), K, diagonal, Couplings(Team(), K, diagonal, 3), 0.1, modes, None)
    assert_allclose(P.to_scipy() @ coarse, modes, atol=1e-11)


def cycle(K, x, team=None, dtype=np.float64):
    modes = modes_from_coordinates(x, K.shape[0])
    return levels.Multigrid(team or Team(), Csr.from_scipy(K), K.diagonal(), dtype, 3, modes)


def condition(K, x):
    g = K @ np.random.default_rng(0).normal(size=(K.shape[0], 1))
    low, high = extreme_eigenvalues(Team(), lambda x, y: np.copyto(y, K @ x), cycle(K, x).apply, g, 40)
    return high / low


def test_the_strength_of_two_nodes_is_the_norm_of_their_block():
    K = bar(skfem.ElementTetP1(), (3, 2, 2))[0]
    n, scales = K.shape[0] // 3, K.diagonal() ** -0.5
    expected = np.linalg.norm((scales[:, None] * K.toarray() * scales).reshape(n, 3, n, 3), axis=(1, 3)) / 3**0.5
    np.fill_diagonal(expected, 0)
    couplings, greatest = Couplings(Team(), Csr.from_scipy(K), K.diagonal(), 3), expected.max(axis=1)
    assert_allclose(couplings.ties, np.repeat(greatest, 3))
    assert_allclose(couplings.strong(0.5).to_scipy().toarray(), expected * (expected >= 0.5 * greatest[:, None]))


def test_slivers_do_not_spoil_the_cycle(monkeypatch):
    K, x = bar(skfem.ElementTetP1(), (8, 6, 6), flatten=True)
    solved_for = condition(K, x)
    monkeypatch.setattr(slivers, "_TIED", np.inf)
    assert solved_for < condition(K, x) / 4


@pytest.mark.parametrize(("threads", "dtype"), [(1, np.float64), (3, np.float32)])
def test_the_cycle_with_slivers_is_symmetric_and_convergent(threads, dtype):
    K, x = bar(skfem.ElementTetP1(), (5, 4, 4), flatten=True)
    with EagerTeam(threads) as team:
        P0 = cycle(K, x, team, dtype)
        P = as_matrix(P0, K.shape[0], dtype)
    assert isinstance(P0.smoothers[0], slivers._WithSlivers)
    assert_allclose(P, P.T, rtol=0, atol=1e4 * np.finfo(dtype).eps * abs(P).max())
    L = np.linalg.cholesky(K.toarray())
    values = np.linalg.eigvalsh(L.T @ P @ L)
    assert 0 < values[0] <= values[-1] < 1.01


def test_coarse_aggregates_follow_the_bending_of_a_thin_part(monkeypatch):
    K, x = bar(skfem.ElementTetP1(), (40, 24, 2))
    monkeypatch.setattr(coarsest, "_FACTOR_ENTRIES", 0.08)  # There is a third level, as in a large model.
    by_strength = condition(K, x)
    monkeypatch.setattr(levels, "_STRONG_COARSE", 0.0)
    assert by_strength < condition(K, x) / 2


def test_a_set_up_in_bands_gives_the_same_cycle(monkeypatch):
    K, x = bar(skfem.ElementTetP1(), (6, 4, 4))
    whole = as_matrix(cycle(K, x), K.shape[0])
    monkeypatch.setattr(products, "BAND", 1000)
    assert len(list(products.bands(Csr.from_scipy(K)))) > 5
    assert_allclose(as_matrix(cycle(K, x), K.shape[0]), whole, atol=1e-9 * abs(whole).max())


def test_pcg_does_not_stall_beside_the_null_space_of_a_free_body(monkeypatch):
    K = bar(skfem.ElementTetP1(), (12, 8, 8), clamped=False)[0]
    held = qneig.newton_grassmann(K, 14, precond="amg")
    monkeypatch.setattr(kind.MultigridKind, "_springs", lambda *arguments: None)
    loose = qneig.newton_grassmann(K, 14, precond="amg")
    assert_allclose(held.eigenvalues, loose.eigenvalues, atol=1e-10)
    assert held.stats.matvecs < 0.9 * loose.stats.matvecs


def test_a_part_without_mass_gets_no_springs():
    K, x = bar(skfem.ElementTetP1(), (9, 4, 4))
    modes, g = modes_from_coordinates(x, K.shape[0]), np.ones((K.shape[0], 1))
    P0 = levels.Multigrid(Team(), Csr.from_scipy(K), K.diagonal(), np.float64, 3, modes, springs=0 * K.diagonal())
    assert_allclose(applied(P0, g), applied(cycle(K, x), g))


def test_unknowns_by_component_are_gathered_by_node():
    assert node_layout(Csr.from_scipy(by_component(K))) == (3, True)
    assert node_layout(make_pencil(Team(), by_component(K))[0].A.matrix) == (3, False)


def test_renumbering_keeps_a_node_whole_where_some_of_its_couplings_are_zero():
    K = qneig.gallery.benchmark("elasticity3d", 0.2)
    order = (3 * np.random.default_rng(0).permutation(K.shape[0] // 3)[:, None] + np.arange(3)).ravel()
    nodes = make_pencil(Team(), K[order][:, order])[1].order.reshape(-1, 3)
    assert (nodes == nodes[:, :1] // 3 * 3 + np.arange(3)).all()


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (K, {}),
        (K, {"coordinates": X}),
        (K, {"coordinates": np.repeat(X, 3, axis=0)}),
        (K, {"near_null_space": modes_from_coordinates(X, K.shape[0])}),
        (by_component(K), {}),
        (by_component(K), {"coordinates": X}),
    ],
)
def test_rotations_halve_the_work_on_a_slender_bar(matrix, options):
    without = solved(K, VALUES, precond="amg", near_null_space=TRANSLATIONS).stats
    stats = solved(matrix, VALUES, precond="amg", **options).stats
    assert "6 near-null vectors" in stats.reason and stats.matvecs < without.matvecs / 2


def test_a_near_null_space_serves_where_nodes_have_lost_some_unknowns():
    kept = np.setdiff1d(np.arange(K.shape[0]), [5, 304])
    matrix, modes = K[kept][:, kept], modes_from_coordinates(X, K.shape[0])[kept]
    values = sla.eigsh(matrix.tocsc(), 3, sigma=0, v0=np.ones(len(kept)))[0]
    plain, helped = (solved(matrix, values, precond="amg", near_null_space=each).stats for each in (None, modes))
    assert helped.matvecs < plain.matvecs / 2


@pytest.mark.parametrize("modes", [np.zeros((K.shape[0], 2)), np.random.default_rng(0).normal(size=(K.shape[0], 4))])
def test_a_useless_near_null_space_costs_only_time(modes):
    matrix, values = qneig.gallery.laplacian((75, 48)), qneig.gallery.laplacian_eigenvalues((75, 48))
    solved(matrix, values[:2], precond="amg", near_null_space=modes[:3600])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"coordinates": X[:-1]}, "a row for each node"),
        ({"coordinates": X.T}, "2 or 3 columns"),
        ({"coordinates": X * np.nan}, "NaN"),
        ({"near_null_space": TRANSLATIONS[1:]}, "near_null_space must be"),
        ({"coordinates": X, "near_null_space": TRANSLATIONS}, "pass one of them"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        qneig.newton_grassmann(K, **options)


@pytest.mark.parametrize("labelled", [False, True])
def test_the_command_line_reads_coordinates_and_a_resumed_run_reads_them_again(tmp_path, monkeypatch, labelled):
    monkeypatch.chdir(tmp_path)
    if labelled:  # As Abaqus writes it, with node numbers that begin at 101.
        entries = sp.coo_array(sp.tril(K))
        lines = zip(
            entries.row // 3 + 101, entries.row % 3 + 1, entries.col // 3 + 101, entries.col % 3 + 1, entries.data
        )
        np.savetxt(matrix := "K.mtx", list(lines), "%d,%d,%d,%d,%.17g")
        np.savetxt("nodes.csv", np.c_[np.arange(len(X)) + 101, X][::-1], "%d,%.17g,%.17g,%.17g")
    else:
        sp.save_npz(matrix := "K.npz", K)
        np.savetxt("nodes.csv", X, delimiter=",")
    options = "-k", 3, "--precond", "amg", "--coordinates", "nodes.csv", "--checkpoint", "run.h5"
    assert run("leftmost", matrix, *options, "--max-outer", 1).status == 3
    monkeypatch.setattr("qneig.precond.multigrid.kind.recover_positions", lambda *arguments: None)
    result = run("resume", "run.h5", "--json").json
    assert result["eigenvalues"] == pytest.approx(VALUES)
    assert result["stats"]["matvecs"] < solved(K, VALUES, precond="amg").stats.matvecs / 2
