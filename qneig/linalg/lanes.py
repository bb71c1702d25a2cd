"""One row of a block as a single SIMD value.

A block is a C-ordered array of shape (n, w): w vectors side by side, called its lanes. Kernels take the argument
``lanes``, a tuple of length w, which makes w part of the signature. A row is then an LLVM vector, which LLVM maps to
whatever vector instructions the processor has, or to scalar ones. For w = 1 it is a plain scalar, so that
loops over rows are vectorised instead. Only a w that is a power of two is fast.

Rows support ``+``, ``-``, ``*`` and ``abs``. A result has the precision of the leftmost row in it.
"""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

Lanes = tuple[int, ...]

# Numba's stubs keep the first parameter of an intrinsic, which callers do not pass.
intrinsic: Any = extending.intrinsic


def lanes_of(block: np.ndarray) -> Lanes:
    return (0,) * block.shape[-1]


class Row(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Row({dtype}, {width})")

    @property
    def llvm(self) -> Any:
        scalar = ir.FloatType() if self.dtype == types.float32 else ir.DoubleType()
        return ir.VectorType(scalar, self.width) if self.width > 1 else scalar


@register_model(Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Row) -> None:
        super().__init__(manager, kind, kind.llvm)


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Row) -> Any:
    """Round or widen a row, or copy a number to every lane."""
    if isinstance(source, Row):
        return (builder.fptrunc if target.dtype == types.float32 else builder.fpext)(value, target.llvm)
    value = context.cast(builder, value, source, target.dtype)
    if target.width == 1:
        return value
    first = builder.insert_element(ir.Constant(target.llvm, ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), target.width), None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Row) -> Any:
    """Where row ``arguments[1]`` of the array ``arguments[0]`` starts."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    start = builder.gep(data, [builder.mul(index, index.type(kind.width))], inbounds=True)
    return builder.bitcast(start, kind.llvm.as_pointer())


def _contiguous(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


@intrinsic
def row(typing: Any, block: Any, i: Any, lanes: Any) -> Any:
    """Row i of a block, or of a stack of blocks taken as one tall block."""
    kind = Row(block.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, kind), align=kind.dtype.bitwidth // 8)

    return (kind(block, i, lanes), generate) if _contiguous(block) else None


@intrinsic
def entry(typing: Any, block: Any, i: Any) -> Any:
    """``block.flat[i]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, Row(block.dtype, 1)))

    return (block.dtype(block, i), generate) if _contiguous(block) else None


@intrinsic
def put(typing: Any, block: Any, i: Any, value: Any) -> Any:
    """Store row i, rounded to the block's precision."""
    kind = Row(block.dtype, value.width)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rounded = _convert(context, builder, arguments[2], value, kind)
        builder.store(rounded, _address(context, builder, signature, arguments, kind), align=kind.dtype.bitwidth // 8)

    return (types.none(block, i, value), generate) if _contiguous(block) else None


@intrinsic
def prefetch(typing: Any, block: Any, i: Any) -> Any:
    """Ask for the cache line of ``block.flat[i]``, which may lie beyond the block."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(block)(context, builder, arguments[0]).data
        address = builder.gep(data, [context.cast(builder, arguments[1], i, types.intp)])
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), word(0), word(3), word(1)])

    return types.none(block, i), generate


@intrinsic
def zero(typing: Any, block: Any, lanes: Any) -> Any:
    """A row of zeros in the block's precision."""
    kind = Row(block.dtype, len(lanes))
    return kind(block, lanes), lambda context, builder, signature, arguments: ir.Constant(kind.llvm, None)


def _fabs(builder: Any, value: Any) -> Any:
    vector = isinstance(value.type, ir.VectorType)
    name = f"v{value.type.count}{value.type.element.intrinsic_name}" if vector else value.type.intrinsic_name
    signature = ir.FunctionType(value.type, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.fabs.{name}"), [value])


def _define(operation: Any, instruction: Any, *forms: tuple[Any, ...]) -> None:
    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            rows = [kind for kind in arguments if isinstance(kind, Row)]
            return rows[0](*arguments) if rows else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = signature.return_type
        return instruction(
            builder, *(_convert(context, builder, *pair, kind) for pair in zip(arguments, signature.args))
        )

    for form in forms:
        lower_builtin(operation, *form)(generate)


_define(operator.add, ir.IRBuilder.fadd, (Row, Row))
_define(operator.iadd, ir.IRBuilder.fadd, (Row, Row))
_define(operator.sub, ir.IRBuilder.fsub, (Row, Row))
_define(operator.isub, ir.IRBuilder.fsub, (Row, Row))
_define(operator.mul, ir.IRBuilder.fmul, (Row, Row), (types.Number, Row))
_define(abs, _fabs, (Row,))
