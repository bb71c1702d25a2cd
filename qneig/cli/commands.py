"""The group of all commands, with the arguments of ``newton``, ``info``, ``plot`` and ``compile``.

Modules that define commands import their work only when it runs, so that ``qneig --help`` loads not even NumPy.
"""

import signal
from typing import Any

import click

from qneig import __version__
from qneig.cli import collection, eigenpairs
from qneig.cli import options as shared
from qneig.cli.errors import GuardedGroup
from qneig.cli.options import FORMAT_NAMES, Count, Number, Sectioned, option
from qneig.display import console
from qneig.display.text import printable

_PICTURE = "The picture: .png, .pdf or .svg."
_REFRESH = "Rebuild the preconditioner every STEPS steps, every 'memory' steps, or 'never'.  [default: auto]"
_NEWTON_EXAMPLES = """\b
Examples:
  qneig newton bratu --size 864 -o bratu.h5
  qneig newton fem --precond ic --drop-tol 0.1 --update sr1 --plot fem.png
  qneig newton phi2 --matrix data/darcy.mtx --json
"""


@click.group(
    "qneig",
    cls=GuardedGroup,
    commands=[*eigenpairs.COMMANDS, collection.fetch, collection.search],
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Start with `qneig leftmost matrix.mtx -k 5`. Each command has a --help.",
)
@click.version_option(__version__, prog_name="qneig", message="%(prog)s %(version)s")
def commands() -> None:
    """Eigenvalues of large sparse symmetric matrices, and their eigenvectors."""


def _refresh(value: str) -> int | str:
    if value in ("auto", "memory", "never"):
        return value
    if not value.isdecimal() or not int(value):
        raise click.BadParameter(f"{value!r} is not a number of steps, 'auto', 'memory' or 'never'.")
    return int(value)


@commands.command(
    "newton",
    cls=Sectioned,
    short_help="Solve a nonlinear model problem.",
    epilog=_NEWTON_EXAMPLES,
    sections={
        "Reading --matrix (an error names the one that is needed)": FORMAT_NAMES,
        "Steering the solver": {*shared.STEERING, "forcing", "refresh"},
    },
    params=[
        click.Argument(["name"], metavar="bratu|phi2|fem", type=click.Choice(["bratu", "phi2", "fem"])),
        option("--size", "Grid points along each side.  [default: 198, and 30 for fem]", Count(2)),
        option("--matrix FILE", "Your own positive definite A, in place of the grid's."),
        option("--lam NUMBER", "The parameter lambda.  [default: -1]", float, default=-1.0),
        *shared.OUTPUTS,
        option("--tol", "The residual to reach, relative to the first.  [default: 1e-10]", Number(zero=True)),
        shared.ATOL,
        *shared.LIMITS,
        *shared.reading_options(*FORMAT_NAMES),
        option("--x0 FILE", "Start from an earlier result of this command."),
        option("--forcing", "PCG's relative tolerance.  [default: auto, Eisenstat-Walker]", Number("auto")),
        *shared.preconditioner_options(memory=4),
        option("--refresh STEPS", _REFRESH, _refresh),
        option("--max-inner", "The most PCG iterations in one outer step.  [default: 2000]", Count(1)),
    ],
)
def newton_command(**options: Any) -> None:
    """Solve A u = lambda g(u) by the inexact Newton method, from u = 0.1.

    \b
    bratu  g = exp(u), and A is the five-point Laplacian of a square grid
    phi2   g = u^3, with the same A
    fem    g = exp(u), and A is Darcy flow in a cube, on linear tetrahedra

    The exit status is 0 if it converged, 2 for bad input, and 3 if it did not converge.
    """
    from qneig.cli.newton import solve

    solve(**options)


@commands.command(
    "info",
    cls=Sectioned,
    short_help="Describe a matrix, or show a result or a checkpoint.",
    params=[click.Argument(["file"]), *shared.READING, shared.HZ, shared.JSON],
)
def info_command(file: str, hz: bool, as_json: bool, **reading: Any) -> None:
    """Describe the matrix in FILE, or show the result or the checkpoint in it, even while its run goes on."""
    from qneig.cli.info import show_file

    show_file(file, reading, as_json, hz)


@commands.command("plot", short_help="Draw the convergence and the spectrum of saved results.")
@click.argument("results", metavar="RESULT...", nargs=-1, required=True)
@click.option("-o", "--output", metavar="FILE", default="convergence.png", help=_PICTURE, show_default=True)
def plot_command(results: tuple[str, ...], output: str) -> None:
    """Draw the residual against the inner iterations, and the eigenvalues. Several runs are overlaid.

    Each RESULT is a file that -o wrote. Those of `qneig newton` cannot share a picture with eigenvalues.
    """
    from qneig.cli.outputs import Outputs, draw
    from qneig.io.result_files import read_result_file

    Outputs(plot=output).check(inputs=results)
    draw(output, [(path, read_result_file(path)) for path in results])
    console.say(f"Wrote {printable(output)}")


@commands.command(
    "compile",
    short_help="Fill the kernel cache, for images and clusters.",
    params=[option("--processes", "How many compile at once.  [default: the cores]", Count(1)), shared.QUIET],
)
def compile_command(processes: int | None, quiet: bool) -> None:
    """Compile the kernels now, so that no solve has to wait for them.

    They are kept beside the package, or in your cache folder if the package is read-only, or in NUMBA_CACHE_DIR.
    The cache may then be made read-only. It serves machines with the same kind of processor.
    """
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import active_children, get_context

    from qneig.api.progress import Progress
    from qneig.api.rehearsal import PARTS
    from qneig.jit.store import can_save
    from qneig.linalg.machine import cores

    if not can_save():
        raise ValueError("no folder for the kernel cache can be written: set NUMBA_CACHE_DIR to one that can.")
    progress, seconds = Progress(quiet), 0.0
    processes = min(processes or cores(), len(PARTS))
    # Ctrl-C reaches the workers too, and ends them without a word.
    pool = ProcessPoolExecutor(processes, get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_DFL))
    try:
        with progress.showing("compiling"):
            for done, taken in enumerate(pool.map(_rehearse, PARTS), 1):
                seconds += taken
                progress.update(f"compiling, {done}/{len(PARTS)} done")
    except BaseException:
        for worker in active_children():  # A signal may have reached this process alone.
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
    console.show("The kernels are compiled and cached." if seconds else "The kernels were already in the cache.")


def _rehearse(part: str) -> float:
    from qneig.api.rehearsal import rehearse
    from qneig.jit.notice import on_compile

    with on_compile(lambda: None):  # The command shows its own progress.
        return rehearse(part)
