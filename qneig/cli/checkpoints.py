"""What a checkpoint records of the command that wrote it, and how ``qneig resume`` recalls that."""

import os
import shlex
from dataclasses import replace
from typing import Any

from qneig.checkpoint.files import check_checkpoint_path, is_checkpoint, read_header
from qneig.cli.inputs import Problem
from qneig.cli.options import READING_NAMES, given
from qneig.cli.outputs import Outputs
from qneig.display import console
from qneig.display.text import printable
from qneig.io.result_files import is_result_file
from qneig.precond.table import names

# The options of the last run that hold again. Limits and threads belong to one run, and x0 has done its work.
REPEATED = (
    *("k", "tol", "method", "precond", "drop_tol", "update", "memory", "scale"),
    *("max_inner", "certify", "seed", "checkpoint_every", "which", "sigma", "interval", "atol", "above"),
)

# The files besides the matrices that a resumed run reads again.
_READ_AGAIN = ("constraints", "coordinates")


def how_to_carry_on(checkpoint: str, command: dict[str, Any] | None) -> str:
    """Advice for an unfinished checkpoint, from its record of the command."""
    if command and command["source"]:
        return f"To carry on: qneig resume {printable(shlex.quote(checkpoint))}"
    return f"To carry on, {'give the same command' if command else 'make the same call from Python'} again."


def check_checkpoint(path: str, outputs: Outputs) -> None:
    """Find what can be found before the matrix is read."""
    if not os.path.isfile(path):  # One that exists may hold the answer already, and then need not be writable.
        check_checkpoint_path(path)
    if any(output and os.path.realpath(output) == os.path.realpath(path) for output in (outputs.output, outputs.plot)):
        raise ValueError(f"writing {path} would replace the checkpoint. Choose another name.")
    if os.path.exists(path):
        read_header(path)


def record(problem: Problem, keywords: dict[str, Any], outputs: Outputs) -> dict[str, Any]:
    """What ``qneig resume`` needs besides the solver's options. Checkpoints store it, so change no name."""
    paths = {"constraints": keywords.get("constraints"), "output": outputs.output, "plot": outputs.plot}
    paths |= given({"coordinates": keywords.get("coordinates"), "mesh": outputs.mesh})
    can_reread = all(os.path.isfile(keywords[name]) for name in _READ_AGAIN if name in keywords)
    return {
        "folder": os.path.dirname(os.path.realpath(keywords["checkpoint"])),
        "source": problem.source if can_reread else None,
        **{name: path and os.path.realpath(path) for name, path in paths.items()},
        "hz": outputs.hz,
    }


def recall(
    checkpoint: str, options: dict[str, Any], outputs: Outputs, mpi: bool
) -> tuple[str, dict[str, Any], dict[str, Any], Outputs]:
    """The arguments for `solving.solve`."""
    if is_result_file(checkpoint) and not is_checkpoint(checkpoint):
        raise ValueError(f"{checkpoint} is a result, not a checkpoint. `qneig leftmost` starts from it with --x0.")
    header = read_header(checkpoint)
    command = header.command
    if command is None:
        raise ValueError(f"{checkpoint} was written from Python. Make the same call again to carry on.")
    if command["source"] is None:
        raise ValueError(f"the run in {checkpoint} read from a pipe. Give the same command again to carry on.")
    places = _Places(command["folder"], checkpoint)
    reading = {name: value for name, value in command["source"].items() if name in READING_NAMES}
    if "mass" in reading:
        reading["mass"] = places.input(reading["mass"])
    outputs = replace(
        outputs,
        output=outputs.output or places.output(command["output"]),
        plot=outputs.plot or places.output(command["plot"]),
        mesh=outputs.mesh or (command.get("mesh") and places.input(command["mesh"])),
        hz=outputs.hz or command["hz"],
        inherited=outputs.output is None,
    )
    options["certify"] = options["certify"] or None
    keywords = {name: header.options[name] for name in REPEATED} | given(options) | {"checkpoint": checkpoint}
    if keywords["above"] is not None:
        keywords["sigma"] = None
    keywords |= {name: places.input(command[name]) for name in _READ_AGAIN if command.get(name)}
    if keywords["precond"] in set(names(mpi=True)) - set(names(mpi)):
        console.note(f"--precond {keywords['precond']} needs --mpi, so 'auto' takes its place.")
        keywords["precond"] = "auto"
    return places.input(command["source"]["file"]), reading, keywords, outputs


class _Places:
    """Where the files of a run are now, given the folder that its checkpoint was written in."""

    def __init__(self, folder: str, checkpoint: str) -> None:
        self.checkpoint, self.before, self.now = checkpoint, folder, os.path.dirname(os.path.realpath(checkpoint))

    def _moved(self, path: str) -> str:
        return os.path.normpath(os.path.join(self.now, os.path.relpath(path, self.before)))

    def input(self, path: str) -> str:
        """Either place will do, since what is read is checked against the run's fingerprint or its matrix."""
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
        console.note(f"the checkpoint has moved, so {printable(path)} will not be written.")
        return None
