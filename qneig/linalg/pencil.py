"""The eigenproblem as the solver sees it: of moderate units, and numbered for locality."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from qneig.linalg import blocks
from qneig.linalg.operators import Operator, Stored, typical
from qneig.linalg.scalars import scalar_type
from qneig.linalg.sparse import Array, Csr, inverse_permutation
from qneig.linalg.team import Team

# A row is almost zero below this share of a typical one.
_NEGLIGIBLE = 1e-10

# This many such rows, all within this factor of each other, are a soft part of the model. Its eigenvalues do count.
_SOFT_ROWS, _SOFT_SPREAD = 10, 1e6


class Negated(str):
    """The name of a user's matrix of which the pencil holds the negative."""


class Names(NamedTuple):
    """What the user calls the matrices of the pencil."""

    A: str = "A"
    M: str = "M"

    @property
    def mass(self) -> str:
        return "the mass matrix M" if self.M == "M" else self.M


PLAIN = Names()


class Projector(Protocol):
    """Π, onto the vectors that are M-orthogonal to sparse constraints G: see `qneig.eigen.projector`."""

    bytes: float  # about what it takes
    in_null_space: bool  # A G = 0. Then ``A − σM`` and its inverse keep a vector among the constrained ones.
    is_gradient: bool  # G is also so wide that it is taken as the discrete gradient of edge elements

    @property
    def rank(self) -> int: ...

    def apply(self, X: Array, rough: bool = False) -> None: ...

    def apply_adjoint(self, R: Array) -> None: ...

    def spanned(self, X: Array) -> Array: ...

    def smooth_gradients(self, count: int) -> tuple[sp.csr_array, Array]: ...


@dataclass(frozen=True, eq=False)
class Pencil:
    """``A u = λ M u``, where no M means the identity. `size` counts the rows of all processes."""

    A: Operator
    M: Operator | None
    size: int
    is_complex: bool = False  # whether the vectors are. Either matrix may still be real.
    names: Names = PLAIN
    projector: Projector | None = field(default=None, kw_only=True)

    @property
    def team(self) -> Team:
        return self.A.team

    @property
    def rows(self) -> int:
        return self.A.rows

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(complex if self.is_complex else float)

    def allocate(self, *shape: int, precision: DTypeLike = np.float64) -> Array:
        """Zeros of this pencil's kind of number."""
        if not self.team.compiled:
            return np.zeros((*shape[:-2], shape[-1], shape[-2]), scalar_type(precision, self.dtype)).swapaxes(-1, -2)
        return blocks.allocate(shape, scalar_type(precision, self.dtype))

    @property
    def stored(self) -> bool:
        return isinstance(self.A, Stored) and (self.M is None or isinstance(self.M, Stored))

    @cached_property
    def typical_ratio(self) -> float:
        """The size of a typical row of A, over that of M."""
        return (self.A.typical_size or 1.0) / ((self.M.typical_size if self.M else 0.0) or 1.0)

    @cached_property
    def outlier_scale(self) -> float:
        """What is added to the size of every product, in the units of λ: see `_outlier_scale`."""
        mass = self.mass_discs()
        return _outlier_scale(self.A, mass[0]) if mass and isinstance(self.A, Stored) else 0.0

    @property
    def noise(self) -> float:
        return max(self.A.noise, self.M.noise if self.M else 0.0)

    def mass_discs(self) -> tuple[Array, Array] | None:
        if self.M is None:
            return np.broadcast_to(1.0, self.rows), np.broadcast_to(0.0, self.rows)
        return self.M.discs()

    def constrain(self, X: Array, rough: bool = False) -> None:
        """Make a block meet any sparse constraints. A `rough` projection will do for a direction of PCG."""
        if self.projector:
            self.projector.apply(X, rough)

    def remove_reactions(self, R: Array, of_product: bool = True) -> None:
        """Take out of R what any sparse constraints take up. `of_product`: R is a product with constrained vectors."""
        if self.projector and not (of_product and self.projector.in_null_space):
            self.projector.apply_adjoint(R)

    def constrained_below(self, shift: float) -> int:
        """How many negative pivots of ``A − shift · M`` belong to sparse constraints in the null space of A."""
        return self.projector.rank if self.projector and shift > 0 else 0

    def apply_shifted(self, shift: Array | float, X: Array, Y: Array) -> None:
        """``Y = (A − shift · M) X``. Each lane may have its own shift."""
        self.A.apply(X, Y)
        if isinstance(shift, np.ndarray) or shift:
            blocks.subtract(self.team, self.times_mass(X), shift, Y)

    def times_mass(self, X: Array, room: Array | None = None) -> Array:
        """M X, in the `room` or in a new block. Without an M it is X itself."""
        if self.M is None:
            return X
        self.M.apply(X, MX := np.empty_like(X) if room is None else room)
        return MX

    def shifted(self, shift: float) -> Csr:
        """``A − shift · M`` for a stored pencil; with a zero shift M may be matrix-free."""
        assert isinstance(self.A, Stored)
        if shift == 0:
            return self.A.matrix
        A, M = self.A.matrix, self.M.matrix if isinstance(self.M, Stored) else None
        if M and all(map(np.array_equal, A.arrays[:2], M.arrays[:2])):
            return A.with_data(A.data - shift * M.data)
        return Csr.from_scipy(A.to_scipy() - shift * (M.to_scipy() if M else sp.eye_array(self.rows, format="csr")))


@dataclass(frozen=True, eq=False)
class Transform:
    """The map between the user's problem and the pencil.

    A and M are divided by `unit` and `mass_unit`, both powers of four, which changes no digit. Row i of the pencil is
    the user's row ``order[i]``.
    """

    is_complex: bool = False
    unit: float = 1.0
    mass_unit: float = 1.0
    order: Array | None = None

    @property
    def value_unit(self) -> float:
        return self.unit / self.mass_unit

    @property
    def residual_unit(self) -> float:
        return self.unit / self.mass_unit**0.5

    @cached_property
    def _position(self) -> Array:
        assert self.order is not None
        return inverse_permutation(self.order.astype(np.intp))

    def inward(self, X: Array) -> Array:
        """The user's columns as columns of the pencil, one for one."""
        if self.is_complex:
            X = X.astype(complex, copy=False)
        return X if self.order is None else X[self.order]

    def outward(self, X: Array) -> Array:
        """The inverse of `inward`."""
        return X if self.order is None else np.take(X.T, self._position, axis=1).T

    def span(self, X: Array) -> Array:
        """Columns of the pencil that span what the user's columns span, even if only those are complex."""
        return self.inward(np.hstack([X.real, X.imag]) if np.iscomplexobj(X) and not self.is_complex else X)


def _outlier_scale(A: Stored, mass: Array) -> float:
    """The size of a typical row of ``M⁻¹A`` if some rows are almost zero, and otherwise zero. `mass` is M's diagonal.

    A Gaussian kernel gives such rows for the outliers of a data set. Each has an eigenvalue as tiny as itself, and an
    eigenvector that is almost a unit vector. For the usual rounding floor, the other entries of that vector would have
    to be as tiny too, which floating point does not allow. So the floor is that of a typical row, as in a dense solver.
    """
    team, (diagonal, radius) = A.team, A.discs()
    if not team.any(A.least_diagonal < _NEGLIGIBLE * A.typical_size):
        return 0.0
    coupled = (radius > 0) & (mass > 0)
    couplings = radius[coupled] / mass[coupled]  # Unlike the diagonal, these know nothing of penalties.
    scale = typical(team, float(np.median(couplings)) if len(couplings) else 0.0)
    sizes = couplings + np.abs(diagonal[coupled]) / mass[coupled]
    tiny = sizes[sizes < _NEGLIGIBLE * scale]
    count = sum(team.gather(len(tiny)))
    soft_part = count >= _SOFT_ROWS and team.max(tiny) < _SOFT_SPREAD * team.min(tiny)
    return scale if count and not soft_part else 0.0
