"""Where a solve's result goes: standard output, a result file or an export, and a picture."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import click

from qneig.cli import errors
from qneig.cli.messages import in_flags
from qneig.cli.report import show_result
from qneig.display import console
from qneig.display.text import printable
from qneig.io import csv_vectors, result_files
from qneig.io.atomic import check_writable
from qneig.io.meshes import mode_shapes
from qneig.io.meshes.mesh import require_meshio
from qneig.io.meshes.mode_shapes import ModeShapes
from qneig.io.result_files import SavedResult

# The two exports, which hold the vectors alone.
_CSV, _VTU = ".csv", ".vtu"


@dataclass(frozen=True)
class Outputs:
    """The values of `options.output_options`, and of ``--hz`` and ``--mesh`` where a command has them."""

    output: str | None = None
    plot: str | None = None
    as_json: bool = False
    quiet: bool = False
    hz: bool = False
    mesh: str | None = None
    inherited: bool = False  # the name of the output comes from a checkpoint, and was not given to this run

    @classmethod
    def take(cls, options: dict[str, Any]) -> Outputs:
        """Remove the output options from a command's keywords."""
        return cls(**{field.name: options.pop(field.name) for field in fields(cls) if field.name in options})

    @property
    def suffix(self) -> str:
        return os.path.splitext(self.output or "")[1].lower()

    def check(self, inputs: Iterable[Any] = (), vector_bytes: int = 0) -> None:
        """Find before the solve whatever would stop the files being written. None may replace one of `inputs`."""
        try:
            if self.output is not None:
                self._check_output(self.output, vector_bytes)
            if self.plot is not None:
                _check_figure_path(self.plot)
        except OSError as error:
            raise ValueError(f"cannot write {error.filename}: {error.strerror}. Choose another path.") from error
        existing = [path for path in (self.output, self.plot) if path and os.path.exists(path)]
        for source in inputs:
            for path in existing:
                if isinstance(source, str) and os.path.exists(source) and os.path.samefile(source, path):
                    raise ValueError(f"writing {path} would replace an input of this run. Choose another name.")

    def _check_output(self, path: str, vector_bytes: int) -> None:
        if self.suffix in result_files.CONTAINERS:
            return result_files.check_result_path(path, vector_bytes)
        if self.suffix == _VTU:
            require_meshio(f"writing {path}")
            if self.mesh is None:
                raise ValueError(f"{path} needs the mesh to draw the modes on: add --mesh FILE.")
        elif self.suffix != _CSV:
            raise ValueError(
                f"cannot tell what to write to {path}: end its name in .h5, .npz, .mat or .mtx for the whole result, "
                "or in .csv or .vtu for the vectors alone."
            )
        check_writable(path)

    def deliver(self, saved: SavedResult, failure: str | None = None, shapes: ModeShapes | None = None) -> None:
        """Print the result, write the files, and exit with the run's status. No output's failure costs another.

        `failure` says why the run did not converge, if it did not. `shapes` is needed for a .vtu file.
        """
        context = click.get_current_context()
        if self.inherited and self.output and self._holds_better(self.output, saved.result):
            name = printable(self.output)
            console.say(f"{name} holds a better result, and was kept. Name it with -o to replace it.", "Note: ")
            return replace(self, output=None).deliver(saved, failure)
        written = [
            self._attempt(None, partial(show_result, saved, self.as_json, self.hz)),
            self.output is None or self._attempt(self.output, partial(self._write, self.output, saved, shapes)),
            self.plot is None or self._attempt(self.plot, partial(draw, self.plot, [(saved.problem, saved)])),
        ]
        if failure is not None:
            console.say(in_flags(failure, context.command), "Error: ")
            context.exit(errors.NOT_CONVERGED)
        context.exit(0 if all(written) else errors.BAD_INPUT)

    def _write(self, path: str, saved: SavedResult, shapes: ModeShapes | None) -> None:
        if self.suffix == _VTU:
            assert shapes is not None
            shapes.write(path, saved.result, self.hz)
        elif self.suffix != _CSV:
            result_files.write_result_file(path, saved)
        elif respelt := csv_vectors.write_csv(path, saved):
            console.say(
                f"{respelt:,} of the names in {path} were respelt, so that no program obeys them: a name that looks "
                "like a formula has an apostrophe before it, and a control character is an escape.",
                "Note: ",
            )

    def _holds_better(self, path: str, result: Any) -> bool:
        """Whether the file has converged eigenvectors that this result lacks."""
        kind = {_CSV: csv_vectors, _VTU: mode_shapes}.get(self.suffix, result_files)
        try:
            return kind.count_converged(path) > (len(result.eigenvalues) if result.converged else 0)
        except (OSError, ValueError):
            return False

    def _attempt(self, path: str | None, write: Callable[[], None]) -> bool:
        try:
            write()
        except (OSError, ValueError, MemoryError) as error:
            cause = getattr(error, "strerror", None) or str(error) or "out of memory"
            console.say(f"could not write {path or 'to standard output'}: {cause}.", "Error: ")
            return False
        if path and not self.quiet:
            console.say(f"Wrote {printable(path)}")
        return True


def _check_figure_path(path: str) -> None:
    """Raise now what `draw` would raise for want of matplotlib or of a usable path."""
    if os.path.splitext(path)[1].lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"cannot tell what to draw in {path}: end its name in .png, .pdf or .svg")
    if find_spec("matplotlib") is None:
        raise ValueError('plots need the extra "plot". Install it with `pip install matplotlib`.')
    check_writable(path)


def draw(path: str, runs: list[tuple[str, SavedResult]]) -> None:
    """Save a picture of the named runs. Only now is matplotlib imported."""
    from qneig.cli.figures import write_figure

    write_figure(path, runs)
