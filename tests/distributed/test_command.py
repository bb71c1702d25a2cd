import os
import signal
import time

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from command_line import DATA, run
from launching import finish, job, launch, needs_mpi, rank_ids
from matrix_writers import abaqus, petsc
from spectra import fault, grid

import qneig

pytestmark = needs_mpi

A, VALUES = grid(60, 47)

# The command, which after step 3 waits for the file in its first argument to go.
PAUSING = """
import os, sys, time
from qneig.cli import main, solving

def pause(step):
    if step.outer == 3:
        open(sys.argv[1], "w").close()
        while os.path.exists(sys.argv[1]):
            time.sleep(0.01)
    return ""

solving.describe_step = pause
main(sys.argv[2:])
"""

# The command twice over, the first time to compile. It prints the most memory that Python held during the second.
MEASURING = """
import os, sys, tracemalloc
from qneig.cli import main

for traced in (False, True):
    if traced:
        tracemalloc.start()
    main(sys.argv[1:], standalone_mode=False)
os.write(1, b"peak %d\\n" % tracemalloc.get_traced_memory()[1])  # One write, so that ranks do not interleave.
"""


def command(ranks, *arguments):
    return launch(ranks, "-m", "qneig", *arguments, "--mpi")


@pytest.fixture
def matrix(tmp_path):
    (tmp_path / "A.petsc").write_bytes(petsc(A))
    return tmp_path / "A.petsc"


def test_petsc_input_gives_one_report_and_a_serial_result_file(tmp_path):
    M, both, output = sp.diags_array(np.full(A.shape[0], 4.0)), tmp_path / "both.petsc", tmp_path / "modes.h5"
    both.write_bytes(petsc(A, ">i8") + petsc(M, ">i8"))
    done = command(3, "leftmost", both, "--var", 1, "--mass-var", 2, "-k", 4, "--json", "-o", output)
    assert (done.status, done.json["rows"], done.err.count("Wrote")) == (0, A.shape[0], 1)
    result = qneig.load_result(output)
    assert fault(A, M, result.eigenvalues, result.eigenvectors, VALUES[:4] / 4) is None
    after = command(2, "leftmost", both, "--var", 1, "--mass-var", 2, "--constraints", output, "--json")
    np.testing.assert_allclose(after.json["eigenvalues"], VALUES[4:5] / 4)


def test_any_other_format_is_read_by_the_first_rank(tmp_path):
    arguments = ("leftmost", DATA / "graph.mtx", "--laplacian", "-k", 2, "--json")
    done = command(2, *arguments, "-o", tmp_path / "modes.mat")
    np.testing.assert_allclose(done.json["eigenvalues"], run(*arguments).json["eigenvalues"], atol=1e-12)
    assert scipy.io.loadmat(tmp_path / "modes.mat")["eigenvectors"].shape == (done.json["rows"], 2)


def test_the_first_rank_finds_the_modal_masses_and_writes_csv(tmp_path):
    K, keys = grid(12, 9)[0].toarray(), [(1 + row // 3, 1 + row % 3) for row in range(108)]
    for name, matrix in (("K.mtx", K), ("M.mtx", np.diag(1.0 + np.arange(108)))):
        (tmp_path / name).write_text(abaqus(matrix, keys))
    arguments = ("leftmost", tmp_path / "K.mtx", "--mass", tmp_path / "M.mtx", "-k", 2, "--json")
    ours, serial = command(2, *arguments, "-o", tmp_path / "modes.csv").json, run(*arguments).json
    np.testing.assert_allclose(ours["participation"]["factors"], serial["participation"]["factors"], rtol=1e-5)
    assert (tmp_path / "modes.csv").read_text().splitlines()[-1].startswith('"36.3",')


def test_memory_is_shared_out(tmp_path):
    (tmp_path / "A.petsc").write_bytes(petsc(grid(400, 300)[0]))
    arguments = ("leftmost", tmp_path / "A.petsc", "--mpi", "-q", "--max-outer", 1, "--precond", "jacobi")
    files = ("-o", tmp_path / "modes.h5", "--checkpoint", tmp_path / "run.h5")
    peaks = []
    for ranks in (1, 3):
        lines = launch(ranks, "-c", MEASURING, *arguments, *files).out.splitlines()
        peaks.append(max(int(line.split()[1]) for line in lines if line.startswith("peak")))
    assert peaks[1] < 0.45 * peaks[0]


@pytest.mark.parametrize(
    "options, message",
    [(["--tl"], "No such option"), (["-k", 9999], "too large"), (["-o", "modes.npz"], "use .h5")],
)
def test_a_refusal_is_printed_once(matrix, options, message, monkeypatch):
    monkeypatch.chdir(matrix.parent)
    done = command(2, "leftmost", matrix, *options)
    assert (done.status, done.message.count(message), "Traceback" in done.err) == (2, 1, False)


def test_damage_in_the_last_ranks_rows(matrix):
    damaged = A.copy()
    damaged.indices[-1] = A.shape[0]
    matrix.write_bytes(petsc(damaged))
    done = command(2, "leftmost", matrix)
    assert (done.status, done.message.count("column index is out of range")) == (2, 1)


@pytest.mark.parametrize("number, ranks", [(signal.SIGKILL, 3), (signal.SIGTERM, 0)])
def test_a_run_on_two_ranks_is_stopped_and_resumes_on_another_number(matrix, tmp_path, number, ranks):
    paused, checkpoint, every = tmp_path / "paused", tmp_path / "run.h5", 0 if number == signal.SIGKILL else 1000
    options = ("--mpi", "--precond", "ic", "-k", 4, "--checkpoint", checkpoint, "--checkpoint-every", every)
    with job(2, "-c", PAUSING, paused, "leftmost", matrix, *options) as process:
        while not paused.exists():
            assert process.poll() is None, finish(process).err
            time.sleep(0.02)
        os.kill(rank_ids(process)[1], number)
        while process.poll() is None:
            paused.unlink(missing_ok=True)
            time.sleep(0.02)
        assert finish(process).status == 128 + number
    stopped = qneig.load_result(checkpoint)
    assert stopped.stats.outer >= 3 and not stopped.converged
    done = command(ranks, "resume", checkpoint, "--json") if ranks else run("resume", checkpoint, "--json")
    assert done.message.count(f"from step {stopped.stats.outer}") == 1
    result = qneig.load_result(checkpoint)
    assert fault(A, None, result.eigenvalues, result.eigenvectors, VALUES[:4]) is None
