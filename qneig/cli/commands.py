"""The group of all commands.

Modules that define commands import their work only when it runs, so that ``qneig --help`` loads not even NumPy.
"""

import click

from qneig import __version__
from qneig.cli.collection import fetch, search
from qneig.cli.compile import compile_command
from qneig.cli.eigenpairs import between_command, buckling_command, leftmost_command, near_command, rightmost_command
from qneig.cli.errors import GuardedGroup
from qneig.cli.info import info_command
from qneig.cli.newton import newton_command
from qneig.cli.plot import plot_command
from qneig.cli.resume import resume_command


@click.group(
    "qneig",
    cls=GuardedGroup,
    commands=[
        leftmost_command,
        rightmost_command,
        near_command,
        between_command,
        buckling_command,
        resume_command,
        newton_command,
        info_command,
        plot_command,
        fetch,
        search,
        compile_command,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Start with `qneig leftmost matrix.mtx -k 5`. Each command has a --help.",
)
@click.version_option(__version__, prog_name="qneig", message="%(prog)s %(version)s")
def commands() -> None:
    """Eigenvalues of large sparse symmetric matrices, and their eigenvectors."""
