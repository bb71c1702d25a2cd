"""The solver's state between two steps, as plain data from which another process can carry on.

The keys here and in `schema.py` are part of the file format: add to them, but change none.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qneig.checkpoint import schema
from qneig.eigen.descent import Descent
from qneig.eigen.kept_space import KeptSpace
from qneig.eigen.slicing.solver import SlicingSolver
from qneig.eigen.starts.base import Origin
from qneig.eigen.starts.plain_lanczos import PlainLanczosStart
from qneig.eigen.verify.verifier import RandomSearch
from qneig.linalg.scalars import Array, as_real
from qneig.precond.updates import CompactSR1


@dataclass(frozen=True, eq=False)
class State:
    """Vectors are this process's rows, in the pencil's numbering and units."""

    basis: Array  # the Ritz vectors, locked ones included, and then the rest of the search space
    window: Array  # the vectors of the update pairs
    # The basis of a Lanczos start that is under way. Or else any products that the space keeps, and after them the
    # residual of an interrupted curvature test.
    work: Array
    record: dict[str, Any]  # numbers, strings and lists; an infinite number stands for "not yet known"


def capture(solver: Descent, guards_in_doubt: bool = False) -> State:
    """The state between two steps, or at a product that failed within one.

    Such a failure may have caught new guards before they became Ritz vectors: `guards_in_doubt` says so.
    """
    space, preconditioner, search = solver.space, solver.preconditioner, solver.verifier.search
    P = preconditioner.P
    origin = {"hinted": search.origin is Origin.GUESS, "narrow": search.origin is Origin.LANCZOS}
    lanczos, residual = getattr(solver.starter, "lanczos", None), solver.verifier.curvature_test.residual
    record = {
        "wanted": solver.space.criterion.wanted,
        "tol": solver.options.tol,
        "atol": solver.options.atol,
        "guards_in_doubt": guards_in_doubt and residual is None,
        "width": space.width,
        "live": space.live,
        "draws": solver.random.draws,
        "pace": schema.dump(schema.STEP_CONTROL, solver.newton.control),
        "check": schema.dump(schema.RANDOM_SEARCH, search) | origin,
        "precond": [solver.options.precond, solver.options.drop_tol],
        "plan": schema.dump(schema.PLAN, preconditioner.plan),
        "progress": schema.dump(schema.PROGRESS, preconditioner.progress),
        "update": {
            "name": P.name,
            "memory": P.memory,
            "scale": float(P.scale),
            "guarded": isinstance(P, CompactSR1) and P.guarded,
            "slots": list(P.slots),
            "small": as_real(P.small.astype(solver.pencil.dtype)).tolist(),
        },
    }
    size = min(space.size, len(space.V) - space.panels)  # Within a step, corrections fill the room for residuals.
    work = np.empty((space.pencil.rows, 0)) if residual is None else residual
    if solver.route.end:
        record["end"] = list(solver.route.end)
    if lanczos:
        work, record["lanczos"] = lanczos.saved()
    elif isinstance(space, KeptSpace) and space.keeps_products:
        size, work, record["products"] = space.size, np.hstack([space.products(), work]), space.steps
    return State(space.vectors(size * space.width), P.window[:, :, 0].T, work, record)


def restore(solver: Descent, state: State) -> None:
    """Carry on from a state of the same problem. Whatever the options of this run make useless is left behind."""
    record, space, verifier, saved = state.record, solver.space, solver.verifier, state.record["check"]
    solver.random.draws = record["draws"]
    if tuple(record.get("end", ())) == solver.route.end:  # How many of its pairs are wanted changes as it goes.
        space.criterion = replace(space.criterion, wanted=record["wanted"])
    _restore_preconditioner(solver, state)
    solver.suit_start_to_p0(bool)
    origin = Origin.GUESS if saved["hinted"] else Origin.LANCZOS if saved.get("narrow") else Origin.RANDOM
    if origin is Origin.LANCZOS and record["width"] < space.width:  # It may lack copies that this width would find.
        origin = Origin.GUESS
    verifier.search = search = schema.load(schema.RANDOM_SEARCH, replace(verifier.search, origin=origin), saved)
    same_shape = (record["wanted"], record["width"]) == (solver.space.criterion.wanted, space.width)
    if isinstance(space, KeptSpace):
        if "lanczos" in record or "products" in record:
            return _restore_products(solver, space, state, same_shape)
        space.forget_products()
    work = state.work[:, state.basis.shape[1] * ("products" in record) :]
    if same_shape and not record["guards_in_doubt"] and space.resume(state.basis, record["live"]):
        solver.newton.control = schema.load(schema.STEP_CONTROL, solver.newton.control, record["pace"])
        if "lanczos" in record and isinstance(solver.starter, PlainLanczosStart):
            solver.starter.resume(state.work, record["lanczos"])
        elif "lanczos" not in record and work.size and _same_target(solver, record):
            verifier.curvature_test.residual = work
        return
    # After a user's guess only the wanted pairs were checked, and a guard may stand above an eigenvalue that it missed.
    verifier.search = replace(search, needed=max(search.needed, int(origin is Origin.GUESS)), empty=0, before=[])
    solver.preconditioner.forget_progress()
    solver.starter.fill_from(state.basis[:, : record["live"]])


def _same_target(solver: Descent, record: dict[str, Any]) -> bool:
    return (record["tol"], record.get("atol", 0.0)) == (solver.options.tol, solver.options.atol)


def _restore_products(solver: Descent, space: KeptSpace, state: State, same_shape: bool) -> None:
    """From a state that has products, of its own or as a Lanczos basis. They are not computed again if they hold."""
    record, starter, verifier, size = state.record, solver.starter, solver.verifier, state.basis.shape[1]
    if "products" in record:
        live = verifier.vectors if same_shape else space.block.count
        space.resume_kept(state.basis, state.work[:, :size], live, record["products"])
    elif same_shape and isinstance(starter, PlainLanczosStart):
        starter.resume(state.work, record["lanczos"])
    if not (holds := space.size and space.products_hold()) or not same_shape or record["guards_in_doubt"]:
        verifier.search = RandomSearch(origin=Origin.GUESS)
    elif "products" in record and state.work.shape[1] > size and _same_target(solver, record):
        verifier.curvature_test.residual = state.work[:, size:]
    if not holds or "products" in record:
        starter.release()
    if not holds:
        space.clear_basis()
        starter.fill_from(state.basis[:, : record["live"]])
    verifier.replenish()


def _restore_preconditioner(solver: Descent, state: State) -> None:
    record, preconditioner, options = state.record, solver.preconditioner, solver.options
    plan, update = preconditioner.first_plan, record["update"]
    same = (
        record["precond"] == [options.precond, options.drop_tol]
        and preconditioner.chooser.can_build(record["plan"]["kind"])
        # A factor that is shifted past locked pairs is of use only while they are all wanted.
        and record["plan"].get("passed", 0) < solver.space.criterion.wanted
    )
    if same:
        plan = schema.load(schema.PLAN, plan, record["plan"])
        preconditioner.progress = schema.load(schema.PROGRESS, preconditioner.progress, record["progress"])
        preconditioner.progress.idle_windows = 0
    if not _same_target(solver, record):  # Progress is measured against the target.
        preconditioner.forget_progress()
    same_scale = same and update["name"] == options.update == "sr1" and options.scale in ("auto", update["scale"])
    preconditioner.build(plan, update["scale"] if same_scale else None)
    P = preconditioner.P
    same_update = (P.name, P.memory, P.scale) == (update["name"], update["memory"], update["scale"])
    if same and same_update and preconditioner.plan == plan and update["slots"]:
        P.slots, P.small = list(update["slots"]), np.array(update["small"]).view(solver.pencil.dtype)
        P.window[:, :, 0] = state.window.T
        P.refresh()
        if isinstance(P, CompactSR1):
            P.guarded = update["guarded"]


def capture_slices(solver: SlicingSolver) -> State:
    """Its locked vectors, the ranges that it has searched, and its counts."""
    basis = solver.transform.inward(solver.locked.vectors(np.arange(len(solver.values))))
    slices = {"searched": solver.shifts.coverage.searched, "counts": list(solver.shifts.coverage.counts.items())}
    record = {"live": basis.shape[1], "draws": solver.random.draws, "slices": slices}
    return State(basis, basis[:, :0], basis[:, :0], record)


def restore_slices(solver: SlicingSolver, state: State) -> None:
    """Pairs that miss this run's tolerance are sought again."""
    coverage, slices = solver.shifts.coverage, state.record["slices"]
    solver.random.draws = state.record["draws"]
    coverage.searched = [(low, high) for low, high in slices["searched"]]
    coverage.counts = dict(slices["counts"])
    solver.reopen_around(solver.locked.add(solver.transform.outward(state.basis), None))
