"""Windows's rules for files, played on any system. scripts/platforms.py tries the same under Wine."""

import errno
import os
from types import SimpleNamespace

import psutil
import pytest
from command_line import DARCY, run

import qneig
from qneig.checkpoint import lock
from qneig.io import atomic, hdf5


@pytest.fixture
def windows(monkeypatch, tmp_path):
    """A mapped file cannot be replaced, and an open one cannot be removed. Returns the stand-in for msvcrt."""
    process = psutil.Process()
    if not hasattr(process, "memory_maps"):
        pytest.skip("this system does not list a process's mapped files")

    def unless_among(files, act):
        def guarded(*paths, **options):
            if os.path.realpath(paths[-1]) in {file.path for file in files()}:
                raise PermissionError(errno.EACCES, "Access is denied")
            act(*paths, **options)

        return guarded

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "replace", unless_among(process.memory_maps, os.replace))
    monkeypatch.setattr(os, "unlink", unless_among(process.open_files, os.unlink))
    monkeypatch.setattr(lock.Path, "unlink", unless_among(process.open_files, lock.Path.unlink))
    for module in (lock, hdf5, atomic):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))
    msvcrt = SimpleNamespace(LK_NBLCK=2, locking=lambda *_: None)
    monkeypatch.setattr(lock, "msvcrt", msvcrt, raising=False)
    return msvcrt


@pytest.mark.parametrize(("flag", "name"), [("-o", "m.h5"), ("-o", "m.mat"), ("--checkpoint", "m.h5")])
def test_a_run_saves_to_the_file_that_it_began_from_and_leaves_no_other(windows, flag, name):
    assert run("leftmost", DARCY, flag, name).status == 0
    again = run("leftmost", DARCY, "-k", 2, "--x0", name, flag, name)
    assert again.status == 0 and "Warning" not in again.err
    assert len(qneig.load_result(name).eigenvalues) == 2 and os.listdir() == [name]


def test_what_a_killed_writer_left_is_cleared_and_a_living_writer_is_spared(windows, tmp_path):
    with atomic.atomic_write("out") as living:
        (tmp_path / ".out.qneig-0123456789ab.tmp").write_bytes(b"half")
        with atomic.atomic_write("out"):
            pass
        assert set(os.listdir()) == {"out", os.path.basename(living.name)}
    assert os.listdir() == ["out"]


def test_a_checkpoint_that_another_process_has_locked_is_refused(windows):
    def locked(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    windows.locking = locked
    assert "in use by another run" in run("leftmost", DARCY, "--checkpoint", "run.h5").message
