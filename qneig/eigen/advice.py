"""Says why an eigensolve ended without its answer, and what to try."""

from __future__ import annotations

import numpy as np

from qneig.eigen.ritz import RitzPairs
from qneig.eigen.solver import Solver
from qneig.linalg.operators import MatrixFree, times
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import squared
from qneig.precond.table import IDENTITY, STRONGEST
from qneig.results import ConvergenceError

# Scaling a vector by this changes all its roundings, and so shows how large they are in a product.
_STRETCH = 0.7

# A residual within this factor of the errors in its own products cannot be expected to fall any further.
_NEAR_NOISE = 30

# No looser tolerance than this is suggested.
_LOOSEST_TOL = 0.1


class NoiseError(ConvergenceError):
    """The pairs are the leftmost ones, and as accurate as the noise in the products allows, but they miss `tol`."""


def explain_noise(pencil: Pencil, reached: float) -> str:
    """`reached` is the tolerance that the pairs meet."""
    name, tol = "A" if pencil.A.noise == pencil.noise else "M", 2 * reached
    way_out = (
        f"tol={10 ** np.ceil(np.log10(tol)):g} would work"
        if tol <= _LOOSEST_TOL
        else "No tol would work for an eigenvalue so near zero, but qneig.eigsh returns the pairs as they are"
    )
    return (
        f"the products with {name} are not accurate enough: they have relative errors of {pencil.noise:.0e}, as from "
        f"single precision, finite differences or an inner solve. {way_out}. Or compute the products more accurately"
    )


def explain(solver: Solver, pairs: RitzPairs, limit: str, way_on: str = "") -> str:
    """`limit` is the one that was reached, if any, and `way_on` how to carry on after it."""
    k = pairs.wanted
    behind = (pairs.residual / np.maximum(pairs.target, 1e-300))[:k]
    state = f"{pairs.locked[: min(k, pairs.live)].sum()} of {k} pairs converged"
    if pairs.converged:
        state += ", but are not yet known to be the leftmost"
    else:
        state += f", and the worst residual is {behind.max():.2g} times its target"
    if limit:
        return f"{limit}: {state}. {way_on or 'Allow more, and carry on from a checkpoint or with this result as x0'}"
    inexact = "" if pairs.converged else _inexact_operator(solver, pairs, int(behind.argmax()))
    return f"progress has stalled: {state}. {inexact or _better_options(solver)}, or loosen tol"


def _inexact_operator(solver: Solver, pairs: RitzPairs, worst: int) -> str:
    """Advice if the errors in a matrix-free product are what holds up the worst pair."""
    pencil = solver.pencil
    for name, operator, weight in (("A", pencil.A, 1.0), ("M", pencil.M, abs(pairs.theta[worst]))):
        if isinstance(operator, MatrixFree):
            u = solver.space.vectors(worst + 1)[:, worst:]
            error = times(operator, _STRETCH * u) / _STRETCH - times(operator, u)
            noise = weight * pencil.team.sum(squared(error).sum(axis=0))[0] ** 0.5
            if _NEAR_NOISE * noise > pairs.residual[worst]:
                return (
                    f"The products with {name} are not accurate enough, as when it works in single precision or "
                    "solves a system inside. Compute them in float64 and to full accuracy"
                )
    return ""


def _better_options(solver: Solver) -> str:
    options, traits = solver.options, solver.preconditioner.traits
    if not traits.from_entries and options.precond != IDENTITY:
        return "Pass a symmetric positive definite approximation of A⁻¹ as precond, or A as a sparse matrix"
    if (options.precond, options.method, options.drop_tol) != ("auto", "auto", "auto"):
        return "Leave precond, drop_tol and method at 'auto'"
    return "Ask for fewer pairs" if traits.exact else f"Try precond={STRONGEST!r}"
