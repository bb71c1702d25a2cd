"""Stopping and resuming in the library."""

import errno
import os
import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from checkpoints import Counted, assert_right, grid, stopped

from qneig import ConvergenceError, load_result, newton_grassmann
from qneig.checkpoint.files import read_checkpoint
from qneig.eigen import interrupts
from qneig.io import hdf5

pytestmark = pytest.mark.usefixtures("compiled_route")

A, VALUES = grid()
N = A.shape[0]
MASS = sp.diags_array(np.linspace(1, 2, N), format="csr")
FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture
def ctrl_c():
    """SIGINT raises KeyboardInterrupt, even if the tests were started with it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def assert_refused(path, match, *arguments, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=match):
        newton_grassmann(*arguments, checkpoint=path, **options)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_saving_changes_no_bit_and_each_step_is_in_the_file(path):
    seen = []
    plain = newton_grassmann(A, 3)
    result = newton_grassmann(
        A, 3, checkpoint=path, checkpoint_every=0, callback=lambda step: seen.append(load_result(path))
    )
    assert np.array_equal(result.eigenvectors, plain.eigenvectors) and result.stats.matvecs == plain.stats.matvecs
    assert [saved.history[-1] for saved in seen] == list(result.history)
    assert seen[0].history[0].phase == "start" and not any(saved.converged for saved in seen)
    assert load_result(path).stats == result.stats and os.listdir(path.parent) == [path.name]


def test_between_intervals_nothing_is_written(path):
    steps = []
    newton_grassmann(
        A, checkpoint=path, checkpoint_every=np.inf, callback=lambda _: steps.append(load_result(path).stats.outer)
    )
    assert len(steps) > 3 and set(steps) == {0}


@pytest.mark.parametrize(
    "options",
    [
        {"k": 3, "precond": "amg"},
        {"k": 1, "precond": "ic", "update": "sr1", "method": "newton"},
        {"k": 3, "precond": "jacobi", "update": "bfgs", "memory": 2},
        {"k": 1, "precond": "cholesky", "certify": True},
    ],
    ids=str,
)
def test_a_run_of_single_steps_is_about_as_long_as_one_left_alone(path, options):
    alone, runs = newton_grassmann(A, **options), 0
    while (runs := runs + 1) < 2 * alone.stats.outer:
        try:
            result = newton_grassmann(A, checkpoint=path, max_outer=1, **options)
            break
        except ConvergenceError as error:
            result = error.result
    assert_right(result, A, VALUES, options["k"])
    assert [step.outer for step in result.history] == list(range(runs + 1))
    assert result.stats.inner <= 1.15 * alone.stats.inner + 2 and runs <= 1.15 * alone.stats.outer + 1
    for field in ("matvecs", "seconds"):
        assert (np.diff([getattr(step, field) for step in result.history]) > 0).all()


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("how", ["signal", "exception"])
def test_an_interrupt_costs_under_15_percent_more_products(path, ctrl_c, k, share, how):
    def interrupt(count):
        if count == int(share * alone.count):
            if how == "exception":
                raise KeyboardInterrupt
            ctrl_c()

    B, values = grid(60, 47)
    alone, operator = Counted(B), Counted(B, interrupt)
    newton_grassmann(alone, k)
    with pytest.raises(KeyboardInterrupt):
        newton_grassmann(operator, k, checkpoint=path)
    assert operator.count <= share * alone.count + 20
    result = newton_grassmann(operator, k, checkpoint=path)
    assert_right(result, B, values, k)
    assert operator.count <= 1.15 * alone.count
    assert how == "exception" or result.stats.matvecs == operator.count


def test_an_operator_that_fails_at_any_product_leaves_a_checkpoint_that_finds_the_leftmost(tmp_path):
    def fail(count):
        if count == moment:
            raise RuntimeError("lost the device")

    B, values = grid(7, 5)
    second = np.linalg.eigh(B.toarray())[1][:, 1]
    newton_grassmann(whole := Counted(B), x0=second)
    for moment in range(1, whole.count + 1):
        options = {"x0": second, "checkpoint": tmp_path / f"{moment}.h5"}
        with pytest.raises(RuntimeError, match="lost the device"):
            newton_grassmann(Counted(B, fail), **options)
        assert_right(newton_grassmann(Counted(B), **options), B, values, 1)


def test_an_exception_from_the_callback_saves_that_step(path):
    with pytest.raises(ZeroDivisionError):
        newton_grassmann(A, checkpoint=path, callback=lambda step: 1 / (step.outer - 3))
    assert load_result(path).stats.outer == 3


def test_a_second_ctrl_c_ends_the_run_at_once(path, ctrl_c, monkeypatch):
    def twice(step):
        if step.outer == 3:
            ctrl_c()
            ctrl_c()
            pytest.fail("the second one had to wait too")

    monkeypatch.setattr(interrupts, "_ECHO", -1)
    with pytest.raises(KeyboardInterrupt):
        newton_grassmann(A, checkpoint=path, callback=twice)
    assert load_result(path).stats.outer == 0
    assert_right(newton_grassmann(A, checkpoint=path), A, VALUES, 1)


def test_a_handler_that_raises_nothing_stops_nothing(path):
    heard = []
    before = signal.signal(signal.SIGUSR1, lambda *_: heard.append(1))
    try:
        result = newton_grassmann(A, checkpoint=path, callback=lambda _: signal.raise_signal(signal.SIGUSR1))
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert result.converged and len(heard) == len(result.history)


@pytest.mark.parametrize("kind", [sp.csr_array, Counted])
def test_a_finished_checkpoint_returns_at_once(path, kind):
    first = newton_grassmann(kind(A), 3, checkpoint=path)
    before, operator = path.read_bytes(), kind(A)
    again = newton_grassmann(operator, 3, tol=1e-6, checkpoint=path, callback=pytest.fail)
    assert np.array_equal(again.eigenvectors, first.eigenvectors) and again.stats == first.stats
    assert path.read_bytes() == before
    assert getattr(operator, "count", 0) <= 3 + 2 + 3  # The test of symmetry, the probe, and a residual for each pair.


def test_a_change_too_small_for_the_probe_is_not_answered_from_the_file(path):
    newton_grassmann(Counted(A), tol=1e-11, checkpoint=path)
    B = A + 1e-10 * sp.eye_array(N)
    assert_right(newton_grassmann(Counted(B), tol=1e-11, checkpoint=path), B, VALUES + 1e-10, 1, tol=1e-11)


def test_more_pairs_a_tighter_tolerance_and_a_certificate_carry_on(path):
    last = newton_grassmann(A, 1, tol=1e-3, checkpoint=path)
    for k, tol, certify in [(1, 1e-9, False), (2, 1e-9, False), (3, 1e-11, False), (3, 1e-11, True)]:
        result = newton_grassmann(A, k, tol=tol, certify=certify, checkpoint=path)
        assert_right(result, A, VALUES, k, tol=tol)
        assert result.history[: len(last.history)] == last.history and result.stats.matvecs > last.stats.matvecs
        last = result
    assert load_result(path).certificate.proof


def test_a_finished_run_drops_its_quasi_newton_pairs_and_can_still_be_taken_further(path):
    widths = []

    def look(_):
        widths.append(read_checkpoint(path).window.shape[1])

    newton_grassmann(A, 2, tol=1e-6, precond="ic", checkpoint=path, checkpoint_every=0, callback=look)
    assert max(widths) > 0 and read_checkpoint(path).window.shape == (N, 0)
    assert_right(newton_grassmann(A, 2, tol=1e-10, precond="ic", checkpoint=path), A, VALUES, 2, tol=1e-10)


def test_the_pairs_are_saved_before_a_certificates_factorisation(path, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("qneig.eigen.verify.verifier.count_in", exhausted)
    with pytest.raises(MemoryError):
        newton_grassmann(A, certify=True, checkpoint=path)
    assert load_result(path).history[-1].locked == 1


def test_fewer_pairs_never_cost_the_saved_ones(path):
    stopped(A, 3, checkpoint=path, precond="amg")
    before = path.read_bytes()
    with pytest.warns(RuntimeWarning, match="unfinished run for 3 pairs"):
        assert_right(newton_grassmann(A, 1, checkpoint=path), A, VALUES, 1)
    assert path.read_bytes() == before
    newton_grassmann(A, 3, checkpoint=path)
    assert_right(newton_grassmann(A, 2, checkpoint=path), A, VALUES, 2)
    assert len(load_result(path).eigenvalues) == 3


def test_other_options_take_over(path):
    stopped(A, 3, checkpoint=path, precond="jacobi", update="sr1")
    result = newton_grassmann(A, 3, checkpoint=path, precond="ic", update="bfgs", method="newton")
    assert_right(result, A, VALUES, 3)
    assert (result.stats.precond, result.stats.update, result.stats.method) == ("ic", "bfgs", "newton")


def test_a_complex_pencil_in_odd_units_with_constraints(path):
    phases = sp.diags_array(np.exp(1j * np.arange(N)))
    B, M = sp.csr_array(1e12 * phases @ A @ phases.conj()), 1e-9 * MASS
    values, vectors = scipy.linalg.eigh(B.toarray(), M.toarray(), subset_by_index=[0, 3])
    stopped(B, M=M, constraints=vectors[:, :2], checkpoint=path)
    mixed = vectors[:, :2] @ np.array([[1, 2j], [3, -1]])
    assert_right(newton_grassmann(B, M=M, constraints=mixed, checkpoint=path), B, values[2:], 1, M)


def test_the_file_has_the_callers_row_order(path):
    B, values = grid(150, 140)
    order = np.random.default_rng(0).permutation(B.shape[0])
    B = B[order][:, order]
    stopped(B, checkpoint=path)
    with h5py.File(path) as file:
        u = file["checkpoint/basis"][:, 0]
        assert u @ B @ u == pytest.approx(file["eigenvalues"][0])
    assert_right(newton_grassmann(B, checkpoint=path), B, values, 1)


@pytest.mark.parametrize(
    "same", [sp.coo_matrix, lambda B: B.toarray(), lambda B: B.astype(int), Counted, lambda B: B + 0j * B]
)
def test_the_same_matrix_in_another_form_resumes(path, same):
    stopped(A, checkpoint=path)
    result = newton_grassmann(same(A), checkpoint=path)
    assert_right(result, A, VALUES, 1)
    assert result.history[:4] == load_result(path).history[:4] and result.history[3].outer == 3


def test_an_operator_may_round_differently(path):
    stopped(Counted(A), steps=0, checkpoint=path)
    assert_right(newton_grassmann(Counted(A * (1 + 4e-16)), checkpoint=path), A, VALUES, 1)


@pytest.mark.parametrize("kind", [sp.csr_array, Counted])
def test_another_problem_is_refused(path, kind):
    C, nudge = np.eye(N)[:, :2], sp.csr_array(([1e-6], ([5], [5])), shape=A.shape)
    stopped(kind(A), M=kind(MASS), constraints=C, checkpoint=path)
    assert_refused(path, "different matrix", kind(A + nudge), M=kind(MASS), constraints=C)
    assert_refused(path, "690 rows where this one has 20", kind(grid(5, 4)[0]))
    assert_refused(path, "different mass matrix", kind(A), M=kind(MASS + nudge), constraints=C)
    assert_refused(path, "with a mass matrix", kind(A), constraints=C)
    assert_refused(path, "different set of constraints", kind(A), M=kind(MASS), constraints=C[:, :1])
    assert_refused(path, "with a set of constraints", kind(A), M=kind(MASS))


def test_files_that_cannot_be_resumed_are_refused(path):
    stopped(A, checkpoint=path)
    whole = path.read_bytes()
    for content, match in [
        (b"", "not a qneig checkpoint"),
        (b"notes", "not a qneig checkpoint"),
        (whole[:-9], "damaged"),
    ]:
        path.write_bytes(content)
        assert_refused(path, match, A)
    for name, match in [
        ("format_version", "newer qneig"),
        ("checkpoint/format_version", "newer qneig"),
        *((name, "damaged") for name in ("eigenvectors", "checkpoint/basis", "checkpoint/probe_A")),
    ]:
        path.write_bytes(whole)
        with h5py.File(path, "r+") as file:
            file[name][...] = 99 if name.endswith("format_version") else file[name][()] + 1
        assert_refused(path, match, A)
    path.write_bytes(whole.replace(b'"draws": ', b'"draws":1'))
    assert_refused(path, "damaged", A)
    for name, match in [("checkpoint", "a result, not a checkpoint"), ("format", "not a qneig checkpoint")]:
        path.write_bytes(whole)
        with h5py.File(path, "r+") as file:
            del file[name]
        assert_refused(path, match, A)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"checkpoint": "missing/run.h5"}, "folder does not exist"),
        ({"checkpoint": "."}, "Is a folder"),
        ({"checkpoint": True}, "path of a file"),
        ({"checkpoint": "run.h5", "checkpoint_every": -1}, "checkpoint_every"),
    ],
)
def test_bad_arguments_are_found_before_any_product(tmp_path, monkeypatch, options, match):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=match):
        newton_grassmann(Counted(A, pytest.fail), **options)
    assert not os.listdir()


def test_a_second_run_in_the_same_process_is_refused(path):
    running, tried = threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(newton_grassmann, A, checkpoint=path, callback=lambda _: (running.set(), tried.wait()))
        first.add_done_callback(lambda _: running.set())
        running.wait()
        try:
            (path.parent / "link.h5").symlink_to(path)
            with pytest.raises(ValueError, match="in use by another run"):
                newton_grassmann(A, checkpoint=path.parent / "link.h5")
        finally:
            tried.set()
        assert_right(first.result(), A, VALUES, 1)


def test_a_full_disk_warns_once_and_costs_nothing(path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    stopped(A, checkpoint=path)
    before = path.read_bytes()
    monkeypatch.setattr(hdf5, "write_rows", full)
    with pytest.warns(RuntimeWarning, match="could not write the checkpoint.*No space") as caught:
        assert_right(newton_grassmann(A, checkpoint=path, checkpoint_every=0), A, VALUES, 1)
    assert len(caught) == 1 and path.read_bytes() == before and os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("kind", [sp.csr_array, Counted])
def test_the_version_1_file_opens_whole_and_resumes(path, kind):
    """qneig 0.1.0 wrote it, with k=2, precond="jacobi", update="bfgs", memory=2 and max_outer=8. It stays as it is."""
    B, M, C = grid(9, 7)[0], sp.diags_array(1 + np.arange(63) / 64), np.eye(63)[:, :1]
    shutil.copy(FIXTURES / "checkpoint_v1.h5", path)
    saved = read_checkpoint(path)
    assert (saved.result.converged, len(saved.result.history), saved.window.shape) == (False, 9, (63, 4))
    options = {"precond": "jacobi", "update": "bfgs", "memory": 2} if kind is sp.csr_array else {}
    result = newton_grassmann(kind(B), 2, M=M, constraints=C, checkpoint=path, **options)
    assert result.history[:9] == saved.result.history
    values = scipy.linalg.eigvalsh(B.toarray()[1:, 1:], M.toarray()[1:, 1:])
    np.testing.assert_allclose(result.eigenvalues, values[:2], rtol=1e-10)
