"""``qneig info``: what a matrix file, a result file or a checkpoint holds."""

from __future__ import annotations

from typing import Any

import click

from qneig.cli.checkpoints import how_to_carry_on
from qneig.cli.inputs import load_problem
from qneig.cli.json_output import show_json
from qneig.cli.options import Sectioned, hz_option, json_option, reading_options
from qneig.display import console
from qneig.display.text import paragraph


@click.command("info", cls=Sectioned, short_help="Describe a matrix, or show a result or a checkpoint.")
@click.argument("file")
@reading_options()
@hz_option
@json_option
def info_command(file: str, hz: bool, as_json: bool, **reading: Any) -> None:
    """Describe the matrix in FILE, or show the result or the checkpoint in it, even while its run goes on."""
    from qneig.checkpoint.files import is_checkpoint
    from qneig.io.result_files import is_result_file, read_result_file

    if is_checkpoint(file):
        _show_checkpoint(file, as_json, hz)
        return
    if is_result_file(file):
        from qneig.cli.report import show_result

        show_result(read_result_file(file), as_json, hz)
        return

    from qneig.cli.matrix_info import describe_matrix, print_matrix_info

    description = describe_matrix(load_problem(file, **reading))
    if as_json:
        show_json(description)
    else:
        print_matrix_info(description)


def _show_checkpoint(path: str, as_json: bool, hz: bool) -> None:
    """All of it is read, so whatever would keep a run from resuming shows here."""
    from qneig.checkpoint.files import read_checkpoint, read_header
    from qneig.cli.report import show_result

    header, checkpoint = read_header(path), read_checkpoint(path)
    result = checkpoint.result
    wanted = "an interval" if result.interval else f"k = {checkpoint.options['k']}"
    show_result(checkpoint.provenance.present(result), as_json, hz)
    if as_json:
        return
    state = f"This checkpoint, for {wanted} and tol = {checkpoint.options['tol']:g}, was written at {header.written}."
    console.show("\n" + paragraph(state))
    if not result.converged:
        console.show(paragraph(how_to_carry_on(path, header.command)))
