"""Runs the eigensolver on the matrix in a file, for the commands that find eigenpairs and for ``qneig resume``."""

import math
import os
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import click
import psutil

from qneig.api.eigenpairs import route_on, solve_on
from qneig.api.progress import Progress, describe_step
from qneig.backend.serial import Backend
from qneig.checkpoint.files import Provenance, is_checkpoint
from qneig.cli.checkpoints import check_checkpoint, how_to_carry_on, record
from qneig.cli.errors import in_file_rows
from qneig.cli.inputs import Problem, load_onto, read_vectors
from qneig.cli.outputs import Outputs, show_json
from qneig.cli.structure import Structure, describe_structure, near_null_space
from qneig.display import console
from qneig.eigen.route import Route
from qneig.io.formats.stored import Hints
from qneig.io.matrices import MatrixFile
from qneig.io.result_files import is_result_file
from qneig.linalg.intake import is_complex
from qneig.linalg.memory import PLANNED, in_units
from qneig.results import ConvergenceError


def solve(backend: Backend, file: str, reading: dict[str, Any], keywords: dict[str, Any], outputs: Outputs) -> None:
    """Read the problem, run the eigensolver, deliver what it found, converged or not, and exit.

    `reading` has the reading options, and `keywords` the solver's, with paths for x0, constraints and coordinates.
    """
    checkpoint, progress = keywords.get("checkpoint"), Progress(outputs.quiet)
    backend.once(lambda: _check_paths(file, reading, keywords, outputs))
    # A download draws a bar of its own, and standard input may be the keyboard.
    is_local = all(os.path.exists(path) for path in (file, reading.get("mass")) if path)
    with progress.showing("reading") if is_local else nullcontext():
        problem, structure, extra = _read_inputs(backend, file, reading, keywords, outputs.mesh)
    if keywords.pop("dry_run", False):
        route = route_on(backend, problem.A, problem.M, **keywords | extra)
        return backend.on_first(partial(_show_route, route, outputs))
    provenance = Provenance(problem.name, problem.labels, problem.kept)
    if checkpoint is not None:
        provenance = replace(provenance, command=record(problem, keywords, outputs))
        extra["checkpoint_extras"] = provenance, progress.say

    backend.once(lambda: _check_room(outputs, problem, keywords.get("k", 1), in_pieces=structure is None))
    failure = None
    try:
        with progress.solving():
            extra["callback"] = lambda step: progress.update(describe_step(step))
            result = solve_on(backend, problem.A, problem.M, **keywords | extra)
    except ConvergenceError as error:
        if not error.result.history:  # It was stopped before it had any vectors.
            raise
        result, failure = error.result, str(error)
    except ValueError as error:
        raise ValueError(in_file_rows(str(error), problem.labels, problem.kept)) from error
    except KeyboardInterrupt:
        if checkpoint is not None and os.path.isfile(checkpoint):
            console.say(how_to_carry_on(checkpoint, provenance.command))
        raise

    if outputs.hz and problem.M is None:
        note = "No mass matrix was given, so the frequencies take M as the identity. If the model has one, add --mass."
        result = replace(result, notes=(*result.notes, note))

    def deliver(vectors: Any) -> None:
        whole = replace(result, eigenvectors=vectors if structure is None else vectors[:])
        if structure and structure.inertia and whole.converged and whole.eigenvectors.dtype.kind != "c":
            whole = replace(whole, participation=structure.inertia.participation(whole.eigenvectors))
        outputs.deliver(provenance.present(whole), failure, structure.shapes if structure else None)

    backend.gather([result.eigenvectors], deliver)


def _show_route(route: Route, outputs: Outputs) -> None:
    """A job has to ask for what the process holds once it has read the matrices, too."""
    total = (added := math.ceil(route.memory / PLANNED) + 1) + psutil.Process().memory_info().rss
    if outputs.as_json:
        show_json({"route": route.lines, "max_memory": added if route.memory else None, "total_memory": total})
    else:
        click.echo(f"{route}\n{'In all':10}about {in_units(total)}, with the matrices and the program")


def _check_paths(file: str, reading: dict[str, Any], keywords: dict[str, Any], outputs: Outputs) -> None:
    """Find what can be found before the matrix is read."""
    outputs.check(inputs=[file, reading.get("mass"), outputs.mesh, *map(keywords.get, ("constraints", "coordinates"))])
    if keywords.get("checkpoint") is not None:
        check_checkpoint(keywords["checkpoint"], outputs)
    if is_checkpoint(file):
        raise ValueError(f"{file} is a checkpoint, not a matrix. `qneig resume` carries on from it.")
    if is_result_file(file):
        raise ValueError(f"{file} is a result, not a matrix. `qneig info` shows it, and --x0 starts a run from it.")


def _read_inputs(
    backend: Backend, file: str, reading: dict[str, Any], keywords: dict[str, Any], mesh: str | None
) -> tuple[Problem, Structure | None, dict[str, Any]]:
    """What `load_onto` returns, and the solver's keywords that take the place of those with paths."""
    path = keywords.get("coordinates")
    table = backend.on_first(lambda: MatrixFile(path).read(Hints(layout="dense")).matrix.toarray()) if path else None
    vibrates = keywords.get("which") != "buckling" and not reading.get("laplacian")
    describe = partial(describe_structure, mesh=mesh, table=table, vibrates=vibrates)
    problem, structure = load_onto(backend, file, reading, describe)
    readers: dict[str, Any] = {
        name: partial(read_vectors, keywords[name], problem) for name in ("x0", "constraints") if name in keywords
    }
    if path:
        readers["near_null_space"] = partial(near_null_space, path, table, problem)
    columns = {name: backend.scatter(backend.on_first(read)) for name, read in readers.items()}
    return problem, structure, columns | {"coordinates": None}


def _check_room(outputs: Outputs, problem: Problem, k: int, in_pieces: bool) -> None:
    """Raise ValueError if the result file cannot take k vectors."""
    if in_pieces and outputs.output and outputs.suffix not in (".h5", ".hdf5"):
        raise ValueError(f"with --mpi no rank holds whole vectors to write to {outputs.output}: use .h5.")
    if in_pieces and outputs.mesh:
        raise ValueError("with --mpi no rank holds the whole matrix to match with the mesh: leave out --mesh.")
    entry_bytes = 16 if is_complex(problem.A) or is_complex(problem.M) else 8
    outputs.check(vector_bytes=problem.file_rows * min(k, problem.rows) * entry_bytes)
