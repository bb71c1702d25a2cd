import os
import stat
import subprocess
import sys

import pytest

from qneig.io.atomic import atomic_write, check_writable


@pytest.fixture
def path(tmp_path):
    (tmp_path / "out").write_bytes(b"old")
    return tmp_path / "out"


def test_old_content_stays_until_the_block_ends(path):
    path.chmod(0o640)
    with atomic_write(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"
    assert path.read_bytes() == b"new"
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    assert os.listdir(path.parent) == ["out"]


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_a_failure_leaves_only_the_old_file(path, error):
    with pytest.raises(error), atomic_write(path) as file:
        file.write(b"new")
        raise error
    assert path.read_bytes() == b"old"
    assert os.listdir(path.parent) == ["out"]


def test_data_are_synced_before_the_rename_and_the_folder_after(path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((stat.S_ISDIR(os.fstat(fd).st_mode), path.read_bytes())))
    with atomic_write(path) as file:
        file.write(b"new")
    assert synced == [(False, b"old"), (True, b"new")]


def test_leftovers_of_a_killed_writer_are_cleared_and_a_living_one_is_spared(path):
    code = "import sys; from qneig.io.atomic import atomic_write\nwith atomic_write(sys.argv[1]): print(); input()"
    with subprocess.Popen([sys.executable, "-uc", code, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with atomic_write(path):
            pass
        assert len(os.listdir(path.parent)) == 2
        writer.kill()
        writer.wait()
    with atomic_write(path):
        pass
    assert os.listdir(path.parent) == ["out"]


def test_a_link_is_written_through(path):
    link = path.with_name("link")
    link.symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink() and path.read_bytes() == b"new"


def test_the_longest_name_works(tmp_path):
    with atomic_write(tmp_path / ("n" * 255)) as file:
        file.write(b"new")
    assert (tmp_path / ("n" * 255)).read_bytes() == b"new"


@pytest.mark.parametrize(
    ("name", "cause"),
    [("no/out", "folder does not exist"), (".", "Is a folder"), ("pipe", "not a regular"), ("n" * 300, "too long")],
)
def test_unusable_paths_are_found_beforehand(tmp_path, name, cause):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match=cause) as caught:
        check_writable(tmp_path / name)
    assert caught.value.filename == str(tmp_path / name)


def test_checking_changes_nothing(path):
    check_writable(path)
    check_writable(path.with_name("new"))
    assert os.listdir(path.parent) == ["out"] and path.read_bytes() == b"old"
