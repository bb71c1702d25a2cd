"""Reads the arguments that the public calls share, and those that have a row for each unknown."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from qneig.arguments import check_choice, check_integer, warn
from qneig.backend.serial import Backend
from qneig.eigen.options import Options
from qneig.linalg.intake import is_matrix_free
from qneig.linalg.rigid_modes import modes_from_coordinates
from qneig.linalg.team import Team, default_threads
from qneig.precond.table import IDENTITY, INCOMPLETE, USER, names


def kind_of(precond: Any, drop_tol: Any = "auto", name: str = "precond", mpi: bool = False) -> str:
    """The kind of P0 that is asked for, or "auto". A drop tolerance asks for incomplete Cholesky."""
    if isinstance(precond, str):
        check_choice(name, precond, ("auto", *names(mpi)))
    kind = precond if isinstance(precond, str) else IDENTITY if precond is None else USER
    if isinstance(drop_tol, str):
        return kind
    if kind in ("auto", INCOMPLETE):
        return INCOMPLETE
    warn_of_unused("drop_tol", f"precond={INCOMPLETE!r}")
    return kind


def warn_of_unused(name: str, needs: str) -> None:
    warn(f"{name} is ignored: it has an effect only with {needs}")


def team_of(threads: int | None) -> Team:
    check_integer("threads", threads, 1, optional=True)
    return Team(threads or default_threads())


def checked_columns(X: Any, n: int, name: str, keep_sparse: bool = False) -> Any:
    """In double precision. None stands for no columns."""
    if X is None:
        return np.empty((n, 0))
    X = getattr(X, "eigenvectors", X)
    sparse = keep_sparse and sp.issparse(X) and X.ndim == 2
    try:
        X = sp.csr_array(X) if sparse else np.asarray(X.toarray() if hasattr(X, "toarray") else X)
    except ValueError:
        raise ValueError(f"{name} must be one array: of eigenvalues and eigenvectors, pass the vectors alone") from None
    if X.dtype.kind not in "biufc" or X.ndim not in (1, 2) or X.shape[0] != n:
        raise ValueError(
            f"{name} must be numbers in the shape ({n},) or ({n}, m), not {X.dtype} in the shape {X.shape}"
        )
    if not np.isfinite(X.data if sparse else X).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return (X[:, None] if X.ndim == 1 else X).astype(complex if X.dtype.kind == "c" else float, copy=False)


def checked_diagonal(diagonal: Any, backend: Backend, options: Options) -> np.ndarray | None:
    """That of the matrix whose leftmost pairs are sought."""
    if options.which == "buckling":
        raise ValueError("diagonal does not apply to buckling: pass an approximate inverse of K as precond")
    if not is_matrix_free(backend.A):
        warn_of_unused("diagonal", "a matrix-free A")
        return None
    if np.shape(diagonal) != (rows := backend.rows,):
        raise ValueError(f"diagonal must have the shape ({rows},), not {np.shape(diagonal)}")
    if options.precond != "auto":
        raise ValueError("diagonal and precond each give the preconditioner: pass one of them")
    entries = checked_columns(diagonal, rows, "diagonal")[:, 0]
    if np.abs(entries.imag).max(initial=0) > 1e-6 * np.abs(entries).max(initial=0):
        raise ValueError("diagonal is not real, as that of a Hermitian matrix is")
    return -entries.real if options.which == "largest" else entries.real


def checked_modes(backend: Backend, columns: Any, coordinates: Any) -> np.ndarray:
    if coordinates is None:
        return checked_columns(columns, backend.rows, "near_null_space")
    if columns is not None:
        raise ValueError("near_null_space and coordinates say the same thing: pass one of them")
    return modes_from_coordinates(coordinates, backend.rows, None if backend.distributed else backend.A)
