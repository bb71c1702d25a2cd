"""``qneig leftmost``: the smallest eigenpairs of the matrix in a file."""

from __future__ import annotations

import os
import shlex
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from qneig.cli import console
from qneig.cli.inputs import OPTION_NAMES, Problem, matrix_options
from qneig.cli.options import (
    PRECONDITIONER_NAMES,
    Count,
    Number,
    Sectioned,
    given,
    hz_option,
    limit_options,
    output_options,
    preconditioner_options,
)
from qneig.cli.outputs import Outputs
from qneig.cli.progress import Progress
from qneig.cli.sites import Site, site_for

if TYPE_CHECKING:
    from qneig.results import Step

SECTIONS = {
    "Reading the file (an error names the one that is needed)": set(OPTION_NAMES)
    - {"mass", "laplacian", "drop_decoupled"},
    "Steering the solver": {"x0", "constraints", "method", "max_inner", "max_outer", "seed", *PRECONDITIONER_NAMES},
}

EXAMPLES = """\b
Examples:
  qneig leftmost matrix.mtx -k 5
  qneig leftmost stiffness.mtx --mass mass.mtx -k 10 --hz -o modes.h5
  qneig leftmost HB/bcsstk17 --certify --json
  qneig leftmost large.mtx -k 20 --checkpoint run.h5 --max-time 3600
  mpiexec -n 4 qneig leftmost large.petsc -k 20 --mpi -o modes.h5
"""

mpi_option = click.option("--mpi", is_flag=True, help="Share the work among the ranks that mpiexec started.")

checkpoint_every_option = click.option(
    "--checkpoint-every",
    type=Number(zero=True),
    metavar="SECONDS",
    help="The time between saves; 0 saves every step.  [default: 60]",
)


@click.command(
    "leftmost",
    cls=Sectioned,
    sections=SECTIONS,
    epilog=EXAMPLES,
    short_help="Find the smallest eigenvalues of a matrix.",
)
@click.argument("file")
@click.option("-k", type=Count(1), default=1, metavar="K", help="How many eigenpairs to find.  [default: 1]")
@matrix_options
@hz_option
@click.option("--certify", is_flag=True, help="Establish that no smaller eigenvalue was missed.")
@output_options
@click.option(
    "--tol", type=Number(zero=True), help="The residual to reach, relative to the eigenvalue.  [default: 1e-8]"
)
@click.option("--checkpoint", metavar="FILE", help="Save the run to this file, and carry on from it if it exists.")
@checkpoint_every_option
@limit_options
@mpi_option
@click.option("--x0", metavar="FILE", help="Starting vectors: an earlier result, or the columns of a matrix.")
@click.option("--constraints", metavar="FILE", help="Seek pairs M-orthogonal to the vectors in this result or matrix.")
@click.option(
    "--method",
    type=click.Choice(["auto", "newton", "jd"]),
    help="Newton's method on the sphere, or Jacobi-Davidson.  [default: auto]",
)
@preconditioner_options
@click.option("--max-inner", type=Count(1), help="PCG iterations in one outer step.  [default: 50]")
@click.option("--seed", type=Count(0), help="The seed of the random start.  [default: 0]")
def leftmost_command(file: str, mpi: bool, **options: Any) -> None:
    """Find the smallest eigenvalues of the symmetric or Hermitian matrix in FILE, and their eigenvectors.

    FILE may also be - for standard input, or GROUP/NAME in the SuiteSparse collection. Only -k and --mass are
    usually needed: the solver chooses the rest from the matrix.

    The exit status is 0 if the pairs converged, 2 for bad input, and 3 if they did not converge.
    """
    if options["checkpoint_every"] is not None and options["checkpoint"] is None:
        raise ValueError("--checkpoint-every needs --checkpoint FILE.")
    outputs = Outputs.take(options)
    reading = {name: options.pop(name) for name in OPTION_NAMES}
    with site_for(mpi) as site:
        solve(site, file, reading, given(options), outputs)


def solve(site: Site, file: str, reading: dict[str, Any], keywords: dict[str, Any], outputs: Outputs) -> None:
    """Read the problem, run the eigensolver, deliver what it found, converged or not, and exit.

    `reading` has the `matrix_options`, and `keywords` the solver's, with paths for x0 and the constraints.
    """
    from qneig.io.checkpoint_files import Destination, Origin
    from qneig.results import ConvergenceError

    checkpoint, progress = keywords.get("checkpoint"), Progress(outputs.quiet)
    site.once(lambda: outputs.check(inputs=[file, reading.get("mass"), keywords.get("constraints")]))
    if checkpoint is not None:
        site.once(lambda: _check_checkpoint(checkpoint, outputs))
    site.once(lambda: _refuse_result_as_matrix(file))
    # A download draws a bar of its own, and standard input may be the keyboard.
    is_local = all(os.path.exists(path) for path in (file, reading.get("mass")) if path)
    with progress.showing("reading") if is_local else nullcontext():
        problem = site.load(file, reading)
        extra: dict[str, Any] = {
            name: site.rows(partial(_read_vectors, keywords[name], problem))
            for name in ("x0", "constraints")
            if name in keywords
        }
    origin = Origin(problem.name, problem.labels, problem.kept)
    if checkpoint is not None:
        origin = replace(origin, command=_command(problem, keywords, outputs))
        extra["checkpoint"] = Destination(checkpoint, origin, progress.say)

    site.check_room(outputs, problem, keywords["k"])
    failure = None
    try:
        with progress.solving():
            from qneig import newton_grassmann

            result = newton_grassmann(
                problem.A, M=problem.M, callback=lambda step: progress.update(describe_step(step)), **keywords | extra
            )
    except ConvergenceError as error:
        result, failure = error.result, error
    except KeyboardInterrupt:
        if checkpoint is not None and os.path.isfile(checkpoint):
            console.say(how_to_carry_on(checkpoint, origin.command))
        raise
    site.deliver(outputs, origin, result, failure)


def how_to_carry_on(checkpoint: str, command: dict[str, Any] | None) -> str:
    """Advice for an unfinished checkpoint, from its record of the command."""
    if command and command["source"]:
        return f"To carry on: qneig resume {console.printable(shlex.quote(checkpoint))}"
    return f"To carry on, {'give the same command' if command else 'make the same call from Python'} again."


def _check_checkpoint(path: str, outputs: Outputs) -> None:
    """Find what can be found before the matrix is read."""
    from qneig.io.checkpoint_files import check_checkpoint_path, read_summary

    check_checkpoint_path(path)
    if any(output and os.path.realpath(output) == os.path.realpath(path) for output in (outputs.output, outputs.plot)):
        raise ValueError(f"writing {path} would replace the checkpoint. Choose another name.")
    if os.path.exists(path):
        read_summary(path)


def _command(problem: Problem, keywords: dict[str, Any], outputs: Outputs) -> dict[str, Any]:
    """What ``qneig resume`` needs besides the solver's options. Checkpoints store it, so change no name."""
    paths = {"constraints": keywords.get("constraints"), "output": outputs.output, "plot": outputs.plot}
    can_reread = paths["constraints"] is None or os.path.isfile(paths["constraints"])
    return {
        "folder": os.path.dirname(os.path.realpath(keywords["checkpoint"])),
        "source": problem.source if can_reread else None,
        **{name: path and os.path.realpath(path) for name, path in paths.items()},
        "hz": outputs.hz,
    }


def describe_step(step: Step) -> str:
    """One line of progress, about the first pair that has yet to converge."""
    text = f"{step.phase} step {step.outer}"
    pairs = list(zip(step.eigenvalues, step.residuals, step.targets))
    if len(pairs) > 1:
        text += f", {step.locked}/{len(pairs)} done"
    if pairs:
        theta, residual, target = next((pair for pair in pairs if pair[1] > pair[2]), pairs[-1])
        text += f": θ {theta:.6e}, residual {residual:.1e} -> {target:.0e}"
    return text


def _refuse_result_as_matrix(file: str) -> None:
    from qneig.io.checkpoint_files import is_checkpoint
    from qneig.io.result_files import is_result_file

    if is_checkpoint(file):
        raise ValueError(f"{file} is a checkpoint, not a matrix. `qneig resume` carries on from it.")
    if is_result_file(file):
        raise ValueError(f"{file} is a result, not a matrix. `qneig info` shows it, and --x0 starts a run from it.")


def _read_vectors(path: str, problem: Problem) -> Any:
    """With the rows that the solver is given."""
    columns, kept = _read_columns(path), problem.kept
    if kept is None:
        return columns
    if len(columns) != len(kept):
        raise ValueError(f"{path} has {len(columns):,} rows, but the matrix has {len(kept):,}.")
    return columns[kept]


def _read_columns(path: str) -> Any:
    import scipy.sparse as sp

    from qneig.io.matrices import read_matrix
    from qneig.io.result_files import is_result_file, read_result_file

    if is_result_file(path):
        result = read_result_file(path, mapped=True).result
        if not hasattr(result, "eigenvectors"):
            raise ValueError(f"{path} holds no eigenvectors. Give a result of `qneig leftmost`.")
        return result.eigenvectors
    columns = read_matrix(path)
    if columns.shape[0] == columns.shape[-1] > 1:
        raise ValueError(f"{path} holds a square matrix. Give a result, or a file with one column for each vector.")
    return columns.toarray() if sp.issparse(columns) else columns
