"""Keeps a second run off a checkpoint that a live one is using.

Every save replaces the checkpoint, so the lock is on a file beside it. It is a POSIX record lock: that works over NFS,
ends with its process however that dies, and is not inherited by forked workers that might outlive it.
Windows has locks of the same kind.
"""

import errno
import hashlib
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from qneig.io.atomic import NAME_LENGTH, PathLike

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

# Record locks do not keep one process's threads apart, so each process also lists its own: (process, lock file).
_held: dict[tuple[int, Path], int] = {}


@contextmanager
def sole_use(path: PathLike) -> Iterator[None]:
    """Hold `path` for the block, or raise ValueError if another run does."""
    target = Path(os.path.realpath(path))
    tag = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]
    lock = target.with_name(f".{target.name[:NAME_LENGTH]}.qneig-{tag}.lock")
    key, token = (os.getpid(), lock), threading.get_ident()
    if key in _held or _held.setdefault(key, token) != token:
        raise _in_use(path)
    try:
        with _acquired(lock, path) as file:
            try:
                yield
            finally:
                # The file must not be removed under its next holder. Windows removes no file that is open.
                if sys.platform == "win32":
                    file.close()
                with suppress(OSError):
                    lock.unlink()
    finally:
        del _held[key]


def _acquired(lock: Path, path: PathLike) -> BinaryIO:
    while True:
        with ExitStack() as closing:
            file = closing.enter_context(open(lock, "a+b"))
            _lock(file.fileno(), path)
            # The last holder may have removed the file between the opening and the locking.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(file.fileno()), lock.stat()):
                    closing.pop_all()
                    return file


def _lock(descriptor: int, path: PathLike) -> None:
    try:
        if sys.platform == "win32":
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):
            raise _in_use(path) from None
    warnings.warn(
        f"{path} cannot be locked on this system, so take care that no other run uses it", RuntimeWarning, stacklevel=2
    )


def _in_use(path: PathLike) -> ValueError:
    return ValueError(f"{path} is in use by another run. Wait until that one ends, or name another checkpoint file.")
