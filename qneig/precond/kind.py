"""What a kind of P0 tells about itself, so that no other code has to know it by name.

P0 approximates the inverse of ``K = A − σM``, for a shift σ at or below the wanted eigenvalues.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

from qneig.linalg.operators import Preconditioner
from qneig.precond.context import Context
from qneig.precond.plan import Plan


@dataclass(frozen=True)
class Traits:
    from_entries: bool = True  # it is built from the entries of K, so it can be built again for another shift
    exact: bool = False  # it is K⁻¹ up to rounding
    counts_inertia: bool = False  # it knows how many eigenvalues are below σ, so σ may move past locked pairs
    multilevel: bool = False  # it is within a modest factor of K⁻¹, however fine the mesh
    uniform: bool = False  # it treats all low modes about alike, so it cannot hide one behind another
    gains_from_updates: bool = False  # L-BFGS saves more iterations than it costs in the eigensolver
    liftable: bool = False  # it is so near K⁻¹ on the low modes that PCG need not project: see `qneig.krylov.projected`
    single: bool = False  # float32 is accurate enough for it
    identity: bool = False  # it does nothing, so a start can work with products alone
    setup_sweeps: int = 15  # building it costs about as much as this many PCG iterations on one vector


@dataclass(frozen=True)
class Work:
    """The solve that a P0 is wanted for."""

    pairs: int = 1
    vectors: int = 1  # that are iterated together
    lanczos: bool = False  # an exact factor would be used for a block Lanczos start
    plain: bool = False  # the start may work with products alone, if there is no P0


def block_shape(wanted: int, width: int | None = None, guards: int = 0) -> tuple[int, int]:
    """How many vectors are stored side by side, and how many are iterated together, guards included."""
    width = width or (1 if wanted == 1 else 4 if wanted <= 3 else 8)
    guards = 0 if width == 1 else max(1 if wanted < 8 else 2, wanted // 8, guards)
    return width, -(-(wanted + guards) // width) * width


@dataclass(frozen=True)
class Forecast:
    """What a solve with this P0 would take. A sweep is one PCG iteration on all vectors.

    Costs are worked out from counts of entries and flops, never from a clock, so that the same input leads to the same
    choice. Only their ratios matter. They are weighted so that one unit is about a nanosecond on two cores.
    """

    setup: float
    memory: float  # bytes
    sweep: float
    sweeps: float
    reason: str  # what makes this P0 a good choice, if it is chosen

    @property
    def cost(self) -> float:
        return self.setup + self.sweep * self.sweeps


class Kind(ABC):
    """One kind of P0 for one problem. A subclass needs only `build`, and a line in `qneig.precond.table`."""

    # If `build` finds K indefinite, it is tried again with σ these shares of the way down to Gershgorin's bound.
    retreats: tuple[float, ...] = ()

    # The share of the memory of its set-up that it keeps.
    kept = 1.0

    # Whether all ranks build it together. If not, each builds it on its diagonal block.
    collective = False

    # Forecasts are made in this order, so that a dear one can be spared when a cheap one has set a low budget.
    forecast_effort = 0

    def __init__(self, context: Context) -> None:
        self.context, self.pencil = context, context.pencil

    @cached_property
    def traits(self) -> Traits:
        return Traits()

    @abstractmethod
    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        """P0, and the plan as it was carried out. Raises NotDefiniteError if K turns out to be indefinite."""

    def forecast(self, work: Work, budget: float) -> Forecast | None:
        """None if "auto" should not take this kind.

        A forecast above `budget` will not be chosen, so no work need be spent on making it precise.
        """
        return None

    def memory(self, plan: Plan) -> float:
        """The most bytes that building and keeping P0 adds, beyond a few vectors."""
        return 0.0

    def try_out(self, P0: Preconditioner, plan: Plan) -> bool:
        """Measure a P0 that has just been built. True if it is slower than forecast: later forecasts then say so."""
        return False

    def available(self) -> bool:
        """Whether it can be built here at all."""
        return self.context.stored

    def block_width(self, work: Work) -> int | None:
        """The width of a block, if reading this P0 takes so long that further vectors cost little."""
        return None

    def complete(self, plan: Plan, work: Work) -> Plan:
        """Fill in the fields of a new plan that belong to this kind."""
        return plan

    def refresh(self, P0: Preconditioner, plan: Plan) -> None:  # noqa: B027
        """Bring the cheap parts of a P0 for an earlier matrix up to date. The pattern is the same."""

    def rebuilding_cost(self, work: Work) -> float:
        """Of the set-up for another matrix of the same pattern, in sweeps."""
        forecast = self.forecast(work, math.inf)
        return forecast.setup / forecast.sweep if forecast else self.traits.setup_sweeps

    def refine(self, plan: Plan, budget: float) -> Plan | None:
        """A more accurate P0 of this kind, if there is one that costs at most `budget` to build."""
        return None
