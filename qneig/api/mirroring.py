"""Puts the pencil of `qneig.eigen.mirror` in place of the user's, and keeps error messages about the user's."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import scipy.sparse as sp

from qneig.backend.serial import Backend
from qneig.eigen.mirror import MIRRORED, mirrored
from qneig.linalg.intake import is_matrix_free, repaired
from qneig.results import ConvergenceError


@contextmanager
def as_leftmost(backend: Backend, A: Any, M: Any, threads: int | None, which: str) -> Iterator[None]:
    """Give the back end the pencil whose leftmost pairs are the ones wanted. For buckling, A is K and M is G."""
    with _naming_k_and_g() if which == "buckling" else nullcontext():
        backend.take(*(M, A) if which == "buckling" else (A, M), threads)
        with _negating(backend, which) if which in MIRRORED else nullcontext():
            yield


@contextmanager
def _negating(backend: Backend, which: str) -> Iterator[None]:
    A, backend.A = backend.A, _negated(backend.A)
    try:
        yield
    except ConvergenceError as error:
        error.result = error.result and mirrored(which, error.result)
        raise
    except ValueError as error:
        if str(error).startswith("A is not") and not (is_matrix_free(A) or backend.distributed):
            repaired(sp.csr_array(A), "A")  # The same error, with the user's own signs.
        raise


@contextmanager
def _naming_k_and_g() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        message = str(error)
        if message.startswith("the mass matrix M is not positive"):
            raise ValueError("K has to be positive definite, but it has a negative eigenvalue") from None
        if re.match(r"(A|M|the mass matrix M) (is|has|must|returned) ", message):
            raise ValueError(re.sub(r"\b(the mass matrix )?M\b", "K", re.sub(r"\bA\b", "G", message))) from None
        raise


def _negated(A: Any) -> Any:
    """−A, for a matrix or a LinearOperator. A sparse one shares the indices of A."""
    if not sp.issparse(A):
        return -A
    data = A.data if A.dtype.kind in "fc" else A.data.astype(float)
    return sp.csr_array((-data, A.indices, A.indptr), shape=A.shape)
