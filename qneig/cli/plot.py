"""``qneig plot``: saved results in one picture."""

import click

from qneig.display import console
from qneig.display.text import printable


@click.command("plot", short_help="Draw the convergence and the spectrum of saved results.")
@click.argument("results", metavar="RESULT...", nargs=-1, required=True)
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    default="convergence.png",
    show_default=True,
    help="The picture: .png, .pdf or .svg.",
)
def plot_command(results: tuple[str, ...], output: str) -> None:
    """Draw the residual against the inner iterations, and the eigenvalues. Several runs are overlaid.

    Each RESULT is a file that -o wrote. Those of `qneig newton` cannot share a picture with eigenvalues.
    """
    from qneig.cli.outputs import Outputs, draw
    from qneig.io.result_files import read_result_file

    Outputs(plot=output).check(inputs=results)
    draw(output, [(path, read_result_file(path)) for path in results])
    console.say(f"Wrote {printable(output)}")
