"""MATLAB's MAT-files of version 5 to 7.

`scipy.io.loadmat` is not used: one wrong byte in a file can make it crash the interpreter.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from qneig.io.content import view_of
from qneig.io.formats.assembly import as_complex, from_compressed, from_dense
from qneig.io.formats.stored import Hints, Stored, choose
from qneig.io.limits import check_memory

HEADER_BYTES = 128
# The header ends with the version and a mark of the byte order.
BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
# Deeper structures than this hold no matrix that anyone would ask for by name.
MAX_DEPTH = 8

_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_ARRAY, _COMPRESSED, _UTF8 = 14, 15, 16
_STRUCT_CLASS, _SPARSE_CLASS, _DENSE_CLASSES = 2, 5, range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200

Element = tuple[int, memoryview]


class _Variable(NamedTuple):
    shape: tuple[int, int]
    flags: int
    parts: list[Element]


def read(data: bytes, hints: Hints) -> Stored:
    """Read one variable, or one field of a structure."""
    order = BYTE_ORDERS[data[HEADER_BYTES - 4 : HEADER_BYTES]]
    variables: dict[str, _Variable] = {}
    for element in _elements(memoryview(data)[HEADER_BYTES:], order):
        for kind, body in _elements(_inflate(element[1], order), order) if element[0] == _COMPRESSED else [element]:
            if kind != _ARRAY:
                raise ValueError(f"the file is damaged: an element of type {kind} stands in place of a variable")
            variables.update(_variables(body, order))
    name = choose({name: variable.shape for name, variable in variables.items()}, hints)
    return Stored(_matrix(variables[name], order), "MATLAB v5")


def read_uncompressed(file: BinaryIO, names: Collection[str]) -> dict[str, Any]:
    """Those of the named dense arrays and texts that a result file holds. Nothing else in it is read."""
    data, found = memoryview(view_of(file)), dict[str, Any]()
    order = "<" if data[:HEADER_BYTES][-2:] == b"IM" else ">"
    for kind, body in _elements(data[HEADER_BYTES:], order):
        parts = list(_elements(body, order)) if kind == _ARRAY else []
        if len(parts) > 3 and (name := _name(parts[2][1])) in names:
            found[name] = bytes(parts[3][1]).decode() if parts[3][0] == _UTF8 else _array(parts, order)
        if len(found) == len(names):
            break
    return found


def _array(parts: list[Element], order: str) -> NDArray:
    arrays, is_complex = [_numbers(part, order) for part in parts[3:]], _integers(parts[0], order, 1)[0] & _COMPLEX_FLAG
    array = as_complex(*arrays) if is_complex else arrays[0].copy()  # The result must not keep the file mapped.
    return array.reshape(_integers(parts[1], order, 2), order="F")


def _elements(data: memoryview, order: str) -> Iterator[Element]:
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


def _numbers(element: Element, order: str) -> NDArray:
    kind, body = element
    if kind not in _NUMBER_TYPES or len(body) % int(_NUMBER_TYPES[kind][1]):
        raise ValueError(f"the file is damaged: {len(body):,} bytes of type {kind} stand in place of numbers")
    return np.frombuffer(body, order + _NUMBER_TYPES[kind])


def _integers(element: Element, order: str, fewest: int) -> list[int]:
    numbers = _numbers(element, order)
    if numbers.dtype.kind == "f" or numbers.size < fewest:
        raise ValueError("the file is damaged: a variable's class or size cannot be read")
    return numbers.tolist()


def _name(body: memoryview) -> str:
    return bytes(body).partition(b"\0")[0].decode("latin-1")


def _variables(body: memoryview, order: str, path: tuple[str, ...] = ()) -> Iterator[tuple[str, _Variable]]:
    """Find the numeric matrices in an array, which is a variable or the field at `path`."""
    parts = list(_elements(body, order))
    if len(parts) < 4 or len(path) > MAX_DEPTH:
        return
    flags = _integers(parts[0], order, 1)[0]
    if flags & 0xFF not in (_STRUCT_CLASS, _SPARSE_CLASS, *_DENSE_CLASSES):
        return
    shape, path = _integers(parts[1], order, 2), path or (_name(parts[2][1]),)
    if flags & 0xFF != _STRUCT_CLASS:
        # MATLAB keeps the insides of objects in a variable with no name.
        if len(shape) == 2 and path[0]:
            yield ".".join(path), _Variable((shape[0], shape[1]), flags, parts[3:])
    elif math.prod(shape) == 1:
        length = _integers(parts[3], order, 1)[0]
        for place, (_, field) in enumerate(parts[5:]):
            yield from _variables(field, order, (*path, _name(parts[4][1][place * length : (place + 1) * length])))


def _matrix(variable: _Variable, order: str) -> sp.csr_array:
    (rows, columns), flags, parts = variable
    sparse, is_complex = flags & 0xFF == _SPARSE_CLASS, bool(flags & _COMPLEX_FLAG)
    if len(parts) != 2 * sparse + 1 + is_complex:
        raise ValueError(f"the file is damaged: the matrix is stored in {len(parts)} parts")
    # MATLAB tags logical values as doubles but writes a byte for each. They can only be ones.
    is_logical = sparse and flags & _LOGICAL_FLAG
    arrays = [_numbers(part, order) for part in (parts[:2] if is_logical else parts)]
    values = np.ones(arrays[0].size) if is_logical else as_complex(*arrays[-2:]) if is_complex else arrays[-1]
    if sparse:
        return from_compressed(arrays[1], arrays[0], values, (rows, columns), by_columns=True)
    if values.size != rows * columns or min(rows, columns) < 0:
        raise ValueError(f"the matrix is declared as {rows:,} × {columns:,}, but has {values.size:,} values")
    return from_dense(values.reshape(columns, rows).T)
