"""How many vectors are iterated together.

Besides the wanted Ritz vectors there are a few more, called guards. They widen the gap that sets the rate of
convergence, and the vector instructions carry them almost for free.
"""

from __future__ import annotations

from dataclasses import dataclass

from qneig.eigen.mass import mass_rank
from qneig.eigen.options import Options
from qneig.eigen.random_vectors import WHOLE_SPACE, RandomVectors
from qneig.precond.kind import Kind, Work

# On no more rows than this, a wider block than k needs is not worth compiling.
_FEW_ROWS = 1000


@dataclass(frozen=True)
class Block:
    width: int  # the vectors that are stored side by side
    count: int  # the Ritz vectors: the wanted ones, and the guards
    searching: int  # the same during a search for a missed pair, which needs at least one guard
    whole: bool  # the problem is so small that the search space is the whole space


def block_shape(wanted: int, width: int | None = None, guards: int = 0) -> tuple[int, int]:
    """The width and the count of a `Block`, if the problem has enough eigenvalues. P0 may have a `width` in mind."""
    width = width or (1 if wanted == 1 else 4 if wanted <= 3 else 8)
    guards = 0 if width == 1 else max(1 if wanted < 8 else 2, wanted // 8, guards)
    return width, -(-(wanted + guards) // width) * width


def work_for(wanted: int, lanczos: bool = True, plain: bool = True) -> Work:
    return Work(wanted, block_shape(wanted)[1], lanczos, lanczos and plain)


def size_block(random: RandomVectors, options: Options, constraints: int, kind: Kind, work: Work) -> Block:
    """Raises ValueError if the pencil has fewer eigenvalues than are wanted. `kind` is that of P0."""
    pencil, wanted = random.pencil, options.k
    width = kind.block_width(work)
    suits = width == 1 or (options.method != "newton" and pencil.size > _FEW_ROWS)
    width, count = block_shape(wanted, width if suits else None, kind.guards(work))
    enough = count + constraints + 1
    whole = pencil.size <= WHOLE_SPACE * enough
    available = mass_rank(random, pencil.size if whole else enough) - constraints
    if wanted > available:
        what = "eigenvalues" if pencil.M is None else "finite eigenvalues"
        where = " outside the constraints" if constraints else ""
        raise ValueError(f"k = {options.k} is too large: there are only {available} {what}{where}. Ask for fewer")
    count = available if whole else min(count, available)
    return Block(width, count, max(count, min(wanted + 1, available)), whole)
