"""One V-cycle as P0."""

from functools import cached_property, partial

import numpy as np

from qneig.krylov.lanczos import extreme_eigenvalues
from qneig.linalg.nodal import Nodal
from qneig.linalg.operators import Preconditioner
from qneig.linalg.pencil import Projector
from qneig.linalg.products import BAND
from qneig.linalg.rigid_modes import rigid_modes
from qneig.linalg.scalars import Array, fill_with_noise
from qneig.precond import costs
from qneig.precond.base import Rounded
from qneig.precond.kind import Forecast, Kind, Traits, Work
from qneig.precond.multigrid.auxiliary import FIELDS, AuxiliarySpace
from qneig.precond.multigrid.levels import Multigrid
from qneig.precond.multigrid.positions import recover_positions
from qneig.precond.multigrid.slivers import smoother
from qneig.precond.plan import Plan

# The entries that a cycle reads for each entry of A, and the cost of its many calls from Python.
_ENTRIES, _CALLS = 3, 1e5

# The length of a row with linear tetrahedra, for which a solid's figures are measured.
_TETRAHEDRA = 40

# Shorter rows than this are those of chains and trees, which coarsen slowly. A row with the second figure times
# the mean length is that of a hub, around which aggregates are uneven.
_SHORT_ROW, _HUB = 4.5, 4

# The set-up's peak, in bytes: for each entry of A, for each entry of the first two million, which are worked on at
# once, and for each row and each of its near-null vectors.
_BYTES, _BYTES_IN_BAND, _BYTES_PER_ROW, _BYTES_PER_MODE = 6.5, 38, 250, 120

# So many Lanczos steps show a condition number of up to the second figure where the forecast holds. Beyond that, the
# sweeps grow with this power of it: faster than its root, since so few steps see only part of a large one.
_TRIAL_STEPS, _USUAL_CONDITION, _POWER = 8, 4.0, 1.5

# A free body's shift is this share of a guess at its lowest positive eigenvalue, which bending can make far lower.
_SHARE_OF_LOWEST = 0.05


class MultigridKind(Kind):
    retreats = (0.1, 1.001, 10, 1e3, 1e6)
    kept = 0.45

    @cached_property
    def traits(self) -> Traits:
        # The coarse levels hold the low modes only if no coupling is positive, or if the matrix is a solid's. They
        # hold nothing of a decoupled row, on which the smoother is exact.
        context, summary = self.context, self.context.A.summary
        suited = summary.positive == 0 or context.large_solid or bool(self._gradient)
        uniform = suited and not self.pencil.team.any(summary.radius == 0)
        # Under MPI the coarse levels have no rotations.
        liftable = uniform and not (self._gradient or (context.large_solid and context.distributed))
        return Traits(multilevel=True, uniform=uniform, liftable=liftable, single=True, setup_sweeps=6)

    def block_width(self, work: Work) -> int | None:
        return 8 if self.context.large_solid else None

    @property
    def _gradient(self) -> Projector | None:
        """The constraints, if A is of edge elements. Under MPI they get plain aggregation."""
        projector = self.pencil.projector
        return projector if projector and projector.is_gradient and not self.context.distributed else None

    @cached_property
    def family(self) -> costs.Family | None:
        context = self.context
        if context.expander:
            return None
        if self._gradient:
            return costs.EDGES
        if context.large_solid or context.near_null_space is not None:
            return costs.BRICKS if context.stencil else costs.SOLID
        if context.laplacian:
            row = context.entries / self.pencil.size
            if context.A.summary.positive or row < _SHORT_ROW or context.A.longest_row > _HUB * row:
                return costs.MESH
            return costs.GRID if context.stencil else costs.GRAPH
        return costs.SYSTEM if context.unknowns > 1 else None

    def forecast(self, work: Work, budget: float) -> Forecast | None:
        if not (family := self.family):
            return None
        setup, sweep = family.setup * self._entries + 10 * _CALLS, self._sweep_cost(work)
        sweeps = family.sweeps * (self.context.multigrid_slowness or 1)
        return Forecast(setup, self.memory(Plan("", "", self.context.first_shift or 0.0)), sweep, sweeps, family.reason)

    @property
    def _entries(self) -> float:
        """Those of A. But a solid with long rows has large aggregates, and so its coarse levels are small."""
        entries = self.context.entries
        return (entries + 3 * _TETRAHEDRA * self.pencil.size) / 4 if self.context.large_solid else entries

    def _sweep_cost(self, work: Work) -> float:
        vectors = max(work.vectors, 8) if self.family in (costs.BRICKS, costs.SOLID) else work.vectors
        return self.context.sweep_cost(_ENTRIES * self._entries, vectors) + _CALLS * -(-vectors // 8)

    def memory(self, plan: Plan) -> float:
        context, given = self.context, self.context.near_null_space
        modes = given.shape[1] if given is not None else 6 if context.unknowns == 3 else context.unknowns
        total = _BYTES * context.entries + _BYTES_IN_BAND * min(context.entries, BAND)
        return context.shared_out(total + (_BYTES_PER_ROW + _BYTES_PER_MODE * modes) * self.pencil.size, plan.shift)

    def try_out(self, P0: Preconditioner, plan: Plan) -> bool:
        """Lanczos steps on ``P0 K``, from a smooth error. It is solids and meshes on which multigrid may fail."""
        if self.context.multigrid_slowness or self.family not in (costs.MESH, costs.BRICKS, costs.SOLID):
            return False
        pencil, K = self.pencil, partial(self.pencil.apply_shifted, plan.shift)
        P0, error = Rounded(pencil.team, P0) if plan.single else P0, pencil.allocate(pencil.rows, 1)
        force = fill_with_noise(np.empty_like(error), 0) * np.sqrt(self.context.diagonal(plan.shift))[:, None]
        P0.apply(force, error)
        K(error, force)
        low, high = extreme_eigenvalues(pencil.team, K, P0.apply, force, _TRIAL_STEPS)
        self.context.multigrid_slowness = max(high / low / _USUAL_CONDITION, 1) ** _POWER if low > 0 else 1.0
        return self.context.multigrid_slowness > 1

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        diagonal, modes = self.context.diagonal(plan.shift), self._near_null_space
        K = self.pencil.shifted(plan.shift)
        if projector := self._gradient:
            return AuxiliarySpace(self.pencil.team, K, diagonal, plan.dtype, *projector.smooth_gradients(FIELDS)), plan
        structure = self.context.structure
        known, springs = structure.aggregates or (), self._springs() if plan.single and not plan.shift else None
        P0 = Multigrid(self.pencil.team, K, diagonal, plan.dtype, self.context.unknowns, modes, known, springs)
        if structure.aggregates is not None:
            structure.aggregates = P0.aggregates
        P0.aggregates = []  # They take the memory of a dozen vectors.
        return P0, plan

    def _springs(self) -> Array | None:
        """For a free body or a graph, the diagonal of ``−σM`` for a small σ < 0. None if A is held in place.

        Without it, P0 raises the rounding errors along the null vectors so far that PCG stalls in float32. The lowest
        positive eigenvalue is about that of a path with as many vertices as the graph is deep.
        """
        A, mass = self.context.A, self.pencil.mass_discs()
        if not (mass and self.context.free and mass[0].mean() > 0):
            return None
        depth = A.rows / max(A.breadth_first.front, 1)
        return _SHARE_OF_LOWEST * A.least_diagonal / depth**2 * mass[0] / mass[0].mean()

    def refresh(self, P0: Preconditioner, plan: Plan) -> None:
        """The finest smoother takes a tenth of the set-up. Stale coarse levels leave the cycle positive definite."""
        if isinstance(P0, Multigrid):
            K, diagonal = self.pencil.shifted(plan.shift), self.context.diagonal(plan.shift)
            P0.smoothers[0] = smoother(self.pencil.team, K, diagonal, self.context.unknowns, plan.dtype, P0.ties)

    def rebuilding_cost(self, work: Work) -> float:
        entries = self.context.entries
        return costs.GRID.setup * entries / (self.context.sweep_cost(_ENTRIES * entries, work.vectors) + _CALLS)

    @cached_property
    def _near_null_space(self) -> Array | None:
        """The user's, or else the rigid-body modes if A is the stiffness of a solid."""
        context = self.context
        if context.near_null_space is not None or context.unknowns != 3 or not context.fits_single:
            return context.near_null_space
        structure = context.structure
        if structure.positions is None and isinstance(blocks := context.A.single, Nodal):
            structure.positions = recover_positions(self.pencil.team, blocks)
        if structure.positions is None:
            return None
        return rigid_modes(np.repeat(structure.positions, 3, axis=0), np.arange(self.pencil.rows) % 3)
