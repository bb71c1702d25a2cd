"""Fill-reducing orders, from CHOLMOD if it is installed and from SciPy's SuperLU otherwise."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from qneig.linalg.sparse import Array, Csr


@cache
def _cholmod() -> Any:
    """The CHOLMOD module of scikit-sparse 0.4, or None."""
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod if hasattr(cholmod, "analyze") else None


def _interruptible(call: Callable[[], Array]) -> Array:
    """Make a long library call on another thread, so that this one still hears Ctrl-C."""
    outcome: list[Any] = []

    def work() -> None:
        try:
            outcome.append(call())
        except BaseException as error:
            outcome.append(error)

    thread = threading.Thread(target=work, daemon=True, name="qneig")
    thread.start()
    while thread.is_alive():
        thread.join(0.1)
    if isinstance(outcome[0], BaseException):
        raise outcome.pop()
    return outcome.pop()


def _minimum_degree(pattern: sp.csr_array) -> Array:
    """SuperLU's order, which it only gives away with a factor: ask for one that drops everything."""
    from scipy.sparse.linalg import spilu

    # Minimum degree takes quadratic time over nearly full rows, and they belong at the end anyway.
    full = np.diff(pattern.indptr) > 16 + 10 * pattern.shape[0] ** 0.5
    rest = np.flatnonzero(~full)
    if len(rest):
        half = sp.csc_array(sp.triu(pattern[rest][:, rest] if full.any() else pattern) + sp.eye_array(len(rest)))
        half.indptr, half.indices = half.indptr.astype(np.int32), half.indices.astype(np.int32)
        options = {"SymmetricMode": True, "Equil": False, "ColPerm": "MMD_AT_PLUS_A", "DiagPivotThresh": 0.0}
        position = _interruptible(lambda: spilu(half, 0.5, 1, relax=1, panel_size=1, options=options).perm_c)
        rest = rest[np.argsort(position)]
    return np.concatenate([rest, np.flatnonzero(full)])


def fill_reducing_order(K: Csr) -> Array:
    pattern = K.with_data(np.full(K.entries, 1e-9)).to_scipy()
    if not _cholmod():
        return _minimum_degree(pattern)
    return _cholmod().analyze(sp.csc_matrix(pattern.T), mode="simplicial").P()
