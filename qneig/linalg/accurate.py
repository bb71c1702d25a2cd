"""A sparse product whose rounding errors are about a million times smaller than usual.

It is the splitting of Ozaki, Ogita, Oishi and Rump. A and X are each split into a head, which has few significant bits
in common positions, and a tail. The product of the heads is then free of rounding, and the other terms are small::

    A X = A_head X_head + (A_head X_tail + A_tail X)
"""

import numpy as np

from qneig.linalg.sparse import Array, Csr
from qneig.linalg.team import Team

# About the factor by which the rounding errors shrink.
GAIN = 1e6


def _head(values: Array, largest: Array, bits: int) -> Array:
    """The values, rounded to that many bits below the leading bit of `largest`."""
    if values.dtype.kind == "c":
        return _head(values.real, largest, bits) + 1j * _head(values.imag, largest, bits)
    exponent = np.frexp(largest)[1] - bits
    return np.ldexp(np.rint(np.ldexp(values, -exponent)), exponent)


class AccurateProduct:
    def __init__(self, matrix: Csr) -> None:
        lengths = np.diff(matrix.indptr).astype(np.intp)
        # A sum of this many products of two heads has to fit in the 53 bits of a float64.
        self._bits = (53 - (int(lengths.max(initial=1)) * matrix.data.itemsize // 8).bit_length()) // 2
        largest = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][lengths > 0].astype(np.intp))
        head = _head(matrix.data, np.repeat(largest, lengths[lengths > 0]), self._bits)
        self._head, self._tail = matrix.with_data(head), matrix.with_data(matrix.data - head)

    def multiply(self, team: Team, X: Array, Y: Array) -> None:
        """``Y = A X``."""
        head, exact = _head(X, np.abs(X).max(axis=0, initial=0), self._bits), np.empty_like(Y)
        self._head.multiply(team, head, exact)
        self._head.multiply(team, X - head, Y)
        self._tail.multiply(team, X, Y, add=True)
        Y += exact
