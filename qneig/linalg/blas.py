"""Calls SciPy's BLAS from kernels.

A kernel gets the address of a routine as an argument, so its compiled code can be cached.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address
from scipy.linalg import cython_blas

from qneig.linalg.lanes import intrinsic

# The letters that BLAS takes as options.
PLAIN, TRANSPOSED, CONJUGATED, LEFT, UPPER, UNIT = map(ord, "NTCLUU")


@cache
def address(name: str, dtype: np.dtype) -> int:
    """Of a routine such as "gemm", for this type of number."""
    return get_cython_function_address(cython_blas.__name__, "sdcz"["fdFD".index(dtype.char)] + name)


@intrinsic
def call(typing: Any, routine: Any, arguments: Any) -> Any:
    """Call the routine at an address with a tuple of integers and arrays, all by reference as Fortran wants them.

    An integer is stored in 64 bits. On a little-endian machine that also serves for a letter, or for 32 bits.
    """

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, given[1])):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, types.int64))
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        function = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(given[0], function.as_pointer()), pointers)

    return types.none(routine, arguments), generate
