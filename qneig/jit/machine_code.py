"""The second half of compiling a kernel: LLVM makes machine code of its translation, and loads that."""

import builtins
import ctypes
import os
import uuid
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm

# The name of the function through which Python calls a kernel, in its translation.
ENTRY = "entry"

# What a translation leaves open: see `intrinsics.AnyWidth`. The names of types have to come before their use.
_ROW = "%Row.{dtype}.AnyWidth{number} = type {row}\n"
_WIDTH = "define i64 @value.AnyWidth{number}() alwaysinline {{ ret i64 {width} }}\n"
_ABSOLUTE = """
declare {row} @llvm.fabs.{suffix}({row})
define {row} @absolute.Row.{dtype}.AnyWidth{number}({row} %x) alwaysinline {{
    %y = call {row} @llvm.fabs.{suffix}({row} %x)
    ret {row} %y
}}
"""
_SPREAD = """
define {row} @spread.Row.{dtype}.AnyWidth{number}({scalar} %x) alwaysinline {{
    %first = insertelement <{width} x {scalar}> undef, {scalar} %x, i32 0
    %all = shufflevector <{width} x {scalar}> %first, <{width} x {scalar}> undef, <{width} x i32> zeroinitializer
    %y = bitcast <{width} x {scalar}> %all to {row}
    ret {row} %y
}}
"""
_SHUFFLE = """
define {result} @{name}.Row.{dtype}.AnyWidth{number}({source} %a, {source} %b) alwaysinline {{
    %first = bitcast {source} %a to <{length} x {scalar}>
    %second = bitcast {source} %b to <{length} x {scalar}>
    %all = shufflevector <{length} x {scalar}> %first, <{length} x {scalar}> %second, <{count} x i32> <{mask}>
    %y = bitcast <{count} x {scalar}> %all to {result}
    ret {result} %y
}}
"""

# A complex row holds the real and imaginary parts in turn. All its arithmetic is made of these shuffles of two rows.
# Each has the numbers per lane in its operands, and the places that a lane of the result is taken from.
SHUFFLES: dict[str, tuple[int, Callable[[int, int], tuple[int, ...]]]] = {
    "interleave": (1, lambda lane, width: (lane, width + lane)),
    "swap": (2, lambda lane, width: (2 * lane + 1, 2 * lane)),
    "real": (2, lambda lane, width: (2 * lane,)),
    "imaginary": (2, lambda lane, width: (2 * lane + 1,)),
}


def shuffle_mask(name: str, width: int) -> list[int]:
    return [place for lane in range(width) for place in SHUFFLES[name][1](lane, width)]


class MachineCode(NamedTuple):
    object_file: bytes
    entry: str  # All kernels of a process share one table of symbols, so this name is unique.
    python_symbols: list[str]  # what it uses of Python's C API


@cache
def processor() -> tuple[str, str, str]:
    """The system, the processor and its features. Numba's variables can name others than this machine's."""
    name = os.environ.get("NUMBA_CPU_NAME")
    try:
        features = "" if name else llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), name or llvm.get_host_cpu_name(), os.environ.get("NUMBA_CPU_FEATURES", features)


def translator() -> tuple[str, str]:
    """What a translation holds for: the system, and the version of LLVM's language."""
    return llvm.get_process_triple(), llvmlite.__version__


def _new_target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, name, features = processor()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default"
    return target.create_target_machine(name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


_target = cache(_new_target)


@cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _new_target())  # It takes the target for itself.


def _vector(scalar: str, length: int) -> str:
    return f"<{length} x {scalar}>" if length > 1 else scalar


def _definitions(widths: tuple[int, ...], with_complex: bool) -> tuple[str, list[str]]:
    """The names of the types of rows, and modules with the functions that depend on a width."""
    names, modules = "", []
    for number, width in enumerate(widths):
        module = _WIDTH.format(number=number, width=width)
        for bits, scalar in ((32, "float"), (64, "double")):
            blanks = {"number": number, "width": width, "scalar": scalar}
            for dtype, length in [(f"float{bits}", width), (f"complex{2 * bits}", 2 * width)][: 1 + with_complex]:
                row, suffix = _vector(scalar, length), f"v{length}f{bits}" if length > 1 else f"f{bits}"
                names += _ROW.format(**blanks, dtype=dtype, row=row)
                module += _ABSOLUTE.format(**blanks, dtype=dtype, row=row, suffix=suffix)
            blanks["dtype"] = f"float{bits}"
            module += _SPREAD.format(**blanks, row=_vector(scalar, width))
            for name in SHUFFLES if with_complex else ():
                length, mask = SHUFFLES[name][0] * width, shuffle_mask(name, width)
                module += _SHUFFLE.format(
                    **blanks, name=name, length=length, count=len(mask), source=_vector(scalar, length),
                    result=_vector(scalar, len(mask)), mask=", ".join(f"i32 {place}" for place in mask),
                )  # fmt: skip
        modules.append(module)
    return names, modules


def _linked(translation: list[str], widths: tuple[int, ...]) -> Any:
    names, definitions = _definitions(widths, any("Row.complex" in text for text in translation))
    parts = [text.partition("\n\n") for text in translation]  # The lines about the target have to stay first.
    texts = [header + blank + names + body for header, blank, body in parts]
    module, *others = map(llvm.parse_assembly, texts + [f"{parts[0][0]}\n{text}" for text in definitions])
    for other in others:
        module.link_in(other)
    return module


def assemble(translation: list[str], widths: tuple[int, ...]) -> MachineCode:
    module, entry = _linked(translation, widths), f"qneig.{uuid.uuid4().hex}"
    for value in (*module.functions, *module.global_variables):
        if value.name == ENTRY:
            value.name = entry
        elif not value.is_declaration:
            value.linkage = "internal"
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    tuning.loop_unrolling = False  # The kernels are unrolled by hand where that pays.
    passes = llvm.create_pass_builder(_target(), tuning)
    passes.getModulePassManager().run(module, passes)
    values = *module.functions, *module.global_variables
    foreign = [value.name for value in values if value.is_declaration or "dynamic.globals" in value.name]
    assert not [name for name in foreign if "numba" in name or "NRT" in name], "the next process may not have Numba"
    python = [name for name in foreign if name.startswith(("Py", "_Py"))]
    return MachineCode(_target().emit_object(module), entry, python)


@cache
def _define(name: str) -> None:
    """Numba shares LLVM's table of symbols, and in its code the name of an exception stands for the class itself."""
    if name.startswith("PyExc_"):
        llvm.add_symbol(name, id(getattr(builtins, name.removeprefix("PyExc_"))))
    else:
        llvm.add_symbol(name, ctypes.addressof(ctypes.c_char.in_dll(ctypes.pythonapi, name)))


def load(code: MachineCode) -> int:
    """Returns the address of the entry."""
    for name in code.python_symbols:
        _define(name)
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
    engine.finalize_object()
    return engine.get_function_address(code.entry)


class _Method(ctypes.Structure):
    """Python's PyMethodDef."""

    _fields_ = (("name", ctypes.c_char_p), ("code", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p))


_ONE_ARGUMENT = 0x8  # METH_O
_new_function = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.POINTER(_Method), ctypes.py_object, ctypes.c_void_p)(
    ("PyCFunction_NewEx", ctypes.pythonapi)
)


@cache  # Python keeps only a pointer to it.
def _method(address: int) -> _Method:
    return _Method(b"kernel", address, _ONE_ARGUMENT, None)


def as_function(address: int, expected: tuple[Any, ...]) -> Callable[[tuple[Any, ...]], Any]:
    """The entry at this address as a built-in function, with `expected` bound as its first argument."""
    return _new_function(_method(address), expected, None)
