"""``qneig newton``: the paper's nonlinear problems."""

from __future__ import annotations

from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import click

from qneig.api.progress import Progress
from qneig.cli.inputs import Problem, load_problem
from qneig.cli.messages import in_file_rows
from qneig.cli.options import (
    FORMAT_NAMES,
    Count,
    Number,
    Sectioned,
    given,
    limit_options,
    output_options,
    reading_options,
)
from qneig.cli.outputs import Outputs
from qneig.cli.preconditioner_options import PRECONDITIONER_NAMES, preconditioner_options

if TYPE_CHECKING:
    from qneig.gallery.nonlinear import NonlinearProblem
    from qneig.results import NewtonStep

# Each problem's dimensions, and its default --size.
GRIDS = {"bratu": (2, 198), "phi2": (2, 198), "fem": (3, 30)}

# A generous count of what assembling and solving take for each unknown, in two and three dimensions.
BYTES_PER_UNKNOWN = {2: 600, 3: 1500}

SECTIONS = {
    "Reading --matrix (an error names the one that is needed)": set(FORMAT_NAMES),
    "Steering the solver": {"x0", "forcing", "refresh", "max_inner", "max_outer", *PRECONDITIONER_NAMES},
}

EXAMPLES = """\b
Examples:
  qneig newton bratu --size 864 -o bratu.h5
  qneig newton fem --precond ic --drop-tol 0.1 --update sr1 --plot fem.png
  qneig newton phi2 --matrix data/darcy.mtx --json
"""


def _refresh(value: str) -> int | str:
    if value in ("auto", "memory", "never"):
        return value
    if not value.isdecimal() or not int(value):
        raise click.BadParameter(f"{value!r} is not a number of steps, 'auto', 'memory' or 'never'.")
    return int(value)


@click.command(
    "newton", cls=Sectioned, sections=SECTIONS, epilog=EXAMPLES, short_help="Solve a nonlinear model problem."
)
@click.argument("name", metavar="bratu|phi2|fem", type=click.Choice(list(GRIDS)))
@click.option("--size", type=Count(2), help="Grid points along each side.  [default: 198, and 30 for fem]")
@click.option("--matrix", metavar="FILE", help="Your own positive definite A, in place of the grid's.")
@click.option("--lam", type=float, default=-1.0, metavar="NUMBER", help="The parameter lambda.  [default: -1]")
@output_options
@click.option("--tol", type=Number(zero=True), help="The residual to reach, relative to the first.  [default: 1e-10]")
@click.option("--atol", type=Number(zero=True), help="A residual that is small enough in any case.  [default: 0]")
@limit_options
@reading_options(FORMAT_NAMES)
@click.option("--x0", metavar="FILE", help="Start from an earlier result of this command.")
@click.option("--forcing", type=Number("auto"), help="PCG's relative tolerance.  [default: auto, Eisenstat-Walker]")
@preconditioner_options(memory=4)
@click.option(
    "--refresh",
    type=_refresh,
    metavar="STEPS",
    help="Rebuild the preconditioner every STEPS steps, every 'memory' steps, or 'never'.  [default: auto]",
)
@click.option("--max-inner", type=Count(1), help="The most PCG iterations in one outer step.  [default: 2000]")
def newton_command(name: str, size: int | None, matrix: str | None, lam: float, x0: str | None, **options: Any) -> None:
    """Solve A u = lambda g(u) by the inexact Newton method, from u = 0.1.

    \b
    bratu  g = exp(u), and A is the five-point Laplacian of a square grid
    phi2   g = u^3, with the same A
    fem    g = exp(u), and A is Darcy flow in a cube, on linear tetrahedra

    The exit status is 0 if it converged, 2 for bad input, and 3 if it did not converge.
    """
    from qneig.io.result_files import SavedResult
    from qneig.results import ConvergenceError

    outputs = Outputs.take(options)
    reading = given({option: options.pop(option) for option in FORMAT_NAMES})
    if matrix is not None and size is not None:
        raise click.UsageError("--matrix sets the size, so leave out --size.")
    if matrix is None and reading:
        raise click.UsageError(f"--{next(iter(reading)).replace('_', '-')} needs --matrix FILE.")
    if outputs.suffix == ".vtu":
        raise ValueError("only eigenvectors can be written to a .vtu file: use .h5, .npz, .mat, .mtx or .csv.")
    outputs.check(inputs=[matrix])
    progress, labels, failure = Progress(outputs.quiet), None, None
    # A download draws a bar of its own, and standard input may be the keyboard.
    with progress.showing("assembling") if matrix is None else nullcontext():
        if matrix is None:
            problem, title = _on_grid(name, size, lam)
        else:
            source = load_problem(matrix, **reading)
            problem, title, labels = _on_matrix(name, source, lam), f"{name} on {source.name}", source.labels
    start = problem.x0 if x0 is None else _read_start(x0, len(problem.x0))
    outputs.check(vector_bytes=problem.x0.nbytes)
    try:
        with progress.solving():
            from qneig import inexact_newton

            result = inexact_newton(
                problem.F, start, problem.jac, callback=lambda step: progress.update(_line(step)), **given(options)
            )
    except ConvergenceError as error:
        result, failure = error.result, in_file_rows(str(error), labels)
    outputs.deliver(SavedResult(result, title, labels), failure)


def _on_grid(name: str, size: int | None, lam: float) -> tuple[NonlinearProblem, str]:
    from qneig import gallery
    from qneig.linalg.machine import machine_memory

    dimensions, default = GRIDS[name]
    shape = (size or default,) * dimensions
    grid = " x ".join(map(str, shape))
    if shape[0] ** dimensions * BYTES_PER_UNKNOWN[dimensions] > machine_memory():
        raise ValueError(f"a grid of {grid} points does not fit in memory: --size counts the points along one side")
    build: Any = {"bratu": gallery.bratu, "phi2": gallery.phi2, "fem": gallery.darcy_bratu}[name]
    return build(shape, lam), f"{name} on {grid} points"


def _on_matrix(name: str, source: Problem, lam: float) -> NonlinearProblem:
    from qneig import gallery
    from qneig.linalg.intake import stored
    from qneig.linalg.team import Team

    problem = (gallery.phi2 if name == "phi2" else gallery.bratu)(source.A, lam)
    try:
        stored(Team(), problem.A, "A")  # A fault of the file is bad input, not a failure to converge.
    except ValueError as error:
        raise ValueError(in_file_rows(str(error), source.labels)) from error
    return problem


def _read_start(path: str, rows: int) -> Any:
    from qneig.io.result_files import load_result

    x = getattr(load_result(path), "x", None)
    if x is None or len(x) != rows:
        raise ValueError(f"{path} is not a result of `qneig newton` with {rows:,} unknowns. Give one of the same size.")
    return x


def _line(step: NewtonStep) -> str:
    return f"step {step.outer}: residual {step.residual:.1e}, needs {step.target:.0e}"
