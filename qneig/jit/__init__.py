"""Marks the functions that are compiled. Numba is imported only to translate one that the cache lacks.

A kernel is compiled in two halves, and `store.py` keeps the result of each under a stamp (`stamps.py`):

- `translate.py` has Numba translate it into LLVM's language, once for all block widths. `intrinsics.py` has the
  operations that are written in that language, and `entry.py` the code through which Python calls the kernel.
- `machine_code.py` has LLVM make machine code of that for one width, and loads it. This needs llvmlite alone.

`compiler.py` hands functions to Numba, and leaves the whole job to it if its release is untested or either half fails.
`clock.py` keeps the time spent on compiling apart, and `notice.py` tells the user about it.
"""

from __future__ import annotations

import contextlib
import hashlib
import logging  # noqa: F401  Its hook for forks has to be older than the one below, since Numba logs as it compiles.
import os
import sys
import threading
from collections.abc import Callable
from functools import cache, cached_property
from importlib import import_module
from operator import attrgetter
from types import FunctionType
from typing import Any

import numpy as np

from qneig.jit import clock, machine_code, notice, signatures, stamps
from qneig.jit.store import Store

Kernel = Callable[..., Any]

# Inside a kernel this gives the type of Python's integers, and keeps a sum with an unsigned one from becoming a float.
signed: Any = np.int64

# Fused multiply-adds are always allowed. Reordered sums let loops over long vectors use vector instructions.
_ORDERED, _REORDERED = {"contract"}, {"contract", "reassoc", "nsz"}

# A kernel tries this many of its latest entries before it works out the signature of a call.
_ENTRIES = 16

# Held while a kernel is loaded or compiled.
_lock = threading.RLock()


def _compiler() -> Any:
    return import_module("qneig.jit.compiler")


class _Inlined:
    """Stands for a helper or an intrinsic. `make` makes Numba's own object: for a translation, or for the fallback."""

    def __init__(self, function: Any, make: Callable[[bool], Any]) -> None:
        self.inlined_function, self.for_numba = function, cache(make)

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError("only kernels can call this function, and only by its plain name")


def _resolved(function: Any, translating: bool) -> FunctionType:
    """A copy of the function that sees Numba's own objects in place of the helpers and intrinsics that it names."""
    named = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    made = {name: value.for_numba(translating) for name, value in named.items() if isinstance(value, _Inlined)}
    return FunctionType(function.__code__, function.__globals__ | made)


class _Kernel:
    """Has an entry for each signature that it was called with. One that does not fit a call returns NotImplemented."""

    def __init__(self, function: Any, fastmath: set[str]) -> None:
        self._function, self._fastmath = function, fastmath
        self._entries: list[Callable[[tuple[Any, ...]], Any]] = []
        self._addresses: dict[signatures.Signature, int] = {}  # of the loaded code
        self._left_to_numba: dict[signatures.Signature, Kernel] = {}

    def __call__(self, *arguments: Any) -> Any:
        for entry in self._entries:
            if (result := entry(arguments)) is not NotImplemented:
                return result
        signature = signatures.of(self._function, arguments)
        with _lock:
            if signature not in self._addresses and signature not in self._left_to_numba:
                self._compile(signature, arguments)
        if signature in self._left_to_numba:
            return self._left_to_numba[signature](*arguments)
        entry = machine_code.as_function(self._addresses[signature], signatures.expected(self._function, arguments))
        self._entries = [entry, *self._entries[: _ENTRIES - 1]]
        result = entry(arguments)
        assert result is not NotImplemented
        return result

    def _compile(self, signature: signatures.Signature, arguments: tuple[Any, ...]) -> None:
        failure = None
        try:
            if code := self._machine_code(signature, arguments):
                self._addresses[signature] = machine_code.load(code)
                return
        except Exception as error:
            failure = error
        # If the fault is the kernel's own, Numba now raises it.
        stamp = hashlib.sha256(repr((self._stamp, signature, machine_code.processor())).encode()).hexdigest()[:20]
        function = _resolved(self._function, False)
        self._left_to_numba[signature] = _compiler().leave_to_numba(function, self._fastmath, arguments, stamp)
        if failure and _compiler().can_translate:
            _compiler().stop_translating(failure)

    def _machine_code(self, signature: signatures.Signature, arguments: tuple[Any, ...]) -> Any:
        """None if the kernel has to be left to Numba."""
        store = Store(self._function, self._stamp)
        if code := store.load((signature, machine_code.processor())):
            return code
        general = signature.types, machine_code.translator()
        if not (translation := store.load(general)):
            with clock.importing():
                if not _compiler().can_translate:
                    return None
        with notice.compiling():
            if not translation:
                function = _resolved(self._function, True)
                translation = _compiler().translate(function, self._fastmath, arguments, signature.lanes)
                if signature.widths:
                    store.save(general, translation)
            code = machine_code.assemble(translation, signature.widths)
            store.save((signature, machine_code.processor()), code)
        return code

    @cached_property
    def _stamp(self) -> str:
        return stamps.stamp(self._function, self._fastmath)


def kernel(function: Kernel) -> Kernel:
    """Compile on first use, with sums taken in the order written."""
    return _Kernel(function, _ORDERED)


def streaming_kernel(function: Kernel) -> Kernel:
    """Compile on first use, with sums free to be reordered."""
    return _Kernel(function, _REORDERED)


def helper(function: Kernel) -> Kernel:
    """Compile a function that only kernels call."""

    def make(translating: bool) -> Any:
        return _compiler().helper(_resolved(function, translating), _REORDERED, translating)

    return _Inlined(function, make)


def intrinsic(declaration: Kernel) -> Kernel:
    """Declare an operation that only kernels call. Its code is the function of the same name in `intrinsics.py`."""
    return _Inlined(declaration, lambda translating: _compiler().intrinsic(declaration.__name__))


# The locks of Numba and of LLVM, in the order in which a thread takes them.
_FOREIGN_LOCKS = ("numba.core.compiler_lock", "global_compiler_lock"), ("llvmlite.binding.ffi", "lib._lock")
_held_for_fork = contextlib.ExitStack()


def _before_fork() -> None:
    """Wait for the kernel that another thread is compiling: in the child, nothing would release that thread's locks."""
    _lock.acquire()
    for module, name in _FOREIGN_LOCKS:
        with contextlib.suppress(KeyError, AttributeError):
            _held_for_fork.enter_context(attrgetter(name)(sys.modules[module]))


def _after_fork() -> None:
    _held_for_fork.close()
    _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork)
