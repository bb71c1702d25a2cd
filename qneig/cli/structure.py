"""What labels, ``--coordinates`` and ``--mesh`` say about a structure: its rigid modes, masses and mode shapes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qneig.cli.inputs import Problem
from qneig.display import console
from qneig.io.exports import ModeShapes
from qneig.io.formats.stored import naming
from qneig.io.meshes import read_mesh
from qneig.linalg.rigid_modes import modes_from_coordinates, rigid_modes
from qneig.modal import Inertia, MisfitError, Unknowns, by_label, by_position, numbered_positions

# The formats whose labels are a node and a direction. In any other, "12.3" is only a name.
_STRUCTURAL = ("Abaqus", "CalculiX", "Nastran DMIG")


@dataclass(frozen=True)
class Structure:
    """What is needed after the solve, or None for each part that the files do not give."""

    inertia: Inertia | None = None
    shapes: ModeShapes | None = None


def describe_structure(problem: Problem, mesh: str | None, table: Any, vibrates: bool) -> Structure:
    """For a problem whose matrices are whole, and the `table` of ``--coordinates`` or None.

    The problem `vibrates` if M is a mass, and not a geometric stiffness or the degrees of a graph.
    A mesh that does not fit is an error. Without one, the modal masses are an extra that a note can do without.
    """
    A, M = problem.A, problem.M
    if A.shape[0] != A.shape[1]:
        return Structure()  # The solver says what is wrong with it.
    has_mass = vibrates and M is not None and "c" not in (A.dtype.kind, M.dtype.kind)
    labels = problem.kept_labels if problem.format in _STRUCTURAL else None
    unknowns, shapes = _on_mesh(problem, labels, mesh) if mesh else (None, None)
    try:
        if has_mass and not mesh and labels is not None:
            is_numbered = table is not None and table.shape[1] == 4
            unknowns = by_label(A, labels, *numbered_positions(table)) if is_numbered else by_label(A, labels)
        elif has_mass and not mesh and table is not None:
            unknowns = by_position(A, table, problem.kept)
        console.note(*unknowns.notes if unknowns else ())
        return Structure(Inertia.of(M, unknowns) if has_mass and unknowns else None, shapes)
    except MisfitError as error:
        advice = " Give the model's input file as --mesh." if problem.format == "CalculiX" and not mesh else ""
        console.note(f"there are no effective modal masses: {str(error).rstrip('?')}.{advice}")
        return Structure(None, shapes)


def _on_mesh(problem: Problem, labels: Any, path: str) -> tuple[Unknowns | None, ModeShapes]:
    mesh = read_mesh(path)
    console.note(*(f"{path}: {note}" for note in mesh.notes))
    with naming(path):
        if labels is not None:
            unknowns = by_label(problem.A, labels, mesh.numbers, mesh.points)
            if not any(0 <= direction < 3 for direction in unknowns.directions):
                raise MisfitError("no row of the matrix is a displacement")
        elif problem.labels is not None:
            raise MisfitError("the matrix file names its rows, but not by node and direction")
        elif len(mesh.points) == problem.file_rows:
            return None, ModeShapes.of_scalars(mesh)
        else:
            unknowns = by_position(problem.A, mesh.points, problem.kept)
    return unknowns, ModeShapes.of_displacements(mesh, unknowns, problem.kept)


def near_null_space(path: str, table: Any, problem: Problem) -> Any:
    """The rigid-body modes as columns, with the rows that the solver is given. `table` was read from `path`."""
    kept = problem.kept
    if table.shape[1] == 4 and problem.labels:
        modes = _modes_by_label(path, table, problem.labels)
    elif kept is None:
        modes = modes_from_coordinates(table, problem.rows, problem.A)
    else:
        modes = modes_from_coordinates(table, len(kept))
    return modes if kept is None else modes[kept]


def _modes_by_label(path: str, table: Any, labels: Sequence[str]) -> Any:
    """Each row of the table is a node's number and its position. A label such as "12.3" is a node and a direction."""
    places, rows, directions = {f"{node:.0f}": row for row, node in enumerate(table[:, 0])}, [], []
    for label in labels:
        node, _, direction = label.partition(".")
        if node not in places or direction not in list("123456"):
            raise ValueError(
                f"{path} has no position for the unknown {label!r}. It needs a line for each node: its number, x, y, z."
            )
        rows.append(places[node])
        directions.append(int(direction) - 1)
    return rigid_modes(table[rows, 1:], np.array(directions))
