"""What the router goes by, beside the forecasts for P0: the memory of a route, and the cost of a polynomial filter."""

from __future__ import annotations

from qneig.eigen.problem import Problem
from qneig.eigen.route import Block, StartKind
from qneig.eigen.slicing import harmonic
from qneig.eigen.slicing.filter import degree_for
from qneig.linalg.operators import Stored

# The vectors that are kept for each Ritz vector of descent, and in addition with an M. Then the blocks of work space.
_PER_RITZ_VECTOR, _FOR_MASS, _WORK_BLOCKS = 4.5, 1.5, 6

# The copies that slicing makes of the vectors of a search, while it refines and locks them.
_COPIES = 6

# A filtered search takes this many vectors for each wanted pair, and this many more.
_FILTERED_PER_PAIR, _FILTERED_BEYOND = 3, 130


def matrix_bytes(problem: Problem) -> float:
    """Of the solver's copies of A and M: scaled, renumbered and in float32."""
    transform, total = problem.transform, 0.0
    for B, unit in ((problem.pencil.A, transform.unit), (problem.pencil.M, transform.mass_unit)):
        if isinstance(B, Stored):
            renumbered = transform.order is not None or problem.distributed
            total += B.matrix.data.nbytes * (0.55 + (renumbered or unit != 1)) + B.matrix.indices.nbytes * renumbered
    return total


def descent_bytes(problem: Problem, block: Block) -> float:
    with_mass = problem.pencil.M is not None
    vectors = block.room * (2 + with_mass) + block.count or block.count * (_PER_RITZ_VECTOR + _FOR_MASS * with_mass)
    return _bytes(problem, vectors + _WORK_BLOCKS * block.width)


def slicing_bytes(problem: Problem, start: StartKind, block: Block, pairs: int) -> float:
    basis = harmonic.vectors_needed(pairs, block.width) if start is StartKind.HARMONIC else block.count
    return _bytes(problem, basis + 2 * pairs + _COPIES * min(pairs, block.count / 2) + _WORK_BLOCKS * block.width)


def _bytes(problem: Problem, vectors: float) -> float:
    """With the matrices and the constraints, on the rank that has most."""
    pencil = problem.pencil
    own = (vectors + 4 * problem.constraints.shape[1]) * pencil.rows * pencil.dtype.itemsize + matrix_bytes(problem)
    return max(pencil.team.gather(own + (pencil.projector.bytes if pencil.projector else 0)))


def filter_cost(problem: Problem, pairs: int) -> tuple[float, int]:
    """In the units of `qneig.precond.kind.Forecast`, and the degree of the filter."""
    degree, pencil = degree_for(problem.density, problem.target.centre, pairs), problem.pencil
    entries = problem.context.entries if pencil.stored else 0
    product = (0.6 * entries + 4 * pencil.size) * pencil.dtype.itemsize / 8 + 3e4  # with eight vectors
    return (_FILTERED_PER_PAIR * pairs + _FILTERED_BEYOND) / 8 * degree * product, degree
