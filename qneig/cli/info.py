"""``qneig info``: what a matrix file, a result file or a checkpoint holds."""

from typing import Any

import click

from qneig.cli.options import Sectioned, hz_option, json_option, reading_options


@click.command("info", cls=Sectioned, short_help="Describe a matrix, or show a result or a checkpoint.")
@click.argument("file")
@reading_options()
@hz_option
@json_option
def info_command(file: str, hz: bool, as_json: bool, **reading: Any) -> None:
    """Describe the matrix in FILE, or show the result or the checkpoint in it, even while its run goes on."""
    from qneig.cli.file_info import show_file

    show_file(file, reading, as_json, hz)
