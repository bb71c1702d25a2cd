"""How kernels are compiled and cached.

Numba's own cache numbers a function's signatures in an index file, so two cold processes that compile different
signatures can give them one number and later load each other's code. It also misses edits to code that a kernel
inlines from another file. The store here has one file for each signature, stamped with all the code it depends on.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import uuid
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import caching, serialize

Kernel = Callable[..., Any]

# Inside a kernel this gives the type of Python's integers, and keeps a sum with an unsigned one from becoming a float.
signed: Any = np.int64

# The files whose code is inlined into kernels of other files.
_INLINED = ("jit.py", "lanes.py", "blocks.py", "nodal.py", "blas.py")

_listeners: list[Callable[[], None]] = []


@contextlib.contextmanager
def on_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call `callback` before each kernel that is missing from the cache is compiled."""
    _listeners.append(callback)
    try:
        yield
    finally:
        _listeners.remove(callback)


@cache
def _stamp(source: str) -> bytes:
    digest = hashlib.sha256(numba.__version__.encode())
    for path in (Path(source), *(Path(__file__).with_name(name) for name in _INLINED)):
        digest.update(path.read_bytes())
    return digest.digest()


def _without_bodies(data: Any) -> Any:
    """Beside the machine code Numba saves bitcode for callers to inline, and loading it takes most of the time.

    No compiled code calls a kernel, so only the names of its functions are kept, by which Numba finds the machine code.
    """
    match data:
        case ((name, "object", (machine_code, bytes(bitcode))), *rest):
            names = [function.name for function in llvm.parse_bitcode(bitcode).functions if not function.is_declaration]
            outline = llvm.parse_assembly("\n".join(f'define void @"{each}"() {{ ret void }}' for each in names))
            return ((name, "object", (machine_code, outline.as_bitcode())), *rest)
    return data


class _Store:
    """One atomically written file for each signature. A file that cannot be read or written is a cache miss."""

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        self._folder = Path(folder)
        self._source = function.__code__.co_filename
        self._name = f"{Path(self._source).stem}.{function.__name__}"

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._name}.{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}.nbc"

    def load(self, key: Any) -> Any:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError), self._path(key).open("rb") as file:
            stamp = _stamp(self._source)
            if file.read(len(stamp)) == stamp:
                return pickle.load(file)
        return None

    def save(self, key: Any, data: Any) -> None:
        data = _without_bodies(data)
        temporary = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            temporary.write_bytes(_stamp(self._source) + serialize.dumps(data))
            os.replace(temporary, self._path(key))
        finally:
            temporary.unlink(missing_ok=True)


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Store(self.cache_path, function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first import all of its compiler. Kernels that allocate nothing run without it.
        compiled = self._load_overload(sig, target_context)
        if compiled is None:
            _announce()
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


class _NoCache(caching.NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce()


def _announce() -> None:
    for listener in tuple(_listeners):
        listener()


def _compile(function: Kernel, fastmath: set[str], **options: Any) -> Any:
    # Without Numba's memory manager (_nrt) a kernel cannot allocate, and it compiles and loads faster.
    options |= {"nogil": True, "error_model": "numpy", "fastmath": fastmath, "_nrt": False, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def _cached(function: Kernel, fastmath: set[str]) -> Kernel:
    dispatcher = _compile(function, fastmath)
    try:
        dispatcher._cache = _Cache(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache folder can be written.
        dispatcher._cache = _NoCache()
    return dispatcher


# Fused multiply-adds are always allowed. Reordered sums let loops over long vectors use vector instructions.
_ORDERED, _REORDERED = {"contract"}, {"contract", "reassoc", "nsz"}


def kernel(function: Kernel) -> Kernel:
    """Compile on first use, with sums taken in the order written."""
    return _cached(function, _ORDERED)


def streaming_kernel(function: Kernel) -> Kernel:
    """Compile on first use, with sums free to be reordered."""
    return _cached(function, _REORDERED)


def helper(function: Kernel) -> Kernel:
    """Compile a function that only kernels call."""
    return _compile(function, _REORDERED, no_cpython_wrapper=True, forceinline=True)
