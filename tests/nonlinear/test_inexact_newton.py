"""The inexact Newton method, through its public call."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import qneig
from qneig.nonlinear import preconditioner

BRATU = qneig.gallery.bratu((24, 20))
EXACT = np.sin(np.arange(480) / 7)
PAPER = {"forcing": 1e-6, "precond": "ic", "drop_tol": 0.1, "refresh": "memory"}


def manufactured(x):
    return BRATU.F(x) - BRATU.F(EXACT)


def solve(problem, **options):
    return qneig.inexact_newton(problem.F, problem.x0, problem.jac, **options)


def failure(cause, *arguments, **options):
    with pytest.raises(qneig.ConvergenceError, match=cause) as caught:
        qneig.inexact_newton(*arguments, **options)
    assert not caught.value.result.converged and np.isfinite(caught.value.result.x).all()
    return caught.value


@pytest.mark.parametrize("update", ["none", "bfgs", "sr1"])
@pytest.mark.parametrize("precond", ["amg", "cholesky", "ic", "jacobi", "none"])
def test_a_manufactured_solution_by_what_was_named(precond, update):
    heard = []
    result = qneig.inexact_newton(
        manufactured, BRATU.x0, BRATU.jac, precond=precond, update=update, callback=heard.append
    )
    np.testing.assert_allclose(result.x, EXACT, atol=1e-8)
    assert result.converged and result.residual == pytest.approx(np.linalg.norm(manufactured(result.x)), abs=0)
    assert (result.stats.precond, result.stats.update) == (precond, update)
    assert tuple(heard) == result.history and result.stats.inner == sum(step.inner for step in heard)


@pytest.mark.parametrize("precond", ["auto", qneig.IncompleteCholesky(BRATU.A)], ids=["auto", "own"])
@pytest.mark.parametrize("jac", [None, lambda x: BRATU.jac(x).toarray(), lambda x: sla.aslinearoperator(BRATU.jac(x))])
def test_every_kind_of_jacobian(jac, precond):
    np.testing.assert_allclose(qneig.inexact_newton(manufactured, BRATU.x0, jac, precond=precond).x, EXACT, atol=1e-8)


def test_a_grid_of_unknowns_and_an_f_that_reuses_its_arrays():
    x0, out = np.zeros((24, 20)), np.empty((24, 20))

    def F(x):
        out[:] = manufactured(x.ravel()).reshape(x.shape)
        x[:] = np.nan
        return out

    np.testing.assert_allclose(qneig.inexact_newton(F, x0).x, EXACT.reshape(24, 20), atol=1e-8)
    assert not x0.any()


@pytest.mark.parametrize("forcing", ["auto", 1e-12])
def test_local_convergence_is_quadratic(forcing):
    result = qneig.inexact_newton(manufactured, EXACT + 0.5, BRATU.jac, forcing=forcing, tol=1e-13, precond="jacobi")
    a, b, c = np.log([step.residual for step in result.history if step.residual > 1e-9][-3:])
    assert result.stats.outer <= 7 and (c - b) / (b - a) > 1.7


@pytest.mark.parametrize("unit", [1e-60, 1e60])
@pytest.mark.parametrize("precond", ["auto", "none"])
def test_the_units_of_f_do_not_matter(unit, precond):
    result = qneig.inexact_newton(
        lambda x: unit * manufactured(x), BRATU.x0, lambda x: unit * BRATU.jac(x), precond=precond
    )
    np.testing.assert_allclose(result.x, EXACT, atol=1e-8)


def test_backtracking_rescues_a_start_from_which_newton_diverges():
    result = qneig.inexact_newton(np.arctan, [10.0, -30.0, 3.0], lambda x: np.diag(1 / (1 + x**2)))
    assert abs(result.x).max() < 1e-9 and result.history[1].length < 1


def test_a_step_that_overflows_is_shortened():
    assert abs(qneig.inexact_newton(np.expm1, -60.0, lambda x: np.diag(np.exp(x))).x) < 1e-9


@pytest.mark.parametrize("rows", [slice(None), 7])
def test_a_huge_first_residual_does_not_excuse_a_wrong_answer(rows):
    x0 = BRATU.x0.copy()
    x0[rows] = 40
    np.testing.assert_allclose(qneig.inexact_newton(manufactured, x0, BRATU.jac).x, EXACT, atol=1e-4)


def test_nor_does_a_huge_start():
    cubic = qneig.gallery.phi2(BRATU.A)
    result = qneig.inexact_newton(lambda x: cubic.F(x) - cubic.F(EXACT), np.full(480, 1e9), cubic.jac)
    np.testing.assert_allclose(result.x, EXACT, atol=1e-4)


def test_a_penalty_row_does_not_hide_the_others():
    penalty = 1e30 * (np.arange(480) == 0)
    result = qneig.inexact_newton(
        lambda x: manufactured(x) + penalty * x, BRATU.x0, lambda x: BRATU.jac(x) + sp.diags_array(penalty)
    )
    np.testing.assert_allclose(result.x, EXACT, atol=1e-4)


def test_a_start_at_the_solution_is_accepted():
    first = solve(BRATU, tol=0)
    assert qneig.inexact_newton(BRATU.F, first, BRATU.jac).stats.outer == 0
    assert qneig.inexact_newton(manufactured, EXACT).stats.outer == 0


@pytest.mark.parametrize(("refresh", "builds"), [("never", 1), ("memory", 3), (1, 6), (4, 2)])
@pytest.mark.parametrize("precond", ["auto", "fsai"])
def test_when_p0_is_rebuilt(monkeypatch, refresh, builds, precond):
    calls, build = [], preconditioner.initial_preconditioner
    monkeypatch.setattr(preconditioner, "initial_preconditioner", lambda *given: calls.append(0) or build(*given))
    failure("max_outer = 6", BRATU.F, BRATU.x0, BRATU.jac, precond=precond, refresh=refresh, memory=2, max_outer=6)
    assert len(calls) == builds


def test_a_drop_tolerance_selects_incomplete_cholesky():
    assert solve(BRATU, drop_tol=0.1, max_outer=None).stats.precond == "ic"


def test_the_automatic_choices_save_work():
    problem = qneig.gallery.bratu((100, 100))
    auto = solve(problem).stats.inner
    assert auto < solve(problem, refresh="never").stats.inner / 2
    assert auto < solve(problem, forcing=1e-6).stats.inner / 1.5


@pytest.mark.parametrize("update", ["bfgs", "sr1"])
def test_updates_save_iterations_on_the_papers_problem(update):
    problem = qneig.gallery.darcy_bratu((26, 20, 16))
    plain = solve(problem, update="none", **PAPER).stats.inner
    assert solve(problem, update=update, **PAPER).stats.inner < 0.92 * plain


def test_an_indefinite_sr1_update_is_dropped_and_recorded():
    result = solve(BRATU, update="sr1", precond="jacobi", refresh="never", scale=0.5)
    assert any("indefinite" in event for event in result.stats.events)
    np.testing.assert_allclose(result.x, solve(BRATU).x, atol=1e-7)


@pytest.mark.parametrize("jac", [True, False])
def test_bratu_on_either_side_of_its_turning_point(jac):
    before, past = (qneig.gallery.bratu((31, 31), lam / 32**2) for lam in (6.7, 6.9))
    assert 1 < qneig.inexact_newton(before.F, before.x0, before.jac if jac else None).x.max() < 1.39
    error = failure("turning point", past.F, past.x0, past.jac if jac else None)
    assert error.result.residual == pytest.approx(np.linalg.norm(past.F(error.result.x)))


SKEW = sp.csr_array(BRATU.A + 3 * sp.eye_array(480, k=1) - 3 * sp.eye_array(480, k=-1))


@pytest.mark.parametrize(
    ("F", "jac", "options", "cause"),
    [
        (lambda x: -BRATU.F(x), lambda x: -BRATU.jac(x), {}, "not positive definite"),
        (lambda x: -BRATU.F(x), None, {}, "not positive definite"),
        (lambda x: BRATU.A @ x - x, BRATU.A - sp.eye_array(480), {"precond": "jacobi"}, "not positive definite"),
        (lambda x: SKEW @ x - 1, SKEW, {}, "not symmetric"),
        (lambda x: SKEW @ x - 1, sla.aslinearoperator(SKEW), {}, "not symmetric"),
        (lambda x: SKEW @ x - 1, None, {"max_inner": 50}, "not symmetric"),
        (lambda x: np.log(x - 1), None, {}, "F is not finite at x0"),
        (BRATU.F, lambda x: BRATU.A * np.nan, {}, "NaN"),
        (BRATU.F, lambda x: np.eye(3), {}, "sizes must agree"),
        (BRATU.F, BRATU.jac, {"precond": -sp.eye_array(480)}, "preconditioner is not positive definite"),
    ],
)
def test_an_unsuitable_problem_is_bad_input_with_the_last_iterate(F, jac, options, cause):
    assert isinstance(failure(cause, F, BRATU.x0, jac, **options), ValueError)


def test_other_ways_to_fail():
    failure("max_time", BRATU.F, BRATU.x0, BRATU.jac, max_time=0)
    failure("jac is its derivative", lambda x: -BRATU.F(x), BRATU.x0, BRATU.jac)
    failure("F is finite nearby", lambda x: np.where(x < 0, np.nan, BRATU.F(x)), BRATU.x0, BRATU.jac)
    failure("set atol", lambda x: BRATU.F(x.astype(np.float32)), BRATU.x0, BRATU.jac)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"F": 3}, "F must be a function"),
        ({"F": lambda x: x[1:]}, "must return 480 real numbers"),
        ({"x0": BRATU.x0 * 1j}, "complex"),
        ({"x0": [np.nan]}, "not finite"),
        ({"x0": []}, "x0"),
        ({"forcing": 1}, "forcing"),
        ({"refresh": 0}, "refresh"),
        ({"precond": "user"}, "precond must be one of"),
        ({"jac": True}, "Leave it out for finite differences"),
        ({"update": "dfp"}, "update"),
        ({"precond": "ic", "jac": None}, "matrix-free"),
    ],
)
def test_bad_arguments(change, cause):
    with pytest.raises(ValueError, match=cause):
        qneig.inexact_newton(**{"F": BRATU.F, "x0": BRATU.x0, "jac": BRATU.jac} | change)
