"""Which route is chosen, that it is the one that runs, and that the statistics say so."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from spectra import chain, grid, heisenberg, solved

import qneig
from qneig.api import driver
from qneig.api.eigenpairs import route_for
from qneig.eigen.route import Cause, Check, Loop, StartKind
from qneig.eigen.verify import verifier

TINY, SMALL, MESH, SPINS = chain(30)[0], grid(37, 28)[0], grid(90, 80)[0], heisenberg(16, 0.2)
OPERATOR = sla.aslinearoperator(SPINS)

SMALL_LOOP, DESCENT, SLICING = Loop
LAPACK, BLOCKS, LANCZOS, FILTER, DAVIDSON, SMOOTHED, RANDOM, FILTERED, HARMONIC = StartKind
COUNT, CURVATURE, IN_DOUBT = Check

# The matrix and the options, the loop, P0, start and check that are planned, and the method that is reported.
ROUTES = {
    "tiny": (TINY, {"k": 2}, SMALL_LOOP, "none", LAPACK, IN_DOUBT, "lapack"),
    "small": (SMALL, {"k": 3}, SMALL_LOOP, "cholesky", BLOCKS, COUNT, "block-lanczos"),
    "a factor": (MESH, {"k": 20}, DESCENT, "cholesky", BLOCKS, IN_DOUBT, "block-lanczos"),
    "a certificate": (MESH, {"k": 20, "certify": True}, DESCENT, "cholesky", BLOCKS, COUNT, "block-lanczos"),
    "multigrid": (MESH, {"precond": "amg"}, DESCENT, "amg", SMOOTHED, IN_DOUBT, "jd"),
    "one state": (SPINS, {}, DESCENT, "none", LANCZOS, IN_DOUBT, "lanczos"),
    "six states": (SPINS, {"k": 6}, DESCENT, "none", FILTER, IN_DOUBT, "chebyshev"),
    "an operator": (OPERATOR, {"k": 2}, DESCENT, "none", LANCZOS, CURVATURE, "lanczos"),
    "a diagonal": (
        OPERATOR,
        {"diagonal": SPINS.diagonal()},
        DESCENT,
        "given diagonal",
        DAVIDSON,
        CURVATURE,
        "davidson",
    ),
    "an interval at an end": (OPERATOR, {"interval": (-np.inf, -6.9)}, DESCENT, "none", LANCZOS, CURVATURE, "lanczos"),
    "a method": (SMALL, {"method": "newton"}, DESCENT, "amg", SMOOTHED, IN_DOUBT, "newton"),
    "an update": (SPINS, {"update": "sr1"}, DESCENT, "jacobi", RANDOM, IN_DOUBT, "jd"),
    "a target": (MESH, {"sigma": 1.0}, SLICING, "cholesky", BLOCKS, IN_DOUBT, "shift-invert"),
    "an interval": (MESH, {"interval": (1, 1.01)}, SLICING, "cholesky", BLOCKS, COUNT, "shift-invert"),
}


@pytest.mark.parametrize("name", ROUTES)
def test_the_route_is_known_without_solving_and_is_the_one_that_runs(name):
    A, options, *planned, method = ROUTES[name]
    route = route_for(A, **options)
    assert [route.loop, route.plan.kind, route.start, route.verification] == planned
    assert route.start.value in str(route) and route.plan.reason in str(route)
    result = qneig.newton_grassmann(A, **options)
    assert (result.stats.method, result.stats.precond) == (method, route.plan.kind)
    took_steps = any(step.phase in ("jd", "newton") and step.inner for step in result.history)
    assert took_steps == (method in ("jd", "newton"))
    assert result.stats.update == (route.update if took_steps else "none")


@pytest.mark.parametrize("name", ["a factor", "a certificate", "one state", "an operator"])
def test_the_planned_check_is_the_first_that_is_made(name, monkeypatch):
    made, count, passes = [], verifier.count_in, verifier.CurvatureTest.passes
    monkeypatch.setattr(verifier, "count_in", lambda *given: made.append(Check.COUNT) or count(*given))
    monkeypatch.setattr(
        verifier.CurvatureTest, "passes", lambda *given, **more: made.append(Check.CURVATURE) or passes(*given)
    )
    A, options = ROUTES[name][:2]
    qneig.newton_grassmann(A, **options)
    assert [*made, Check.IN_DOUBT][0] is route_for(A, **options).verification


@pytest.mark.parametrize("name", ["tiny", "small", "a factor", "one state", "six states", "an operator"])
def test_asking_for_no_update_changes_no_route(name):
    A, options = ROUTES[name][:2]
    assert route_for(A, update="none", **options) == replace(route_for(A, **options), update="none")


def test_a_guess_is_taken_only_where_it_beats_the_start():
    exact = qneig.newton_grassmann(OPERATOR, tol=1e-10)
    rough = exact.eigenvectors + 1e-3 * np.cos(np.arange(SPINS.shape[0]))[:, None]
    assert [route_for(OPERATOR, x0=x0).from_guess for x0 in (exact, rough)] == [True, False]
    assert qneig.newton_grassmann(OPERATOR, x0=exact).stats.method == "rayleigh-ritz"


BEAM, BEAM_VALUES = sp.csr_array(chain(1500)[0] @ chain(1500)[0]), chain(1500)[1] ** 2


def test_a_rescue_asks_for_another_route_and_counts_the_work_of_both(monkeypatch):
    asked, choose, products = [], driver.choose_route, []
    monkeypatch.setattr(
        driver, "choose_route", lambda *given: asked.append([s.cause for s in given[1]]) or choose(*given)
    )
    result = qneig.newton_grassmann(
        sla.LinearOperator(BEAM.shape, lambda x: products.append(1) or BEAM @ x, dtype=float)
    )
    assert asked == [[], [Cause.SLOW]]
    assert result.stats.method == "shift-invert" and "turned to shift-and-invert" in result.stats.events[-1]
    assert len(products) <= result.stats.matvecs < len(products) + 100  # The assembled matrix takes the last few.
    np.testing.assert_allclose(result.eigenvalues, BEAM_VALUES[:1], rtol=1e-3)


@pytest.mark.parametrize("named", [{"method": "newton", "precond": "jacobi"}, {"precond": "jacobi"}], ids=str)
def test_a_named_route_that_cannot_converge_raises_and_points_to_auto(named):
    with pytest.raises(qneig.ConvergenceError, match=r"'auto' may do better than .*precond='jacobi'") as caught:
        qneig.newton_grassmann(BEAM, **named)
    stats = caught.value.result.stats
    assert (stats.method, stats.precond) == (named.get("method", "jd"), "jacobi")
    solved(BEAM, BEAM_VALUES[:1])


def test_a_method_that_a_target_cannot_follow_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="method cannot be followed"):
        assert qneig.newton_grassmann(SMALL, sigma=1.0, method="jd").stats.method == "shift-invert"
