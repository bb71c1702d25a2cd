"""What a new process with an empty kernel cache goes through."""

import json
import os
import subprocess
import sys

import pytest
from command_line import DARCY
from spectra import grid

import qneig
from qneig.api import compile_ahead, rehearsal
from qneig.jit import notice
from qneig.linalg.team import Team

GRID = "import sys, qneig; grid = qneig.gallery.laplacian\n"


@pytest.fixture
def cold(tmp_path):
    """Runs a program, and returns what it prints. Calls share one cache, which begins empty."""

    def run(program):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    return run


def test_small_problems_do_not_import_numba(cold):
    program = f"""
qneig.newton_grassmann(grid((6, 5)), 3)
qneig.eigsh(grid((60, 50)), 6, sigma=0)
K, M = qneig.gallery.cantilever(50)
qneig.newton_grassmann(K, 3, M=M, certify=True)
from qneig.cli import main
for command in ("leftmost", "info"):
    main([command, {str(DARCY)!r}], standalone_mode=False)
assert "numba" not in sys.modules
"""
    assert cold(GRID + program).count("the problem is small") == 2


def test_compiling_is_reported_apart_and_does_not_count_towards_the_time_limit(cold):
    program = """
import json, time
from qneig.jit import compiler

# On this clock each translation takes an hour, and all else no time.
now, translate = [0.0], compiler.translate
time.perf_counter = lambda: now[0]
compiler.translate = lambda *arguments: (now.append(now.pop() + 3600), translate(*arguments))[1]
stats = [qneig.newton_grassmann(grid((9, 8)), precond="none", max_time=5, threads=1).stats for _ in range(2)]
print(json.dumps([(each.seconds, each.setup_seconds, each.compile_seconds > 0) for each in stats]))
"""
    assert json.loads(cold(GRID + program)) == [[0, 0, True], [0, 0, False]]


def test_the_second_process_compiles_only_what_the_solve_then_loads(cold, tmp_path):
    cold("from qneig.api import compile_ahead; assert compile_ahead._start(4).wait() == 0")
    program = """
import pathlib
read, original = set(), pathlib.Path.read_bytes
pathlib.Path.read_bytes = lambda path: (original(path), read.add(path.name))[0]
qneig.newton_grassmann(grid((40, 30)), 3, precond="jacobi", threads=1)
print(*(name for name in read if name.endswith(".nbc")))
"""
    ahead, loaded = [entry.name for entry in tmp_path.rglob("*.nbc")], cold(GRID + program).split()
    assert {name.split(".")[1] for name in ahead} == {name.split(".")[1] for name in loaded if name in ahead} != set()


@pytest.mark.parametrize("threads", [1, 2])
def test_the_second_process_needs_a_second_thread_and_ends_with_the_solve(monkeypatch, threads):
    started = []

    def start(width):
        started.append(subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE))
        return started[-1]

    monkeypatch.setattr(compile_ahead, "_start", start)
    with compile_ahead.compiling_ahead(Team(threads), 8):
        assert not started
        for _ in range(2):
            with notice.compiling():
                assert [process.poll() for process in started] == [None] * (threads - 1)
    for process in started:
        assert process.returncode is not None
        process.stdin.close()


def test_after_a_rehearsal_a_solve_of_its_width_compiles_nothing():
    rehearsal.rehearse("k = 3")
    A = grid(110, 100)[0]
    for options in ({}, {"precond": "ic"}, {"precond": "amg"}):
        assert qneig.newton_grassmann(A, 2, **options).stats.compile_seconds == 0
