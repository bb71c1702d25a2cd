"""The commands that find eigenpairs: ``leftmost``, ``rightmost``, ``near``, ``between``, ``buckling``, ``resume``."""

import math
from collections.abc import Callable
from typing import Any

import click

from qneig.backend import backend_for_command
from qneig.cli import options as shared
from qneig.cli.options import FORMAT_NAMES, HZ, READING, Count, Number, Sectioned, flag, given, option

_SECTIONS = {
    "Reading the file (an error names the one that is needed)": {*FORMAT_NAMES, "mass_var", "sum_edges", "weights"},
    "Steering the solver": {*shared.STEERING, "constraints", "coordinates", "atol", "method", "max_matvecs", "seed"},
}

_ABOUT_FILES = """

A file may also be - for standard input, or GROUP/NAME in the SuiteSparse collection. The solver chooses its method
from the matrix. The exit status is 0 if the solve converged, 2 for bad input, and 3 if it did not converge.
"""

_FILE = click.Argument(["file"])
_K = option("-k K", "How many eigenpairs to find.  [default: 1]", Count(1), default=1)
_ABOVE = option("--above X", "Pass over the eigenvalues up to X, or with --hz the frequencies.", float)
_TARGET = option("--target X", "An eigenvalue, or with --hz a frequency.", float, required=True)
_LOW = option("--low X", "The low end: an eigenvalue, or with --hz a frequency.", float)
_HIGH = option("--high Y", "The high end. One of the two may be left out.", float)
_CERTIFY = flag("--certify", "Establish that no wanted eigenvalue was missed.")
_MESH = option("--mesh FILE", "The model's mesh, such as job.inp: for -o FILE.vtu, and for modal masses.")
_MPI = flag("--mpi", "Share the work among the ranks that mpiexec started.")
_EVERY = option(
    "--checkpoint-every SECONDS", "The time between saves; 0 saves every step.  [default: 60]", Number(zero=True)
)
_METHODS = click.Choice(["auto", "newton", "jd"])

_SOLVER_OPTIONS = [
    _CERTIFY,
    *shared.OUTPUTS,
    _MESH,
    option("--tol", "The residual to reach, relative to the eigenvalue.  [default: 1e-8]", Number(zero=True)),
    shared.ATOL,
    option("--checkpoint FILE", "Save the run to this file, and carry on from it if it exists."),
    _EVERY,
    *shared.LIMITS,
    option("--max-matvecs", "Stop after this many products with the matrix.", Count(1)),
    flag("--dry-run", "Print the route and its forecast of memory, and solve nothing."),
    _MPI,
    option("--x0 FILE", "Starting vectors: an earlier result, or the columns of a matrix."),
    option(
        "--constraints FILE",
        "Seek eigenvectors M-orthogonal to those in this result, or to the columns of this matrix.",
    ),
    option("--coordinates FILE", "The nodes' positions: for multigrid on solids, and for modal masses."),
    option("--method", "Newton's method on the sphere, or Jacobi-Davidson.  [default: auto]", _METHODS),
    *shared.preconditioner_options(memory=10, mpi=True),
    option("--max-inner", "The most PCG iterations in one outer step.  [default: 50]", Count(1)),
    option("--seed", "The seed of the random start.  [default: 0]", Count(0)),
]


def _command(usage: str, summary: str, own: list[Any], *examples: str) -> Callable[[Any], click.Command]:
    """`usage` starts with the command's name. Its `own` arguments and options come before the solver's."""
    name, _, usage = usage.partition(" ")
    return lambda function: click.command(
        name,
        cls=Sectioned,
        sections=_SECTIONS,
        params=[*own, *_SOLVER_OPTIONS],
        epilog="\b\nExamples:\n" + "".join(f"  {example}\n" for example in examples),
        options_metavar=f"{usage} [OPTIONS]",
        short_help=summary,
        help=f"{function.__doc__}{_ABOUT_FILES}",
    )(function)


def _run(file: str, options: dict[str, Any], **request: Any) -> None:
    from qneig.cli.outputs import Outputs
    from qneig.cli.solving import solve

    if options["checkpoint_every"] is not None and options["checkpoint"] is None:
        raise ValueError("--checkpoint-every needs --checkpoint FILE.")
    mpi, outputs = options.pop("mpi"), Outputs.take(options)
    reading = {name: options.pop(name) for name in shared.READING_NAMES if name in options}
    with backend_for_command(mpi) as backend:
        solve(backend, file, reading, given(options) | request, outputs)


def _finite(name: str, number: float) -> float:
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, not {number}.")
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
    "leftmost [-k K] [--mass FILE]",
    "Find the smallest eigenvalues of a matrix.",
    [_FILE, _K, _ABOVE, *READING, HZ],
    "qneig leftmost matrix.mtx -k 5",
    "qneig leftmost stiffness.mtx --mass mass.mtx -k 10 --hz -o modes.h5",
    "qneig leftmost job.sti --mass job.mas -k 10 --hz --mesh job.inp -o modes.vtu",
    "qneig leftmost edges.csv --laplacian random-walk -k 4 -o vectors.csv",
    "qneig leftmost curl.mtx --mass mass.mtx --constraints gradient.mtx -k 10",
    "qneig leftmost HB/bcsstk17 --certify --json",
    "qneig leftmost large.mtx -k 20 --checkpoint run.h5 --max-time 3600",
    "mpiexec -n 4 qneig leftmost large.petsc -k 20 --mpi -o modes.h5",
)
def leftmost_command(file: str, above: float | None, **options: Any) -> None:
    """Find the smallest eigenvalues of the symmetric or Hermitian matrix in FILE, and their eigenvectors."""
    _run(file, options, above=None if above is None else _eigenvalue(_finite("--above", above), options["hz"]))


@_command(
    "rightmost [-k K] [--mass FILE]",
    "Find the largest eigenvalues.",
    [_FILE, _K, *READING, HZ],
    "qneig rightmost matrix.mtx -k 5",
)
def rightmost_command(file: str, **options: Any) -> None:
    """Find the largest eigenvalues of the symmetric or Hermitian matrix in FILE, and their eigenvectors."""
    _run(file, options, which="largest")


@_command(
    "near --target X [-k K] [--mass FILE]",
    "Find the eigenvalues nearest a target.",
    [_FILE, _TARGET, _K, *READING, HZ],
    "qneig near hamiltonian.mtx --target -0.25 -k 10",
    "qneig near stiffness.mtx --mass mass.mtx --target 440 --hz -k 5",
)
def near_command(file: str, target: float, **options: Any) -> None:
    """Find the eigenvalues of the matrix in FILE that are nearest to the target, and their eigenvectors."""
    _run(file, options, sigma=_eigenvalue(_finite("--target", target), options["hz"]))


@_command(
    "between --low X --high Y [--mass FILE]",
    "Find all eigenvalues in an interval.",
    [_FILE, _LOW, _HIGH, *READING, HZ],
    "qneig between stiffness.mtx --mass mass.mtx --low 2000 --high 3000 --hz",
    "qneig between hamiltonian.mtx --high 0",
)
def between_command(file: str, low: float | None, high: float | None, **options: Any) -> None:
    """Find all eigenvalues of the matrix in FILE from --low to --high, and their eigenvectors."""
    if low is None and high is None:
        raise ValueError("give the interval with --low, --high or both.")
    # Rigid-body modes have 0 Hz, but rounded entries put their eigenvalues on both sides of zero.
    low, high = _interval(None if options["hz"] and low == 0 else low, high)
    _run(file, options, interval=(_eigenvalue(low, options["hz"]), _eigenvalue(high, options["hz"])))


@_command(
    "buckling [-k K] [--target X | --low X --high Y]",
    "Find the lowest buckling loads.",
    [
        *(click.Argument([name]) for name in ("stiffness", "geometric")),
        _K,
        option("--target X", "Find the load factors nearest to this, of either sign.", float),
        option("--low X", "Find all load factors from this one up.", float),
        option("--high Y", "Find all load factors up to this one.", float),
        *shared.reading_options(*FORMAT_NAMES, "mass_var", "drop_decoupled"),
    ],
    "qneig buckling stiffness.mtx geometric.mtx -k 3",
    "qneig buckling stiffness.mtx geometric.mtx --target 0 -k 6",
    "qneig buckling stiffness.mtx geometric.mtx --low 0 --high 10",
)
def buckling_command(stiffness: str, geometric: str, **options: Any) -> None:
    """Find the smallest positive load factors λ of K u = λ G u, with K in STIFFNESS and G in GEOMETRIC."""
    target, low, high = map(options.pop, ("target", "low", "high"))
    request: dict[str, Any] = {} if target is None else {"sigma": _finite("--target", target)}
    if low is not None or high is not None:
        if request:
            raise ValueError("give --target, or --low and --high, but not both.")
        request["interval"] = _interval(low, high)
    _run(stiffness, options | {"mass": geometric}, which="buckling", **request)


@click.command(
    "resume",
    short_help="Carry on from a checkpoint.",
    params=[
        click.Argument(["checkpoint"]),
        option("-k K", "Go on to this many eigenpairs.", Count(1)),
        option("--tol", "Go on to this tolerance.", Number(zero=True)),
        *(_CERTIFY, HZ, *shared.OUTPUTS, _MESH, *shared.LIMITS, _EVERY, _MPI),
    ],
)
def resume_command(checkpoint: str, mpi: bool, **options: Any) -> None:
    """Carry on the run that a command with `--checkpoint CHECKPOINT` began.

    The matrix is read again from its file, and the run keeps its options, -o and --plot among them. Only --max-time,
    --max-outer, --max-memory, --threads, --mpi, --json and -q have to be given again. The number of ranks may change.
    """
    from qneig.cli.checkpoints import recall
    from qneig.cli.outputs import Outputs
    from qneig.cli.solving import solve

    outputs = Outputs.take(options)
    with backend_for_command(mpi) as backend:
        solve(backend, *backend.once(lambda: recall(checkpoint, options, outputs, mpi)))


COMMANDS = [leftmost_command, rightmost_command, near_command, between_command, buckling_command, resume_command]
