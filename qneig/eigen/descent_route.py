"""The route of a descent: its P0, block, start and first check. `router.py` asks for it."""

from dataclasses import replace

import numpy as np

from qneig.arguments import TooManyPairsError
from qneig.eigen.forecasts import descent_vectors, reserve, with_memory
from qneig.eigen.kept_space import kept_vectors
from qneig.eigen.mass import mass_rank, mass_spectrum
from qneig.eigen.problem import Problem
from qneig.eigen.random_vectors import WHOLE_SPACE
from qneig.eigen.route import Block, Loop, Route, StartKind
from qneig.eigen.starts.base import Origin, rayleigh_quotient
from qneig.eigen.starts.block_lanczos import newton_cost
from qneig.eigen.verify.verifier import first_check
from qneig.linalg.operators import MatrixFree
from qneig.precond.cholesky import best_lanczos, lanczos_cost
from qneig.precond.given import filter_guards
from qneig.precond.kind import Traits, Work, block_shape
from qneig.precond.plan import Plan

# On no more rows than this, a wider block than k needs is not worth compiling.
_FEW_ROWS = 1000

# For one pair, checking a guess takes about the products that it saves, unless its residual is below this share of a
# typical row.
_GOOD_GUESS = 1e-5

# Eigenvalues within this share of each other are copies.
_SAME = 1e-10


def descent_route(problem: Problem) -> Route:
    options, chooser, k = problem.options, problem.chooser, problem.options.k
    projector = problem.pencil.projector
    # The start may finish the solve.
    freely = not (options.names_steps or problem.constraints.shape[1] or (projector and not projector.in_null_space))
    work = Work(k, block_shape(k)[1], lanczos=freely, plain=freely and options.precond == "auto" and not projector)
    reserve(problem, descent_vectors(problem, Block(*block_shape(k))))
    plan = chooser.first(work, problem.carryover.plans.get(work))
    block = _block(problem, work, plan)
    start, extraction = _start(problem, work, plan, block, plan), "newton" if options.method == "newton" else "jd"
    from_guess = _takes_guess(problem, start, block, plan)
    if (from_guess or start is not StartKind.BLOCK_LANCZOS) and problem.buckling and problem.buckling.place_shift():
        return descent_route(problem)
    from_sum = from_guess and start is StartKind.LANCZOS and bool(block.room) and _sums_guess(problem)
    by_lanczos = start in (StartKind.LANCZOS, StartKind.BLOCK_LANCZOS)
    origin = (
        Origin.GUESS if from_guess or start is StartKind.DAVIDSON else Origin.LANCZOS if by_lanczos else Origin.RANDOM
    )
    check = first_check(origin, block.width, k, options.certify, problem.pencil.stored)
    update = chooser.update(plan, options)
    route = Route(Loop.DESCENT, plan, start, block, check, extraction, update, from_guess, from_sum, work)
    return with_memory(problem, route, descent_vectors(problem, block))


def with_plan(problem: Problem, route: Route, plan: Plan) -> Route:
    """The route for another P0 than it planned: that of a checkpoint, or one that was built when its own failed."""
    return replace(route, start=_start(problem, route.work, plan, route.block, route.plan))


def _by_products(problem: Problem, work: Work, traits: Traits) -> bool:
    return traits.identity and work.plain and problem.pencil.M is None


def _block(problem: Problem, work: Work, plan: Plan) -> Block:
    """Raises ValueError if the pencil has fewer eigenvalues than are wanted."""
    pencil, k, constraints = problem.pencil, work.pairs, problem.constraints.shape[1]
    kind = problem.chooser.kind(plan.kind)
    width, guards = kind.block_width(work), 0
    if _by_products(problem, work, kind.traits):  # Each lane costs a whole product unless A is stored.
        width, guards = (8, filter_guards(k)) if problem.context.stored and k > 1 else (1, 0)
    if costly := _keeps_products(problem):
        width = 1
    suits = width == 1 or (problem.options.method != "newton" and pencil.size > _FEW_ROWS)
    width, count = block_shape(k, width if suits else None, guards)
    enough = count + constraints + 1
    whole = pencil.size <= WHOLE_SPACE * enough
    available = mass_rank(problem.random, pencil.size if whole else enough) - constraints
    if k > available:
        what = "eigenvalues" if pencil.M is None else "finite eigenvalues"
        where = " outside the constraints" if constraints else ""
        raise TooManyPairsError(f"k = {k} is too large: there are only {available} {what}{where}. Ask for fewer")
    count = available if whole else min(count, available)
    room = min(kept_vectors(pencil, k, not _by_products(problem, work, kind.traits)), pencil.size // 2)
    return Block(width, count, max(count, min(k + 1, available)), whole, room if costly and not whole else 0)


def _keeps_products(problem: Problem) -> bool:
    """A product with an operator may cost any time. The basis is M-orthonormal, which takes a well conditioned M."""
    if not isinstance(problem.pencil.A, MatrixFree) or problem.options.names_steps or problem.pencil.projector:
        return False
    return bool((mass := mass_spectrum(problem.pencil)).lowest and not mass.massless)


def _start(problem: Problem, work: Work, plan: Plan, block: Block, first: Plan) -> StartKind:
    """The filter needs the estimate of the spectrum that was made for the forecast, if that led to the `first` plan."""
    traits = problem.chooser.traits(plan.kind)
    if block.whole:
        return StartKind.RANDOM
    if traits.multilevel:
        return StartKind.SMOOTHED
    if traits.exact and work.lanczos and block.width > 1:
        return StartKind.BLOCK_LANCZOS
    if _by_products(problem, work, traits) and (block.width == 1 or first.kind == plan.kind):
        return StartKind.LANCZOS if block.width == 1 else StartKind.CHEBYSHEV
    return StartKind.DAVIDSON if block.room and (work.pairs > 1 or not traits.identity) else StartKind.RANDOM


def _takes_guess(problem: Problem, start: StartKind, block: Block, plan: Plan) -> bool:
    """Lanczos takes far fewer steps for each digit than Newton's method, so it may beat a guess and its check."""
    pencil, k, guess = problem.pencil, problem.options.k, problem.guess
    if guess is None or not guess.shape[1] or block.whole:
        return False
    if start is StartKind.LANCZOS and block.room and 2 * guess.shape[1] < k:
        return False
    if start is StartKind.LANCZOS and k == guess.shape[1] == 1:
        return rayleigh_quotient(pencil, problem.transform.span(guess)[:, 0])[1] < _GOOD_GUESS * pencil.A.typical_size
    if start is StartKind.BLOCK_LANCZOS and problem.chooser.traits(plan.kind).counts_inertia:
        size, last = problem.context.analysis.size, problem.transform.span(guess[:, :k][:, -1:])[:, 0]
        shared = 0.0 if problem.carryover.preconditioner else size.factor_cost()
        newton = newton_cost(problem.context, block, problem.options.tol, last)
        return newton <= lanczos_cost(size, k, *best_lanczos(size, k)) - shared
    return True


def _sums_guess(problem: Problem) -> bool:
    """A Rayleigh-Ritz step takes a product for each column. It pays if it may finish the solve, or keeps copies."""
    k, tol, earlier = problem.options.k, problem.options.tol, problem.carryover.eigenvalues
    assert problem.guess is not None
    if k == 1 or problem.guess.shape[1] > k:
        return False
    if earlier is not None and (np.diff(earlier) <= _SAME * np.abs(earlier[1:])).any():
        return False
    innermost = problem.guess[:, :1] if problem.options.which == "largest" else problem.guess[:, -1:]
    theta, residual = rayleigh_quotient(problem.pencil, problem.transform.span(innermost)[:, 0])
    return residual > max(tol, _SAME) * abs(theta)
