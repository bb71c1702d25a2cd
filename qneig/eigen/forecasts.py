"""What the router goes by, beside the forecasts for P0: the memory of a route, and the cost of a polynomial filter."""

from dataclasses import replace

import numpy as np

from qneig.eigen.problem import Problem
from qneig.eigen.route import Block, Route, StartKind
from qneig.eigen.slicing import harmonic
from qneig.eigen.slicing.filter import degree_for
from qneig.linalg.operators import Borrowed, Stored
from qneig.linalg.scalars import Array

# The vectors that are kept for each Ritz vector of descent, and in addition with an M. Then the blocks of work space.
_PER_RITZ_VECTOR, _FOR_MASS, _WORK_BLOCKS = 3.7, 1.5, 6

# A checkpoint copies this many for each as it saves.
_FOR_A_SAVE = 3

# The copies that slicing makes of the vectors of a search, while it refines and locks them.
_COPIES = 6

# A filtered search takes this many vectors for each wanted pair, and this many more.
_FILTERED_PER_PAIR, _FILTERED_BEYOND = 3, 160


def _matrix_bytes(problem: Problem) -> Array:
    """Of the solver's copies of A and M, which are scaled, renumbered and in float32: in the run, and in the set-up."""
    transform, pencil, total = problem.transform, problem.pencil, np.zeros(2)
    for B, unit in ((pencil.A, transform.unit), (pencil.M, transform.mass_unit)):
        if isinstance(B, Stored):
            renumbered, numbers = transform.order is not None or problem.distributed, B.entries * B.dtype.itemsize
            copy, single = numbers * (renumbered or unit != 1) + 4 * B.entries * renumbered, 0.55 * numbers
            total += (single, copy * (B is pencil.A)) if isinstance(B, Borrowed) else copy + single
    return total


def _held_bytes(problem: Problem, vectors: float) -> list[float]:
    """The same with the constraints, and with so many vectors in the run, on the rank that needs most."""
    pencil = problem.pencil
    vector = pencil.rows * pencil.dtype.itemsize
    constraints = 4 * problem.constraints.shape[1] * vector + (pencil.projector.bytes if pencil.projector else 0)
    return np.max(pencil.team.gather(_matrix_bytes(problem) + constraints + (vectors * vector, 0)), axis=0).tolist()


def reserve(problem: Problem, vectors: float) -> None:
    """Before P0 is chosen: set aside what else a route with so many vectors will hold."""
    problem.budget.reserved, problem.budget.reserved_in_set_up = _held_bytes(problem, vectors)


def with_memory(problem: Problem, route: Route, vectors: float) -> Route:
    """The route with its forecast of memory."""
    (held, in_set_up), kind = _held_bytes(problem, vectors), problem.chooser.kind(route.plan.kind)
    if kind.traits.exact:  # It keeps the matrices that it was made from.
        peak = held + route.plan.memory + isinstance(problem.pencil.A, Borrowed) * 1.5 * in_set_up
    else:
        peak = max(held + kind.kept * route.plan.memory, in_set_up + route.plan.memory)
    return replace(route, memory=peak, reserved=held)


def descent_vectors(problem: Problem, block: Block) -> float:
    with_mass = problem.pencil.M is not None
    vectors = block.count * (_PER_RITZ_VECTOR + _FOR_MASS * with_mass)
    if block.room:  # The basis, and its products.
        vectors = block.room * (2 + with_mass) + block.count
    return vectors + _WORK_BLOCKS * block.width + problem.checkpointed * _FOR_A_SAVE * block.count


def slicing_vectors(start: StartKind, block: Block, pairs: int) -> float:
    basis = harmonic.vectors_needed(pairs, block.width) if start is StartKind.HARMONIC else block.count
    return basis + 2 * pairs + _COPIES * min(pairs, block.count / 2) + _WORK_BLOCKS * block.width


def filter_cost(problem: Problem, pairs: int) -> tuple[float, int]:
    """In the units of `qneig.precond.kind.Forecast`, and the degree of the filter."""
    centre = next(filter(problem.density.resolves, problem.target.core))
    degree, pencil = degree_for(problem.density, centre, pairs), problem.pencil
    entries = problem.context.entries if pencil.stored else 0
    product = (0.9 * entries + 4 * pencil.size) * pencil.dtype.itemsize / 8 + 3e4  # with eight vectors
    return (_FILTERED_PER_PAIR * pairs + _FILTERED_BEYOND) / 8 * degree * product, degree
