"""The state of a solver between two steps, as plain data from which another process can carry on.

The names here are stored in checkpoints, so they are a file format: add to them, but change none.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from qneig.eigen.solver import Solver
from qneig.precond.updates import CompactSR1

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Vectors are this process's rows, in the pencil's numbering and units."""

    basis: Array  # the Ritz vectors, locked ones included, and then the rest of the search space
    window: Array  # the vectors of the quasi-Newton pairs
    record: dict[str, Any]  # numbers, strings and lists; an infinite number stands for "not yet known"


def _load(instance: Any, saved: dict[str, Any]) -> Any:
    return replace(instance, **{field.name: saved[field.name] for field in fields(instance) if field.name in saved})


def take(solver: Solver, guards_in_doubt: bool = False) -> Snapshot:
    """The state between two steps, or at a product that failed within one.

    Such a failure may have caught new guards before they became Ritz vectors: `guards_in_doubt` says so.
    """
    space, supervisor, P = solver.space, solver.supervisor, solver.supervisor.P
    record = {
        "wanted": solver.criterion.wanted,
        "tol": solver.options.tol,
        "guards_in_doubt": guards_in_doubt,
        "width": space.width,
        "live": space.live,
        "draws": solver.starts.draws,
        "pace": {name: getattr(solver.pace, name) for name in ("starting", "steps", "previous")},
        "check": asdict(solver.check),
        "precond": [solver.options.precond, solver.options.drop_tol],
        "plan": asdict(supervisor.plan),
        "progress": asdict(supervisor.progress),
        "update": {
            "name": P.name,
            "memory": P.memory,
            "scale": float(P.scale),
            "guarded": isinstance(P, CompactSR1) and P.guarded,
            "slots": list(P.slots),
            "small": P.small.tolist(),
        },
    }
    size = min(space.size, len(space.V) - space.panels)  # Within a step, corrections fill the room for residuals.
    return Snapshot(space.vectors(size * space.width), P.window[:, :, 0].T, record)


def restore(solver: Solver, snapshot: Snapshot) -> None:
    """Carry on from a snapshot of the same problem. What other options make useless is left behind."""
    record, space, supervisor, options = snapshot.record, solver.space, solver.supervisor, solver.options
    solver.starts.draws = record["draws"]
    plan, update = solver.first_plan, record["update"]
    same_precond = record["precond"] == [options.precond, options.drop_tol] and supervisor.chooser.can_build(
        record["plan"]["kind"]
    )
    # A factor that is shifted past locked pairs is of use only while they are all wanted.
    same_precond = same_precond and record["plan"].get("passed", 0) < solver.criterion.wanted
    if same_precond:
        plan, supervisor.progress = _load(plan, record["plan"]), _load(supervisor.progress, record["progress"])
        supervisor.progress.idle = 0
    if record["tol"] != options.tol:  # Progress is measured against the target.
        supervisor.forget_progress()
    same_scale = (
        same_precond and update["name"] == options.update == "sr1" and options.scale in ("auto", update["scale"])
    )
    supervisor.install(plan, update["scale"] if same_scale else None)
    P = supervisor.P
    if (
        same_precond
        and supervisor.plan == plan
        and update["slots"]
        and (P.name, P.memory, P.scale) == tuple(map(update.get, ("name", "memory", "scale")))
    ):
        P.slots, P.small = list(update["slots"]), np.array(update["small"])
        P.window[:, :, 0] = snapshot.window.T
        P.refresh()
        if isinstance(P, CompactSR1):
            P.guarded = update["guarded"]

    solver.check = _load(solver.check, record["check"])
    same_shape = (record["wanted"], record["width"]) == (solver.criterion.wanted, space.width)
    if same_shape and not record["guards_in_doubt"] and space.resume(snapshot.basis, record["live"]):
        solver.pace = _load(solver.pace, record["pace"])
        return
    # After a start from a user's vectors only the wanted ones were checked, and a guard may stand above a gap.
    solver.check = replace(solver.check, owed=max(solver.check.owed, int(solver.check.hinted)), empty=0, before=[])
    supervisor.forget_progress()
    solver.take(snapshot.basis[:, : record["live"]], solver.block)
    solver.fill()
