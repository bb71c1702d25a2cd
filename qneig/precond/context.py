"""What the kinds of P0 know about a problem. Each property is worked out once, and only if it is asked for."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from qneig.factor.analysis import Analysis, Size, ordering_cost
from qneig.factor.pivoted import PivotedFactor
from qneig.factor.solve import Factor
from qneig.linalg import memory
from qneig.linalg.intake import SCATTERED
from qneig.linalg.nodal import unknowns_per_node
from qneig.linalg.operators import Preconditioner, Rearranged, Stored
from qneig.linalg.pencil import Pencil
from qneig.linalg.sparse import Array
from qneig.precond.density import Density
from qneig.precond.plan import Plan
from qneig.precond.structure import Structure
from qneig.precond.table import KINDS

Build = Callable[[Plan], tuple[Preconditioner, Plan]]

# A matrix is like a Laplacian if positive couplings make up less than this share of its rows.
_LAPLACIAN_POSITIVE_SHARE = 0.2

# In a mesh, the front of a breadth-first search is a surface. A graph whose front holds more than this share of it has
# no geometry.
_EXPANDER_FRONT = 0.12

# The rows of a solid are longer than this even with linear tetrahedra. Those of plates and frames are shorter.
_SOLID_ROW = 32

# A force below this share of a row's couplings is the rounding of its entries.
_NO_FORCE = 1e-7

# float32 has room for the squares of this range on the diagonal.
_SINGLE_RANGE = 1e12

# The pencil is scaled so that a typical row is no larger than this. The least diagonal entry can be far larger only if
# it is a penalty, and all the others are zero.
_TYPICAL_ROW = 1e4

# For each entry of A, forming ``A − σM`` takes this many bytes at its peak.
_BYTES_FOR_SHIFT = 24

# A sweep in complex arithmetic takes this many times as long.
_COMPLEX = 2.7

# A guess at the flops of a factor may be this many times too high. It is checked if that takes less than the second
# figure, as a share of the solve that the factor might replace.
_DOUBT, _CHEAP_ORDER = 6, 0.35

# Inside the spectrum a factor is taken whenever it fits, unless it costs more than this: some hours.
_HOURS = 1e13


class IndefiniteFactor(Protocol):
    entries: int

    @property
    def negative(self) -> int:
        """How many of its pivots are negative."""

    @property
    def zero(self) -> int:
        """How many of its pivots are zero. Solves leave those out."""

    def solve(self, B: Array, X: Array) -> None:
        """``X = K⁻¹ B``. The two blocks may be the same."""


@dataclass(eq=False)
class Context:
    """The serial case. `qneig.distributed.context` makes each answer the same on all ranks."""

    pencil: Pencil
    drop_tol: float | str | None = "auto"
    user: Preconditioner | None = None  # the P0 that the user passed
    near_null_space: Array | None = None  # the columns that the user wants multigrid to keep
    first_shift: float | None = None  # a σ below the eigenvalues, if a better one is known than the entries give
    structure: Structure = field(default_factory=Structure)

    pivots = False  # whether every factor does, so that its count needs no check
    needs_pivoting = False  # whether a factor without it has turned out too inaccurate
    distributed = False
    multigrid_slowness = 0.0  # its sweeps over the usual number, once a trial has shown them

    def class_path(self, name: str) -> str | None:
        """The class of a kind of P0 on this back end, if it has one."""
        return KINDS[name].serial

    def build(self, build: Build, plan: Plan, by_blocks: bool) -> tuple[Preconditioner, Plan]:
        """Call a kind's `build`. With `by_blocks`, each rank makes that call for its own diagonal block."""
        return build(plan)

    @property
    def stored(self) -> bool:
        return isinstance(self.pencil.A, Stored)

    @property
    def A(self) -> Stored:
        if not isinstance(self.pencil.A, Stored):
            raise ValueError(
                "this preconditioner needs the entries of A, which is matrix-free: "
                "pass a LinearOperator as precond, or leave it at 'auto'"
            )
        return self.pencil.A

    @property
    def entries(self) -> int:
        return self.A.entries

    @cached_property
    def unknowns(self) -> int:
        """How many rows belong to one node of the mesh."""
        return unknowns_per_node(self.A.matrix)

    @property
    def laplacian(self) -> bool:
        return self.A.summary.positive < _LAPLACIAN_POSITIVE_SHARE

    @cached_property
    def expander(self) -> bool:
        """Whether the graph of A has no small separators, so that factors and coarse levels fill up."""
        A = self.A
        scattered = A.rows > 2000 and A.summary.distance > SCATTERED * A.rows
        return scattered and A.breadth_first.front > _EXPANDER_FRONT * A.rows

    @cached_property
    def stencil(self) -> bool:
        """Whether most nodes have the neighbours of the node before them, moved on by one, as those of a grid do."""
        K, step = self.A.matrix, self.unknowns
        # Evenly spaced rows might all lie on the boundary.
        sample = np.random.default_rng(0).integers(max(K.rows - step, 1), size=25 * (K.rows > step))
        rows = [[np.sort(K.indices[K.indptr[j] : K.indptr[j + 1]]) for j in (i, i + step)] for i in sample]
        return not self.pencil.team.any(2 * sum(np.array_equal(one + step, other) for one, other in rows) < len(rows))

    @cached_property
    def large_solid(self) -> bool:
        """Whether A is the stiffness of a solid that is too large for a factor to be the obvious choice."""
        return self.pencil.size > 30_000 and self.entries > _SOLID_ROW * self.pencil.size and self.unknowns == 3

    @cached_property
    def free(self) -> bool:
        """Whether A is that of a free body or of a graph: a translation takes no force."""
        x, force = self.pencil.allocate(2, self.pencil.rows, 1)
        x[:] = 1 if self.near_null_space is None else self.near_null_space[:, :1]
        self.A.matrix.multiply(self.pencil.team, x, force)
        return bool((np.abs(force[:, 0]) <= _NO_FORCE * np.abs(x).max() * self.A.summary.radius).all())

    @cached_property
    def fits_single(self) -> bool:
        """Whether the entries of A and M are within the range of float32."""
        return self.pencil.stored and all(
            0 < B.team.max(B.summary.diagonal) < _SINGLE_RANGE * min(B.least_diagonal, _TYPICAL_ROW)
            for B in (self.pencil.A, self.pencil.M)
            if isinstance(B, Stored)
        )

    @cached_property
    def density(self) -> Density:
        return Density(self.pencil)

    @cached_property
    def guessed_factor(self) -> Size:
        return Size.estimate(self.A.matrix, self.A.breadth_first.front)

    @cached_property
    def analysis(self) -> Analysis:
        """The order and the size of an exact factor, for every shift."""
        matrices = [B.matrix for B in (self.A, self.pencil.M) if isinstance(B, Stored)]
        symbolic = self.structure.symbolic
        guess = None if symbolic.tree else self.guessed_factor
        return Analysis(self.pencil.team, matrices, self.unknowns, guess, symbolic)

    def release_entries(self, vectors: int) -> None:
        """After the last factor: give up the copy of A, if it is larger than the vectors that it has yet to act on."""
        if isinstance(A := self.pencil.A, Rearranged) and A.entries > vectors * A.rows:
            vars(self).pop("analysis", None)
            A.release()

    def ordering_cost(self, guess: Size) -> float:
        return ordering_cost(self.pencil.size / self.unknowns, self.entries / self.unknowns**2, guess)

    def factor_size(self, cost_of: Callable[[Size], float], budget: float) -> Size | None:
        """The size of an exact factor, or None if what is to be done with it would clearly cost more than `budget`.

        Finding the order is itself dear. So a factor with no fill at all has to pass first, and then the guess. If the
        order costs little beside the budget, the guess gets the benefit of the doubt. For a grid it needs none.
        """

        def too_dear(size: Size) -> bool:
            if (ordering := self.ordering_cost(size)) < _CHEAP_ORDER * budget and not self.stencil:
                size = replace(size, entries=size.entries / _DOUBT**0.5, flops=size.flops / _DOUBT)
            return ordering + cost_of(size) > budget or size.bytes(single=True) > 2 * memory.affordable_bytes()

        known = "analysis" in self.__dict__ or self.structure.symbolic.tree
        if not known and (too_dear(Size(self.pencil.size, self.entries / 2, 0)) or too_dear(self.guessed_factor)):
            return None
        with contextlib.suppress(MemoryError):  # Where there is no room for the order, there is none for the factor.
            return self.analysis.size if cost_of(self.analysis.expected_size) <= budget else None
        del self.analysis
        return None

    def factor_cost(self, budget: float) -> float:
        """The cost of an exact factor in float64. Infinite if that is beyond memory, or clearly beyond `budget`."""
        size = self.factor_size(lambda size: size.factor_cost() / 2, budget)  # A guess may be twice too high.
        return size.factor_cost() if size and size.bytes() <= memory.affordable_bytes() else np.inf

    def factor(self, shift: float, share: float, definite: bool, precision: type = np.float64) -> Factor | None:
        """The factor of ``A − shift · M``, with this share of its diagonal added. See `Analysis.factor`."""
        mass, identity = self.pencil.mass_discs(), self.pencil.M is None
        empty = self.empty_rows(self.A.summary.diagonal - (shift * mass[0] if mass else 0))
        extra = np.where(empty, 1, share) * self.diagonal(shift) - shift * identity
        return self.analysis.factor(0.0 if identity else shift, extra, definite, precision)

    def obstacle_to_counting(self, budget: float = _HOURS) -> str:
        """Why there can be no `indefinite_factor` at this cost, or nothing."""
        if not self.pencil.stored:
            return "the entries of the matrix are not at hand"
        if (projector := self.pencil.projector) and not projector.in_null_space:
            return "there are many constraints, and they are not in the null space of A"
        return "" if self.factor_cost(budget) <= budget else "a factorisation is too dear"

    def indefinite_factor(self, shift: float, extra: Array) -> IndefiniteFactor | None:
        """The factor of ``A − shift · M + diag(extra)``, with pivoting. It may be None if that is singular."""
        return self._pivoted_factor(shift, extra)

    def _pivoted_factor(self, shift: float, extra: Array) -> PivotedFactor:
        identity = self.pencil.M is None
        return self.analysis.pivoted_factor(0.0 if identity else shift, extra - shift * identity)

    def indefinite_factors(self, shift: float, extra: Array) -> Iterator[IndefiniteFactor | None]:
        """Factors of the same matrix, to be tried in turn.

        The first has no pivoting, which is faster: set `needs_pivoting` if it is inaccurate. The last leaves out the
        null vectors that have no mass.
        """
        (diagonal, radius), mass = self.A.discs(), self.pencil.mass_discs()
        assert mass
        if not (self.needs_pivoting or self.has_multipliers or radius[diagonal == shift * mass[0]].any()):
            identity = self.pencil.M is None
            yield self.analysis.factor(0.0 if identity else shift, extra - shift * identity, definite=False)
            if not (self.needs_pivoting or self.massless.any()):
                return  # It broke down, or the shift is an eigenvalue. Another shift is the cheaper cure.
        self.needs_pivoting = True
        yield (factor := self._pivoted_factor(shift, extra))
        if self.massless.any():
            factor.drop_null_pivots(self.massless)
            yield factor

    @cached_property
    def massless(self) -> Array:
        """Marks the rows that are known to have no mass."""
        mass = self.pencil.mass_discs()
        return (mass[0] == 0) & (mass[1] == 0) if mass else np.zeros(self.pencil.rows, bool)

    @cached_property
    def multipliers(self) -> Array:
        """Marks the unknowns that have no mass, and on which A is plainly not positive definite."""
        A = self.pencil.A
        if not (isinstance(A, Stored) and self.pencil.team.any(self.massless)):
            return np.zeros(self.pencil.rows, bool)
        diagonal, radius = A.discs()
        # A doubled multiplier forms a singular block with its twin, whatever their sign.
        inverses = np.divide(self.massless, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
        doubled = np.isclose(A.squares_times(inverses), 2 * diagonal, rtol=1e-12, atol=0)
        return self.massless & (radius > 0) & ((diagonal <= 0) | doubled)

    @cached_property
    def has_multipliers(self) -> bool:
        return self.pencil.M is not None and self.pencil.team.any(self.multipliers)

    @cached_property
    def nonpositive(self) -> int:
        """At any σ, so many eigenvalues of ``A − σM`` are not positive: one per multiplier that touches no other."""
        if not self.has_multipliers:
            return 0
        diagonal = self.A.discs()[0]
        alone = self.multipliers & (diagonal <= 0) & (self.A.squares_times(1.0 * self.multipliers) <= diagonal**2)
        return sum(self.pencil.team.gather(int(np.count_nonzero(alone))))

    def sweep_cost(self, preconditioner_entries: float, vectors: int) -> float:
        """One PCG iteration on this many vectors. Up to eight share the reading of the matrices."""
        M, blocks = self.pencil.M, -(-vectors // 8)
        entries = self.entries + preconditioner_entries + (self.entries if isinstance(M, Stored) else 0) / self.unknowns
        reading = entries * (0.5 * blocks + 0.05 * vectors) / min(self.unknowns, 3) ** 0.5
        work = reading + self.pencil.size * vectors * (2 + 0.06 * vectors)
        return work * (_COMPLEX if self.pencil.is_complex else 1) + 1e5 * blocks

    def shared_out(self, real_bytes: float, shift: float) -> float:
        """The bytes on each rank of a P0 that takes so many in real numbers, with the copy of A that a shift needs."""
        total = real_bytes + _BYTES_FOR_SHIFT * self.entries * bool(shift)
        return total * self.pencil.dtype.itemsize / 8 / self.pencil.team.ranks

    def lower_bound(self) -> float:
        """Gershgorin's bound on the eigenvalues. A negative one is a guess unless M is diagonally dominant."""
        discs, mass_discs = self.pencil.A.discs(), self.pencil.mass_discs()
        if discs is None or mass_discs is None:
            return 0.0
        team, slack, (mass, spread) = self.pencil.team, discs[0] - discs[1], mass_discs
        least = team.min(slack)
        if self.pencil.M is None:
            return least
        divisor = mass + spread if least >= 0 else np.maximum(mass - spread, mass / 4)
        bound = team.min(slack[mass > 0] / divisor[mass > 0])
        return bound if least >= 0 and np.isfinite(bound) else min(bound, 0.0)

    def diagonal(self, shift: float) -> Array:
        """The diagonal of ``A − shift · M``, with a harmless positive value wherever it is not positive."""
        diagonal, radius = self.A.discs()
        if shift and (mass := self.pencil.mass_discs()):
            diagonal = diagonal - shift * mass[0]
        if diagonal.min(initial=1) > 0:
            return diagonal
        sizes = np.maximum(np.abs(diagonal), radius)
        least = sizes.min(where=sizes > 0, initial=sizes.max()) or 1.0
        return np.where(diagonal > 0, diagonal, np.maximum(sizes, least))

    def empty_rows(self, diagonal: Array) -> Array:
        """Marks the rows with neither stiffness nor mass, given K's true diagonal. They hold no eigenvalue."""
        mass = self.pencil.mass_discs()
        return (diagonal == 0) & (self.A.summary.radius == 0) & (mass is not None and mass[0] == 0)
