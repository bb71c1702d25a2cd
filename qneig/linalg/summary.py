"""What one pass over a square sparse matrix tells about it: row by row, or by a breadth-first search of its graph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qneig.jit import helper, kernel, signed
from qneig.linalg.lanes import prefetch
from qneig.linalg.sparse import INDEX, Array, Arrays, Csr
from qneig.linalg.team import Team

# Odd constants with well-mixed bits, for the hash of an entry.
_MIX_POSITION, _MIX_VALUE = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD6E8FEB86659FD93)
_HALF = np.uint64(32)


# The search asks for the rows of the vertices this far ahead in its queue.
_AHEAD = 16


@helper
def _bits(value: float) -> np.uint64:
    return np.float64(value + 0.0).view(np.uint64)  # The sum turns −0 into 0.


@kernel
def _summarise(lo: int, hi: int, A: Arrays, diagonal: Array, radius: Array) -> tuple:
    # An entry above the diagonal adds its hash and one below subtracts it, so a symmetric matrix sums to zero.
    # That needs no transpose and no look-up out of order.
    indptr, indices, data = A
    balance, pattern, disorder, distance, positive = np.uint64(0), np.uint64(0), 0, 0, 0.0
    for i in range(lo, hi):
        previous, centre, size, total = -1, 0.0, 0.0, 0.0
        for p in range(indptr[i], indptr[i + 1]):
            j, value = signed(indices[p]), data[p]
            disorder += (j <= previous) | (j >= len(diagonal))
            previous = j
            if j == i:
                centre = value.real
                balance += np.uint64(value.imag != 0.0)
            elif value != 0.0:
                size += abs(value)
                total += value.real
                distance += abs(i - j)
                code = (np.uint64(min(i, j)) << _HALF | np.uint64(max(i, j))) * _MIX_POSITION
                pattern += (code ^ code >> _HALF) * _MIX_VALUE
                code ^= _bits(value.real)
                if value.imag != 0.0:
                    code = (code ^ code >> _HALF) * _MIX_POSITION ^ _bits(value.imag if j > i else -value.imag)
                code = (code ^ code >> _HALF) * _MIX_VALUE
                code ^= code >> _HALF
                balance += code if j > i else -code
        diagonal[i], radius[i] = centre, size
        if size > 0.0:
            positive += (size + total) / (2 * size)
    return balance, pattern, disorder, distance, positive


@dataclass(frozen=True, eq=False)
class Summary:
    diagonal: Array
    radius: Array  # Σ|a_ij| over j ≠ i: the radius of the row's Gershgorin disc
    canonical: bool  # columns in range, sorted, and without duplicates; if not, the rest is void
    symmetric: bool  # or Hermitian, bit for bit
    distance: float  # the mean of |i − j|
    positive: float  # the share of a row's radius that comes from positive entries, on average
    pattern: int  # a hash of the places of the nonzero entries off the diagonal

    @classmethod
    def of(cls, team: Team, A: Csr) -> Summary:
        diagonal, radius = np.empty(A.rows), np.empty(A.rows)
        parts = team.run(_summarise, A.bounds(team), A.arrays, diagonal, radius)
        balance, pattern, disorder, distance, positive = map(sum, zip(*parts))
        coupled = max(1, int(np.count_nonzero(radius)))
        symmetric, mean = balance % 2**64 == 0, distance / max(1, A.entries)
        return cls(diagonal, radius, not disorder, symmetric, mean, positive / coupled, pattern % 2**64)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.diagonal).all() and np.isfinite(self.radius).all())

    def typical_size(self) -> float:
        """The median of the nonzero row sums of |A|, from a sample. Zero for a zero matrix."""
        for step in (max(1, len(self.radius) // 500), 1):
            sizes = np.abs(self.diagonal[::step]) + self.radius[::step]
            if sizes.any():
                return float(np.sort(sizes[sizes > 0])[(np.count_nonzero(sizes) - 1) // 2])
        return 0.0


@kernel
def _breadth_first(indptr: Array, indices: Array, seen: Array, order: Array) -> float:
    tail, seed, envelope = 0, 0, 0.0
    for head in range(len(seen)):
        if head == tail:
            while seen[seed]:
                seed += 1
            seen[seed], order[tail] = 1, seed
            tail += 1
        i = order[head]
        if head + _AHEAD < tail:  # The queue leads through memory in an order that the hardware cannot foresee.
            prefetch(indptr, order[head + _AHEAD])
            prefetch(indices, indptr[order[head + _AHEAD // 2]])
            prefetch(indices, indptr[order[head + _AHEAD // 2]] + 16)
        for p in range(indptr[i], indptr[i + 1]):
            # Free of branches, which would be mispredicted: the slot after the queue is written in any case.
            j = indices[p]
            order[tail] = j
            tail += 1 - seen[j]
            seen[j] = 1
        envelope += tail - head - 1
    return envelope


@dataclass(frozen=True, eq=False)
class BreadthFirst:
    """A breadth-first sweep over every component."""

    order: Array
    front: float  # the mean length of the queue: the bandwidth in this order, and the size of a separator

    @classmethod
    def of(cls, A: Csr) -> BreadthFirst:
        order = np.empty(A.rows + 1, INDEX)
        envelope = _breadth_first(A.indptr, A.indices, np.zeros(A.rows, np.uint8), order)
        return cls(order[:-1], envelope / A.rows)
