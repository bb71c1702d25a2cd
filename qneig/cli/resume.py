"""``qneig resume``: carry on from a checkpoint that one of the commands for eigenpairs wrote."""

from typing import Any

import click

from qneig.backend import backend_for_command
from qneig.cli.options import (
    Count,
    Number,
    certify_option,
    checkpoint_every_option,
    hz_option,
    limit_options,
    mesh_option,
    mpi_option,
    output_options,
)


@click.command("resume", short_help="Carry on from a checkpoint.")
@click.argument("checkpoint")
@click.option("-k", type=Count(1), metavar="K", help="Go on to this many eigenpairs.")
@click.option("--tol", type=Number(zero=True), help="Go on to this tolerance.")
@certify_option
@hz_option
@output_options
@mesh_option
@limit_options
@checkpoint_every_option
@mpi_option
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
