"""Members as the uncompressed variables of a MATLAB version 5 file. SciPy writes them, but does not read them."""

from collections.abc import Collection
from typing import BinaryIO

import numpy as np

from qneig.io.containers import Members
from qneig.io.content import view_of
from qneig.io.formats import matlab
from qneig.io.formats.assembly import as_complex

# MATLAB's limit for one variable in this version, less room for the variable's header.
MAX_ARRAY_BYTES = 2**31 - 1024

_UTF8 = 16


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB 5.0")


def write(file: BinaryIO, members: Members) -> None:
    from scipy.io import savemat

    savemat(file, members, oned_as="column")


def read(file: BinaryIO, names: Collection[str]) -> Members:
    data = memoryview(view_of(file))
    order = "<" if data[: matlab.HEADER_BYTES][-2:] == b"IM" else ">"
    members: Members = {}
    for kind, body in matlab.elements(data[matlab.HEADER_BYTES :], order):
        parts = list(matlab.elements(body, order)) if kind == matlab.ARRAY else []
        if len(parts) > 3 and (name := matlab.name_of(parts[2][1])) in names:
            members[name] = _value(parts, order)
        if len(members) == len(names):
            break
    return members


def _value(parts: list[matlab.Element], order: str) -> np.ndarray | str:
    flags, shape, _, *values = parts
    if values[0][0] == _UTF8:
        return bytes(values[0][1]).decode()
    arrays = [matlab.numbers_of(part, order) for part in values]
    is_complex = matlab.integers_of(flags, order, 1)[0] & matlab.COMPLEX_FLAG
    array = as_complex(*arrays) if is_complex else arrays[0].copy()  # The result must not keep the file mapped.
    return array.reshape(matlab.integers_of(shape, order, 2), order="F")
