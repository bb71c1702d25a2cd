"""``--mpi``: the first rank looks after the files, except that each reads its own rows of a PETSc matrix."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from qneig.cli import console
from qneig.cli.inputs import Problem, load_problem, mass_file, name_and_source
from qneig.cli.outputs import Outputs
from qneig.cli.sites import Site
from qneig.distributed.intake import to_petsc
from qneig.distributed.layout import Layout
from qneig.distributed.loading import Place, find_matrices, read_rows
from qneig.distributed.team import Ranks
from qneig.io.checkpoint_files import Origin
from qneig.io.containers import hdf5
from qneig.io.formats.stored import Hints, choose
from qneig.io.pencils import check_same_shape
from qneig.io.result_files import CONTAINERS
from qneig.linalg.intake import as_square, is_complex
from qneig.results import EigenResult


class _RankSite(Site):
    def __init__(self, team: Ranks) -> None:
        self.team = team

    def _on_first(self, function: Callable[[], Any]) -> Any:
        """Its result stays on the first rank, and its error is raised on all."""
        with self.team.together():
            return None if self.team.rank else function()

    def once(self, function: Callable[[], Any]) -> Any:
        return self.team.mail.bcast(self._on_first(function))

    def load(self, file: str, reading: dict[str, Any]) -> Problem:
        places = self.once(lambda: _places(file, reading))
        self._in_pieces = places is not None
        if places is not None:
            self._layout = Layout.even(self.team, places[0].size)
            problem = _described(file, reading, places[0].size)
            rows = [place and read_rows(self._layout, place) for place in places]
        else:
            whole = self._on_first(lambda: _load_whole(file, reading))
            problem = self.once(lambda: replace(whole, A=None, M=whole.M is not None, labels=None))
            self._layout = Layout.even(self.team, problem.rows)
            rows = [self._layout.deal(whole and whole.A), self._layout.deal(whole and whole.M) if problem.M else None]
            problem = whole or problem
        A, M = (None if part is None else to_petsc(self._layout, part) for part in rows)
        return replace(problem, A=A, M=M)

    def rows(self, read: Callable[[], Any]) -> Any:
        return self._layout.deal(self._on_first(read))

    def check_room(self, outputs: Outputs, problem: Problem, k: int) -> None:
        if self._in_pieces and outputs.output and CONTAINERS[Path(outputs.output).suffix.lower()] is not hdf5:
            raise ValueError(f"with --mpi no rank holds whole vectors to write to {outputs.output}: use .h5.")
        self.once(lambda: outputs.check(vector_bytes=8 * problem.vector_entries(k)))

    def deliver(self, outputs: Outputs, origin: Origin, result: EigenResult, failure: str | None) -> None:
        def deliver(vectors: Any) -> None:
            whole = replace(result, eigenvectors=vectors if self._in_pieces else vectors[:])
            outputs.deliver(origin.present(whole), failure)

        self._layout.lend([result.eigenvectors], deliver)


def _places(file: str, reading: dict[str, Any]) -> tuple[Place, Place | None] | None:
    """Where A and M are, if each rank can read its own rows of both."""
    mass = mass_file(file, reading)
    if reading.get("laplacian") or reading.get("drop_decoupled") or reading.get("mirror") is not None:
        return None
    found: list[Place] = []
    for path, key in [(file, "var"), *([(mass, "mass_var")] if mass else [])]:
        named = {str(number): place for number, place in enumerate(find_matrices(path), 1)}
        if not named:
            return None
        hints = Hints(var=reading.get(key), var_flag="--" + key.replace("_", "-"))
        found.append(named[choose({name: (place.size,) * 2 for name, place in named.items()}, hints)])
    check_same_shape((found[0].size,) * 2, (found[-1].size,) * 2)
    return found[0], found[1] if mass else None


def _described(file: str, reading: dict[str, Any], rows: int) -> Problem:
    """A problem in PETSc files, less its matrices."""
    paths = {path: os.path.abspath(path) for path in (file, reading.get("mass")) if path}
    return Problem(None, None, rows, None, *name_and_source(file, reading, paths), "PETSc binary")


def _load_whole(file: str, reading: dict[str, Any]) -> Problem:
    problem = load_problem(file, **reading)
    if is_complex(problem.A) or is_complex(problem.M):
        raise ValueError("a complex matrix is serial only: leave out --mpi.")
    if problem.format == "PETSc binary":
        console.say("with this file or these options, the first rank has to read the whole matrix.", "Note: ")
    return replace(problem, A=as_square(problem.A, "A"), M=None if problem.M is None else as_square(problem.M, "M"))


@contextmanager
def on_all_ranks() -> Iterator[Site]:
    with Ranks(MPI.COMM_WORLD) as team:
        yield _RankSite(team)
