"""Lagrange multipliers in spectrum slicing: many of them, dependent ones, and in any units."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from spectra import grid, path, product

import qneig
from qneig.eigen.slicing import shifts
from qneig.factor.analysis import Analysis

pytestmark = pytest.mark.usefixtures("compiled_route")


@pytest.fixture
def inverses(monkeypatch):
    """Each inverse that is made, with the shift that was asked for."""
    made, factor_near = [], shifts.factor_near

    def record(context, shift, *arguments):
        made.append((shift, factor_near(context, shift, *arguments)))
        return made[-1][1]

    monkeypatch.setattr(shifts, "factor_near", record)
    return made


def with_multipliers(K, C, mass=1.0):
    A = sp.block_array([[K, C.T], [C, None]], format="csr")
    return A, sp.diags_array(mass * (np.arange(A.shape[0]) < K.shape[0]), format="csr")


def constrained_values(K, C):
    Z = scipy.linalg.null_space(C.toarray())
    return np.linalg.eigvalsh(Z.T @ (K @ Z))


def stokes(cells):
    """Flow in a box, on a staggered grid. The pressure is free up to a constant."""
    one, d = sp.eye_array(cells), sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(cells, cells - 1))
    along, across = d.T @ d, d @ d.T + sp.diags_array(np.r_[2.0, np.zeros(cells - 2), 2.0])
    K = sp.block_diag([sp.kronsum(across, along), sp.kronsum(along, across)])
    return with_multipliers(K, sp.hstack([sp.kron(d, one), sp.kron(one, d)]) / cells, cells**-2)


@pytest.mark.parametrize("pinned", [True, False])
def test_stokes_flow(pinned, inverses):
    A, M = stokes(64)
    expected = np.sort(sla.eigsh(A[:-1, :-1].tocsc(), 4, M[:-1, :-1], sigma=0, v0=np.ones(A.shape[0] - 1))[0])
    A, M = (A[:-1, :-1], M[:-1, :-1]) if pinned else (A, M)
    result = qneig.newton_grassmann(A, 4, M=M, certify=True)
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-9)
    assert result.certificate.proof
    assert all(inverse.shift == shift and inverse.dependent == 1 - pinned for shift, inverse in inverses)
    assert min(inverse.below for _, inverse in inverses) == inverses[0][1].fewest == 64**2 - 1


FREE, TIES = (
    product(path(17), path(14))[0],
    sp.diags_array([1.0, -1.0], offsets=[0, 150], shape=(30, 238), format="csr"),
)
REPEATS = {
    "none": TIES[:0],
    "one": TIES[:1],
    "combinations": sp.csr_array(np.random.default_rng(0).normal(size=(7, 30))) @ TIES,
    "a few many times": sp.diags_array(np.linspace(0.3, 3, 40)) @ TIES[np.arange(40) % 5],
    "each twice more": sp.vstack([TIES / 3, TIES]),
}


@pytest.mark.parametrize("repeats", REPEATS)
@pytest.mark.parametrize("stiffness", [1e-9, 1, 1e12])
@pytest.mark.parametrize("K", [grid(17, 14)[0], FREE], ids=["held", "free"])
@pytest.mark.filterwarnings("ignore:.*may be inaccurate")
def test_dependent_ties_are_counted_and_change_no_eigenvalue(K, stiffness, repeats, inverses):
    (A, M), values = with_multipliers(stiffness * K, sp.vstack([TIES, REPEATS[repeats]])), constrained_values(K, TIES)
    between = stiffness * values[40:42].mean(), stiffness * values[50:52].mean()
    for request, expected in [({"k": 4}, values[:4]), ({"interval": between}, values[41:51])]:
        found = qneig.newton_grassmann(A, M=M, **request).eigenvalues
        np.testing.assert_allclose(found / stiffness, expected, rtol=1e-7, atol=1e-10)
    for _, inverse in inverses:
        assert inverse.dependent == REPEATS[repeats].shape[0]
        unit = abs(A).max() / abs(inverse.pencil.A.matrix.data).max()
        if abs(shift := inverse.shift * unit / stiffness) > 1e-12:  # Nearer to zero, the dense solver cannot tell.
            assert inverse.below - 30 == np.count_nonzero(values < shift)


@pytest.mark.filterwarnings("ignore:.*may be inaccurate")
def test_a_pivot_of_rounding_noise_is_found_beside_one_that_is_exactly_zero(inverses):
    """Supports that are repeated exactly cancel in any product, so only a random force on their rows shows them."""
    for n in range(200, 212):
        bending = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
        rows = np.random.default_rng(n).permutation(n)[:3]
        A, M = with_multipliers(1e9 * bending.T @ bending, sp.eye_array(n, format="csr")[np.r_[rows, rows]])
        qneig.newton_grassmann(A, M=M)
    assert {(inverse.dependent, inverse.below) for _, inverse in inverses} == {(3, 3)}


def test_an_eigenvalue_at_the_shift_is_not_taken_for_a_dependent_constraint(inverses):
    A, M = with_multipliers(sp.diags_array(np.arange(300.0)), sp.eye_array(300, format="csr")[[0, 0, 1]])
    np.testing.assert_allclose(qneig.newton_grassmann(A, 3, M=M, sigma=7.0).eigenvalues, [6, 7, 8])
    assert {inverse.dependent for _, inverse in inverses} == {1}


@pytest.mark.parametrize("which", ["smallest", "largest"])
@pytest.mark.filterwarnings("ignore:.*may be inaccurate")
def test_doubled_multipliers_with_a_repeated_tie(which):
    C, one = sp.vstack([TIES, TIES[:2]]), sp.eye_array(32)
    A = sp.block_array([[1e5 * grid(17, 14)[0], C.T, C.T], [C, -one, one], [C, one, -one]])
    values = 1e5 * constrained_values(grid(17, 14)[0], TIES)
    result = qneig.newton_grassmann(A, 3, M=sp.diags_array(1.0 * (np.arange(302) < 238)), which=which)
    np.testing.assert_allclose(result.eigenvalues, values[:3] if which == "smallest" else values[-3:], rtol=1e-7)


def test_pivoting_is_used_only_where_it_is_needed(inverses, monkeypatch):
    calls, pivoted_factor = [], Analysis.pivoted_factor
    monkeypatch.setattr(Analysis, "pivoted_factor", lambda *given: calls.append(0) or pivoted_factor(*given))
    A, values = grid(46, 45)
    qneig.newton_grassmann(A, 2, sigma=0.1)
    qneig.newton_grassmann(A, 2, sigma=values[20])
    assert inverses and not calls
    result = qneig.newton_grassmann(A, 2, sigma=4.0)  # This shift makes the whole diagonal zero.
    np.testing.assert_allclose(result.eigenvalues, values[1034:1036])
    assert calls and all(abs(inverse.shift - shift) < 1e-8 for shift, inverse in inverses)
