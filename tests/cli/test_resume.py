"""Checkpoints on the command line, in this process and in real ones that get killed."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from checkpoints import assert_right, grid, stopped
from command_line import COMMAND, run

from qneig import load_result
from qneig.checkpoint.files import read_checkpoint

A, VALUES = grid()
START = ["leftmost", "A.npz", "-k", "3", "--precond", "jacobi", "--checkpoint", "run.h5"]

# Runs the command, and sends itself a signal at the given call of a function.
SABOTAGED = """if True:
    import importlib, itertools, os, sys
    from qneig.cli import main

    module, *owners, name = sys.argv[1].split(":")
    owner = importlib.import_module(module)
    for part in owners:
        owner = getattr(owner, part)
    original, calls = getattr(owner, name), itertools.count(1)

    def sabotaged(*arguments):
        if next(calls) == int(sys.argv[2]):
            os.kill(os.getpid(), int(sys.argv[3]))
        return original(*arguments)

    setattr(owner, name, sabotaged)
    main(sys.argv[4:])
"""
PRODUCT = "qneig.linalg.operators:Stored:apply"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "job").mkdir()
    monkeypatch.chdir(tmp_path / "job")
    sp.save_npz("A.npz", A)
    return tmp_path / "job"


def sabotaged(function, call, number, *arguments):
    return subprocess.Popen(
        [sys.executable, "-c", SABOTAGED, function, str(call), str(int(number)), *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def assert_resumes():
    assert run("resume", "run.h5", "--checkpoint-every", "60").status == 0
    assert_right(load_result("run.h5"), A, VALUES, 3)
    assert sorted(os.listdir()) == ["A.npz", "run.h5"]


def test_resume_repeats_the_command_from_another_folder(folder, monkeypatch):
    sp.save_npz("M.npz", 2 * sp.eye_array(A.shape[0], format="csr"))
    assert run("leftmost", "A.npz", "-o", "first.npz").status == 0
    first = run(*START, "--mass", "M.npz", "--constraints", "first.npz", "-o", "out.npz", "--hz", "--max-time", "0")
    assert first.status == 3 and "carry on from run.h5" in first.message
    shown = run("info", "run.h5")
    assert "NOT CONVERGED" in shown.out and "qneig resume run.h5" in shown.out
    assert run("info", "run.h5", "--json").json["converged"] is False
    monkeypatch.chdir(folder.parent)
    second = run("resume", "job/run.h5")
    assert second.status == 0 and "Resuming" in second.err and "Hz" in second.out and "jacobi" in second.out
    np.testing.assert_allclose(load_result("job/out.npz").eigenvalues, VALUES[1:4] / 2)
    assert "already holds" in run("resume", "job/run.h5").err


def test_resume_goes_on_to_more_pairs_and_the_plot_shows_all_runs():
    assert run("leftmost", "A.npz", "--tol", "1e-3", "--checkpoint", "run.h5").status == 0
    assert run("resume", "run.h5", "-k", "3", "--tol", "1e-10").status == 0
    assert_right(load_result("run.h5"), A, VALUES, 3, tol=1e-10)
    assert run("plot", "run.h5").status == 0 and os.path.getsize("convergence.png")


def test_a_moved_folder_resumes_and_leaves_files_elsewhere_alone(folder, monkeypatch):
    run(*START, "--max-outer", "2", "-o", "out.h5")
    run(*START[:-1], "other.h5", "--max-outer", "2", "-o", "../outside.h5")
    monkeypatch.chdir(folder.parent)
    shutil.move("job", "moved")
    assert run("resume", "moved/run.h5").status == 0 and load_result("moved/out.h5").converged
    assert "will not be written" in run("resume", "moved/other.h5").message
    assert not load_result("outside.h5").converged


def test_what_cannot_be_resumed_says_why():
    def refusal(*arguments):
        done = run(*arguments)
        assert done.status == 2
        return done.message

    run(*START, "--max-outer", "2")
    stopped(A, checkpoint="python.h5")
    before = Path("run.h5").read_bytes()
    assert "from Python" in refusal("resume", "python.h5")
    assert "No such file" in refusal("resume", "absent.h5")
    assert "not a qneig checkpoint" in refusal("resume", "A.npz")
    assert "not a qneig checkpoint" in refusal(*START[:-1], "A.npz")
    assert "is a checkpoint, not a matrix" in refusal("leftmost", "run.h5")
    assert "would replace the checkpoint" in refusal(*START, "-o", "./run.h5")
    assert "cannot write the checkpoint" in refusal("leftmost", "absent.mtx", "--checkpoint", "no/run.h5")
    assert "needs --checkpoint" in refusal("leftmost", "A.npz", "--checkpoint-every", "5")
    sp.save_npz("A.npz", 2 * A)
    assert "different matrix" in refusal("resume", "run.h5")
    os.remove("A.npz")
    assert "no longer there" in refusal("resume", "run.h5")
    assert Path("run.h5").read_bytes() == before


def test_decoupled_rows_are_left_out_and_stay_out():
    B = sp.csr_array(sp.block_diag([1e-6 * sp.eye_array(2), A]))
    sp.save_npz("A.npz", B)
    assert "--drop-decoupled" in run("leftmost", "A.npz").out
    assert run(*START, "--drop-decoupled", "--max-outer", "2").status == 3
    for output in ("resumed.h5", "finished.h5"):
        assert run("resume", "run.h5", "-o", output).status == 0
    for path in ("run.h5", "resumed.h5", "finished.h5"):
        assert_right(load_result(path), B, VALUES, 3)
        assert not load_result(path).eigenvectors[:2].any()
    after = run("leftmost", "A.npz", "--drop-decoupled", "--constraints", "run.h5", "--json")
    assert after.json["eigenvalues"] == pytest.approx([VALUES[3]])


def test_kills_at_seeded_moments_cost_only_the_last_step():
    # A save makes four calls of write_rows and two of fsync: before its rename, and after.
    rng, steps, leftovers = np.random.default_rng(4), [], set()
    for function in ("qneig.io.hdf5:write_rows", "os:fsync", PRODUCT, "os:replace") * 2:
        call = rng.integers(5, 12) if "qneig" in function else rng.integers(2, 4)
        process = sabotaged(function, call, signal.SIGKILL, *START, "--max-inner", "3", "--checkpoint-every", "0")
        process.communicate()
        assert process.returncode == -signal.SIGKILL
        steps.append(read_checkpoint("run.h5").result.stats.outer)
        leftovers |= {name for name in os.listdir() if name.endswith(".tmp")}
    assert steps == sorted(steps) and steps[-1] >= 6 and len(leftovers) >= 4
    assert_resumes()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1], ids=lambda number: number.name)
def test_a_signal_saves_the_run_within_a_step(number):
    process = sabotaged(PRODUCT, 30, number, *START)
    out, err = process.communicate()
    assert (process.returncode, out) == (128 + number, "")
    assert err.endswith(f"To carry on: qneig resume run.h5\nInterrupted by {number.name}.\n")
    saved = load_result("run.h5")
    assert saved.stats.outer > 0 and not saved.converged and saved.stats.matvecs <= 4 * (32 + saved.stats.outer + 1)
    assert_resumes()


def test_a_live_run_can_be_looked_at_but_not_joined():
    process = sabotaged(PRODUCT, 30, signal.SIGSTOP, *START)
    try:
        assert os.WIFSTOPPED(os.waitpid(process.pid, os.WUNTRACED)[1])
        before = Path("run.h5").read_bytes()
        assert run("info", "run.h5").status == 0
        second = run("resume", "run.h5")
        assert second.status == 2 and "in use by another run" in second.message
        assert Path("run.h5").read_bytes() == before
    finally:
        process.kill()
        process.communicate()
    assert_resumes()


def test_kills_from_outside_while_a_reader_watches():
    rng, steps = np.random.default_rng(1), 0
    for _ in range(3):
        process = subprocess.Popen([*COMMAND, *START, "--max-inner", "3", "--checkpoint-every", "0", "-q"])
        try:
            while not os.path.exists("run.h5") or read_checkpoint("run.h5").result.stats.outer < steps + 2:
                if process.poll() is not None:
                    break
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 0.03))
        finally:
            process.kill()
        assert process.wait() in (0, -signal.SIGKILL)
        steps = read_checkpoint("run.h5").result.stats.outer
    assert_resumes()


def test_a_disk_that_fills_keeps_the_checkpoint_and_the_result():
    run(*START, "--max-outer", "2")
    before = Path("run.h5").read_bytes()
    done = subprocess.run(
        [*COMMAND, "resume", "run.h5", "--checkpoint-every", "0"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2,) * 2),
    )
    assert done.returncode == 0 and f"{VALUES[2]:.6e}"[:7] in done.stdout
    assert done.stderr.count("Warning: could not write the checkpoint") == 1
    assert Path("run.h5").read_bytes() == before
    assert_resumes()


def test_the_record_of_the_command_keeps_its_names(folder):
    """Checkpoints store them, and every later release has to resume from those."""
    reading = {"var": "A", "mass": "M.npz", "mass_var": "M", "layout": "dense", "index_base": 1, "skip_lines": 0}
    reading |= {"decimal": "point"}
    np.savez("both.npz", A=A.toarray())
    np.savez("M.npz", M=np.eye(A.shape[0]))
    options = [word for name, value in reading.items() for word in ("--" + name.replace("_", "-"), value)]
    run("leftmost", "both.npz", *options, "--no-mirror", "--drop-decoupled", "--max-outer", 0, *START[-2:])
    flags = {"mirror": False, "drop_decoupled": True, "laplacian": False, "sum_edges": False}
    source = reading | flags | {"file": str(folder / "both.npz"), "mass": str(folder / "M.npz")}
    unset = {"constraints": None, "output": None, "plot": None, "hz": False}
    assert read_checkpoint("run.h5").provenance.command == {"folder": str(folder), "source": source, **unset}


@pytest.mark.parametrize("worse", [("-k", 2), ("-k", 6, "--max-outer", 1)])
def test_a_worse_result_replaces_a_converged_output_only_if_that_is_named(worse):
    assert run(*START, "-o", "modes.h5").status == 0
    before = Path("modes.h5").read_bytes()
    assert "was kept" in run("resume", "run.h5", *worse).message
    assert Path("modes.h5").read_bytes() == before
    run("resume", "run.h5", *worse, "-o", "modes.h5")
    assert len(load_result("modes.h5").eigenvalues) == worse[1]


def test_a_better_result_replaces_the_output_even_after_a_worse_one():
    run(*START, "-o", "modes.h5")
    run("resume", "run.h5", "-k", 6, "--max-outer", 1)
    assert run("resume", "run.h5").status == 0
    assert len(load_result("modes.h5").eigenvalues) == 6


def test_a_checkpoint_that_cannot_be_written_gives_its_answer_but_goes_no_further(monkeypatch):
    def read_only(path):
        raise PermissionError(13, "Permission denied", path)

    run(*START)
    monkeypatch.setattr("qneig.checkpoint.files.check_writable", read_only)
    assert run("resume", "run.h5", "-o", "modes.h5").status == 0
    assert load_result("modes.h5").converged
    assert "cannot write the checkpoint" in run("resume", "run.h5", "-k", 6).message


def test_after_a_failed_save_the_advice_is_not_to_resume(monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("qneig.checkpoint.checkpointer.write_checkpoint", full)
    message = run(*START, "--max-outer", 1).message
    assert "was not saved" in message and "carry on from" not in message
