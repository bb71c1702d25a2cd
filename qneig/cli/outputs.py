"""Where a solve's result goes: standard output, a result file and a picture."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from qneig.cli import errors
from qneig.cli.messages import in_flags
from qneig.display import console
from qneig.display.text import printable

if TYPE_CHECKING:
    from qneig.io.result_files import SavedResult


@dataclass(frozen=True)
class Outputs:
    """The values of `options.output_options`, and of ``--hz`` where a command has it."""

    output: str | None = None
    plot: str | None = None
    as_json: bool = False
    quiet: bool = False
    hz: bool = False
    inherited: bool = False  # the name of the output comes from a checkpoint, and was not given to this run

    @classmethod
    def take(cls, options: dict[str, Any]) -> Outputs:
        """Remove the output options from a command's keywords."""
        return cls(**{field.name: options.pop(field.name) for field in fields(cls) if field.name in options})

    def check(self, inputs: Iterable[Any] = (), vector_bytes: int = 0) -> None:
        """Find before the solve whatever would stop the files being written. None may replace one of `inputs`."""
        from qneig.cli.figures import check_figure_path
        from qneig.io.result_files import check_result_path

        try:
            if self.output is not None:
                check_result_path(self.output, vector_bytes)
            if self.plot is not None:
                check_figure_path(self.plot)
        except OSError as error:
            raise ValueError(f"cannot write {error.filename}: {error.strerror}. Choose another path.") from error
        existing = [path for path in (self.output, self.plot) if path and os.path.exists(path)]
        for source in inputs:
            for path in existing:
                if isinstance(source, str) and os.path.exists(source) and os.path.samefile(source, path):
                    raise ValueError(f"writing {path} would replace an input of this run. Choose another name.")

    def deliver(self, saved: SavedResult, failure: str | None = None) -> None:
        """Print the result, write the files, and exit with the run's status. No output's failure costs another.

        `failure` says why the run did not converge, if it did not.
        """
        from qneig.cli.figures import write_figure
        from qneig.cli.report import show_result
        from qneig.io.result_files import write_result_file

        context = click.get_current_context()
        if self.inherited and self.output and _holds_better(self.output, saved.result):
            name = printable(self.output)
            console.say(f"{name} holds a better result, and was kept. Name it with -o to replace it.", "Note: ")
            return replace(self, output=None).deliver(saved, failure)
        written = [
            self._attempt(None, partial(show_result, saved, self.as_json, self.hz)),
            self.output is None or self._attempt(self.output, partial(write_result_file, self.output, saved)),
            self.plot is None or self._attempt(self.plot, partial(write_figure, self.plot, [(saved.problem, saved)])),
        ]
        if failure is not None:
            console.say(in_flags(failure, context.command), "Error: ")
            context.exit(errors.NOT_CONVERGED)
        context.exit(0 if all(written) else errors.BAD_INPUT)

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


def _holds_better(path: str, result: Any) -> bool:
    """Whether the file has converged pairs that this result lacks."""
    from qneig.io.result_files import read_result_file

    try:
        earlier = read_result_file(path, mapped=True).result
    except (OSError, ValueError):
        return False
    pairs = len(getattr(earlier, "eigenvalues", ()))
    return earlier.converged and (not result.converged or len(result.eigenvalues) < pairs)
