"""Threshold pivoting within one dense front (Duff and Reid, 1983).

A front F has a column for each candidate for a pivot. Its rows are the candidates, and then the rows below. It is
stored column by column, with both triangles of the square on top. A candidate is eliminated, alone or with one other,
if that makes no entry of L larger than 1 / `_THRESHOLD`. The candidates that are left are delayed.
"""

from __future__ import annotations

import ctypes

import numpy as np
from scipy import LowLevelCallable
from scipy.linalg import cython_blas

from qneig.jit import helper, intrinsic
from qneig.linalg.sparse import Array

# The letters that BLAS takes as options.
_PLAIN, _TRANSPOSED = map(ord, "NT")

_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


# The usual compromise: a larger value delays more pivots, and a smaller one allows more growth.
_THRESHOLD = 0.01

# A column of the scaled matrix that has no pivot, and no entry above this, is rounding noise and is set to zero.
_NOISE = 1e-13

# The other candidates are updated once for this many pivots, by gemm.
PENDING = 16


def gemm_address(dtype: np.dtype) -> int:
    """Of SciPy's routine for this type of number. A kernel gets it as an argument, so that its code can be cached."""
    routine = LowLevelCallable.from_cython(cython_blas, "zgemm" if dtype.kind == "c" else "dgemm")
    return _capsule_pointer(routine.function, routine.signature.encode())


@intrinsic
def call_blas(routine: int, arguments: tuple) -> None:
    """Call the routine at an address with a tuple of integers and arrays, all by reference as Fortran wants them.

    An integer is stored in 64 bits. On a little-endian machine that also serves for a letter, or for 32 bits.
    """


@helper
def _column(F: Array, G: Array, shape: tuple, c: int, x: Array) -> float:
    """Put column c in x, less the pending updates. Returns its diagonal entry, which is zero in x."""
    height, width, applied, done = shape
    target, source = x[done:height], F[c * height + done :]
    for r in range(len(target)):
        target[r] = source[r]
    for k in range(applied, done):
        source, multiple = F[k * height + done :], G[(k - applied) * width + c]
        for r in range(len(target)):
            target[r] -= multiple * source[r]
    diagonal, x[c] = x[c].real, 0
    return diagonal


@helper
def _largest(x: Array, lo: int, hi: int) -> tuple[float, int]:
    """The size and the place of the largest entry in this range. Sizes are ``|Re| + |Im|``."""
    largest, place, part = 0.0, 0, x[lo:hi]
    for r in range(len(part)):
        size = abs(part[r].real) + abs(part[r].imag)
        if size > largest:
            largest, place = size, r
    return largest, lo + place


@helper
def _exchange(F: Array, G: Array, shape: tuple, i: int, j: int, vectors: tuple) -> None:
    """Let two candidates change places. Column j is not needed again, since it is in x or y."""
    (height, width, applied, done), (names, x, y) = shape, vectors
    if i != j:
        names[i], names[j], x[i], x[j], y[i], y[j] = names[j], names[i], x[j], x[i], y[j], y[i]
        for r in range(done, height):
            F[j * height + r] = F[i * height + r]
        for c in range(width):
            F[c * height + i], F[c * height + j] = F[c * height + j], F[c * height + i]
        for k in range(done - applied):
            G[k * width + i], G[k * width + j] = G[k * width + j], G[k * width + i]


@helper
def _store(F: Array, G: Array, shape: tuple, k: int, x: Array, of_x: float, y: Array, of_y: complex) -> None:
    """Column k of L is a combination of x and y. G keeps the top of x, which is that column of L D."""
    height, width, applied, done = shape
    target, first, second = F[k * height + done : (k + 1) * height], x[done:], y[done:]
    for r in range(len(target)):
        target[r] = of_x * first[r] + of_y * second[r]
    for c in range(done, width):
        G[(k - applied) * width + c] = x[c].conjugate()


@helper
def eliminate_front(F: Array, height: int, width: int, D: Array, E: Array, vectors: tuple, room: tuple) -> int:
    """Returns the number of pivots. F then has their columns of L, followed by the delayed columns, up to date.

    D gets the diagonal of the pivots, and E the entries just below it. The first of the `vectors` names the candidates.
    A 2 × 2 pivot has a small diagonal, so it is well conditioned and has one eigenvalue of each sign.
    """
    (gemm, numbers, G), (_, x, y) = room, vectors
    c = applied = done = failures = 0
    while failures < width - done:
        c, shape, zero = c if done <= c < width else done, (height, width, applied, done), numbers[0]
        a = _column(F, G, shape, c, x)
        (coupling, p), below_x = _largest(x, done, width), _largest(x, width, height)[0]
        largest, failures = max(coupling, below_x), failures + 1
        stable = not abs(a) < _THRESHOLD * largest  # A NaN passes, or it would be delayed for ever.
        if stable or largest < _NOISE:
            _exchange(F, G, shape, done, c, vectors)
            _store(F, G, shape, done, x, 1 / a if stable and largest > 0 else 0.0, x, zero)
            D[done], E[done], done, failures = a * stable, 0, done + 1, 0
        elif coupling > 2 * abs(a):
            d, b = _column(F, G, shape, p, y), x[p]
            x[p] = y[c] = 0
            size, rest_x, rest_y = abs(b), max(_largest(x, done, width)[0], below_x), _largest(y, done, height)[0]
            determinant = a * d - size * size
            growth = max(abs(d) * rest_x + size * rest_y, size * rest_x + abs(a) * rest_y)
            if 2 * abs(d) < size and _THRESHOLD * growth < -determinant:
                _exchange(F, G, shape, done, c, vectors)
                _exchange(F, G, shape, done + 1, c if p == done else p, vectors)
                _store(F, G, shape, done, x, d / determinant, y, -b / determinant)
                _store(F, G, shape, done + 1, y, a / determinant, x, -b.conjugate() / determinant)
                D[done], D[done + 1], E[done], E[done + 1], done, failures = a, d, b, 0, done + 2, 0
        c += 1
        if applied < done < width and (done - applied >= PENDING or failures == width - done):
            sizes = _PLAIN, _TRANSPOSED, height - done, width - done, done - applied, numbers[2:]
            factors = F[applied * height + done :], height, G[done:], width
            call_blas(gemm, sizes + factors + (numbers[1:], F[done * height + done :], height))
            applied = done
    return done
