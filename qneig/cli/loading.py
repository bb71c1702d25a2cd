"""Reads a command's problem onto the back end.

The first rank reads the files and hands out the rows. Only from a PETSc file can each rank read its own rows, so that
no rank has to hold the whole matrix.
"""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from qneig.backend.serial import Backend
from qneig.cli.inputs import Problem, load_problem, mass_file, name_and_source
from qneig.cli.structure import Structure
from qneig.display import console
from qneig.io.formats.stored import Hints, choose
from qneig.io.pencils import check_same_shape

_PETSC = "PETSc binary"


def load_onto(
    backend: Backend, file: str, reading: dict[str, Any], describe: Callable[[Problem], Structure]
) -> tuple[Problem, Structure | None]:
    """The problem, and what `describe` makes of its whole matrices: None if the ranks read them in pieces.

    The labels and the description are on the first rank alone.
    """
    if places := backend.once(lambda: _places(backend, file, reading)):
        paths = {path: os.path.abspath(path) for path in (file, reading.get("mass")) if path}
        A, M = backend.read_matrices(places)
        name, source = name_and_source(file, reading, paths)
        return Problem(A, M, None, _PETSC, [], rows=places[0].size, name=name, source=source), None
    whole = backend.on_first(lambda: load_problem(file, **reading))
    structure = backend.on_first(lambda: describe(whole)) or Structure()
    outline = backend.once(lambda: replace(whole, A=None, M=None, labels=None))
    problem = whole or outline
    if backend.distributed and problem.format == _PETSC:
        console.say("with this file or these options, the first rank has to read the whole matrix.", "Note: ")
    A, M = backend.scatter_matrices(problem.A, problem.M)
    return replace(problem, A=A, M=M), structure


def _places(backend: Backend, file: str, reading: dict[str, Any]) -> tuple[Any, Any] | None:
    """Where A and M are, if each rank can read its own rows of both."""
    mass, found = mass_file(file, reading), []
    if any(map(reading.get, ("laplacian", "drop_decoupled", "weights"))) or reading.get("mirror") is not None:
        return None
    for path, key in [(file, "var"), *([(mass, "mass_var")] if mass else [])]:
        named = {str(number): place for number, place in enumerate(backend.find_matrices(path), 1)}
        if not named:
            return None
        hints = Hints(var=reading.get(key), var_flag="--" + key.replace("_", "-"))
        found.append(named[choose({name: (place.size,) * 2 for name, place in named.items()}, hints)])
    check_same_shape((found[0].size,) * 2, (found[-1].size,) * 2)
    return found[0], found[1] if mass else None
