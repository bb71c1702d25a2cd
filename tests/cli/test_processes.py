"""What only a real process shows: its imports, signals, terminal and pipes."""

import fcntl
import json
import os
import pty
import re
import resource
import select
import signal
import struct
import subprocess
import sys
import termios

import pytest
import scipy.sparse as sp
from command_line import COMMAND, DARCY

import qneig

# Only a hang takes this long, even with every kernel to compile.
PATIENCE = 600


def imported_by(*arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize("arguments", [["--help"], ["leftmost", "--help"]])
def test_help_loads_nothing_heavy(arguments):
    modules = imported_by(*arguments)
    assert "click" in modules and not modules & {"numpy", "scipy", "numba", "h5py", "matplotlib"}


def test_a_plain_solve_loads_only_what_it_needs():
    modules = imported_by("leftmost", DARCY)
    assert "scipy" in modules and not modules & {"numba", "h5py", "matplotlib", "ssgetpy"}


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_progress_is_live_on_a_terminal_until_a_signal_stops_the_run(tmp_path, number, status):
    sp.save_npz(tmp_path / "slow.npz", qneig.gallery.laplacian(200_000), compressed=False)
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    process = subprocess.Popen(
        [*COMMAND, "leftmost", "slow.npz", "--precond", "none", "-o", "r.h5"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "PYTHONIOENCODING": "utf-8"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(terminal)

    def read_until(pattern):
        shown = b""
        while not re.search(pattern, shown.decode(errors="ignore")):
            assert select.select([screen], [], [], PATIENCE)[0], shown
            assert len(shown) < 100_000, shown[-200:]  # The line is redrawn for as long as the run goes on.
            shown += os.read(screen, 4096)

    try:
        read_until(r"\r\x1b\[K\[\d+:\d\d\] step \d+: λ ≈ \S+, residual \S+, needs \d")
        process.send_signal(number)
        read_until(rf"\r\x1b\[KInterrupted by {number.name}\.")
        assert process.communicate(timeout=PATIENCE)[0] == b""
    finally:
        process.kill()
        os.close(screen)
    assert process.returncode == status
    assert os.listdir(tmp_path) == ["slow.npz"]


def test_ctrl_c_while_the_command_loads_prints_nothing():
    code = """if True:
        import runpy, signal, sys

        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.addaudithook(lambda event, what: event == "import" and what[0] == "click" and signal.raise_signal(2))
        runpy.run_module("qneig", run_name="__main__")
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (-signal.SIGINT, "")


def test_an_interrupt_that_a_finaliser_swallows_still_stops_the_command():
    code = """if True:
        import signal, time
        from qneig.cli.commands import commands

        class Finaliser:
            def __del__(self):
                signal.raise_signal(signal.SIGTERM)

        @commands.command()
        def work():
            Finaliser()
            for _ in range(6000):
                time.sleep(0.01)

        commands(["work"])
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (143, "Interrupted by SIGTERM.\n")


def test_closed_pipes_cost_neither_the_file_nor_the_status(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, "leftmost", DARCY, "-o", tmp_path / "r.h5"], stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0
    assert qneig.load_result(tmp_path / "r.h5").converged


def test_a_failed_write_costs_neither_the_printed_result_nor_the_old_file(tmp_path):
    (tmp_path / "r.h5").write_text("old")
    done = subprocess.run(
        [*COMMAND, "leftmost", DARCY, "--json", "-o", "r.h5"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
    )
    assert done.returncode == 2 and json.loads(done.stdout)["converged"]
    assert done.stderr.splitlines()[-1] == "Error: could not write r.h5: File too large."
    assert os.listdir(tmp_path) == ["r.h5"] and (tmp_path / "r.h5").read_text() == "old"


def test_a_narrow_encoding_gets_our_symbols_spelt_out_and_escapes_for_the_rest(tmp_path):
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([*COMMAND, "leftmost", "--help"], capture_output=True, env=environment)
    assert done.returncode == 0 and b"A u = lambda M u" in done.stdout and rb"\u" not in done.stdout
    (tmp_path / "é節.mtx").symlink_to(DARCY)
    done = subprocess.run([*COMMAND, "info", "é節.mtx"], capture_output=True, env=environment, cwd=tmp_path)
    assert done.returncode == 0 and r"é\u7bc0.mtx" in done.stdout.decode("cp1252")
