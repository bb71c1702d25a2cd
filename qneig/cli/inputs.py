"""The options that say which matrices to read, and the problem that they describe."""

from __future__ import annotations

import errno
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from qneig.cli import console

if TYPE_CHECKING:
    from qneig.io.matrices import MatrixFile

Command = TypeVar("Command", bound=Callable[..., Any])

STANDARD_INPUT = "-"

_OPTIONS: dict[str, dict[str, Any]] = {
    "--mass": {"metavar": "FILE", "help": "The mass matrix M of A u = λ M u."},
    "--var": {"metavar": "NAME", "help": "Which matrix to read, if FILE holds several."},
    "--mass-var": {"metavar": "NAME", "help": "Which matrix is M, in the --mass file or else in FILE."},
    "--laplacian": {"is_flag": True, "help": "Take FILE as a graph, and use its Laplacian."},
    "--drop-decoupled": {"is_flag": True, "help": "Leave out the rows that have nothing off the diagonal."},
    "--layout": {
        "type": click.Choice(["triplets", "edges", "dense", "abaqus"]),
        "help": "What the rows of a text table are.",
    },
    "--index-base": {"type": click.IntRange(0, 1), "metavar": "0|1", "help": "The index of the first row."},
    "--mirror/--no-mirror": {"default": None, "help": "Fill in a symmetric matrix from one triangle, or do not."},
    "--skip-lines": {"type": click.IntRange(0), "metavar": "N", "help": "The number of lines above a text table."},
    "--decimal": {"type": click.Choice(["point", "comma"]), "help": "The decimal mark; the other groups thousands."},
    "--sum-edges": {"is_flag": True, "help": "Add the weights of an edge that is listed several times."},
}

OPTION_NAMES = tuple(flag.partition("/")[0][2:].replace("-", "_") for flag in _OPTIONS)


@dataclass(frozen=True)
class Problem:
    """The matrices of A u = λ M u, and where they came from.

    Attributes
    ----------
    A, M : csr_array
        M is None for the standard problem.
    labels : sequence of str or None
        What the files call each row: "12.3" for a node and degree of freedom, or a graph's node.
    name : str
        To show. It is the user's text, and may hold any character.
    source : dict or None
        Plain data such that ``load_problem(**source)`` reads the problem again from any folder. None for a pipe.
    format : str
        The name of the format that A was in.
    kept : ndarray of bool or None
        If rows were left out of A and M, marks those of the files that remain. `labels` has them all.
    """

    A: Any
    M: Any
    labels: Sequence[str] | None
    name: str
    source: dict[str, Any] | None
    format: str = ""
    kept: Any = None


def matrix_options(command: Command) -> Command:
    """Add the options in `OPTION_NAMES` to a click command."""
    for flag, settings in reversed(_OPTIONS.items()):
        command = click.option(flag, **settings)(command)
    return command


def load_problem(
    file: str, *, mass: str | None = None, mass_var: str | None = None, drop_decoupled: bool = False, **options: Any
) -> Problem:
    """Read the problem that a command's FILE and `matrix_options` describe. What was assumed goes to standard error.

    `file` and `mass` are each a path, "-" for standard input, or a name in the collection.
    """
    from qneig.io.formats.stored import Hints
    from qneig.io.pencils import read_pencil

    hints = Hints(**options, var_flag="--var")
    mass_layout = None if hints.layout == "edges" else hints.layout
    mass_hints = replace(hints, var=mass_var, var_flag="--mass-var", laplacian=False, layout=mass_layout)
    paths = {name: _locate(name) for name in (file, mass) if name is not None}
    files = {name: _open(name, path) for name, path in paths.items()}
    mass_name = file if mass is None and mass_var is not None else mass
    pencil = read_pencil(files[file], hints, None if mass_name is None else files[mass_name], mass_hints)
    for note in pencil.notes:
        console.say(note, "Note: ")

    source = None
    if all(path is not None and os.path.isfile(path) for path in paths.values()):
        given = {"file": paths[file], "mass": mass and paths[mass], "mass_var": mass_var, **options}
        source = {name: value for name, value in given.items() if value is not None}
        source |= {"drop_decoupled": True} if drop_decoupled else {}
    name = _title(file, hints.var)
    if hints.laplacian:
        name = f"Laplacian of {name}"
    if mass_name is not None:
        name += f" with mass {mass_var if mass_name == file and mass_var else _title(mass_name, mass_var)}"
    problem = Problem(pencil.A, pencil.M, pencil.labels, name, source, pencil.format)
    return _without_decoupled_rows(problem) if drop_decoupled else problem


def _without_decoupled_rows(problem: Problem) -> Problem:
    import numpy as np

    A, M = problem.A, problem.M
    if A.shape[0] != A.shape[1]:
        return problem  # The solver says what is wrong with it.
    kept = np.zeros(A.shape[0], bool)
    for matrix in (A,) if M is None else (A, M):
        rows, columns = matrix.nonzero()
        kept[rows[rows != columns]] = kept[columns[rows != columns]] = True
    if not kept.any():
        raise ValueError("every row is decoupled, so --drop-decoupled leaves nothing to solve.")
    if kept.all():
        return problem
    dropped = console.count(int(np.count_nonzero(~kept)), "decoupled row")
    console.say(f"left out {dropped} of {len(kept):,}. The eigenvectors are zero there.", "Note: ")
    return replace(problem, A=A[kept][:, kept], M=None if M is None else M[kept][:, kept], kept=kept)


def _locate(name: str) -> str | None:
    """Return an absolute path, or None for standard input. A local file wins over a matrix of the collection."""
    if name == STANDARD_INPUT:
        return None
    if os.path.exists(name) and not os.path.isdir(name):
        # Where the name is a descriptor's, such as /dev/stdin, only the file behind it can be read again later.
        is_descriptor = name.startswith("/dev/") and os.path.isfile(name)
        return os.path.realpath(name) if is_descriptor else str(Path(name).absolute())

    from qneig.cli.collection import fetch_with_progress
    from qneig.io.collection import is_name

    if os.path.isdir(name):
        raise OSError(errno.EISDIR, "Is a folder, not a matrix file", name)
    if not is_name(name) or os.path.islink(name):
        raise OSError(errno.ENOENT, os.strerror(errno.ENOENT), name)
    try:
        return str(fetch_with_progress(name))
    except ValueError as error:
        raise ValueError(f"{name}: no such file, and {error}") from None
    except OSError as error:
        raise OSError(f"{name}: no such file here, and {error}") from None


def _open(name: str, path: str | None) -> MatrixFile:
    from qneig.io.matrices import MatrixFile

    if path is not None:
        return MatrixFile(path, name)
    if sys.stdin is None:
        raise ValueError("standard input is closed")
    if sys.stdin.isatty():
        console.say("Reading the matrix from the keyboard. End it with Ctrl-D.")
    return MatrixFile(sys.stdin.buffer, "standard input")


def _title(name: str, var: str | None) -> str:
    title = "standard input" if name == STANDARD_INPUT else os.path.basename(name) if os.path.exists(name) else name
    return title if var is None else f"{var} in {title}"
