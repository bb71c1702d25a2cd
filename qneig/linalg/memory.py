"""The budget of memory of the running solve, and what it leaves for P0 and for extra vectors."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property

from qneig.linalg.machine import machine_memory, memory_left
from qneig.linalg.pencil import Pencil
from qneig.linalg.team import Team

# An incomplete factor passes through several copies of its indices and values while it grows.
_BYTES_PER_ENTRY = 32

# Vectors that only save some products are kept within this many bytes. Python and its libraries take more.
_SPARE_BYTES = 100_000_000

# This share of a budget is planned for. The rest is for temporary arrays, and for the errors of the forecasts.
PLANNED = 0.95

# A forecast may be too high by this factor.
_OVERDRAWN = 1.25

# Products with the user's own matrices are slower, so copies may take up to this share of a budget.
_MOST_FOR_COPIES = 0.25


class MemoryLimitError(ValueError):
    """A solve or its preconditioner would take more memory than it may."""


@dataclass
class Budget:
    """In bytes that a solve adds to its process. It is the same on all ranks."""

    team: Team
    max_memory: float | None = None
    processes: int = 1  # the ranks that share a node
    reserved: float = 0.0  # for the solver's copies of the matrices, and for its vectors
    reserved_in_set_up: float = 0.0  # the same while P0 is built, which is before the vectors are touched
    preconditioner: float = 0.0  # the forecast for the P0 in use
    ceiling: float = math.inf  # for P0, once a larger one could not be allocated

    @cached_property
    def total(self) -> float:
        """It is measured when it is first asked for, which has to be before the solve has taken much."""
        return min(self.max_memory or math.inf, *self.team.gather(memory_left(self.processes)))

    def affordable(self, kept: float) -> float:
        """Unless the user has set a budget, P0 leaves half of the machine to the vectors and to other programs."""
        share = math.inf if self.max_memory else machine_memory() / (2 * self.processes)
        room = PLANNED * self.total
        return max(min((room - self.reserved) / kept, room - self.reserved_in_set_up, share, self.ceiling), 0)

    @contextmanager
    def beside_preconditioner(self) -> Iterator[None]:
        """Within the block, a factor is one for a count, and has to fit beside P0."""
        self.reserved += self.preconditioner
        try:
            yield
        finally:
            self.reserved -= self.preconditioner

    def holds(self, forecast: float) -> bool:
        """A limit that the user has not set is no reason to refuse a solve that may just fit."""
        return forecast <= self.total * (PLANNED if self.total == self.max_memory else _OVERDRAWN)

    def needs(self, forecast: float) -> str:
        return f"this solve needs about {in_units(forecast / PLANNED)}{' on each rank' * (self.team.ranks > 1)}"

    def error(self, forecast: float) -> MemoryLimitError:
        limit = "max_memory is" if self.total == self.max_memory else "the limits on this process's memory leave"
        return MemoryLimitError(
            f"{self.needs(forecast)}, but {limit} {in_units(self.total)}. Allow more, or ask for less"
        )


_BUDGET: ContextVar[Budget | None] = ContextVar("budget", default=None)


@contextmanager
def within(budget: Budget) -> Iterator[None]:
    token = _BUDGET.set(budget)
    try:
        yield
    finally:
        _BUDGET.reset(token)


def in_units(size: float) -> str:
    """Rounded up, in the units of ``--max-memory``, which are powers of 1024."""
    return f"{math.ceil(10 * size / 2**30) / 10:,.1f} GB" if size >= 2**30 else f"{math.ceil(size / 2**20):,} MB"


def affordable_bytes(kept: float = 1.0) -> int:
    """The most that a preconditioner may take, if it keeps this share of the peak of its set-up."""
    return int(budget.affordable(kept)) if (budget := _BUDGET.get()) else machine_memory() // 2


def is_short_of(copies: float) -> bool:
    """Whether copies of the matrices that take so many bytes should not be kept."""
    return bool((budget := _BUDGET.get()) and copies > _MOST_FOR_COPIES * budget.total)


def affordable_entries() -> int:
    """The most entries that an incomplete factor may have."""
    return affordable_bytes() // _BYTES_PER_ENTRY


def spare_bytes() -> int:
    """What P0 leaves of that, for a larger basis than the solver needs."""
    return max(affordable_bytes() - int(budget.preconditioner if (budget := _BUDGET.get()) else 0), 0)


def spare_vectors(pencil: Pencil) -> int:
    """How many vectors cost so little memory that it does not count."""
    return min(_SPARE_BYTES, spare_bytes()) * pencil.team.ranks // (pencil.size * pencil.dtype.itemsize)
