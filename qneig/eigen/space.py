"""The search space, and the Ritz pairs in it.

The basis is one stack of blocks::

    [ constraints | U: wanted Ritz vectors, then guards | what the last restart kept | residuals, then corrections ]

A converged vector is locked in place: it stays in U, where it deflates the other equations, and gets no correction.
Only the basis is stored. It need not be orthonormal: the small problem carries its Gram matrix G beside ``H = Vᴴ A V``.
``A U`` is computed afresh at every step, so a residual is the true one. Leading blocks that are locked as a whole are
left out of that product until the rest has converged too. Then they are measured again.
"""

import numpy as np
from numpy.typing import DTypeLike

from qneig.eigen.measure import ORTHONORMAL, Meter
from qneig.eigen.penalties import Penalties
from qneig.eigen.random_vectors import RandomVectors
from qneig.eigen.ritz import Criterion, Measures, RitzPairs
from qneig.eigen.route import Block
from qneig.linalg import accurate, blocks, dense
from qneig.linalg.operators import Stored, times
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array, adjoint, hermitian_part, scalar_type, squared

# A is scaled to entries of about 1, so a smaller θ₁ − σ could only overflow.
_LEAST_GAP = 1e-100

# With one vector a block, a restart keeps this many more Ritz vectors. Wider blocks have their guards instead.
_THICK = 2

# Entries of H and G that are carried through restarts are recomputed when rounding may have grown by this factor.
_MOST_DRIFT = 1e3


class UnboundedError(ValueError):
    """The Rayleigh quotient has no lower bound on the search space."""

    def __str__(self) -> str:
        return (
            "A − σM is indefinite for every σ, so there is no leftmost eigenvalue: M has to be positive semidefinite, "
            "and A positive definite wherever M has no mass"
        )


class SearchSpace:
    """Its vectors are M-orthogonal to the M-orthonormal `constraints`. A panel is one block of the stack."""

    keeps_products = False

    def __init__(self, pencil: Pencil, block: Block, constraints: Array, criterion: Criterion) -> None:
        self.pencil, self.team, self.block, self.constraints = pencil, pencil.team, block, constraints
        self.width, self.criterion = block.width, criterion
        self.fixed, self._thick = self._panels(constraints.shape[1]), _THICK if block.width == 1 else 0
        self.live = self.size = 0  # Ritz vectors in U, and blocks in the basis
        self._last: RitzPairs | None = None  # the last pairs, if only a Newton step has changed the space since
        self._gain = 1.0  # the factor by which products are more accurate than usual
        self._drift, self.penalties, self.meter = np.inf, Penalties(pencil), Meter(pencil)
        self._stack = blocks.stack_of(constraints.astype(pencil.dtype), self.width)
        self._mass = self._stack if pencil.M is None else np.empty_like(self._stack)
        for panel in range(self.fixed):
            self._times_mass(self._stack[panel], panel)
        self.resize(whole=True)
        self.H, self.G = np.zeros((2, *[len(self.V) * self.width] * 2), pencil.dtype)

    def resize(self, whole: bool) -> None:
        """Give up all room but that for U and its residuals, or take it back."""
        top = self._panels(self.pencil.size if self.block.whole else self.block.searching)
        self.size, self._last = self.panels, None
        self._reallocate(
            3 * top + self._thick if whole else 2 * self._panels(self.block.count), top + 1, self.size, product=whole
        )

    def release(self) -> None:
        """Give up M U and the scratch block. The copy of the answer would otherwise be the peak of the solve."""
        self._mass = self._product = np.empty(0)

    def _reallocate(self, panels: int, mass_panels: int, kept: int, product: bool) -> None:
        """New stacks with room for so many blocks after the constraints, of which the first are `kept`."""
        pencil, end, old = self.pencil, self.fixed + kept, (self._stack, self._mass)
        shape = pencil.rows, self.width
        self._product = pencil.allocate(pencil.rows * product, self.width)
        self._stack = pencil.allocate(self.fixed + panels, *shape)
        self._mass = self._stack if pencil.M is None else pencil.allocate(self.fixed + mass_panels, *shape)
        self._stack[:end], self._mass[:end], self.V = old[0][:end], old[1][:end], self._stack[self.fixed :]
        self.meter.fixed = (self._stack[: self.fixed], self._mass[: self.fixed]) if self.fixed else None

    def _panels(self, columns: int) -> int:
        return -(-columns // self.width)

    def lanes(self, panel: int) -> slice:
        return slice(panel * self.width, (panel + 1) * self.width)

    @property
    def panels(self) -> int:
        """The blocks that U takes."""
        return self._panels(self.live)

    @property
    def deflation(self) -> tuple[Array, Array]:
        """The constraints and U as one stack, and M times it."""
        return self._stack[: self.fixed + self.panels], self._mass[: self.fixed + self.panels]

    def scratch(self, precision: DTypeLike) -> Array:
        """One block in float64 or two in float32, lent until the space next changes. Fresh memory is slow to touch."""
        dtype = scalar_type(precision, self.pencil)
        return (
            self._product.reshape(-1)
            .view(dtype)
            .reshape(self._product.itemsize // dtype.itemsize, *self._product.shape)
        )

    def to_correct(self, pairs: RitzPairs, awaited: Array) -> Array:
        """Those of the `awaited` pairs that the next step works on."""
        return awaited

    def residuals(self, panel: int) -> Array:
        return self.V[self.size + panel]

    def correction(self, index: int) -> Array:
        """Where `expand` expects this correction. It overwrites ``residuals(index)``."""
        return self.V[self.size + index]

    def vectors(self, count: int) -> Array:
        return blocks.columns(self.team, self.V, count)

    def guards(self, wanted: int) -> Array:
        """A copy of the Ritz vectors after the wanted ones. They are rough, so float32 holds them."""
        first = wanted // self.width
        columns = blocks.columns(self.team, self.V[first:], self.live - first * self.width)
        return columns[:, wanted % self.width :].astype(scalar_type(np.float32, columns))

    def room_for(self, count: int) -> Array:
        """The blocks into which a start writes this many vectors, before it calls `restart`."""
        return self.V[: self._panels(count)]

    def clear(self, first: int, stop: int) -> None:
        """Zero the vectors that a start has written, from `first` to `stop`."""
        for panel in range(first // self.width, self._panels(stop)):
            self.V[panel, :, max(first - panel * self.width, 0) :] = 0

    def adopt(self, theta: Array) -> None:
        """Take the vectors that a start has written as they are: M-orthonormal Ritz vectors, with these values."""
        self.live, self.size, self._last = len(theta), self._panels(len(theta)), None
        self.H[: self.live, : self.live] = np.diag(theta)

    def absorb(self, X: Array, keep: int, pairs: RitzPairs | None = None) -> None:
        """Keep the leftmost Ritz vectors of the span of U and X, however many columns X has."""
        for first in range(0, X.shape[1], self.block.count):
            self.restart_from(self.live, X[:, first : first + self.block.count], keep, pairs)

    def restart_from(self, keep: int, X: Array, live: int, pairs: RitzPairs | None = None) -> None:
        """Keep the first Ritz vectors, put X after them, and make U the `live` leftmost Ritz vectors of it all.

        Without the last `pairs` to set the scale, a null vector that is hidden in a combination of X may be lost.
        """
        blocks.set_columns(self.V, keep, X)
        self.restart(keep, keep + X.shape[1], live, pairs)

    def restart(self, keep: int, total: int, live: int, pairs: RitzPairs | None = None) -> None:
        """The same, for `total` columns that are already in V."""
        self.size, self._last = self._panels(total), None
        self.V[self.size - 1, :, total - (self.size - 1) * self.width :] = 0
        for panel in range(self.size):
            self._project(panel, panel + 1, np.arange(self.width) + panel * self.width < total)
        m = self.size * self.width
        if (self.G.diagonal().real[:m] > 0).any():
            ritz = self._ritz(self.H[:m, :m], self.G[:m, :m], keep, live, pairs)
            self._rotate(ritz, live, ritz.Y[:, :0])

    def resume(self, basis: Array, live: int) -> bool:
        """Take over a saved basis as it is, if there is room for it."""
        size = self._panels(basis.shape[1])
        if size + self._panels(live) > len(self.V):
            return False
        blocks.set_columns(self.V, 0, basis)
        self.live, self.size, self._drift = live, size, np.inf
        return True

    def ritz_pairs(self, afresh: bool = False) -> RitzPairs:
        """Measure U, and leave its residuals after the basis. With `afresh`, locked blocks are measured too."""
        resting = 0 if afresh else self._resting_panels()
        pairs = self._measure(range(resting, self.panels), self._last if resting else None)
        if resting and pairs.locked[: pairs.wanted].all():
            pairs = self._measure(range(resting), pairs)
        elif self.pencil.M:
            for panel in range(resting):  # M U deflates the other equations.
                self._times_mass(self.V[panel], self.fixed + panel)
        self._last = pairs
        return pairs

    def _resting_panels(self) -> int:
        """How many leading blocks were locked at the last step, and have kept their Ritz values since."""
        if (last := self._last) is None or last.live != self.live:
            return 0
        moved = np.abs(self.H.diagonal().real[: last.live] - last.theta[: last.live]) > last.resolution[: last.live]
        resting = (last.locked[: last.live] & ~moved)[: last.wanted - 1]
        return int(np.argmin([*resting, False])) // self.width

    def _measure(self, panels: range, known: RitzPairs | None) -> RitzPairs:
        """The pairs of these blocks, and the `known` ones for the others."""
        if self._drift > _MOST_DRIFT:
            self._drift = 1.0
            for panel in range(self.panels, self.size):
                self._project(panel, self.size, None)
        m, k = self.panels * self.width, self.criterion.wanted
        self.penalties.select(np.abs(self.H.diagonal().real[: self.live]).max())
        measures = Measures.joined(
            [
                known[self.lanes(each)] if known and each not in panels else self._measure_block(each)
                for each in range(self.panels)
            ]
        )
        orthonormal = bool(np.abs(self.G[:m, :m] - np.eye(m))[:k, :k].max() < max(ORTHONORMAL, *measures.blur[:k]))
        highest = measures.theta[self.live - 1]
        if self._thick and self.size > m and self.G[m, m].real > 0:
            highest = max(highest, self.H[m, m].real / self.G[m, m].real)
        return RitzPairs(**vars(measures), wanted=k, live=self.live, highest=highest, orthonormal=orthonormal)

    def _measure_block(self, panel: int) -> Measures:
        lanes, U, R, MU = self.lanes(panel), self.V[panel], self.residuals(panel), self._mass[self.fixed + panel]
        active = np.arange(lanes.start, lanes.stop) < self.live
        self._constrain(U)
        self.penalties.relax(U, R, self.H.diagonal().real[lanes], active)

        def quotients() -> Array:
            self._record(panel, self.size, R, MU, panel)
            return np.array([self.H.diagonal().real[lanes], self.G.diagonal().real[lanes]])

        return self.meter(U, R, MU, active, self.criterion, quotients)

    def stiffest(self, random: RandomVectors) -> float:
        """About the largest ``a_ii / m_ii`` among the coupled rows of this rank, apart from those with a penalty."""
        pencil = self.pencil
        if (discs := pencil.A.discs()) and (mass_discs := pencil.mass_discs()):
            counted = (mass_discs[0] > 0) & (discs[1] > 0)
            counted[self.penalties.rows] = False
            return float((np.abs(discs[0][counted]) / mass_discs[0][counted]).max(initial=0))
        x = random.noise(1)
        stiffness, mass = (np.abs(times(operator, x)).max(initial=0) for operator in (pencil.A, pencil.M))
        return float(stiffness / mass) if mass else 0.0

    def use_accurate_products(self) -> None:
        """From now on, multiply by the stored matrices with far smaller rounding errors."""
        for operator in (self.pencil.A, self.pencil.M):
            if isinstance(operator, Stored):
                operator.use_accurate_products()
        self._gain, self._drift = accurate.GAIN, np.inf

    def expand(self, pairs: RitzPairs, corrected: Array, newton: bool, keep_direction: bool) -> None:
        """Take in the corrections, and restart on the new Ritz vectors.

        `corrected` marks the columns of U that have one. With `newton` the new vectors come from the span of U + S.
        Otherwise they come from the whole space. With `keep_direction`, or with one vector a block, the space then
        also keeps the direction of the step, as LOBPCG does. That makes up for restarting PCG.
        """
        masks = [mask for mask in corrected.reshape(-1, self.width) if mask.any()]
        first, self.size = self.size, self.size + len(masks)
        for index, mask in enumerate(masks):
            self._project(first + index, first + index + 1, mask)
        m, moved = self.size * self.width, np.flatnonzero(corrected)
        H, G = self.H[:m, :m], self.G[:m, :m]
        if newton:
            E = np.eye(m, self.live)
            E[first * self.width + np.flatnonzero(masks), moved] = 1
            ritz = self._ritz(E.T @ H @ E, E.T @ G @ E, 0, self.live, pairs)
            self._rotate(dense.Ritz(E @ ritz.Y, ritz.mu, ritz.B, ritz.finite), self.live, E[:, :0])
            return
        ritz = self._ritz(H, G, self.live, self.live, pairs)
        thick, rest = np.split(ritz.Y[:, self.live :], [self._thick], axis=1)
        kept = [thick]
        if rest.size and moved.size and (self._thick or keep_direction):
            kept.append(rest @ np.linalg.qr(adjoint(rest) @ ritz.B[:, moved])[0])  # What the old U has beyond the new.
        self._rotate(ritz, self.live, np.hstack(kept))

    def _times_mass(self, X: Array, slot: int, active: Array | None = None) -> Array:
        if self.pencil.M is None:
            return X
        self.pencil.M.apply(X, self._mass[slot], active)
        return self._mass[slot]

    def _constrain(self, X: Array) -> Array:
        """Make X M-orthogonal to the constraints. Returns the squared norms of what was taken out."""
        self.pencil.constrain(X)
        if not self.fixed:
            return np.zeros(self.width)
        C = blocks.grams(self.team, self._mass[: self.fixed], X)[0]
        blocks.combine(self.team, self._stack[: self.fixed], -C, X)
        return squared(C).sum(axis=0)

    def _project(self, panel: int, against: int, active: Array | None) -> None:
        X = self.V[panel]
        removed = self._constrain(X)
        self.pencil.A.apply(X, self._product, active)
        self._record(panel, against, self._product, self._times_mass(X, -1, active))
        # What is left of a vector that lay among the constraints is rounding error.
        lost = panel * self.width + np.flatnonzero(
            self.G.diagonal().real[self.lanes(panel)] < dense.DEPENDENT * removed
        )
        if self.fixed and lost.size:
            X[:, lost % self.width] = self.H[lost] = self.H[:, lost] = self.G[lost] = self.G[:, lost] = 0

    def _record(self, panel: int, against: int, AX: Array, MX: Array, first: int = 0) -> None:
        """The entries of H and G between this block and those from `first` to `against`."""
        lanes, others = self.lanes(panel), slice(first * self.width, against * self.width)
        for matrix, products in zip((self.H, self.G), blocks.grams(self.team, self.V[first:against], AX, MX)):
            matrix[lanes, others], matrix[others, lanes] = adjoint(products), products

    def _ritz(self, H: Array, G: Array, lead: int, live: int, pairs: RitzPairs | None) -> dense.Ritz:
        """σ goes far enough below θ₁ for B to stand clear of its rounding errors, but not so far as to blur θ₁."""
        H, G = hermitian_part(H), hermitian_part(G)
        if pairs is None:
            theta = np.sort(H.diagonal().real[G.diagonal().real > 0] / G.diagonal().real[G.diagonal().real > 0])
            lowest, gap = theta[0], 2 * np.abs(theta).min(where=theta != 0, initial=np.abs(theta).max())
        else:
            lowest, scale = pairs.theta[0], (pairs.size / pairs.mass)[: pairs.live].min() / self._gain
            gap = max(min(pairs.theta[pairs.live - 1] - lowest, scale), 1e-4 * scale)
        try:
            return dense.ritz(H, G, lead, live, lowest, max(gap, 2 * abs(lowest), _LEAST_GAP) if gap or lowest else 1.0)
        except dense.NotDefiniteError:
            raise UnboundedError() from None

    def _rotate(self, ritz: dense.Ritz, live: int, kept: Array) -> None:
        self.live = min(live, ritz.finite)
        m, start = len(ritz.Y), self.panels * self.width
        C = np.zeros((m, start + self._panels(kept.shape[1]) * self.width), self.H.dtype)
        C[:, : self.live] = ritz.Y[:, : self.live] / np.sqrt(ritz.mu[: self.live])
        C[:, start : start + kept.shape[1]] = kept
        blocks.rotate(self.team, self.V[: self.size], C)
        self.size, new = C.shape[1] // self.width, C.shape[1]
        for matrix in (self.H, self.G):
            matrix[:new, :new] = adjoint(C) @ matrix[:m, :m] @ C
        if kept.size:
            growth = squared(kept) * ritz.B.diagonal().real[:, None]
            self._drift = self._drift * growth[start:new].sum(axis=0).max() + growth.sum(axis=0).max()
        else:
            self._drift = 1.0
