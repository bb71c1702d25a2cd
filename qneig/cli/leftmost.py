"""``qneig leftmost``: the smallest eigenpairs of the matrix in a file."""

from __future__ import annotations

import os
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import click

from qneig.cli.inputs import OPTION_NAMES, Problem, load_problem, matrix_options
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

if TYPE_CHECKING:
    from qneig.results import Step

SECTIONS = {
    "Reading the file (an error names the one that is needed)": set(OPTION_NAMES) - {"mass", "laplacian"},
    "Steering the solver": {"x0", "constraints", "method", "max_inner", "max_outer", "seed", *PRECONDITIONER_NAMES},
}

EXAMPLES = """\b
Examples:
  qneig leftmost matrix.mtx -k 5
  qneig leftmost stiffness.mtx --mass mass.mtx -k 10 --hz -o modes.h5
  qneig leftmost HB/bcsstk17 --certify --json
"""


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
@limit_options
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
def leftmost_command(file: str, **options: Any) -> None:
    """Find the smallest eigenvalues of the symmetric or Hermitian matrix in FILE, and their eigenvectors.

    FILE may also be - for standard input, or GROUP/NAME in the SuiteSparse collection. Only -k and --mass are
    usually needed: the solver chooses the rest from the matrix.

    The exit status is 0 if the pairs converged, 2 for bad input, and 3 if they did not converge.
    """
    outputs = Outputs.take(options)
    reading = {name: options.pop(name) for name in OPTION_NAMES}
    outputs.check(inputs=[file, reading.get("mass"), options["constraints"]])
    progress = Progress(outputs.quiet)
    _refuse_result_as_matrix(file)
    # A download draws a bar of its own, and standard input may be the keyboard.
    is_local = all(os.path.exists(path) for path in (file, reading.get("mass")) if path)
    with progress.showing("reading") if is_local else nullcontext():
        problem = load_problem(file, **reading)
        vectors = {name: _read_vectors(options[name]) for name in ("x0", "constraints") if options[name] is not None}
    solve(problem, given(options | vectors), outputs, progress)


def solve(problem: Problem, keywords: dict[str, Any], outputs: Outputs, progress: Progress) -> None:
    """Run the eigensolver, deliver what it found, converged or not, and exit."""
    from qneig.io.result_files import SavedResult
    from qneig.results import ConvergenceError

    rows, entry_bytes = problem.A.shape[0], 16 if problem.A.dtype.kind == "c" else 8
    outputs.check(vector_bytes=rows * min(keywords["k"], rows) * entry_bytes)
    failure = None
    try:
        with progress.solving():
            from qneig import newton_grassmann

            result = newton_grassmann(
                problem.A, M=problem.M, callback=lambda step: progress.update(describe_step(step)), **keywords
            )
    except ConvergenceError as error:
        result, failure = error.result, error
    outputs.deliver(SavedResult(result, problem.name, problem.labels), failure)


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
    from qneig.io.result_files import is_result_file

    if is_result_file(file):
        raise ValueError(f"{file} is a result, not a matrix. `qneig info` shows it, and --x0 starts a run from it.")


def _read_vectors(path: str) -> Any:
    import scipy.sparse as sp

    from qneig.io.matrices import read_matrix
    from qneig.io.result_files import is_result_file, load_result

    if is_result_file(path):
        return load_result(path).eigenvectors
    columns = read_matrix(path)
    if columns.shape[0] == columns.shape[-1] > 1:
        raise ValueError(f"{path} holds a square matrix. Give a result, or a file with one column for each vector.")
    return columns.toarray() if sp.issparse(columns) else columns
