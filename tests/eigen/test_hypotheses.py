"""What a certificate and an error bound assume is checked, and valid problems near those limits are solved."""

import families_descent
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from checkpoints import grid
from families_descent import graded_mass, graded_pair
from families_slicing import multipliers

import qneig
from qneig import newton_grassmann

KINDS = [sp.csr_array, sla.aslinearoperator]


def graded(n, power, signs=1.0):
    rng = np.random.default_rng(1)
    return graded_pair(rng, rng.permutation(n) + 1.0, power, np.all(signs == 1), signs)


@pytest.mark.parametrize("family", families_descent.FAMILIES)
def test_no_family_has_a_silent_error_or_a_false_proof(family):
    assert [fault for seed in range(8) if (fault := family(seed))] == []


@pytest.mark.filterwarnings("ignore:.*may be inaccurate")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [20, 400])
@pytest.mark.parametrize(("request_", "first"), [({}, 1), ({"which": "largest"}, -2), ({"sigma": 10.2}, 9)])
def test_an_ill_conditioned_mass_loses_no_eigenvalue(kind, n, request_, first):
    A, M = graded(n, 17)
    result = newton_grassmann(kind(A), 3, M=kind(M), **request_)
    np.testing.assert_allclose(result.eigenvalues, first % n + np.arange(3), rtol=1e-3)
    assert any("are estimates" in note for note in result.notes)


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize(
    ("family", "seed"), [(graded_mass, 1186), (graded_mass, 1851), (graded_mass, 2971), (multipliers, 2095)]
)
def test_wide_bounds_and_undecided_checks_are_not_passed_over(family, seed):
    assert family(seed) is None


@pytest.mark.parametrize("factored", [False, True])
def test_the_bounds_with_a_consistent_mass_hold_as_a_theorem(factored, monkeypatch):
    K, M = qneig.gallery.cantilever()
    monkeypatch.setattr("qneig.eigen.verify.hypotheses._FEW_ROWS", 1000 * factored)
    result = newton_grassmann(K, 3, M=M, tol=1e-7, precond="jacobi")
    R = K @ result.eigenvectors - M @ result.eigenvectors * result.eigenvalues
    exact = np.sqrt(np.sum(R * scipy.linalg.solve(M.toarray(), R), axis=0))
    assert (exact <= result.error_bounds).all() and not result.notes
    assert (result.error_bounds[-1] < 1.5 * exact[-1]) == factored


@pytest.mark.parametrize("kind", KINDS)
def test_a_mildly_indefinite_mass_is_refused(kind):
    L, values = grid(600, 1)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        newton_grassmann(L, 3, M=kind(L - (values[0] + 2e-3) * sp.eye_array(600)), certify=True)


@pytest.mark.parametrize("kind", KINDS)
def test_a_barely_indefinite_mass_gets_a_warning_and_no_proof(kind):
    A, M = graded(300, 12, np.where(np.arange(300) == 1, -1.0, 1.0))
    with pytest.warns(UserWarning, match="M has negative eigenvalues"):
        result = newton_grassmann(kind(A), 2, M=kind(M), certify=True)
    assert not result.certificate.proof


def test_a_singular_mass_that_was_printed_to_few_digits_gets_only_a_note():
    M = sp.block_diag([[[1, 1 + 1e-8], [1 + 1e-8, 1]]] * 150, format="csr")
    result = newton_grassmann(grid(20, 15)[0], 2, M=M, certify=True)
    assert not result.certificate.proof and any("taken for zeros" in note for note in result.notes)


def test_a_light_mass_in_an_operator_does_not_hide_its_mode():
    A, M = (
        sla.aslinearoperator(sp.diags_array(np.r_[bulk, last]))
        for bulk, last in [(np.linspace(1, 2, 399), 5e-7), (np.ones(399), 1e-6)]
    )
    assert newton_grassmann(A, M=M).eigenvalues == pytest.approx([0.5])


@pytest.mark.parametrize("which", ["smallest", "largest"])
def test_multipliers_in_an_operator_are_found_out(which):
    K, C = grid(10, 9)[0], sp.eye_array(90, format="csr")[[5, 37, 62]]
    A, M = sp.block_array([[K, C.T], [C, None]]), sp.diags_array(np.r_[np.ones(90), np.zeros(3)])
    free = np.setdiff1d(np.arange(90), [5, 37, 62])
    values = np.linalg.eigvalsh(K[free][:, free].toarray())
    result = newton_grassmann(sla.aslinearoperator(A), 3, M=sla.aslinearoperator(M), which=which)
    np.testing.assert_allclose(result.eigenvalues, values[:3] if which == "smallest" else values[-3:])


@pytest.mark.parametrize("holds", ["supports", "a projection", "a rough projection"])
def test_eigsh_answers_for_what_opinv_holds(holds):
    A, values = grid(13, 9)
    dense, V = A.toarray(), np.linalg.eigh(A.toarray())[1][:, :2]
    if holds == "supports":
        P, expected = np.pad(np.linalg.inv(dense[13:, 13:]), (13, 0)), grid(13, 8)[1][:3]
    else:
        outside = np.eye(117) - V @ V.T
        P, expected = (
            outside @ np.linalg.inv(dense + 1e-4 * (holds != "a projection") * np.eye(117)) @ outside,
            values[2:5],
        )
    np.testing.assert_allclose(qneig.eigsh(A, 3, sigma=0, OPinv=sla.aslinearoperator(P))[0], expected, atol=2e-4)


@pytest.mark.usefixtures("either_route")
def test_ties_in_si_units_leave_the_bounds_narrow():
    K, C = 2e11 * grid(20, 15)[0], sp.eye_array(300, format="csr")[[7]] - sp.eye_array(300, format="csr")[[200]]
    A, M = sp.block_array([[K, C.T], [C, None]]), sp.diags_array(np.r_[np.ones(300), 0])
    result = newton_grassmann(A, 3, M=M)
    assert (result.error_bounds < 1e-6 * result.eigenvalues).all()


def test_a_row_of_rounding_noise_is_not_taken_for_asymmetry():
    A, values = grid(13, 9)
    noisy = sp.block_array([[A, sp.csr_array(([1e-17], ([3], [0])), (117, 1))], [None, [[1e-18]]]])
    assert newton_grassmann(noisy, 2).eigenvalues == pytest.approx([0, values[0]])


def test_a_complex_diagonal_is_named():
    with pytest.raises(ValueError, match=r"diagonal entry A\[1,1\] = \(2\+1j\) is not real"):
        newton_grassmann(sp.diags_array([1, 2 + 1j, 3]))


def test_an_indefinite_preconditioner_is_named():
    A = grid()[0]
    with pytest.raises(qneig.ConvergenceError, match="preconditioner is not positive definite"):
        newton_grassmann(A, 2, precond=sp.diags_array((-1.0) ** np.arange(A.shape[0])), max_outer=20)
