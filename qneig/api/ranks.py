"""The setting of a solve on MPI. Only the first rank opens a checkpoint, and rows pass through it in pieces."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from petsc4py import PETSc

from qneig.api.setting import Setting
from qneig.arguments import check_integer
from qneig.distributed.auto import SpreadChooser
from qneig.distributed.initial import SpreadBuilder, petsc_preconditioner
from qneig.distributed.intake import check_matrix, local_rows, make_pencil
from qneig.distributed.layout import Layout
from qneig.distributed.team import Ranks
from qneig.eigen.options import Options
from qneig.linalg.pencil import Frame
from qneig.linalg.team import quiet_blas
from qneig.precond.auto import Chooser
from qneig.precond.base import Preconditioner

if TYPE_CHECKING:
    from qneig.io.checkpoint_files import Checkpoint


class _RankSetting(Setting):
    team: Ranks

    def agree(self, **arguments: Any) -> None:
        for rank, theirs in enumerate(everyones := self.team.gather(arguments)):
            for name, value in everyones[0].items():
                if theirs[name] != value:
                    raise ValueError(f"{name} must be the same on all ranks, but differs between ranks 0 and {rank}")

    def take(self, A: Any, M: Any) -> None:
        with self.team.together():
            check_matrix(A, "A", A)
            if M is not None:
                check_matrix(M, "M", A)
        self._given, self._layout = A, Layout.of(self.team, A.getLocalSize()[0])
        self.A, self.M = (None if B is None else local_rows(self._layout, B) for B in (A, M))
        self.rows, self.size = self._layout.rows, self._layout.size

    def blas(self) -> contextlib.AbstractContextManager[None]:
        return quiet_blas()

    def pose(self, options: Options, precond: Any, complex_vectors: bool) -> tuple[Chooser, Frame]:
        self.team.check_arithmetic()
        if self.team.any(complex_vectors):
            raise ValueError("complex constraints are serial only")
        pencil, frame = make_pencil(self._layout, self.A, self.M)
        user = None if precond is None else self._external(precond, frame)
        builder = SpreadBuilder(pencil, self._layout, self._given, user)
        return SpreadChooser(builder, options.precond, options.drop_tol), frame

    def _external(self, precond: Any, frame: Frame) -> Preconditioner:
        is_pc = isinstance(precond, PETSc.PC)
        with self.team.together():
            if not (is_pc or isinstance(precond, PETSc.Mat)):
                raise ValueError("with a PETSc Mat, precond is a name, a PETSc PC or a Mat: others are serial only")
            matrix = precond.getOperators()[1] if is_pc else precond
            if is_pc and not (matrix.getType() and precond.getType()):
                raise ValueError("the PC in precond is not ready: call its setType() and setOperators()")
            check_matrix(matrix, "precond", self._given)
        if is_pc:
            return petsc_preconditioner(self._layout, precond.apply, frame.unit, f"PETSc's {precond.getType()}")
        return petsc_preconditioner(self._layout, precond.mult, frame.unit, "the Mat that was passed")

    def read(self, path: str) -> Checkpoint:
        from qneig.io.checkpoint_files import read_checkpoint

        saved: Any = None
        with self.team.together():
            saved = None if self.team.rank else read_checkpoint(path, mapped=True)
        rest = self.team.mail.bcast(saved and saved.with_arrays(X[:0].copy() for X in saved.arrays))
        return rest.with_arrays([self._layout.deal(X) for X in (saved or rest).arrays])

    def write(self, path: str, checkpoint: Checkpoint) -> None:
        from qneig.io.checkpoint_files import write_checkpoint

        self._layout.lend(checkpoint.arrays, lambda *whole: write_checkpoint(path, checkpoint.with_arrays(whole)))


@contextlib.contextmanager
def on_ranks(A: Any, threads: int | None) -> Iterator[Setting]:
    if not A:
        raise ValueError("A is a PETSc Mat that has not been created, or has been destroyed")
    with Ranks(A.getComm().tompi4py()) as team:
        with team.together():
            check_integer("threads", threads, 1, optional=True)
        team.threads = threads or 1
        yield _RankSetting(team)
