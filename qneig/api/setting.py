"""Where a solve runs. This is the serial setting, and `qneig.api.ranks` has the one on MPI."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from qneig.api.choices import team_of
from qneig.eigen.options import Options
from qneig.linalg.intake import as_square, is_complex, is_matrix_free, make_pencil, user_function
from qneig.linalg.operators import MatrixFree
from qneig.linalg.pencil import Frame, Pencil
from qneig.linalg.team import Team, quiet_blas
from qneig.precond.auto import Chooser
from qneig.precond.base import External
from qneig.precond.initial import Builder

if TYPE_CHECKING:
    from qneig.io.checkpoint_files import Checkpoint


class Setting:
    """Call `take` before all else. It leaves this process's `rows` of the `size` in A and M."""

    def __init__(self, team: Team) -> None:
        self.team = team

    def agree(self, **arguments: Any) -> None:
        """Raise ValueError unless every rank was given these arguments."""

    def take(self, A: Any, M: Any) -> None:
        if getattr(M, "_is_preconditioner", False):
            raise ValueError("M is the mass matrix here, unlike in lobpcg and cg: pass a preconditioner as precond")
        self.A, self.M = as_square(A, "A"), None if M is None else as_square(M, "M")
        self.rows = self.size = self.A.shape[0]

    def blas(self) -> contextlib.AbstractContextManager[None]:
        """A matrix-free operator may well be what needs BLAS's threads."""
        return contextlib.nullcontext() if is_matrix_free(self.A) or is_matrix_free(self.M) else quiet_blas()

    def pose(self, options: Options, precond: Any, complex_vectors: bool) -> tuple[Chooser, Frame]:
        """`precond` is the user's own, or None."""
        pencil, frame = make_pencil(self.team, self.A, self.M, complex_vectors or is_complex(precond))
        builder = Builder(pencil, None if precond is None else _external(precond, pencil, frame))
        return Chooser(builder, options.precond, options.drop_tol), frame

    def read(self, path: str) -> Checkpoint:
        from qneig.io.checkpoint_files import read_checkpoint

        return read_checkpoint(path)

    def write(self, path: str, checkpoint: Checkpoint) -> None:
        from qneig.io.checkpoint_files import write_checkpoint

        write_checkpoint(path, checkpoint)


@contextlib.contextmanager
def setting_for(A: Any, threads: int | None) -> Iterator[Setting]:
    """On the ranks of a PETSc Mat, and otherwise in this process."""
    petsc = sys.modules.get("petsc4py.PETSc")  # Whoever has a Mat has imported it.
    if petsc and isinstance(A, petsc.Mat):
        from qneig.api.ranks import on_ranks

        with on_ranks(A, threads) as setting:
            yield setting
        return
    with team_of(threads) as team:
        yield Setting(team)


def _external(precond: Any, pencil: Pencil, frame: Frame) -> External:
    from scipy.sparse.linalg import aslinearoperator

    operator, n = aslinearoperator(as_square(precond, "precond")), pencil.size // frame.copies
    if operator.shape[0] != n:
        raise ValueError(f"precond has {operator.shape[0]} rows, but A has {n}: their sizes must agree")
    return External(MatrixFree(pencil.team, pencil.rows, user_function(operator, "precond", frame, 1 / frame.unit)))
