"""Puts qneig's `eigsh`, `svds` and `lobpcg` in the places of SciPy's."""

from __future__ import annotations

import inspect
import sys
import threading
from collections import Counter
from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any

from qneig.api.drop_in import HandOver, hand_over, in_precision, is_single, scipys
from qneig.api.eigsh import eigsh
from qneig.api.lobpcg import lobpcg
from qneig.api.svds import svds

_SOLVERS = {solver.__name__: inspect.unwrap(solver) for solver in (eigsh, svds, lobpcg)}

_active: list[Patch] = []
_lock = threading.RLock()


def _call(name: str, /, *arguments: Any, **keywords: Any) -> Any:
    """A library that calls SciPy has to get what SciPy would give it, so no failure of qneig's is passed on."""
    try:
        found = _SOLVERS[name](*arguments, **keywords)
    except Exception as error:
        reason = str(error) if isinstance(error, HandOver) else f"{type(error).__name__}: {error}"
    else:
        return in_precision(found, name == "eigsh" and is_single(arguments[0] if arguments else keywords["A"]))
    with _lock:
        for patch in _active:
            patch.handed_over[name, reason] += 1
    return hand_over(name, reason, arguments, keywords)


_STAND_INS = {name: update_wrapper(partial(_call, name), scipys(name)) for name in _SOLVERS}


def _exchange(old: Callable[[str], object], new: Callable[[str], object]) -> None:
    """In every module but those inside SciPy's eigensolvers, where `svds` has to go on finding SciPy's `eigsh`."""
    for title, module in sys.modules.copy().items():
        if isinstance(module, type(sys)) and not title.startswith("scipy.sparse.linalg._eigen"):
            names = object.__getattribute__(module, "__dict__")  # This does not wake a module that loads lazily.
            names.update({name: new(name) for name in _SOLVERS if names.get(name) is old(name)})


class Patch:
    """What `patch_scipy` returns. `handed_over` counts the calls that SciPy got, by function and reason."""

    def __init__(self) -> None:
        self.handed_over: Counter[tuple[str, str]] = Counter()

    def undo(self) -> None:
        """SciPy's functions come back once every patch has been undone."""
        with _lock:
            _active[:] = [patch for patch in _active if patch is not self]
            if not _active:
                _exchange(_STAND_INS.__getitem__, scipys)

    def __enter__(self) -> Patch:
        return self

    def __exit__(self, *details: object) -> None:
        self.undo()


def patch_scipy() -> Patch:
    """Have qneig solve the calls of SciPy's ``eigsh``, ``svds`` and ``lobpcg``, in all threads of this process.

    That includes the modules that have imported them already, under those names. Results have SciPy's types, and SciPy
    gets any call that qneig cannot solve.

    Returns
    -------
    patch
        Leaving it as a context manager, or its ``undo()``, ends the patch. Its ``handed_over`` counts the calls that
        SciPy got, by ``(function, reason)``.
    """
    with _lock:
        _active.append(patch := Patch())
        _exchange(scipys, _STAND_INS.__getitem__)
    return patch
