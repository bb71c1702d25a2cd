"""Tests that every rank of a job runs. test_library.py starts the jobs."""

import os
import signal
import time

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from spectra import cavity, chain, diagonal, fault, grid, nearest, path, product, ring, union
from spreading import WORLD, share, solved, spread, whole
from two_loop import TwoLoopBFGS

import qneig
from qneig.distributed.slab import Slab
from qneig.distributed.team import Layout, Ranks
from qneig.krylov.projected import ProjectedPCG
from qneig.precond.base import Identity
from qneig.precond.table import KINDS, Entry
from qneig.precond.updates import CompactBFGS, CompactSR1

LAST = WORLD.rank == WORLD.size - 1
A, VALUES = grid(31, 23)
N = A.shape[0]

# Even, with no rows on the first rank, and with hardly any on the second.
SPLITS = [None, (0, 1, 1), (1, 0.002, 0)]


@pytest.fixture
def checkpoint(tmp_path):
    return WORLD.bcast(tmp_path) / "run.h5"


@pytest.mark.parametrize("weights", SPLITS)
def test_products_and_transposes_match_scipy(weights):
    B, C = (sp.random_array(shape, density=0.1, random_state=1).tocsr() for shape in [(50, 37), (37, 44)])
    with Ranks(WORLD) as team:
        left, middle, right = (Layout.of(team, len(range(n)[share(n, weights)])) for n in (50, 37, 44))
        b, c = Slab.of(middle, B[share(50, weights)]), Slab.of(right, C[share(37, weights)])
        np.testing.assert_allclose(whole((b @ c).to_scipy().toarray()), (B @ C).toarray())
        np.testing.assert_array_equal(whole(b.transpose(left).to_scipy().toarray()), B.T.toarray())
        X, Y = np.random.default_rng(0).random((37, 1)), np.empty((left.rows, 1))
        b.split.multiply(X[share(37, weights)].copy(), Y)
        np.testing.assert_allclose(whole(Y), B @ X)
        strided = np.repeat(X[share(37, weights)], 2, axis=1)[:, :1]
        np.testing.assert_array_equal(b.split.halo.fetch(strided), X[b.ghosts])


@pytest.mark.parametrize("weights", SPLITS)
@pytest.mark.parametrize(
    "matrix, values, k",
    [
        (A, VALUES, 1),
        (*grid(9, 9, 9), 4),
        (*union(product(path(20), path(20)), ring(150), path(2)), 4),
        (A - 0.5 * sp.eye_array(N), VALUES - 0.5, 1),
        (A * 1e-20, VALUES * 1e-20, 1),
        (*diagonal(np.arange(300.0)[::-1]), 1),
        (*chain(2), 1),
    ],
    ids=["standard", "repeated", "singular", "indefinite", "units", "diagonal", "tiny"],
)
def test_spectra(matrix, values, k, weights):
    solved(matrix, values[:k], weights=weights)


@pytest.mark.parametrize("weights", SPLITS)
def test_generalised_with_massless_rows_and_a_penalty(weights):
    stiffness = sp.block_diag([A, sp.eye_array(200), [[1e36]]])
    mass = sp.diags_array(1.0 * ((np.arange(N + 201) < N) | (np.arange(N + 201) == N + 200)))
    C = sp.block_diag([sp.eye_array(N + 200) + 0.3 * sp.eye_array(N + 200, k=1), [[1.0]]])
    solved(C.T @ stiffness @ C, VALUES[:1], C.T @ mass @ C, weights, blur=1e-14)


def test_the_vectors_are_the_serial_ones_with_their_signs():
    serial = qneig.newton_grassmann(A, 4, threads=1)
    np.testing.assert_allclose(whole(solved(A, VALUES[:4]).eigenvectors), serial.eigenvectors, atol=1e-6)


@pytest.mark.parametrize("weights", SPLITS[:2])
@pytest.mark.parametrize("precond", ["ic", "fsai", "gamg", "amg", "cholesky", "jacobi", "none"])
def test_the_named_preconditioner_runs(precond, weights):
    assert solved(A, VALUES[:1], weights=weights, precond=precond).stats.precond == precond


@pytest.mark.parametrize("update", ["bfgs", "sr1"])
def test_the_papers_method(update):
    assert solved(A, VALUES[:1], method="newton", precond="fsai", update=update).stats.update == update


def test_multigrid_needs_about_the_serial_work():
    matrix, values = grid(300, 290)  # Two levels are spread.
    stats, serial = solved(matrix, values[:1]).stats, qneig.newton_grassmann(matrix, threads=1).stats
    assert "3 levels" in stats.reason
    assert stats.matvecs <= 1.4 * serial.matvecs


def test_auto_takes_what_suits_the_matrix():
    plate, order = (A + sp.eye_array(N)) @ (A + sp.eye_array(N)), np.random.default_rng(0).permutation(N)
    plate, values = plate + 20 * A, (VALUES[:1] + 1) ** 2 + 20 * VALUES[:1]
    signs = sp.diags_array(np.random.default_rng(0).choice([-1.0, 1.0], N))
    plate = sp.csr_array(signs @ plate @ signs)
    assert solved(plate, values).stats.precond == "ic"
    assert solved(plate[order][:, order], values).stats.precond == ("ic" if WORLD.size == 1 else "fsai")
    given = spread(A)
    given.setNearNullSpace(PETSc.NullSpace().create(constant=True))
    assert solved(A, VALUES[:1], given=given).stats.precond == "gamg"


def test_auto_turns_to_a_factor_for_a_beam():
    line, values = chain(300)
    assert solved(line @ line, values[:1] ** 2).stats.precond == "cholesky"


@pytest.mark.parametrize("shift", [0, 0.5])
def test_a_factor_of_a_singular_or_indefinite_matrix(shift):
    line, values = path(200)
    signs = sp.diags_array((-1.0) ** np.arange(200))  # These hide from the chooser that it is indefinite.
    solved(signs @ line @ signs - shift * sp.eye_array(200), values[:1] - shift, precond="cholesky")


def test_a_users_pc_and_a_shell_matrix():
    class Shell:
        def mult(self, _, x, y):
            stored.mult(x, y)

    stored, pc = spread(A * 1e9), PETSc.PC().create()
    pc.setType("bjacobi")
    pc.setOperators(stored)
    shell = PETSc.Mat().createPython(stored.getSizes(), Shell())
    shell.setUp()
    for given in (stored, shell):
        assert "bjacobi" in solved(A * 1e9, VALUES[:1] * 1e9, given=given, precond=pc).stats.reason


@pytest.mark.parametrize("kind", ["baij", "sbaij", "dense", "sell"])
def test_other_stored_types_give_their_entries(kind):
    given = spread(A)
    given.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    given = given.convert(kind, PETSc.Mat())
    assert solved(A, VALUES[:1], given=given).stats.precond == "amg"
    assert given.getType().endswith(kind)


def test_a_shell_in_single_precision_is_named_as_the_cause_of_a_stall():
    class Shell:
        def mult(self, _, x, y):
            stored.mult(x, y)
            y.array[:] = y.array_r.astype(np.float32)

    stored = spread(grid(13, 11)[0])
    shell = PETSc.Mat().createPython(stored.getSizes(), Shell())
    shell.setUp()
    with pytest.raises(qneig.ConvergenceError, match="products with A are not accurate"):
        qneig.newton_grassmann(shell, tol=1e-12)


def test_hints_constraints_and_certificates():
    vectors = np.linalg.eigh(A.toarray())[1][share(N, (0, 1, 2))]
    solved(A, VALUES[:1], weights=(0, 1, 2), x0=vectors[:, 1])
    result = qneig.newton_grassmann(spread(A, (0, 1, 2)), constraints=vectors[:, :2], certify=True)
    np.testing.assert_allclose(result.eigenvalues, VALUES[2:3], rtol=1e-8)
    assert result.certificate.proof and result.certificate.count == 0


@pytest.mark.parametrize("memory", [1, 4, 12])
@pytest.mark.parametrize("kind", [CompactBFGS, CompactSR1, TwoLoopBFGS])
def test_a_compact_update_is_one_reduction_whatever_the_memory(kind, memory):
    rows, rng = share(N), np.random.default_rng(0)
    with Ranks(WORLD) as team:
        P = kind(team, Identity(), rows.stop - rows.start, np.float64, memory)
        for s in rng.standard_normal((memory, N, 1)):
            y = A @ s / 10
            assert P.learn(s[rows].copy(), y[rows].copy())
        before, z = team.reductions, np.empty_like(y[rows])
        P.apply(y[rows].copy(), z)
        assert team.reductions - before == (2 * memory if kind is TwoLoopBFGS else 1)
    np.testing.assert_allclose(whole(z), s, atol=1e-8)


@pytest.mark.parametrize("update, each", [("none", 3), ("bfgs", 4)])
def test_the_reductions_of_an_inner_iteration_are_counted(update, each, monkeypatch):
    sums, counts, solve = [], [], ProjectedPCG.solve
    for name, method in [("sum_over_ranks", Ranks.sum_over_ranks), ("gather", Ranks.gather)]:
        monkeypatch.setattr(Ranks, name, lambda *call, method=method: sums.append(1) or method(*call))

    def counted(*call):
        before, outcome = len(sums), solve(*call)
        counts.append((len(sums) - before) / outcome.steps.max())
        return outcome

    monkeypatch.setattr(ProjectedPCG, "solve", counted)
    stats = solved(A, VALUES[:1], precond="fsai", update=update, max_time=1e6).stats
    assert counts[-1] == max(counts) == each
    assert stats.reductions == len(sums) - (WORLD.size > 1)  # After the result, ranks ask each other about signals.


def changed(i, j, value):
    matrix = sp.lil_array(A)
    matrix[i, j] = value
    return matrix


@pytest.mark.parametrize(
    "matrix, options, message",
    [
        (changed(N - 1, 2, 0.5), {}, rf"not symmetric: A\[2,{N - 1}\] = 0.0 but A\[{N - 1},2\] = 0.5"),
        (changed(N - 1, N - 2, -1.5), {}, rf"not symmetric: A\[{N - 2},{N - 1}\] = -1.0"),
        (changed(N - 1, N - 1, np.nan), {}, rf"NaN at A\[{N - 1},{N - 1}\]"),
        (A, {"precond": A}, "serial only"),
        (A, {"M": A}, "M must be a PETSc Mat"),
        (A, {"k": N + 1}, "too large"),
        (A, {"tol": -1 if LAST else 1e-8}, "tol"),
        (A, {"x0": np.ones(N + 1) if LAST else None}, "x0 must be"),
    ],
)
def test_bad_input_on_any_rank_is_raised_on_all(matrix, options, message):
    with pytest.raises(ValueError, match=message):
        qneig.newton_grassmann(spread(matrix), **options)


def test_rounding_errors_in_the_symmetry_are_forgiven():
    solved(changed(N - 1, N - 2, -1 - 1e-14), VALUES[:1])


@pytest.mark.skipif(WORLD.size == 1, reason="needs two ranks")
def test_the_ranks_must_agree():
    with pytest.raises(ValueError, match="seed must be the same on all ranks"):
        qneig.newton_grassmann(spread(A), seed=WORLD.rank)
    with pytest.raises(ValueError, match="spread over the ranks as the rows of A are"):
        qneig.newton_grassmann(spread(A), M=spread(A, (1, 2, 3)))


def test_one_ranks_clock_stops_all(monkeypatch):
    def jump(step):
        if LAST and step.outer == 1:
            monkeypatch.setattr(time, "perf_counter", lambda now=time.perf_counter: now() + 1e7)

    with pytest.raises(qneig.ConvergenceError, match="max_time") as caught:
        qneig.newton_grassmann(spread(A), precond="none", max_time=1e6, callback=jump)
    assert set(WORLD.allgather(caught.value.result.stats.outer)) <= {1, 2}


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_one_ranks_signal_or_callback_saves_and_stops_all(error, checkpoint):
    def stop(step):
        if step.outer == 2:
            os.kill(os.getpid(), signal.SIGINT) if error is KeyboardInterrupt else 1 / 0

    signal.signal(signal.SIGINT, signal.default_int_handler)
    for keeping in (None, checkpoint):
        with pytest.raises(error):
            qneig.newton_grassmann(spread(A), precond="ic", checkpoint=keeping, callback=stop if LAST else None)
    assert qneig.load_result(checkpoint).stats.outer in (2, 3)
    assert solved(A, VALUES[:1], weights=(0, 2, 1), precond="ic", checkpoint=checkpoint).stats.outer > 3


def test_checkpoints_pass_between_serial_and_distributed_runs(checkpoint):
    M, options = sp.diags_array(np.full(N, 2.0)), {"checkpoint": checkpoint, "precond": "ic"}
    if LAST:
        with pytest.raises(qneig.ConvergenceError):
            qneig.newton_grassmann(A, M=M, max_outer=3, threads=1, **options)
    WORLD.barrier()
    result = solved(A, VALUES[:1] / 2, M, **options)
    np.testing.assert_array_equal(qneig.load_result(checkpoint).eigenvectors, whole(result.eigenvectors))
    assert solved(A, VALUES[:1] / 2, M, (1, 0, 1), **options).stats.outer == result.stats.outer
    for other in (changed(N - 1, N - 1, 4 + 1e-15), grid(31, 24)[0]):
        with pytest.raises(ValueError, match="a different matrix"):
            qneig.newton_grassmann(spread(other), M=spread(other), **options)
    if LAST:
        np.testing.assert_allclose(qneig.newton_grassmann(A, 4, M=M, **options).eigenvalues, VALUES[:4] / 2)


def test_a_failed_save_is_one_warning(checkpoint, monkeypatch, recwarn):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("qneig.io.hdf5.write_rows", full)
    solved(A, VALUES[:1], checkpoint=checkpoint, checkpoint_every=0)
    assert sum(WORLD.allgather(sum("No space" in str(warning.message) for warning in recwarn))) == 1
    assert not checkpoint.exists()


def test_a_near_null_space_goes_to_petscs_multigrid():
    given = spread(A)
    result = qneig.newton_grassmann(given, near_null_space=np.ones(given.getLocalSize()[0]))
    assert result.stats.precond == "gamg" and result.eigenvalues == pytest.approx(VALUES[:1])


def test_a_kind_with_no_mpi_class_is_built_on_each_block(monkeypatch):
    monkeypatch.setitem(KINDS, "toy", Entry("toy_preconditioner:TridiagonalKind"))
    assert "each rank's block, three diagonals" in solved(A, VALUES[:1], precond="toy").stats.reason


@pytest.mark.parametrize("weights", SPLITS)
def test_an_interval_is_counted_and_found(weights, checkpoint):
    expected, options = VALUES[(VALUES > 1) & (VALUES < 1.3)], {"interval": (1, 1.3), "checkpoint": checkpoint}
    with pytest.raises(qneig.ConvergenceError):
        qneig.newton_grassmann(spread(A, weights), max_outer=0, **options)
    result = qneig.newton_grassmann(spread(A), **options)
    assert fault(A, None, result.eigenvalues, whole(result.eigenvectors), expected) is None
    assert result.certificate.proof and result.certificate.count == len(expected)


def test_a_target_the_largest_and_buckling():
    assert qneig.newton_grassmann(spread(A), 3, sigma=2.1).eigenvalues == pytest.approx(nearest(VALUES, 2.1, 3))
    assert qneig.newton_grassmann(spread(A), 3, which="largest").eigenvalues == pytest.approx(VALUES[-3:])
    assert qneig.buckling(spread(sp.csr_array(A @ A)), spread(A), 2).eigenvalues == pytest.approx(VALUES[:2])


def test_lagrange_multipliers():
    fixed = sp.eye_array(1, 200, k=80)
    matrix, M = sp.block_array([[chain(200)[0], fixed.T], [fixed, None]], format="csr"), diagonal([1] * 200 + [0])[0]
    result = qneig.newton_grassmann(spread(matrix), 3, M=spread(M))
    assert result.eigenvalues == pytest.approx(union(chain(80), chain(119))[1][:3])


@pytest.mark.parametrize("weights", SPLITS)
@pytest.mark.parametrize("as_mat", [False, True])
def test_sparse_constraints(as_mat, weights):
    K, M, G, values = cavity(8, 7, 6)
    rows = G[share(G.shape[0], weights)]
    if as_mat:
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        rows = PETSc.Mat().createAIJ(((rows.shape[0], G.shape[0]), (None, G.shape[1])), csr=csr)
    result = solved(K, values[:3], M, weights, constraints=rows, certify=not as_mat)
    assert as_mat or (result.certificate.proof and result.certificate.count == 2)


@pytest.mark.parametrize(("place", "precond"), [(9, "auto"), (9, "amg"), (200, "none")])
def test_above_a_number(place, precond):
    solved(A, VALUES[place : place + 3], above=VALUES[place - 1 : place + 1].mean(), precond=precond, max_memory=1e9)


def test_without_mumps_a_certificate_is_evidence(monkeypatch):
    monkeypatch.setattr("qneig.distributed.mumps.AVAILABLE", False)
    result = qneig.newton_grassmann(spread(A), interval=(1, 1.1))
    assert result.eigenvalues == pytest.approx(VALUES[abs(VALUES - 1.05) < 0.05]) and not result.certificate.proof
    assert not qneig.newton_grassmann(spread(A), certify=True).certificate.proof


@pytest.mark.parametrize("weights", SPLITS)
def test_a_sweep_follows_a_mode_of_another_part_that_drops_below(weights):
    sweep, (other, others) = qneig.Sweep(3), grid(12, 11)
    for lift in (0.1, 0.05, 0.0, -0.11):
        B, values = union((A, VALUES), (other + lift * sp.eye_array(132), others + lift))
        M = 2 * sp.eye_array(len(values), format="csr")
        result = sweep.solve(spread(B, weights), spread(M, weights))
        assert fault(B, M, result.eigenvalues, whole(result.eigenvectors), values[:3] / 2) is None
    np.testing.assert_allclose(sweep.overlaps, np.eye(3, k=1), atol=1e-6)
