"""Where a solve's result goes: standard output, a result file or an export, and a picture."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import click

from qneig.cli.errors import BAD_INPUT, NOT_CONVERGED, in_flags
from qneig.display import console
from qneig.display.reports import eigen_report, largest_at, newton_report
from qneig.display.tables import as_text
from qneig.display.text import count, printable
from qneig.io import containers, exports, result_files
from qneig.io.atomic import check_writable
from qneig.io.exports import CSV, VTU, ModeShapes
from qneig.io.meshes.mesh import require_meshio
from qneig.io.result_files import SavedResult, to_plain
from qneig.results import NewtonResult

# The fields of a result that have an entry for each unknown, which JSON leaves out.
_LONG = ("eigenvectors", "x", "labels")


@dataclass(frozen=True)
class Outputs:
    """The values of `options.OUTPUTS`, and of ``--hz`` and ``--mesh`` where a command has them."""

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
        sources = [source for source in inputs if isinstance(source, str) and os.path.exists(source)]
        for path in (self.output, self.plot):
            if path and os.path.exists(path) and any(os.path.samefile(source, path) for source in sources):
                raise ValueError(f"writing {path} would replace an input of this run. Choose another name.")

    def _check_output(self, path: str, vector_bytes: int) -> None:
        if self.suffix in containers.BY_SUFFIX:
            return result_files.check_result_path(path, vector_bytes)
        if self.suffix == VTU:
            require_meshio(f"writing {path}")
            if self.mesh is None:
                raise ValueError(f"{path} needs the mesh to draw the modes on: add --mesh FILE.")
        elif self.suffix != CSV:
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
            console.note(f"{name} holds a better result, and was kept. Name it with -o to replace it.")
            return replace(self, output=None).deliver(saved, failure)
        written = [
            self._attempt(None, partial(show_result, saved, self.as_json, self.hz)),
            self.output is None or self._attempt(self.output, partial(self._write, self.output, saved, shapes)),
            self.plot is None or self._attempt(self.plot, partial(draw, self.plot, [(saved.problem, saved)])),
        ]
        if failure is not None:
            console.say(in_flags(failure, context.command), "Error: ")
            context.exit(NOT_CONVERGED)
        context.exit(0 if all(written) else BAD_INPUT)

    def _write(self, path: str, saved: SavedResult, shapes: ModeShapes | None) -> None:
        if self.suffix == VTU:
            assert shapes is not None
            shapes.write(path, saved.result, self.hz)
        elif self.suffix != CSV:
            result_files.write_result_file(path, saved)
        elif respelt := exports.write_csv(path, saved):
            console.note(
                f"{respelt:,} of the names in {path} were respelt, so that no program obeys them: a name that looks "
                "like a formula has an apostrophe before it, and a control character is an escape."
            )

    def _holds_better(self, path: str, result: Any) -> bool:
        """Whether the file has converged eigenvectors that this result lacks."""
        counter = exports.count_converged if self.suffix in (CSV, VTU) else result_files.count_converged
        try:
            return counter(path) > (len(result.eigenvalues) if result.converged else 0)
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


def show_result(saved: SavedResult, as_json: bool = False, hz: bool = False) -> None:
    result = saved.result
    document = {field.name: getattr(result, field.name) for field in fields(result) if field.name not in _LONG}
    document["problem"] = saved.problem
    if isinstance(result, NewtonResult):
        if as_json:
            return show_json(document | {"rows": result.x.size, "min": result.x.min(), "max": result.x.max()})
        subject = f"{saved.problem or 'A system'} ({count(result.x.size, 'unknown')})"
        return console.show(as_text(newton_report(result, subject)))
    if not as_json:
        subject = f"{saved.problem or 'A matrix'} ({count(len(result.eigenvectors), 'row')})"
        return console.show(as_text(eigen_report(result, subject, saved.labels, hz=hz)))
    document["rows"] = len(result.eigenvectors)
    if hz:
        document["frequencies_hz"] = result.frequencies
    if saved.labels is not None:
        document["largest_at"] = largest_at(result, saved.labels)
    show_json(document)


def show_json(value: Any) -> None:
    """Print strict JSON, in which null stands for a number that is not finite."""
    console.show(json.dumps(to_plain(value, non_finite=lambda _: None), allow_nan=False))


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
