"""``qneig info``: what a matrix file or a result file holds."""

from __future__ import annotations

from typing import Any

import click

from qneig.cli import console
from qneig.cli.inputs import load_problem, matrix_options
from qneig.cli.options import hz_option, json_option


@click.command("info", short_help="Describe a matrix or show a saved result.")
@click.argument("file")
@matrix_options
@hz_option
@json_option
def info_command(file: str, hz: bool, as_json: bool, **reading: Any) -> None:
    """Describe the matrix in FILE, or show the result that was saved in it."""
    from qneig.io.result_files import is_result_file, read_result_file

    if is_result_file(file):
        from qneig.cli.report import show_result

        show_result(read_result_file(file), as_json, hz)
        return

    from qneig.cli.matrix_info import describe_matrix, print_matrix_info

    description = describe_matrix(load_problem(file, **reading))
    if as_json:
        console.show_json(description)
    else:
        print_matrix_info(description)
