"""Decides what runs. docs/method.md has the same as a table.

Narrower choices are made elsewhere: the parts of a descent in `descent_route.py`, P0 in `qneig.precond.choice`, and the
checks for a missed eigenvalue in `verify/verifier.py`. What the user has named is never exchanged for something else.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from qneig.eigen.descent_route import descent_route
from qneig.eigen.forecasts import filter_cost, reserve, slicing_vectors, with_memory
from qneig.eigen.mass import mass_spectrum
from qneig.eigen.problem import Problem
from qneig.eigen.route import Block, Cause, Check, Loop, Route, Setback, StartKind
from qneig.eigen.slicing.search import SLICE
from qneig.linalg.scalars import Array
from qneig.precond.plan import Plan
from qneig.precond.table import IDENTITY, STRONGEST, USER

# An operator with at most this many rows can be assembled and factored in seconds, even if it is dense.
_ASSEMBLABLE = 4000

# Assembling takes one product for each row. Descent turns to it after this many for each row, and this many more.
_PRODUCTS_PER_ROW, _FREE_PRODUCTS = 3, 4000

# But for rounding, PCG ends within one iteration for each row. So where a factor can take over, descent gives up after
# that many for each vector, and this many more.
_FREE_SWEEPS = 3000

# From an end, descent first gets this many pairs beside this multiple of an estimate of all that are on the
# way. It gets no more than the next figure, nor more than one for so many rows.
_SPARE_PAIRS, _MORE_PAIRS, _MOST_PAIRS, _ROWS_PER_PAIR = 12, 1.15, 600, 10

# With no preconditioner, an operator's basis costs more than a filter does beyond this many unwanted pairs.
_MOST_PASSED = 200

# A factor that costs less than this, some seconds, is taken with no forecast of the other routes.
_CHEAP_FACTOR = 3e9

# A dearer one has to cost less than this share of theirs: its solves come on top, and it takes far more memory.
_FACTOR_SHARE = 0.5

# Under multigrid a solve by MINRES costs as much as a filter of this degree for each eigenvalue below the shift.
_DEGREE_PER_PASSED = 15

# Descent takes about this many products for each pair, which may be more than assembling does.
_PRODUCTS_PER_PAIR = 30

# Each new choice of P0 gets this share of the memory of the last, down to the second share of the budget.
_SMALLER, _LEAST_CEILING = 0.8, 0.01

# A route that the user has named has no rescue to turn to, so it is given this many times as long.
_NAMED_PATIENCE = 10


def choose_route(problem: Problem, setbacks: Sequence[Setback] = ()) -> Route | None:
    """The route to take after these have failed. None if there is no other, which is never so at first.

    Raises MemoryLimitError if the first does not fit in memory.
    """
    failed = [(each.route.loop, each.route.plan) for each in setbacks if each.cause is Cause.MEMORY]
    afresh = Cause.MEMORY, Cause.POOR_CHOICE  # These change the forecasts, and tell nothing else.
    route = _fitted(problem, lambda: _next_route(problem, [each for each in setbacks if each.cause not in afresh]))
    if route is None or (route.loop, route.plan) in failed:
        return None
    if route.loop is not Loop.SMALL and not problem.budget.holds(route.memory):
        if setbacks and setbacks[-1].error:
            return None
        raise problem.budget.error(route.memory)
    return replace(route, event=setbacks[-1].cause.value) if setbacks and setbacks[-1].cause in afresh else route


def _fitted(problem: Problem, choose: Callable[[], Route | None]) -> Route | None:
    """P0 is chosen before the block is known. If the two do not fit together, it is chosen again within less."""
    budget, route = problem.budget, choose()
    while route and route.plan.memory and problem.options.precond == "auto" and not budget.holds(route.memory):
        if (ceiling := _SMALLER * min(route.plan.memory, budget.ceiling)) < _LEAST_CEILING * budget.total:
            break
        budget.ceiling = ceiling
        route = choose()
    return route


def _next_route(problem: Problem, setbacks: Sequence[Setback]) -> Route | None:
    options, last = problem.options, setbacks[-1] if setbacks else None
    if last is None or last.route.loop is Loop.SMALL:
        if route := _small(problem, setbacks):
            return route
        if options.interior:
            return _inside(problem, None)
        # Descent gets nowhere on a stiffness matrix without a P0, and only the entries of K show its multipliers.
        needs_entries = options.which == "buckling" and _can_assemble(problem) and not options.names_steps
        slices = problem.resumes_slicing or needs_entries or problem.context.has_multipliers
        return _slicing(problem, _obstacle(problem)) if slices else _descent(problem)
    if last.cause is Cause.LIMIT:
        return None
    if last.route.end:
        return replace(_inside(problem, last), event=last.cause.value)
    event = f"{last.cause.value}, so the solve turned to shift-and-invert"
    if last.route.loop is Loop.SLICING:
        by_lanczos = last.route.start is StartKind.BLOCK_LANCZOS
        return None if by_lanczos else replace(_slicing(problem, _obstacle(problem)), event=event)
    if last.cause is Cause.UNBOUNDED:  # In an operator that is the sign of multipliers, for which MINRES will do.
        if not (_can_factor(problem) or (problem.pencil.M and not problem.pencil.stored)):
            return None
    elif not has_rescue(problem):
        return None
    return replace(_slicing(problem, _obstacle(problem)), event=event)


def guess_for(problem: Problem, route: Route, setbacks: Sequence[Setback]) -> Array | None:
    """A rescue goes on from the pairs that the last route had found."""
    earlier = getattr(setbacks[-1].error, "result", None) if setbacks else None
    if earlier and not route.end and setbacks[-1].cause is not Cause.DOUBT:
        return earlier.eigenvectors
    return problem.guess if route.from_guess else None


def has_rescue(problem: Problem) -> bool:
    """Whether slicing over a factor would take over from descent."""
    return _can_factor(problem) and not _names_descent(problem)


def is_hopeless(problem: Problem, route: Route) -> bool:
    """Whether a descent that is under way should give up."""
    return problem.pencil.A.products > route.patience and _can_factor(problem)


def _names_descent(problem: Problem) -> bool:
    """Whether shift-and-invert over a factor would override what the user has named."""
    name = problem.options.precond
    return problem.options.names_steps or not (name == "auto" or problem.chooser.traits(name).exact)


def _can_assemble(problem: Problem) -> bool:
    left = (problem.options.max_matvecs or math.inf) - problem.pencil.A.products
    small = problem.pencil.size <= min(_ASSEMBLABLE, left) and not problem.distributed
    return small and problem.options.precond == "auto" and not (problem.pencil.stored or problem.pencil.noise)


def _can_factor(problem: Problem) -> bool:
    """A P0 that is not made from the entries is the user's word that they are not to be used."""
    name = problem.options.precond
    from_entries = name == "auto" or problem.chooser.traits(name).from_entries
    return _can_assemble(problem) or (from_entries and not problem.context.obstacle_to_counting())


def _small(problem: Problem, setbacks: Sequence[Setback]) -> Route | None:
    """The cheapest method for a small problem that has not been tried, while they cost less than loading kernels."""
    options = problem.options
    if options.precond != "auto" or options.names_steps or problem.distributed or problem.checkpointed:
        return None
    small = problem.small if problem.diagonal is None else None
    if not (small and small.methods and (small.is_operator or small.is_plain)):
        return None
    # More random vectors find more copies, but do not mend a run of Lanczos that did not converge.
    hopeless = any(each.cause is Cause.SLOW and each.route.start is StartKind.BLOCK_LANCZOS for each in setbacks)
    tried = {(each.route.start, each.route.block.width) for each in setbacks}
    for start, width, cost, steps in small.methods:
        factors = start is StartKind.BLOCK_LANCZOS
        if (start, width) not in tried and cost <= small.allowance and not (factors and hopeless):
            counts = options.certify or options.interval or (factors and not options.interior)
            check = Check.COUNT if counts else Check.CURVATURE if steps else Check.IN_DOUBT
            why = "A is dense" if small.is_dense else "the problem is small"
            plan = Plan(STRONGEST if factors else IDENTITY, why, cost=cost)
            return Route(Loop.SMALL, plan, start, Block(width), check, patience=steps)
    return None


def _obstacle(problem: Problem, *budget: float) -> str:
    """Why a target or an interval gets no factor, at this cost if one is given. Raises ValueError if one was named."""
    name, pairs = problem.options.precond, problem.options.k
    if name != "auto" and not problem.chooser.traits(name).exact:
        return f"precond={name!r} gives no count"
    reserve(problem, slicing_vectors(StartKind.BLOCK_LANCZOS, _slicing_block(pairs, 8), pairs))
    obstacle = "" if _can_assemble(problem) else problem.context.obstacle_to_counting(*budget)
    if obstacle and name != "auto":
        raise ValueError(f"precond={name!r} is not possible, since {obstacle}: use 'auto'")
    return obstacle


def _inside(problem: Problem, last: Setback | None) -> Route:
    """For a target or an interval: a factor, descent from an end, a filter or Jacobi-Davidson.

    `last` is a descent from an end that has failed.
    """
    options = problem.options
    if options.which == "buckling" or problem.context.has_multipliers:
        return _slicing(problem, _obstacle(problem))
    # Only a factor proves anything, and under MPI the forecasts are too rough to pass one over.
    prefers_factor = bool(options.certify or options.interval or options.precond != "auto" or problem.distributed)
    obstacle = _obstacle(problem) if prefers_factor else _obstacle(problem, _CHEAP_FACTOR)
    may_descend = not problem.resumes_slicing and (last is None or last.cause is Cause.TOO_FEW)
    if not obstacle and (problem.pencil.stored or options.certify or not (options.interval and may_descend)):
        return _slicing(problem, "")
    route = _from_end(problem, last, obstacle) if may_descend else None
    if not (obstacle or (route and problem.pencil.size >= _PRODUCTS_PER_PAIR * route.work.pairs)):
        return _slicing(problem, "")  # Assembling the operator takes fewer products.
    if route and (not problem.pencil.stored or problem.resumes_end):
        return route
    others = [route] if route else []
    if (search := _search(problem, obstacle, stalled=bool(last and not may_descend))).plan.cost or not route:
        others.append(search)
    best = min(others, key=lambda each: (not problem.budget.holds(each.memory), each.plan.cost or 0))
    rival = None if problem.chooser.traits(best.plan.kind).exact else best.plan.cost
    if prefers_factor or (_obstacle(problem, _FACTOR_SHARE * rival) if rival else _obstacle(problem)):
        return best
    return _slicing(problem, "")


def _from_end(problem: Problem, last: Setback | None, obstacle: str) -> Route | None:
    """Without a factor, descent is far cheaper than slicing unless it has to pass very many unwanted eigenvalues."""
    options, pencil, (low, high) = problem.options, problem.pencil, problem.target.core
    below, above = (pencil.size, 0.0) if high == math.inf else (0.0, pencil.size)
    if last:
        below, above = last.estimate
    elif pencil.stored:  # An operator's products may be costly, so its first descent has to show this.
        below, above = problem.density.below(low), pencil.size - problem.density.below(high)
    sign, passed = 1 if below <= above else -1, min(below, above)
    inside = problem.target.count or pencil.size - below - above
    k = int(_MORE_PAIRS * (passed + inside)) + _SPARE_PAIRS
    if last and last.route.end:
        k = max(k, 2 * last.route.end[1])
    elif problem.resumes_end:
        sign, k = problem.resumes_end
    if k > min(pencil.size // _ROWS_PER_PAIR, _MOST_PAIRS):
        return None
    if sign < 0 and options.precond == USER:  # It is for the lower end.
        return None
    if not pencil.stored and options.precond != USER and problem.diagonal is None and passed > inside + _MOST_PASSED:
        return None
    if not (pencil.stored or ((mass := mass_spectrum(pencil)).lowest and not mass.massless)):
        return None  # Only slicing copes with multipliers that the entries do not show.
    route = _fitted(problem, lambda: _descent(problem.at_end(sign, k)))
    assert route
    check = Check.CURVATURE if route.block.room else route.verification
    obstacle = obstacle or problem.context.obstacle_to_counting()
    route = replace(route, end=(sign, k), verification=check, obstacle=obstacle)
    return route if problem.budget.holds(route.memory) else None


def _search(problem: Problem, obstacle: str, stalled: bool) -> Route:
    """Slicing with no factor. The filter needs a diagonal M, and has no preconditioner.

    So it would do no better where a descent has `stalled`.
    """
    pencil, options, density, (low, high) = problem.pencil, problem.options, problem.density, problem.target.core
    if not (mass := mass_spectrum(pencil)).lowest or mass.massless:
        return _slicing(problem, obstacle)
    route, discs = _slicing(problem, obstacle, StartKind.HARMONIC), pencil.mass_discs()
    unsuited = stalled or pencil.projector or problem.constraints.shape[1] or not discs or pencil.team.any(discs[1] > 0)
    if unsuited or options.precond not in ("auto", IDENTITY) or problem.diagonal is not None or options.names_steps:
        return route
    if not any(map(density.resolves, (low, high))):
        return route
    cost, degree = filter_cost(problem, problem.target.count or int(density.below(high) - density.below(low)))
    multilevel = problem.chooser.traits(route.plan.kind).multilevel
    if degree > (_DEGREE_PER_PASSED * (density.below(low) + _SPARE_PAIRS) if multilevel else 3 * pencil.size):
        return route
    return replace(_slicing(problem, obstacle, StartKind.FILTERED), plan=Plan(IDENTITY, obstacle, cost=cost))


def _descent(problem: Problem) -> Route:
    route, n = descent_route(problem), problem.pencil.size
    count = route.block.count
    patience = _PRODUCTS_PER_ROW * n + _FREE_PRODUCTS if _can_assemble(problem) else count * (n + _FREE_SWEEPS)
    return replace(route, patience=patience * (_NAMED_PATIENCE if _names_descent(problem) else 1))


def _slicing_block(pairs: int, width: int) -> Block:
    """Its count is the least room that a Lanczos run gets."""
    return Block(width, 2 * min(pairs, SLICE) + 14 * width)


def _slicing(problem: Problem, obstacle: str, start: StartKind = StartKind.BLOCK_LANCZOS) -> Route:
    options, context, assembles = problem.options, problem.context, not obstacle and _can_assemble(problem)
    if obstacle and options.which == "buckling" and problem.buckling and problem.buckling.multipliers.rows.size:
        raise ValueError(f"buckling with Lagrange multipliers needs an exact factor, but {obstacle}")
    if options.which == "buckling" and problem.buckling:
        problem.buckling.place_shift()
    # Further vectors add little to a solve with a factor or to a stored product, but much to MINRES.
    block = _slicing_block(options.k, 8 if not obstacle or (start is StartKind.FILTERED and context.stored) else 4)
    reserve(problem, vectors := slicing_vectors(start, block, options.k))
    if start is StartKind.FILTERED:
        plan = Plan(IDENTITY, obstacle)
    elif obstacle:  # In buckling, a P0 for K serves far into the spectrum of the loads.
        centre = (context.first_shift or 0.0) if options.which == "buckling" else problem.target.centre
        plan = replace(problem.chooser.for_minres(centre, obstacle), cost=0.0)
    else:
        memory = 0.0 if assembles or problem.distributed else context.analysis.size.bytes()
        plan = Plan(STRONGEST, "an exact factor fits", memory=memory)
    # A missed load errs on the unsafe side.
    counts = options.certify or options.interval or options.which == "buckling"
    check = Check.COUNT if counts and not obstacle else Check.IN_DOUBT
    # Only converged pairs are of use here, and the last answer of a sweep has none.
    from_guess = problem.guess is not None and not problem.carryover.whole
    route = Route(
        Loop.SLICING, plan, start, block, check, from_guess=from_guess, obstacle=obstacle, assembles=assembles
    )
    return with_memory(problem, route, vectors)
