"""MATLAB's MAT-files of version 5 to 7.

`scipy.io.loadmat` is not used: one wrong byte in a file can make it crash the interpreter.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from qneig.io.formats.assembly import as_complex, from_compressed, from_dense
from qneig.io.formats.stored import Hints, Stored, choose
from qneig.io.limits import check_memory

HEADER_BYTES = 128
# The header ends with the version and a mark of the byte order.
BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
# Deeper structures than this hold no matrix that anyone would ask for by name.
MAX_DEPTH = 8

_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
ARRAY, _COMPRESSED = 14, 15
_STRUCT_CLASS, _SPARSE_CLASS, _DENSE_CLASSES = 2, 5, range(6, 16)
COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200

Element = tuple[int, memoryview]


@dataclass(frozen=True)
class _Variable:
    shape: tuple[int, int]
    flags: int
    parts: list[Element]


def read(data: bytes, hints: Hints) -> Stored:
    """Read one variable, or one field of a structure."""
    order = BYTE_ORDERS[data[HEADER_BYTES - 4 : HEADER_BYTES]]
    variables: dict[str, _Variable] = {}
    for element in elements(memoryview(data)[HEADER_BYTES:], order):
        for kind, body in elements(_inflate(element[1], order), order) if element[0] == _COMPRESSED else [element]:
            if kind != ARRAY:
                raise ValueError(f"the file is damaged: an element of type {kind} stands in place of a variable")
            variables.update(_variables(body, order))
    name = choose({name: variable.shape for name, variable in variables.items()}, hints)
    return Stored(_matrix(variables[name], order), "MATLAB v5")


def elements(data: memoryview, order: str) -> Iterator[Element]:
    """Split data into tagged elements. A short one shares eight bytes with its tag."""
    offset = 0
    while offset < len(data):
        if offset + 8 > len(data):
            raise ValueError("the file is truncated in the middle of an element's tag")
        kind, size = struct.unpack_from(order + "II", data, offset)
        if kind >> 16:
            yield kind & 0xFFFF, data[offset + 4 : offset + 4 + min(kind >> 16, 4)]
            offset += 8
            continue
        start = offset + 8
        if start + size > len(data):
            raise ValueError(f"the file is truncated: an element declares {size:,} bytes, {len(data) - start:,} follow")
        yield kind, data[start : start + size]
        offset = start + size + (0 if kind == _COMPRESSED else -size % 8)


def _inflate(packed: memoryview, order: str) -> memoryview:
    try:
        _, size = struct.unpack(order + "II", zlib.decompressobj().decompress(packed[:4096], 8))
        check_memory(size, "a variable")
        stream = zlib.decompressobj()
        data = stream.decompress(packed, size + 16)
    except (zlib.error, struct.error) as error:
        raise ValueError(f"a compressed variable is damaged: {error}") from None
    if not stream.eof:
        raise ValueError("a compressed variable is damaged or truncated")
    return memoryview(data)


def numbers_of(element: Element, order: str) -> NDArray:
    kind, body = element
    if kind not in _NUMBER_TYPES or len(body) % int(_NUMBER_TYPES[kind][1]):
        raise ValueError(f"the file is damaged: {len(body):,} bytes of type {kind} stand in place of numbers")
    return np.frombuffer(body, order + _NUMBER_TYPES[kind])


def integers_of(element: Element, order: str, fewest: int) -> list[int]:
    numbers = numbers_of(element, order)
    if numbers.dtype.kind == "f" or numbers.size < fewest:
        raise ValueError("the file is damaged: a variable's class or size cannot be read")
    return numbers.tolist()


def name_of(body: memoryview) -> str:
    return bytes(body).partition(b"\0")[0].decode("latin-1")


def _variables(body: memoryview, order: str, path: tuple[str, ...] = ()) -> Iterator[tuple[str, _Variable]]:
    """Find the numeric matrices in an array, which is a variable or the field at `path`."""
    parts = list(elements(body, order))
    if len(parts) < 4 or len(path) > MAX_DEPTH:
        return
    flags = integers_of(parts[0], order, 1)[0]
    if flags & 0xFF not in (_STRUCT_CLASS, _SPARSE_CLASS, *_DENSE_CLASSES):
        return
    shape, path = integers_of(parts[1], order, 2), path or (name_of(parts[2][1]),)
    if flags & 0xFF != _STRUCT_CLASS:
        # MATLAB keeps the insides of objects in a variable with no name.
        if len(shape) == 2 and path[0]:
            yield ".".join(path), _Variable((shape[0], shape[1]), flags, parts[3:])
    elif math.prod(shape) == 1:
        length = integers_of(parts[3], order, 1)[0]
        for place, (_, field) in enumerate(parts[5:]):
            yield from _variables(field, order, (*path, name_of(parts[4][1][place * length : (place + 1) * length])))


def _matrix(variable: _Variable, order: str) -> sp.csr_array:
    sparse, is_complex = variable.flags & 0xFF == _SPARSE_CLASS, bool(variable.flags & COMPLEX_FLAG)
    if len(variable.parts) != 2 * sparse + 1 + is_complex:
        raise ValueError(f"the file is damaged: the matrix is stored in {len(variable.parts)} parts")
    if sparse and variable.flags & _LOGICAL_FLAG:
        # MATLAB tags these values as doubles but writes a byte for each. They can only be ones.
        indices, pointers = (numbers_of(part, order) for part in variable.parts[:2])
        return from_compressed(pointers, indices, np.ones(indices.size), variable.shape, by_columns=True)
    arrays = [numbers_of(part, order) for part in variable.parts]
    values = as_complex(*arrays[-2:]) if is_complex else arrays[-1]
    if sparse:
        return from_compressed(arrays[1], arrays[0], values, variable.shape, by_columns=True)
    rows, columns = variable.shape
    if values.size != rows * columns or min(rows, columns) < 0:
        raise ValueError(f"the matrix is declared as {rows:,} × {columns:,}, but has {values.size:,} values")
    return from_dense(values.reshape(columns, rows).T)
