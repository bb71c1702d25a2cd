"""Products and adjoints of sparse matrices."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from qneig.jit import kernel, signed
from qneig.linalg import deadline
from qneig.linalg.lanes import Lanes, put, row, zero
from qneig.linalg.sparse import INDEX, Array, Arrays, Csr, pointer_type
from qneig.linalg.team import Team

# A matrix with more entries than this is worked on in bands of rows, so that what is made from one on the way stays
# small. More bands than the second figure would only add work.
BAND, _MOST_BANDS = 1 << 21, 12


@kernel
def _multiply(
    lo: int, hi: int, A: Arrays, B: Arrays, seen: Array, sums: Array, C: Arrays, run: Lanes
) -> tuple[int, int]:
    # One pass, with no count beforehand: it stops before a row that might not fit. Whether a run of columns is new to
    # the row cannot be predicted, so it is appended in any case, and the end of the list moves on only if it is.
    a_indptr, a_indices, a_data = A
    b_indptr, b_indices, b_data = B
    lengths, indices, data = C
    one, used, w = np.uint64(1), np.uint64(0), np.uint64(len(run))
    for i in range(lo, hi):
        if signed(used) + len(sums) >= len(data):
            return i, signed(used)
        first = used
        for p in range(a_indptr[i], a_indptr[i + 1]):
            k, a = np.uint64(a_indices[p]), a_data[p]
            if a != 0.0:
                q, stop = np.uint64(b_indptr[k]) // w, np.uint64(b_indptr[k + one]) // w
                while q < stop:
                    j = b_indices[q * w] // np.uint32(w)
                    indices[used] = j
                    used += w * (one - np.uint64(seen[j]))
                    seen[j] = 1
                    put(sums, j, row(sums, j, run) + a * row(b_data, q, run))
                    q += one
        lengths[i] = used - first
        while first < used:
            j = indices[first]
            put(data, first // w, row(sums, j, run))
            put(sums, j, zero(sums, run))
            seen[j] = 0
            for c in range(w):
                indices[first + c] = j * w + c
            first += w
    return hi, signed(used)


def pointers(lengths: Array) -> Array:
    indptr: Array = np.zeros(len(lengths) + 1, pointer_type(int(lengths.sum(dtype=np.int64))))
    np.cumsum(lengths, out=indptr[1:], dtype=indptr.dtype)
    return indptr


def empty_rows(lengths: Array, dtype: DTypeLike) -> Arrays:
    """Room for rows of these lengths."""
    indptr = pointers(lengths)
    return indptr, np.empty(indptr[-1], INDEX), np.empty(indptr[-1], dtype)


def multiply(team: Team, A: Csr, B: Csr, run: int = 1) -> Csr:
    """``A B``. Zeros stored in A are skipped.

    If the rows of B consist of whole runs of this many columns, each beginning at a multiple of it, then so do those
    of the product, and a run takes about the time of one entry.
    """
    lengths, dtype = np.empty(A.rows, INDEX), np.result_type(np.float64, A.data, B.data)

    def rows(lo: int, hi: int) -> list[tuple[Array, Array]]:
        pieces, seen, sums = [], np.zeros(B.columns, np.uint8), np.zeros(B.columns, dtype)
        while lo < hi:
            room = min(int(A.indptr[hi]) - int(A.indptr[lo]), 1 << 24) + 2 * B.columns + 1
            indices, data = np.empty(room, INDEX), np.empty(room, dtype)
            lo, used = _multiply(lo, hi, A.arrays, B.arrays, seen, sums, (lengths, indices, data), (0,) * run)
            pieces.append((indices[:used], data[:used]))
        return pieces

    pieces = [piece for part in team.run(rows, A.bounds(team, 16)) for piece in part]
    indices, data = pieces[0] if len(pieces) == 1 else team.map(np.concatenate, [(p,) for p in zip(*pieces)])
    return Csr(pointers(lengths), indices, data, B.columns)


def selection(columns: Array, count: int, weights: Array | None = None) -> Csr:
    """The matrix with `count` columns whose row i has one entry, in ``columns[i]``: its weight, or else 1."""
    data = np.ones(len(columns)) if weights is None else weights
    return Csr(np.arange(len(columns) + 1, dtype=INDEX), columns.astype(INDEX), data, count)


def bands(A: Csr, like: Csr | None = None) -> Iterator[Csr]:
    """Matrices that sum to A, and share its entries: each has one range of its rows, and is empty elsewhere.

    The ranges are those for the matrix `like`, if one is given. The solve may be broken off between two.
    """
    like = like or A
    count = min(like.entries // BAND + 1, _MOST_BANDS)
    rows = np.searchsorted(like.indptr, like.entries * np.arange(1, count) // count)
    for first, stop in pairwise(A.indptr[[0, *rows, -1]]):
        deadline.check()
        indptr = (np.clip(A.indptr, first, stop) - first).astype(pointer_type(stop - first), copy=False)
        yield Csr(indptr, A.indices[first:stop], A.data[first:stop], A.columns)


def stacked(parts: Iterable[Csr]) -> Csr:
    """The sum of matrices whose ranges of rows follow each other."""
    first, *rest = parts = list(parts)
    if not rest:
        return first
    indices, data = np.concatenate([A.indices for A in parts]), np.concatenate([A.data for A in parts])
    return Csr(pointers(np.sum([np.diff(A.indptr) for A in parts], axis=0)), indices, data, first.columns)


def summed(parts: Iterator[Csr]) -> Csr:
    """The sum of matrices of one shape, of which only one is held at a time."""
    total = next(parts)
    for part in parts:
        total = Csr.from_scipy(total.view() + part.view())
    return total


def galerkin(team: Team, K: Csr, P: Csr, run: int) -> Csr:
    """``Pᴴ K P``. `run` is as in `multiply`."""
    pairs = zip(bands(K), bands(P, like=K))
    return summed(multiply(team, transpose(left), multiply(team, band, P, run), run) for band, left in pairs)


def transpose(A: Csr) -> Csr:
    """The conjugate transpose."""
    T = A.view().tocsc()
    return Csr.from_scipy(T).with_data(T.data.conj())
