"""Compiling and caching kernels, tried on tiny ones."""

import importlib.util
import io
import os
import pickle
import subprocess
import sys
from contextlib import contextmanager

import numba
import numpy as np
import pytest

from qneig.jit import compiler, notice, store
from qneig.jit.clock import Stopwatch

KERNEL = """
from __future__ import annotations

from qneig.jit import helper, kernel
from qneig.linalg.lanes import put, row

@kernel
def total(x):
    return x[0] + x[1]

@kernel
def pick(where, factor):
    x, index = where
    return factor * x[index], x.size, factor > 0

@kernel
def every(x, step):
    return len(x[::step])

@helper
def tripled(x):
    return 3 * abs(x)

@kernel
def triple(X, rows, lanes: Lanes):
    for i in range(min(rows, len(X))):
        put(X, i, tripled(row(X, i, lanes)))
    return len(lanes)
"""

# Begins a program in which Numba seems to be newer than any that was tested.
UNTESTED = "import numba; numba.version_info = numba.version_info._replace(short=(99, 0)); "

unix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has its cache folder elsewhere")


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A module with the kernel, and a home folder that does not exist yet."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    (tmp_path / "tiny.py").write_text(KERNEL)
    return tmp_path / "tiny.py"


@contextmanager
def imported(source):
    """The module, as a new process would import it."""
    store.folders.cache_clear()
    spec = importlib.util.spec_from_file_location("tiny", source)
    module = importlib.util.module_from_spec(spec)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "tiny", module)
        spec.loader.exec_module(module)
        yield module


def call(source, dtype="float64"):
    """Returns the kernel's value, and how often it was compiled."""
    compiled = []
    with imported(source) as module, notice.on_compile(lambda: compiled.append(1)):
        return module.total(np.array([2, 3], dtype)), len(compiled)


def python(source, program, **environment):
    """Run a program in the module's folder."""
    command, environment = [sys.executable, "-Bc", program], os.environ | environment
    return subprocess.run(command, cwd=source.parent, env=environment, capture_output=True, text=True, timeout=300)


def test_cold_processes_with_different_signatures_do_not_mix_up_their_code(source):
    types = ["float64", "float32", "int64"]
    program = "import sys, numpy, tiny; assert tiny.total(numpy.array([2, 3], sys.argv[1])) == 5"
    processes = [subprocess.Popen([sys.executable, "-Bc", program, dtype], cwd=source.parent) for dtype in types]
    assert [process.wait(300) for process in processes] == [0, 0, 0]
    assert [call(source, dtype) for dtype in types] == [(5, 0)] * 3
    assert [file.suffix for file in source.with_name("__pycache__").iterdir()] == [".nbc"] * 3


@pytest.mark.parametrize("length", [0, 40, 1000])
def test_a_truncated_entry_is_replaced(source, length):
    assert call(source) == (5, 1)
    (entry,) = source.with_name("__pycache__").iterdir()
    entry.write_bytes(entry.read_bytes()[:length])
    assert [call(source), call(source)] == [(5, 1), (5, 0)]


ELSEWHERE = """
from enum import IntEnum
from qneig.jit import helper

class Exit(IntEnum):
    DONE = 10

SCALE, OFFSET = 100, 1000

@helper
def scaled(x):
    return SCALE * x
"""


@pytest.mark.parametrize("prologue", ["", UNTESTED])
def test_an_edit_to_whatever_a_kernel_takes_from_another_file_is_noticed(source, prologue):
    body = "scaled(x[0]) + Exit.DONE.value + other.OFFSET"
    source.write_text(KERNEL.replace("x[0] + x[1]", body) + "import other\nfrom other import Exit, scaled")
    program, text = prologue + "import numpy, tiny; print(tiny.total(numpy.ones(1, int)))", ELSEWHERE
    edits = [("", ""), ("= 10\n", "= 20\n"), ("100,", "300,"), ("1000", "4000"), ("SCALE * x", "SCALE * x + 5")]
    for edit, expected in zip(edits, [1110, 1120, 1320, 4320, 4325]):
        source.with_name("other.py").write_text(text := text.replace(*edit))
        assert python(source, program).stdout == f"{expected}\n"


def test_an_edit_that_the_kernel_does_not_depend_on_compiles_nothing(source):
    assert call(source) == (5, 1)
    source.write_text("# A comment" + KERNEL.replace("3 * abs", "4 * abs"))
    assert call(source) == (5, 0)


def test_interpreters_with_different_abis_share_no_code_and_evict_none(source):
    program = "import sys, importlib.machinery as m; import numpy, numba; m.EXTENSION_SUFFIXES.insert(0, '.{}.so')"
    runs = [python(source, program.format(abi) + TRIPLE).stdout for abi in ("314", "314t", "314", "314t")]
    assert [run.split()[-1] for run in runs] == ["True", "True", "False", "False"]


def test_an_edit_to_a_constant_is_noticed(source):
    source.write_text(KERNEL.replace("x[1]", "TERM") + "TERM = 3")
    assert call(source) == (5, 1)
    source.write_text(KERNEL.replace("x[1]", "TERM") + "TERM = 4")
    assert call(source) == (6, 1)


@unix
def test_a_read_only_install_caches_in_the_home_folder(source):
    source.with_name("__pycache__").touch()  # A file in the folder's place stops even root, which permissions do not.
    assert [call(source), call(source)] == [(5, 1), (5, 0)]
    assert list(source.with_name("home").rglob("*.nbc"))


@unix
def test_with_nowhere_to_write_it_still_runs(source):
    source.with_name("__pycache__").touch()
    source.with_name("home").touch()
    assert [call(source), call(source)] == [(5, 1), (5, 1)]


@pytest.mark.parametrize("chosen", [False, True])
def test_a_filled_cache_is_read_where_it_cannot_be_written(source, monkeypatch, chosen):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(source.with_name("chosen")) if chosen else "")
    assert call(source) == (5, 1)
    (filled,) = {entry.parent for entry in source.parent.rglob("*.nbc")}
    can_write = store._can_write  # Permissions would not stop root.
    monkeypatch.setattr(store, "_can_write", lambda folder: folder != filled and can_write(folder))
    assert [call(source), call(source, "int64"), call(source, "int64")] == [(5, 0), (5, 1), (5, 0)]
    assert len(list(filled.iterdir())) == 1


def test_one_translation_serves_every_width_in_every_process(source, monkeypatch):
    translations, translate = [], compiler.translate
    monkeypatch.setattr(compiler, "translate", lambda *arguments: translations.append(1) or translate(*arguments))
    for width in (8, 1, 4, 3):
        X = np.random.default_rng(0).normal(size=(5, width))
        expected = np.vstack([3 * abs(X[:4]), X[4:]])
        with imported(source) as module:
            assert module.triple(X, 4, (0,) * width) == width
        assert np.array_equal(X, expected)
    assert len(translations) == 1


TRIPLE = """
import numpy as np, tiny
from qneig.jit.clock import Stopwatch
watch, X = Stopwatch(), -np.ones((2, 4))
print(tiny.triple(X, 9, (0,) * 4), X.sum(), watch.compile_seconds > 0)
"""


def test_cached_code_runs_without_numba_and_so_does_another_width(source):
    assert python(source, TRIPLE).stdout == "4 24.0 True\n"
    program = "import sys; sys.modules['numba'] = None" + TRIPLE
    assert python(source, program).stdout == "4 24.0 False\n"
    assert python(source, program.replace("4", "8")).stdout == "8 48.0 True\n"


def test_a_call_never_reaches_the_code_of_another_signature(source):
    square, frozen = np.arange(1.0, 17).reshape(4, 4), np.arange(1.0, 5)
    frozen.flags.writeable = False
    arrays = [square, square.T, square[::2, ::-1], square.astype(np.float32), square.astype(int), square[None]]
    arrays += [frozen, square.view(np.memmap), pickle.loads(pickle.dumps(square))]
    with imported(source) as module:
        for x in 2 * arrays:
            index = (0, 1, 2)[-x.ndim :]
            for factor in (3, 0.5, True, np.float32(0.25), np.uint32(7)):
                assert module.pick((x, index), factor) == (factor * x[index], x.size, True)
        with pytest.raises(TypeError, match="list"):
            module.pick([square, (0, 0)], 1)
        with pytest.raises(RuntimeError, match="every"):
            module.every(frozen, 0)


def test_with_an_untested_numba_its_own_cache_serves_with_a_file_for_each_signature(source):
    """Processes that add different signatures to one index can mix up their code."""
    program = UNTESTED + TRIPLE + "print(tiny.triple(np.ones((2, 8)), 9, (0,) * 8), tiny.triple(X, 9, (0,) * 4))"
    runs = [python(source, program) for _ in range(2)]
    assert [(run.stdout, run.stderr) for run in runs] == [("4 24.0 True\n8 4\n", ""), ("4 24.0 False\n8 4\n", "")]
    assert sorted(file.suffix for file in source.with_name("__pycache__").iterdir()) == [".nbc"] * 2 + [".nbi"] * 2


@pytest.mark.parametrize(
    "part", ["translate._Translator.define_pipelines", "machine_code.assemble", "machine_code.load"]
)
def test_after_a_failure_at_any_stage_numba_takes_over_with_one_warning(source, monkeypatch, part):
    monkeypatch.setattr(compiler, "can_translate", True)
    monkeypatch.setattr(f"qneig.jit.{part}", lambda *_: {}["gone"])
    X = -np.ones((2, 4))
    with imported(source) as module, pytest.warns(RuntimeWarning, match="takes over.*gone") as warned:
        assert (module.triple(X, 9, (0,) * 4), X.sum(), module.total(X[0])) == (4, 24, 6)
    assert len(warned) == 1


def test_a_fault_of_the_kernel_is_raised_and_not_blamed_on_the_compiler(source, monkeypatch):
    monkeypatch.setattr(compiler, "can_translate", True)
    with imported(source) as module, pytest.raises(numba.TypingError):
        module.total(1.0)
    assert compiler.can_translate


def test_the_users_own_numba_code_is_not_disturbed(source):
    program = """
import numba, pytest
divide = numba.njit(lambda x, y: np.ones(x) * (x // y))
with pytest.raises(ZeroDivisionError):
    divide(1, 0)
print(divide(2, 1), tiny.total(np.ones(2)))
"""
    assert python(source, TRIPLE + program).stdout == "4 24.0 True\n[2. 2.] 2.0\n"


def test_disabling_numba_is_refused_in_plain_words(source):
    assert "ValueError: NUMBA_DISABLE_JIT is set" in python(source, TRIPLE, NUMBA_DISABLE_JIT="1").stderr


FORK = """
import os, signal, threading, numpy as np, tiny
from qneig.jit.notice import on_compile

compiling, forking = threading.Event(), threading.Event()
os.register_at_fork(before=forking.set)
with on_compile(lambda: (compiling.set(), forking.wait())):
    threading.Thread(target=tiny.total, args=[np.ones(2)]).start()
    compiling.wait()
    if not (child := os.fork()):
        signal.alarm(120)
        os._exit(tiny.total(np.array([2, 3])))
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), tiny.total(np.ones(2, np.float32)))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_child_that_is_forked_while_another_thread_compiles_can_compile(source):
    assert python(source, FORK).stdout == "5 2.0\n"


def test_the_clock_of_a_solve_stands_still_while_a_kernel_compiles(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    monkeypatch.setattr("qneig.jit.clock._compiling._state", (0.0, None))
    watch, now[0] = Stopwatch(), 1.0
    with notice.compiling():
        now[0] = 4.0
        assert (watch.seconds, watch.compile_seconds) == pytest.approx((1, 3))
        now[0] = 9.0
    now[0] = 11.0
    assert (watch.seconds, watch.compile_seconds) == pytest.approx((3, 8))


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(("stream", "notices"), [(Terminal, 1), (Notebook, 1), (io.StringIO, 0)])
def test_someone_who_is_watching_is_told_once(source, monkeypatch, stream, notices):
    monkeypatch.setattr(notice, "_has_told", False)
    monkeypatch.setattr(sys, "stderr", stream())
    with imported(source) as module:
        assert module.total(np.ones(2)) == module.total(np.ones(2, int)) == 2
    assert sys.stderr.getvalue().count("Compiling kernels") == notices
