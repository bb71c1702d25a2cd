"""``qneig newton``: the paper's nonlinear problems."""

from typing import Any

import click

from qneig.cli.options import FORMAT_NAMES, Count, Number, Sectioned, limit_options, output_options, reading_options
from qneig.cli.preconditioner_options import PRECONDITIONER_NAMES, preconditioner_options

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
@click.argument("name", metavar="bratu|phi2|fem", type=click.Choice(["bratu", "phi2", "fem"]))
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
def newton_command(**options: Any) -> None:
    """Solve A u = lambda g(u) by the inexact Newton method, from u = 0.1.

    \b
    bratu  g = exp(u), and A is the five-point Laplacian of a square grid
    phi2   g = u^3, with the same A
    fem    g = exp(u), and A is Darcy flow in a cube, on linear tetrahedra

    The exit status is 0 if it converged, 2 for bad input, and 3 if it did not converge.
    """
    from qneig.cli.newton_solving import solve

    solve(**options)
