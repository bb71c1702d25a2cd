"""Graded, singular and badly scaled pencils: an answer within its error bounds, or a documented failure."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from hard_inputs import MAKERS, fault_of_bounds, laplacian, scaled_unknowns, stiff_links
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from spectra import chain, grid, path, product, solved

import qneig

pytestmark = pytest.mark.usefixtures("either_route")

A, VALUES = grid(20, 18)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        return qneig.newton_grassmann(*arguments, **options)


@pytest.mark.parametrize("maker", MAKERS)
@pytest.mark.parametrize(("seed", "k"), [(0, 1), (1, 6), (2, 12)])
def test_each_kind_is_solved(maker, seed, k):
    matrix, mass, values, blur = maker(np.random.default_rng(seed), 300)
    assert fault_of_bounds(quietly(matrix, k, M=mass), mass, values, blur) is None


def test_a_factor_that_rounding_makes_indefinite_is_soon_given_up():
    matrix, mass, values, blur = scaled_unknowns(np.random.default_rng(140), 57)
    assert fault_of_bounds(quietly(matrix, M=mass, max_outer=100), mass, values, blur) is None


@settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(MAKERS), st.integers(0, 10**6), st.integers(20, 150), st.integers(1, 8), st.booleans())
def test_the_bounds_hold_and_no_other_exception_escapes(maker, seed, rows, k, incomplete):
    matrix, mass, values, blur = maker(np.random.default_rng(seed), rows)
    try:
        result = quietly(matrix, min(k, len(values)), M=mass, precond="ic" if incomplete else "auto", max_outer=200)
    except qneig.ConvergenceError as error:
        assert incomplete, "only a named P0 may fail"
        assert not error.result.converged and error.result.stats.precond == "ic"
    else:
        assert fault_of_bounds(result, mass, values, blur) is None


@pytest.mark.parametrize("mass", [None, sp.diags_array(np.full(360, 1e-9))])
def test_the_bounds_of_an_easy_problem_are_sharp_and_silent(mass):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = qneig.newton_grassmann(A, 5, M=mass, precond="ic")
        assert qneig.newton_grassmann(path(500)[0]).notes == ()
    assert (result.error_bounds < 1e-7 * result.eigenvalues).all()


@pytest.mark.parametrize("gap", [1e-4, 1e-7])
def test_the_bound_holds_for_a_vector_that_attains_it(gap):
    """Midway between two eigenvectors, the error of θ is as large as the residual."""
    matrix = sp.diags_array(np.r_[1, 1 + 2 * gap, np.linspace(2, 3, 98)])
    result = qneig.newton_grassmann(matrix, x0=1.0 * (np.arange(100) < 2), tol=2 * gap, method="jd")
    error = result.eigenvalues[0] - 1
    assert error == pytest.approx(gap) and error <= result.error_bounds[0] < 1.01 * error


def test_stiff_links_give_the_right_values_with_a_warning_and_no_proof():
    matrix, _, values, _ = stiff_links(np.random.default_rng(3), 400, stiffness=1e15)
    with pytest.warns(UserWarning, match="error bounds") as caught:
        result = qneig.newton_grassmann(matrix, 4, certify=True)
    np.testing.assert_allclose(result.eigenvalues, values[:4], rtol=1e-7, atol=1e-9)
    assert caught[0].filename == __file__ and str(caught[0].message) in result.notes
    assert not result.certificate.proof


def test_a_loose_tolerance_is_named_as_the_cause_of_wide_bounds():
    with pytest.warns(UserWarning, match="tol = 0.9"):
        qneig.newton_grassmann(sla.aslinearoperator(A), tol=0.9)


def test_tiny_eigenvalues_beside_large_negative_ones_are_found_by_slicing():
    well = chain(50)[0] - 0.01 * sp.eye_array(50)
    matrix = sp.block_diag([2.0**20 * well, 2.0**-20 * A], format="csr")
    values = np.sort(np.r_[2.0**20 * (chain(50)[1] - 0.01), 2.0**-20 * VALUES])
    solved(matrix, values[:6])


@pytest.mark.parametrize("kind", [sp.csr_array, sla.aslinearoperator])
def test_fixed_rows_of_minus_one_have_no_eigenvalue(kind):
    matrix, mass = sp.block_diag([A, -sp.eye_array(9)], format="csr"), sp.diags_array(1.0 * (np.arange(369) < 360))
    result = qneig.newton_grassmann(matrix, 3, M=kind(mass))
    np.testing.assert_allclose(result.eigenvalues, VALUES[:3], rtol=1e-9)
    assert np.abs(result.eigenvectors[360:]).max() < 1e-8


def in_float32(matrix):
    single = matrix.astype(np.float32)
    return lambda x: (single @ x.astype(np.float32)).astype(float)


def by_differences(matrix):
    point = np.cos(np.arange(matrix.shape[0]))

    def gradient(x):
        return matrix @ x + (x - point) ** 2 / 10

    return lambda x: (gradient(point + 1e-7 * x) - gradient(point)) / 1e-7


@pytest.mark.parametrize("noisy", [in_float32, by_differences])
def test_noise_is_named_with_a_tolerance_that_works_and_eigsh_settles_for_it(noisy):
    matrix, values = product(chain(20), chain(9))
    operator = sla.LinearOperator(matrix.shape, noisy(matrix), dtype=float)
    with pytest.raises(qneig.ConvergenceError, match=r"relative errors of \de-0[6-9]") as caught:
        qneig.newton_grassmann(operator, 3, tol=1e-10)
    tol = float(str(caught.value).partition("tol=")[2].split()[0])
    np.testing.assert_allclose(qneig.newton_grassmann(operator, 3, tol=tol).eigenvalues, values[:3], rtol=tol)
    np.testing.assert_allclose(qneig.eigsh(operator, 3, which="SA")[0], values[:3], rtol=1e-5)


def test_a_map_that_is_not_linear_is_refused():
    with pytest.raises(ValueError, match="not linear"):
        qneig.newton_grassmann(sla.LinearOperator(A.shape, lambda x: A @ np.abs(x), dtype=float))


def test_rows_that_are_almost_zero_do_not_hide_negative_eigenvalues():
    ties = sp.coo_array((10.0 ** -np.arange(40, 160, 10), (np.arange(12), 360 + np.arange(12))), (372, 372))
    matrix = sp.block_diag([A, sp.csr_array((12, 12))]) + laplacian(ties)
    for precond in ("amg", "ic", "cholesky"):
        assert quietly(-matrix, precond=precond).eigenvalues == pytest.approx(-VALUES[-1:])


@pytest.mark.parametrize("tie", [0, 1e-9])
@pytest.mark.parametrize("contrast", [2.0**30, 2.0**38])
def test_the_zero_of_a_stiff_part_is_not_hidden_behind_a_soft_part(contrast, tie):
    matrix = sp.block_diag([contrast * product(path(20), path(21))[0], A])
    matrix = matrix + laplacian(sp.coo_array(([tie], ([0], [500])), matrix.shape))
    result = quietly(matrix, precond="amg")
    assert abs(result.eigenvalues[0]) < min(VALUES[0] / 10, result.error_bounds[0] + tie)
    assert np.linalg.norm(result.eigenvectors[:420]) > 0.99
