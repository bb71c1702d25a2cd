"""Buckling near a mechanism, with multipliers, and with a target or an interval."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from families_slicing import congruent
from spectra import chain, nearest

import qneig

pytestmark = pytest.mark.usefixtures("either_route")

N = 200
GIVEN = {
    "stored": lambda K, G: ((K, G), {}),
    "matrix-free": lambda K, G: (map(sla.aslinearoperator, (K, G)), {}),
    "a diagonal P0": lambda K, G: ((K, G), {"precond": "jacobi"}),
}


def on_spring(spring, load=1.0, n=40):
    """The loads are spring / load, and 2 to n."""
    return congruent(np.random.default_rng(1), np.r_[spring, 2 : n + 1], np.r_[load, np.ones(n - 1)])


@pytest.mark.parametrize("given", GIVEN)
@pytest.mark.parametrize("request_", [{}, {"sigma": 0}, {"interval": (0, 2.5)}], ids=str)
def test_the_load_of_a_soft_spring_is_found(given, request_):
    matrices, options = GIVEN[given](*on_spring(2.0**-24))
    result = qneig.buckling(*matrices, 2, **options, **request_)
    np.testing.assert_allclose(result.eigenvalues, [2.0**-24, 2], rtol=1e-4)
    assert (np.abs(result.eigenvalues - [2.0**-24, 2]) <= result.error_bounds).all()


@pytest.mark.parametrize("given", GIVEN)
@pytest.mark.parametrize("request_", [{}, {"certify": True}, {"sigma": 0}], ids=str)
@pytest.mark.parametrize("spring", [0, 2.0**-47])
def test_a_mechanism_is_named(given, request_, spring):
    matrices, options = GIVEN[given](*on_spring(spring))
    with pytest.raises(ValueError, match="mechanism"):
        qneig.buckling(*matrices, 2, **options, **request_)


def test_a_rigid_motion_that_is_not_loaded_is_named():
    with pytest.raises(ValueError, match="mechanism"):
        qneig.buckling(*on_spring(0, load=0), 2)


def test_a_loaded_unknown_without_stiffness_is_named():
    with pytest.raises(ValueError, match="row of K is zero"):
        qneig.buckling(sp.diags_array(np.arange(50.0)), sp.eye_array(50))


def tied(K, G, C, doubled=False):
    one = 1e12 * sp.eye_array(C.shape[0])
    K = sp.block_array([[K, C.T, C.T], [C, -one, one], [C, one, -one]] if doubled else [[K, C.T], [C, None]])
    return sp.csr_array(K), sp.block_diag([G, sp.csr_array((K.shape[0] - G.shape[0],) * 2)], format="csr")


@pytest.mark.parametrize("given", ["stored", "matrix-free"])
@pytest.mark.parametrize("kind", ["plain", "doubled", "dependent"])
def test_multipliers_may_be_the_only_supports(given, kind):
    K, G = on_spring(0, load=1e-5, n=N)[0], 1e-5 * chain(N)[0]
    C = sp.eye_array(N, format="csr")[np.r_[0:N:4]]
    Z = scipy.linalg.null_space(C.toarray())
    loads = scipy.linalg.eigvalsh(Z.T @ (K @ Z), Z.T @ (G @ Z))
    K, G = tied(K, G, sp.vstack([C, C[[0]]]) if kind == "dependent" else C, kind == "doubled")
    matrices, _ = GIVEN[given](K, G)
    result = qneig.buckling(*matrices, 3, certify=True)
    np.testing.assert_allclose(result.eigenvalues, loads[:3], rtol=1e-9)
    U = result.eigenvectors
    assert np.abs(K @ U - G @ U * result.eigenvalues)[:N].max() < 1e-7 and result.certificate.proof
    assert any("1 constraint depends" in note for note in result.notes) == (kind == "dependent")


def test_multipliers_on_a_finely_meshed_column():
    n = 600
    slope, bend = (sp.csr_array(np.diff(np.eye(n), order, axis=0)) for order in (1, 2))
    K, G = tied(bend.T @ bend, slope.T @ slope, sp.eye_array(n, format="csr")[[0, n - 1]])
    loads = chain(n - 2)[1]
    result = qneig.buckling(K, G, interval=(-1e-3, 1e-3), max_outer=12)
    np.testing.assert_allclose(result.eigenvalues, loads[loads < 1e-3], rtol=1e-5)


@pytest.mark.parametrize("stiffness", [0.0, 1.0])
def test_a_mechanism_that_the_multipliers_leave_is_named(stiffness):
    link = stiffness * sp.csr_array([[1.0, -1], [-1, 1]])
    K, C = sp.block_diag([chain(N)[0], link]), sp.csr_array(([1.0, -1], ([0, 0], [N, N + 1])))
    with pytest.raises(ValueError, match="mechanism"):
        qneig.buckling(*tied(K, sp.eye_array(N + 2), C), 2)


SIGNS = np.resize([1.0, -0.37, 0, 1], N)
K, G = congruent(np.random.default_rng(0), np.arange(1.0, N + 1), SIGNS)
LOADS = np.sort(np.arange(1, N + 1)[SIGNS != 0] / SIGNS[SIGNS != 0])


def assert_loads(result, expected):
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-8)
    U = result.eigenvectors
    assert np.abs(K @ U - G @ U * result.eigenvalues).max(initial=0) < 1e-6
    assert result.which == "buckling" and result.certificate.proof


@pytest.mark.parametrize("sigma", [0, -3, 5, 50.3, -1e30, 1e30])
def test_the_nearest_loads(sigma):
    result = qneig.buckling(K, G, 5, sigma=sigma, certify=True)
    assert_loads(result, nearest(LOADS, np.clip(sigma, LOADS[0], LOADS[-1]), 5))
    assert result.sigma == sigma and result.history[-1].eigenvalues == pytest.approx(result.eigenvalues)


@pytest.mark.parametrize("ends", [(4, 20), (-30, 9), (-np.inf, -400), (0, np.inf), (-1e300, np.inf), (5, 5), (0, 0)])
def test_the_loads_in_an_interval(ends):
    result = qneig.buckling(K, G, interval=ends)
    assert_loads(result, LOADS[(ends[0] <= LOADS) & (ends[1] >= LOADS)])
    assert result.certificate.count == len(result.eigenvalues) and result.interval == ends


def test_the_certificate_speaks_of_load_factors():
    words = qneig.buckling(K, G, interval=(-30, 9)).certificate.statement.rstrip(".").split()
    assert [float(words[-3]), float(words[-1])] == pytest.approx([-30, 9])


def test_more_loads_than_there_are():
    with pytest.raises(ValueError, match=f"only {len(LOADS)} finite"):
        qneig.buckling(K, G, len(LOADS) + 1, sigma=1)


def test_a_checkpoint_keeps_loads_of_both_signs(tmp_path):
    options = {"interval": (-300, 150), "checkpoint": tmp_path / "run.h5"}
    with pytest.raises(qneig.ConvergenceError, match="max_outer"):
        qneig.buckling(K, G, max_outer=1, **options)
    for result in (*(qneig.buckling(K, G, **options) for _ in range(2)), qneig.load_result(tmp_path / "run.h5")):
        assert_loads(result, LOADS[(LOADS >= -300) & (LOADS <= 150)])
    with pytest.raises(ValueError, match="other eigenvalues"):
        qneig.buckling(K, G, checkpoint=tmp_path / "run.h5")
