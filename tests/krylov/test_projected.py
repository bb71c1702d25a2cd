"""Notay's PCG: its identities against direct evaluation, each of its exits, and its memory."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from kernels import WIDTHS, EagerTeam
from numpy.testing import assert_allclose
from spectra import grid

from qneig.krylov.exits import Exit
from qneig.krylov.projected import Equations, ProjectedPCG
from qneig.linalg.intake import make_pencil
from qneig.linalg.team import Team
from qneig.precond.base import Identity
from qneig.precond.choice import Chooser
from qneig.precond.context import Context
from qneig.precond.jacobi import Jacobi
from qneig.precond.plan import Plan
from qneig.precond.updates import CompactBFGS

A = sp.csr_array(grid(17, 13)[0] + sp.diags_array(np.random.default_rng(0).uniform(0, 0.2, 221)))
N = A.shape[0]
MASS = sp.csr_array(sp.eye_array(N) + A / 10)
NO_ROWS = np.empty(0, int)


class Correction:
    """The correction equations at Ritz vectors that are `error` away from eigenvectors, from the `first` on."""

    def __init__(self, width=1, M=None, error=1e-2, first=0, dtype=np.float64, team=None):
        self.M = sp.eye_array(N) if M is None else M
        X = la.eigh(A.toarray(), self.M.toarray())[1][:, first : first + width]
        X = X + error * np.random.default_rng(1).normal(size=X.shape) / N**0.5
        self.theta, C = la.eigh(X.T @ A @ X, X.T @ self.M @ X)
        self.U, self.dtype = X @ C, dtype
        self.R = A @ self.U - self.M @ self.U * self.theta
        self.norm = np.linalg.norm(self.R, axis=0)
        self.pcg = ProjectedPCG(make_pencil(team or Team(), A, M)[0], np.full((1, N, width), np.nan, dtype))

    def solve(self, most=50, P=None, stop=lambda: False, **changes):
        w, MU = len(self.theta), self.M @ self.U
        fields = {"active": np.ones(w, bool), "leading": np.ones(w, bool), "theta": self.theta, "eta": self.theta}
        fields |= {"norm": self.norm, "mass": np.linalg.norm(MU, axis=0), "target": np.zeros(w), "held": NO_ROWS}
        self.pcg.g[:] = -self.R / self.norm
        U, MU = (np.ascontiguousarray(block[None], self.dtype) for block in (self.U, MU))
        equations = Equations(**fields | {"forcing": 0.0, "rise": np.inf} | changes)
        outcome = self.pcg.solve(U, MU, P or Jacobi(Team(), A.diagonal(), self.dtype), equations, most, stop)
        self.S, self.G = self.pcg.s * self.norm, self.pcg.g * self.norm
        return outcome

    def exact(self):
        """Newton's correction for one vector and no M."""
        Z = la.null_space(self.U.T)
        return -Z @ np.linalg.solve(Z.T @ A @ Z - self.theta * np.eye(N - 1), Z.T @ self.R)

    def next_iterate(self):
        """θ and ‖r‖ of ``(u + s) / ‖u + s‖``, evaluated directly."""
        X = self.U + self.S
        X /= np.sqrt(np.einsum("ij,ij->j", X, self.M @ X))
        theta = np.einsum("ij,ij->j", X, A @ X)
        R = A @ X - self.M @ X * theta
        along_others = (self.U.T @ R) * (1 - np.eye(len(theta)))  # Rayleigh-Ritz removes this part.
        return theta, np.linalg.norm(R - self.M @ self.U @ along_others, axis=0)


@pytest.mark.parametrize("share", [0.0, 0.7, 1.0])
@pytest.mark.parametrize("most", [1, 2, 5, 20])
def test_both_identities_hold_at_every_step_and_for_any_shift(most, share):
    correction = Correction()
    outcome = correction.solve(most, eta=share * correction.theta)
    assert_allclose((outcome.theta, outcome.residual), correction.next_iterate(), rtol=1e-10)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("M", [None, MASS], ids=["standard", "generalised"])
@pytest.mark.parametrize("width", WIDTHS)
def test_in_a_block_each_lane_keeps_its_invariants(width, M, dtype, threads):
    with EagerTeam(threads) as team:
        c = Correction(width, M, dtype=dtype, team=team)
        outcome = c.solve(8)
    precision, (theta, residual) = 300 * np.finfo(dtype).eps, c.next_iterate()
    assert (theta < c.theta).all()
    assert_allclose(outcome.theta, theta, rtol=precision)
    assert_allclose(outcome.residual, residual, rtol=100 * precision if M is None else 0.1)
    assert_allclose(c.U.T @ c.M @ c.S, 0, atol=precision * c.norm.max())
    JS = A @ c.S - c.M @ c.S * c.theta
    assert_allclose(c.G, -c.R - JS + c.M @ c.U @ (c.U.T @ JS), atol=precision * c.norm.max())


def test_near_convergence_it_solves_newtons_equation():
    c = Correction(error=1e-6)
    c.solve(200, forcing=1e-9)
    assert_allclose(c.S, c.exact(), atol=1e-14)


def test_exit_at_the_first_step_that_meets_the_tolerance():
    c = Correction(error=1e-4)
    outcome = c.solve(target=1e-3 * c.norm)
    assert outcome.exits == Exit.TOLERANCE
    assert c.next_iterate()[1] <= 1e-3 * c.norm
    assert c.solve(outcome.steps[0] - 1).exits == Exit.MAX_INNER
    assert c.next_iterate()[1] > 1e-3 * c.norm


def test_exit_when_more_steps_cannot_help():
    c = Correction(error=0.1)
    assert c.solve().exits == Exit.NONLINEAR
    reached = c.next_iterate()[1]
    c.S = c.exact()
    assert reached < 20 * c.next_iterate()[1]


def test_exit_by_the_forcing_term():
    c = Correction(error=1e-6)
    assert c.solve(forcing=1e-2).exits == Exit.FORCING
    assert 1e-3 * c.norm < np.linalg.norm(c.G) < 1e-2 * c.norm


@pytest.mark.parametrize("M", [None, MASS])
def test_lifting_gives_the_corrections_that_projecting_does(M):
    c = Correction(8, M, error=1e-6)
    P = Chooser(Context(make_pencil(Team(), A)[0]), "auto").build(Plan("amg", ""))[0]
    projected = c.solve(200, P, target=1e-9 * c.norm).steps
    S = c.S
    lifted = c.solve(200, P, target=1e-9 * c.norm, lift=c.theta).steps
    assert (np.linalg.norm(c.S - S, axis=0) < 1e-3 * np.linalg.norm(S, axis=0)).all()
    assert lifted.sum() <= 1.3 * projected.sum()


def test_the_forcing_term_is_ignored_when_the_target_is_in_reach():
    c = Correction(error=1e-6)
    far, near = (c.solve(500, forcing=1e-2, target=share * c.norm) for share in (1e-5, 1e-3))
    assert (far.exits, near.exits) == (Exit.FORCING, Exit.TOLERANCE)
    assert near.steps > far.steps


def test_exit_when_the_residual_rises():
    # One outlying eigenvalue of P J makes the residual jump early, before rounding has any say.
    c, P = Correction(error=1e-6), Jacobi(Team(), np.where(np.arange(N) == 100, 1e-3, 1.0), np.float64)
    outcome = c.solve(30, P, rise=1.0)
    assert outcome.exits == Exit.RISING
    last = np.linalg.norm(c.G)
    c.solve(outcome.steps[0] - 1, P)
    assert last < 0.1**0.5 * c.norm
    assert np.linalg.norm(c.G) < last


def test_exit_on_negative_curvature_with_a_step_that_descends():
    c = Correction(first=60, error=0.5)
    outcome = c.solve()
    assert outcome.exits == Exit.CURVATURE
    assert_allclose(outcome.theta, c.next_iterate()[0], rtol=1e-10)
    assert outcome.theta < c.theta - 0.05


@pytest.mark.parametrize(("diagonal", "exit"), [(-1.0, Exit.INDEFINITE), (1e-300, Exit.OVERFLOW)])
def test_exit_on_a_broken_preconditioner_leaves_the_work_space_usable(diagonal, exit):
    c = Correction()
    assert c.solve(P=Jacobi(Team(), np.full(N, diagonal), np.float64)).exits == exit
    assert np.isfinite(c.S).all()
    assert_allclose(c.solve(5).theta, c.next_iterate()[0], rtol=1e-10)


def test_exit_on_request():
    answers = iter([False, False, True])
    outcome = Correction().solve(stop=lambda: next(answers))
    assert (outcome.exits, outcome.steps) == (Exit.INTERRUPTED, 2)


def test_idle_lanes_cost_nothing_and_only_leading_ones_are_waited_for():
    c = Correction(4, error=1e-6)
    active, leading = np.array([True, False, True, True]), np.array([True, False, False, False])
    outcome = c.solve(active=active, leading=leading, target=0.1 * c.norm * leading)
    assert outcome.exits.tolist() == [Exit.TOLERANCE, Exit.IDLE, Exit.FORCING, Exit.FORCING]
    assert c.pcg.pencil.A.products == outcome.steps.sum() == 3 * outcome.steps[0]
    assert not c.S[:, 1].any()


def test_an_iteration_takes_three_global_sums():
    c = Correction()
    assert c.solve(4, Identity()).steps == 4
    assert c.pcg.pencil.team.reductions == 12


@pytest.mark.parametrize("kind", ["jacobi", "ic", "amg", "cholesky"])
def test_no_long_vector_is_allocated(kind):
    matrix, team, rng = grid(200, 200)[0], Team(), np.random.default_rng(0)
    n, one = matrix.shape[0], np.ones(1)
    pencil = make_pencil(team, matrix, sp.eye_array(n))[0]
    P = CompactBFGS(team, Chooser(Context(pencil), "auto").build(Plan(kind, "", -1.0))[0], n, np.float64, 2)
    s, u = rng.normal(size=(2, n, 1))
    assert P.learn(s, matrix @ s)
    pcg, U = ProjectedPCG(pencil, np.empty((1, pencil.rows, 1))), u[None] / np.linalg.norm(u)
    equations = Equations(one > 0, one > 0, 0 * one, 0 * one, 1e-20 * one, one, 0 * one, NO_ROWS, 0.0, np.inf)

    def solve():
        pcg.g[:] = rng.normal(size=(n, 1))
        tracemalloc.start()
        try:
            assert pcg.solve(U, U, P, equations, 5, lambda: False).steps == 5
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    P.apply(s, pcg.z)  # P0 makes its own work space on first use.
    solve()  # Kernels are loaded on theirs.
    assert solve() < n  # bytes: an eighth of a vector
