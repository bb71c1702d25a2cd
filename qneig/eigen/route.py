"""The record of what a solve runs, and of why it gave up. `router.py` makes the first from the second."""

import math
from dataclasses import dataclass
from enum import Enum

from qneig.linalg.memory import PLANNED, in_units
from qneig.precond.kind import Work
from qneig.precond.plan import Plan


class Loop(Enum):
    SMALL = "one pass in NumPy, with nothing compiled"
    DESCENT = "descent to the end of the spectrum"
    SLICING = "spectrum slicing"


class StartKind(Enum):
    LAPACK = "LAPACK's dense eigensolver"
    BLOCK_LANCZOS = "a block Lanczos start"
    LANCZOS = "a Lanczos start"
    CHEBYSHEV = "a Chebyshev filter"
    DAVIDSON = "the vectors that P0 favours"
    SMOOTHED = "smoothed random vectors"
    RANDOM = "random vectors"
    FILTERED = "block Lanczos on a polynomial filter"
    HARMONIC = "Jacobi-Davidson with harmonic Ritz vectors"


class Check(Enum):
    """The first check for a missed eigenvalue. Others follow if it cannot be made, or does not decide."""

    COUNT = "an inertia count, if it is affordable"
    CURVATURE = "the curvature test"
    IN_DOUBT = "only if the run gives cause for doubt"


@dataclass(frozen=True)
class Block:
    """Besides the wanted Ritz vectors there are a few more, called guards. They widen the gap that sets the rate of
    convergence, and the vector instructions carry them almost for free.
    """

    width: int  # the vectors that are stored side by side
    count: int = 0  # the Ritz vectors: the wanted ones, and the guards
    searching: int = 0  # the same during a search for a missed pair, which needs at least one guard
    whole: bool = False  # the problem is so small that the search space is the whole space
    room: int = 0  # the size of the basis, if that keeps its products


@dataclass(frozen=True)
class Route:
    loop: Loop
    plan: Plan  # P0, and the forecast that it was chosen by
    start: StartKind
    block: Block
    verification: Check
    extraction: str = ""  # of Ritz vectors after a Newton step: "jd" or "newton"
    update: str = "none"
    from_guess: bool = False  # the user's guess takes the place of the start's own vectors
    from_sum: bool = False  # plain Lanczos begins with the sum of the guess's columns, and no Rayleigh-Ritz step
    work: Work = Work()  # what P0 was chosen for  # noqa: RUF009
    patience: float = math.inf  # the products after which a factor would have done better
    obstacle: str = ""  # why a target or an interval is solved with no factor
    assembles: bool = False  # the entries of a matrix-free operator are first found from its products
    end: tuple[int, int] | None = None  # for a target or an interval solved from an end: the sign of A, and the pairs
    event: str = ""  # why it takes over from another route
    memory: float = 0.0  # about the bytes that it adds to the process
    reserved: float = 0.0  # those of them that are not for P0

    @property
    def sign(self) -> int:
        """The solver's pencil has A times this."""
        return self.end[0] if self.end else 1

    @property
    def lines(self) -> dict[str, str]:
        """What it prints, under each heading."""
        lines = {
            "Loop": self.loop.value + ", after assembling the operator" * self.assembles,
            "Pairs": self.end and f"up to {self.end[1]}, from the {'lower' if self.sign > 0 else 'upper'} end",
            "P0": f"{self.plan.kind}, because {self.plan.reason}",
            "Start": f"{'the guess' if self.from_guess else self.start.value}, in blocks of {self.block.width}",
            "Steps": f"davidson, on a basis of {self.block.room} vectors that keeps its products"
            if self.block.room
            else self.extraction and f"{self.extraction}, with the update {self.update}",
            "Check": self.verification.value,
            "Forecast": self.plan.cost and f"{self.plan.cost:.1e} units of about a nanosecond",
            "Memory": self.memory and f"about {in_units(self.memory / PLANNED)} beside the matrices",
        }
        return {title: line for title, line in lines.items() if line}

    def __str__(self) -> str:
        return "\n".join(f"{title:10}{line}" for title, line in self.lines.items())


class Cause(Enum):
    DOUBT = "the pairs converged, but may not be the wanted ones"
    SLOW = "progress was too slow"
    UNBOUNDED = "A is indefinite where M has no mass"
    TOO_FEW = "more eigenvalues lie on the way from the end than were thought"
    MEMORY = "an allocation failed"
    POOR_CHOICE = "the first P0 did poorly in a trial, so the choice was made again"
    LIMIT = "a limit was reached that holds for any route"


@dataclass(frozen=True)
class Setback:
    """What a route has shown by failing. The `error` is raised if no other route does better."""

    route: Route
    cause: Cause
    error: Exception | None = None
    estimate: tuple[float, ...] = ()  # of the eigenvalues below a target or an interval, and of those above it
