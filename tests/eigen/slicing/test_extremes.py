"""Far targets, huge eigenvalues, null spaces, the ends of an interval, and what a failure says."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from families_slicing import FAMILIES
from spectra import chain, nearest, path

import qneig

pytestmark = pytest.mark.usefixtures("compiled_route")

A, VALUES = chain(300)
MASS = sp.csr_array(sp.eye_array(300) - A / 8)


@pytest.mark.parametrize("sigma", [1e6, 1e13, -1e17, 1e30, -1e300])
@pytest.mark.parametrize("unit", [1, 1.6e-19])
@pytest.mark.parametrize("M", [None, MASS], ids=["plain", "mass"])
def test_a_far_target(sigma, unit, M):
    values = unit * (VALUES if M is None else VALUES / (1 - VALUES / 8))
    expected = values[-3:] if sigma > 0 else values[:3]
    result = qneig.newton_grassmann(unit * A, 3, M=M, sigma=sigma, certify=True, max_outer=8)
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-9)
    assert result.certificate.proof
    np.testing.assert_allclose(qneig.eigsh(unit * A, 3, M, sigma=sigma)[0], expected, rtol=1e-9)


@pytest.mark.parametrize("request_", [{"sigma": 1e30}, {"interval": (37.5, 1e300)}], ids=str)
def test_a_far_target_without_a_factor(request_):
    matrix = sla.aslinearoperator(sp.diags_array(np.r_[np.linspace(0, 1, 4100), 37, 38, 39, 40]))
    assert qneig.newton_grassmann(matrix, 3, max_outer=8, **request_).eigenvalues == pytest.approx([38, 39, 40])


@pytest.mark.parametrize("sigma", [1e13, 4e19, 6e19])
def test_a_target_between_the_spectrum_and_a_penalty(sigma):
    result = qneig.newton_grassmann(sp.block_diag([A, [[1e20]]]), 2, sigma=sigma, certify=True)
    np.testing.assert_allclose(result.eigenvalues, [VALUES[-1], 1e20] if sigma > 5e19 else VALUES[-2:], rtol=1e-9)


@pytest.mark.parametrize("end", [1e30, 1e300])
def test_huge_ends_of_an_interval(end):
    for ends, expected in [((-end, 0.01), VALUES[VALUES < 0.01]), ((3.99, end), VALUES[VALUES > 3.99])]:
        result = qneig.newton_grassmann(A, interval=ends, max_outer=3)
        assert result.eigenvalues == pytest.approx(expected) and result.certificate.proof


def with_light_motion(mass, massless):
    """The last two unknowns have this mass when they move together. Some others may have none."""
    M = sp.block_diag([sp.eye_array(300), [[1 + mass, -1], [-1, 1 + mass]], sp.csr_array((massless, massless))])
    return sp.block_diag([A, 3 * sp.eye_array(2 + massless)], format="csr"), sp.csr_array(M)


@pytest.mark.parametrize("massless", [0, 3])
def test_a_huge_eigenvalue_does_not_pass_for_an_infinite_one(massless):
    matrix, M = with_light_motion(2.0**-30, massless)
    result = qneig.newton_grassmann(matrix, M=M, interval=(3.9995, np.inf))
    np.testing.assert_allclose(result.eigenvalues, [*VALUES[VALUES > 3.9995], 3 * 2.0**30], rtol=1e-5)
    assert result.certificate.proof


@pytest.mark.parametrize("massless", [0, 3])
def test_an_infinite_end_is_not_proved_if_m_may_hide_an_eigenvalue(massless):
    matrix, M = with_light_motion(2.0**-52, massless)
    result = qneig.newton_grassmann(matrix, M=M, interval=(3.9995, np.inf))
    assert not result.certificate.proof and "huge eigenvalue" in result.certificate.statement


@pytest.mark.parametrize("sigma", [0, 1e-4, 2.9e-3, -1.0, -300.0])
@pytest.mark.parametrize("k", [5, 20])
def test_a_target_that_reaches_a_large_null_space(sigma, k):
    values = np.r_[np.zeros(1500), 1e-3 * np.arange(5, 305)]
    order = np.random.default_rng(0).permutation(len(values))
    turn = sp.kron(sp.eye_array(len(values) // 2), [[0.6, 0.8], [-0.8, 0.6]], format="csr")
    matrix = sp.csr_array(turn @ sp.diags_array(values[order]) @ turn.T)
    result = qneig.newton_grassmann((matrix + matrix.T) / 2, k, sigma=sigma, certify=True, max_outer=8)
    np.testing.assert_allclose(result.eigenvalues, nearest(values, sigma, k), atol=1e-12)
    assert result.certificate.proof


@pytest.mark.parametrize(("ends", "count"), [((0, 0), 6), ((3, 3), 2), ((0, 3), 8), ((-1, 0), 6), ((3, 4), 3)])
def test_an_interval_is_closed_without_a_factor(ends, count):
    matrix = sla.aslinearoperator(sp.diags_array(np.r_[np.zeros(6), 3, 3, 4, np.linspace(9, 10, 4100)]))
    assert len(qneig.newton_grassmann(matrix, interval=ends).eigenvalues) == count


def test_a_null_vector_of_both_matrices_is_named():
    with pytest.raises(qneig.ConvergenceError, match="share a null vector") as caught:
        qneig.newton_grassmann(path(300)[0], 2, M=path(300)[0] @ path(300)[0], sigma=1.0)
    assert "stiff links" not in str(caught.value)


def test_a_stall_names_what_the_counts_show(monkeypatch):
    monkeypatch.setattr("qneig.eigen.slicing.solver._PATIENCE", 0)
    with pytest.raises(qneig.ConvergenceError, match=f"show {np.count_nonzero(VALUES < 1)} more between -1 and 1\\."):
        qneig.newton_grassmann(A, interval=(-1, 1))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", range(10, 14))
def test_random_problems(family, seed):
    assert family(seed) is None
