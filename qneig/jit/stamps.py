"""The stamp of a kernel: a hash of all that its machine code follows from, apart from its signature and the processor.

Numba freezes each global that a kernel names into its code. So the stamp has the kernel's bytecode, the values of those
globals, and the same for each helper that it calls, in whichever file they stand. It also has the source of this
package, which does the translating, and the interpreter's ABI, since an entry reads Python's objects directly.
"""

import hashlib
from enum import EnumMeta
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def stamp(function: FunctionType, fastmath: set[str]) -> str:
    # The first suffix names the ABI. It tells Python 3.14 from 3.14t, which the tag of their bytecode does not.
    return _digest((_compiler(), EXTENSION_SUFFIXES[0], sorted(fastmath), _function(function)))


def _digest(description: object) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:32]


@cache
def _compiler() -> str:
    return hashlib.sha256(
        b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    ).hexdigest()


@cache
def _function(function: FunctionType) -> str:
    code, scope = function.__code__, function.__globals__
    named = [(name, _value(scope[name], code.co_names)) for name in code.co_names if name in scope]
    return _digest((_value(code), named, function.__annotations__))


def _value(value: Any, attributes: tuple[str, ...] = ()) -> object:
    """Plain data that changes when the value does. Of a module, only these `attributes` count."""
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_varnames, _value(value.co_consts)
    if isinstance(value, tuple):
        return [_value(item) for item in value]
    if isinstance(value, ModuleType):
        return value.__name__, [(name, _value(vars(value)[name])) for name in attributes if name in vars(value)]
    if isinstance(value, EnumMeta):
        return list(value.__members__.items())
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if inlined := getattr(value, "inlined_function", None):
        return _function(inlined)
    return getattr(value, "__name__", value)
