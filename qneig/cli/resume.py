"""``qneig resume``: carry on from a checkpoint that ``qneig leftmost`` wrote."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import click

from qneig.cli import console
from qneig.cli.inputs import OPTION_NAMES
from qneig.cli.leftmost import checkpoint_every_option, mpi_option, solve
from qneig.cli.options import Count, Number, given, hz_option, limit_options, output_options
from qneig.cli.outputs import Outputs
from qneig.cli.sites import site_for

# The options of the last run that hold again. Limits and threads belong to one run, and x0 has done its work.
REPEATED = (
    *("k", "tol", "method", "precond", "drop_tol", "update", "memory", "scale"),
    *("max_inner", "certify", "seed", "checkpoint_every"),
)


@click.command("resume", short_help="Carry on from a checkpoint.")
@click.argument("checkpoint")
@click.option("-k", type=Count(1), metavar="K", help="Go on to this many eigenpairs.")
@click.option("--tol", type=Number(zero=True), help="Go on to this tolerance.")
@click.option("--certify", is_flag=True, help="Establish that no smaller eigenvalue was missed.")
@hz_option
@output_options
@limit_options
@checkpoint_every_option
@mpi_option
def resume_command(checkpoint: str, mpi: bool, **options: Any) -> None:
    """Carry on the run that `qneig leftmost --checkpoint CHECKPOINT` began.

    The matrix is read again from its file, and the run keeps its options, -o and --plot among them. Only --max-time,
    --max-outer, --threads, --mpi, --json and -q have to be given again. The number of ranks may change.
    """
    outputs = Outputs.take(options)
    with site_for(mpi) as site:
        solve(site, *site.once(lambda: _recall(checkpoint, options, outputs, mpi)))


def _recall(
    checkpoint: str, options: dict[str, Any], outputs: Outputs, mpi: bool
) -> tuple[str, dict[str, Any], dict[str, Any], Outputs]:
    """The arguments for `solve`."""
    from qneig.io.checkpoint_files import read_summary

    summary = read_summary(checkpoint)
    command = summary.command
    if command is None:
        raise ValueError(f"{checkpoint} was written from Python. Make the same call again to carry on.")
    if command["source"] is None:
        raise ValueError(f"the run in {checkpoint} read from a pipe. Give the same command again to carry on.")
    places = _Places(command["folder"], checkpoint)
    reading = {name: value for name, value in command["source"].items() if name in OPTION_NAMES}
    if "mass" in reading:
        reading["mass"] = places.input(reading["mass"])
    outputs = replace(
        outputs,
        output=outputs.output or places.output(command["output"]),
        plot=outputs.plot or places.output(command["plot"]),
        hz=outputs.hz or command["hz"],
    )
    options["certify"] = options["certify"] or None
    keywords = {name: summary.options[name] for name in REPEATED} | given(options) | {"checkpoint": checkpoint}
    if command["constraints"]:
        keywords["constraints"] = places.input(command["constraints"])
    if keywords["precond"] == "gamg" and not mpi:
        console.say("--precond gamg needs --mpi, so 'auto' takes its place.", "Note: ")
        keywords["precond"] = "auto"
    return places.input(command["source"]["file"]), reading, keywords, outputs


class _Places:
    """Where the files of a run are now, given the folder that its checkpoint was written in."""

    def __init__(self, folder: str, checkpoint: str) -> None:
        self.checkpoint, self.before, self.now = checkpoint, folder, os.path.dirname(os.path.realpath(checkpoint))

    def _moved(self, path: str) -> str:
        return os.path.normpath(os.path.join(self.now, os.path.relpath(path, self.before)))

    def input(self, path: str) -> str:
        """Either place will do, since the fingerprint checks what is read."""
        for place in (path, self._moved(path)):
            if os.path.isfile(place):
                return place
        raise ValueError(
            f"the run in {self.checkpoint} read {path}, which is no longer there. Put it back, or give the first "
            "command again with the file's new path."
        )

    def output(self, path: str | None) -> str | None:
        """A copy of a checkpoint must not overwrite the results of the original."""
        if path is None or self.now == self.before:
            return path
        moved = self._moved(path)
        if moved.startswith(os.path.join(self.now, "")) and os.path.isdir(os.path.dirname(moved)):
            return moved
        console.say(f"the checkpoint has moved, so {console.printable(path)} will not be written.", "Note: ")
        return None
