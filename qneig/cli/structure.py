"""What labels, ``--coordinates`` and ``--mesh`` say about a structure: for its modal masses and its mode shapes."""

from dataclasses import dataclass
from typing import Any

from qneig.cli.inputs import Problem
from qneig.display import console
from qneig.io.meshes import read_mesh
from qneig.io.meshes.mode_shapes import ModeShapes
from qneig.modal.masses import Inertia
from qneig.modal.unknowns import MisfitError, Unknowns, by_label, by_position, numbered_positions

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
    unknowns, shapes = _on_mesh(problem, mesh) if mesh else (None, None)
    try:
        if has_mass and not mesh:
            unknowns = _without_mesh(problem, table)
        for note in unknowns.notes if unknowns else ():
            console.say(note, "Note: ")
        return Structure(Inertia.of(M, unknowns) if has_mass and unknowns else None, shapes)
    except MisfitError as error:
        advice = " Give the model's input file as --mesh." if problem.format == "CalculiX" and not mesh else ""
        console.say(f"there are no effective modal masses: {str(error).rstrip('?')}.{advice}", "Note: ")
        return Structure(None, shapes)


def _labels(problem: Problem) -> Any:
    """The node and direction of each row of A, if the files give those."""
    return problem.kept_labels if problem.format in _STRUCTURAL else None


def _on_mesh(problem: Problem, path: str) -> tuple[Unknowns | None, ModeShapes]:
    mesh, labels = read_mesh(path), _labels(problem)
    for note in mesh.notes:
        console.say(f"{path}: {note}", "Note: ")
    try:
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
    except MisfitError as error:
        raise ValueError(f"{path}: {error}") from None
    return unknowns, ModeShapes.of_displacements(mesh, unknowns, problem.kept)


def _without_mesh(problem: Problem, table: Any) -> Unknowns | None:
    labels = _labels(problem)
    if labels is None:
        return None if table is None else by_position(problem.A, table, problem.kept)
    if table is None or table.shape[1] != 4:
        return by_label(problem.A, labels)
    return by_label(problem.A, labels, *numbered_positions(table))
