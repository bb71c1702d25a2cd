"""The files of the kernel cache.

Numba's own cache numbers a function's signatures in an index file, so two cold processes that compile different
signatures can give them one number and later load each other's code. It also misses edits to code that a kernel
inlines from another file, and ignores a folder that it cannot write. Here each entry is one file, written atomically
and stamped with all the code that it depends on. A file that cannot be read or written is a cache miss.
"""

import contextlib
import hashlib
import os
import pickle
import tempfile
import uuid
import zlib
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import FunctionType
from typing import Any


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:20]


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def folders(package: Path) -> tuple[list[Path], Path | None]:
    """The folders that are read for the kernels of a package, and the last of them if it can be written.

    They are tried in turn until one can be written: NUMBA_CACHE_DIR, the package's own, and the user's cache folder.
    """
    name, chosen = f"{package.name}_{_digest(str(package))}", os.environ.get("NUMBA_CACHE_DIR")
    tried = [Path(chosen, name)] if chosen else []
    own = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    tried += [package / "__pycache__", Path(own, "qneig", name)]
    for count, folder in enumerate(tried, 1):
        if _can_write(folder):
            return tried[:count], folder
    return tried, None


def can_save() -> bool:
    """Whether qneig's own kernels can be kept."""
    return folders(Path(__file__).parent.with_name("linalg"))[1] is not None


class Store:
    """The entries of one kernel. A key is anything with a lasting `repr`."""

    def __init__(self, function: FunctionType, stamp: str) -> None:
        self._stamp = stamp.encode()
        self._source, self._function = Path(function.__code__.co_filename), function.__name__
        self._read, self._written = folders(self._source.parent)

    def _name(self, key: Any) -> str:
        """Interpreters that share a folder get files of their own."""
        return f"{self._source.stem}.{self._function}.{_digest(repr((key, EXTENSION_SUFFIXES[0])))}.nbc"

    def load(self, key: Any) -> Any:
        for folder in self._read:
            with contextlib.suppress(OSError, zlib.error):
                if (content := (folder / self._name(key)).read_bytes()).startswith(self._stamp):
                    return pickle.loads(zlib.decompress(content[len(self._stamp) :]))
        return None

    def save(self, key: Any, value: Any) -> None:
        if self._written is None:
            return
        temporary = self._written / f"{uuid.uuid4().hex}.tmp"
        with contextlib.suppress(OSError):
            try:
                temporary.write_bytes(self._stamp + zlib.compress(pickle.dumps(value), 1))
                os.replace(temporary, self._written / self._name(key))
            finally:
                temporary.unlink(missing_ok=True)
