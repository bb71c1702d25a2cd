"""An exact factor of K as P0.

It may be computed and stored in float32, which halves its time and its memory. Newton's steps then make up for its
errors, as long as those are small on the lowest modes. That is tested, and a factor that fails the test is made again
in float64.
"""

from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from qneig.factor.analysis import Size
from qneig.factor.solve import Factor
from qneig.linalg import blocks, memory
from qneig.linalg.dense import NotDefiniteError
from qneig.linalg.operators import Preconditioner
from qneig.linalg.scalars import Array, as_real, is_single
from qneig.precond.context import Context
from qneig.precond.kind import Forecast, Kind, Traits, Work
from qneig.precond.plan import Plan

# Shares of the diagonal that are added, in turn, so that a singular K has a Cholesky factor.
REGULARISATIONS = (4e-15, 1e-11)

# Newton's steps make up for a relative error of this size in a solve on the lowest modes.
_MOST_ERROR = 0.1

# The sweeps that Newton's steps take with a factor: from random vectors, and to finish what a factor in float32 began.
_SWEEPS, _SWEEPS_TO_FINISH = 15, 12

# The cost of the calls from Python in one step on a block.
STEP_CALLS = 3e5

# A shift at this share of the lowest positive eigenvalue below zero neither blurs that eigenvalue nor slows Lanczos.
_SHARE_OF_LOWEST = 1e-3


class Exact(Preconditioner):
    def __init__(self, factor: Factor, regularisation: float = 0.0) -> None:
        self._factor, self.entries = factor, factor.entries
        self.backward_error = regularisation + 50 * float(np.finfo(factor.dtype).eps)
        precision = " in float32" if is_single(factor) else ""
        self.description = f"a Cholesky factor with {factor.entries:,} entries{precision}"

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        self._factor.solve(G, Z)


def lanczos_cost(size: Size, pairs: int, slices: int, width: int, single: bool = False) -> float:
    """Of the factors and the block Lanczos steps that find this many pairs: see `qneig.eigen.starts.block_lanczos`."""
    vectors = 2.8 * pairs / slices + 8 * width  # in the Krylov space of one slice
    steps, earlier = slices * vectors / width, vectors / 2 + pairs * (1 - 1 / slices) / 2
    step = size.solve_cost(single) + size.rows * size.parts * (14 * width + 0.9 * size.parts * earlier) + STEP_CALLS
    return slices * (size.factor_cost(single) + 0.5 * vectors**3) + steps * step + 0.05 * size.rows * vectors * pairs


def best_lanczos(size: Size, pairs: int, single: bool = False) -> tuple[int, int]:
    """The cheapest number of slices, each with a factor of its own, and width of a block.

    Eight complex lanes do not fit the registers, and cost twice as much as four.
    """
    choices = product(range(1, 2 if single else 2 + pairs // 32), (8, 4) if size.parts == 1 else (4,))
    return min(choices, key=lambda choice: lanczos_cost(size, pairs, choice[0], choice[1], single))


def guessed_cost(context: Context, work: Work) -> float:
    """Of a solve by block Lanczos over a factor, guessed before any order has been found."""
    size = context.guessed_factor
    if size.bytes() > memory.affordable_bytes():
        return np.inf
    return context.ordering_cost(size) + lanczos_cost(size, work.pairs, *best_lanczos(size, work.pairs))


class CholeskyKind(Kind):
    retreats = (1e-5, 3e-3, 0.1, 1.001, 10, 1e2, 1e3, 1e4, 1e6, 1e8, 1e10, 1e12)
    forecast_effort = 2

    @cached_property
    def traits(self) -> Traits:
        return Traits(exact=True, counts_inertia=True, uniform=True, setup_sweeps=30)

    def available(self) -> bool:
        return super().available() and self.context.analysis.size.bytes() <= memory.affordable_bytes()

    def forecast(self, work: Work, budget: float) -> Forecast | None:
        size = self.context.factor_size(lambda size: self._forecast(size, work)[0].cost, budget)
        return self._forecast(size, work)[0] if size else None

    def complete(self, plan: Plan, work: Work) -> Plan:
        shift = plan.shift or (self._below_null_space() if work.lanczos else 0.0)
        return replace(plan, shift=shift, rounded=self._forecast(self.context.analysis.size, work)[1])

    def memory(self, plan: Plan) -> float:
        return 0.0 if self.context.distributed else self.context.analysis.size.bytes(plan.rounded)

    def _below_null_space(self) -> float:
        """For the Laplacian of a graph, a σ < 0 that spares Lanczos a separate run for the constant vector. Else 0.

        The lowest positive eigenvalue is about that of a path with as many vertices as the graph is deep.
        """
        A, summary = self.context.A, self.context.A.summary
        if self.pencil.M is not None or summary.positive or (summary.diagonal > (1 + 1e-12) * summary.radius).any():
            return 0.0
        depth = A.rows / max(A.breadth_first.front, 1)
        return -_SHARE_OF_LOWEST * A.least_diagonal / depth**2

    def block_width(self, work: Work) -> int | None:
        return best_lanczos(self.context.analysis.size, work.pairs)[1] if work.lanczos else 8

    def _forecast(self, size: Size, work: Work) -> tuple[Forecast, bool]:
        """The better of float64 and float32, and whether that is float32."""
        options, reason = [], "an exact factor is cheapest"
        for single in (False, True)[: 1 + self.context.fits_single]:
            sweep = self.context.sweep_cost(0, work.vectors) + -(-work.vectors // 8) * size.solve_cost(single)
            if work.lanczos:
                slices, width = best_lanczos(size, work.pairs, single)
                setup = lanczos_cost(size, work.pairs, slices, width, single)
            else:
                setup = size.factor_cost(single)
            sweeps = (2 if work.lanczos else _SWEEPS) + single * _SWEEPS_TO_FINISH
            # A factor in float32 may turn out too rough, and is then made twice.
            setup += single * size.factor_cost() / 4
            options.append((Forecast(setup, size.bytes(single), sweep, sweeps, reason), single))
        best = min(options, key=lambda option: (option[0].memory > memory.affordable_bytes(), option[0].cost))
        return options[0] if best[1] and self.context.free else best  # Its last pivots would be lost in float32.

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        context, size = self.context, self.context.analysis.size
        if plan.rounded and not plan.passed and size.bytes(single=True) <= memory.affordable_bytes():
            factor = context.factor(plan.shift, 0.0, definite=True, precision=np.float32)
            if factor and self._error(factor, plan.shift) < _MOST_ERROR:
                return Exact(factor), plan
            del factor
        if size.bytes() > memory.affordable_bytes():
            raise memory.MemoryLimitError(
                f"a Cholesky factor would have {size.entries:,} entries, too many for this machine's memory: "
                "use precond='auto'"
            )
        # In buckling, any share would show as an asymmetry in the Lanczos steps, whose inner product is that of K.
        for share in (0.0,) * (self.pencil.names.M == "K") + REGULARISATIONS:
            factor = context.factor(plan.shift, share, definite=not plan.passed)
            if factor and factor.negative <= plan.passed:
                return Exact(factor, share), replace(plan, rounded=False, passed=factor.negative)
        raise NotDefiniteError

    def _error(self, factor: Factor, shift: float) -> float:
        """``‖x − P0 K x‖ / ‖x‖``, for an x that two solves have drawn towards the lowest modes."""
        team, x = self.pencil.team, self.pencil.allocate(self.pencil.rows, 1)
        np.random.default_rng(0).standard_normal(out=as_real(x))
        for _ in range(2):
            factor.solve(x, x)
            x /= np.abs(x).max()
        y = np.empty_like(x)
        self.pencil.apply_shifted(shift, x, y)
        factor.solve(y, y)
        error, size = blocks.subtract(team, x, 1.0, y)[:, 0]
        return float(error / size)
