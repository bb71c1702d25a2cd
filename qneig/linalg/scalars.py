"""Lets the same code serve real and complex numbers, in single and double precision.

A precision is named by its real type: ``np.float32`` or ``np.float64``.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

Array = np.ndarray
EPS = np.finfo(float).eps


def scalar_type(precision: DTypeLike, *operands: Any) -> np.dtype:
    """The type of this precision that is complex if one of the arrays or dtypes is."""
    is_complex = any(np.dtype(getattr(each, "dtype", each)).kind == "c" for each in operands)
    return np.result_type(precision, np.complex64) if is_complex else np.dtype(precision)


def is_single(X: Any) -> bool:
    return X.dtype.char in "fF"


def as_real(X: Array) -> Array:
    """A view in which the two parts of each complex number stand side by side."""
    return X.view(X.real.dtype)


def squared(X: Array) -> Array:
    """``|X|²``, entry by entry."""
    return np.square(X.real) + np.square(X.imag) if X.dtype.kind == "c" else np.square(X)


def adjoint(X: Array) -> Array:
    return X.conj().T


def hermitian_part(X: Array) -> Array:
    return (X + adjoint(X)) / 2


def fill_with_noise(X: Array, seed: Any) -> Array:
    """Uniform in (−½, ½), in both parts if X is complex. Either its rows or its columns are contiguous."""
    parts = as_real(X if X.flags.c_contiguous else X.T)
    np.random.default_rng(seed).random(dtype=parts.dtype, out=parts)
    parts -= 0.5
    return X
