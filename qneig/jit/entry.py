"""Writes the function through which Python calls a kernel: ``entry(expected, arguments)``.

It returns NotImplemented unless the tuple of arguments fits its signature, and has the classes and dtypes of
`signatures.expected`. Otherwise it unpacks them, and runs the kernel without the GIL. Unlike the wrapper that Numba
would write, it calls nothing but Python's C API, so a process that finds its kernels in the cache needs no Numba.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from qneig.jit.intrinsics import AnyWidth, width_value
from qneig.jit.machine_code import ENTRY

_BYTE, _WORD, _INTEGER = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_OBJECT, _SIZES = _BYTE.as_pointer(), _INTEGER.as_pointer()

# The fields of NumPy's PyArrayObject, which follow Python's header. That ends with the object's class.
_HEADER = object.__basicsize__
_ARRAY = ir.LiteralStructType([_OBJECT, _WORD, _SIZES, _SIZES, _OBJECT, _OBJECT, _WORD])
_DATA, _DIMENSIONS, _SHAPE, _STRIDES, _BASE, _DTYPE, _FLAGS = range(7)
_C_CONTIGUOUS, _F_CONTIGUOUS, _WRITEABLE = 0x1, 0x2, 0x400


class _Unpacker:
    def __init__(self, context: Any, builder: Any, expected: Any) -> None:
        self._context, self._builder, self._expected, self._taken = context, builder, expected, 0
        self.python = context.get_python_api(builder)
        self._misfit = builder.append_basic_block("misfit")
        with builder.goto_block(self._misfit):
            answer = self.python.get_c_object("_Py_NotImplementedStruct")
            self.python.incref(answer)
            builder.ret(answer)

    def _require(self, value: Any, wanted: Any) -> None:
        fits = self._builder.append_basic_block("fits")
        self._builder.cbranch(self._builder.icmp_unsigned("==", value, wanted), fits, self._misfit)
        self._builder.position_at_end(fits)

    def _require_expected(self, value: Any) -> None:
        self._require(value, self.python.tuple_getitem(self._expected, self._taken))
        self._taken += 1

    def _at(self, value: Any, offset: int, kind: Any) -> Any:
        return self._builder.bitcast(self._builder.gep(value, [_INTEGER(offset)]), kind.as_pointer())

    def items(self, kinds: Any, value: Any) -> list[Any]:
        self._require(self.python.tuple_size(value), _INTEGER(len(kinds)))
        return [self._unpack(kind, self.python.tuple_getitem(value, place)) for place, kind in enumerate(kinds)]

    def _unpack(self, kind: Any, value: Any) -> Any:
        self._require_expected(self._builder.load(self._at(value, _HEADER - 8, _OBJECT)))
        if isinstance(kind, AnyWidth):
            self._require(self.python.tuple_size(value), width_value(self._builder, kind))
            return self._context.get_dummy_value()
        if isinstance(kind, types.BaseTuple):
            return self._context.make_tuple(self._builder, kind, self.items(kind, value))
        if isinstance(kind, types.Array):
            return self._array(kind, value)
        number = self.python.to_native_value(kind, value)
        with cgutils.if_unlikely(self._builder, number.is_error):
            self._builder.ret(self.python.get_null_object())
        return number.value

    def _array(self, kind: Any, value: Any) -> Any:
        builder, fields = self._builder, self._at(value, _HEADER, _ARRAY)

        def field(place: int) -> Any:
            return builder.load(cgutils.gep_inbounds(builder, fields, 0, place))

        def sizes(place: int) -> list[Any]:
            return [builder.load(builder.gep(field(place), [_INTEGER(axis)])) for axis in range(kind.ndim)]

        layout = {"C": _C_CONTIGUOUS, "F": _F_CONTIGUOUS, "A": 0}[kind.layout]
        relevant = _WRITEABLE | _C_CONTIGUOUS | (0 if kind.layout == "C" else _F_CONTIGUOUS)
        self._require_expected(field(_DTYPE))
        self._require(field(_DIMENSIONS), _WORD(kind.ndim))
        self._require(builder.and_(field(_FLAGS), _WORD(relevant)), _WORD(layout | _WRITEABLE * kind.mutable))
        array = self._context.make_array(kind)(self._context, builder)
        data = builder.bitcast(field(_DATA), array.data.type)
        itemsize = self._context.get_abi_sizeof(self._context.get_data_type(kind.dtype))
        self._context.populate_array(
            array, data=data, shape=sizes(_SHAPE), strides=sizes(_STRIDES), itemsize=itemsize, meminfo=None
        )
        return array._getvalue()


def entry_module(context: Any, kernel: Any) -> Any:
    """`kernel` is Numba's descriptor of the function."""
    module = context.create_module("entry")
    function = ir.Function(module, ir.FunctionType(_OBJECT, [_OBJECT, _OBJECT]), ENTRY)
    for attribute in ("noinline", "optnone"):  # It is often longer than the kernel, and optimising it gains nothing.
        function.attributes.add(attribute)
    builder = ir.IRBuilder(function.append_basic_block())
    unpacker = _Unpacker(context, builder, function.args[0])
    python, arguments = unpacker.python, unpacker.items(kernel.argtypes, function.args[1])
    convention, kinds = context.call_conv, (kernel.restype, kernel.argtypes)
    callee = ir.Function(module, convention.get_function_type(*kinds), kernel.llvm_func_name)
    thread = python.save_thread()
    status, result = convention.call_function(builder, callee, *kinds, arguments, attrs=("noinline",))
    python.restore_thread(thread)
    with cgutils.if_unlikely(builder, status.is_error):
        python.err_set_string("PyExc_RuntimeError", f"the kernel {kernel.qualname} raised an exception")
        builder.ret(python.get_null_object())
    builder.ret(
        python.make_none() if kernel.restype == types.none else python.from_native_value(kernel.restype, result)
    )
    return module
