"""Reads the problem that a command's arguments describe onto the back end, and the vectors that go with it.

The first rank reads the files and hands out the rows. Only from a PETSc file can each rank read its own rows, so that
no rank has to hold the whole matrix.
"""

from __future__ import annotations

import errno
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qneig.cli.collection import fetch_with_progress
from qneig.cli.errors import advice_on_missing, similar_file
from qneig.display import console
from qneig.display.text import count, printable
from qneig.io.exports import is_written_csv
from qneig.io.formats.stored import Hints, choose_by_place
from qneig.io.matrices import MatrixFile
from qneig.io.models import Pencil, check_same_shape, read_pencil
from qneig.io.result_files import is_result_file, read_result_file

if TYPE_CHECKING:
    from qneig.backend.serial import Backend

STANDARD_INPUT = "-"
_PETSC = "PETSc binary"


@dataclass(frozen=True, kw_only=True)
class Problem(Pencil):
    """The matrices of a command, and where they came from."""

    rows: int  # of A, on all ranks together
    name: str  # to show; it is the user's text, and may hold any character
    source: dict[str, Any] | None  # ``load_problem(**source)`` reads it again from any folder; None for a pipe

    @property
    def file_rows(self) -> int:
        """The rows of an eigenvector as it is saved, with any that were left out."""
        return self.rows if self.kept is None else len(self.kept)


def load_problem(file: str, **reading: Any) -> Problem:
    """Read the problem that a command's FILE and reading options describe. What was assumed goes to standard error.

    `file` and the option `mass` are each a path, "-" for standard input, or a name in the collection.
    """
    options, mass = dict(reading), _mass_file(file, reading)
    _, mass_var, drop_decoupled = (options.pop(name, None) for name in ("mass", "mass_var", "drop_decoupled"))
    hints = Hints(**options, var_flag="--var")
    paths = {name: _locate(name) for name in (file, mass) if name is not None}
    files: dict[Any, MatrixFile] = {name: _open(name, path) for name, path in paths.items()}
    pencil = read_pencil(files[file], hints, files.get(mass), mass_var, drop_decoupled=bool(drop_decoupled))
    console.note(*pencil.notes)
    name, source = _origin(file, reading, paths)
    return Problem(**vars(pencil), rows=pencil.A.shape[0], name=name, source=source)


def _mass_file(file: str, reading: dict[str, Any]) -> str | None:
    """The argument that M is read from, if there is an M."""
    return file if reading.get("mass") is None and reading.get("mass_var") is not None else reading.get("mass")


def _origin(file: str, reading: dict[str, Any], paths: Mapping[str, str | None]) -> tuple[str, dict[str, Any] | None]:
    """The `name` and `source` of a `Problem`, given the absolute path that each argument stands for."""
    mass, mass_var = _mass_file(file, reading), reading.get("mass_var")
    name = _title(file, reading.get("var"))
    if form := reading.get("laplacian"):
        name = f"{form} Laplacian of {name}" if isinstance(form, str) else f"Laplacian of {name}"
    if mass is not None:
        name += f" with mass {mass_var if mass == file and mass_var else _title(mass, mass_var)}"
    if not all(path is not None and os.path.isfile(path) for path in paths.values()):
        return name, None
    source = reading | {"file": paths[file], "mass": reading.get("mass") and paths[reading["mass"]]}
    return name, {option: value for option, value in source.items() if value is not None}


def read_vectors(path: str, problem: Problem) -> Any:
    """The eigenvectors of a result, or the columns of a matrix, with the rows that the solver is given."""
    columns, kept = _read_columns(path), problem.kept
    if columns.shape[0] != problem.file_rows:
        raise ValueError(
            f"{path} has {count(columns.shape[0], 'row')}, but the matrix has {problem.file_rows:,}. "
            "Give vectors of the same problem, one in each column."
        )
    return columns if kept is None else columns[kept]


def _read_columns(path: str) -> Any:
    if is_result_file(path):
        result = read_result_file(path, mapped=True).result
        if not hasattr(result, "eigenvectors"):
            raise ValueError(f"{path} holds no eigenvectors. Give a result of `qneig leftmost`.")
        return result.eigenvectors
    if is_written_csv(path):  # Its first column would pass for one more vector.
        raise ValueError(f"{path} is an export for other programs. Save the result as .h5, and give that.")
    file = MatrixFile(path)
    try:
        stored = file.read(Hints())
    except ValueError:  # A tall table of text passes for a faulty list of entries.
        stored = file.read(Hints(layout="dense"))
    console.note(*stored.notes)
    if stored.matrix.shape[0] == stored.matrix.shape[1] > 1:
        raise ValueError(f"{path} holds a square matrix. Give a result, or a file with one column for each vector.")
    return stored.matrix.tocsr()


def _locate(name: str) -> str | None:
    """Return an absolute path, or None for standard input. What is local wins over the collection."""
    if name == STANDARD_INPUT:
        return None
    if os.path.exists(name) and not os.path.isdir(name):
        # Where the name is a descriptor's, such as /dev/stdin, only the file behind it can be read again later.
        is_descriptor = name.startswith("/dev/") and os.path.isfile(name)
        return os.path.realpath(name) if is_descriptor else str(Path(name).absolute())

    from qneig.io.collection import is_name  # It loads the modules for the network, which a local file does not need.

    if os.path.isdir(name):
        raise OSError(errno.EISDIR, "Is a folder. Name a matrix file in it", name)
    if not is_name(name) or os.path.islink(name):
        raise OSError(errno.ENOENT, os.strerror(errno.ENOENT), name)
    if os.path.isdir(folder := os.path.dirname(name)):
        raise ValueError(
            f"{name}: no such file. {advice_on_missing(name)} As {folder} is a folder here, the collection was not "
            "asked: `qneig fetch` gives the path of one of its matrices."
        )
    try:
        return str(fetch_with_progress(name))
    except (ValueError, OSError) as error:
        similar = f" (the closest is {printable(path)})" if (path := similar_file(name)) else ""
        raise ValueError(f"{name}: no such file{similar}, and {error}") from None


def _open(name: str, path: str | None) -> MatrixFile:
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


def load_onto(backend: Backend, file: str, reading: dict[str, Any], describe: Callable[[Problem], Any]) -> Any:
    """The problem, and what `describe` makes of its whole matrices: None if the ranks read them in pieces.

    The labels and the description are on the first rank alone.
    """
    if places := backend.once(lambda: _places(backend, file, reading)):
        paths = {path: os.path.abspath(path) for path in (file, reading.get("mass")) if path}
        A, M = backend.read_matrices(places)
        name, source = _origin(file, reading, paths)
        return Problem(A, M, None, _PETSC, [], rows=places[0].size, name=name, source=source), None
    whole = backend.on_first(lambda: load_problem(file, **reading))
    description = backend.on_first(lambda: describe(whole))
    outline = backend.once(lambda: replace(whole, A=None, M=None, labels=None))
    problem = whole or outline
    if backend.distributed and problem.format == _PETSC:
        console.note("with this file or these options, the first rank has to read the whole matrix.")
    A, M = backend.scatter_matrices(problem.A, problem.M)
    return replace(problem, A=A, M=M), description


def _places(backend: Backend, file: str, reading: dict[str, Any]) -> tuple[Any, Any] | None:
    """Where A and M are, if each rank can read its own rows of both."""
    mass, found = _mass_file(file, reading), []
    if any(map(reading.get, ("laplacian", "drop_decoupled", "weights"))) or reading.get("mirror") is not None:
        return None
    for path, key in [(file, "var"), *([(mass, "mass_var")] if mass else [])]:
        if not (places := backend.find_matrices(path)):
            return None
        hints = Hints(var=reading.get(key), var_flag="--" + key.replace("_", "-"))
        found.append(places[choose_by_place([(place.size, place.size) for place in places], hints)])
    check_same_shape((found[0].size,) * 2, (found[-1].size,) * 2)
    return found[0], found[1] if mass else None
