"""Says why an eigensolve ended without its answer, and what to try."""

from itertools import pairwise

import numpy as np

from qneig.eigen.mirror import user_value
from qneig.eigen.slicing.solver import SlicingSolver
from qneig.eigen.solver import Solver
from qneig.precond.table import USER
from qneig.results import ConvergenceError, EigenResult

# No looser tolerance than this is suggested.
_LOOSEST_TOL = 0.1


class NoiseError(ConvergenceError):
    """The pairs are the wanted ones, and as accurate as the noise in the products allows, but they miss `tol`."""


def failure(solver: Solver, result: EigenResult, limit: str, way_on: str) -> ConvergenceError:
    """`limit` is the one that was reached, if any, and `way_on` how to carry on after it."""
    if solver.needed_tol:
        return NoiseError(_explain_noise(solver), result)
    cause, state, advice = _diagnose_slicing(solver) if isinstance(solver, SlicingSolver) else solver.diagnosis()
    if limit:
        cause, advice = limit, way_on or "Allow more, and carry on from a checkpoint or with this result as x0"
    elif named := [f"{name}={value!r}" for name, value in solver.options.named.items() if value != USER]:
        advice = f"What was named is kept, and 'auto' may do better than {' and '.join(named)}"
    return ConvergenceError(f"{cause}: {state}. {advice}", result)


def cut_short(limit: str, result: EigenResult) -> ConvergenceError:
    return ConvergenceError(
        f"{limit} during the set-up of the preconditioner, which no checkpoint keeps. Allow more", result
    )


def _diagnose_slicing(solver: SlicingSolver) -> tuple[str, str, str]:
    """The cause, the state that was reached, and what to try."""
    state = f"{len(solver.chosen)} pairs have converged, but some that are wanted may be missing"
    shifts, which, unit = solver.shifts, solver.options.which, solver.transform.value_unit
    if solver.breakdown == "singular":
        cause = "A − σM is singular for every σ, since A and M share a null vector"
        nearly = "constraints that nearly depend on each other, or for " * shifts.context.has_multipliers
        return cause, state, f"Look for {nearly}a motion with neither stiffness nor mass"
    if solver.breakdown:
        cause = "rounding errors spoil every factor of A − σM near the wanted eigenvalues"
        return cause, state, "Look for very stiff links" + ", or very soft supports" * (which == "buckling")
    for ends in pairwise(sorted(shifts.coverage.counts)):
        inside = any(low <= ends[0] and ends[1] <= high for low, high in solver.ends.needed())
        if inside and (missing := shifts.coverage.missing(solver.values, *ends)) > 0:
            low, high = sorted(user_value(which, end * unit) for end in ends)
            state += f": inertia counts show {missing:,} more between {low:.6g} and {high:.6g}"
            break
    if shifts.obstacle:
        advice = f"They stand in for a factor, since {shifts.obstacle}. Try another precond"
        return "progress has stalled in the solves by MINRES", state, advice
    if solver.too_tight:
        return "progress has stalled, since the residuals do not fall far enough", state, "Loosen tol"
    return "progress has stalled, since further searches find nothing new", state, "Ask for fewer pairs"


def _explain_noise(solver: Solver) -> str:
    pencil, tol = solver.pencil, 2 * solver.needed_tol
    way_out = (
        f"tol={10 ** np.ceil(np.log10(tol)):g} would work"
        if tol <= _LOOSEST_TOL
        else "No tol would work for an eigenvalue so near zero, but qneig.eigsh returns the pairs as they are"
    )
    return (
        f"the products with {pencil.names.A if pencil.A.noise == pencil.noise else pencil.names.M} are not accurate "
        f"enough: they have relative errors of {pencil.noise:.0e}, as from single precision, finite differences or an "
        f"inner solve. {way_out}. Or compute the products more accurately"
    )
