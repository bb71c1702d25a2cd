"""The LLVM code of the operations that `qneig.linalg.lanes` and `qneig.factor.front` declare and describe."""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model, type_callable

from qneig.jit.machine_code import shuffle_mask

_WORD, _INTEGER = ir.IntType(32), ir.IntType(64)


class AnyWidth(types.Dummy):
    """Stands for the type of ``lanes`` while a kernel is translated, so that one translation serves every width.

    The code then refers to its rows by a type's name, and calls functions for the few things that depend on the width.
    `machine_code.py` supplies both later. A kernel with two different widths numbers them 0 and 1.
    """

    def __init__(self, number: int) -> None:
        super().__init__(f"AnyWidth{number}")


register_model(AnyWidth)(models.OpaqueModel)


class _NamedType(ir.Type):
    def __init__(self, name: str) -> None:
        self._name = name

    def _to_string(self) -> str:
        return f"%{self._name}"

    def __eq__(self, other: object) -> bool:
        return str(self) == str(other)

    def __hash__(self) -> int:
        return hash(self._name)


class Row(types.Type):
    def __init__(self, dtype: Any, width: int | AnyWidth) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Row.{dtype}.{width}")

    @classmethod
    def of(cls, block: Any, lanes: Any) -> Row:
        return cls(block.dtype, lanes if isinstance(lanes, AnyWidth) else len(lanes))

    @property
    def is_complex(self) -> bool:
        return isinstance(self.dtype, types.Complex)

    @property
    def real(self) -> Row:
        """The real row of the same precision."""
        return Row(self.dtype.underlying_float, self.width) if self.is_complex else self

    @property
    def complex(self) -> Row:
        return Row(types.complex64 if self.real.dtype == types.float32 else types.complex128, self.width)

    @property
    def scalar(self) -> Any:
        return ir.FloatType() if self.real.dtype == types.float32 else ir.DoubleType()

    @property
    def alignment(self) -> int:
        return self.real.dtype.bitwidth // 8

    @property
    def llvm(self) -> Any:
        if isinstance(self.width, AnyWidth):
            return _NamedType(self.name)
        length = self.width * (1 + self.is_complex)
        return ir.VectorType(self.scalar, length) if length > 1 else self.scalar


@register_model(Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Row) -> None:
        super().__init__(manager, kind, kind.llvm)


def _call(builder: Any, name: str, returns: Any, *values: Any) -> Any:
    kind = ir.FunctionType(returns, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def width_value(builder: Any, width: int | AnyWidth) -> Any:
    return _call(builder, f"value.{width}", _INTEGER) if isinstance(width, AnyWidth) else _INTEGER(width)


def _spread(builder: Any, kind: Row, value: Any) -> Any:
    """A real row with this number in every lane."""
    if isinstance(kind.width, AnyWidth):
        return _call(builder, f"spread.{kind}", kind.llvm, value)
    if kind.width == 1:
        return value
    first = builder.insert_element(ir.Constant(kind.llvm, ir.Undefined), value, _WORD(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_WORD, kind.width), None))


def _absolute(builder: Any, kind: Row, value: Any) -> Any:
    if isinstance(kind.width, AnyWidth):
        return _call(builder, f"absolute.{kind}", kind.llvm, value)
    lanes = f"v{kind.llvm.count}" if isinstance(kind.llvm, ir.VectorType) else ""
    return _call(builder, f"llvm.fabs.{lanes}{kind.scalar.intrinsic_name}", kind.llvm, value)


def _shuffle(builder: Any, name: str, result: Row, first: Any, second: Any) -> Any:
    """One of `machine_code.SHUFFLES`."""
    if isinstance(result.width, AnyWidth):
        return _call(builder, f"{name}.{result.real}", result.llvm, first, second)
    if not isinstance(first.type, ir.VectorType):
        first, second = (builder.bitcast(value, ir.VectorType(result.scalar, 1)) for value in (first, second))
    mask = shuffle_mask(name, result.width)
    shuffled = builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_WORD, len(mask)), mask))
    return builder.bitcast(shuffled, result.llvm)


def _is_complex(kind: Any) -> bool:
    return kind.is_complex if isinstance(kind, Row) else isinstance(kind, types.Complex)


def _parts(context: Any, builder: Any, value: Any, source: Any, target: Row) -> list[Any]:
    """The real and the imaginary part of a complex row or number, as rows of the real type `target`."""
    if isinstance(source, Row):
        kind, parts = (
            source.real,
            [_shuffle(builder, name, source.real, value, value) for name in ("real", "imaginary")],
        )
    else:
        kind, parts = source.underlying_float, cgutils.unpack_tuple(builder, value, 2)
    return [_convert(context, builder, part, kind, target) for part in parts]


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Row) -> Any:
    """Round or widen a row, make it complex, or copy a real number to every lane."""
    if target.is_complex and not _is_complex(source):
        real = _convert(context, builder, value, source, target.real)
        return _shuffle(builder, "interleave", target, real, ir.Constant(real.type, None))
    if isinstance(source, Row):
        return (builder.fptrunc if target.real.dtype == types.float32 else builder.fpext)(value, target.llvm)
    return _spread(builder, target, context.cast(builder, value, source, target.dtype))


def _multiply(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """``(a + ib) z = a z + b (i z)``. A loop that keeps z and varies the first factor forms ``i z`` only once."""
    kind, (factor, z) = signature.return_type, zip(arguments, signature.args)
    z = _convert(context, builder, *z, kind)
    if not kind.is_complex:
        return builder.fmul(_convert(context, builder, *factor, kind), z)

    def times(real: Any, complex_row: Any) -> Any:
        return builder.fmul(_shuffle(builder, "interleave", kind, real, real), complex_row)

    if not _is_complex(factor[1]):
        return times(_convert(context, builder, *factor, kind.real), z)
    a, b = _parts(context, builder, *factor, kind.real)
    signs = _shuffle(builder, "interleave", kind, *(_spread(builder, kind.real, kind.scalar(one)) for one in (-1, 1)))
    return builder.fadd(times(a, z), times(b, builder.fmul(signs, _shuffle(builder, "swap", kind, z, z))))


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.data_model_manager[kind].get(builder, array, "data")


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Row) -> Any:
    """Where row ``arguments[1]`` of the array ``arguments[0]`` starts."""
    data = _data(context, builder, signature.args[0], arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    start = builder.gep(data, [builder.mul(index, width_value(builder, kind.width))], inbounds=True)
    return builder.bitcast(start, kind.llvm.as_pointer())


def _contiguous(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


def row(typing: Any, block: Any, i: Any, lanes: Any) -> Any:
    kind = Row.of(block, lanes)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, kind), align=kind.alignment)

    return (kind(block, i, lanes), generate) if _contiguous(block) else None


def entry(typing: Any, block: Any, i: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index = context.cast(builder, arguments[1], i, types.intp)
        return builder.load(builder.gep(_data(context, builder, block, arguments[0]), [index], inbounds=True))

    return (block.dtype(block, i), generate) if _contiguous(block) else None


def put(typing: Any, block: Any, i: Any, value: Any) -> Any:
    kind = Row(block.dtype, value.width)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rounded = _convert(context, builder, arguments[2], value, kind)
        builder.store(rounded, _address(context, builder, signature, arguments, kind), align=kind.alignment)

    return (
        (types.none(block, i, value), generate) if _contiguous(block) and kind.is_complex >= value.is_complex else None
    )


def prefetch(typing: Any, block: Any, i: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = _data(context, builder, block, arguments[0])
        address = builder.gep(data, [context.cast(builder, arguments[1], i, types.intp)])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _WORD, _WORD, _WORD])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), _WORD(0), _WORD(3), _WORD(1)])

    return types.none(block, i), generate


def zero(typing: Any, block: Any, lanes: Any) -> Any:
    kind = Row.of(block, lanes)
    return kind(block, lanes), lambda context, builder, signature, arguments: ir.Constant(kind.llvm, None)


def inner(typing: Any, x: Any, y: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[0], _convert(context, builder, arguments[1], y, x))
        return builder.fadd(*_parts(context, builder, product, x, x.real)) if x.is_complex else product

    return x.real(x, y), generate


def call_blas(typing: Any, routine: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, given[1])):
            if isinstance(kind, types.Array):
                pointer = _data(context, builder, kind, value)
            else:
                pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, types.int64))
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        function = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(given[0], function.as_pointer()), pointers)

    return types.none(routine, arguments), generate


def _lane_by_lane(instruction: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = signature.return_type
        return instruction(
            builder, *(_convert(context, builder, *pair, kind) for pair in zip(arguments, signature.args))
        )

    return generate


def _define(operation: Any, generate: Any, *forms: tuple[Any, ...]) -> None:
    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            if not (rows := [kind for kind in arguments if isinstance(kind, Row)]):
                return None
            return (rows[0].complex if any(map(_is_complex, arguments)) else rows[0])(*arguments)

    for form in forms:
        lower_builtin(operation, *form)(generate)


_define(operator.add, _lane_by_lane(ir.IRBuilder.fadd), (Row, Row))
_define(operator.iadd, _lane_by_lane(ir.IRBuilder.fadd), (Row, Row))
_define(operator.sub, _lane_by_lane(ir.IRBuilder.fsub), (Row, Row))
_define(operator.isub, _lane_by_lane(ir.IRBuilder.fsub), (Row, Row))
_define(operator.mul, _multiply, (Row, Row), (types.Number, Row))

type_callable(abs)(lambda context: lambda value: value if isinstance(value, Row) else None)
lower_builtin(abs, Row)(lambda context, builder, signature, values: _absolute(builder, *signature.args, *values))
type_callable(len)(lambda context: lambda lanes: types.intp if isinstance(lanes, AnyWidth) else None)
lower_builtin(len, AnyWidth)(lambda context, builder, signature, values: width_value(builder, *signature.args))
