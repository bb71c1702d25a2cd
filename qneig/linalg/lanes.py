"""One row of a block as a single SIMD value.

A block is a C-ordered array of shape (n, w): w vectors side by side, called its lanes. Kernels take the argument
``lanes``, a tuple of length w, which makes w part of the signature. A row is then one or two LLVM vectors, which LLVM
maps to whatever vector instructions the processor has, or to scalar ones. For w = 1 it is a plain scalar, so that
loops over rows are vectorised instead.

Rows support ``+``, ``-``, ``*`` and ``abs``. A result has the precision of the leftmost row in it.
"""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

Lanes = tuple[int, ...]


def lanes_of(block: np.ndarray) -> Lanes:
    return (0,) * block.shape[-1]


class Row(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Row({dtype}, {width})")

    @property
    def counts(self) -> list[int]:
        """The width as a sum of powers of two. LLVM takes vectors of any other length apart in every loop."""
        return [1 << bit for bit in reversed(range(self.width.bit_length())) if self.width >> bit & 1]

    @property
    def llvm(self) -> Any:
        scalar = ir.FloatType() if self.dtype == types.float32 else ir.DoubleType()
        return ir.LiteralStructType([ir.VectorType(scalar, count) if count > 1 else scalar for count in self.counts])

    def unpack(self, builder: Any, value: Any) -> list[Any]:
        return [builder.extract_value(value, piece) for piece in range(len(self.counts))]


@register_model(Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Row) -> None:
        super().__init__(manager, kind, kind.llvm)


def _broadcast(builder: Any, value: Any, piece: Any) -> Any:
    if not isinstance(piece, ir.VectorType):
        return value
    first = builder.insert_element(ir.Constant(piece, ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), piece.count), None))


def _pieces(context: Any, builder: Any, value: Any, source: Any, target: Row) -> list[Any]:
    """Round or widen a row, or copy a number to every lane."""
    if not isinstance(source, Row):
        value = context.cast(builder, value, source, target.dtype)
        return [_broadcast(builder, value, piece) for piece in target.llvm.elements]
    convert = builder.fptrunc if target.dtype == types.float32 else builder.fpext
    return [convert(part, piece) for part, piece in zip(source.unpack(builder, value), target.llvm.elements)]


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any, kind: Row) -> list[Any]:
    """Where each piece of row ``arguments[1]`` of the array ``arguments[0]`` starts."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    start = builder.gep(data, [builder.mul(index, index.type(kind.width))], inbounds=True)
    return [
        builder.bitcast(builder.gep(start, [index.type(sum(kind.counts[:at]))], inbounds=True), piece.as_pointer())
        for at, piece in enumerate(kind.llvm.elements)
    ]


def _contiguous(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


@intrinsic
def row(typing: Any, block: Any, i: Any, lanes: Any) -> Any:
    """Row i of a block, or of a stack of blocks taken as one tall block."""
    kind = Row(block.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments, kind)
        return cgutils.pack_struct(builder, [builder.load(at, align=kind.dtype.bitwidth // 8) for at in addresses])

    return (kind(block, i, lanes), generate) if _contiguous(block) else None


@intrinsic
def entry(typing: Any, block: Any, i: Any) -> Any:
    """``block.flat[i]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(*_addresses(context, builder, signature, arguments, Row(block.dtype, 1)))

    return (block.dtype(block, i), generate) if _contiguous(block) else None


@intrinsic
def put(typing: Any, block: Any, i: Any, value: Any) -> Any:
    """Store row i, rounded to the block's precision."""
    kind = Row(block.dtype, value.width)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pieces = _pieces(context, builder, arguments[2], value, kind)
        for piece, at in zip(pieces, _addresses(context, builder, signature, arguments, kind)):
            builder.store(piece, at, align=kind.dtype.bitwidth // 8)

    return (types.none(block, i, value), generate) if _contiguous(block) else None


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
        operands = [_pieces(context, builder, *pair, signature.return_type) for pair in zip(arguments, signature.args)]
        return cgutils.pack_struct(builder, [instruction(builder, *pieces) for pieces in zip(*operands)])

    for form in forms:
        lower_builtin(operation, *form)(generate)


_define(operator.add, ir.IRBuilder.fadd, (Row, Row))
_define(operator.iadd, ir.IRBuilder.fadd, (Row, Row))
_define(operator.sub, ir.IRBuilder.fsub, (Row, Row))
_define(operator.isub, ir.IRBuilder.fsub, (Row, Row))
_define(operator.mul, ir.IRBuilder.fmul, (Row, Row), (types.Number, Row))
_define(abs, _fabs, (Row,))
