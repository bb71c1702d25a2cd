"""Checks the arguments of a solve that have a row for each unknown. Columns that were not given become none."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from qneig.api.choices import warn_of_unused
from qneig.backend.serial import Backend
from qneig.eigen.options import Options
from qneig.linalg.intake import is_matrix_free
from qneig.linalg.rigid_modes import modes_from_coordinates


def checked_columns(X: Any, n: int, name: str, keep_sparse: bool = False) -> Any:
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
