"""Turns a solver's pairs into the user's result."""

import numpy as np

from qneig.eigen.bounds import eigenvalue_scale, loose_bounds_note
from qneig.eigen.monitor import Monitor
from qneig.eigen.ritz import Measures
from qneig.eigen.solver import Solver
from qneig.eigen.verify.certificate import certificate
from qneig.eigen.verify.hypotheses import ESTIMATED, sure_bounds
from qneig.linalg.scalars import Array
from qneig.linalg.team import Team
from qneig.results import EigenResult, Stats

# The sign is that of the first entry with this share of the largest size. Symmetry makes the largest itself a tie.
LARGE_ENTRY = 0.618


def result_of(monitor: Monitor, done: bool) -> EigenResult:
    """For the pairs that the monitor's solver measured last. It can carry on afterwards."""
    solver, options, transform = monitor.solver, monitor.options, monitor.solver.transform
    wanted, X = solver.answer()
    if (np.diff(wanted.theta) < 0).any():
        order = np.argsort(wanted.theta, kind="stable")
        moved = np.flatnonzero(order != np.arange(len(order)))
        wanted, X[:, moved] = wanted[order], X[:, order[moved]]
    notes = [*solver.notes, solver.doubt and f"{solver.doubt}.", _note_on_decoupled_rows(solver, X)]
    bounds = wanted.bounds
    by_atol = options.atol if (wanted.residual * transform.residual_unit <= options.atol).all() else 0
    if done and X.shape[1]:
        notes.append(_note_on_zeros(solver, wanted))
        notes.append(loose_bounds_note(bounds, eigenvalue_scale(wanted, solver.pencil), options.tol, by_atol))
        if (sure := sure_bounds(wanted, solver.pencil, lambda: transform.inward(X))) is None:
            notes.append(ESTIMATED.format(solver.pencil.names.M))
        bounds = bounds if sure is None else sure
    _fix_phases(solver.pencil.team, X)
    if transform.mass_unit != 1:
        X *= transform.mass_unit**-0.5
    proof = certificate(solver, wanted) if done and (options.certify or options.interval) else None
    return EigenResult(
        wanted.theta * transform.value_unit + 0.0, X, wanted.residual * transform.residual_unit,
        done and not solver.needed_tol, proof, tuple(monitor.history), monitor.stats(), tuple(filter(None, notes)),
        error_bounds=bounds * transform.value_unit, which=options.request, sigma=options.sigma,
        interval=options.interval, above=options.above,
    )  # fmt: skip


def empty_result(monitor: Monitor, rows: int) -> EigenResult:
    """For a solve that was stopped before it had any vectors."""
    options, none, seconds = monitor.options, np.empty(0), monitor.seconds
    stats = Stats(
        0, 0, 0, seconds, seconds, "none", "none", "none", "the set-up was stopped", threads=monitor.team.threads
    )
    return EigenResult(
        none, np.empty((rows, 0)), none, False, None, (), stats, error_bounds=none, which=options.request,
        sigma=options.sigma, interval=options.interval, above=options.above,
    )  # fmt: skip


def _note_on_zeros(solver: Solver, wanted: Measures) -> str:
    """Edge elements have thousands of zero eigenvalues. The one of a graph's Laplacian is no news."""
    pencil, count = solver.pencil, len(wanted.theta)
    if solver.options.request != "smallest" or count == pencil.size or (count == 1 and pencil.M is None):
        return ""
    if (np.abs(wanted.theta) > wanted.bounds).any():
        return ""
    return (
        f"{'The eigenvalue is' if count == 1 else f'All {count} eigenvalues are'} zero, and there may be many more. "
        "To pass over them, give a small positive number as above= (--above), or a sparse basis of the null space, "
        "such as the discrete gradient of edge elements, as constraints= (--constraints)."
    )


def _note_on_decoupled_rows(solver: Solver, X: Array) -> str:
    pencil, alone = solver.pencil, solver.random.decoupled
    if not pencil.team.any(alone) or (mass_discs := pencil.mass_discs()) is None:
        return ""
    weights = solver.transform.outward(np.where(alone, mass_discs[0], 0.0)[:, None])[:, 0]
    share = weights[weights > 0] @ np.square(np.abs(X[weights > 0])).sum(axis=1)
    rows, count = map(round, pencil.team.sum(np.array([np.count_nonzero(alone), share])))
    if not count or rows == pencil.size:
        return ""
    return (
        f"{count} of these pairs {'comes' if count == 1 else 'come'} from decoupled rows, of which the matrix has "
        f"{rows}: rows with nothing off the diagonal, such as fixed unknowns or isolated vertices. "
        "To leave them out, pass --drop-decoupled, or solve A[keep][:, keep] (and likewise M) "
        "with keep = np.flatnonzero((A != 0).sum(axis=1) > 1)."
    )


def _fix_phases(team: Team, X: Array) -> None:
    for x in X.T:
        sizes = np.abs(x)
        first = np.flatnonzero(sizes >= LARGE_ENTRY * team.max(sizes))[:1]
        offers = team.gather(x[first])
        for entry in np.concatenate(offers)[:1]:
            if entry != abs(entry):
                x *= np.sign(entry) if np.isrealobj(x) else abs(entry) / entry
                if not any(map(len, offers[: team.rank])):
                    x[first] = abs(entry)
