"""The first half of compiling a kernel: Numba translates it into LLVM's language, and stops there.

This half takes most of the time, so it is done once for all block widths: see `intrinsics.AnyWidth`. Numba would go on
to optimise every helper and make machine code of it, although a helper is only ever inlined.

This rests on Numba's internals. `compiler.TESTED` has the releases that it may be used with.
"""

from types import SimpleNamespace
from typing import Any

from numba import typeof
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from qneig.jit.entry import entry_module
from qneig.jit.intrinsics import AnyWidth

# Numba's passes for what no kernel has: with blocks, closures, array expressions, and functions that ask to be inlined.
_NEEDLESS = {"with_lifting", "inline_closure_likes", "nopython_rewrites", "inline_inlinables", "inline_overloads"}


class _TextLibrary(JITCodeLibrary):
    """Keeps the modules that Numba gives it as text, and hands none of them to LLVM."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.modules: dict[str, None] = {}  # an ordered set

    def add_ir_module(self, module: Any) -> None:
        self.modules[str(module)] = None

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, _TextLibrary):
            self.modules |= library.modules
        else:  # One of Numba's own functions, such as min. LLVM drops a "linkonce" that comes before its caller.
            self.modules[str(library._get_module_for_linking()).replace("linkonce_odr", "weak_odr")] = None

    def finalize(self) -> None:
        pass

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _Translator(Compiler):
    def define_pipelines(self) -> Any:
        context = self.state.targetctx  # a copy, for this function alone
        self.state.library = _TextLibrary(context.codegen(), self.state.func_id.func_qualname)
        # For the sake of debuggers Numba asks for the size of each variable, and a row of any width has none.
        size_of = context.get_abi_sizeof
        context.get_abi_sizeof = lambda kind: 0 if "AnyWidth" in str(kind) else size_of(kind)
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [(step, text) for step, text in pipeline.passes if step.name() not in _NEEDLESS]
        return [pipeline]


# For `numba.njit`. Without Numba's memory manager (_nrt) a kernel cannot allocate, and needs nothing of Numba's to run.
OPTIONS = {"pipeline_class": _Translator, "_nrt": False, "no_cpython_wrapper": True}


def translate(dispatcher: Any, arguments: tuple[Any, ...], lanes: dict[int, int]) -> list[str]:
    """The modules of a kernel, of all that it calls, and of its entry. `lanes` is that of its `Signature`.

    The dispatcher and those of its helpers have to have the `OPTIONS`.
    """
    kinds = tuple(AnyWidth(lanes[place]) if place in lanes else typeof(value) for place, value in enumerate(arguments))
    dispatcher.compile(kinds)
    result = dispatcher.overloads[kinds]
    return [*result.library.modules, str(entry_module(result.target_context, result.fndesc))]
