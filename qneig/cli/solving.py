"""Runs the eigensolver on the matrix in a file, for the commands that find eigenpairs and for ``qneig resume``."""

from __future__ import annotations

import os
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from qneig.api.progress import Progress, describe_step
from qneig.cli.checkpoints import check_checkpoint, how_to_carry_on, record
from qneig.cli.coordinates import read_rigid_modes
from qneig.cli.inputs import Problem, read_vectors
from qneig.cli.loading import load_onto
from qneig.cli.messages import in_file_rows
from qneig.cli.outputs import Outputs
from qneig.display import console

if TYPE_CHECKING:
    from qneig.backend.serial import Backend

# The options that name a file with a row for each unknown: the solver's keyword for each, and its reader.
VECTOR_FILES = {
    "x0": ("x0", read_vectors),
    "constraints": ("constraints", read_vectors),
    "coordinates": ("near_null_space", read_rigid_modes),
}


def solve(backend: Backend, file: str, reading: dict[str, Any], keywords: dict[str, Any], outputs: Outputs) -> None:
    """Read the problem, run the eigensolver, deliver what it found, converged or not, and exit.

    `reading` has the `reading_options`, and `keywords` the solver's, with paths for the `VECTOR_FILES`.
    """
    from qneig.api.eigenpairs import solve_on
    from qneig.checkpoint.files import Provenance
    from qneig.results import ConvergenceError

    checkpoint, progress = keywords.get("checkpoint"), Progress(outputs.quiet)
    backend.once(
        lambda: outputs.check(inputs=[file, reading.get("mass"), *map(keywords.get, ("constraints", "coordinates"))])
    )
    if checkpoint is not None:
        backend.once(lambda: check_checkpoint(checkpoint, outputs))
    backend.once(lambda: _refuse_result_as_matrix(file))
    # A download draws a bar of its own, and standard input may be the keyboard.
    is_local = all(os.path.exists(path) for path in (file, reading.get("mass")) if path)
    with progress.showing("reading") if is_local else nullcontext():
        problem, in_pieces = load_onto(backend, file, reading)
        extra: dict[str, Any] = {
            keyword: backend.scatter(backend.on_first(partial(read, keywords[name], problem)))
            for name, (keyword, read) in VECTOR_FILES.items()
            if name in keywords
        }
    provenance = Provenance(problem.name, problem.labels, problem.kept)
    if checkpoint is not None:
        provenance = replace(provenance, command=record(problem, keywords, outputs))
        extra["checkpoint_extras"] = provenance, progress.say

    backend.once(lambda: _check_room(outputs, problem, keywords.get("k", 1), in_pieces))
    keywords.pop("coordinates", None)
    failure = None
    try:
        with progress.solving():
            extra["callback"] = lambda step: progress.update(describe_step(step))
            result = solve_on(backend, problem.A, problem.M, **keywords | extra)
    except ConvergenceError as error:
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
        whole = replace(result, eigenvectors=vectors if in_pieces else vectors[:])
        outputs.deliver(provenance.present(whole), failure)

    backend.gather([result.eigenvectors], deliver)


def _check_room(outputs: Outputs, problem: Problem, k: int, in_pieces: bool) -> None:
    """Raise ValueError if the result file cannot take k vectors."""
    from qneig.linalg.intake import is_complex

    if in_pieces and outputs.output and not outputs.output.lower().endswith((".h5", ".hdf5")):
        raise ValueError(f"with --mpi no rank holds whole vectors to write to {outputs.output}: use .h5.")
    outputs.check(
        vector_bytes=problem.vector_entries(k) * (16 if is_complex(problem.A) or is_complex(problem.M) else 8)
    )


def _refuse_result_as_matrix(file: str) -> None:
    from qneig.checkpoint.files import is_checkpoint
    from qneig.io.result_files import is_result_file

    if is_checkpoint(file):
        raise ValueError(f"{file} is a checkpoint, not a matrix. `qneig resume` carries on from it.")
    if is_result_file(file):
        raise ValueError(f"{file} is a result, not a matrix. `qneig info` shows it, and --x0 starts a run from it.")
