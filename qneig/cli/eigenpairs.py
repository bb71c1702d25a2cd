"""The commands that find eigenpairs: ``leftmost``, ``rightmost``, ``near``, ``between`` and ``buckling``."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import click

from qneig.backend import backend_for_command
from qneig.cli.options import (
    FORMAT_NAMES,
    INPUT_FILES,
    READING_NAMES,
    Count,
    Number,
    Sectioned,
    certify_option,
    checkpoint_every_option,
    given,
    hz_option,
    limit_options,
    mesh_option,
    mpi_option,
    output_options,
    reading_options,
    together,
)
from qneig.cli.preconditioner_options import PRECONDITIONER_NAMES, preconditioner_options

SECTIONS = {
    "Reading the file (an error names the one that is needed)": {*FORMAT_NAMES, "mass_var", "sum_edges", "weights"},
    "Steering the solver": {
        *INPUT_FILES,
        "atol",
        "method",
        "max_inner",
        "max_outer",
        "max_matvecs",
        "seed",
        *PRECONDITIONER_NAMES,
    },
}

_ABOUT_FILES = """

A file may also be - for standard input, or GROUP/NAME in the SuiteSparse collection. The solver chooses its method
from the matrix. The exit status is 0 if the solve converged, 2 for bad input, and 3 if it did not converge.
"""

_k_option = click.option("-k", type=Count(1), default=1, metavar="K", help="How many eigenpairs to find.  [default: 1]")

_solver_options = together(
    certify_option,
    output_options,
    mesh_option,
    click.option(
        "--tol", type=Number(zero=True), help="The residual to reach, relative to the eigenvalue.  [default: 1e-8]"
    ),
    click.option("--atol", type=Number(zero=True), help="A residual that is small enough in any case.  [default: 0]"),
    click.option("--checkpoint", metavar="FILE", help="Save the run to this file, and carry on from it if it exists."),
    checkpoint_every_option,
    limit_options,
    click.option("--max-matvecs", type=Count(1), help="Stop after this many products with the matrix."),
    click.option("--dry-run", is_flag=True, help="Print the route and its forecast of memory, and solve nothing."),
    mpi_option,
    click.option("--x0", metavar="FILE", help="Starting vectors: an earlier result, or the columns of a matrix."),
    click.option(
        "--constraints",
        metavar="FILE",
        help="Seek eigenvectors M-orthogonal to those in this result, or to the columns of this matrix.",
    ),
    click.option(
        "--coordinates",
        metavar="FILE",
        help="The nodes' positions: for multigrid on solids, and for modal masses.",
    ),
    click.option(
        "--method",
        type=click.Choice(["auto", "newton", "jd"]),
        help="Newton's method on the sphere, or Jacobi-Davidson.  [default: auto]",
    ),
    preconditioner_options(memory=10, mpi=True),
    click.option("--max-inner", type=Count(1), help="The most PCG iterations in one outer step.  [default: 50]"),
    click.option("--seed", type=Count(0), help="The seed of the random start.  [default: 0]"),
)


def _command(name: str, usage: str, summary: str, *examples: str) -> Callable[[Callable[..., None]], click.Command]:
    def decorate(function: Callable[..., None]) -> click.Command:
        epilog = "\b\nExamples:\n" + "".join(f"  {example}\n" for example in examples)
        return click.command(
            name,
            cls=Sectioned,
            sections=SECTIONS,
            epilog=epilog,
            options_metavar=f"{usage} [OPTIONS]",
            short_help=summary,
            help=f"{function.__doc__}{_ABOUT_FILES}",
        )(function)

    return decorate


def _run(file: str, options: dict[str, Any], **request: Any) -> None:
    from qneig.cli.outputs import Outputs
    from qneig.cli.solving import solve

    if options["checkpoint_every"] is not None and options["checkpoint"] is None:
        raise ValueError("--checkpoint-every needs --checkpoint FILE.")
    mpi, outputs = options.pop("mpi"), Outputs.take(options)
    reading = {name: options.pop(name) for name in READING_NAMES}
    with backend_for_command(mpi) as backend:
        solve(backend, file, reading, given(options) | request, outputs)


def _finite(flag: str, number: float) -> float:
    if not math.isfinite(number):
        raise ValueError(f"{flag} must be a finite number, not {number}.")
    return number


def _interval(low: float | None, high: float | None) -> tuple[float, float]:
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if not low <= high:
        raise ValueError(f"--low {low:g} and --high {high:g} make no interval.")
    return low, high


def _eigenvalue(number: float, hz: bool) -> float:
    """With --hz the number is a frequency."""
    return math.copysign((2 * math.pi * number) ** 2, number) if hz else number


@_command(
    "leftmost",
    "[-k K] [--mass FILE]",
    "Find the smallest eigenvalues of a matrix.",
    "qneig leftmost matrix.mtx -k 5",
    "qneig leftmost stiffness.mtx --mass mass.mtx -k 10 --hz -o modes.h5",
    "qneig leftmost job.sti --mass job.mas -k 10 --hz --mesh job.inp -o modes.vtu",
    "qneig leftmost edges.csv --laplacian random-walk -k 4 -o vectors.csv",
    "qneig leftmost curl.mtx --mass mass.mtx --constraints gradient.mtx -k 10",
    "qneig leftmost HB/bcsstk17 --certify --json",
    "qneig leftmost large.mtx -k 20 --checkpoint run.h5 --max-time 3600",
    "mpiexec -n 4 qneig leftmost large.petsc -k 20 --mpi -o modes.h5",
)
@together(click.argument("file"), _k_option)
@click.option(
    "--above", type=float, metavar="X", help="Pass over the eigenvalues up to X, or with --hz the frequencies."
)
@together(reading_options(), hz_option, _solver_options)
def leftmost_command(file: str, above: float | None, **options: Any) -> None:
    """Find the smallest eigenvalues of the symmetric or Hermitian matrix in FILE, and their eigenvectors."""
    _run(file, options, above=None if above is None else _eigenvalue(_finite("--above", above), options["hz"]))


@_command("rightmost", "[-k K] [--mass FILE]", "Find the largest eigenvalues.", "qneig rightmost matrix.mtx -k 5")
@together(click.argument("file"), _k_option, reading_options(), hz_option, _solver_options)
def rightmost_command(file: str, **options: Any) -> None:
    """Find the largest eigenvalues of the symmetric or Hermitian matrix in FILE, and their eigenvectors."""
    _run(file, options, which="largest")


@_command(
    "near",
    "--target X [-k K] [--mass FILE]",
    "Find the eigenvalues nearest a target.",
    "qneig near hamiltonian.mtx --target -0.25 -k 10",
    "qneig near stiffness.mtx --mass mass.mtx --target 440 --hz -k 5",
)
@click.argument("file")
@click.option("--target", type=float, required=True, metavar="X", help="An eigenvalue, or with --hz a frequency.")
@together(_k_option, reading_options(), hz_option, _solver_options)
def near_command(file: str, target: float, **options: Any) -> None:
    """Find the eigenvalues of the matrix in FILE that are nearest to the target, and their eigenvectors."""
    _run(file, options, sigma=_eigenvalue(_finite("--target", target), options["hz"]))


@_command(
    "between",
    "--low X --high Y [--mass FILE]",
    "Find all eigenvalues in an interval.",
    "qneig between stiffness.mtx --mass mass.mtx --low 2000 --high 3000 --hz",
    "qneig between hamiltonian.mtx --high 0",
)
@click.argument("file")
@click.option("--low", type=float, metavar="X", help="The low end: an eigenvalue, or with --hz a frequency.")
@click.option("--high", type=float, metavar="Y", help="The high end. One of the two may be left out.")
@together(reading_options(), hz_option, _solver_options)
def between_command(file: str, low: float | None, high: float | None, **options: Any) -> None:
    """Find all eigenvalues of the matrix in FILE from --low to --high, and their eigenvectors."""
    if low is None and high is None:
        raise ValueError("give the interval with --low, --high or both.")
    # Rigid-body modes have 0 Hz, but rounded entries put their eigenvalues on both sides of zero.
    low, high = _interval(None if options["hz"] and low == 0 else low, high)
    _run(file, options, interval=(_eigenvalue(low, options["hz"]), _eigenvalue(high, options["hz"])))


@_command(
    "buckling",
    "[-k K] [--target X | --low X --high Y]",
    "Find the lowest buckling loads.",
    "qneig buckling stiffness.mtx geometric.mtx -k 3",
    "qneig buckling stiffness.mtx geometric.mtx --target 0 -k 6",
    "qneig buckling stiffness.mtx geometric.mtx --low 0 --high 10",
)
@together(click.argument("stiffness"), click.argument("geometric"), _k_option)
@click.option("--target", type=float, metavar="X", help="Find the load factors nearest to this, of either sign.")
@click.option("--low", type=float, metavar="X", help="Find all load factors from this one up.")
@click.option("--high", type=float, metavar="Y", help="Find all load factors up to this one.")
@together(reading_options((*FORMAT_NAMES, "mass_var", "drop_decoupled")), _solver_options)
def buckling_command(
    stiffness: str, geometric: str, target: float | None, low: float | None, high: float | None, **options: Any
) -> None:
    """Find the smallest positive load factors λ of K u = λ G u, with K in STIFFNESS and G in GEOMETRIC."""
    request: dict[str, Any] = {} if target is None else {"sigma": _finite("--target", target)}
    if low is not None or high is not None:
        if request:
            raise ValueError("give --target, or --low and --high, but not both.")
        request["interval"] = _interval(low, high)
    unused = {"laplacian": False, "sum_edges": False, "weights": None, "hz": False}
    _run(stiffness, options | unused | {"mass": geometric}, which="buckling", **request)
