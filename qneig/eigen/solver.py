"""The stages of every solve::

    route  ->  start  ->  iterate  ->  verify  ->  result

`router.py` chooses the route, and `answer.py` makes the result. There is a `Solver` for each kind of loop:
`descent.py`, which has Newton's method, `slicing/solver.py` and `small/solver.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from qneig.eigen.options import Options
from qneig.eigen.random_vectors import RandomVectors
from qneig.eigen.ritz import Measures
from qneig.eigen.route import Route
from qneig.linalg.pencil import Pencil, Transform
from qneig.linalg.scalars import Array
from qneig.results import Step


@dataclass(frozen=True)
class News:
    """What a solver tells its observer. It is then between two steps, and can be saved."""

    phase: str
    wanted: Measures
    stepped: bool = False  # Otherwise it is news only at the very start.
    inner: int = 0
    exit: str = ""
    event: str = ""
    converged: bool = False  # the pairs are about to be verified


class Observer(Protocol):
    def __call__(self, news: News) -> None: ...

    def stop(self) -> str:
        """Why the solve should stop now, or nothing. Asked before every outer step and every inner iteration."""

    def must_pause(self) -> bool:
        """The same for work that is no outer step, and so is not held to their number."""


@dataclass(frozen=True)
class Evidence:
    """Inertia counts found `count` eigenvalues between two shifts, unless there was an `obstacle` to them.

    If `low` is the greater, the range passes through infinity: for buckling, through the load factor zero.
    """

    obstacle: str = ""
    low: float = float("-inf")
    high: float = 0.0
    count: int = 0
    doubt: str = ""  # why the counts are no proof


class Solver(ABC):
    """Call `start`, or restore a checkpoint, and then `run`."""

    options: Options
    route: Route
    pencil: Pencil
    transform: Transform
    random: RandomVectors
    constraints: Array
    needed_tol = 0.0  # the tolerance that the pairs meet, if noisy products keep them from the user's
    estimate: tuple[float, ...] = ()  # as in `Setback`, if it gave up because it had asked for too few pairs
    doubt = ""  # why no count can be a proof
    in_doubt = False  # it gave up because its vectors were too few to be sure of every copy of an eigenvalue

    @abstractmethod
    def start(self, guess: Array | None, stop: Callable[[], object]) -> None:
        """Build P0 and find first vectors. A long start ends early if `stop` returns something true."""

    def run(self, observer: Observer) -> bool:
        """Whether it has found the answer."""
        while self.iterate(observer):
            if self.verify(observer):
                return True
        return False

    @abstractmethod
    def iterate(self, observer: Observer) -> bool:
        """Go on until the wanted pairs have converged. False if it has to give up."""

    @abstractmethod
    def verify(self, observer: Observer) -> bool:
        """Whether these pairs are the answer. If not, `iterate` then has something to go on from, or gives up."""

    @abstractmethod
    def answer(self) -> tuple[Measures, Array]:
        """The wanted pairs as they stand, with a copy of their vectors in the user's numbering."""

    @abstractmethod
    def evidence(self) -> Evidence:
        """What `verify` last found out."""

    @abstractmethod
    def what_ran(self, history: Sequence[Step]) -> tuple[str, str, str, str]:
        """The `method`, `precond`, `update` and `reason` of `qneig.results.Stats`."""

    @property
    @abstractmethod
    def setup_seconds(self) -> float: ...

    @property
    def notes(self) -> tuple[str, ...]:
        """What else the result should tell the user."""
        return ()

    def diagnosis(self) -> tuple[str, str, str]:
        """After `run` has failed: the cause, the state that was reached, and what to try."""
        raise NotImplementedError
