"""Sets up and solves the problem of ``qneig newton``."""

from contextlib import nullcontext
from inspect import signature
from typing import Any

import click

from qneig import gallery
from qneig.api.nonlinear import inexact_newton
from qneig.api.progress import Progress
from qneig.cli.errors import in_file_rows
from qneig.cli.inputs import Problem, load_problem
from qneig.cli.options import FORMAT_NAMES, given
from qneig.cli.outputs import Outputs
from qneig.gallery.nonlinear import NonlinearProblem
from qneig.io.result_files import SavedResult, load_result
from qneig.linalg.intake import stored
from qneig.linalg.machine import machine_memory
from qneig.linalg.memory import Budget, within
from qneig.linalg.team import Team
from qneig.results import ConvergenceError, NewtonStep

# Each problem's dimensions, and its default --size.
GRIDS = {"bratu": (2, 198), "phi2": (2, 198), "fem": (3, 30)}

# A generous count of what assembling and solving take for each unknown, in two and three dimensions.
BYTES_PER_UNKNOWN = {2: 600, 3: 1500}

# x and F at the start, the last two iterates and a trial, the step, and PCG's work space.
_LOOP_VECTORS = 20


def solve(name: str, size: int | None, matrix: str | None, lam: float, x0: str | None, **options: Any) -> None:
    """Deliver what was found, converged or not, and exit."""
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
    budget = _budget(problem, options.pop("max_memory"), options["memory"])

    def show(step: NewtonStep) -> None:
        progress.update(f"step {step.outer}: residual {step.residual:.1e}, needs {step.target:.0e}")

    try:
        with progress.solving(), within(budget):
            result = inexact_newton(problem.F, start, problem.jac, callback=show, **given(options))
    except ConvergenceError as error:
        result, failure = error.result, in_file_rows(str(error), labels)
    outputs.deliver(SavedResult(result, title, labels), failure)


def _on_grid(name: str, size: int | None, lam: float) -> tuple[NonlinearProblem, str]:
    dimensions, default = GRIDS[name]
    shape = (size or default,) * dimensions
    grid = " x ".join(map(str, shape))
    if shape[0] ** dimensions * BYTES_PER_UNKNOWN[dimensions] > machine_memory():
        raise ValueError(f"a grid of {grid} points does not fit in memory: --size counts the points along one side")
    build: Any = {"bratu": gallery.bratu, "phi2": gallery.phi2, "fem": gallery.darcy_bratu}[name]
    return build(shape, lam), f"{name} on {grid} points"


def _on_matrix(name: str, source: Problem, lam: float) -> NonlinearProblem:
    problem = (gallery.phi2 if name == "phi2" else gallery.bratu)(source.A, lam)
    try:
        stored(Team(), problem.A, "A")  # A fault of the file is bad input, not a failure to converge.
    except ValueError as error:
        raise ValueError(in_file_rows(str(error), source.labels)) from error
    return problem


def _budget(problem: NonlinearProblem, max_memory: float | None, pairs: int | None) -> Budget:
    """Reserves two Jacobians, the loop's vectors, and each update pair twice: in use, and kept to teach a new P0."""
    vectors = _LOOP_VECTORS + 4 * (signature(inexact_newton).parameters["memory"].default if pairs is None else pairs)
    held = 2 * (problem.A.data.nbytes + problem.A.indices.nbytes) + vectors * problem.x0.nbytes
    budget = Budget(Team(), max_memory, reserved=held)
    if not budget.holds(held):
        raise budget.error(held)
    return budget


def _read_start(path: str, rows: int) -> Any:
    x = getattr(load_result(path), "x", None)
    if x is None or len(x) != rows:
        raise ValueError(f"{path} is not a result of `qneig newton` with {rows:,} unknowns. Give one of the same size.")
    return x
