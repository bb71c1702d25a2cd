"""Writes that leave either the old file or the whole new one, whenever the process or the machine stops."""

import errno
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO

if sys.platform != "win32":
    import fcntl

# Characters of the target's name that go into a temporary name. At four bytes each it still fits in 255.
NAME_LENGTH = 55

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a binary file, readable and seekable, that takes the place of `path` if the block ends without error.

    The data reach the disk before the rename, and the rename before this returns. A symbolic link is followed, an
    existing file keeps its permissions, and what killed writers of the same path left behind is cleared.

    Raises
    ------
    OSError
        With `path` as its file name. Whatever was at `path` is then untouched.
    """
    with _blaming(path):
        target = _target(path)
        clear_stale(target)
        with _temporary(target) as file:
            with suppress(OSError):
                shutil.copymode(target, file.name)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":
                file.close()
            os.replace(file.name, target)
        _sync_folder(target.parent)


def check_writable(path: PathLike) -> None:
    """Raise now the `OSError` that `atomic_write` would meet on opening `path`. Nothing is changed."""
    with _blaming(path), _temporary(_target(path)):
        pass


@contextmanager
def _blaming(path: PathLike) -> Iterator[None]:
    """Name the caller's path in an error, in place of a temporary file or of no file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error


def _target(path: PathLike) -> Path:
    target = Path(os.path.realpath(path))
    if not target.parent.exists():
        raise OSError(errno.ENOENT, "Its folder does not exist")
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise OSError(errno.EISDIR, "Is a folder")
    with suppress(FileNotFoundError):
        target.stat()  # Unlike exists(), this reports a name that is too long, or a loop of links.
        if not target.is_file():
            raise OSError(errno.EINVAL, "Is not a regular file")
        if not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, "Is read-only")
    return target


def _prefix(target: Path) -> str:
    return f".{target.name[:NAME_LENGTH]}.qneig-"


@contextmanager
def _temporary(target: Path) -> Iterator[BinaryIO]:
    """A new file beside `target`, locked for as long as it is open, and removed unless it has been renamed."""
    while True:
        name = target.with_name(f"{_prefix(target)}{secrets.token_hex(6)}.tmp")
        try:
            with open(name, "x+b") as file:
                lock(file, wait=True)
                # Until it was locked, another writer could take it for stale.
                if name.exists():
                    yield file
                    return
        finally:
            with suppress(OSError):
                name.unlink()


def clear_stale(path: PathLike) -> None:
    """Remove the temporary files of `path` that no living writer holds."""
    target = Path(os.path.realpath(path))
    ours = re.compile(re.escape(_prefix(target)) + r"[0-9a-f]{12}\.tmp")
    with suppress(OSError), os.scandir(target.parent) as entries:
        for entry in entries:
            if ours.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
                with suppress(OSError), open(entry.path, "r+b") as file:
                    if sys.platform == "win32":  # It has no such lock, but removes no file that a writer has open.
                        file.close()
                    if file.closed or lock(file, wait=False):
                        os.unlink(entry.path)


def lock(file: IO[Any], wait: bool) -> bool:
    """Lock `file` until it is closed. False if another holds the lock, or if the file system has no locks."""
    if sys.platform == "win32":
        return False
    try:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError:
        return False
    return True


def _sync_folder(folder: Path) -> None:
    # Some systems cannot open or sync a folder. The file is in place by now, so that is no reason to fail.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
