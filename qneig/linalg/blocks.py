"""Dense operations on tall blocks of vectors.

A block has shape (n, w). A stack has shape (p, n, w), and its column c is lane ``c % w`` of block ``c // w``.
The kernels work on a tile of rows at a time, so that each block is read from memory once however often it is used.
For a team that is not compiled, each column is contiguous instead, and a stack is one matrix for BLAS.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from qneig.jit import helper, signed, streaming_kernel
from qneig.jit.machine_code import processor
from qneig.linalg.lanes import Lanes, entry, inner, lanes_of, prefetch, put, row, zero
from qneig.linalg.scalars import Array
from qneig.linalg.team import Team

# Numbers in one tile of one block. Small tiles let the loading of the next overlap with the work on this one.
TILE = 256

# BLAS is the faster for at least this many combinations of single vectors. It gets the second figure of rows at a time.
_MANY, _CHUNK = 16, 4096

# Eight rows of eight lanes fit the registers if their numbers have up to this many bytes.
_FITS = 8 if "+avx512f" in processor()[2] else 4


@helper
def conjugated(X: Array, i: int) -> Any:
    """``conj(X.flat[i])``."""
    return entry(X, i).conjugate()


@helper
def real_zero(X: Array, lanes: Lanes) -> Any:
    """A real row of zeros in the precision of X."""
    return inner(zero(X, lanes), zero(X, lanes))


@helper
def _column_start(X: Array, c: int, width: int) -> int:
    return (c // width) * X.shape[1] * width + c % width


@helper
def _fetch_ahead(X: Array, start: int, c: int, Y: Array, i: int, w: int) -> None:
    """Row i of the next tile: of Y with the first four columns of a wide block, and of that block with the others."""
    if w > 4:
        if c % w:
            prefetch(X, start + i * w + TILE)
        else:
            prefetch(Y, i * w + TILE)


@helper
def _add_four(sums: Array, c: int, s0: Any, s1: Any, s2: Any, s3: Any, lanes: Lanes) -> None:
    put(sums, c, row(sums, c, lanes) + s0)
    put(sums, c + 1, row(sums, c + 1, lanes) + s1)
    put(sums, c + 2, row(sums, c + 2, lanes) + s2)
    put(sums, c + 3, row(sums, c + 3, lanes) + s3)


@helper
def _four_rows(C: Array, c: int, Y: Array, lanes: Lanes) -> Any:
    """From row c of C on, in the precision of Y."""
    o = zero(Y, lanes)
    return o + row(C, c, lanes), o + row(C, c + 1, lanes), o + row(C, c + 2, lanes), o + row(C, c + 3, lanes)


@helper
def _gram_by_eight(lo: int, hi: int, X: Array, Y: Array, lanes: Lanes, sums: Array) -> None:
    """Four sums of one register each are too few to hide the wait for each multiply-add."""
    for block in range(X.shape[0]):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero(Y, lanes)
        for i in range(lo, hi):
            x, y = 8 * (block * X.shape[1] + i), row(Y, i, lanes)
            prefetch(X, x + TILE)
            s0, s1 = s0 + conjugated(X, x) * y, s1 + conjugated(X, x + 1) * y
            s2, s3 = s2 + conjugated(X, x + 2) * y, s3 + conjugated(X, x + 3) * y
            s4, s5 = s4 + conjugated(X, x + 4) * y, s5 + conjugated(X, x + 5) * y
            s6, s7 = s6 + conjugated(X, x + 6) * y, s7 + conjugated(X, x + 7) * y
        _add_four(sums, 8 * block, s0, s1, s2, s3, lanes)
        _add_four(sums, 8 * block + 4, s4, s5, s6, s7, lanes)


@helper
def gram_tile(lo: int, hi: int, X: Array, x_lanes: Lanes, Y: Array, lanes: Lanes, sums: Array) -> None:
    """``sums += X[lo:hi]ᴴ Y[lo:hi]``, with four rows of the result held in registers."""
    if len(x_lanes) == 8 and Y.itemsize <= _FITS:
        _gram_by_eight(lo, hi, X, Y, lanes, sums)
        return
    w, columns = len(x_lanes), X.shape[0] * len(x_lanes)
    for c in range(0, columns - 3, 4):
        x0, x1 = _column_start(X, c, w), _column_start(X, c + 1, w)
        x2, x3 = _column_start(X, c + 2, w), _column_start(X, c + 3, w)
        s0 = s1 = s2 = s3 = zero(Y, lanes)
        for i in range(lo, hi):
            _fetch_ahead(X, x0, c, Y, i, w)
            y = row(Y, i, lanes)
            s0 += conjugated(X, x0 + i * w) * y
            s1 += conjugated(X, x1 + i * w) * y
            s2 += conjugated(X, x2 + i * w) * y
            s3 += conjugated(X, x3 + i * w) * y
        _add_four(sums, c, s0, s1, s2, s3, lanes)
    for c in range(columns - columns % 4, columns):
        x0, s0 = _column_start(X, c, w), zero(Y, lanes)
        for i in range(lo, hi):
            s0 += conjugated(X, x0 + i * w) * row(Y, i, lanes)
        put(sums, c, row(sums, c, lanes) + s0)


@helper
def _combine_by_eight(lo: int, hi: int, X: Array, C: Array, Y: Array, offset: int, lanes: Lanes) -> None:
    for c in range(0, 8 * X.shape[0], 8):
        c0, c1, c2, c3 = _four_rows(C, c, Y, lanes)
        c4, c5, c6, c7 = _four_rows(C, c + 4, Y, lanes)
        for i in range(lo, hi):
            x, y = c * X.shape[1] + 8 * i, row(Y, i + offset, lanes)
            prefetch(X, x + TILE)
            left = y + entry(X, x) * c0 + entry(X, x + 1) * c1 + entry(X, x + 2) * c2 + entry(X, x + 3) * c3
            both = left + entry(X, x + 4) * c4 + entry(X, x + 5) * c5 + entry(X, x + 6) * c6 + entry(X, x + 7) * c7
            put(Y, i + offset, both)


@helper
def combine_tile(lo: int, hi: int, X: Array, x_lanes: Lanes, C: Array, Y: Array, offset: int, lanes: Lanes) -> None:
    """``Y[lo + offset : hi + offset] += X[lo:hi] C``, with four rows of C held in registers."""
    if len(x_lanes) == 8 and Y.itemsize <= _FITS:
        _combine_by_eight(lo, hi, X, C, Y, offset, lanes)
        return
    w, columns = len(x_lanes), X.shape[0] * len(x_lanes)
    for c in range(0, columns - 3, 4):
        x0, x1 = _column_start(X, c, w), _column_start(X, c + 1, w)
        x2, x3 = _column_start(X, c + 2, w), _column_start(X, c + 3, w)
        c0, c1, c2, c3 = _four_rows(C, c, Y, lanes)
        for i in range(lo, hi):
            _fetch_ahead(X, x0, c, Y, i + offset if c % w == 0 else i, w)
            y = row(Y, i + offset, lanes) + entry(X, x0 + i * w) * c0 + entry(X, x1 + i * w) * c1
            put(Y, i + offset, y + entry(X, x2 + i * w) * c2 + entry(X, x3 + i * w) * c3)
    for c in range(columns - columns % 4, columns):
        x0, c0 = _column_start(X, c, w), zero(Y, lanes) + row(C, c, lanes)
        for i in range(lo, hi):
            put(Y, i + offset, row(Y, i + offset, lanes) + entry(X, x0 + i * w) * c0)


@helper
def dot_tile(lo: int, hi: int, X: Array, Y: Array, lanes: Lanes, sums: Array, at: int) -> None:
    """Add the real parts of the lane-by-lane inner products of two tiles to ``sums[at]``."""
    total = real_zero(X, lanes)
    for i in range(lo, hi):
        total += inner(row(X, i, lanes), row(Y, i, lanes))
    put(sums, at, row(sums, at, lanes) + total)


@streaming_kernel
def _grams(lo: int, hi: int, X: Array, x_lanes: Lanes, Ys: tuple[Array, ...], lanes: Lanes, sums: Array) -> None:
    step = TILE // len(lanes)
    for start in range(lo, hi, step):
        for j in range(len(Ys)):
            gram_tile(start, min(start + step, hi), X, x_lanes, Ys[j], lanes, sums[j])


@streaming_kernel
def _rotate(lo: int, hi: int, X: Array, C: Array, lanes: Lanes, scratch: Array) -> None:
    step = TILE // len(lanes)
    for start in range(lo, hi, step):
        stop = min(start + step, hi)
        for i in range(C.shape[0] * step):
            put(scratch, i, zero(scratch, lanes))
        for j in range(C.shape[0]):
            combine_tile(start, stop, X, lanes, C[j], scratch, j * step - start, lanes)
        for j in range(C.shape[0]):
            for i in range(start, stop):
                put(X, j * X.shape[1] + i, row(scratch, j * step - start + i, lanes))


@streaming_kernel
def _add_product(lo: int, hi: int, X: Array, x_lanes: Lanes, C: Array, Y: Array, lanes: Lanes) -> None:
    step = TILE // len(lanes)
    for start in range(lo, hi, step):
        for j in range(C.shape[0]):
            combine_tile(start, min(start + step, hi), X, x_lanes, C[j], Y[j], signed(0), lanes)


@streaming_kernel
def _scale(lo: int, hi: int, X: Array, factors: Array, Y: Array, lanes: Lanes) -> None:
    factor = row(factors, 0, lanes)
    for i in range(lo, hi):
        put(Y, i, factor * row(X, i, lanes))


@streaming_kernel
def _scale_rows(lo: int, hi: int, factors: Array, X: Array, Y: Array, lanes: Lanes) -> None:
    for i in range(lo, hi):
        put(Y, i, entry(factors, i) * row(X, i, lanes))


@streaming_kernel
def _subtract(lo: int, hi: int, X: Array, factors: Array, Y: Array, lanes: Lanes, sums: Array) -> None:
    factor, step = row(factors, 0, lanes), TILE // len(lanes)
    for start in range(lo, hi, step):
        stop = min(start + step, hi)
        for i in range(start, stop):
            put(Y, i, row(Y, i, lanes) - factor * row(X, i, lanes))
        dot_tile(start, stop, Y, Y, lanes, sums, signed(0))
        dot_tile(start, stop, X, X, lanes, sums, signed(1))


def allocate(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    """Zeros that start on a cache line. Pages cost nothing until they are first used."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


@streaming_kernel
def _export(lo: int, hi: int, X: Array, out: Array) -> None:
    w = X.shape[2]
    for start in range(lo, hi, 64):
        for c in range(len(out)):
            x0 = _column_start(X, c, w)
            for i in range(start, min(start + 64, hi)):
                out[c, np.uint64(i)] = entry(X, x0 + i * w)


def ranges(team: Team, block: Array, passes: int) -> list[int]:
    """Row ranges for a kernel that streams this many blocks like the given one, twice as fast as a sparse matrix."""
    return team.split(block.shape[0], passes * block.nbytes // 2)


def _double(X: Array) -> type:
    return complex if X.dtype.kind == "c" else float


def _rows(stack: Array) -> Array:
    """The columns of a stack, as the rows of a matrix. It is a view if each column is contiguous."""
    return stack.swapaxes(1, 2).reshape(-1, stack.shape[1])


def grams(team: Team, X: Array, *blocks: Array) -> Array:
    """``Xᴴ Y`` for each block Y, in one pass over the stack X and one global sum."""
    if not team.compiled:
        return np.array([(_rows(X) @ Y.conj()).conj() for Y in blocks])
    Y = blocks[0]
    shape = (len(blocks), X.shape[0] * X.shape[2], Y.shape[1])
    bounds = team.split(len(Y), (X.nbytes + Y.nbytes) // 2)
    return team.total(_grams, bounds, shape, X, lanes_of(X), blocks, lanes_of(Y), dtype=_double(Y))


def combine(team: Team, X: Array, C: Array, Y: Array) -> None:
    """``Y += X C`` for a stack X."""
    if not team.compiled:
        Y += np.dot(C.T, _rows(X)).T
        return
    bounds = team.split(len(Y), (X.nbytes + Y.nbytes) // 2)
    team.run(_add_product, bounds, X, lanes_of(X), np.ascontiguousarray(C, _double(Y))[None], Y[None], lanes_of(Y))


def _panels(C: Array, X: Array) -> Array:
    """The columns of C, cut into blocks like those of the stack X."""
    return np.ascontiguousarray(C.reshape(len(C), -1, X.shape[2]).transpose(1, 0, 2), _double(X))


def _for_blas(team: Team, X: Array, C: Array) -> list[slice]:
    """The ranges of rows in which BLAS should form ``X C``. There are none if a kernel is the faster."""
    if not team.compiled:
        return [slice(None)]
    by_blas = X.shape[2] == 1 and C.shape[1] >= _MANY
    return [slice(first, first + _CHUNK) for first in range(0, X.shape[1] * by_blas, _CHUNK)]


def rotate(team: Team, X: Array, C: Array) -> None:
    """Overwrite the first blocks of the stack X with ``X C``."""
    for part in (parts := _for_blas(team, X, C)):
        _rows(X)[: C.shape[1], part] = C.T @ _rows(X)[:, part]
    if not parts:
        panels, ends = _panels(C, X), pairwise(team.split(X.shape[1], X.nbytes))
        team.map(_rotate, [(*each, X, panels, lanes_of(X), np.empty(len(panels) * TILE, _double(X))) for each in ends])


def add_product(team: Team, X: Array, C: Array, Y: Array, first: int = 0) -> None:
    """Add ``X C`` to the columns of the stack Y from `first` on."""
    for part in (parts := _for_blas(team, X, C)):
        _rows(Y)[first : first + C.shape[1], part] += C.T @ _rows(X)[:, part]
    if not parts:
        w, lanes = X.shape[2], lanes_of(X)
        panels = _panels(np.pad(C, ((0, 0), (first % w, -(first + C.shape[1]) % w))), X)
        team.run(_add_product, team.split(X.shape[1], X.nbytes), X, lanes, panels, Y[first // w :], lanes)


def scale(team: Team, X: Array, factors: Array | float, Y: Array) -> None:
    """``Y = X diag(factors)``. The two blocks may be the same, or differ in precision."""
    if not team.compiled:
        np.multiply(X, factors, out=Y)
        return
    team.run(_scale, ranges(team, X, 2), X, np.full(X.shape[1], factors, np.float64), Y, lanes_of(X))


def scale_rows(team: Team, factors: Array, X: Array, Y: Array) -> None:
    """``Y = diag(factors) X``."""
    team.run(_scale_rows, ranges(team, X, 2), factors, X, Y, lanes_of(X))


def subtract(team: Team, X: Array, factors: Array | float, Y: Array) -> Array:
    """``Y −= X diag(factors)``. Returns the norms of the columns of the new Y, and of X."""
    if not team.compiled:
        Y -= X * factors
        return np.sqrt([np.einsum("ij,ij->j", Z.conj(), Z).real for Z in (Y, X)])
    w = X.shape[1]
    factors = np.full(w, factors, np.float64)
    return np.sqrt(team.total(_subtract, ranges(team, X, 2), (2, w), X, factors, Y, lanes_of(X)))


def dot(team: Team, x: Array, y: Array) -> float:
    """The real part of the inner product of two blocks of width one."""
    return float(grams(team, x[None], y)[0, 0, 0].real)


def columns(team: Team, stack: Array, count: int) -> Array:
    """A copy of the first columns of a stack, as an (n, count) array with each column contiguous."""
    out: Array = np.empty((count, stack.shape[1]), _double(stack))
    team.run(_export, team.split(stack.shape[1], 2 * out.nbytes), stack, out)
    return out.T


def set_columns(stack: Array, first: int, values: Array) -> None:
    """Overwrite columns of a stack, from `first` on."""
    w, done = stack.shape[2], 0
    while done < values.shape[1]:
        panel, lane = divmod(first + done, w)
        count = min(w - lane, values.shape[1] - done)
        stack[panel, :, lane : lane + count] = values[:, done : done + count]
        done += count


def stack_of(X: Array, width: int) -> Array:
    """The columns of X in a new stack, padded with zeros."""
    stack = allocate((-(-X.shape[1] // width), len(X), width), X.dtype)
    set_columns(stack, 0, X)
    return stack


def dots(team: Team, X: Array, *blocks: Array) -> Array:
    """The real parts of the inner products of X with each block, lane by lane."""
    return grams(team, X[None], *blocks).diagonal(axis1=1, axis2=2).real
