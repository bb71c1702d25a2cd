"""One rank's rows of a distributed sparse matrix: its transpose, and its products with others and with vectors.

PETSc brings in the ghosts: the rows of a block that other ranks hold and these rows refer to. The arithmetic is that
of the serial kernels, which read the matrix once for a whole block, in either precision.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from qneig.distributed.team import Layout
from qneig.jit import kernel
from qneig.linalg import products
from qneig.linalg.lanes import Lanes, lanes_of, put, row
from qneig.linalg.sparse import INDEX, Array, Arrays, Csr


@kernel
def _add_border(border: Arrays, rim: Array, ghosts: Array, Y: Array, lanes: Lanes) -> None:
    # Only the rows on the rim are visited, which on a mesh is a surface.
    indptr, indices, data = border
    for r in range(len(rim)):
        y = row(Y, rim[r], lanes)
        for p in range(indptr[r], indptr[r + 1]):
            y += data[p] * row(ghosts, indices[p], lanes)
        put(Y, rim[r], y)


@cache
def _row_type(size: int) -> Any:
    """A row of this many bytes, as words that PETSc has fast copies for."""
    return MPI.INT.Create_contiguous(size // MPI.INT.size).Commit()


class Halo:
    """Fetches the same rows, `ghosts`, of one block after another."""

    def __init__(self, layout: Layout, ghosts: Array) -> None:
        owners, self._count = layout.owners(ghosts), len(ghosts)
        self._forest = layout.team.own(PETSc.SF().create(layout.team.comm))
        places = np.stack([owners, ghosts - layout.bounds[owners]], axis=1)
        self._forest.setGraph(layout.rows, None, places.astype(PETSc.IntType).ravel())
        self._forest.setUp()

    @contextmanager
    def fetching(self, X: Array) -> Iterator[Array]:
        """The ghosts of X, which have arrived when the block ends."""
        X = np.ascontiguousarray(X)  # PETSc takes the bare address, whatever the strides.
        ghosts = np.empty((self._count, X.shape[1]), X.dtype)
        message = (_row_type(X.shape[1] * X.itemsize), X, ghosts, MPI.REPLACE)
        self._forest.bcastBegin(*message)
        yield ghosts
        self._forest.bcastEnd(*message)

    def fetch(self, X: Array) -> Array:
        with self.fetching(X) as ghosts:
            return ghosts


@dataclass(frozen=True, eq=False)
class Split:
    """A slab as its diagonal block, `own`, and the `border` that couples the rows in `rim` to the ghosts."""

    own: Csr
    border: Csr
    rim: Array
    halo: Halo
    layout: Layout

    def astype(self, dtype: type) -> Split:
        return replace(self, own=self.own.astype(dtype), border=self.border.astype(dtype))

    def add_border(self, ghosts: Array, Y: Array) -> None:
        _add_border(self.border.arrays, self.rim, ghosts, Y, lanes_of(Y))

    def multiply(self, X: Array, Y: Array, add: bool = False) -> None:
        """``Y = A X``, or with `add`, ``Y += A X``."""
        with self.halo.fetching(X) as ghosts:
            self.own.multiply(self.layout.team, X, Y, add)
        self.add_border(ghosts, Y)

    def foreign(self) -> Array:
        """The sum of the sizes of each row's entries in the border."""
        sums = np.zeros(self.own.rows)
        sums[self.rim] = np.add.reduceat(np.abs(self.border.data), self.border.indptr[:-1].astype(np.intp))
        return sums


@dataclass(frozen=True, eq=False)
class Slab:
    """The columns of `matrix` are those that `layout` gives this rank, and then the `ghosts`, which are ascending."""

    layout: Layout
    matrix: Csr
    ghosts: Array

    @classmethod
    def of(cls, layout: Layout, rows: sp.csr_array) -> Slab:
        """From rows with global column numbers."""
        columns = rows.indices - layout.first
        foreign = np.flatnonzero((columns < 0) | (columns >= layout.rows))
        ghosts, places = np.unique(rows.indices[foreign], return_inverse=True)
        columns[foreign] = layout.rows + places
        shape = (rows.shape[0], layout.rows + len(ghosts))
        return cls(layout, Csr.from_scipy(sp.csr_array((rows.data, columns, rows.indptr), shape=shape)), ghosts)

    @property
    def numbers(self) -> Array:
        """The global number of each column."""
        return np.concatenate([self.layout.first + np.arange(self.layout.rows), self.ghosts])

    def to_scipy(self, rows: Array | None = None) -> sp.csr_array:
        """A copy of these rows, or of all, with sorted global column numbers."""
        indptr, indices, data = self.matrix.arrays
        if rows is not None:
            lengths = (indptr[rows + 1] - indptr[rows]).astype(np.int64)
            starts, indptr = indptr[rows], products.pointers(lengths)
            places = np.repeat(starts.astype(np.int64) - indptr[:-1], lengths) + np.arange(indptr[-1])
            indices, data = indices[places], data[places]
        arrays = (data.copy(), self.numbers[indices], indptr.astype(np.int64))
        matrix = sp.csr_array(arrays, shape=(len(indptr) - 1, self.layout.size))
        matrix.sort_indices()
        return matrix

    def with_data(self, data: Array) -> Slab:
        return Slab(self.layout, self.matrix.with_data(data), self.ghosts)

    @cached_property
    def entries(self) -> int:
        """On all ranks."""
        return sum(self.layout.team.gather(self.matrix.entries))

    @cached_property
    def split(self) -> Split:
        (indptr, indices, data), n = self.matrix.arrays, self.layout.rows
        inside = indices < n
        foreign = np.flatnonzero(~inside)
        lengths = np.bincount(np.searchsorted(indptr, foreign, "right") - 1, minlength=self.matrix.rows)
        own = Csr((indptr - products.pointers(lengths)).astype(indptr.dtype), indices[inside], data[inside], n)
        rim = np.flatnonzero(lengths)
        border = Csr(products.pointers(lengths[rim]), indices[foreign] - INDEX(n), data[foreign], len(self.ghosts))
        return Split(own, border, rim, Halo(self.layout, self.ghosts), self.layout)

    def with_rows_for(self, user: Slab) -> Slab:
        """These rows, followed by the row of this matrix for each ghost of `user`."""
        layout, comm = self.layout, self.layout.team.comm
        wanted = comm.alltoall(np.split(user.ghosts, np.searchsorted(user.ghosts, user.layout.bounds[1:-1])))
        parts = comm.alltoall([self.to_scipy(rows - user.layout.first) if len(rows) else None for rows in wanted])
        if not len(user.ghosts):
            return self
        fetched = Slab.of(layout, sp.csr_array(sp.vstack([part for part in parts if part is not None], format="csr")))
        ghosts, both = np.union1d(self.ghosts, fetched.ghosts), (self, fetched)
        indices = [
            np.concatenate([np.arange(layout.rows), layout.rows + np.searchsorted(ghosts, slab.ghosts)])
            .astype(INDEX)
            .take(slab.matrix.indices)
            for slab in both
        ]
        indptr = products.pointers(np.concatenate([np.diff(slab.matrix.indptr) for slab in both]))
        data = np.concatenate([slab.matrix.data for slab in both])
        return Slab(layout, Csr(indptr, np.concatenate(indices), data, layout.rows + len(ghosts)), ghosts)

    def __matmul__(self, other: Slab) -> Slab:
        other = other.with_rows_for(self)
        if not self.matrix.rows:
            return Slab(other.layout, replace(self.matrix, columns=other.matrix.columns), other.ghosts)
        return Slab(other.layout, products.multiply(self.layout.team, self.matrix, other.matrix), other.ghosts)

    def transpose(self, rows: Layout) -> Slab:
        """`rows` is the layout of this matrix's rows, and so of the transpose's columns."""
        layout, whole = self.layout, Slab(rows, products.transpose(self.matrix), self.ghosts[:0])
        leaving = sp.coo_array(whole.to_scipy(layout.rows + np.arange(len(self.ghosts))))
        triplets = (self.ghosts[leaving.row], leaving.col, leaving.data)
        ends = np.searchsorted(triplets[0], layout.bounds[1:-1])
        arrived = layout.team.comm.alltoall(list(zip(*(np.split(array, ends) for array in triplets))))
        i, j, values = map(np.concatenate, zip(*arrived))
        border = Slab.of(rows, sp.csr_array((values, (i - layout.first, j)), shape=(layout.rows, rows.size)))
        indptr, indices, data = whole.matrix.arrays
        indptr = indptr[: layout.rows + 1]
        places = np.repeat(indptr[1:], np.diff(border.matrix.indptr)).astype(np.intp)
        matrix = Csr(
            products.pointers(np.diff(indptr) + np.diff(border.matrix.indptr)),
            np.insert(indices[: indptr[-1]], places, border.matrix.indices),
            np.insert(data[: indptr[-1]], places, border.matrix.data),
            border.matrix.columns,
        )
        return Slab(rows, matrix, border.ghosts)
