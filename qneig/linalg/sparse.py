"""Compressed sparse rows, and their products with blocks of vectors."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from qneig.jit import kernel
from qneig.linalg.blocks import real_zero
from qneig.linalg.lanes import Lanes, inner, lanes_of, put, row, zero
from qneig.linalg.scalars import Array, scalar_type
from qneig.linalg.team import Team

Arrays = tuple[Array, Array, Array]

# Column indices are unsigned 32-bit numbers: half the traffic, and no test for a negative index.
INDEX = np.uint32


def pointer_type(entries: int) -> type:
    return np.uint32 if entries < 2**31 else np.int64


def _unsigned(indices: Array, dtype: type) -> Array:
    if indices.dtype == np.int32 and dtype == np.uint32:
        indices = indices.view(np.uint32)
    return np.require(indices, dtype, ["C", "W", "A"])


@kernel
def _product(lo: int, hi: int, A: Arrays, X: Array, add: bool, Y: Array, lanes: Lanes) -> None:
    # Each entry of A is read once for all lanes. Two partial sums halve the wait for the previous addition.
    indptr, indices, data = A
    for i in range(lo, hi):
        even, odd = row(Y, i, lanes) if add else zero(Y, lanes), zero(Y, lanes)
        p, stop = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        while p + np.uint64(1) < stop:
            even += data[p] * row(X, indices[p], lanes)
            odd += data[p + np.uint64(1)] * row(X, indices[p + np.uint64(1)], lanes)
            p += np.uint64(2)
        if p < stop:
            even += data[p] * row(X, indices[p], lanes)
        put(Y, i, even + odd)


@kernel
def _product_and_size(lo: int, hi: int, A: Arrays, X: Array, d: float, Y: Array, lanes: Lanes, sums: Array) -> None:
    indptr, indices, data = A
    squares = real_zero(Y, lanes)
    for i in range(lo, hi):
        total, size = zero(Y, lanes), d * abs(row(X, i, lanes))
        for p in range(indptr[i], indptr[i + 1]):
            term = data[p] * row(X, indices[p], lanes)
            total += term
            size += abs(term)
        put(Y, i, total)
        squares += inner(size, size)
    put(sums, 0, squares)


@dataclass(eq=False)
class Csr:
    """A sparse matrix in the types that the kernels take. Columns need not be sorted within a row."""

    indptr: Array
    indices: Array
    data: Array
    columns: int
    _bounds: dict[int, list[int]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def from_scipy(cls, matrix: sp.csr_array | sp.csc_array) -> Csr:
        """Shares memory where the types allow. A CSC matrix is read as its transpose."""
        entries = int(matrix.indptr[-1])
        return cls(
            _unsigned(matrix.indptr, pointer_type(entries)),
            _unsigned(matrix.indices[:entries], INDEX),
            np.require(matrix.data[:entries], scalar_type(np.float64, matrix), ["C", "W", "A"]),
            matrix.shape[matrix.format == "csr"],
        )

    def view(self) -> sp.csr_array:
        """The same matrix for SciPy to read, in the same memory unless it needs 64-bit pointers."""
        indptr = self.indptr.view(np.int32) if self.indptr.dtype == np.uint32 else self.indptr
        return sp.csr_array((self.data, self.indices.view(np.int32), indptr), shape=(self.rows, self.columns))

    def to_scipy(self) -> sp.csr_array:
        """A copy with sorted columns."""
        return self.view().sorted_indices()

    @property
    def rows(self) -> int:
        return len(self.indptr) - 1

    @property
    def entries(self) -> int:
        return len(self.data)

    @property
    def arrays(self) -> Arrays:
        return self.indptr, self.indices, self.data

    def with_data(self, data: Array) -> Csr:
        return Csr(self.indptr, self.indices, data, self.columns)

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    def astype(self, precision: type) -> Csr:
        return self.with_data(self.data.astype(scalar_type(precision, self), copy=False))

    def bounds(self, team: Team, width: int = 1) -> list[int]:
        """Row ranges of about equal work, for a pass over the matrix with a block of this width."""
        parts = team.parts((self.entries + 2 * self.rows) * (16 + 2 * width))
        if parts not in self._bounds:
            sample = np.linspace(0, self.rows, 1025).astype(np.int64)
            work = self.indptr[sample] + 4 * sample
            self._bounds[parts] = sample[np.searchsorted(work, np.linspace(0, work[-1], parts + 1))].tolist()
        return self._bounds[parts]

    def multiply(self, team: Team, X: Array, Y: Array, add: bool = False) -> None:
        """``Y = A X``, or with `add`, ``Y += A X``."""
        team.run(_product, self.bounds(team, X.shape[1]), self.arrays, X, add, Y, lanes_of(X))

    def multiply_and_size(self, team: Team, X: Array, d: float, Y: Array) -> Array:
        """``Y = A X``. Returns the column norms of ``|A||X| + d|X|``, the scale of the rounding errors in Y."""
        w = X.shape[1]
        return np.sqrt(team.total(_product_and_size, self.bounds(team, w), (w,), self.arrays, X, d, Y, lanes_of(X)))

    def diagonal(self) -> Array:
        """Its real part."""
        return self.view().diagonal().real.astype(float)


@kernel
def _renumber(lo: int, hi: int, A: Arrays, order: Array, position: Array, factor: float, B: Arrays) -> None:
    indptr, indices, data = A
    new_indptr, new_indices, new_data = B
    for i in range(lo, hi):
        q = np.uint64(new_indptr[i])
        for p in range(indptr[order[i]], indptr[order[i] + 1]):
            new_indices[q], new_data[q] = position[indices[p]], factor * data[p]
            q += np.uint64(1)


def inverse_permutation(order: Array) -> Array:
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=order.dtype)
    return position


def renumber(team: Team, A: Csr, order: Array, factor: float = 1.0) -> Csr:
    """``factor · A[order][:, order]``."""
    indptr = np.zeros_like(A.indptr)
    np.cumsum(np.diff(A.indptr)[order], out=indptr[1:])
    B = Csr(indptr, np.empty_like(A.indices), np.empty_like(A.data), A.columns)
    team.run(_renumber, B.bounds(team), A.arrays, order, inverse_permutation(order), factor, B.arrays)
    return B
