"""The back end of one process. `qneig.backend.petsc` overrides what differs under MPI."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from functools import cache
from pkgutil import resolve_name
from typing import Any

import numpy as np
import scipy.sparse as sp

from qneig.linalg.intake import as_square, is_complex, is_matrix_free, make_pencil, user_function
from qneig.linalg.operators import MatrixFree
from qneig.linalg.pencil import PLAIN, Names, Negated, Pencil, Transform
from qneig.linalg.team import Team, default_threads, quiet_blas
from qneig.precond.base import External
from qneig.precond.context import Context
from qneig.precond.table import KINDS

# Import the kinds now, and not during a solve: a child that is forked in the middle of an import cannot finish it.
for _entry in KINDS.values():
    if _entry.serial:
        resolve_name(_entry.serial)


class Backend:
    """Use it in a ``with`` block. Under MPI every rank makes the same calls, and only the first touches a file."""

    distributed, ranks_on_node = False, 1

    def __init__(self, team: Team | None = None) -> None:
        self.team = team or Team()

    def __enter__(self) -> Backend:
        self.team.reductions = 0
        return self

    def __exit__(self, *details: object) -> None:
        self.team.__exit__(*details)

    def on_first(self, function: Callable[[], Any]) -> Any:
        """Call a function on the first rank. Its result stays there, and its error is raised on all."""
        with self.team.together():
            return None if self.team.rank else function()

    def once(self, function: Callable[[], Any]) -> Any:
        """As `on_first`, but all ranks get the result."""
        return function()

    def agree(self, **arguments: Any) -> None:
        """Raise ValueError unless every rank was given these arguments."""

    def scatter(self, whole: Any) -> Any:
        """This rank's rows of an array that the first rank has."""
        return whole

    def gather(self, arrays: Sequence[Any], function: Callable[..., Any]) -> None:
        """Call a function on the first rank with these arrays made whole. It may only take slices of their rows."""
        function(*arrays)

    def own_rows(self, columns: Any) -> Any:
        """This rank's rows of an argument that may be a distributed matrix."""
        return columns

    def scatter_matrices(self, A: Any, M: Any) -> tuple[Any, Any]:
        """The matrices that the first rank has read, as `take` wants them."""
        return A, M

    def find_matrices(self, path: str) -> list[Any]:
        """The places of the matrices in a file, if each rank can read its own rows of them with `read_matrices`."""
        return []

    def read_matrices(self, places: Sequence[Any]) -> list[Any]:
        raise NotImplementedError

    def take(self, A: Any, M: Any, threads: int | None, names: Names = PLAIN) -> None:
        """Check the matrices of a solve. A and M are then this rank's `rows` of them, out of `size`.

        A is negated if its name says so. A dense array stays one until `make_sparse`.
        """
        if getattr(M, "_is_preconditioner", False):
            raise ValueError("M is the mass matrix here, unlike in lobpcg and cg: pass a preconditioner as precond")
        self._hold(as_square(A, names.A, True), None if M is None else as_square(M, names.M, True), names)
        self.rows = self.size = self.A.shape[0]
        self.team.threads = threads or default_threads()

    def _hold(self, A: Any, M: Any, names: Names) -> None:
        if isinstance(names.A, Negated) and sp.issparse(A):  # It shares its indices with the user's.
            A = sp.csr_array((-A.data if A.dtype.kind in "fc" else -1.0 * A.data, A.indices, A.indptr), shape=A.shape)
        elif isinstance(names.A, Negated):
            A = -A
        self.A, self.M, self.names = A, M, names

    def make_sparse(self) -> None:
        self.A, self.M = (as_square(B, "A") if isinstance(B, np.ndarray) else B for B in (self.A, self.M))

    def mass_products(self, X: np.ndarray, Y: np.ndarray) -> Callable[[], np.ndarray]:
        """After a solve: a function that gives ``Xᴴ M Y``, even if the user has changed M since.

        The product with a stored M is put off until then, since most callers never ask for it.
        """
        M = None if self.M is None or is_matrix_free(self.M) else self.M.copy()
        if is_matrix_free(self.M):
            Y = user_function(self.M, "M", Transform(is_complex(Y)))(Y).copy()
        return cache(lambda: X.conj().T @ (Y if M is None else M @ Y))

    def limit_blas(self) -> contextlib.AbstractContextManager[None]:
        """Keep BLAS to one thread, unless a matrix-free operator may need more."""
        return contextlib.nullcontext() if is_matrix_free(self.A) or is_matrix_free(self.M) else quiet_blas()

    def prepare(
        self, A: Any, M: Any, drop_tol: Any, precond: Any, complex_vectors: bool, seed: int = 0
    ) -> tuple[Context, Transform]:
        """Turn the matrices into the solver's pencil. `precond` is the user's own operator, or None."""
        pencil, transform = make_pencil(self.team, A, M, complex_vectors or is_complex(precond), self.names, seed)
        return Context(pencil, drop_tol, None if precond is None else _external(precond, pencil, transform)), transform


def _external(precond: Any, pencil: Pencil, transform: Transform) -> External:
    from scipy.sparse.linalg import aslinearoperator

    operator, n = aslinearoperator(as_square(precond, "precond")), pencil.size
    if operator.shape[0] != n:
        raise ValueError(f"precond has {operator.shape[0]} rows, but A has {n}: their sizes must agree")
    function = user_function(operator, "precond", transform, 1 / transform.unit)
    return External(MatrixFree(pencil.team, pencil.rows, function))
