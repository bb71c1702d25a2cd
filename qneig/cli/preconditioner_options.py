"""The options that choose P0 and its update."""

from collections.abc import Callable

import click

from qneig.cli.options import Command, Count, Number, together
from qneig.precond.table import INCOMPLETE, names

PRECONDITIONER_NAMES = ("precond", "drop_tol", "update", "memory", "scale")


class _KindChoice(click.Choice):
    """The names that the table of preconditioners has when the command runs."""

    def __init__(self, mpi: bool) -> None:
        self.mpi, self.case_sensitive = mpi, True

    @property
    def choices(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("auto", *names(self.mpi))


def preconditioner_options(memory: int, mpi: bool = False) -> Callable[[Command], Command]:
    """`memory` is the command's default, and `mpi` whether it has ``--mpi``."""
    only_mpi = "".join(f"; {name} needs --mpi" for name in names(mpi) if name not in names())
    return together(
        click.option(
            "--precond",
            type=_KindChoice(mpi),
            help=f"The preconditioner to start from{only_mpi}.  [default: auto]",
        ),
        click.option(
            "--drop-tol",
            type=Number("auto", "none", zero=True),
            help=f"The drop tolerance of --precond {INCOMPLETE}, which it implies; 'none' is IC(0).  [default: auto]",
        ),
        click.option(
            "--update",
            type=click.Choice(["auto", "bfgs", "sr1", "none"]),
            help="The quasi-Newton update that improves it at each step.  [default: auto]",
        ),
        click.option("--memory", type=Count(0), help=f"How many past steps the update keeps.  [default: {memory}]"),
        click.option(
            "--scale",
            type=Number("auto"),
            help="Scales the preconditioner's Cholesky factor so that --update sr1 stays positive definite; "
            "1 turns that off.  [default: auto]",
        ),
    )
