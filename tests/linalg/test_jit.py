"""The cache of compiled kernels, tried on one tiny kernel."""

import importlib.util
import subprocess
import sys

import numba
import numpy as np
import pytest

from qneig.linalg import jit

KERNEL = """
from qneig.linalg.jit import kernel

@kernel
def total(x):
    return x[0] + x[1]
"""

unix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has its cache folder elsewhere")


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A module with the kernel, and a home folder that does not exist yet."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    (tmp_path / "tiny.py").write_text(KERNEL)
    return tmp_path / "tiny.py"


def call(source, dtype="float64"):
    """Import the module as a new process would. Returns the kernel's value, and how often it was compiled."""
    jit._stamp.cache_clear()
    spec, compiled = importlib.util.spec_from_file_location("tiny", source), []
    module = importlib.util.module_from_spec(spec)
    with pytest.MonkeyPatch.context() as patch, jit.on_compile(lambda: compiled.append(1)):
        patch.setitem(sys.modules, "tiny", module)
        spec.loader.exec_module(module)
        return module.total(np.array([2, 3], dtype)), len(compiled)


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


def test_an_edit_anywhere_in_the_source_is_noticed(source):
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
