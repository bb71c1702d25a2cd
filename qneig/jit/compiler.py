"""Hands functions to Numba: to translate them, or, as the fallback, to compile and cache them itself."""

from __future__ import annotations

import contextlib
import warnings
from importlib import import_module
from types import FunctionType
from typing import Any

import numba
from numba.core import event

from qneig.jit import intrinsics, notice

# The releases of Numba with which `translate.py` was tested. It uses internals, which any other release may alter.
TESTED = [(0, minor) for minor in range(61, 69)]

can_translate = numba.version_info.short in TESTED


def _translator() -> Any:
    return import_module("qneig.jit.translate")


def _dispatcher(function: FunctionType, fastmath: set[str], translating: bool, **options: Any) -> Any:
    if getattr(numba.config, "DISABLE_JIT", False):
        raise ValueError("NUMBA_DISABLE_JIT is set, but this call needs kernels that cannot run uncompiled: unset it")
    options |= {"nogil": True, "error_model": "numpy", "fastmath": fastmath, "no_cfunc_wrapper": True}
    options |= _translator().OPTIONS if translating else {}
    return numba.njit(**options)(function)


def helper(function: FunctionType, fastmath: set[str], translating: bool) -> Any:
    return _dispatcher(function, fastmath, translating, no_cpython_wrapper=True, forceinline=True)


def intrinsic(name: str) -> Any:
    return numba.extending.intrinsic(getattr(intrinsics, name))


def translate(
    function: FunctionType, fastmath: set[str], arguments: tuple[Any, ...], lanes: dict[int, int]
) -> list[str]:
    return _translator().translate(_dispatcher(function, fastmath, translating=True), arguments, lanes)


class _Watcher(event.Listener):
    """Gives notice if Numba compiles a dispatcher, which it does only if its cache lacks the code."""

    def __init__(self, dispatcher: Any, scope: contextlib.ExitStack) -> None:
        self._dispatcher, self._scope = dispatcher, scope

    def on_start(self, happened: Any) -> None:
        if happened.data["dispatcher"] is self._dispatcher:
            self._scope.enter_context(notice.compiling())

    def on_end(self, happened: Any) -> None:
        pass


def leave_to_numba(function: FunctionType, fastmath: set[str], arguments: tuple[Any, ...], stamp: str) -> Any:
    """The function, compiled for these arguments. The `stamp` has to tell its code from any other.

    Numba's cache notices edits to the kernel's own file alone, and processes that add different code under one name at
    the same time can mix it up. So the stamp goes into the name.
    """
    function.__qualname__ += f"_{stamp}"
    dispatcher = _dispatcher(function, fastmath, translating=False)
    with contextlib.suppress(RuntimeError):  # No folder can be written.
        dispatcher.enable_caching()
    with contextlib.ExitStack() as scope, event.install_listener("numba:compile", _Watcher(dispatcher, scope)):
        dispatcher.compile(tuple(map(numba.typeof, arguments)))
    return dispatcher


def stop_translating(failure: Exception) -> None:
    """After one failure, later kernels are not worth the attempt."""
    global can_translate
    can_translate = False
    message = f"qneig's own compiler failed with Numba {numba.__version__}, so Numba's slower one takes over"
    warnings.warn(f"{message}. The cause: {failure!r:.200}", RuntimeWarning, stacklevel=2)
