"""Members as the uncompressed variables of a MATLAB version 5 file.

SciPy writes them. It does not read them, because one wrong byte can make `scipy.io.loadmat` crash the interpreter.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Collection
from typing import BinaryIO

import numpy as np

from qneig.io.containers import Members

# MATLAB's limit for one variable in this version, less room for the variable's header.
MAX_ARRAY_BYTES = 2**31 - 1024

HEADER_BYTES = 128
VARIABLE, TEXT = 14, 16
NUMBERS = {9: "f8", 12: "i8"}
COMPLEX_FLAG = 0x800


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB 5.0")


def write(file: BinaryIO, members: Members) -> None:
    from scipy.io import savemat

    savemat(file, members, oned_as="column")


def read(file: BinaryIO, names: Collection[str]) -> Members:
    order = "<" if file.read(HEADER_BYTES).endswith(b"IM") else ">"
    members: Members = {}
    while len(members) < len(names) and (tag := file.read(8)):
        kind, size = struct.unpack(order + "II", tag)
        end = file.tell() + size
        if kind == VARIABLE:
            flags, shape, name = (_element(file, order)[1] for _ in range(3))
            if (key := name.decode("latin-1")) in names:
                is_complex = bool(struct.unpack_from(order + "I", flags)[0] & COMPLEX_FLAG)
                members[key] = _value(file, order, np.frombuffer(shape, order + "i4"), is_complex)
        file.seek(end)
    return members


def _value(file: BinaryIO, order: str, shape: np.ndarray, is_complex: bool) -> np.ndarray | str:
    kind, data = _element(file, order)
    if kind == TEXT:
        return data.decode()
    if kind not in NUMBERS:
        raise ValueError(f"a variable has the unexpected type {kind}")
    values = np.frombuffer(data, order + NUMBERS[kind])
    if is_complex:
        values = values.astype(complex)
        values.imag = np.frombuffer(_element(file, order)[1], order + "f8")
    return values.reshape(shape, order="F")


def _element(file: BinaryIO, order: str) -> tuple[int, bytes]:
    """The next element's type and data. A short one shares eight bytes with its tag."""
    tag = file.read(8)
    kind, size = struct.unpack(order + "II", tag)
    if kind >> 16:
        return kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
    if file.tell() + size > os.fstat(file.fileno()).st_size:
        raise ValueError("it ends in the middle of a variable")
    data = file.read(size)
    file.seek(-size % 8, os.SEEK_CUR)
    return kind, data
