"""Calls SciPy's BLAS from kernels.

A kernel gets the address of a routine as an argument, so its compiled code can be cached.
"""

from __future__ import annotations

import ctypes
from functools import cache

import numpy as np
from scipy import LowLevelCallable
from scipy.linalg import cython_blas

from qneig.jit import intrinsic

# The letters that BLAS takes as options.
PLAIN, TRANSPOSED = map(ord, "NT")

_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def address(name: str, dtype: np.dtype) -> int:
    """Of a routine such as "gemm", for this type of number."""
    routine = LowLevelCallable.from_cython(cython_blas, "sdcz"["fdFD".index(dtype.char)] + name)
    return _capsule_pointer(routine.function, routine.signature.encode())


@intrinsic
def call_blas(routine: int, arguments: tuple) -> None:
    """Call the routine at an address with a tuple of integers and arrays, all by reference as Fortran wants them.

    An integer is stored in 64 bits. On a little-endian machine that also serves for a letter, or for 32 bits.
    """
