"""Exact sparse factorisations by SuperLU or CHOLMOD, with their cost known beforehand."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from qneig.linalg.graph import inverse_permutation
from qneig.linalg.jit import kernel
from qneig.linalg.sparse import INDEX, Array, Csr
from qneig.linalg.team import blas_libraries

T = TypeVar("T")

# SuperLU holds L and U, grows them by copying, and we take a copy of both.
_BYTES_PER_ENTRY = 64

# SuperLU counts in 32 bits.
_MOST_ENTRIES = 250_000_000

_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True, "Equil": False}}


@cache
def cholmod() -> Any:
    """The CHOLMOD module of scikit-sparse 0.4, or None."""
    try:
        from sksparse import cholmod as module
    except ImportError:
        return None
    blas_libraries.cache_clear()  # It may have brought a BLAS of its own.
    return module if hasattr(module, "analyze") else None


def machine_memory() -> int:
    """The bytes that this process may use. Free memory would make the choice of method vary from run to run."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8 << 30]
    try:
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (
                    f"/sys/fs/cgroup/{folder}/memory.max",
                    f"/sys/fs/cgroup/memory/{folder}/memory.limit_in_bytes",
                ):
                    if os.path.exists(file) and (text := Path(file).read_text().strip()).isdecimal():
                        limits.append(int(text))
    except (ImportError, OSError):
        pass
    return min(limit for limit in limits if limit > 0)


def affordable_entries() -> int:
    """The most entries that a factor may have: it then takes about half of the memory."""
    return min(machine_memory() // (2 * _BYTES_PER_ENTRY), _MOST_ENTRIES)


def _interruptible(call: Callable[[], T]) -> T:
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


@kernel
def _count_fill(indptr: Array, indices: Array, order: Array, position: Array, limit: int, work: Array) -> int:
    """Count the entries in each column of L, by walking each row's subtree of the elimination tree."""
    counts, parent, visitor = work[0], work[1], work[2]
    total = 0
    for i in range(len(order)):
        counts[i], parent[i], visitor[i] = 1, i, i
        total += 1
        for p in range(indptr[order[i]], indptr[order[i] + 1]):
            j = position[indices[p]]
            while j < i and visitor[j] != i:
                if parent[j] == j:
                    parent[j] = i
                counts[j] += 1
                visitor[j] = i
                total += 1
                j = parent[j]
        if total > limit:
            break
    return total


def _minimum_degree(K: Csr) -> Array:
    """SuperLU's order, which it only gives away with a factor: ask for one that drops everything."""
    from scipy.sparse.linalg import spilu

    # Minimum degree takes quadratic time over nearly full rows, and they belong at the end anyway.
    full = np.diff(K.indptr) > 16 + 10 * K.rows**0.5
    rest = np.flatnonzero(~full)
    pattern = K.with_data(np.full(K.entries, 1e-9)).to_scipy()
    pattern = sp.tril(pattern[rest][:, rest] if full.any() else pattern) + sp.eye_array(len(rest))
    if len(rest):
        options = {"drop_tol": 0.5, "fill_factor": 1, "permc_spec": "MMD_AT_PLUS_A", **_NO_PIVOTING}
        rest = rest[np.argsort(_interruptible(lambda: spilu(sp.csc_array(pattern), **options).perm_c))]
    return np.concatenate([rest, np.flatnonzero(full)])


@dataclass(frozen=True, eq=False)
class Analysis:
    """A fill-reducing order, and what factoring in it would cost. Counting stops where memory would run out."""

    order: Array
    entries: int
    flops: float
    affordable: bool
    symbolic: Any  # CHOLMOD's analysis, if it is installed

    @classmethod
    def of(cls, K: Csr) -> Analysis:
        """K must have the pattern of every matrix that is to be factored."""
        symbolic = cholmod() and cholmod().analyze(_for_cholmod(K.to_scipy()), mode="supernodal")
        order = (symbolic.P() if symbolic else _minimum_degree(K)).astype(INDEX)
        work, limit = np.zeros((3, K.rows), INDEX), affordable_entries()
        entries = _count_fill(K.indptr, K.indices, order, inverse_permutation(order), limit, work)
        return cls(order, entries, float(np.square(work[0], dtype=float).sum()), entries <= limit, symbolic)

    def lu(self, K: sp.csr_array) -> Any:
        """SuperLU's ``L D Lᵀ`` of K in this order, or None if a zero pivot made it exchange rows."""
        from scipy.sparse.linalg import splu

        ordered = sp.csc_array(K[self.order][:, self.order])
        try:
            factors = _interruptible(lambda: splu(ordered, permc_spec="NATURAL", **_NO_PIVOTING))
        except RuntimeError:
            return None
        return factors if np.array_equal(factors.perm_r, factors.perm_c) else None

    def cholesky(self, K: sp.csr_array) -> tuple[Csr, Array] | None:
        """The columns of L, each starting with its diagonal entry, and their order; None unless K is definite."""
        if self.symbolic:
            try:
                factor = _interruptible(lambda: self.symbolic.cholesky(_for_cholmod(K)))
            except cholmod().CholmodNotPositiveDefiniteError:
                return None
            return Csr.from_scipy(factor.L()), self.order
        factors = self.lu(K)
        if factors is None or not ((pivots := factors.U.diagonal()) > 0).all():
            return None
        L, order = factors.L, self.order[np.argsort(factors.perm_c)]
        L.sort_indices()
        L.data *= np.repeat(np.sqrt(pivots), np.diff(L.indptr))
        return Csr.from_scipy(L), order


def _for_cholmod(K: sp.csr_array) -> sp.csc_matrix:
    return sp.csc_matrix((K.data, K.indices, K.indptr), shape=K.shape)
