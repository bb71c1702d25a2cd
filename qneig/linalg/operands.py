"""Checks the vectors and operators that users pass for a linear or nonlinear system. They are never modified."""

from typing import Any

import numpy as np

from qneig.linalg.intake import as_square, is_complex, is_matrix_free, make_pencil, stored, user_function
from qneig.linalg.operators import MatrixFree, Operator
from qneig.linalg.pencil import Transform
from qneig.linalg.sparse import Array
from qneig.linalg.team import Team


def as_vector(x: Any, name: str, rows: int | None = None, transform: Transform | None = None) -> Array:
    """A flat, finite copy in double precision. Only a complex `transform` admits complex numbers."""
    x, dtype = np.asarray(x), complex if transform and transform.is_complex else float
    if x.dtype.kind == "c" and dtype is float:
        raise ValueError(f"{name} is complex, but only real vectors can be used here")
    if x.dtype.kind not in "biufc" or not x.size:
        raise ValueError(f"{name} must be an array of numbers, not {x.dtype} in the shape {x.shape}")
    if rows is not None and x.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"{name} must have the shape ({rows},), not {x.shape}")
    if not np.isfinite(x).all():
        raise ValueError(f"{name} is not finite: NaN or infinity in entry {np.isfinite(x).argmin()}")
    return np.array(x, dtype, order="C").ravel()


def as_fitting(A: Any, name: str, rows: int, transform: Transform) -> Any:
    """As `as_square`, for a problem with this many rows and the number type of `transform`."""
    A = as_square(A, name)
    if A.shape[0] != rows:
        raise ValueError(f"{name} has {A.shape[0]} rows, but the problem has {rows}: their sizes must agree")
    if is_complex(A) and not transform.is_complex:
        raise ValueError(f"{name} is complex, but only a real one can be used here")
    return A


def as_operator(team: Team, A: Any, name: str, rows: int, transform: Transform) -> Operator:
    """A user's matrix or LinearOperator, once it has been found symmetric, finite and of the right size."""
    A = as_fitting(A, name, rows, transform)
    if not is_matrix_free(A):
        return stored(team, A, name)
    make_pencil(team, A)  # For its test of symmetry.
    return MatrixFree(team, rows, user_function(A, name, transform))
