"""The back end of an MPI job. Each rank holds a range of rows of the PETSc matrices, and of every vector."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from qneig.backend.serial import Backend
from qneig.distributed.context import DistributedContext
from qneig.distributed.loading import find_matrices, read_rows
from qneig.distributed.pencil import check_matrix, local_rows, make_pencil, to_petsc
from qneig.distributed.preconditioners import petsc_preconditioner
from qneig.distributed.team import Layout, Ranks
from qneig.linalg.intake import as_square, is_complex
from qneig.linalg.operators import Preconditioner, times
from qneig.linalg.pencil import PLAIN, Names, Transform
from qneig.linalg.team import quiet_blas
from qneig.precond.context import Context


class PetscBackend(Backend):
    team: Ranks
    distributed = True

    def __init__(self, communicator: Any) -> None:
        super().__init__(Ranks(communicator))
        self.ranks_on_node = self.team.ranks_on_node

    def once(self, function: Callable[[], Any]) -> Any:
        return self.team.mail.bcast(self.on_first(function))

    def agree(self, **arguments: Any) -> None:
        for rank, theirs in enumerate(everyones := self.team.gather(arguments)):
            for name, value in everyones[0].items():
                if theirs[name] != value:
                    raise ValueError(f"{name} must be the same on all ranks, but differs between ranks 0 and {rank}")

    def scatter(self, whole: Any) -> Any:
        return self._layout.deal(whole)

    def gather(self, arrays: Sequence[Any], function: Callable[..., Any]) -> None:
        self._layout.lend(arrays, function)

    def own_rows(self, columns: Any) -> Any:
        if not isinstance(columns, PETSc.Mat):
            return columns
        indptr, indices, data = columns.getValuesCSR()
        return sp.csr_array((data, indices, indptr), shape=(len(indptr) - 1, columns.getSize()[1]))

    def scatter_matrices(self, A: Any, M: Any) -> tuple[Any, Any]:
        def checked() -> list[Any]:
            if is_complex(A) or is_complex(M):
                raise ValueError("a complex matrix is serial only: leave out --mpi.")
            return [as_square(B, name) for B, name in ((A, "A"), (M, "M")) if B is not None]

        whole = self.on_first(checked)
        size, count = self.once(lambda: (whole[0].shape[0], len(whole)))
        self._layout = Layout.even(self.team, size)
        matrices = [to_petsc(self._layout, self.scatter(whole and whole[which])) for which in range(count)]
        return matrices[0], matrices[1] if count > 1 else None

    def find_matrices(self, path: str) -> list[Any]:
        return find_matrices(path)

    def read_matrices(self, places: Sequence[Any]) -> list[Any]:
        self._layout = Layout.even(self.team, places[0].size)
        return [place and to_petsc(self._layout, read_rows(self._layout, place)) for place in places]

    def take(self, A: Any, M: Any, threads: int | None, names: Names = PLAIN) -> None:
        with self.team.together():
            check_matrix(A, names.A, A)
            if M is not None:
                check_matrix(M, names.M, A)
        self._given, self._layout = A, Layout.of(self.team, A.getLocalSize()[0])
        self._hold(local_rows(self._layout, A), None if M is None else local_rows(self._layout, M), names)
        self.rows, self.size, self.team.threads = self._layout.rows, self._layout.size, threads or 1

    def mass_products(self, X: np.ndarray, Y: np.ndarray) -> Callable[[], np.ndarray]:
        M, unit = self._mass
        products = unit * self.team.sum(X.T @ times(M, Y))  # It takes all ranks, so it cannot be put off.
        return lambda: products

    def limit_blas(self) -> contextlib.AbstractContextManager[None]:
        return quiet_blas()

    def prepare(
        self, A: Any, M: Any, drop_tol: Any, precond: Any, complex_vectors: bool, seed: int = 0
    ) -> tuple[Context, Transform]:
        self.team.check_arithmetic()
        if self.team.any(complex_vectors):
            raise ValueError("complex constraints are serial only")
        pencil, transform = make_pencil(self._layout, A, M, self.names, seed)
        self._mass = pencil.M, transform.mass_unit
        user = None if precond is None else self._external(precond, transform)
        return DistributedContext(pencil, drop_tol, user, self._layout, self._given), transform

    def _external(self, precond: Any, transform: Transform) -> Preconditioner:
        is_pc = isinstance(precond, PETSc.PC)
        with self.team.together():
            if not (is_pc or isinstance(precond, PETSc.Mat)):
                raise ValueError("with a PETSc Mat, precond is a name, a PETSc PC or a Mat: others are serial only")
            matrix = precond.getOperators()[1] if is_pc else precond
            if is_pc and not (matrix.getType() and precond.getType()):
                raise ValueError("the PC in precond is not ready: call its setType() and setOperators()")
            check_matrix(matrix, "precond", self._given)
        if is_pc:
            return petsc_preconditioner(self._layout, precond.apply, transform.unit, f"PETSc's {precond.getType()}")
        return petsc_preconditioner(self._layout, precond.mult, transform.unit, "the Mat that was passed")
