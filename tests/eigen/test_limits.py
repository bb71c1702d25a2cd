"""A budget of memory, and stopping in the middle of a set-up."""

import contextlib
import re
import signal
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from checkpoints import stopped
from command_line import run
from spectra import cavity, grid, solved

import qneig
from qneig.api.eigenpairs import route_for
from qneig.eigen import monitor
from qneig.factor.analysis import Analysis
from qneig.krylov.block_lanczos import BlockLanczos
from qneig.linalg import deadline, memory
from qneig.precond.choice import Chooser

A, VALUES = grid(30, 29, 28)
ORDER = np.random.default_rng(0).permutation(len(VALUES))


def peak_of(solve):
    solve()  # Loading kernels is no part of it.
    tracemalloc.start()
    try:
        return solve(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("options", [{}, {"sigma": VALUES[:2].mean()}], ids=str)
def test_a_budget_that_no_factor_fits_is_kept(options):
    budget = 0.6 * route_for(A, 6, precond="cholesky", **options).memory
    result, peak = peak_of(lambda: solved(A, VALUES[:6], max_memory=budget, threads=1, **options))
    assert result.stats.precond != "cholesky" and peak < budget


@pytest.mark.parametrize(
    "options",
    [
        {"precond": "jacobi"},
        {"precond": "amg", "M": 2 * sp.eye_array(len(VALUES), format="csr")},
        {"precond": "cholesky"},
    ],
    ids=lambda options: options["precond"],
)
def test_the_forecast_is_near_the_peak(options):
    peak = peak_of(lambda: qneig.newton_grassmann(A, 30, threads=1, tol=1e-3, **options))[1]
    assert 0.8 * peak < route_for(A, 30, **options).memory < 1.6 * peak


def test_a_refusal_names_a_budget_that_will_do():
    with pytest.raises(ValueError, match=r"needs about \d+ MB, but max_memory is 1 MB") as caught:
        qneig.newton_grassmann(A, 6, max_memory=2**20)
    solved(A, VALUES[:6], max_memory=2**20 * int(re.search(r"\d+", str(caught.value))[0]))


def test_what_the_process_holds_counts_against_its_limits(monkeypatch):
    monkeypatch.setattr(memory, "memory_left", lambda processes: 2**20)
    with pytest.raises(ValueError, match="the limits on this process's memory leave 1 MB"):
        qneig.newton_grassmann(A, 6)


@pytest.mark.parametrize("precond", ["amg", "cholesky", "jacobi"])
def test_the_matrices_need_not_be_copied_for_good(precond, monkeypatch):
    B, M = 1e9 * A[ORDER][:, ORDER], sp.diags_array(np.full(len(ORDER), 1e-9), format="csr")
    monkeypatch.setattr(memory, "_MOST_FOR_COPIES", 0)
    solved(B, 1e18 * VALUES[:2], M, precond=precond)


@pytest.mark.parametrize("options", [{}, {"sigma": 0.0}], ids=str)
def test_a_failed_allocation_leads_to_another_route(options, monkeypatch):
    def exhausted(*arguments, **more):
        raise MemoryError

    matrix, values = grid(90, 80)
    monkeypatch.setattr(Analysis, "factor", exhausted)
    assert solved(matrix, values[:20], **options).stats.precond != "cholesky"


@pytest.fixture
def long_set_up(monkeypatch):
    """Each set-up of P0 or of a count asks whether it is overdue. `late` makes it so."""
    late, build, factor = [], Chooser.build, Analysis.factor
    monkeypatch.setattr(monitor.Monitor, "overdue", lambda self: "max_time = 9 s was reached" * bool(late))
    monkeypatch.setattr(Chooser, "build", lambda *given: deadline.check() or build(*given))
    monkeypatch.setattr(Analysis, "factor", lambda *given, **more: deadline.check() or factor(*given, **more))
    return late


@pytest.mark.parametrize("options", [{}, {"sigma": 1.0}, {"sigma": 6.0, "precond": "jacobi"}], ids=str)
def test_a_set_up_is_broken_off(options, long_set_up):
    long_set_up.append(True)
    with pytest.raises(qneig.ConvergenceError, match="max_time") as caught:
        qneig.newton_grassmann(A, 2, **options)
    assert not caught.value.result.eigenvalues.size and "NOT CONVERGED" in repr(caught.value.result)


def test_the_pairs_outlast_a_count_that_is_broken_off(long_set_up, tmp_path):
    options = {"certify": True, "precond": "amg", "checkpoint": tmp_path / "run.h5"}
    with pytest.raises(qneig.ConvergenceError, match="max_time") as caught:
        qneig.newton_grassmann(A, 2, callback=long_set_up.append, **options)
    np.testing.assert_allclose(caught.value.result.eigenvalues, VALUES[:2])
    long_set_up.clear()
    assert solved(A, VALUES[:2], **options).certificate.proof


def test_only_a_set_up_that_runs_well_past_max_time_is_overdue(monkeypatch):
    monkeypatch.setattr(monitor, "_GRACE", 0)
    with pytest.raises(qneig.ConvergenceError, match="during the set-up"):
        qneig.newton_grassmann(A, 2, precond="cholesky", max_time=0)
    monkeypatch.setattr(monitor, "_GRACE", 1e9)
    assert len(stopped(A, 2, steps=0, precond="amg", max_time=0).eigenvalues) == 2


def test_an_interrupt_that_other_code_swallows_still_stops_the_solve():
    def swallow(step):
        steps.append(step)
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    steps, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            qneig.newton_grassmann(A, 2, precond="jacobi", callback=swallow)
        assert len(steps) == 1 and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    *matrices, values = cavity(9, 8, 7)
    for name, matrix in zip("KMG", matrices):
        sp.save_npz(f"{name}.npz", matrix)
    common = "leftmost", "K.npz", "--mass", "M.npz", "-k", 2
    for request in (("--constraints", "G.npz"), ("--above", 1e-3), ("--above", 1e-3, "--hz")):
        np.testing.assert_allclose(run(*common, *request, "--json").json["eigenvalues"], values[:2])
    assert run(*common, "--above", 0.1, "--max-outer", 0, "--checkpoint", "run.h5").status == 3
    assert "smallest eigenvalues above 0.1" in run("resume", "run.h5", "--max-memory", "1G").out
    common += ("--constraints", "G.npz", "--precond", "amg")
    plan = run(*common, "--dry-run", "--checkpoint", "dry.h5", "-o", "dry.npz", "--json").json
    assert plan["route"]["P0"].startswith("amg") and plan["total_memory"] > plan["max_memory"]
    assert not list(tmp_path.glob("dry*")) and "In all" in run(*common, "--dry-run").out
    assert run(*common, "--max-memory", plan["max_memory"]).status == 0
    assert "--max-memory is" in run(*common, "--max-memory", plan["max_memory"] // 2).message
    assert "not a size" in run(*common, "--max-memory", "lots").message


def test_block_lanczos_runs_without_the_copy_of_a(monkeypatch):
    def steps(lanczos, *arguments):
        held.append("matrix" in vars(lanczos._pencil.A))
        return plain(lanczos, *arguments)

    held, plain = [], BlockLanczos.steps
    monkeypatch.setattr(BlockLanczos, "steps", steps)
    K = qneig.gallery.benchmark("elasticity3d", 0.02)
    expected = qneig.newton_grassmann(K, 4, precond="cholesky").eigenvalues
    solved(4.0**20 * K, 4.0**20 * expected, precond="cholesky")
    assert held[0] and not held[-1]
