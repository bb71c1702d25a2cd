"""Symmetric or Hermitian operators, stored or matrix-free, behind the one interface that the solvers use."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from qneig.linalg.accurate import AccurateProduct
from qneig.linalg.blocks import allocate
from qneig.linalg.machine import return_freed_memory
from qneig.linalg.nodal import Nodal, unknowns_per_node
from qneig.linalg.scalars import is_single, scalar_type, squared
from qneig.linalg.sparse import Array, Csr, renumber
from qneig.linalg.summary import BreadthFirst, Summary
from qneig.linalg.team import Team

Action = Callable[[Array, Array], object]  # writes a product with the first block into the second

# NumPy works on this many rows at a time where a whole temporary vector would count.
_CHUNK = 1 << 16

# The root mean square of the random signs, which are stored as bytes.
_USUAL_SIGN = 83


def typical(team: Team, size: float) -> float:
    """The median of the ranks' nonzero sizes."""
    sizes = sorted(size for size in team.gather(size) if size)
    return sizes[(len(sizes) - 1) // 2] if sizes else 0.0


def least_size(values: Array) -> float:
    """The smallest nonzero absolute value, if there is one."""
    sizes = np.abs(values)
    return float(sizes.min(where=sizes > 0, initial=sizes.max()))


class Operator(ABC):
    """Acts on this process's `rows` of a block. `products` counts the vectors that it has been applied to."""

    noise = 0.0  # the relative error of a product, if that is well above rounding in float64
    dtype: np.dtype = np.dtype(float)  # of its product with a real vector

    def __init__(self, team: Team, rows: int) -> None:
        self.team, self.rows, self.products = team, rows, 0

    @abstractmethod
    def apply(self, X: Array, Y: Array, active: Array | None = None) -> None:
        """``Y = A X``. Lanes outside the mask `active` may be left as zeros."""

    @abstractmethod
    def apply_and_size(self, X: Array, Y: Array, active: Array) -> Array:
        """``Y = A X``. Returns the column norms of ``|A||X| + d|X|``, with d the smallest nonzero ``|A_ii|``."""

    @cached_property
    def typical_size(self) -> float:
        """About the median of the nonzero row sums of |A|. Zero for a zero matrix."""
        return 1.0

    @cached_property
    def longest_row(self) -> int:
        """The most entries that a row may have."""
        return sum(self.team.gather(self.rows))

    def discs(self) -> tuple[Array, Array] | None:
        """The centres and radii of the Gershgorin discs of this process's rows, if they are known."""
        return None

    def magnitudes(self, X: Array) -> Array:
        """``|x|ᵀ |A| |x|`` for each column x, if the entries are known."""
        raise NotImplementedError

    def _count(self, X: Array, active: Array | None) -> None:
        self.products += X.shape[1] if active is None else int(np.count_nonzero(active))


class Stored(Operator):
    """A sparse matrix. A block in float32 is multiplied by a float32 copy."""

    is_users = False  # the entries are in the user's own arrays, so keeping them costs no memory

    def __init__(
        self, team: Team, matrix: Csr, summary: Summary | None = None, breadth_first: BreadthFirst | None = None
    ) -> None:
        super().__init__(team, matrix.rows)
        self.matrix, self.summary, self._breadth_first = matrix, summary or Summary.of(team, matrix), breadth_first
        self.entries, self.dtype = matrix.entries, matrix.dtype
        self._accurate: AccurateProduct | None = None

    @cached_property
    def typical_size(self) -> float:
        return typical(self.team, self.summary.typical_size())

    @cached_property
    def longest_row(self) -> int:
        return max(self.team.gather(int(np.diff(self._whole_rows.indptr).max(initial=0))))

    @cached_property
    def single(self) -> Csr | Nodal:
        return self._in_float32()

    def _in_float32(self) -> Csr | Nodal:
        solid = unknowns_per_node(self.matrix) % 3 == 0
        return (solid and Nodal.of(self.team, self.matrix, np.float32)) or self.matrix.astype(np.float32)

    @property
    def breadth_first(self) -> BreadthFirst:
        self._breadth_first = self._breadth_first or BreadthFirst.of(self.matrix)
        return self._breadth_first

    @cached_property
    def least_diagonal(self) -> float:
        return least_size(self.summary.diagonal)

    def apply(self, X: Array, Y: Array, active: Array | None = None) -> None:
        self._count(X, active)
        if self._accurate and not is_single(X):
            self._accurate.multiply(self.team, self._with_ghosts(X), Y)
        else:
            self._multiply(X, Y)

    def apply_and_size(self, X: Array, Y: Array, active: Array) -> Array:
        self._count(X, active)
        X = self._with_ghosts(X)
        # Where the only entries on the diagonal are penalties, the least of them would swamp all else.
        size = self._multiply_and_size(X, min(self.least_diagonal, self.typical_size), Y)
        if self._accurate:
            self._accurate.multiply(self.team, X, Y)
        return size

    def use_accurate_products(self) -> None:
        """From now on, a product in float64 has far smaller rounding errors, and takes about four times as long."""
        self._accurate = AccurateProduct(self._whole_rows)

    def squares_times(self, x: Array) -> Array:
        """``Σ |a_ij|² x_j`` for each row i."""
        y, squares = np.empty((self.rows, 1)), self._whole_rows.with_data(squared(self._whole_rows.data))
        squares.multiply(self.team, self._with_ghosts(np.ascontiguousarray(x)[:, None]), y)
        return y[:, 0]

    def magnitudes(self, X: Array) -> Array:
        X, Y = np.abs(X), np.empty(X.shape)
        self._whole_rows.with_data(np.abs(self._whole_rows.data)).multiply(self.team, self._with_ghosts(X), Y)
        return self.team.sum(np.einsum("ij,ij->j", X, Y))

    def discs(self) -> tuple[Array, Array]:
        return self.summary.diagonal, self.summary.radius

    def global_rows(self) -> sp.csr_array:
        """A copy of this process's rows, with the column numbers of the whole matrix."""
        return self.matrix.to_scipy()

    def _multiply(self, X: Array, Y: Array) -> None:
        (self.single if is_single(X) else self.matrix).multiply(self.team, X, Y)

    def _multiply_and_size(self, X: Array, d: float, Y: Array) -> Array:
        return self._whole_rows.multiply_and_size(self.team, X, d, Y)

    @property
    def _whole_rows(self) -> Csr:
        """This process's rows, which act on what `_with_ghosts` returns."""
        return self.matrix

    def _with_ghosts(self, X: Array) -> Array:
        """X, followed by the rows of other processes that a product needs."""
        return X


class Rearranged(Stored):
    """``factor · A[order][:, order]`` for a user's matrix.

    Its own entries are made when they are asked for, and last until `release`. Without them a product reads the user's.
    """

    def __init__(
        self, team: Team, given: Csr, summary: Summary, search: BreadthFirst | None, order: Array | None, factor: float
    ) -> None:
        super().__init__(team, given, summary, search)
        self._given, self._order, self._factor = given, order, factor
        self.longest_row = int(np.diff(given.indptr).max(initial=0))
        del self.matrix

    @cached_property
    def matrix(self) -> Csr:  # type: ignore[override]
        A, order, factor = self._given, self._order, self._factor
        return A.with_data(A.data * factor) if order is None else renumber(self.team, A, order, factor)

    def release(self) -> None:
        vars(self).pop("matrix", None)

    def _through_given(self, product: Callable[[Array, Array], Any], X: Array, Y: Array) -> Any:
        Y[slice(None) if self._order is None else self._order] = X
        returned = product(Y, AX := np.empty_like(X))
        if self._order is not None:
            AX = np.take(AX, self._order, axis=0, out=Y, mode="clip")  # Unlike other modes, that needs no buffer.
        np.multiply(AX, self._factor, out=Y)
        return returned

    def _multiply(self, X: Array, Y: Array) -> None:
        if is_single(X) or "matrix" in vars(self):
            return super()._multiply(X, Y)
        self._through_given(partial(self._given.multiply, self.team), X, Y)

    def _multiply_and_size(self, X: Array, d: float, Y: Array) -> Array:
        if "matrix" in vars(self):
            return super()._multiply_and_size(X, d, Y)
        sizes = self._through_given(lambda X, Y: self._given.multiply_and_size(self.team, X, d / self._factor, Y), X, Y)
        return self._factor * sizes


class Borrowed(Rearranged):
    """The same where memory is short. It also keeps no copy in float32 before that is multiplied with."""

    _rounded: Csr | Nodal | None = None

    @property
    def single(self) -> Csr | Nodal:  # type: ignore[override]
        return self._rounded or self._in_float32()

    def release(self, keep_single: bool = False) -> None:
        self._rounded = self.single if keep_single else None
        super().release()
        return_freed_memory()

    def _multiply(self, X: Array, Y: Array) -> None:
        self._rounded = self.single if is_single(X) else self._rounded
        super()._multiply(X, Y)


class MatrixFree(Operator):
    """A function of an (n, m) array. `least_diagonal` is whatever estimate of d its maker has."""

    def __init__(self, team: Team, rows: int, function: Callable[[Array], Array], least_diagonal: float = 0.0) -> None:
        super().__init__(team, rows)
        self._function, self.least_diagonal = function, least_diagonal
        self.opening: list[Array] = []  # a random vector, and the products of the first Lanczos steps from it
        self.diagonal: Array | None = None  # if the user has given it, or something like it

    @cached_property
    def _signs(self) -> Array:
        """Their sizes differ, or they would cancel half the time on a mode of two unknowns."""
        random, shape = np.random.default_rng(0), (self.rows, 1)
        return random.integers(30, 128, shape, np.int8) * (2 * random.integers(0, 2, shape, np.int8) - 1)

    def apply(self, X: Array, Y: Array, active: Array | None = None) -> None:
        self._count(X, active)
        if active is None or active.all():
            Y[:] = self._function(X)
        else:
            if active.any():
                Y[:, active] = self._function(X[:, active])
            Y[:, ~active] = 0

    def apply_and_size(self, X: Array, Y: Array, active: Array) -> Array:
        # Random signs undo the cancellation in A x: entry i then has the size of √Σ(a_ij x_j)², just under (|A||x|)_i.
        # Unlike ‖A‖ this is not swamped by a penalty on a row where x vanishes.
        np.multiply(self._signs, X, out=Y)
        self.apply(np.divide(Y, _USUAL_SIGN, out=Y), Y, active)
        parts = (slice(first, first + _CHUNK) for first in range(0, max(self.rows, 1), _CHUNK))
        squares = sum(np.square(np.abs(Y[part]) + self.least_diagonal * np.abs(X[part])).sum(axis=0) for part in parts)
        size = np.sqrt(self.team.sum(np.asarray(squares)))
        self.apply(X, Y, active)
        return size


class Preconditioner(ABC):
    """A symmetric positive definite approximation P of an inverse."""

    description = ""
    entries = 0  # the numbers that one application reads, apart from the vectors
    backward_error = np.inf  # P is the inverse of a matrix that is within this share of its diagonal of the true one

    @abstractmethod
    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        """``Z = P G`` for two distinct blocks of one precision. Lanes outside `active` may be left as zeros."""


def by_blocks(action: Action, X: Array, width: int) -> Array:
    """The results of ``action(block, result)`` for the columns of X, taken this many at a time."""
    Y, (block, result) = np.empty(X.shape, dtype := scalar_type(np.float64, X)), allocate((2, len(X), width), dtype)
    for first in range(0, X.shape[1], width):
        count = min(width, X.shape[1] - first)
        block[:, :count], block[:, count:] = X[:, first : first + width], 0
        action(block, result)
        Y[:, first : first + width] = result[:, :count]
    return Y


def times(operator: Operator | None, X: Array) -> Array:
    """The product with a few columns, one at a time. No operator means the identity."""
    if operator is None:
        return X
    Y = np.empty((X.shape[1], len(X), 1), scalar_type(np.float64, X, operator))
    for x, y in zip(X.T, Y):
        operator.apply(np.ascontiguousarray(x, y.dtype)[:, None], y)
    return Y[:, :, 0].T
